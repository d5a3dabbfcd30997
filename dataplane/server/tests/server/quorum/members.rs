//! Members that come and go, and what the admin API shows of them.

use redshank_proto::v1 as api;

use super::{BRIEF, OPTIONS, Shard, insist, wait_until_whole};
use crate::harness::{
    admin::{Managed, signed},
    wait_until,
};

#[test]
fn a_member_that_is_removed_follows_and_does_not_count_until_it_is_admitted() {
    let mut shard = Shard::start(3, &[]);
    shard.add(OPTIONS);
    wait_until_whole(&shard[0], 4);
    // A member is listed before its admission is committed, and a write is committed after that.
    assert_eq!(insist(&shard[0], "SET admitted 1"), "OK");
    assert_eq!(shard[0].run(&format!("QUORUM REMOVE {}", shard.name(3))), "OK");
    shard[3].kill();
    shard[3].start();
    shard.count(0, 1);
    shard.assert_alike(&[0, 3]);
    assert_eq!(insist(&shard[3], "GET count"), "1");
    assert!(shard[0].run("QUORUM MEMBERS").to_string().contains(&format!("{}, state, removed", shard.name(3))));
    assert_eq!(shard[0].info("quorum_members"), "3");
    assert_eq!(shard[0].run(&format!("QUORUM ADMIT {}", shard.name(3))), "OK");
    wait_until_whole(&shard[0], 4);
}

#[test]
fn a_change_that_makes_no_sense_is_refused_with_its_cause() {
    let shard = Shard::start(3, &[]);
    let remove = |at: usize, name: &str| shard[at].run(&format!("QUORUM REMOVE {name}")).to_string();
    assert!(remove(1, &shard.name(2)).contains("ask the primary"));
    assert!(remove(0, &shard.name(0)).contains("switch over first"));
    assert!(remove(0, "stranger:6379").contains("no member of that name"));
    assert!(remove(0, "\"two words:1\"").contains("HOST:PORT"));
    assert_eq!(remove(0, &shard.name(2)), "OK");
    assert!(remove(0, &shard.name(1)).contains("needs two members"));
    assert!(shard[0].run("QUORUM FORCE").to_string().contains("has a majority"));
    for line in ["QUORUM CALL nonsense", "QUORUM REPORT \"1 2 3\"", "REPLCONF quorum x"] {
        assert_eq!(shard[0].run(line), "-ERR syntax error");
    }
    assert_eq!(shard[0].run("INCR count"), "1");
}

#[test]
fn the_admin_api_and_the_metrics_show_the_quorum_and_force_only_one_that_is_lost() {
    let primary = Managed::start(&[OPTIONS, BRIEF].concat());
    assert_eq!(primary.status_now().quorum.unwrap().state(), api::QuorumState::Unfounded);
    let port = primary.server.port.to_string();
    let options = [OPTIONS, BRIEF, &["--replicaof", "127.0.0.1", &port]].concat();
    let mut replicas = [(); 2].map(|()| Managed::start(&options));
    wait_until_whole(&primary.server, 3);
    insist(&primary.server, "SET key kept");
    wait_until("the metrics show it", || primary.metric("redshank_quorum_margin") == Some(1.0));
    assert!(primary.metric("redshank_quorum_commit_seconds_count") >= Some(1.0));
    assert_eq!(
        (replicas[0].metric("redshank_quorum_counts"), replicas[0].metric("redshank_quorum_serving")),
        (Some(1.0), None)
    );

    let force = || primary.call(async |mut admin| admin.force_quorum(signed(api::ForceQuorumRequest {})).await);
    replicas.iter_mut().for_each(|replica| replica.server.kill());
    primary.server.wait_for_info("quorum_state", "waiting");
    assert!(force().unwrap_err().message().contains("may yet answer"));
    replicas.iter_mut().for_each(|replica| replica.server.start());
    primary.server.wait_for_info("quorum_state", "lost");
    assert_eq!(replicas[0].get("/readyz").0, 503);
    wait_until("it is forced", || force().is_ok());
    wait_until_whole(&primary.server, 3);
    assert_eq!(insist(&replicas[1].server, "GET key"), "kept");

    let request =
        api::SetQuorumMemberRequest { host: "127.0.0.1".into(), port: replicas[1].server.port.into(), removed: true };
    for _ in 0..2 {
        wait_until("it is removed", || {
            primary.call(async |mut admin| admin.set_quorum_member(signed(request.clone())).await).is_ok()
        });
    }
    let quorum = primary.status_now().quorum.unwrap();
    assert_eq!((quorum.members.len(), quorum.removed[0].port), (2, request.port));
}
