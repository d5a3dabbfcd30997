//! How much a snapshot says that it retains, after each way in which a writer can make it keep something.

use std::io;

use redshank_formats::{Preamble, WriteOptions, write_snapshot};

use super::{primary::Primary, request::Request};
use crate::harness::wait_until;

const ITEMS: usize = 2000;
const ITEM: usize = 1000;

/// Runs a request for each number, which takes the place of `#`. `@` is that number at the size of an item.
fn for_each(primary: &mut Primary, numbers: impl Iterator<Item = usize>, form: &str) {
    for number in numbers {
        let request = Request::of(&form.replace('#', &number.to_string()).replace('@', &format!("{number:0ITEM$}")));
        assert!(!primary.call(&request).is_error(), "{request:?}");
    }
}

#[test]
fn a_snapshot_retains_what_writers_have_taken_from_it_and_no_more() {
    let cases = [
        ("append k @", "setrange k #000 @"),
        ("rpush k @", "lpop k"),
        ("rpush k @", "lset k # @"),
        ("sadd k @", "srem k @"),
        ("hset k # @", "hset k # other"),
        ("zadd k # @", "zrem k @"),
        ("xadd k # f @", "xdel k #"),
        ("arset k # @", "arset k # other"),
        ("arset k # @", "ardel k #"),
        ("vadd k values 2 1 # # setattr @ ef 4", "vsetattr k # other"),
        ("set k# @", "del k#"),
    ];
    for ((build, change), end) in cases.into_iter().flat_map(|case| [(case, "flushall"), (case, "del k")]) {
        let mut primary = Primary::new();
        for_each(&mut primary, 1..=ITEMS, build);
        let mut snapshot = primary.context().begin_snapshot().unwrap();
        let assert_retains = |primary: &Primary, items: usize| {
            let retained = primary.engine.backlog.retained();
            let expected = items * ITEM * 9 / 10..=items * ITEM * 3 / 2;
            assert!(expected.contains(&retained), "{retained} bytes for {items} items of {build}, {change}, {end}");
        };
        assert_retains(&primary, 0);
        for_each(&mut primary, 1..=ITEMS / 10, change);
        assert_retains(&primary, ITEMS / 10);
        primary.call(&Request::of(end));
        wait_until("the value has been freed", || {
            primary.call(&Request::of("info memory")).to_string().contains("lazyfree_pending_objects:0")
        });
        assert_retains(&primary, if (build, end) == ("set k# @", "del k") { ITEMS / 10 } else { ITEMS });
        // Writers wait for this to fall, so it must do so whether the snapshot is written or given up.
        if end == "flushall" {
            write_snapshot(io::sink(), &mut snapshot, &Preamble::default(), WriteOptions::default()).unwrap();
        }
        drop(snapshot);
        assert_eq!([primary.engine.backlog.retained(), primary.engine.backlog.bytes()], [0, 0]);
    }
}
