//! The `FT.SUG*` commands.

use crate::harness::{redshank, wait_until};

fn check(steps: &[(&str, &str)]) {
    let server = redshank(&[]);
    let mut client = server.client();
    steps.iter().for_each(|(command, reply)| assert_eq!(client.run(command), *reply, "{command}"));
}

#[test]
fn a_prefix_in_any_case_gives_the_best_suggestions_first() {
    check(&[
        ("FT.SUGGET birds red", "[]"),
        ("FT.SUGADD birds Redwing 1", "1"),
        ("FT.SUGADD birds redshank 30 PAYLOAD wader", "2"),
        ("FT.SUGADD birds reedling 4", "3"),
        ("FT.SUGGET birds RED", "[redshank, Redwing]"),
        ("FT.SUGGET birds red TRIM", "[redshank]"),
        ("FT.SUGGET birds red FUZZY", "[redshank, Redwing, reedling]"),
        ("FT.SUGGET birds re MAX 2 WITHPAYLOADS", "[redshank, wader, reedling, nil]"),
        ("FT.SUGGET birds redsh WITHSCORES", "[redshank, 15]"),
        ("FT.SUGGET birds redwing WITHSCORES", "[Redwing, 2147483648]"),
        ("FT.SUGADD birds redshank 2 INCR", "3"),
        ("FT.SUGGET birds redsh WITHPAYLOADS WITHSCORES", "[redshank, 16, wader]"),
        ("TYPE birds", "trietype0"),
    ]);
}

#[test]
fn a_dictionary_is_a_key_that_ends_with_its_last_string() {
    check(&[
        ("FT.SUGADD birds Knot 1", "1"),
        ("COPY birds copy", "1"),
        ("FT.SUGDEL birds knot", "0"),
        ("FT.SUGDEL birds Knot", "1"),
        ("EXISTS birds", "0"),
        ("FT.SUGLEN birds", "0"),
        ("FT.SUGLEN copy", "1"),
    ]);
}

#[test]
fn bad_requests_are_refused_and_create_nothing() {
    let long = "x".repeat(1025);
    let too_long = "-ERR a suggestion or a prefix may have at most 1024 bytes";
    check(&[
        ("FT.SUGADD birds knot high", "-ERR invalid score"),
        ("FT.SUGADD birds knot 1 PAYLOAD", "-ERR syntax error"),
        ("FT.SUGGET birds k MAX 0", "-ERR MAX must be a positive integer"),
        (&format!("FT.SUGADD birds {long} 1"), too_long),
        (&format!("FT.SUGGET birds {long}"), too_long),
        ("EXISTS birds", "0"),
        ("FT.SUGADD birds knot inf", "1"),
        ("FT.SUGADD birds knot -inf INCR", "-ERR invalid score"),
        ("SET text t", "OK"),
        ("FT.SUGGET text t", "-WRONGTYPE Operation against a key holding the wrong kind of value"),
    ]);
}

#[test]
fn an_empty_string_is_not_kept() {
    let server = redshank(&[]);
    assert_eq!(server.client().call(&["FT.SUGADD", "birds", "", "1"]), "0");
    assert_eq!(server.run("EXISTS birds"), "0");
}

#[test]
fn a_replica_the_log_and_a_dump_have_the_same_dictionary() {
    let (mut primary, replica) = (redshank(&["--appendonly", "yes", "--threads", "4"]), redshank(&[]));
    let change = |round: usize| {
        let changes = (0..600).map(move |step| match (step * 7 + round) % 400 {
            word if step % 5 == 0 => format!("FT.SUGDEL words w{word}"),
            word => format!("FT.SUGADD words w{word} 0.1 INCR PAYLOAD {round}"),
        });
        assert!(!primary.client().pipeline(changes).iter().any(|reply| reply.is_error()));
    };
    change(0);
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
    change(1);
    replica.wait_for_info("master_link_status", "up");
    change(2);
    let mut client = primary.client();
    let dump = client.run("DUMP words");
    assert_eq!(client.call(&[b"RESTORE", &b"restored"[..], b"0", dump.bytes()]), "OK");
    let all = |key: &str| format!("FT.SUGGET {key} w MAX 1000 WITHSCORES WITHPAYLOADS");
    let wanted = client.run(&all("words"));
    assert!(wanted.items().len() > 600);
    assert_eq!(client.run(&all("restored")), wanted);
    let digest = primary.run("DEBUG DIGEST FULL");
    wait_until("the replica has it all", || replica.run("DEBUG DIGEST FULL") == digest);
    primary.terminate();
    primary.start();
    assert_eq!(primary.run(&all("words")), wanted);
}
