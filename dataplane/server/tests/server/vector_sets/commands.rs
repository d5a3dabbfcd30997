//! What needs no other server to show.

use std::collections::BTreeSet;

use crate::harness::{Client, redshank};

#[track_caller]
fn check(client: &mut Client, steps: &[(&str, &str)]) {
    steps.iter().for_each(|(command, reply)| assert_eq!(client.run(command), *reply, "{command:.100}"));
}

#[test]
fn the_manuals_example_works() {
    check(
        &mut redshank(&[]).client(),
        &[
            (r#"VADD films VALUES 3 0.9 0.1 0.0 alien SETATTR '{"year": 1979}'"#, "1"),
            (r#"VADD films VALUES 3 0.8 0.3 0.1 arrival SETATTR '{"year": 2016}'"#, "1"),
            (r#"VADD films VALUES 3 0.0 0.2 0.9 amelie SETATTR '{"year": 2001}'"#, "1"),
            ("VSIM films ELE alien COUNT 2", "[alien, arrival]"),
            ("VSIM films VALUES 3 1 0 0 FILTER '.year > 2000'", "[arrival, amelie]"),
            ("VREM films arrival", "1"),
            ("VRANGE films - +", "[alien, amelie]"),
        ],
    );
}

#[test]
fn a_set_is_a_key_like_any_other() {
    check(
        &mut redshank(&[]).client(),
        &[
            ("VADD a VALUES 2 1 0 east", "1"),
            ("TYPE a", "vectorset"),
            ("SCAN 0 TYPE vectorset COUNT 10000", "[0, [a]]"),
            ("EXPIREAT a 9000000000", "1"),
            ("COPY a b", "1"),
            ("VADD a VALUES 2 0 1 north", "1"),
            ("EXPIRETIME a", "9000000000"),
            ("RENAME b c", "OK"),
            ("VSIM c VALUES 2 0 1", "[east]"),
            ("EVAL \"return redis.call('VSIM', KEYS[1], 'ELE', 'north', 'WITHSCORES')\" 1 a", "[north, 1, east, 0.5]"),
            ("VREM c east", "1"),
            ("EXISTS c", "0"),
            ("VADD c VALUES 2 0 1 north EF 0", "-ERR invalid EF"),
            ("EXISTS c", "0"),
            ("PEXPIREAT a 1", "1"),
            ("VADD a VALUES 1 5 other NOQUANT", "1"),
        ],
    );
}

#[test]
fn each_write_is_seen_by_watch() {
    let server = redshank(&[]);
    let mut client = server.client();
    for write in ["VADD k VALUES 1 1 a", "VADD k VALUES 1 2 a", "VSETATTR k a {}", "VREM k a"] {
        client.run("WATCH k");
        server.run(write);
        assert_eq!(client.pipeline(["MULTI", "VCARD k", "EXEC"])[2], "nil", "{write}");
    }
}

#[test]
fn a_reader_may_search_and_a_full_server_may_shrink() {
    let server = redshank(&[]);
    let full = "-OOM command not allowed when used memory > 'maxmemory'.";
    check(
        &mut server.client(),
        &[
            ("VADD k VALUES 1 1 a", "1"),
            ("VADD k VALUES 1 -1 b", "1"),
            ("CONFIG SET maxmemory 1", "OK"),
            ("VADD k VALUES 1 1 c", full),
            ("VSETATTR k a {}", full),
            ("VREM k b", "1"),
            ("CONFIG SET maxmemory 0", "OK"),
            ("ACL SETUSER reader on nopass %R~k +@read", "OK"),
            ("AUTH reader any", "OK"),
            ("VSIM k ELE a", "[a]"),
            ("VSIM other ELE a", "-NOPERM No permissions to access a key"),
            ("VREM k a", "-NOPERM User reader has no permissions to run the 'vrem' command"),
        ],
    );
}

#[test]
fn random_elements_are_distinct_unless_the_count_is_negative() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline((0..40).map(|number| format!("VADD k VALUES 2 1 {number} {number}")));
    for (count, expected) in [(3, 3), (30, 30), (100, 40)] {
        let drawn = client.run(&format!("VRANDMEMBER k {count}"));
        assert_eq!((drawn.items().len(), BTreeSet::from_iter(drawn.items()).len()), (expected, expected));
    }
    let drawn = client.run("VRANDMEMBER k -100");
    assert_eq!(drawn.items().iter().filter(|name| (0..40).contains(&name.int())).count(), 100);
    assert!(client.run("VRANDMEMBER k -9000000000000000000").is_error());
}

#[test]
fn links_go_both_ways() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline((0..60).map(|number| format!("VADD k VALUES 3 9 {} {} {number} M 4", number % 8, number / 8)));
    let mut links = BTreeSet::new();
    for number in 0..60 {
        for (layer, neighbours) in client.run(&format!("VLINKS k {number}")).items().iter().rev().enumerate() {
            links.extend(neighbours.items().iter().map(|neighbour| (layer, number, neighbour.int())));
        }
    }
    assert!(links.len() >= 120 && links.iter().all(|&(layer, from, to)| links.contains(&(layer, to, from))));
}

#[test]
fn requests_past_a_limit_are_refused() {
    let server = redshank(&[]);
    let mut client = server.client();
    let mut add = |reduced: &str, dimensions: usize| {
        client.call(&["VADD", "wide", "REDUCE", reduced, "FP32", &"@".repeat(4 * dimensions), "a"])
    };
    assert_eq!(add("2", 65_537), "-ERR invalid vector specification");
    assert_eq!(add("257", 65_536), "-ERR the dimensions before and after REDUCE may multiply to at most 16777216");
    check(
        &mut client,
        &[
            ("EXISTS wide", "0"),
            ("VADD k VALUES 9223372036854775807 1 a", "-ERR invalid vector specification"),
            (&format!("VADD k VALUES 1 1 a M 4096 EF 1000000 SETATTR {}", "x".repeat(1 << 20)), "1"),
            ("VSIM k ELE a COUNT 9223372036854775807 EF 1000000", "[a]"),
            (
                &format!("VSIM k ELE a FILTER {}", "(".repeat(5000)),
                "-ERR a FILTER expression may have at most 4096 terms and 1048576 bytes",
            ),
            (
                &format!("VSIM k ELE a FILTER {}1", ".a+".repeat(1000)),
                "-ERR this search needs too much work; lower its EF, COUNT or FILTER-EF, or leave out TRUTH",
            ),
        ],
    );
}
