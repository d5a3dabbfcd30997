//! The `BF.*` commands.

use crate::harness::redshank;

fn check(steps: &[(&str, &str)]) {
    let server = redshank(&[]);
    let mut client = server.client();
    steps.iter().for_each(|(command, reply)| assert_eq!(client.run(command), *reply, "{command}"));
}

#[test]
fn a_filter_is_made_with_the_defaults_and_remembers_its_items() {
    check(&[
        ("BF.EXISTS seen a", "0"),
        ("BF.CARD seen", "0"),
        ("BF.ADD seen a", "1"),
        ("BF.MADD seen a b b", "[0, 1, 0]"),
        ("DEBUG RELOAD", "OK"),
        ("BF.MEXISTS seen a b c", "[1, 1, 0]"),
        ("BF.CARD seen", "2"),
        ("TYPE seen", "bloomfltr"),
        ("BF.INFO seen CAPACITY", "100"),
        ("BF.INFO seen ERROR", "0.01"),
        ("BF.INFO seen EXPANSION", "2"),
        ("COPY seen copy", "1"),
        ("BF.ADD copy c", "1"),
        ("BF.EXISTS seen c", "0"),
    ]);
}

#[test]
fn a_full_filter_grows_unless_it_was_told_not_to() {
    check(&[
        ("BF.RESERVE grows 0.0000001 2 EXPANSION 3", "OK"),
        ("BF.MADD grows a b c", "[1, 1, 1]"),
        ("BF.INFO grows FILTERS", "2"),
        ("BF.INFO grows CAPACITY", "8"),
        (
            "BF.INSERT fixed CAPACITY 2 ERROR 0.0000001 NONSCALING ITEMS a b c d",
            "[1, 1, -ERR non scaling filter is full]",
        ),
        ("BF.ADD fixed c", "-ERR non scaling filter is full"),
        ("BF.ADD fixed a", "0"),
        ("BF.INFO fixed EXPANSION", "nil"),
        ("BF.INFO fixed TIGHTENING", "-ERR invalid information value"),
    ]);
}

#[test]
fn bad_requests_are_refused_and_create_nothing() {
    check(&[
        ("BF.RESERVE f x 10", "-ERR bad error rate"),
        ("BF.RESERVE f 1 10", "-ERR (0 < error rate range < 1)"),
        ("BF.RESERVE f 0.1 0", "-ERR (capacity should be larger than 0)"),
        ("BF.RESERVE f 0.1 10 EXPANSION 0", "-ERR bad expansion"),
        ("BF.RESERVE f 0.1 9223372036854775807", "-ERR operation exceeds bloom object memory limit"),
        ("BF.INSERT f NOCREATE ITEMS a", "-ERR not found"),
        ("BF.INSERT f SEED short", "-ERR invalid seed"),
        (
            "BF.INSERT f VALIDATESCALETO 999999999999",
            "-ERR provided VALIDATESCALETO causes bloom object to exceed memory limit",
        ),
        ("BF.INFO f", "-ERR not found"),
        ("BF.INSERT f", "[]"),
        ("BF.RESERVE f 0.1 10", "-ERR item exists"),
        ("SET text t", "OK"),
        ("BF.ADD text a", "-WRONGTYPE Operation against a key holding the wrong kind of value"),
    ]);
}
