//! Whether a deployment has come to match its spec, by a status that describes that very spec.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::{Look, Result, Session, status};
use crate::{
    api::{Document, RedshankStatus},
    progress::Reason,
};

/// With these, only somebody's action helps.
const FINAL: [Reason; 6] = [
    Reason::InvalidSpec,
    Reason::InvalidSetting,
    Reason::NameConflict,
    Reason::SecretMissing,
    Reason::RestoreFailed,
    Reason::Paused,
];

#[derive(Debug, PartialEq)]
pub enum Settled {
    UpToDate,
    /// It has no pods, and takes up its spec when it wakes.
    Hibernating,
}

/// The Progressing condition, unless it is of an older spec.
pub fn progress(resource: &Document) -> Option<&Condition> {
    let condition = resource.status.condition(RedshankStatus::PROGRESSING);
    condition.filter(|it| it.observed_generation == resource.metadata.generation)
}

pub(super) fn look(resource: &Document) -> Result<Look<Settled>> {
    let Some(condition) = progress(resource) else { return Ok(Look::Going("Waiting for the operator".to_owned())) };
    if FINAL.iter().any(|reason| reason.name() == condition.reason) {
        return Err(condition.message.clone().into());
    }
    if condition.status == "False" {
        let hibernates = condition.reason == Reason::Hibernating.name();
        return Ok(Look::Done(if hibernates { Settled::Hibernating } else { Settled::UpToDate }));
    }
    let left = resource.status.slots_to_move.filter(|slots| *slots > 0).map(|slots| format!(" ({slots} slots to go)"));
    Ok(Look::Going(condition.message.clone() + &left.unwrap_or_default()))
}

impl Session {
    /// Waits until a deployment matches its spec, or cannot without a change, and then shows it.
    pub(super) async fn settle(&self, name: &str) -> Result {
        let settled = self.wait(async || look(&self.api::<Document>().get(name).await?)).await?;
        if settled == Some(Settled::Hibernating) {
            eprintln!("{name} hibernates, so the change is made when spec.hibernate is removed");
        }
        status::show(self, name).await
    }
}

#[cfg(test)]
pub mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// A resource that is Ready, at generation 2.
    pub fn resource(spec: Value, reason: Reason) -> Document {
        let condition = |name: &str, holds: bool| {
            json!({
                "type": name, "status": if holds { "True" } else { "False" }, "reason": reason.name(), "message": "why",
                "observedGeneration": 2, "lastTransitionTime": "2026-01-01T00:00:00Z",
            })
        };
        let conditions = [condition("Ready", true), condition("Progressing", !reason.is_done())];
        let resource = json!({"metadata": {"generation": 2}, "spec": spec, "status": {"conditions": conditions}});
        serde_json::from_str(&resource.to_string()).unwrap()
    }

    #[test]
    fn the_wait_ends_with_a_match_a_hibernation_or_a_refusal() {
        let after = |reason| look(&resource(json!({}), reason));
        assert_eq!(after(Reason::UpToDate), Ok(Look::Done(Settled::UpToDate)));
        assert_eq!(after(Reason::Hibernating), Ok(Look::Done(Settled::Hibernating)));
        assert_eq!(after(Reason::Restarting), Ok(Look::Going("why".into())));
        assert_eq!(after(Reason::InvalidSpec), Err("why".to_owned().into()));
    }

    #[test]
    fn the_status_of_an_older_spec_ends_no_wait() {
        let mut edited = resource(json!({}), Reason::UpToDate);
        edited.metadata.generation = Some(3);
        assert!(matches!(look(&edited), Ok(Look::Going(_))));
    }
}
