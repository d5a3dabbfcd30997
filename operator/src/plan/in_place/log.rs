//! Writes the record of the restores: first to the status, and from there to the objects that stand for the data.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::SignedDuration;
use serde_json::json;

use crate::{
    api::{RestoreLog, RestoreRun, RestoreStage},
    names::{RESTORES, annotation},
    plan::{Amendment, Situation, Stage, Step, restore},
    progress::{Progress, Reason},
    status::time,
};

const MOST_COMPLETED: usize = 32;

/// Brings the status and the marks to whichever of them is newest. A change of stage counts only once this has passed.
pub fn remember(situation: &Situation) -> Stage {
    let Situation { names, seen, status, .. } = *situation;
    let mut bearers = restore::bearers(names, seen);
    bearers.retain(|(_, it)| restore::stays(names, it));
    let read = |it| serde_json::from_str::<RestoreLog>(annotation(it, RESTORES)?).ok();
    let newest = bearers.iter().filter_map(|(_, it)| read(it)).max_by_key(|log| log.revision);
    if let Some(log) = newest.filter(|log| log.revision > revision(situation)) {
        return Break(Step::Log(Box::new(log), Progress::applying()));
    }
    let Some(log) = &status.restores else { return Continue(()) };
    let (behind, mark) = (bearers.iter().filter(|(_, it)| read(it).as_ref() != Some(log)), json!(log).to_string());
    let changes: Vec<_> =
        behind.map(|(kind, it)| Amendment::of_metadata(*kind, it, json!({"annotations": {RESTORES: mark}}))).collect();
    if changes.is_empty() { Continue(()) } else { Break(Step::Amend(changes)) }
}

pub fn revision(situation: &Situation) -> u64 {
    situation.status.restores.as_ref().map_or(0, |log| log.revision)
}

pub fn write<T>(situation: &Situation, current: Option<RestoreRun>) -> Stage<T> {
    let mut completed = situation.status.restores.iter().flat_map(|log| log.completed.clone()).collect::<Vec<_>>();
    let is_new_success = |run: &&RestoreRun| {
        run.stage == RestoreStage::Finishing && run.error.is_none() && !completed.contains(&run.digest)
    };
    if let Some(run) = current.as_ref().filter(is_new_success) {
        completed.push(run.digest.clone());
        completed.drain(..completed.len().saturating_sub(MOST_COMPLETED));
    }
    let progress = current.as_ref().map_or_else(Progress::applying, |run| {
        Progress::new(Reason::Restoring, format_args!("Restore {}: {:?}", run.name, run.stage))
    });
    Break(Step::Log(Box::new(RestoreLog { revision: revision(situation) + 1, current, completed }), progress))
}

/// Goes on to a stage with no failures behind it.
pub fn enter<T>(situation: &Situation, run: RestoreRun, stage: RestoreStage) -> Stage<T> {
    write(situation, Some(RestoreRun { stage, since: time(situation.now), failures: 0, last_failure: None, ..run }))
}

/// Counts a failure, after which `stage` is tried again.
pub fn retry<T>(situation: &Situation, run: &RestoreRun, stage: RestoreStage, cause: &str) -> Stage<T> {
    let (failures, last_failure) = (run.failures.saturating_add(1), Some(line(cause)));
    write(situation, Some(RestoreRun { stage, since: time(situation.now), failures, last_failure, ..run.clone() }))
}

/// Ends a run that has not touched the data.
pub fn give_up<T>(situation: &Situation, run: &RestoreRun, cause: impl std::fmt::Display) -> Stage<T> {
    let stage = if run.stage.is_closed() { RestoreStage::Opening } else { RestoreStage::Finishing };
    let error = Some(line(format_args!("The data was not changed: {cause}")));
    enter(situation, RestoreRun { error, ..run.clone() }, stage)
}

/// The time since the stage began, or since its last attempt failed.
pub fn age(situation: &Situation, run: &RestoreRun) -> SignedDuration {
    situation.now.duration_since(run.since.0)
}

pub fn line(text: impl std::fmt::Display) -> String {
    Progress::new(Reason::Restoring, text).message
}
