//! Indexes in a cluster: their definitions reach every shard, and a query covers each key once while slots move.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;

use super::{Router, Shards};
use crate::{
    harness::{Server, wait_until},
    quorum,
    search::{expect, info, model},
};

const DOCS: usize = 300;

fn wait_for_indexes(shards: &Shards, list: &str) {
    wait_until("all have the indexes", || shards.nodes.iter().all(|node| node.run("FT._LIST") == list));
}

fn with_documents(nodes: &[&str], options: &[&str]) -> Shards {
    let shards = Shards::ours(nodes, options);
    assert_eq!(
        shards.nodes[0].run("FT.CREATE i SCHEMA n NUMERIC t TAG v VECTOR FLAT 6 TYPE UINT8 DIM 1 DISTANCE_METRIC L2"),
        "OK"
    );
    wait_for_indexes(&shards, "[i]");
    let mut router = Router::new(&shards);
    (0..DOCS).for_each(|n| assert_eq!(router.run(&format!("HSET {{{}}}{n} n {n} t t{} v x", n % 30, n % 3)), "3"));
    shards
}

#[track_caller]
fn assert_covered(node: &Server) {
    let mut client = node.client();
    let all = client.run("FT.SEARCH i * SORTBY n RETURN 1 n LIMIT 0 1000 TIMEOUT 0");
    assert_eq!(
        Vec::from_iter(all.items()[1..].chunks(2).map(|row| row[1].items()[1].int())),
        Vec::from_iter(0..DOCS as i64)
    );
    let steps = [
        ("FT.SEARCH i @t:{t1} LIMIT 0 0 TIMEOUT 0", "[100]"),
        ("FT.SEARCH i '*=>[KNN 1000 @v $v]' LIMIT 0 0 PARAMS 2 v a DIALECT 2 TIMEOUT 0", "[300]"),
        ("FT.AGGREGATE i * GROUPBY 0 REDUCE SUM 1 @n AS sum TIMEOUT 0", "[1, [sum, 44850]]"),
    ];
    expect(&mut client, &steps);
}

/// Runs `change` while every node is asked again and again.
fn under_queries(shards: &Shards, change: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| shards.nodes.iter().cycle().take_while(|_| !is_over.load(Relaxed)).for_each(assert_covered));
        let _stop = Stop(&is_over);
        change();
    });
    shards.nodes.iter().for_each(assert_covered);
}

#[test]
fn a_query_to_any_node_covers_each_key_once_during_atomic_moves() {
    let shards = with_documents(&["0 8191", "8192 16383", ""], &["--threads", "2"]);
    under_queries(&shards, || {
        for (from, range, to) in [(0, "0 5000", 2), (1, "9000 16383", 2), (2, "0 5000", 1)] {
            wait_until("the move begins", || shards.begin_move(from, range, to) == "OK");
            assert_eq!(shards.outcome(from), "success");
        }
    });
}

