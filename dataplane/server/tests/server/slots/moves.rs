//! Atomic moves in which no process dies.

use super::{Shards, Writer, fill};
use crate::{
    cluster::Cluster,
    harness::{Program, Server, free_port, wait_until},
    tls::Authority,
};

/// Small and large values of every type, in two databases.
fn store_everything(node: &Server) {
    let script = r#"
        local long = string.rep('x', 100)
        for _, size in ipairs{3, 2500} do
            local tag = '{' .. size .. '}'
            for n = 1, size do
                redis.call('RPUSH', tag .. 'list', long .. n)
                redis.call('SADD', tag .. 'set', long .. n)
                redis.call('ZADD', tag .. 'zset', n / 7, long .. n)
                redis.call('HSET', tag .. 'hash', n, long)
                redis.call('XADD', tag .. 'stream', n .. '-1', 'field', long)
                redis.call('FT.SUGADD', tag .. 'suggestions', long .. n, n / 7, 'PAYLOAD', n)
                redis.call('APPEND', tag .. 'string', long .. n)
            end
            redis.call('ZADD', tag .. 'zset', '-inf', 'lowest')
            redis.call('HPEXPIREAT', tag .. 'hash', 9000000000000, 'FIELDS', 1, 2)
            redis.call('BF.RESERVE', tag .. 'bloom', 0.001, size * 100)
            redis.call('BF.ADD', tag .. 'bloom', 'member')
            redis.call('XGROUP', 'CREATE', tag .. 'stream', 'group', 0)
            redis.call('XREADGROUP', 'GROUP', 'group', 'reader', 'COUNT', 5, 'STREAMS', tag .. 'stream', '>')
            redis.call('XDEL', tag .. 'stream', '1-1')
            redis.call('XTRIM', tag .. 'stream', 'MINID', 3)
            redis.call('SET', tag .. 'brief', 1)
            for _, kind in ipairs{'list', 'hash', 'string', 'brief'} do
                redis.call('PEXPIREAT', tag .. kind, 9000000000000 + size)
            end
            redis.call('COPY', tag .. 'set', tag .. 'set', 'DB', 2)
        end"#;
    assert!(node.client().call(&["EVAL", script, "0"]).is_null());
    fill(node, "key", 3000);
}

fn describe(node: &Server) -> Vec<String> {
    let reads = [
        "READONLY",
        "DEBUG DIGEST",
        "PEXPIRETIME {2500}string",
        "PEXPIRETIME {3}brief",
        "HPEXPIRETIME {2500}hash FIELDS 2 1 2",
        "XPENDING {2500}stream group",
        "XINFO GROUPS {2500}stream",
        "XINFO STREAM {2500}stream",
    ];
    node.client().pipeline(reads).iter().map(|reply| reply.to_string()).collect()
}

#[test]
fn every_kind_of_value_reaches_the_target_its_replica_and_its_file() {
    let mut shards = Shards::ours(&["0 16383", "", "of 0", "of 1"], &["--appendonly", "yes"]);
    store_everything(&shards.nodes[0]);
    let before = describe(&shards.nodes[0]);
    assert_eq!(shards.begin_move(0, "0 9000 9001 16383", 1), "OK");
    assert_eq!([shards.outcome(0), shards.outcome(1)], ["success"; 2]);
    assert_eq!([shards.latest(0, "slot_ranges"), shards.latest(0, "transferred_keys")], ["0-16383", "3020"]);
    assert_eq!(describe(&shards.nodes[1]), before);
    wait_until("the replica has heard", || shards.nodes[3].run("DBSIZE") == "3018");
    wait_until("the replica serves the same", || describe(&shards.nodes[3]) == before);
    for node in [0, 2] {
        wait_until("the source's shard is empty", || {
            let counts = (0..16_384).step_by(16).map(|slot| format!("CLUSTER COUNTKEYSINSLOT {slot}"));
            shards.nodes[node].run("DBSIZE") == "0"
                && shards.nodes[node].client().pipeline(counts).iter().all(|it| *it == "0")
        });
    }
    shards.nodes[3].kill();
    shards.nodes[1].kill();
    shards.nodes[1].start();
    wait_until("the target serves what it loaded", || describe(&shards.nodes[1]) == before);
}

