mod changes;
mod incidents;

use serde_json::{Value, json};

use crate::{fixtures::World, names::Set};

fn spec(mut fields: Value) -> Value {
    fields["topology"] = json!("Sentinel");
    fields
}

fn with_disk(mut fields: Value) -> Value {
    fields["storage"] = json!({"size": "1Gi"});
    spec(fields)
}

/// The role label of each server, with `-` for none.
fn labels(world: &World) -> Vec<&str> {
    world.seen.members(Set::SERVERS).map(|(_, pod)| pod.role_label().unwrap_or("-")).collect()
}

fn is_ready(world: &World) -> bool {
    world.status.condition("Ready").unwrap().status == "True"
}
