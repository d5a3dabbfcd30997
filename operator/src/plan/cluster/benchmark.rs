//! The time that the pure part of a reconcile takes for a large Cluster. `make bench-planner` runs it.

use std::time::Instant;

use redshank_proto::v1::{ClusterNode, NodeStanding, SlotRange};
use serde_json::json;

use super::slots::SLOTS;
use crate::{
    fixtures::{World, names},
    names::Set,
    plan::plan,
    progress::{Progress, Reason},
    report::{self, Outcome},
};

const SHARDS: u32 = 100;
const ROUNDS: usize = 21;

fn print_median(state: &str, world: &World) {
    let time = |_| {
        let started = Instant::now();
        world.with_runbook(|runbook| {
            let plan = plan(runbook);
            report::status(runbook, &Outcome::of(&plan, &[Progress::applying()], world.now()))
        });
        started.elapsed()
    };
    let mut times: Vec<_> = (0..ROUNDS).map(time).collect();
    times.sort_unstable();
    println!("{} nodes, {state}: {:.1?}", world.seen.pods.len(), times[ROUNDS / 2]);
}

#[test]
#[ignore = "a benchmark"]
fn planning_for_500_nodes() {
    let spec = |shards| json!({"topology": "Cluster", "shards": shards, "replicas": 4});
    let mut world = World::new(spec(SHARDS));
    world.settle(Reason::WaitingForPod);
    world.tend_pods();
    for seat in Vec::from_iter(world.seen.pods.keys().copied()) {
        let (shard, is_primary) = (seat.set.shard().unwrap(), seat.ordinal == 0);
        let slots = SlotRange { first: SLOTS * shard / SHARDS, last: SLOTS * (shard + 1) / SHARDS - 1 };
        *world.node(seat) = ClusterNode {
            is_primary,
            standing: NodeStanding::Serving.into(),
            synced: !is_primary,
            primary_id: if is_primary { String::new() } else { names().pod(seat.set.seat(0)) },
            slots: Vec::from_iter(is_primary.then_some(slots)),
            ..world.node(seat).clone()
        };
    }
    world.gossip();
    world.settle(Reason::UpToDate);
    print_median("at rest", &world);
    world.edit(spec(SHARDS - 1));
    print_median("with slots to move", &world);
    world.edit(spec(SHARDS));
    world.seen.pods.remove(&Set::Shard(7).seat(0));
    world.gossip();
    print_median("with a primary lost", &world);
}
