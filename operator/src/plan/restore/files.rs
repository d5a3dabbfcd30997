//! A restore from a backup, files or an archive, which a Job sends to the primaries.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::SignedDuration;
use redshank_proto::v1::Role;
use serde_json::json;

use super::{record, remove_job};
use crate::{
    api::{ArchiveSource, Place, RedshankBackup, Restore, RestorePhase, RestoreStatus},
    backups,
    build::{self, Desired},
    job::{Target, Task, Work, state::Outcome},
    manifest::{Kind, Manifest, digest},
    names::{annotation, owned},
    observe::Member,
    plan::{Situation, Stage, Step, guards, hold},
    progress::{Progress, Reason},
    secrets::certificates,
};

/// On the Job: a digest of what it reads, a digest of the primaries that it found, the failures before it, and
/// the token of its load.
const SOURCE: &str = "redshank.io/source";
const PRIMARIES: &str = "redshank.io/primaries";
const FAILURES: &str = "redshank.io/failures";
const TOKEN: &str = "redshank.io/load-token";

pub fn await_job(situation: &Situation, status: &RestoreStatus) -> Stage {
    let Some(Outcome::Pending(obstacle)) = situation.seen.restore_job.as_ref().map(|job| &job.outcome) else {
        return Continue(());
    };
    let job = situation.names.restore_job();
    match (obstacle, &status.error) {
        (Some(obstacle), _) => hold(Reason::Restoring, format_args!("Job {job} is waiting: {obstacle}")),
        (None, Some(error)) => hold(Reason::RestoreFailed, failure(error)),
        (None, None) => hold(Reason::Restoring, format_args!("Job {job} is loading the data")),
    }
}

fn failure(error: &str) -> String {
    format!("spec.restore: {error}. It is tried again")
}

pub fn load(situation: &Situation, desired: &Desired, restore: &Restore, status: &RestoreStatus) -> Stage {
    let Situation { names, seen, now, .. } = *situation;
    let (source, failures) = (digest(json!(restore)), status.failures.unwrap_or_default());
    let primaries = || seen.pods.values().filter(|pod| pod.role() == Some(Role::Primary));
    let state = digest(primaries().map(identity).collect());
    let Some(job) = &seen.restore_job else {
        let target = |pod: &Member| Some(Target { pod: pod.name().to_owned(), ip: pod.ip? });
        let token = load_token(situation);
        let (place, work) = task(situation, restore, primaries().filter_map(target).collect(), token.clone())?;
        let server_name = desired.access.encryption.mode.is_used().then(|| certificates::server_name(names));
        let task = Task { place, server_name, work };
        let job = build::job(&task, &situation.site.job_image, situation.platform, Some((names, &desired.spec)));
        let mut body = job.map_or_else(|problem| Break(Step::Hold(problem)), Continue)?;
        let notes = [(SOURCE, source), (PRIMARIES, state), (FAILURES, failures.to_string()), (TOKEN, token)];
        body.metadata.annotations.get_or_insert_default().extend(owned(notes.into()));
        return Break(Step::Launch(Manifest::new(names, Kind::Job, names.restore_job(), body)));
    };
    if !names.owns(&job.metadata) {
        return guards::conflict(Kind::Job, &names.restore_job());
    }
    let noted = |key| annotation(&job.metadata, key).unwrap_or_default();
    match &job.outcome {
        _ if noted(SOURCE) != source && status.error.is_some() => {
            record(RestoreStatus::default(), Reason::Restoring, "Beginning the restore")
        }
        _ if noted(SOURCE) != source => remove_job(situation),
        Outcome::Pending(_) => await_job(situation, status),
        // After a restart, a failover, a move or another load, what it loaded may be gone.
        Outcome::Succeeded(_) if noted(PRIMARIES) != state || is_overwritten(situation) => remove_job(situation),
        Outcome::Succeeded(totals) => {
            let loaded = RestoreStatus {
                phase: RestorePhase::Loaded,
                keys: totals.map(|it| it.keys),
                error: None,
                ..status.clone()
            };
            record(loaded, Reason::Restoring, "The data is loaded")
        }
        Outcome::Failed { cause, .. } if noted(FAILURES) == failures.to_string() => {
            let error = Progress::new(Reason::RestoreFailed, cause).message;
            let failed = RestoreStatus { failures: Some(failures + 1), error: Some(error), ..status.clone() };
            record(failed, Reason::RestoreFailed, failure(cause))
        }
        Outcome::Failed { at, .. } if now >= *at + SignedDuration::from_secs(10 << failures.min(8)) => {
            remove_job(situation)
        }
        Outcome::Failed { cause, .. } => hold(Reason::RestoreFailed, failure(cause)),
    }
}

