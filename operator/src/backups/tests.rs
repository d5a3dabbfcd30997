use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{
    attempts::{self, Deployment, Move, Sight},
    readers, schedule,
};
use crate::{
    api::{Document, RedshankBackup, RedshankBackupSchedule, RedshankRestore},
    fixtures::{World, names},
    job::{
        Task, Totals, Work,
        state::{JobState, Outcome},
    },
    names::RECORD,
    plan::Site,
};

const CREATED: &str = "2027-03-01T00:00:00Z";

fn at(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn spec(mut more: Value) -> Value {
    (more["redshank"], more["destination"]) = (json!("cache"), json!({"volume": {"claimName": "backups"}}));
    more
}

/// One backup of a Sentinel deployment, and the Jobs that it has made.
struct Life {
    backup: RedshankBackup,
    deployment: Option<Deployment>,
    jobs: Vec<(JobState, Task)>,
    now: Timestamp,
    is_deleted: bool,
    requests: Vec<RedshankRestore>,
    others: Vec<Document>,
}

impl Life {
    fn new(more: Value) -> Self {
        let metadata =
            json!({"name": "monday", "namespace": "shop", "uid": "12345678-abcd", "creationTimestamp": CREATED});
        let backup = serde_json::from_value(json!({"metadata": metadata, "spec": spec(more)})).unwrap();
        let sentinel = json!({"topology": "Sentinel"});
        let World { status, seen, .. } = World::serving(sentinel.clone());
        let (spec, pods) = (serde_json::from_value(sentinel).unwrap(), seen.pods.into_values().collect());
        let deployment = Some(Deployment { names: names(), spec, status, pods });
        Self {
            backup,
            deployment,
            jobs: Vec::new(),
            now: at(CREATED),
            is_deleted: false,
            requests: Vec::new(),
            others: Vec::new(),
        }
    }

    /// Reconciles until nothing changes, and returns the reason and the message of Complete.
    fn run(&mut self) -> (String, String) {
        for _ in 0..10 {
            let name = Some(attempts::job_name(&self.backup));
            let job = self.jobs.iter().map(|(job, _)| job).find(|job| job.metadata.name == name);
            let reader = readers::find(&self.backup, &self.requests, &self.others);
            let sight = Sight {
                backup: &self.backup,
                job,
                reader: reader.as_deref(),
                deployment: self.deployment.as_ref(),
                platform: &Default::default(),
                now: self.now,
            };
            match attempts::has_work(&self.backup).then(|| attempts::plan(&sight, &Site::default())) {
                None => break,
                Some(Move::Report(status)) => self.backup.status = Some(status),
                Some(Move::Launch(job)) => {
                    let task = &job.spec.unwrap().template.metadata.unwrap().annotations.unwrap()["redshank.io/task"];
                    let state = JobState {
                        metadata: job.metadata,
                        outcome: Outcome::Pending(None),
                        lingers: false,
                        has_refused: false,
                    };
                    self.jobs.push((state, serde_json::from_str(task).unwrap()));
                }
                Some(Move::Record(text)) => drop(self.backup.annotations_mut().insert(RECORD.into(), text)),
                Some(Move::DeleteJob(_)) => drop(self.jobs.pop()),
                Some(Move::DeleteBackup) => self.is_deleted = true,
            }
        }
        self.backup.condition(RedshankBackup::COMPLETE).map(|it| (it.reason.clone(), it.message.clone())).unwrap()
    }

    fn end(&mut self, outcome: Outcome) -> (String, String) {
        self.jobs.last_mut().unwrap().0.outcome = outcome;
        self.run()
    }

    fn fail(&mut self) -> (String, String) {
        self.end(Outcome::Failed { cause: "no room".into(), at: self.now })
    }
}

#[test]
fn a_backup_reads_from_a_replica_and_is_complete_when_its_job_is() {
    let mut life = Life::new(json!({}));
    assert_eq!(life.run().0, "Running");
    let Task { place, work: Work::Backup { shards, .. }, .. } = &life.jobs[0].1 else { panic!() };
    assert_eq!(place.path(), "shop/cache/monday-12345678");
    assert_eq!((&*shards[0].primary.pod, &*shards[0].replica.as_ref().unwrap().pod), ("cache-0-0", "cache-0-1"));
    assert_eq!(life.end(Outcome::Succeeded(Some(Totals { keys: 3, bytes: 90 }))).0, "Complete");
    assert_eq!(life.backup.status.unwrap().keys, Some(3));
}

#[test]
fn a_failure_gives_its_cause_and_is_retried_after_a_while_but_not_for_ever() {
    let mut life = Life::new(json!({"retries": 1}));
    life.run();
    assert_eq!(life.fail(), ("Retrying".into(), "Attempt 1 failed: no room".into()));
    assert_eq!(life.jobs.len(), 1);
    life.now += SignedDuration::from_secs(10);
    assert_eq!((life.run().0.as_str(), life.jobs.len()), ("Running", 2));
    assert_eq!(life.fail(), ("Failed".into(), "Attempt 2 failed: no room".into()));
    assert!(life.backup.has_ended() && life.backup.is("Stalled") && !life.backup.is("Reconciling"));
}

#[test]
fn a_backup_of_nothing_waits_and_then_fails() {
    let mut life = Life { deployment: None, ..Life::new(json!({"timeoutSeconds": 60})) };
    assert_eq!(life.run().0, "WaitingForRedshank");
    life.now += SignedDuration::from_secs(60);
    assert_eq!(life.run(), ("Failed".into(), "It ran out of time. Waiting for Redshank cache to exist".into()));
}

#[test]
fn a_purged_backup_goes_only_once_its_files_have() {
    let mut life = Life::new(json!({}));
    life.run();
    life.backup.annotations_mut().insert("redshank.io/request".into(), "purge".into());
    assert_eq!((life.run().0.as_str(), life.jobs.len()), ("Running", 1));
    life.end(Outcome::Succeeded(None));
    assert_eq!(life.jobs[1].1.work, Work::Purge);
    life.fail();
    assert!(!life.is_deleted);
    life.now += SignedDuration::from_secs(300);
    life.run();
    life.end(Outcome::Succeeded(None));
    assert!(life.is_deleted);
}

#[test]
fn a_purge_waits_for_every_unfinished_restore_that_needs_the_files() {
    let location = json!({"volume": {"claimName": "backups", "path": "shop/cache/undo-pre-1-12345678"}});
    let run = |uid, source: &Value| {
        let run =
            json!({"name": "undo", "uid": uid, "digest": "", "stage": "Loading", "since": CREATED, "source": source});
        json!({"spec": {}, "status": {"restores": {"revision": 1, "current": run}}})
    };
    let new = |source, phase| json!({"spec": {"restore": source}, "status": {"restore": {"phase": phase}}});
    let request = |status| json!({"spec": {"redshank": "cache", "backup": "undo-pre-1"}, "status": status});
    let failed =
        json!({"type": "Failed", "status": "True", "reason": "", "message": "", "lastTransitionTime": CREATED});
    for (mut other, reader) in [
        (request(json!({})), Some("restore other")),
        (request(json!({"conditions": [failed]})), None),
        (run("2", &location), Some("restore undo")),
        (run("1", &Value::Null), Some("restore undo")),
        (run("2", &Value::Null), None),
        (new(json!({"backup": "undo-pre-1"}), "Loading"), Some("spec.restore of Redshank other")),
        (new(json!({"location": location}), "Loaded"), Some("spec.restore of Redshank other")),
        (new(json!({"backup": "undo-pre-1"}), "Complete"), None),
    ] {
        let mut life = Life::new(json!({}));
        life.backup.metadata.name = Some("undo-pre-1".into());
        life.run();
        life.end(Outcome::Succeeded(None));
        other["metadata"] = json!({"name": "other"});
        if other["spec"]["redshank"].is_string() {
            life.requests.push(serde_json::from_value(other).unwrap());
        } else {
            life.others.push(serde_json::from_str(&other.to_string()).unwrap());
        }
        life.backup.annotations_mut().insert("redshank.io/request".into(), "purge".into());
        life.run();
        if let Some(reader) = reader {
            let held = life.backup.condition("Purged").unwrap();
            let message = format!("The purge waits for {reader}, which needs the files");
            assert_eq!((held.reason.as_str(), &held.message, life.jobs.len()), ("InUse", &message, 1));
            assert!(!attempts::is_being_purged(&life.backup));
            (life.requests, life.others) = (Vec::new(), Vec::new());
            life.run();
        }
        assert!(life.jobs[1].1.work == Work::Purge && attempts::is_being_purged(&life.backup));
    }
}

#[test]
fn a_copy_with_no_status_is_the_same_backup_unless_it_has_another_name() {
    let mut life = Life::new(json!({}));
    life.run();
    assert!(life.backup.is("Reconciling"));
    life.end(Outcome::Succeeded(Some(Totals { keys: 3, bytes: 90 })));
    let status = life.backup.status.take();
    life.backup.metadata.uid = Some("another".into());
    life.jobs.clear();
    life.run();
    assert_eq!((life.backup.status.take(), life.jobs.len()), (status, 0));
    life.backup.metadata.name = Some("tuesday".into());
    assert_eq!((life.run().0.as_str(), life.jobs.len()), ("Running", 1));
}

#[test]
fn purging_a_copy_in_another_namespace_spares_the_files() {
    let mut life = Life::new(json!({}));
    life.run();
    life.end(Outcome::Succeeded(None));
    (life.backup.status, life.backup.metadata.namespace) = (None, Some("staging".into()));
    life.backup.annotations_mut().insert("redshank.io/request".into(), "purge".into());
    life.run();
    assert!(life.is_deleted && life.jobs.len() == 1);
}

#[test]
fn a_schedule_that_lacks_something_is_not_ready() {
    let plan = schedule::plan(&nightly(json!({"schedule": "@daily"})), &[], Some("no claim".into()), at(CREATED));
    let states: Vec<_> = plan.status.conditions.iter().map(|it| (&*it.type_, &*it.status)).collect();
    assert_eq!(states, [("Ready", "False"), ("Reconciling", "True"), ("Stalled", "False")]);
}

fn nightly(more: Value) -> RedshankBackupSchedule {
    serde_json::from_value(json!({"metadata": {"name": "nightly", "creationTimestamp": CREATED}, "spec": spec(more)}))
        .unwrap()
}

/// Named for the day of March on which it was made.
fn made(day: u32, state: &str) -> RedshankBackup {
    let created = format!("2027-03-{day:02}T00:00:00Z");
    let condition =
        json!({"type": state, "status": "True", "reason": "", "message": "", "lastTransitionTime": created});
    let metadata = json!({"name": day.to_string(), "creationTimestamp": created});
    serde_json::from_value(
        json!({"metadata": metadata, "spec": spec(json!({})), "status": {"conditions": [condition]}}),
    )
    .unwrap()
}

fn begun(schedule: &mut RedshankBackupSchedule, backups: &[RedshankBackup], now: &str) -> Option<String> {
    let plan = schedule::plan(schedule, backups, None, at(now));
    schedule.status = Some(plan.status);
    plan.begin.map(|backup| backup.name_any())
}

#[test]
fn a_run_keeps_its_local_time_across_summer_time_and_happens_once() {
    let mut schedule = nightly(json!({"schedule": "0 4 * * *", "timeZone": "Europe/Oslo"}));
    assert_eq!(begun(&mut schedule, &[], "2027-03-01T02:59:59Z"), None);
    assert_eq!(begun(&mut schedule, &[], "2027-03-01T03:00:00Z").unwrap(), "nightly-202703010300");
    assert_eq!(begun(&mut schedule, &[], "2027-03-01T03:00:01Z"), None);
    assert_eq!(begun(&mut schedule, &[], "2027-03-29T02:00:00Z").unwrap(), "nightly-202703290200");
}

#[test]
fn missed_runs_become_one_or_none() {
    for (rule, wanted) in [("RunOnce", Some("nightly-203003010000")), ("Skip", None)] {
        let mut schedule = nightly(json!({"schedule": "@hourly", "missedRuns": rule}));
        assert_eq!(begun(&mut schedule, &[], "2030-03-01T00:30:00Z").as_deref(), wanted);
        assert_eq!(begun(&mut schedule, &[], "2030-03-01T00:31:00Z"), None);
        assert!(begun(&mut schedule, &[], "2030-03-01T01:00:30Z").is_some());
    }
}

#[test]
fn no_run_overlaps_another_or_begins_while_suspended() {
    let mut schedule = nightly(json!({"schedule": "@daily"}));
    assert_eq!(begun(&mut schedule, &[made(1, "Running")], "2027-03-02T00:00:00Z"), None);
    schedule.spec.suspend = Some(true);
    assert_eq!(begun(&mut schedule, &[made(1, "Complete")], "2027-03-02T00:01:00Z"), None);
    schedule.spec.suspend = None;
    assert!(begun(&mut schedule, &[made(1, "Complete")], "2027-03-02T00:02:00Z").is_some());
}

#[test]
fn retention_never_takes_the_last_good_backup() {
    let purged = |retention: Value, backups: &[RedshankBackup]| {
        let schedule = nightly(json!({"schedule": "@daily", "retention": retention}));
        schedule::plan(&schedule, backups, None, at("2027-03-30T12:00:00Z")).purge
    };
    let mixed = [made(1, "Complete"), made(2, "Failed"), made(3, "Complete"), made(4, "Complete"), made(5, "Failed")];
    assert_eq!(purged(json!({}), &mixed), ["2"]);
    assert_eq!(purged(json!({"keep": 2}), &mixed), ["2", "1"]);
    assert_eq!(purged(json!({"maxAgeDays": 1}), &mixed), ["3", "2", "1"]);
    let failing: Vec<_> = [made(1, "Complete")].into_iter().chain((2..7).map(|day| made(day, "Failed"))).collect();
    assert_eq!(purged(json!({"keep": 1, "maxAgeDays": 1}), &failing), ["3", "2"]);
    let stale_at =
        schedule::plan(&nightly(json!({"schedule": "@daily"})), &failing, None, at("2027-03-30T12:00:00Z")).stale_at;
    assert_eq!(stale_at, Some(at("2027-03-03T00:05:00Z")));
}

#[test]
fn a_bad_schedule_names_its_field() {
    for (fields, zone, start) in [
        ("* * *", "UTC", "spec.schedule: needs five fields"),
        ("61 * * * *", "UTC", "spec.schedule: value must be in range"),
        ("0 0 31 2 *", "UTC", "spec.schedule: that time never comes"),
        ("@daily", "Europe/Atlantis", "spec.timeZone: "),
    ] {
        let plan = schedule::plan(&nightly(json!({"schedule": fields, "timeZone": zone})), &[], None, at(CREATED));
        let message = &plan.status.conditions[0].message;
        assert!(message.starts_with(start) && plan.stale_at.is_some(), "{message}");
    }
}

#[test]
fn during_a_restore_only_the_backup_that_preserves_the_data_begins() {
    for (name, stage, reason) in [
        ("undo-pre-abcdefgh", "Preserving", "Running"),
        ("undo-pre-abcdefgh", "Loading", "WaitingForRedshank"),
        ("monday", "Preserving", "WaitingForRedshank"),
        ("monday", "Preparing", "Running"),
    ] {
        let mut life = Life::new(json!({}));
        life.backup.metadata.name = Some(name.into());
        let run = json!({"name": "undo", "uid": "abcdefgh-1", "digest": "", "stage": stage, "since": CREATED});
        let log = serde_json::from_value(json!({"revision": 1, "current": run})).unwrap();
        life.deployment.as_mut().unwrap().status.restores = Some(log);
        assert_eq!(life.run().0, reason, "{name} in {stage}");
    }
}
