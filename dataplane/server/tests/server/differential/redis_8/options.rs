//! Conditions on strings, INCREX, and the new options of BITOP and of the sorted sets.

use super::{Family, compare_with_redis};
use crate::differential::{SMALL_THRESHOLDS, request::Request, vocabulary::Argument};

pub const FAMILY: Family = Family {
    forms: &[
        (
            4,
            "set <string> (a | b | <value>) (IFNE (a | b) | IFDEQ <digest> | IFDNE <digest>) [GET] \
             [EX <span> | PXAT <milli> | KEEPTTL]",
        ),
        (3, "delex <string> [IFEQ (a | b) | IFNE (a | b) | IFDEQ <digest> | IFDNE <digest>]"),
        (1, "digest <string>"),
        (
            4,
            "increx <string> [BYINT <int>] [LBOUND <int>] [UBOUND <int>] [SATURATE] \
             [EX <span> | PX <span> | EXAT <second> | PXAT <milli> | PERSIST] [ENX]",
        ),
        (
            3,
            "increx <string> BYFLOAT <score> [SATURATE] [UBOUND <score>] [LBOUND <score>] [PXAT <milli> [ENX] | PERSIST]",
        ),
        (2, "bitop (DIFF | DIFF1 | ANDOR | ONE) <string> (<string>)+"),
        (2, "(zunion | zinter) (<zset> | <set>)# [WEIGHTS (<score>)=] AGGREGATE COUNT [WITHSCORES]"),
        (1, "(zunionstore | zinterstore) <zset> (<zset> | <set>)# [WEIGHTS (<score>)=] AGGREGATE COUNT"),
    ],
    builders: &[
        (6, "set <string> (a | b | <int> | <int> | <score> | <value>)"),
        (1, "del <key>"),
        (2, "zadd <zset> ((1 | 2.5 | -3 | inf) <member>)+"),
        (1, "sadd <set> (<member>)+"),
    ],
    // Those of `a` and `b` come first.
    choices: &[("digest", "e6c632b61e964e1f E6C632B61E964E1F 575a0b1c44d8843f 575a0b1c44d8843f 0000000000000000 e6c6")],
    is_excluded,
    agree: |_, _, _| false,
};

fn is_excluded(request: &Request, arguments: &[Argument]) -> bool {
    let has_bad_digest = |index| request.word(index - 1).starts_with("ifd") && request.word(index).len() != 16;
    let has_past_instant = |index: usize| request.word(index - 1).ends_with("xat") && request.word(index).len() < 10;
    // With GET, Redis answers a malformed digest twice. An instant that has passed gives Valkey's event.
    request.word(0) == "set"
        && (1..arguments.len()).any(|index| has_past_instant(index) || (has_bad_digest(index) && request.has("get")))
}

#[test]
fn the_replies_events_and_data_are_those_of_redis() {
    compare_with_redis(40, &FAMILY, SMALL_THRESHOLDS);
}