/// Names the load of a Job that is launched now.
pub fn load_token(situation: &Situation) -> String {
    digest(json!([situation.names.uid, situation.now.to_string()]))
}

/// Whether a primary has begun another load since the Job's, as from the pod of an earlier Job on a node that was cut
/// off. A server of an earlier release tells of no load, and a Job of one gives no token.
pub fn is_overwritten(situation: &Situation) -> bool {
    let seen = situation.seen;
    let Some(token) = seen.restore_job.as_ref().and_then(|job| annotation(&job.metadata, TOKEN)) else { return false };
    let primaries = seen.pods.values().filter(|pod| pod.role() == Some(Role::Primary));
    let mut loads = primaries.filter_map(|pod| pod.status()?.last_load.as_ref());
    loads.any(|load| !load.is_whole || ![token, ""].contains(&load.token.as_str()))
}

/// The process, and its slots.
pub fn identity(pod: &Member) -> serde_json::Value {
    let me = pod.cluster.iter().flat_map(|view| view.nodes.iter().filter(|node| node.id == view.my_id));
    let slots: Vec<_> = me.flat_map(|node| &node.slots).map(|range| (range.first, range.last)).collect();
    json!([pod.status().map(|status| &status.run_id), slots])
}

/// What the Job reads, and what it does with that.
fn task(situation: &Situation, restore: &Restore, primaries: Vec<Target>, token: String) -> Stage<(Place, Work)> {
    if let Some(source) = &restore.archive {
        return Continue((archive(situation, source)?, Work::RestoreInstant { until: source.until, primaries, token }));
    }
    let Some([first, others @ ..]) = restore.files.as_deref() else {
        let work = Work::Restore {
            is_file: restore.file.is_some(),
            more: Vec::new(),
            primaries,
            token,
            ignores_maxmemory: false,
        };
        return Continue((place(situation, restore)?, work));
    };
    for (index, file) in [first].into_iter().chain(others).enumerate() {
        let field = format!("spec.restore.files[{index}]");
        if usable(&field, file.clone())?.at("") != first.at("") {
            return Break(Step::Hold(Progress::invalid(&field, "must differ from the first only in its path")));
        }
    }
    let more = others.iter().map(|file| file.path().to_owned()).collect();
    Continue((first.clone(), Work::Restore { is_file: true, more, primaries, token, ignores_maxmemory: false }))
}

fn usable(field: &str, place: Place) -> Stage<Place> {
    place.fault().map_or(Continue(place), |fault| Break(Step::Hold(Progress::invalid(field, fault))))
}

fn archive(situation: &Situation, source: &ArchiveSource) -> Stage<Place> {
    let Some(name) = &source.redshank else {
        return usable("spec.restore.archive.location", source.location.clone().unwrap_or_default());
    };
    let fault = match situation.seen.archived.as_ref().map(|status| &status.archive) {
        _ if *name == situation.names.name => "is this one; name the old one's folder in location",
        None => "does not exist; name its folder in location",
        Some(None) => "has no archive",
        Some(Some(archive)) => return Continue(archive.location.clone()),
    };
    hold(Reason::RestoreFailed, format_args!("spec.restore.archive.redshank: Redshank {name} {fault}"))
}

fn place(situation: &Situation, restore: &Restore) -> Stage<Place> {
    let Some(name) = &restore.backup else {
        return usable("spec.restore", restore.location.clone().or(restore.file.clone()).unwrap_or_default());
    };
    let fault = match &situation.seen.backup {
        None => "does not exist",
        Some(backup) if backups::is_being_purged(backup) => "is being purged",
        Some(backup) if backup.is(RedshankBackup::FAILED) => "has failed",
        Some(backup) => match backup.status.as_ref().and_then(|status| status.location.clone()) {
            Some(place) if backup.is(RedshankBackup::COMPLETE) => return Continue(place),
            _ => return hold(Reason::WaitingForBackup, format_args!("Waiting for backup {name} to be complete")),
        },
    };
    hold(Reason::RestoreFailed, format_args!("spec.restore.backup: RedshankBackup {name} {fault}"))
}