#[test]
fn slots_go_to_and_fro_under_a_writer_who_sees_only_moved() {
    let shards = Shards::ours(&["0 16383", "", ""], &[]);
    fill(&shards.nodes[0], "key", 5000);
    let writer = Writer::start(&shards);
    writer.let_write();
    let both = format!("0 4999 NODE {} SLOTSRANGE 5000 9999", shards.ids[2]);
    for (from, range, to) in [(0, &*both, 1), (1, "5000 9999", 0), (2, "0 4999", 0), (0, "0 16383", 1)] {
        assert_eq!(shards.begin_move(from, range, to), "OK");
        wait_until("no move runs", || {
            shards.nodes.iter().flat_map(|node| node.run("CLUSTER GETSLOTMIGRATIONS").items().to_vec()).all(|it| {
                assert!(!it.to_string().contains("failed"), "{it}");
                it.to_string().contains("state, success")
            })
        });
        let view = |node: &Server| node.run("CLUSTER SLOTS");
        wait_until("all agree", || shards.nodes.iter().all(|node| view(node) == view(&shards.nodes[0])));
        writer.let_write();
    }
    writer.verify(&shards);
    assert_eq!(shards.nodes.iter().map(|node| node.run("DBSIZE").int()).collect::<Vec<_>>(), [0, 5024, 0]);
}

