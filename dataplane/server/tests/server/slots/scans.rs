//! CLUSTERSCAN.

use std::collections::BTreeSet;

use super::{Router, Shards};
use crate::harness::{Program, Server};

fn write_keys(router: &mut Router) -> BTreeSet<String> {
    let keys: BTreeSet<_> = (0..600).map(|n| if n % 2 == 0 { format!("{{b}}{n}") } else { format!("k{n}") }).collect();
    keys.iter().for_each(|key| assert_eq!(router.run(&format!("SET {key} v")), "OK"));
    keys
}

/// `between` is called with each cursor.
fn scan(router: &mut Router, options: &str, mut between: impl FnMut(&str)) -> Vec<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    loop {
        let reply = router.run(&format!("CLUSTERSCAN {cursor} {options}"));
        keys.extend(reply.items()[1].items().iter().map(ToString::to_string));
        cursor = reply.items()[0].to_string();
        if cursor == "0" {
            keys.sort();
            return keys;
        }
        between(&cursor);
    }
}

#[test]
fn it_lists_and_refuses_what_valkey_does() {
    let Some(valkey) = Program::valkey() else { return };
    let clusters = [Program::redshank(), valkey].map(|program| Shards::form(&program, &["0 8000", "8001 16383"], &[]));
    let mut routers = clusters.each_ref().map(|shards| {
        shards.wait_until_up();
        Router::new(shards)
    });
    routers.iter_mut().for_each(|router| drop(write_keys(router)));
    for options in ["", "COUNT 1000", "MATCH k1*", "MATCH {b}1*", "SLOT 3300", "SLOT 1 MATCH {b}*", "TYPE list"] {
        let [ours, theirs] = routers.each_mut().map(|router| scan(router, options, |_| {}));
        assert_eq!(ours, theirs, "{options}");
    }
    let refused = ["0 SLOT 16384", "0 SLOT 1 SLOT 2", "0 x", "0 COUNT 0", "0 TYPE x", "0-{b}-x", "0-{b}-0 SLOT 3301"];
    for (arguments, protocol) in refused.into_iter().chain(["0 MATCH {b}* SLOT 1"]).zip([2, 3].into_iter().cycle()) {
        let ask = |node: &Server| {
            node.client().pipeline([format!("HELLO {protocol}"), format!("CLUSTERSCAN {arguments}")]).pop()
        };
        // Valkey routes the first cursor too.
        let node = usize::from(arguments.starts_with("0 "));
        assert_eq!(ask(&clusters[0].nodes[node]), ask(&clusters[1].nodes[node]), "{arguments}");
    }
}

#[test]
fn it_misses_no_key_when_its_slot_moves_meanwhile() {
    let shards = Shards::ours(&["0 8000", "8001 16383"], &[]);
    shards.wait_until_up();
    let (mut router, mut steps_in_slot) = (Router::new(&shards), 0);
    let keys = write_keys(&mut router);
    let found = scan(&mut router, "", |cursor| {
        steps_in_slot += usize::from(shards.nodes[0].run(&format!("CLUSTER KEYSLOT {cursor}")) == "3300");
        if steps_in_slot == 10 {
            assert_eq!(shards.begin_move(0, "3000 4000", 1), "OK");
            assert_eq!(shards.outcome(0), "success");
        }
    });
    assert!(steps_in_slot > 10);
    assert_eq!(BTreeSet::from_iter(found), keys);
}

#[test]
fn it_waits_for_a_slot_that_is_moved_key_by_key() {
    let shards = Shards::ours(&["0 8000", "8001 16383"], &[]);
    shards.wait_until_up();
    assert_eq!(shards.nodes[0].run(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", shards.ids[1])), "OK");
    let next = shards.nodes[0].run("CLUSTERSCAN 0-{06S}-0").items()[0].to_string();
    assert!(shards.nodes[0].run(&format!("CLUSTERSCAN {next}")).to_string().starts_with("-TRYAGAIN"));
}
