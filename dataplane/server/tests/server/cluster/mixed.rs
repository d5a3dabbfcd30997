//! Clusters with Valkey and Redis in them.

use super::Cluster;
use crate::harness::{Program, Value, wait_until};

fn assert_messages_pass(cluster: &Cluster, from: usize, to: usize) {
    for (subscribe, publish) in [("SUBSCRIBE", "PUBLISH"), ("SSUBSCRIBE", "SPUBLISH")] {
        let mut subscriber = cluster.nodes[to].client();
        assert!(!subscriber.run(&format!("{subscribe} b")).is_error());
        cluster.nodes[from].client().pipeline(["first", "second"].map(|word| format!("{publish} b {word}")));
        assert!(subscriber.read().items()[2] == "first" && subscriber.read().items()[2] == "second");
    }
}

/// Each election needs a vote of each kind.
fn fail_over_both_ways(peer: Program) {
    let programs: Vec<_> = (0..6).map(|at| if at % 2 == 0 { Program::redshank() } else { peer.clone() }).collect();
    let mut cluster = Cluster::form_of(&programs, 3, &[]);
    cluster.fill();
    assert_messages_pass(&cluster, 0, 3);
    for (primary, replica) in [(0, 3), (1, 4)] {
        cluster.kill_and_replace(primary, replica);
        cluster.nodes[primary].start();
        cluster.settle();
        cluster.assert_filled(primary);
    }
    assert_messages_pass(&cluster, 3, 0);
    for at in [0, 1] {
        // A voter of Redis refuses for a while after it has voted in a shard.
        (0..6).for_each(|at| assert_eq!(cluster.nodes[at].run("CONFIG SET cluster-node-timeout 2000"), "OK"));
        let mut asked = None::<std::time::Instant>;
        wait_until("a manual failover succeeds", || {
            if asked.is_none_or(|at| at.elapsed().as_secs() >= 2) {
                cluster.nodes[at].run("CLUSTER FAILOVER");
                asked = Some(std::time::Instant::now());
            }
            cluster.is_primary(at)
        });
        cluster.settle();
    }
    cluster.assert_filled(5);
}

#[test]
fn a_cluster_mixed_with_valkey_fails_over_both_ways() {
    Program::valkey().into_iter().for_each(fail_over_both_ways);
}

#[test]
fn a_cluster_mixed_with_redis_fails_over_both_ways() {
    Program::redis().into_iter().for_each(fail_over_both_ways);
}

#[test]
fn a_primary_of_either_kind_hands_over_as_it_stops() {
    let Some(valkey) = Program::valkey() else { return };
    let programs = [valkey, Program::redshank(), Program::redshank(), Program::redshank()];
    let mut cluster = Cluster::form_of(&programs, 3, &["--shutdown-on-sigterm", "failover"]);
    cluster.fill();
    for (primary, replica) in [(0, 3), (3, 0)] {
        assert_eq!(cluster.nodes[primary].client().pipeline(["INCR b", "WAIT 1 0"])[1], "1");
        // With the others' node timeout far away, only the handover can promote it.
        (0..4).for_each(|at| assert_eq!(cluster.nodes[at].run("CONFIG SET cluster-node-timeout 600000"), "OK"));
        cluster.nodes[primary].terminate();
        cluster.wait_for_promotion(replica);
        cluster.nodes[primary].start();
        cluster.settle();
    }
    assert_eq!(cluster.nodes[0].run("GET b"), "2");
}

#[test]
fn either_server_takes_over_the_others_folder() {
    for peer in [Program::valkey(), Program::redis()].into_iter().flatten() {
        let mut cluster =
            Cluster::form_of(&[peer.clone(), peer.clone()], 2, &["--cluster-announce-hostname", "node.test"]);
        cluster.fill();
        let view = cluster.view(0);
        for program in [Program::redshank(), peer] {
            assert_eq!(cluster.nodes[0].run("SAVE"), "OK");
            cluster.nodes[0].kill();
            cluster.nodes[0].program = program;
            cluster.nodes[0].start();
            cluster.settle();
            cluster.assert_filled(1);
            assert_eq!(cluster.view(0), view);
        }
    }
}

/// With the shards in a fixed order, and without the offsets, which move.
fn comparable(reply: Value) -> Value {
    let Value::List(marker, items) = reply else { return reply };
    let mut items: Vec<_> = items.into_iter().map(comparable).collect();
    if let Some(at) = items.iter().position(|item| *item == "replication-offset") {
        items.remove(at + 1);
    }
    if items.iter().all(|item| matches!(item, Value::List(b'%', _))) {
        items.sort();
    }
    Value::List(marker, items)
}

