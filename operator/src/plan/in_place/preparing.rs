//! The first and the last stages of a run, in which the clients are served.

use std::ops::ControlFlow::Continue;

use k8s_openapi::jiff::SignedDuration;
use kube::ResourceExt;

use super::{WITHDRAWN, jobs, log, request, wait};
use crate::{
    api::{Durability, InPlaceSpec, Place, RedshankBackup, RestoreRun, RestoreStage},
    backups,
    build::{self, Desired},
    job::{Work, state::Outcome},
    plan::{Situation, Stage},
    restores,
    status::time,
};

/// For a Job that was killed or could not reach the store. One that refuses gets no second.
const ATTEMPTS: u32 = 3;
/// How far the operator's clock may be behind that of whoever named the instant.
const SKEW: SignedDuration = SignedDuration::from_secs(30);

/// Takes up the oldest request that has not been met.
pub fn begin(situation: &Situation) -> Stage {
    let Situation { seen, status, outline, now, .. } = *situation;
    let completed = status.restores.as_ref().map(|log| log.completed.as_slice()).unwrap_or_default();
    let due = seen.restores.iter().filter(|it| restores::is_wanted(it) && !completed.contains(&restores::identity(it)));
    let Some(next) = due.min_by_key(|it| (it.creation_timestamp(), it.name_any())).filter(|_| !outline.closed) else {
        return Continue(());
    };
    let run = RestoreRun {
        name: next.name_any(),
        uid: next.uid().unwrap_or_default(),
        digest: restores::identity(next),
        stage: RestoreStage::Preparing,
        since: time(now),
        failures: 0,
        last_failure: None,
        error: None,
        source: None,
        is_temporary: false,
        preserved: None,
        shards: 0,
        durability: Durability::Async,
        primaries: None,
        keys: None,
    };
    log::write(situation, Some(run))
}

/// Has a Job show that all of the data can be read, before anything is changed.
pub fn prepare(situation: &Situation, desired: &Desired, run: &RestoreRun) -> Stage {
    let Some(spec) = request(situation, run).map(|it| &it.spec) else { return log::give_up(situation, run, WITHDRAWN) };
    let Some(source) = run.source.clone() else {
        let source = Some(source(situation, desired, run, spec)?);
        preserve_to(situation, desired, run, spec)?;
        return log::write(situation, Some(RestoreRun { source, is_temporary: spec.until.is_some(), ..run.clone() }));
    };
    let doing = if run.is_temporary { "replaying the archive" } else { "verifying the backup" };
    let job = jobs::ended(situation, run, doing)?;
    let is_last = run.failures + 1 >= ATTEMPTS || job.is_some_and(|job| job.has_refused);
    match job.map(|job| &job.outcome) {
        Some(Outcome::Failed { cause, .. }) if is_last => log::give_up(situation, run, cause),
        Some(Outcome::Failed { cause, .. }) => log::retry(situation, run, run.stage, cause),
        Some(_) => log::enter(situation, run.clone(), RestoreStage::Prepared),
        None => {
            jobs::back_off(situation, run)?;
            let task = match (spec.until, &desired.spec.archive) {
                (None, _) => (source, Work::Verify),
                (Some(until), Some(archive)) if replay_folder(situation, &archive.destination, run) == source => {
                    (build::archive_folder(situation.names, archive), Work::Replay { until, into: source.into() })
                }
                (Some(_), _) => return log::give_up(situation, run, "spec.archive of the Redshank has changed"),
            };
            jobs::launch(situation, desired, run, task, None)
        }
    }
}

fn replay_folder(situation: &Situation, destination: &Place, run: &RestoreRun) -> Place {
    destination.join(&format!("{}/{}/replay-{}", situation.names.namespace, situation.names.name, run.id()))
}

/// The folder that holds the data to load, or that is to.
fn source(situation: &Situation, desired: &Desired, run: &RestoreRun, spec: &InPlaceSpec) -> Stage<Place> {
    let fault = match (spec.until, &desired.spec.archive, &spec.backup) {
        (Some(until), ..) if until > situation.now + SKEW => format!("spec.until: {until} is in the future"),
        (Some(_), Some(archive), _) => return Continue(replay_folder(situation, &archive.destination, run)),
        (Some(_), None, _) => format!("spec.until: Redshank {} has no spec.archive", situation.names.name),
        (None, _, None) => "spec: needs exactly one of until, backup".to_owned(),
        (None, _, Some(name)) => {
            let fault = match situation.seen.backups.get(name) {
                None => "does not exist",
                Some(backup) if backups::is_being_purged(backup) => "is being purged",
                Some(backup) if backup.is(RedshankBackup::FAILED) => "has failed",
                Some(backup) => match backup.status.as_ref().and_then(|status| status.location.clone()) {
                    Some(place) if backup.is(RedshankBackup::COMPLETE) => return Continue(place),
                    _ => return wait(run, format_args!("Waiting for backup {name} to be complete")),
                },
            };
            format!("spec.backup: RedshankBackup {name} {fault}")
        }
    };
    log::give_up(situation, run, fault)
}

/// Where the data that is replaced goes.
pub fn preserve_to(situation: &Situation, desired: &Desired, run: &RestoreRun, spec: &InPlaceSpec) -> Stage<Place> {
    let of_archive = desired.spec.archive.as_ref().map(|archive| &archive.destination);
    let of_backup = spec.backup.as_ref().and_then(|name| Some(&situation.seen.backups.get(name)?.spec.destination));
    let Some(place) = spec.preserve_to.as_ref().or(of_archive).or(of_backup) else {
        return log::give_up(situation, run, "spec.preserveTo: is needed, as there is no other destination");
    };
    match place.fault().or(situation.seen.lack_of_preserve_to.as_deref()) {
        Some(fault) => log::give_up(situation, run, format_args!("spec.preserveTo: {fault}")),
        None => Continue(place.clone()),
    }
}

/// A folder that cannot be purged is left, as it must not hold up the next restore.
pub fn finish(situation: &Situation, desired: &Desired, run: &RestoreRun) -> Stage {
    if let Some(folder) = run.source.clone().filter(|_| run.is_temporary) {
        return match jobs::ended(situation, run, "removing its temporary files")?.map(|job| &job.outcome) {
            Some(Outcome::Failed { cause, .. }) if run.failures + 1 < ATTEMPTS => {
                log::retry(situation, run, run.stage, cause)
            }
            Some(_) => log::write(situation, Some(RestoreRun { is_temporary: false, ..run.clone() })),
            None => {
                jobs::back_off(situation, run)?;
                jobs::launch(situation, desired, run, (folder, Work::Purge), None)
            }
        };
    }
    jobs::clear(situation)?;
    let mut all = situation.seen.restores.iter();
    if all.any(|it| it.metadata.uid.as_ref() == Some(&run.uid) && !restores::is_on_record(it)) {
        return wait(run, "Waiting for its outcome to be recorded");
    }
    log::write(situation, None)
}
