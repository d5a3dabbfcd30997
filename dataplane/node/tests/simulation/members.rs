//! Events that only a member of a quorum meets, which the model's servers do not have.

use redshank_config::Fsync;
use redshank_node::{Action, Demotion, Found, Moment, Node, Offset, Point, Policy, Source};

use crate::server::address;

const AT: Moment = Moment { offset: Offset(0), unix_millis: 0 };

/// Whether a replica that meets the event in a full sync gets to the end of it, with the keys that it has loaded.
fn finishes_its_sync(has_quorum: bool, event: fn(&mut Node)) -> bool {
    let policy = Policy {
        is_managed: false,
        is_clustered: true,
        keeps_log: false,
        fsync: Fsync::No,
        has_save_points: false,
        serves_stale_data: true,
        has_quorum,
    };
    let mut node = Node::new(policy, 1);
    node.begin_load(Source::Start, AT).unwrap();
    node.start(Found { primary: Some(address(1)), ..Found::default() }, AT).unwrap();
    let load = node.begin_load(Source::FullSync(node.link().unwrap().link), AT).unwrap();
    node.take_actions();
    event(&mut node);
    let keeps_keys = !node.take_actions().iter().any(|action| matches!(action, Action::ClearData));
    let point = Point { id: node.history().id.clone(), offset: Offset(9), db: 0 };
    node.end_load(load, Some(point), AT).is_ok() && keeps_keys && node.has_contents()
}

#[test]
fn a_member_that_is_promoted_or_redirected_in_a_full_sync_loads_it_to_the_end() {
    let events: [fn(&mut Node); 2] =
        [|node| node.promote(AT).unwrap(), |node| node.follow(address(2), Demotion::Ordered, AT).unwrap()];
    for event in events {
        assert!(finishes_its_sync(true, event) && !finishes_its_sync(false, event));
    }
}