#[test]
fn the_commands_answer_as_valkeys_do() {
    let Some(valkey) = Program::valkey() else { return };
    let cluster = Cluster::form_of(&[Program::redshank(), valkey.clone(), valkey, Program::redshank()], 2, &[]);
    cluster.fill();
    for at in [2, 3] {
        let labels = format!(
            "CONFIG SET cluster-announce-hostname n{at}.test cluster-announce-client-ipv4 192.0.2.{at} \
             cluster-announce-client-port 700{at} cluster-announce-client-tls-port 800{at} availability-zone z{at}"
        );
        assert_eq!(cluster.nodes[at].run(&labels), "OK");
    }
    (0..4).for_each(|at| assert_eq!(cluster.nodes[at].run("CONFIG SET cluster-ping-interval 100"), "OK"));
    let views = |at: usize, kind: &str| {
        let set = format!("CONFIG SET cluster-preferred-endpoint-type {kind}");
        let replies = cluster.nodes[at].client().pipeline(["HELLO 3", &set, "CLUSTER SLOTS", "CLUSTER SHARDS"]);
        replies.into_iter().skip(2).map(comparable).collect::<Vec<_>>()
    };
    let is_labelled =
        |at| views(at, "ip").iter().all(|view| ["z2", "z3"].iter().all(|zone| view.to_string().contains(zone)));
    wait_until("the labels have spread", || is_labelled(0) && is_labelled(1));
    for kind in ["ip", "hostname", "unknown-endpoint"] {
        assert_eq!(views(0, kind), views(1, kind), "{kind}");
    }
    let fields = |at: usize| {
        let text = cluster.nodes[at].run("CLUSTER INFO").to_string();
        let names = text.lines().map(|line| line.split(':').next().unwrap().to_owned());
        names.filter(|name| !name.starts_with("cluster_stats_messages_")).collect::<Vec<_>>()
    };
    assert_eq!(fields(0), fields(1));

    let of_primaries = "\
        MEET x 1|MEET 127.0.0.1 x|MEET 127.0.0.1 1 x|MEET 127.0.0.1 70000|MEET 127.0.0.1 60000|MEET 1 2 3 4|\
        ADDSLOTS 1|ADDSLOTS x|ADDSLOTS 16384|DELSLOTS 1 1|ADDSLOTSRANGE 5 1|DELSLOTSRANGE 1 2 3|FLUSHSLOTS|\
        FORGET $me|FORGET $none|FORGET x|REPLICATE $me|REPLICATE $none|REPLICATE $replica|REPLICATE $other|\
        REPLICATE NO ONE|REPLICATE a b|REPLICAS $replica|REPLICAS $none|COUNT-FAILURE-REPORTS $none|\
        COUNT-FAILURE-REPORTS $other|FAILOVER|FAILOVER x|FAILOVER FORCE x|SET-CONFIG-EPOCH -1|SET-CONFIG-EPOCH 5|\
        RESET|RESET x|RESET a b|SAVECONFIG|SETSLOT 1 x|SETSLOT $mine IMPORTING $other|\
        SETSLOT $theirs MIGRATING $other|SETSLOT $mine MIGRATING $none|SETSLOT $mine MIGRATING $replica|\
        SETSLOT $mine MIGRATING $me|SETSLOT $mine NODE $none|SETSLOT $mine NODE $other|\
        SETSLOT $mine STABLE TIMEOUT x|SETSLOT $mine STABLE TIMEOUT -1|SETSLOT $mine MIGRATING $other TIMEOUT 0|\
        SETSLOT $mine STABLE TIMEOUT 0";
    let of_replicas = "FORGET $primary|SETSLOT 1 STABLE|REPLICATE $primary|FAILOVER FORCE REPLICAID $me";
    assert!(cluster.nodes[0].run("SET b 1") == "OK" && cluster.nodes[1].run("SET a 1") == "OK");
    let ask = |at: usize, line: &str| {
        let [mine, theirs] = if at.is_multiple_of(2) { ["3300", "15495"] } else { ["15495", "3300"] }.map(String::from);
        let words = [
            ("$me", cluster.id(at)),
            ("$other", cluster.id(1 - at % 2)),
            ("$primary", cluster.id(at % 2)),
            ("$replica", cluster.id(2 + at % 2)),
            ("$none", "0".repeat(40)),
            ("$mine", mine),
            ("$theirs", theirs),
        ];
        let line = words.iter().fold(line.to_owned(), |line, (name, value)| line.replace(name, value));
        let reply = cluster.nodes[at].run(&line).to_string().to_lowercase();
        words.iter().fold(reply, |reply, (name, value)| reply.replace(value, name))
    };
    for (lines, [ours, theirs]) in [(of_primaries, [0, 1]), (of_replicas, [3, 2])] {
        for line in lines
            .split('|')
            .map(|line| format!("CLUSTER {line}"))
            .chain(["REPLICAOF NO ONE", "FAILOVER"].map(String::from))
        {
            assert_eq!(ask(ours, &line), ask(theirs, &line), "{line}");
        }
    }

    // A primary of either kind passes an open slot on to a replica of the other.
    for at in [0, 1] {
        assert_eq!(ask(at, "CLUSTER SETSLOT $mine MIGRATING $other TIMEOUT 0"), "ok");
        assert!(ask(at + 2, "CLUSTER NODES").contains("[$mine->-$other]"));
    }
}
