//! The life of one backup: its attempts, each a Job, and at last its purge. Pure.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::batch::v1::Job,
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
    jiff::{SignedDuration, Timestamp},
};
use kube::{Resource, ResourceExt, runtime::events::Event};

use super::record;
use crate::{
    api::{BackupSpec, BackupStatus, RedshankBackup, RedshankSpec, RedshankStatus, RestoreRun, RestoreStage, recorded},
    build::{self, Platform},
    job::{
        Copies, Target, Task, Work,
        state::{JobState, Outcome},
    },
    names::{Names, REQUEST, ROLE, annotation},
    observe::{Health, Member},
    plan::Site,
    progress::{Progress, Reason},
    secrets::certificates,
    status::{self, STANDINGS, Standing, event, time},
};

const PURGED: &str = "Purged";
/// The reason of that condition while a restore holds the purge back.
const IN_USE: &str = "InUse";
const PURGE_RETRY: SignedDuration = SignedDuration::from_secs(300);
/// A Job and its log are kept this long after its end.
const KEEP_JOB: i32 = 24 * 3600;
/// The spec goes to the Job in a variable, which Linux limits to 128 KiB.
const MAX_SPEC: usize = 64 << 10;

pub struct Deployment {
    pub names: Names,
    pub spec: RedshankSpec,
    pub status: RedshankStatus,
    pub pods: Vec<Member>,
}

pub struct Sight<'a> {
    pub backup: &'a RedshankBackup,
    /// The one that [`job_name`] names.
    pub job: Option<&'a JobState>,
    /// An unfinished restore that needs its files.
    pub reader: Option<&'a str>,
    pub deployment: Option<&'a Deployment>,
    pub platform: &'a Platform,
    pub now: Timestamp,
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "there is one at a time")]
pub enum Move {
    Report(BackupStatus),
    Launch(Box<Job>),
    /// Put this in the annotation that outlasts the status.
    Record(String),
    DeleteJob(ObjectMeta),
    DeleteBackup,
}

pub fn wants_purge(backup: &RedshankBackup) -> bool {
    annotation(&backup.metadata, REQUEST) == Some("purge")
}

/// Whether its files may be going. They stay while a restore holds the purge back.
pub fn is_being_purged(backup: &RedshankBackup) -> bool {
    wants_purge(backup) && backup.condition(PURGED).is_none_or(|it| it.reason != IN_USE)
}

pub fn has_work(backup: &RedshankBackup) -> bool {
    !backup.has_ended() || wants_purge(backup) || record::due(backup).is_some()
}

/// That of the latest attempt, or once the backup has ended, of its purge.
pub fn job_name(backup: &RedshankBackup) -> String {
    match backup.status.as_ref().map_or(0, |status| status.attempts) {
        _ if backup.has_ended() => format!("{}-purge", backup.name_any()),
        attempt => format!("{}-backup-{attempt}", backup.name_any()),
    }
}

impl Sight<'_> {
    fn status(&self) -> BackupStatus {
        self.backup.status.clone().unwrap_or_default()
    }

    fn with(
        &self,
        mut status: BackupStatus,
        name: &str,
        holds: bool,
        reason: &str,
        message: impl std::fmt::Display,
    ) -> BackupStatus {
        let outcome = (holds, reason.to_owned(), Progress::new(Reason::Applying, message).message);
        let condition = status::condition(&status.conditions, name, outcome, self.backup.metadata.generation, self.now);
        status.conditions.retain(|old| old.type_ != name);
        status.conditions.push(condition);
        self.summed_up(status)
    }

    /// Adds what Helm and Flux read.
    fn summed_up(&self, mut status: BackupStatus) -> BackupStatus {
        status.observed_generation = self.backup.metadata.generation;
        if let Some(complete) = status.conditions.iter().find(|it| it.type_ == RedshankBackup::COMPLETE) {
            let standing = match complete.reason.as_str() {
                _ if complete.status == "True" => Standing::Settled,
                "Failed" | "JobRefused" => Standing::Stalled,
                _ => Standing::Reconciling,
            };
            let standings = status::standing(&status.conditions, standing, complete, self.now);
            status.conditions.retain(|old| standings.iter().all(|new| new.type_ != old.type_));
            status.conditions.extend(standings);
        }
        status.conditions.sort_by(|a, b| a.type_.cmp(&b.type_));
        status
    }

    fn pending(&self, status: BackupStatus, reason: &str, message: impl std::fmt::Display) -> Move {
        Move::Report(self.with(status, RedshankBackup::COMPLETE, false, reason, message))
    }

    fn failed(&self, cause: &str) -> Move {
        let status = BackupStatus { retry_after: None, ..self.status() };
        self.pending(self.with(status, RedshankBackup::FAILED, true, "Failed", cause), "Failed", cause)
    }

    fn seconds_left(&self) -> i64 {
        let created = self.backup.metadata.creation_timestamp.as_ref().map_or(self.now, |time| time.0);
        i64::from(self.backup.spec.timeout_seconds.unwrap_or(21_600)) - self.now.duration_since(created).as_secs()
    }

    fn launch(&self, site: &Site, task: &Task, seconds: i64) -> Move {
        let deployment = self.deployment.map(|it| (&it.names, &it.spec));
        let mut job = match build::job(task, &site.job_image, self.platform, deployment) {
            Ok(job) => job,
            Err(problem) => return Move::Report(refused(self, &problem.message)),
        };
        job.metadata.name = Some(job_name(self.backup));
        job.metadata.owner_references = Some(Vec::from_iter(self.backup.controller_owner_ref(&())));
        let spec = job.spec.get_or_insert_default();
        (spec.active_deadline_seconds, spec.ttl_seconds_after_finished) = (Some(seconds), Some(KEEP_JOB));
        Move::Launch(Box::new(job))
    }
}

