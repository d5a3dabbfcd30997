//! Conditions, statuses and events, as every kind of resource has them.

use k8s_openapi::{
    NamespaceResourceScope,
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{Patch, PatchParams},
    runtime::events::{Event, Recorder, Reporter},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use crate::{
    controller::{Context, describe},
    names::OPERATOR,
};

/// The API server keeps whole seconds.
pub fn time(instant: Timestamp) -> Time {
    Time(Timestamp::from_second(instant.as_second()).unwrap_or(instant))
}

pub fn condition(
    old: &[Condition],
    name: &str,
    (holds, reason, message): (bool, String, String),
    generation: Option<i64>,
    now: Timestamp,
) -> Condition {
    let status = if holds { "True" } else { "False" };
    let unchanged = old.iter().find(|old| old.type_ == name && old.status == status);
    Condition {
        type_: name.to_owned(),
        status: status.to_owned(),
        reason,
        message,
        observed_generation: generation,
        last_transition_time: unchanged.map_or(time(now), |old| old.last_transition_time.clone()),
    }
}

/// How a resource stands, for the tools that follow kstatus, such as Helm and Flux.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Settled,
    Reconciling,
    Stalled,
}

pub const STANDINGS: [(&str, Standing); 2] = [("Reconciling", Standing::Reconciling), ("Stalled", Standing::Stalled)];

/// The conditions Reconciling and Stalled, with the reason and the message of another.
pub fn standing(old: &[Condition], standing: Standing, cause: &Condition, now: Timestamp) -> [Condition; 2] {
    STANDINGS.map(|(name, meant)| {
        let message = if standing == meant { cause.message.clone() } else { String::new() };
        condition(old, name, (standing == meant, cause.reason.clone(), message), cause.observed_generation, now)
    })
}

/// The merge patch that turns one value into another: a field that is gone has to be named to be removed.
fn replacement(old: &serde_json::Value, mut new: serde_json::Value) -> serde_json::Value {
    if let (Some(old), Some(fields)) = (old.as_object(), new.as_object_mut()) {
        for (name, before) in old {
            let after = fields.remove(name).unwrap_or_default();
            fields.insert(name.clone(), replacement(before, after));
        }
    }
    new
}

/// Fails with a conflict if the resource has changed since it was read, so a status never describes a stale spec.
pub async fn write<K>(
    context: &Context,
    resource: &K,
    (old, new): (impl Serialize, impl Serialize),
    events: Vec<Event>,
) -> kube::Result<()>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + DeserializeOwned,
{
    let status = replacement(&json!(old), json!(new));
    let patch = json!({"metadata": {"resourceVersion": resource.resource_version()}, "status": status});
    let params = PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() };
    let api = Api::<K>::namespaced(context.client.clone(), &resource.namespace().unwrap_or_default());
    api.patch_status(&resource.name_any(), &params, &Patch::Merge(patch)).await?;

    for event in events {
        tracing::info!(reason = %event.reason, "{}", event.note.as_deref().unwrap_or_default());
        // A recorder of its own, because a shared one folds events with different notes into the first.
        let reporter = Reporter { controller: OPERATOR.to_owned(), instance: Some(context.identity.clone()) };
        let recorder = Recorder::new(context.client.clone(), reporter);
        if let Err(error) = recorder.publish(&event, &resource.object_ref(&())).await {
            tracing::warn!("cannot record an event: {}", describe(&error));
        }
    }
    Ok(())
}

pub fn event(is_problem: bool, reason: &str, note: &str) -> Event {
    use kube::runtime::events::EventType::{Normal, Warning};
    let (reason, note, action) = (reason.to_owned(), Some(note.to_owned()), "Reconcile".to_owned());
    Event { type_: if is_problem { Warning } else { Normal }, reason, note, action, secondary: None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_that_is_gone_is_removed_at_any_depth() {
        let old = json!({"kept": 1, "gone": 2, "restore": {"phase": "Loading", "error": "why"}});
        let patch = replacement(&old, json!({"kept": 1, "restore": {"phase": "Loaded"}}));
        assert_eq!(patch, json!({"kept": 1, "gone": null, "restore": {"phase": "Loaded", "error": null}}));
    }
}
