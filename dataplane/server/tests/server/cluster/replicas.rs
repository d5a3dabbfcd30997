//! What a replica shows and keeps as it joins and leaves a shard.

use super::Cluster;
use crate::harness::wait_until;

#[test]
fn a_replica_of_a_shard_with_no_writes_is_among_the_servers_of_its_slots() {
    let cluster = Cluster::form(1, 1, &["--repl-ping-replica-period", "3600"]);
    let replica = cluster.id(1);
    for node in &cluster.nodes {
        wait_until("the replica is listed", || node.run("CLUSTER SLOTS").to_string().contains(&replica));
    }
}

#[test]
fn a_replica_that_leaves_its_shard_keeps_no_function_even_after_a_restart() {
    let cases = [("CLUSTER RESET", ["--appendonly", "yes"]), ("CLUSTER REPLICATE NO ONE", ["--save", "3600 1"])];
    for (leave, options) in cases {
        let mut cluster = Cluster::form(1, 1, &options);
        let library = "#!lua name=library\nredis.register_function('one', function() return 1 end)";
        assert_eq!(cluster.nodes[0].client().call(&["FUNCTION", "LOAD", library]), "library");
        let replica = &mut cluster.nodes[1];
        wait_until("the replica has it", || replica.run("FUNCTION LIST").items().len() == 1);
        assert_eq!(replica.run(leave), "OK");
        assert_eq!(replica.run("FUNCTION LIST"), "[]");
        replica.terminate();
        replica.start();
        assert_eq!(replica.run("FUNCTION LIST"), "[]");
    }
}
