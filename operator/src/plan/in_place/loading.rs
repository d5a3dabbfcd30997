//! Loads the primaries, and makes sure that every server has that load and can take no other.
//!
//! The pod of an earlier Job can outlive it on a node that is cut off, and load again. So each Job has a token, which
//! every primary must give as that of its last load until none takes any.

use super::{jobs, log, members, wait};
use crate::{
    api::{Durability, RestoreRun, RestoreStage},
    build::Desired,
    job::{Target, Work, state::Outcome},
    names::{ABANDON_RESTORE, annotation},
    observe::Member,
    plan::{Runbook, Situation, Stage, hold, quorum, restore},
    progress::Reason,
};

/// After these, the preserved backup is loaded instead, and that is tried for as long as it takes.
const ATTEMPTS: u32 = 4;
const DISTURBED: &str =
    "a primary restarted, was replaced or took another load, or a slot moved, before the replicas had the data";

fn fail<T>(situation: &Situation, run: &RestoreRun, cause: &str) -> Stage<T> {
    if run.error.is_some() || run.failures + 1 < ATTEMPTS {
        return log::retry(situation, run, RestoreStage::Loading, cause);
    }
    let error =
        Some(log::line(format_args!("The data of before was put back, as the new could not be loaded: {cause}")));
    log::enter(situation, RestoreRun { error, ..run.clone() }, RestoreStage::Loading)
}

/// The failures go along, as a later stage can lead back to Loading.
fn advance<T>(situation: &Situation, run: RestoreRun, stage: RestoreStage, primaries: String) -> Stage<T> {
    log::write(situation, Some(RestoreRun { stage, primaries: Some(primaries), ..run }))
}

pub fn load(runbook: &Runbook, desired: &Desired, run: &RestoreRun) -> Stage {
    let situation = runbook.situation;
    members::configure(situation, desired)?;
    let doing = if run.error.is_some() { "loading the preserved backup" } else { "loading the data" };
    let Some(job) = jobs::ended(situation, run, doing)? else { return launch(runbook, desired, run) };
    match &job.outcome {
        Outcome::Succeeded(totals) => {
            let primaries = annotation(&job.metadata, jobs::PRIMARIES).unwrap_or_default().to_owned();
            let run = RestoreRun { keys: totals.map(|it| it.keys), ..run.clone() };
            advance(situation, run, RestoreStage::Syncing, primaries)
        }
        Outcome::Failed { cause, .. } => fail(situation, run, cause),
        Outcome::Pending(_) => wait(run, doing),
    }
}

fn launch(runbook: &Runbook, desired: &Desired, run: &RestoreRun) -> Stage {
    let situation = runbook.situation;
    if run.failures >= ATTEMPTS && jobs::back_off(situation, run).is_break() {
        let (name, cause) = (&situation.names.name, run.last_failure.as_deref().unwrap_or_default());
        let message = format!(
            "Restore {} cannot put the preserved backup back, and keeps trying. To let clients in to whatever the servers \
             hold: kubectl annotate redshank {name} --overwrite {ABANDON_RESTORE}={}. The cause: {cause}",
            run.name,
            run.id(),
        );
        return hold(Reason::RestoreFailed, message);
    }
    jobs::back_off(situation, run)?;
    let primaries = members::well(runbook)?;
    members::await_file(situation, desired)?;
    if let Some(pod) = situation.seen.pods.values().find(|pod| pod.quorum().is_some()) {
        return hold(Reason::WaitingForQuorum, format_args!("Waiting for pod {} to end its quorum", pod.name()));
    }
    let target = |pod: &&Member| Some(Target { pod: pod.name().to_owned(), ip: pod.ip? });
    let Some(targets) = primaries.iter().map(target).collect() else {
        return hold(Reason::WaitingForPod, "Waiting for every primary to have an address");
    };
    let place = if run.error.is_some() { &run.preserved } else { &run.source };
    let token = restore::load_token(situation);
    let terms = members::terms(runbook, &primaries, &vec![Some(token.as_str()); primaries.len()]);
    // The servers have held the preserved data, and nothing else is left to load.
    let ignores_maxmemory = run.error.is_some();
    let work = Work::Restore { is_file: false, more: Vec::new(), primaries: targets, token, ignores_maxmemory };
    jobs::launch(situation, desired, run, (place.clone().unwrap_or_default(), work), Some(terms))
}

/// The servers are looked at anew here, since Loading may have seen them before the Job had ended.
pub fn sync(runbook: &Runbook, desired: &Desired, run: &RestoreRun) -> Stage {
    let situation = runbook.situation;
    jobs::clear(situation)?;
    members::configure(situation, desired)?;
    let primaries = members::well(runbook)?;
    let loads = members::loads(&primaries);
    if run.primaries != Some(members::terms(runbook, &primaries, &loads)) {
        return fail(situation, run, DISTURBED);
    }
    members::await_replicas(runbook)?;
    advance(situation, run.clone(), RestoreStage::Sealing, members::processes(&primaries, &loads))
}

pub fn seal(runbook: &Runbook, desired: &Desired, run: &RestoreRun) -> Stage {
    let situation = runbook.situation;
    members::configure(situation, desired)?;
    let primaries = members::well(runbook)?;
    if run.primaries != Some(members::processes(&primaries, &members::loads(&primaries))) {
        return fail(situation, run, DISTURBED);
    }
    members::await_file(situation, desired)?;
    if run.durability == Durability::Quorum {
        quorum::prepare(situation, desired)?;
        members::shards(runbook).into_iter().try_for_each(|shard| quorum::await_setting(shard, desired))?;
    }
    log::enter(situation, run.clone(), RestoreStage::Opening)
}
