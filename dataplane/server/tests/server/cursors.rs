//! Cursors fit in 31 bits, as some clients need.

use crate::harness::redshank;

#[test]
fn every_kind_of_scan_has_small_cursors_and_lists_each_item_once() {
    for len in [20, 30_000] {
        let server = redshank(&[]);
        let (mut client, long) = (server.client(), "x".repeat(100));
        for write in ["SET {} v", "HSET hash {} v", "SADD set {}", "ZADD zset 1 {}"] {
            client.pipeline((0..len).map(|number| write.replace("{}", &format!("{long}{number}"))));
        }
        let scans = [("SCAN", "TYPE string", 1), ("HSCAN hash", "", 2), ("SSCAN set", "", 1), ("ZSCAN zset", "", 2)];
        for (command, options, width) in scans {
            let (mut cursor, mut found) = (None, 0);
            while cursor != Some(0) {
                let reply = client.run(&format!("{command} {} COUNT 7 {options}", cursor.unwrap_or(0)));
                found += reply.items()[1].items().len() / width;
                cursor = Some(reply.items()[0].int());
                // At that rate ten million items stay below 2^31.
                assert!(cursor < Some(256.max(100 * len as i64)), "{command} gives {cursor:?} among {len}");
            }
            assert_eq!(found, len, "{command}");
        }
    }
}