#[test]
fn a_query_to_any_node_covers_each_key_once_while_a_slot_moves_key_by_key() {
    let shards = with_documents(&["0 16000", "16001 16383"], &[]);
    let ([source, target], slot) = ([&shards.nodes[0], &shards.nodes[1]], shards.nodes[0].run("CLUSTER KEYSLOT 1"));
    under_queries(&shards, || {
        assert_eq!(target.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", shards.ids[0])), "OK");
        assert_eq!(source.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", shards.ids[1])), "OK");
        for (at, key) in source.run(&format!("CLUSTER GETKEYSINSLOT {slot} 100")).items().iter().enumerate() {
            let migrate = format!("MIGRATE 127.0.0.1 {} {key} 0 60000 REPLACE", target.port);
            if at == 3 {
                assert_eq!(source.run(&format!("{migrate} COPY")), "OK");
                shards.nodes.iter().for_each(assert_covered);
                assert_eq!(info(&mut target.client(), "i", "num_docs").int(), DOCS as i64);
            }
            assert_eq!(source.run(&migrate), "OK");
        }
        for node in [target, source] {
            assert_eq!(node.run(&format!("CLUSTER SETSLOT {slot} NODE {}", shards.ids[1])), "OK");
        }
    });
}

#[test]
fn definitions_reach_every_node_and_one_that_was_away() {
    // The nodes have only the rights that the operator gives them.
    let options = "--appendonly yes --primaryuser member --primaryauth secret \
                   --user member on >secret +psync +replconf +ping +member|at +cluster|syncslots";
    let mut shards = with_documents(&["0 8191", "8192 16383", "", "of 1"], &Vec::from_iter(options.split(' ')));
    let steps = [
        ("FT.ALIASADD alias i", "OK"),
        ("FT.TAGVALS alias t", "[t0, t1, t2]"),
        ("MULTI", "OK"),
        ("FT.SEARCH i *", "QUEUED"),
        ("EXEC", "[-ERR A query that needs other shards cannot run in a transaction or a script]"),
    ];
    expect(&mut shards.nodes[1].client(), &steps);
    shards.nodes[2].terminate();
    expect(&mut shards.nodes[1].client(), &[("FT.CREATE later SCHEMA t TAG", "OK"), ("FT.DROPINDEX i DD", "OK")]);
    assert_eq!([0, 1].map(|at| shards.nodes[at].run("DBSIZE")), ["0", "0"]);
    shards.nodes[2].start();
    wait_for_indexes(&shards, "[later]");
    expect(&mut shards.nodes[0].client(), &[("FLUSHALL", "OK"), ("FT._LIST", "[later]")]);
}

#[test]
fn a_shard_that_is_silent_or_refuses_fails_the_query_and_is_named() {
    let shards = with_documents(&["0 8191", "8192 16383"], &["--cluster-node-timeout", "60000"]);
    let mut other = shards.nodes[1].client();
    other.run("ACL SETUSER default -ft._share -psync");
    let refusal = format!("-ERR The node {} has refused its share of the query with NOPERM…", shards.ids[1]);
    expect(&mut shards.nodes[0].client(), &[("FT.SEARCH i *", &refusal)]);
    shards.nodes[1].freeze();
    let silence = format!("-TRYAGAIN The node {} has not answered…", shards.ids[1]);
    expect(&mut shards.nodes[0].client(), &[("FT.SEARCH i * TIMEOUT 1000", &silence)]);
}

#[test]
fn every_index_equals_a_scan_after_slot_moves_flushes_and_a_failover() {
    for seed in model::seeds() {
        let shards = Shards::ours(&["0 8191", "8192 16383", "of 0"], &["--threads", "2", "--search-timeout", "0"]);
        let (mut rng, mut router) = (Rng::with_seed(seed), Router::new(&shards));
        model::DEFINITIONS.iter().for_each(|line| assert_eq!(shards.nodes[1].run(line), "OK"));
        wait_for_indexes(&shards, "[h, j]");
        let mut clients: Vec<_> = shards.nodes.iter().map(Server::client).collect();
        for event in ["none", "move", "flush", "failover"] {
            // A node that does not have the key only redirects.
            let writes: Vec<_> = (0..300).map(|_| model::write(&mut rng)).collect();
            clients.iter_mut().for_each(|client| _ = client.pipeline(&writes));
            match event {
                "move" => {
                    assert_eq!(shards.begin_move(1, "9000 14000", 0), "OK");
                    assert_eq!(shards.outcome(1), "success");
                }
                "flush" => expect(&mut clients[1], &[("FLUSHALL", "OK")]),
                "failover" => {
                    shards.nodes[2].wait_for_info("master_link_status", "up");
                    expect(&mut clients[2], &[("CLUSTER FAILOVER", "OK")]);
                    shards.nodes[2].wait_for_info("role", "master");
                    shards.nodes[0].wait_for_info("role", "slave");
                    shards.nodes[0].wait_for_info("master_link_status", "up");
                }
                _ => {}
            }
            model::let_lapse(&mut clients[0]);
            for client in &mut clients[..2] {
                model::check(&mut rng, client, |line| router.run(line), &format!("seed {seed}, after {event}"));
            }
        }
    }
}

#[test]
fn a_shard_that_hears_of_several_changes_at_once_scans_if_any_of_them_says_to() {
    let shards = with_documents(&["0 8191", "8192 16383"], &[]);
    let changes = [
        "MULTI",
        "FT.CREATE j SCHEMA n NUMERIC",
        "FT.ALTER j SKIPINITIALSCAN SCHEMA ADD u TAG",
        "EXEC",
        "FT.SEARCH j * LIMIT 0 0",
    ];
    assert_eq!(shards.nodes[0].client().pipeline(changes)[3..], ["[OK, OK]", "[300]"]);
}

#[test]
fn documents_are_deleted_only_by_the_definition_that_was_dropped_and_by_two_nodes_at_once() {
    let shards = with_documents(&["0 8191", "8192 16383"], &[]);
    let [mut one, mut other] = [0, 1].map(|at| shards.nodes[at].client());
    expect(
        &mut one,
        &[("FT.CREATE a PREFIX 1 none: SCHEMA t TAG", "OK"), ("FT.CREATE b PREFIX 1 none: SCHEMA t TAG", "OK")],
    );
    wait_for_indexes(&shards, "[a, b, i]");
    one.send("FT.DROPINDEX a DD");
    other.send("FT.DROPINDEX b DD");
    assert_eq!([one.read(), other.read()], ["OK", "OK"]);
    wait_for_indexes(&shards, "[i]");
    expect(
        &mut one,
        &[("FT.CREATE a PREFIX 1 none: SCHEMA t TAG", "OK"), ("ACL SETUSER default -ft._merge -psync", "OK")],
    );
    wait_for_indexes(&shards, "[a, i]");
    expect(&mut other, &[("FT.DROPINDEX a", "OK"), ("FT.CREATE a SCHEMA t TAG", "OK")]);
    expect(&mut one, &[("FT.DROPINDEX a DD", "-TRYAGAIN…")]);
    assert_eq!((one.run("DBSIZE").int() + other.run("DBSIZE").int()) as usize, DOCS);
}

#[test]
fn a_node_that_has_been_reset_brings_no_definitions_and_no_removals() {
    let mut shards = Shards::ours(&["0 16383"], &["--appendonly", "yes"]);
    let steps = ["FT.CREATE a SCHEMA t TAG", "FT.CREATE b SCHEMA t TAG", "FT.DROPINDEX b", "CLUSTER RESET HARD"];
    expect(&mut shards.nodes[0].client(), &steps.map(|line| (line, "OK")));
    shards.nodes[0].terminate();
    shards.nodes[0].start();
    expect(&mut shards.nodes[0].client(), &[("FT._DIGEST", "0")]);
}

/// The other shard has no quorum, so the query waits for it.
#[test]
fn a_write_before_a_waiting_query_is_acknowledged_only_if_it_outlasts_a_failover() {
    let shards = Shards::ours(&["0 8191", "8192 16383", "of 0", "of 0"], quorum::OPTIONS);
    let [old, new] = [&shards.nodes[0], &shards.nodes[2]];
    quorum::wait_until_whole(old, 3);
    assert_eq!(quorum::insist(old, "JSON.SET {b} $ 0"), "OK");
    assert_eq!(quorum::insist(old, "FT.CREATE i ON JSON SCHEMA $ AS n NUMERIC"), "OK");
    let mut client = old.client();
    client.send_raw(b"JSON.NUMINCRBY {b} $ 1\r\nFT.SEARCH i * TIMEOUT 4000\r\n");
    wait_until("the write has been tried", || old.run("INFO commandstats").to_string().contains("json.numincrby"));
    old.freeze();
    assert_eq!(new.run("CLUSTER FAILOVER TAKEOVER"), "OK");
    new.wait_for_info("quorum_state", "serving");
    old.signal(nix::sys::signal::Signal::SIGCONT);
    let is_acknowledged = client.try_read().is_ok_and(|reply| reply == "[1]");
    assert!(!is_acknowledged || quorum::insist(new, "JSON.GET {b}") == "1");
    assert_eq!(quorum::insist(new, "FT._LIST"), "[i]");
}
