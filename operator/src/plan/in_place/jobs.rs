//! A run's Jobs, one at a time and all of one name. Each belongs to one revision of the record, so an outcome that has been
//! recorded is never counted again.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::SignedDuration;

use super::{log, wait};
use crate::{
    api::{Place, RestoreRun},
    build::{self, Desired},
    job::{
        Task, Work,
        state::{JobState, Outcome},
    },
    manifest::{Kind, Manifest},
    names::{annotation, owned},
    plan::{Situation, Stage, Step, guards},
    secrets::certificates,
};

const ATTEMPT: &str = "redshank.io/attempt";
/// A digest of the primaries that it was sent to, as they are once they have its load.
pub const PRIMARIES: &str = "redshank.io/primaries";

fn attempt(situation: &Situation, run: &RestoreRun) -> String {
    format!("{}/{}", run.uid, log::revision(situation))
}

/// Removes the Job, whatever it does.
pub fn clear(situation: &Situation) -> Stage {
    let Situation { names, seen, .. } = *situation;
    match &seen.restore_job {
        Some(job) if names.owns(&job.metadata) => Break(Step::Remove(vec![(Kind::Job, names.restore_job())])),
        _ => Continue(()),
    }
}

/// The Job of this attempt once it has ended, or `None` if it has yet to be launched.
pub fn ended<'a>(situation: &Situation<'a>, run: &RestoreRun, doing: &str) -> Stage<Option<&'a JobState>> {
    let (name, Some(job)) = (situation.names.restore_job(), &situation.seen.restore_job) else { return Continue(None) };
    if annotation(&job.metadata, ATTEMPT) != Some(&attempt(situation, run)) {
        clear(situation)?;
        guards::conflict(Kind::Job, &name)?;
    }
    match &job.outcome {
        Outcome::Pending(Some(obstacle)) => wait(run, format_args!("Job {name} is waiting: {obstacle}")),
        Outcome::Pending(None) => wait(run, format_args!("Job {name} is {doing}")),
        _ => Continue(Some(job)),
    }
}

/// Waits 4 s after the first failure, and twice as long after each further one, up to about 4 minutes.
pub fn back_off(situation: &Situation, run: &RestoreRun) -> Stage {
    match &run.last_failure {
        Some(cause) if log::age(situation, run) < SignedDuration::from_secs(2 << run.failures.min(7)) => {
            wait(run, format_args!("Attempt {} failed, and another follows: {cause}", run.failures))
        }
        _ => Continue(()),
    }
}

pub fn launch<T>(
    situation: &Situation,
    desired: &Desired,
    run: &RestoreRun,
    (place, work): (Place, Work),
    primaries: Option<String>,
) -> Stage<T> {
    let Situation { names, site, platform, .. } = *situation;
    let seconds = if work == Work::Purge { 600 } else { 6 * 3600 };
    let server_name = desired.access.encryption.mode.is_used().then(|| certificates::server_name(names));
    let job = build::job(&Task { place, server_name, work }, &site.job_image, platform, Some((names, &desired.spec)));
    let mut job = job.map_or_else(|problem| Break(Step::Hold(problem)), Continue)?;
    let notes = [(ATTEMPT, attempt(situation, run))].into_iter().chain(primaries.map(|it| (PRIMARIES, it)));
    job.metadata.annotations.get_or_insert_default().extend(owned(notes.collect()));
    job.spec.get_or_insert_default().active_deadline_seconds = Some(seconds);
    Break(Step::Launch(Manifest::new(names, Kind::Job, names.restore_job(), job)))
}
