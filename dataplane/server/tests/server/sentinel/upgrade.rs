//! Sentinels and servers of the release and of this build, in one group. `make upgrade` runs these.

use std::fs;

use nix::sys::signal::Signal;

use super::{Group, field, launch};
use crate::harness::{Program, Server, wait_until};

/// Both of two sentinels must vote, and each gets to lead.
#[test]
#[ignore = "needs the released server"]
fn old_and_new_sentinels_elect_each_other() {
    let (ours, released) = (Program::redshank(), Program::released());
    let group = Group::start(&[&released, &ours], &[&ours, &released], "");
    assert_eq!(group.servers[0].client().pipeline(["SET k v", "WAIT 1 0"])[1], "1");
    for (leader, new) in [(0, 1), (1, 0)] {
        wait_until("it takes the request", || group.sentinels[leader].run("SENTINEL FAILOVER m COORDINATED") == "OK");
        group.wait_until_all_know(new);
        assert!(group.sentinels[leader].log().contains("+elected-leader"));
    }
    for (old, new) in [(0, 1), (1, 0)] {
        assert_eq!(group.lose(old), new);
        group.servers[old].signal(Signal::SIGCONT);
        group.wait_until_all_know(new);
        assert_eq!(group.servers[new].run("GET k"), "v");
    }
}

fn knowledge(sentinel: &Server) -> Vec<String> {
    let group = sentinel.run("SENTINEL MASTER m");
    let names = ["port", "config-epoch", "quorum", "num-slaves", "num-other-sentinels", "down-after-milliseconds"];
    names.iter().map(|name| field(&group, name)).chain([sentinel.run("SENTINEL MYID").to_string()]).collect()
}

#[test]
#[ignore = "needs the released server"]
fn a_sentinel_knows_what_the_release_wrote_to_its_file_or_its_state_file() {
    let released = Program::released();
    let mut group = Group::start(&[&released; 2], &[&released; 2], "");
    group.sentinels[1].terminate();
    group.sentinels[1].arguments.extend(["--sentinel-state-file", "state"].map(String::from));
    group.start_sentinel(1);
    group.wait_until_all_know(0);
    wait_until("it fails over", || group.sentinels[0].run("SENTINEL FAILOVER m COORDINATED") == "OK");
    group.wait_until_all_know(1);
    let before: Vec<_> = group.sentinels.iter().map(knowledge).collect();

    // With the others gone, only its file can tell it.
    group.sentinels.iter_mut().for_each(Server::terminate);
    group.servers.iter_mut().for_each(Server::kill);
    assert!(fs::metadata(group.sentinels[1].path("state")).is_ok_and(|file| file.len() > 0));
    for (sentinel, known) in group.sentinels.iter_mut().zip(before) {
        sentinel.program = Program::redshank();
        launch(sentinel);
        assert_eq!(knowledge(sentinel), known);
    }
}
