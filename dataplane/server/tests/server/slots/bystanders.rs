//! What clients do to a slot while it moves.

use super::{Shards, fill};
use crate::harness::wait_until;

#[test]
fn a_slot_moves_while_its_hyperloglogs_are_counted() {
    let shards = Shards::ours(&["0 16383", ""], &["--cluster-slot-migration-max-rate", "1000"]);
    fill(&shards.nodes[0], "{p}", 2000);
    assert_eq!(shards.begin_move(0, "0 16383", 1), "OK");
    wait_until("the snapshot has begun", || shards.latest(0, "snapshot_keys") == "2000");
    let mut client = shards.nodes[0].client();
    assert_eq!(client.pipeline(["PFADD {p} a b", "PFCOUNT {p}", "PFADD {p} c", "PFCOUNT {p}"]), ["1", "2", "1", "3"]);
    let sketch = client.run("GET {p}");
    assert_eq!(client.run("CONFIG SET cluster-slot-migration-max-rate 0"), "OK");
    assert_eq!([shards.outcome(0), shards.outcome(1)], ["success"; 2]);
    assert_eq!(shards.nodes[1].run("GET {p}"), sketch);
}

#[test]
fn clients_that_are_blocked_on_a_slot_are_sent_after_it() {
    let shards = Shards::ours(&["0 16383", ""], &[]);
    for (from, to) in [(0, 1), (1, 0)].repeat(3) {
        let mut clients: Vec<_> = (0..10).map(|_| shards.nodes[from].client()).collect();
        clients.iter_mut().for_each(|client| client.send("BLPOP {b} 0"));
        shards.nodes[from].wait_for_info("blocked_clients", "10");
        assert_eq!(shards.begin_move(from, "3300 3300", to), "OK");
        let moved = format!("-MOVED 3300 127.0.0.1:{}", shards.nodes[to].port);
        assert_eq!(clients.iter_mut().map(|client| client.read()).collect::<Vec<_>>(), [&*moved; 10]);
        assert_eq!([shards.outcome(from), shards.outcome(to)], ["success"; 2]);
    }
}

#[test]
fn the_changes_that_wait_for_a_move_are_no_reason_to_evict() {
    let options = ["--cluster-slot-migration-max-rate", "1000", "--maxmemory-policy", "allkeys-lru"];
    let shards = Shards::ours(&["0 16383", ""], &options);
    let (mut client, value) = (shards.nodes[0].client(), vec![b'x'; 50_000]);
    fill(&shards.nodes[0], "{p}", 2000);
    assert_eq!(shards.begin_move(0, "0 16383", 1), "OK");
    wait_until("the snapshot has begun", || shards.latest(0, "snapshot_keys") == "2000");
    let used: usize = client.info("used_memory").parse().unwrap();
    assert_eq!(client.run(&format!("CONFIG SET repl-backlog-size 1mb maxmemory {}", used + (3 << 20))), "OK");
    let mut write = || assert_eq!(client.call(&[&b"SET"[..], b"{p}", &value]), "OK");
    (0..160).for_each(|_| write());
    wait_until("it has gathered them", || shards.latest(0, "remaining_repl_size").to_string().len() >= 7);
    write();
    assert_eq!(shards.nodes[0].info("evicted_keys"), "0");
}

#[test]
fn a_large_stream_moves_whole_whichever_of_its_pending_entries_are_gone() {
    let shards = Shards::ours(&["0 16383", ""], &[]);
    let mut client = shards.nodes[0].client();
    client.pipeline((1..=1500).map(|id| format!("XADD {{b}} {id} f {id:0200}")));
    client.pipeline(["XGROUP CREATE {b} g 0", "XREADGROUP GROUP g c COUNT 600 STREAMS {b} >"]);
    // A dump of Redis 6 has no highest deleted id either.
    let gaps = ["XDEL {b} 3 500 501", "XTRIM {b} MINID 5", "XSETID {b} 1500 MAXDELETEDID 0-1"];
    assert_eq!(client.pipeline(gaps), ["3", "3", "OK"]);
    let look =
        |node: usize| shards.nodes[node].client().pipeline(["XRANGE {b} - +", "XPENDING {b} g", "XINFO STREAM {b}"]);
    let before = look(0);
    assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
    assert_eq!(shards.outcome(0), "success");
    let after = look(1);
    assert!(after[..2] == before[..2] && after[2].to_string().contains("max-deleted-entry-id, 0-1"), "{}", after[2]);
}

#[test]
fn a_target_that_reloads_in_mid_move_discards_its_copies_and_takes_the_move_again() {
    let shards = Shards::ours(&["0 16383", ""], &["--cluster-slot-migration-max-rate", "100kb"]);
    fill(&shards.nodes[0], "{b}", 30_000);
    assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
    wait_until("the target has some keys", || shards.stored(1, 3300) > 0);
    assert_eq!(shards.nodes[1].client().pipeline(["DEBUG RELOAD", "DBSIZE"]), ["OK", "0"]);
    assert!(shards.outcome(0).starts_with("failed"));
    wait_until("the copies are gone", || shards.stored(1, 3300) == 0);
    shards.nodes[0].run("CONFIG SET cluster-slot-migration-max-rate 0");
    wait_until("the move succeeds", || shards.begin_move(0, "3300 3300", 1) == "OK" && shards.outcome(0) == "success");
    assert_eq!(shards.nodes[1].run("DBSIZE").int(), 30_000);
}

#[test]
fn maxmemory_clients_spares_the_link_of_a_move() {
    let shards = Shards::ours(&["0 16383", ""], &["--cluster-slot-migration-max-rate", "100kb"]);
    let value = || String::from_iter((0..10_000).map(|_| fastrand::alphanumeric()));
    shards.nodes[0].client().pipeline((0..30).map(|key| format!("SET {key} {}", value())));
    assert_eq!(shards.begin_move(0, "0 16383", 1), "OK");
    wait_until("the import has begun", || !shards.latest(1, "state").is_empty());
    crate::client_memory::evict_all(&shards.nodes[1]);
    assert!(shards.outcome(0).starts_with("success"), "{}", shards.outcome(0));
}
