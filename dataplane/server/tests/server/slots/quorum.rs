//! Atomic moves between shards that each have a quorum. Their logs decide, whatever the bus says.

use std::time::Duration;

use super::{Shards, fill};
use crate::{
    harness::{Fault, wait_until},
    quorum::{OPTIONS, insist, wait_until_whole},
};

/// That of the keys with the tag `{b}`.
const SLOT: u16 = 3300;
const KEYS: usize = 200;
const SOURCE: usize = 0;
const TARGET: usize = 1;

/// Node 2 is a third voter. The source's replicas are 3 and 4, and the target's 5 and 6.
fn form() -> Shards {
    let shards = Shards::ours(&["0 5000", "5001 10000", "10001 16383", "of 0", "of 0", "of 1", "of 1"], OPTIONS);
    [SOURCE, TARGET].into_iter().for_each(|primary| wait_until_whole(&shards.nodes[primary], 3));
    fill(&shards.nodes[SOURCE], "{b}", KEYS);
    shards
}

impl Shards {
    fn wait_until_served_by(&self, node: usize, keys: usize) {
        wait_until("the node serves the slot", || self.nodes[node].run("EXISTS {b}0") == "1");
        assert_eq!(self.stored(node, SLOT), keys as i64);
    }

    /// Until the target's quorum has logged that it takes the slot, and the target is slow to tell the bus.
    fn move_until_accepted(&self) -> Option<Fault> {
        let fault = Fault::delay(&self.nodes[TARGET], "rename,renameat,renameat2", Duration::from_secs(3))?;
        assert_eq!(self.begin_move(SOURCE, &format!("{SLOT} {SLOT}"), TARGET), "OK");
        wait_until("the target has claimed the slot", || self.nodes[TARGET].log().contains("Took the config epoch"));
        Some(fault)
    }
}

#[test]
fn a_move_ends_with_the_keys_on_the_targets_majority_and_none_at_the_source() {
    let mut shards = form();
    assert_eq!(shards.begin_move(SOURCE, &format!("{SLOT} {SLOT}"), TARGET), "OK");
    assert_eq!(shards.outcome(SOURCE), "success");
    wait_until("the source's copies have gone", || {
        [SOURCE, 3, 4].into_iter().all(|node| shards.stored(node, SLOT) == 0)
    });
    shards.nodes[TARGET].kill();
    assert_eq!(shards.nodes[5].run("CLUSTER FAILOVER TAKEOVER"), "OK");
    shards.wait_until_served_by(5, KEYS);
    assert_eq!(insist(&shards.nodes[5], "SET {b}new 1"), "OK");

    wait_until("the slot moves back", || {
        shards.begin_move(5, &format!("{SLOT} {SLOT}"), SOURCE) == "OK" && shards.outcome(5) == "success"
    });
    shards.wait_until_served_by(SOURCE, KEYS + 1);
}

#[test]
fn a_successor_of_the_source_that_outbids_the_claim_does_not_undo_the_move() {
    let mut shards = form();
    let Some(fault) = shards.move_until_accepted() else { return };
    shards.nodes[SOURCE].kill();
    assert_eq!(shards.nodes[3].run("CLUSTER FAILOVER TAKEOVER"), "OK");
    // Its epoch is then above the target's, whose claim it has not heard.
    assert_eq!(shards.nodes[4].run("CLUSTER FAILOVER TAKEOVER"), "OK");
    wait_until("a successor leads", || {
        [3, 4].into_iter().any(|node| shards.nodes[node].info("quorum_state") == "serving")
    });
    drop(fault);
    wait_until("the source's copies have gone", || [3, 4].into_iter().all(|node| shards.stored(node, SLOT) == 0));
    shards.wait_until_served_by(TARGET, KEYS);
}

#[test]
fn a_successor_of_the_target_makes_the_claim_that_its_predecessor_could_not_tell() {
    let mut shards = form();
    let Some(fault) = shards.move_until_accepted() else { return };
    shards.nodes[TARGET].signal(nix::sys::signal::Signal::SIGKILL);
    drop(fault);
    shards.nodes[TARGET].kill();
    assert_eq!(shards.nodes[6].run("CLUSTER FAILOVER TAKEOVER"), "OK");
    assert_eq!(shards.outcome(SOURCE), "success");
    shards.wait_until_served_by(6, KEYS);
}

#[test]
fn a_successor_of_the_source_asks_the_shard_of_a_target_that_it_has_forgotten() {
    let mut shards = form();
    let Some(fault) = shards.move_until_accepted() else { return };
    shards.nodes[TARGET].signal(nix::sys::signal::Signal::SIGKILL);
    drop(fault);
    [SOURCE, TARGET].into_iter().for_each(|primary| shards.nodes[primary].kill());
    assert_eq!(shards.nodes[3].run(&format!("CLUSTER FORGET {}", shards.ids[TARGET])), "OK");
    assert_eq!(shards.nodes[3].run("CLUSTER FAILOVER TAKEOVER"), "OK");
    wait_until("it takes up the doubt", || shards.nodes[3].log().contains("They wait until the outcome is known"));
    assert_eq!(shards.nodes[3].run("CLUSTER CANCELSLOTMIGRATIONS"), "OK");
    assert_eq!(shards.nodes[6].run("CLUSTER FAILOVER TAKEOVER"), "OK");
    assert_eq!(shards.outcome(3), "success");
    shards.wait_until_served_by(6, KEYS);
}

#[test]
fn a_stale_claim_takes_away_no_key_of_a_slot_that_has_moved() {
    let shards = form();
    assert_eq!(shards.begin_move(SOURCE, &format!("{SLOT} {SLOT}"), TARGET), "OK");
    assert_eq!(shards.outcome(SOURCE), "success");
    shards.wait_until_served_by(TARGET, KEYS);
    // Its claim outbids only the epochs that it has heard of.
    wait_until("the third node knows of the move", || {
        let nodes = shards.nodes[2].run("CLUSTER NODES").to_string();
        nodes.lines().any(|line| line.starts_with(&shards.ids[TARGET]) && line.contains(&format!(" {SLOT} ")))
    });
    assert_eq!(shards.nodes[2].run(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", shards.ids[TARGET])), "OK");
    assert_eq!(shards.nodes[2].run(&format!("CLUSTER SETSLOT {SLOT} NODE {}", shards.ids[2])), "OK");
    wait_until("the target claims it again", || {
        shards.nodes[TARGET].log().contains("which are this shard's by its log")
    });
    shards.wait_until_served_by(TARGET, KEYS);
}

#[test]
fn slots_do_not_move_between_a_quorum_and_a_shard_without_one() {
    let shards = form();
    assert_eq!(shards.begin_move(SOURCE, &format!("{SLOT} {SLOT}"), 2), "OK");
    assert!(shards.outcome(SOURCE).contains("not a primary with a majority"));
    assert_eq!(shards.nodes[2].run("CONFIG SET durability async"), "OK");
    assert_eq!(shards.begin_move(SOURCE, &format!("{SLOT} {SLOT}"), 2), "OK");
    assert!(shards.outcome(SOURCE).contains("differ in `durability`"));
    shards.wait_until_served_by(SOURCE, KEYS);
}
