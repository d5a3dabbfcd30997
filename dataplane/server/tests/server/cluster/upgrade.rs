//! Nodes of the release and of this build, in one cluster. `make upgrade` runs these.

use super::Cluster;
use crate::{
    harness::{Program, wait_until},
    upgrade::{store_every_type, upgrade},
};

/// Released nodes at the even places, so that each shard of an odd number has one of each kind.
fn mixed(nodes: usize) -> Vec<Program> {
    [Program::released(), Program::redshank()].into_iter().cycle().take(nodes).collect()
}

/// With one primary dead, an election needs both of the others. Each kind gets votes from the other.
#[test]
#[ignore = "needs the released server"]
fn old_and_new_nodes_vote_for_each_other() {
    let mut cluster = Cluster::form_of(&mixed(6), 3, &[]);
    cluster.fill();
    for (primary, replica) in [(0, 3), (1, 4)] {
        cluster.kill_and_replace(primary, replica);
        cluster.nodes[primary].start();
        cluster.settle();
        cluster.assert_filled(primary);
    }
    for replica in [0, 1] {
        assert_eq!(cluster.nodes[replica].run("CLUSTER FAILOVER"), "OK");
        cluster.wait_for_promotion(replica);
        cluster.settle();
    }
    cluster.assert_filled(5);
}

#[test]
#[ignore = "needs the released server"]
fn a_node_is_upgraded_in_its_folder() {
    let mut cluster = Cluster::form_of(&vec![Program::released(); 6], 3, &["--appendonly", "yes"]);
    cluster.fill();
    let epochs = |cluster: &Cluster, at: usize| {
        let info = cluster.nodes[at].run("CLUSTER INFO").to_string();
        info.lines().filter(|line| line.contains("_epoch:")).map(String::from).collect::<Vec<_>>()
    };
    let view = cluster.view(0);
    for at in (0..6).rev() {
        let before = (cluster.id(at), epochs(&cluster, at));
        cluster.nodes[at].terminate();
        upgrade(&mut cluster.nodes[at]);
        cluster.settle();
        assert_eq!((cluster.id(at), epochs(&cluster, at)), before);
        assert_eq!(cluster.view(at), view);
        cluster.assert_filled(at);
    }
}

/// Each primary has a replica of the other kind, which must follow the move too.
#[test]
#[ignore = "needs the released server"]
fn slots_move_atomically_both_ways_under_writes() {
    let (old, new) = (Program::released(), Program::redshank());
    let cluster = Cluster::form_of(&[old.clone(), new.clone(), new, old], 2, &[]);
    let slot = cluster.nodes[0].run("CLUSTER KEYSLOT b").int();
    store_every_type(&cluster.nodes[0], "b");
    let mut count = 0;
    for (from, to) in [(0, 1), (1, 0)] {
        let (source, target) = (&cluster.nodes[from], &cluster.nodes[to]);
        let mut keys = source.run("KEYS *").items().iter().map(ToString::to_string).collect::<Vec<_>>();
        keys.retain(|key| key != "{b}count");
        let digests = format!("DEBUG DIGEST-VALUE {}", keys.join(" "));
        let before = source.run(&digests);
        assert_eq!(source.run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", cluster.id(to))), "OK");
        wait_until("the move has succeeded", || {
            count += 1;
            assert_eq!(cluster.run_from(from, "INCR {b}count").int(), count);
            let latest = source.run("CLUSTER GETSLOTMIGRATIONS").items()[0].to_string();
            assert!(!latest.contains("state, failed"), "{latest}");
            latest.contains("state, success")
        });
        cluster.settle();
        assert_eq!((target.run(&digests), target.run("GET {b}count").int()), (before, count));
        wait_until("the target's replica has the slot", || {
            cluster.nodes[to + 2].run("DEBUG DIGEST") == target.run("DEBUG DIGEST")
        });
        for left in [source, &cluster.nodes[from + 2]] {
            wait_until("the source's shard has dropped it", || {
                left.run(&format!("CLUSTER COUNTKEYSINSLOT {slot}")) == "0"
            });
        }
    }
}
