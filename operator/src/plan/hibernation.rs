//! Stops every pod and starts them again. Each StatefulSet remembers its size, and nothing else is changed meanwhile, so the
//! deployment wakes as from the loss of all its pods.

use std::ops::ControlFlow::{Break, Continue};

use serde_json::json;

use super::{Amendment, Situation, Stage, Step, fleet, guards, hold, hold_for};
use crate::{
    manifest::Kind,
    names::{AWAKE_SIZE, Set, annotation},
    observe::Health,
    progress::Reason,
};

/// Each set that exists, with the size that it had if it sleeps. The sentinels come first, so that they begin no failover.
fn sets(situation: &Situation) -> Vec<(Set, Option<u32>)> {
    let Situation { names, seen, .. } = *situation;
    let state = |set| {
        let size = annotation(&seen.stateful_set(names, set)?.metadata, AWAKE_SIZE);
        Some((set, size.and_then(|size| size.parse().ok())))
    };
    [Set::Sentinels].into_iter().chain(seen.shards(names)).filter_map(state).collect()
}

fn scale(situation: &Situation, set: Set, size: u32, awake: Option<u32>) -> Amendment {
    let annotations = json!({AWAKE_SIZE: awake.map(|size| size.to_string())});
    let patch = json!({"metadata": {"annotations": annotations}, "spec": {"replicas": size}});
    Amendment { kind: Kind::StatefulSet, name: situation.names.set(set), patch }
}

/// Wholly or in part.
pub fn is_asleep(situation: &Situation) -> bool {
    sets(situation).iter().any(|(_, awake)| awake.is_some())
}

/// Whatever else the spec says.
pub fn wake(situation: &Situation) -> Stage {
    let sleepers = sets(situation).into_iter().filter(|_| !situation.outline.hibernate);
    let changes: Vec<_> = sleepers.filter_map(|(set, awake)| Some(scale(situation, set, awake?, None))).collect();
    if changes.is_empty() { Continue(()) } else { Break(Step::Amend(changes)) }
}

pub fn sleep(situation: &Situation) -> Stage {
    let Situation { names, seen, outline, .. } = *situation;
    let (Ok(desired), true) = (situation.desired, outline.hibernate && !outline.closed) else { return Continue(()) };
    let servers = || seen.pods.iter().filter(|(seat, _)| seat.set != Set::Sentinels).map(|(_, pod)| pod);
    // Only the spec's settings are known to keep the data.
    let is_behind = |pod| !fleet::has_revision(&desired.servers, pod);
    if !is_asleep(situation) && servers().filter(|pod| pod.running().is_some()).any(is_behind) {
        return Continue(());
    }
    let stop = |(set, awake): (Set, Option<u32>)| {
        let size = seen.size(names, set)?;
        (awake.is_none() || size > 0).then(|| scale(situation, set, 0, awake.or(Some(size))))
    };
    let sets: Vec<_> = sets(situation).into_iter().filter_map(stop).collect();
    if !sets.is_empty() {
        servers()
            .filter(|pod| pod.health == Health::Serving)
            .try_for_each(|pod| guards::answers(pod).map_continue(drop))?;
        let serving = servers().filter(|pod| pod.health == Health::Serving && pod.running().is_some());
        return Break(Step::Hibernate { servers: serving.map(|pod| pod.name().to_owned()).collect(), sets });
    }
    hold_for(seen.pods.values().next().map(fleet::stopping))?;
    hold(Reason::Hibernating, "The pods are stopped and the volumes kept, until spec.hibernate is removed")
}