pub fn is_ours(backup: &RedshankBackup, job: &JobState) -> bool {
    job.metadata.owner_references.iter().flatten().any(|it| Some(&it.uid) == backup.metadata.uid.as_ref())
}

pub fn plan(sight: &Sight, site: &Site) -> Move {
    let (backup, status) = (sight.backup, sight.status());
    if let Some(recorded) = record::recall(backup) {
        return Move::Report(sight.summed_up(recorded));
    }
    match record::due(backup) {
        Some(_) if sight.summed_up(status.clone()) != status => return Move::Report(sight.summed_up(status)),
        Some(text) => return Move::Record(text),
        None => {}
    }
    if sight.job.is_some_and(|job| !is_ours(backup, job)) {
        return Move::Report(refused(sight, &format!("Job {} belongs to something else", job_name(backup))));
    }
    if backup.has_ended() {
        return purge(sight, site);
    }
    if let Some(fault) = backup.spec.destination.fault() {
        return sight.failed(&format!("spec.destination: {fault}"));
    }
    let job = job_name(backup);
    match (sight.job.map(|job| &job.outcome), &status.retry_after) {
        (Some(Outcome::Succeeded(totals)), _) => {
            let status =
                BackupStatus { keys: totals.map(|it| it.keys), size_bytes: totals.map(|it| it.bytes), ..status };
            let message = format!("Verified in {}", status.location.clone().unwrap_or_default());
            Move::Report(sight.with(status, RedshankBackup::COMPLETE, true, "Complete", message))
        }
        (Some(Outcome::Pending(None)), _) => sight.pending(status, "Running", format_args!("Job {job} is running")),
        (Some(Outcome::Pending(Some(obstacle))), _) => {
            sight.pending(status, "Running", format_args!("Job {job} is waiting: {obstacle}"))
        }
        (Some(Outcome::Failed { cause, .. }), None) => {
            let cause = format!("Attempt {} failed: {cause}", status.attempts);
            if status.attempts > backup.spec.retries.unwrap_or(3) || sight.seconds_left() <= 0 {
                return sight.failed(&cause);
            }
            let retry_after = Some(time(sight.now + SignedDuration::from_secs(5 << status.attempts.min(7))));
            sight.pending(BackupStatus { retry_after, ..status }, "Retrying", cause)
        }
        _ if sight.seconds_left() <= 0 => {
            let last = backup.condition(RedshankBackup::COMPLETE).map(|it| it.message.as_str()).unwrap_or_default();
            sight.failed(&format!("It ran out of time. {last}"))
        }
        (_, Some(due)) if sight.now < due.0 => Move::Report(status),
        _ => begin(sight, site),
    }
}

/// The attempt is in the status before its Job exists. A Job that is deleted is made again.
fn begin(sight: &Sight, site: &Site) -> Move {
    let (backup, status) = (sight.backup, sight.status());
    let name = &backup.spec.redshank;
    let Some((deployment, shards)) = sight.deployment.and_then(|it| Some((it, sources(it, backup)?))) else {
        let state = if sight.deployment.is_some() { "to be Ready" } else { "to exist" };
        return sight.pending(status, "WaitingForRedshank", format_args!("Waiting for Redshank {name} {state}"));
    };
    let (namespace, topology) = (&deployment.names.namespace, deployment.spec.topology);
    let uid: String = backup.uid().unwrap_or_default().chars().take(8).collect();
    let place = backup.spec.destination.join(&format!("{namespace}/{name}/{}-{uid}", backup.name_any()));
    let mut next = BackupStatus {
        location: Some(place.clone()),
        topology: Some(topology),
        shards: Some(shards.len() as u32),
        ..status.clone()
    };
    if status.attempts == 0 || status.retry_after.is_some() {
        (next.attempts, next.retry_after, next.start_time) = (status.attempts + 1, None, Some(time(sight.now)));
        let spec = recorded::without_secrets(&deployment.spec);
        next.redshank_spec = Some(spec).filter(|spec| spec.to_string().len() <= MAX_SPEC);
        next.job_image = Some(site.job_image.clone());
    }
    if next != status {
        return sight.pending(next, "Running", "Starting a Job");
    }
    let server_name =
        deployment.status.uses_tls(&deployment.spec).then(|| certificates::server_name(&deployment.names));
    let work = Work::Backup { redshank: format!("{namespace}/{name}"), topology, shards, spec: status.redshank_spec };
    sight.launch(site, &Task { place, server_name, work }, sight.seconds_left())
}

