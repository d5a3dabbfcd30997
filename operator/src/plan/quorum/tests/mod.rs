mod changes;
mod incidents;
mod setting;

use serde_json::{Value, json};

use crate::{
    api::Durability,
    build::config,
    fixtures::{World, names},
    names::{Seat, Set},
    progress::Reason,
    secrets::users,
};

const NOTHING: [&str; 0] = [];

fn sentinel(mut fields: Value) -> Value {
    fields["topology"] = json!("Sentinel");
    fields
}

fn cluster(shards: u32, mut fields: Value) -> Value {
    (fields["topology"], fields["shards"]) = (json!("Cluster"), json!(shards));
    fields["rebalance"]["slotsPerMove"] = json!(16384);
    fields
}

fn quorum(mut spec: Value) -> Value {
    spec["durability"] = json!("Quorum");
    if spec["replicas"].is_null() {
        spec["replicas"] = json!(2);
    }
    spec
}

fn three_members() -> World {
    World::serving(quorum(sentinel(json!({}))))
}

fn at(shard: u32, ordinal: u32) -> Seat {
    Set::Shard(shard).seat(ordinal)
}

/// As `World::run`, without the offers of settings that leave the durability as it is.
#[track_caller]
fn run(world: &mut World, reason: Reason) -> Vec<String> {
    world.run(reason).into_iter().filter(|entry| !entry.starts_with("configure")).collect()
}

fn is_filed(world: &World) -> bool {
    config::has_quorum(world.seen.published_config(&names()).unwrap())
}

fn may_vote(world: &World) -> bool {
    users::allows_quorum(world.secret("cache-credentials", "users.acl").as_bytes())
}

fn is_in_effect(world: &World) -> bool {
    world.status.durability == Some(Durability::Quorum)
}

fn readiness(world: &World) -> &str {
    &world.status.condition("Ready").unwrap().reason
}

/// The members and the margin of each shard.
fn margins(world: &World) -> Vec<(u32, Option<u32>)> {
    world.status.quorums.iter().map(|quorum| (quorum.members.unwrap(), quorum.margin)).collect()
}
