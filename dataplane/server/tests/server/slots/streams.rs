//! A move takes a stream's released entries and producers along, whether it goes as one payload or as many requests.

use super::Shards;
use crate::harness::{Server, wait_until};

#[test]
fn released_entries_and_producers_reach_the_target_its_replica_and_its_file() {
    let mut shards = Shards::ours(&["0 16383", "", "of 1"], &["--appendonly", "yes"]);
    let script = r#"
        for _, size in ipairs{6, 2000} do
            local key, ids = 's' .. size, {}
            redis.call('XGROUP', 'CREATE', key, 'g', 0, 'MKSTREAM')
            redis.call('XCFGSET', key, 'IDMP-DURATION', 9000, 'IDMP-MAXSIZE', 1000)
            for n = 1, size do ids[n] = redis.call('XADD', key, 'IDMP', n % 3, n, '*', 'f', string.rep('x', 100)) end
            redis.call('XREADGROUP', 'GROUP', 'g', '', 'COUNT', 5, 'STREAMS', key, '>')
            redis.call('XNACK', key, 'g', 'FATAL', 'IDS', 2, ids[4], ids[1])
            redis.call('XNACK', key, 'g', 'SILENT', 'IDS', 1, ids[3])
            redis.call('XACK', key, 'g', ids[2])
            redis.call('XTRIM', key, 'MAXLEN', 0, 'ACKED')
            redis.call('XTRIM', key, 'MINID', ids[3])
        end"#;
    assert!(shards.nodes[0].client().call(&["EVAL", script, "0"]).is_null());
    let digest = |node: &Server| node.run("DEBUG DIGEST FULL");
    let resend = |node: &Server| node.client().pipeline(["XADD s6 IDMP 2 2 * f v", "XADD s2000 IDMP 2 2 * f v"]);
    let (ids, before) = (resend(&shards.nodes[0]), digest(&shards.nodes[0]));
    assert_eq!(shards.begin_move(0, "0 16383", 1), "OK");
    assert_eq!([shards.outcome(0), shards.outcome(1)], ["success"; 2]);
    assert_eq!(resend(&shards.nodes[1]), ids);
    assert_eq!(digest(&shards.nodes[1]), before);
    wait_until("the replica has the same", || digest(&shards.nodes[2]) == before);
    shards.nodes[2].kill();
    shards.nodes[1].kill();
    shards.nodes[1].start();
    wait_until("the target has loaded the same", || digest(&shards.nodes[1]) == before);
}

#[test]
fn a_waiting_reader_claims_nothing_while_its_slot_is_handed_over() {
    let shards = Shards::ours(&["0 16383", ""], &["--hz", "500", "--appendonly", "yes", "--appendfsync", "always"]);
    shards.nodes[0].client().pipeline(["XGROUP CREATE s g 0 MKSTREAM", "XADD s 1 f v"]);
    shards.nodes[0].run("XREADGROUP GROUP g c STREAMS s >");
    let (mut owner, mut deliveries) = (0, 1);
    for _ in 0..10 {
        let mut reader = shards.nodes[owner].client();
        assert_eq!(shards.begin_move(owner, "0 16383", 1 - owner), "OK");
        while !reader.run("XREADGROUP GROUP g c BLOCK 0 CLAIM 3 STREAMS s >").is_error() {
            deliveries += 1;
        }
        assert_eq!([shards.outcome(0), shards.outcome(1)], ["success"; 2]);
        owner = 1 - owner;
        assert_eq!(shards.nodes[owner].run("XPENDING s g - + 1").items()[0].items()[3].int(), deliveries);
    }
}
