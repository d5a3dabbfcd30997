//! Chooses the next step. Pure.
//!
//! Nothing that reaches a serving pod is published before it has been vetted, and a running pod is deleted or a primary
//! changed only after that has been written to the status. Every topology publishes its spec in the same way, and has
//! a runbook of its own for repairs and for bringing the pods to the spec.

mod archive;
mod chores;
pub mod cluster;
mod credentials;
pub mod encryption;
mod external;
mod fleet;
mod guards;
mod hibernation;
mod in_place;
#[cfg(test)]
mod platform_tests;
mod publishing;
pub mod quorum;
mod requests;
pub mod resize;
mod restore;
mod roll;
mod runbook;
pub mod sentinel;
mod standalone;
mod step;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod upkeep_tests;
mod vetting;
mod volumes;

use std::ops::ControlFlow::{self, Break, Continue};

use k8s_openapi::jiff::Timestamp;

pub use fleet::pod_trouble;
pub use hibernation::is_asleep;
use publishing::{keep_up, publish};
pub use restore::recall as recall_restore;
pub use runbook::{Members, Runbook};
pub use step::{Amendment, Plan, PodRef, Step};

pub use crate::admin::ClusterCall;
use crate::{
    api::{Operation, OperationType, Outline, RedshankSpec, RedshankStatus},
    build::{self, Desired, Platform, Stance},
    names::Names,
    observe::{Member, Observed},
    progress::{Progress, Reason},
    report,
};

/// What a plan needs to know of the operator itself.
#[derive(Clone, Debug, Default)]
pub struct Site {
    pub namespace: String,
    /// Its own image, which its Jobs run.
    pub job_image: String,
}

/// What follows from a spec, given how far the deployment has come.
pub fn desire(
    names: &Names,
    spec: RedshankSpec,
    (default_image, platform): (&str, &Platform),
    status: &RedshankStatus,
    seen: &Observed,
) -> Result<Desired, Progress> {
    let image = report::pinned_image(status, seen).unwrap_or(default_image);
    quorum::check(&spec)?;
    let spec = restore::effective(spec, status.restore_phase());
    let spec = match status.lockout() {
        Some(run) => in_place::freeze_spec(names, spec, run, seen),
        None => spec,
    };
    let durability = quorum::course(names, &spec, status, seen);
    let stance = Stance { platform, durability, tls: encryption::stage(names, spec.tls_mode(), status, seen) };
    let mut desired = build::desired(names, &spec, image, &stance)?;
    for shard in desired.shards_mut() {
        seen.stateful_set(names, shard.set).into_iter().for_each(|live| shard.keep_claim_template(&live.body));
    }
    if let Some(run) = status.lockout() {
        in_place::freeze_files(names, &mut desired, run, seen);
    }
    Ok(desired)
}

/// All that a plan is made from.
pub struct Situation<'a> {
    pub site: &'a Site,
    pub platform: &'a Platform,
    pub names: &'a Names,
    pub generation: Option<i64>,
    pub status: &'a RedshankStatus,
    pub outline: &'a Outline,
    pub desired: &'a Result<Desired, Progress>,
    pub seen: &'a Observed,
    pub now: Timestamp,
}

/// A stage either settles on the step, or has nothing to do.
type Stage<T = ()> = ControlFlow<Step, T>;

fn hold<T>(reason: Reason, message: impl std::fmt::Display) -> Stage<T> {
    Break(Step::Hold(Progress::new(reason, message)))
}

fn hold_for(trouble: Option<Progress>) -> Stage {
    trouble.map_or(Continue(()), |trouble| Break(Step::Hold(trouble)))
}

/// Takes a disruptive step only once the status names it.
fn announced<T>(
    situation: &Situation,
    type_: OperationType,
    pod: &Member,
    step: impl FnOnce(Operation) -> Step,
) -> Stage<T> {
    let operation = Operation { type_, pod: pod.name().to_owned(), pod_uid: pod.uid().to_owned() };
    let is_announced = situation.status.operation.as_ref() == Some(&operation);
    Break(if is_announced { step(operation) } else { Step::Announce(operation) })
}

/// Serving comes before converging: a repair is the main step, and only what is harmless then goes on beside it.
pub fn plan(runbook: &Runbook) -> Plan {
    let Situation { names, seen, outline, .. } = *runbook.situation;
    if let Break(step) = guards::members_are_ours(names, seen) {
        return step.into();
    }
    if outline.paused {
        let pause = Progress::new(Reason::Paused, "Nothing is changed or repaired until spec.paused is removed");
        return runbook.labels().unwrap_or(Step::Hold(pause)).into();
    }
    let mut steps = runbook.repairs();
    steps.extend(runbook.labels());
    steps.extend(match prepare(runbook) {
        Break(step) => Some(step),
        Continue(desired) if steps.is_empty() => converge(runbook, desired).break_value(),
        Continue(_) => None,
    });
    let mut steps = steps.into_iter();
    let step = steps.next().unwrap_or(Step::Hold(Progress::new(Reason::UpToDate, "The deployment matches its spec")));
    Plan { step, beside: steps.chain(chores::all(runbook)).collect() }
}

/// What needs no primary, and may be what the members need to get one.
fn prepare<'a>(runbook: &Runbook<'a>) -> Stage<&'a Desired> {
    let situation @ &Situation { names, seen, outline, .. } = runbook.situation;
    hibernation::wake(situation)?;
    guards::names_are_ours(names, seen)?;
    restore::abandon(situation)?;
    in_place::remember(situation)?;
    keep_up(seen, build::fixed(names, outline))?;
    in_place::take_over(runbook)?;
    archive::rest(situation)?;
    hibernation::sleep(situation)?;
    let desired = publishing::publish_spec(situation)?;
    volumes::drop_stillborn(situation, desired)?;
    desired.fleets().try_for_each(|fleet| fleet::replace_lifeless(situation, fleet))?;
    in_place::close(runbook, desired)?;
    archive::publish(situation, desired)?;
    Continue(desired)
}

/// Brings members that need no repair to a spec that has been published.
fn converge(runbook: &Runbook, desired: &Desired) -> Stage {
    let situation = runbook.situation;
    restore::proceed(situation, desired, runbook.converge(desired))?;
    credentials::await_members(situation, &desired.access)?;
    encryption::advance(situation, desired)?;
    desired.spec.storage.as_ref().map_or(Continue(()), |storage| volumes::await_growth(situation, storage))
}
