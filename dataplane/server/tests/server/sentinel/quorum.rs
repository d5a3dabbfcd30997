//! Sentinels as the electors of a quorum.

use super::Group;
use crate::{
    harness::Program,
    quorum::{OPTIONS, increment, insist, wait_until_whole},
};

/// The sentinels prefer a replica that has missed every write.
fn a_failover_loses_nothing(sentinel: &Program) {
    let mut group = Group::start_with(&[&Program::redshank(); 3], OPTIONS, &[sentinel; 3], "");
    group.rule_out(2);
    let [primary, preferred, _] = &mut group.servers[..] else { unreachable!() };
    wait_until_whole(primary, 3);
    assert_eq!(preferred.run("CONFIG SET primaryuser nobody primaryauth wrong"), "OK");
    assert_eq!(preferred.run("CLIENT KILL TYPE master"), "1");
    (1..=50).for_each(|count| assert_eq!(increment(primary), count));
    assert!(preferred.info("db0").is_empty());
    primary.kill();
    assert_eq!(preferred.run("CONFIG SET primaryuser '' primaryauth ''"), "OK");
    assert_eq!(group.await_successor(0), 1);
    assert_eq!(increment(&group.servers[1]), 51);
    group.servers[0].start();
    wait_until_whole(&group.servers[1], 3);
    assert_eq!(insist(&group.servers[1], "GET count"), "51");
}

#[test]
fn our_sentinels_lose_nothing_whichever_replica_they_prefer() {
    a_failover_loses_nothing(&Program::redshank());
}

#[test]
fn nor_do_valkeys() {
    Program::valkey().iter().for_each(a_failover_loses_nothing);
}
