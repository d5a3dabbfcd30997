//! Streams' reference policies, released entries and idempotent producers.

use super::{Family, compare_with_redis};

pub const FAMILY: Family = Family {
    forms: &[(1, "get <string>")],
    builders: &[],
    choices: &[],
    is_excluded: |_, _| false,
    agree: |_, _, _| false,
};

#[test]
fn the_replies_events_and_data_are_those_of_redis() {
    compare_with_redis(30, &FAMILY, "");
}