/// Each shard's primary, and the replica that is least behind among those that are well.
fn sources(Deployment { names, status, pods, .. }: &Deployment, backup: &RedshankBackup) -> Option<Vec<Copies>> {
    // No other backup begins during a restore, as it could get some of the old data and some of the new.
    let preserves =
        |run: &RestoreRun| run.stage == RestoreStage::Preserving && run.preserved_backup() == backup.name_any();
    status.lockout().map_or(status.is_ready(), preserves).then_some(())?;
    let target = |name: &str, role: &str| {
        let has_role =
            |pod: &&Member| pod.metadata.labels.as_ref().and_then(|it| it.get(ROLE)).is_some_and(|it| it == role);
        let pod = pods.iter().filter(has_role).find(|pod| pod.name() == name && pod.health == Health::Serving)?;
        Some(Target { pod: name.to_owned(), ip: pod.ip? })
    };
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    for member in &status.members {
        shards.entry(names.seat(&member.pod)?.set.shard()).or_default().push(member);
    }
    shards.remove(&None);
    // A shard that is only just joining may have no primary, and then has no slots either. The Job checks that.
    let copies = shards.into_values().filter_map(|members| {
        let primary = members.iter().find_map(|member| target(&member.pod, "primary"))?;
        let mut well: Vec<_> = members.iter().filter(|member| member.message.is_none()).collect();
        well.sort_by_key(|member| member.lag_bytes);
        Some(Copies { primary, replica: well.iter().find_map(|member| target(&member.pod, "replica")) })
    });
    Some(copies.collect::<Vec<_>>()).filter(|copies| !copies.is_empty())
}

/// The resource goes only once its files have.
fn purge(sight: &Sight, site: &Site) -> Move {
    let report = |reason, message: &str| Move::Report(sight.with(sight.status(), PURGED, false, reason, message));
    match (sight.job, sight.reader) {
        (None, Some(reader)) => return report(IN_USE, &format!("The purge waits for {reader}, which needs the files")),
        // This is on record before a file goes, so that no restore takes them to be held.
        (None, None) if !is_being_purged(sight.backup) => return report("Purging", "The files are being deleted"),
        _ => {}
    }
    // The files of one that was copied from another namespace are still that one's.
    let BackupSpec { destination, redshank, .. } = &sight.backup.spec;
    let own = format!(
        "{}/",
        destination.join(&format!("{}/{redshank}", sight.backup.namespace().unwrap_or_default())).path()
    );
    let Some(place) = sight.status().location.filter(|it| it.path().starts_with(&own)) else {
        return Move::DeleteBackup;
    };
    let Some(job) = sight.job else {
        return sight.launch(site, &Task { place, server_name: None, work: Work::Purge }, 3600);
    };
    match &job.outcome {
        Outcome::Succeeded(_) => Move::DeleteBackup,
        Outcome::Pending(obstacle) => report("Purging", obstacle.as_deref().unwrap_or("The files are being deleted")),
        Outcome::Failed { at, .. } if sight.now >= *at + PURGE_RETRY => Move::DeleteJob(job.metadata.clone()),
        Outcome::Failed { cause, .. } => report("PurgeFailed", cause),
    }
}

/// The status when its Job cannot be created.
pub fn refused(sight: &Sight, cause: &str) -> BackupStatus {
    match sight.failed(cause) {
        _ if sight.backup.has_ended() => sight.with(sight.status(), PURGED, false, "PurgeFailed", cause),
        Move::Report(failed) if sight.seconds_left() <= 0 => failed,
        _ => sight.with(sight.status(), RedshankBackup::COMPLETE, false, "JobRefused", cause),
    }
}

/// One for each new state.
pub fn events(backup: &RedshankBackup, next: &BackupStatus) -> Vec<Event> {
    let shown = next
        .conditions
        .iter()
        .filter(|it| it.type_ != RedshankBackup::FAILED && STANDINGS.iter().all(|(name, _)| *name != it.type_));
    let new = shown.filter(|it| backup.condition(&it.type_).is_none_or(|old| old.reason != it.reason));
    let is_problem = |reason: &str| matches!(reason, "Retrying" | "Failed" | "JobRefused" | "PurgeFailed");
    new.map(|it| event(is_problem(&it.reason), &it.reason, &it.message)).collect()
}