#[test]
fn a_throttled_move_shows_progress_hides_its_keys_and_can_be_cancelled() {
    let shards = Shards::ours(&["0 16383", "", "of 1"], &["--cluster-slot-migration-max-rate", "200kb"]);
    let (mut source, mut target) = (shards.nodes[0].client(), shards.nodes[1].client());
    fill(&shards.nodes[0], "{b}", 60_000);
    let begin = || {
        assert_eq!(shards.begin_move(0, "3072 3300", 1), "OK");
        wait_until("some keys have arrived", || {
            shards.stored(2, 3300) > 0 && shards.latest(0, "transferred_keys") != "0"
        });
    };
    begin();
    assert_eq!([shards.latest(0, "state"), shards.latest(0, "snapshot_keys")], ["snapshotting", "60000"]);
    assert_eq!(
        target.pipeline(["DBSIZE", "RANDOMKEY", "SCAN 0"]).iter().map(|it| it.to_string()).collect::<String>(),
        "0nil[0, []]"
    );
    assert_eq!(shards.nodes[2].run("DBSIZE"), "0");
    assert_eq!(shards.begin_move(0, "3300 3400", 1), "-ERR I am already migrating slot 3300.");
    assert!(source.run(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", shards.ids[1])).is_error());
    assert_eq!(source.run("SAVE"), "OK");
    assert_eq!(source.run("CLUSTER CANCELSLOTMIGRATIONS"), "OK");
    assert_eq!(shards.outcome(0), "cancelled");
    wait_until("the copies are gone", || shards.stored(1, 3300) + shards.stored(2, 3300) == 0);

    begin();
    target.run("FLUSHALL");
    assert!(shards.outcome(0).starts_with("failed"));
    assert_eq!(shards.outcome(1), "failed The target was flushed");
    wait_until("the copies are gone", || shards.stored(1, 3300) + shards.stored(2, 3300) == 0);

    // This key's first expiry passes while the target has it. Its slot comes first in a snapshot.
    let early =
        (0..).map(|number| format!("e{number}")).find(|key| redshank_store::Slot::of(key.as_bytes()).number() == 3072);
    let early = early.unwrap();
    source.pipeline([
        "DEBUG SET-ACTIVE-EXPIRE 0".into(),
        format!("SET {early} 1 PX 2000"),
        "SET clock 1 PX 2200".into(),
    ]);
    begin();
    let is_kept = source.run(&format!("PERSIST {early}")).int();
    wait_until("its time has passed", || source.run("EXISTS clock") == "0");
    source.run("CONFIG SET cluster-slot-migration-max-rate 0");
    assert_eq!(shards.outcome(0), "success");
    assert_eq!((target.run("DBSIZE").int(), target.run(&format!("EXISTS {early}")).int()), (60_000 + is_kept, is_kept));
}

#[test]
fn a_move_that_cannot_work_is_refused_and_costs_nothing() {
    let shards = Shards::ours(&["0 8191", "8192 16383"], &[]);
    let (source, target) = (&shards.nodes[0], &shards.nodes[1]);
    fill(source, "{b}", 100);
    assert_eq!(shards.begin_move(0, "8000 8200", 1), "-ERR Slots are not served by this node.");
    assert_eq!(shards.begin_move(0, "0 1", 0), "-ERR Target node can not be this node.");
    assert!(["", "1", "2 1", "0 16384", "0 5 5 6"].iter().all(|range| shards.begin_move(0, range, 1).is_error()));
    let fails = |cause: &str| {
        assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
        assert!(shards.outcome(0).starts_with("failed"));
        let messages = shards.outcome(0) + &shards.outcome(1);
        assert!(messages.contains(cause), "{messages}");
    };
    target.run("CONFIG SET maxmemory 1");
    fails("maxmemory");
    target.run("CONFIG SET maxmemory 0");

    // A move key by key is broken off, and leaves a key's only copy on the target.
    wait_until("the slot can be opened", || {
        target.run(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", shards.ids[0])) == "OK"
    });
    source.run(&format!("MIGRATE 127.0.0.1 {} {{b}}0 0 60000", target.port));
    target.run("CLUSTER SETSLOT 3300 STABLE");
    fails("already has keys");
    assert_eq!([shards.stored(0, 3300), shards.stored(1, 3300)], [99, 1]);

    let mut pretender = target.client();
    let begin = format!("CLUSTER SYNCSLOTS BEGIN {0} {0} {1} 5-5", shards.ids[0], shards.ids[1]);
    assert_eq!(pretender.run(&begin), "READY");
    assert!(pretender.run("SET a 1").is_error() && target.run("GET a").is_null());
}

#[test]
fn both_kinds_of_move_use_tls_and_the_atomic_one_logs_in_as_a_replica_would() {
    let options = "--tls-cert-file tls.crt --tls-key-file tls.key --tls-ca-cert-file ca.crt --tls-replication yes";
    let (mut cluster, authority) = (Cluster::new(&options.split(' ').collect::<Vec<_>>()), Authority::new());
    let ports = [free_port(), free_port()];
    for port in ports {
        let node = cluster.prepare(&Program::redshank(), &["--tls-port", &port.to_string()]);
        authority.equip(node);
        node.start();
    }
    cluster.join(2);
    let shards = Shards { ids: vec![cluster.id(0), cluster.id(1)], nodes: cluster.nodes };
    let (source, target) = (&shards.nodes[0], &shards.nodes[1]);
    fill(source, "{b}", 5000);
    target
        .client()
        .pipeline(["ACL SETUSER mover on >secret +cluster|syncslots", "ACL SETUSER default -cluster|syncslots"]);
    for (login, outcome) in
        [("\"\"", "NOPERM"), ("wrong primaryuser mover", "refused the password"), ("secret", "success")]
    {
        assert_eq!(source.run(&format!("CONFIG SET primaryauth {login}")), "OK");
        assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
        assert!(shards.outcome(0).contains(outcome), "{}", shards.outcome(0));
    }
    source.run("SET f 1");
    target.run(&format!("CLUSTER SETSLOT 3168 IMPORTING {}", shards.ids[0]));
    assert_eq!(source.run(&format!("MIGRATE 127.0.0.1 {} f 0 60000", ports[1])), "OK");
    assert_eq!(target.run("DBSIZE"), "5001");
}

#[test]
fn a_value_that_moves_in_one_request_may_be_larger_than_a_clients() {
    let shards = Shards::ours(&["0 8191", "8192 16383"], &["--client-query-buffer-limit", "1mb"]);
    let attributes = format!(r#"'{{"a":"{}"}}'"#, "x".repeat(100_000));
    let mut client = shards.nodes[0].client();
    (0..30).for_each(|n| assert_eq!(client.run(&format!("VADD {{b}} VALUES 2 1 {n} e{n} SETATTR {attributes}")), "1"));
    assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
    assert_eq!(shards.outcome(0), "success");
    assert_eq!(shards.nodes[1].run("VCARD {b}"), "30");
}
