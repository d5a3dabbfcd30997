//! Which backup a schedule begins, and which it has purged. Pure.

use std::cmp::Reverse;

use cronexpr::Crontab;
use k8s_openapi::jiff::{SignedDuration, Timestamp, tz::TimeZone};
use kube::{ResourceExt, runtime::events::Event};

use super::attempts::wants_purge;
use crate::{
    api::{MissedRuns, RedshankBackup, RedshankBackupSchedule, ScheduleSpec, ScheduleStatus},
    names::SCHEDULE,
    progress::{Progress, Reason},
    status::{self, Standing, event, time},
};

/// A run that begins later than this was missed.
const LATE: SignedDuration = SignedDuration::from_secs(300);
/// Of the failures since the last success, this many are kept to be looked at.
const KEEP_FAILED: usize = 3;

#[derive(Default)]
pub struct Plan {
    pub begin: Option<RedshankBackup>,
    pub purge: Vec<String>,
    pub status: ScheduleStatus,
    pub events: Vec<Event>,
    /// When the second run after the last success is late.
    pub stale_at: Option<Timestamp>,
}

fn parse(spec: &ScheduleSpec) -> Result<Crontab, String> {
    let fields = match spec.schedule.trim() {
        "@hourly" => "0 * * * *",
        "@daily" | "@midnight" => "0 0 * * *",
        "@weekly" => "0 0 * * 0",
        "@monthly" => "0 0 1 * *",
        "@yearly" | "@annually" => "0 0 1 1 *",
        fields if fields.split_whitespace().count() == 5 => fields,
        _ => return Err("spec.schedule: needs five fields: minute, hour, day of month, month and day of week".into()),
    };
    let zone = spec.time_zone.as_deref().unwrap_or("UTC");
    TimeZone::get(zone).map_err(|_| format!("spec.timeZone: there is no time zone {zone}"))?;
    let cause = |error: cronexpr::Error| error.to_string().rsplit('^').next().unwrap_or_default().trim().to_owned();
    cronexpr::parse_crontab(&format!("{fields} {zone}")).map_err(|error| format!("spec.schedule: {}", cause(error)))
}

fn next(cron: &Crontab, after: Timestamp) -> Option<Timestamp> {
    cron.find_next(after).ok().map(|time| time.timestamp())
}

/// The last run in this span. It looks back a little at first, so that a long outage costs no long walk.
fn latest(cron: &Crontab, after: Timestamp, until: Timestamp) -> Option<Timestamp> {
    [1, 25, 24 * 32, 24 * 366 * 8].into_iter().find_map(|hours| {
        let first = next(cron, after.max(until - SignedDuration::from_hours(hours)));
        std::iter::successors(first, |time| next(cron, *time)).take_while(|time| *time <= until).last()
    })
}

fn started(backup: &RedshankBackup) -> Option<Timestamp> {
    let start = backup.status.as_ref().and_then(|status| status.start_time.as_ref());
    start.or(backup.metadata.creation_timestamp.as_ref()).map(|time| time.0)
}

/// `lack` is what it names that does not exist. Its runs still begin, as that may be there before they give up.
pub fn plan(
    schedule: &RedshankBackupSchedule,
    backups: &[RedshankBackup],
    lack: Option<String>,
    now: Timestamp,
) -> Plan {
    let (spec, old) = (&schedule.spec, schedule.status.clone().unwrap_or_default());
    let created = schedule.metadata.creation_timestamp.as_ref().map_or(now, |time| time.0);
    // The label alone would let a schedule that is pointed elsewhere purge the last backups of its old deployment.
    let mut kept: Vec<_> =
        backups.iter().filter(|it| it.spec.redshank == spec.backup.redshank && !wants_purge(it)).collect();
    kept.sort_by_key(|backup| Reverse(started(backup)));
    let good = kept.iter().find(|backup| backup.is(RedshankBackup::COMPLETE));
    let success = good.and_then(|backup| started(backup));
    let mut plan = Plan::default();
    (plan.status.last_success, plan.status.last_success_time) = (good.map(|it| it.name_any()), success.map(time));
    plan.status.last_schedule_time = old.last_schedule_time.clone();

    let cron = parse(spec)
        .and_then(|cron| next(&cron, now).map(|_| cron).ok_or("spec.schedule: that time never comes".into()));
    let cron = cron
        .and_then(|cron| spec.backup.destination.fault().map_or(Ok(cron), |it| Err(format!("spec.destination: {it}"))));
    let (reason, message) = match cron {
        _ if spec.suspend == Some(true) => ("Suspended", "No backup is begun or removed".to_owned()),
        Err(fault) => {
            plan.stale_at = Some(success.unwrap_or(created));
            ("InvalidSpec", Progress::new(Reason::InvalidSpec, fault).message)
        }
        Ok(cron) => {
            plan.status.next_time = next(&cron, now).map(time);
            plan.stale_at =
                next(&cron, success.unwrap_or(created)).and_then(|first| next(&cron, first)).map(|it| it + LATE);
            plan.purge = surplus(spec, &kept, now);
            let due = latest(&cron, old.last_schedule_time.as_ref().map_or(created, |time| time.0), now);
            // The run's own backup exists already if the status could not be written after it.
            let is_other = |backup: &&RedshankBackup| due.is_none_or(|due| backup.name_any() != name(schedule, due));
            match (due, backups.iter().filter(is_other).find(|backup| !backup.has_ended())) {
                (Some(_), Some(running)) => {
                    ("Waiting", format!("A run waits for backup {} to end", running.name_any()))
                }
                (Some(due), None) => {
                    run(schedule, due, now, &mut plan);
                    ("Scheduled", "It makes backups".to_owned())
                }
                (None, _) => ("Scheduled", "It makes backups".to_owned()),
            }
        }
    };
    let (reason, message) =
        lack.filter(|_| plan.status.next_time.is_some()).map_or((reason, message), |lack| ("Missing", lack));
    if reason != "Scheduled" && old.conditions.first().is_none_or(|last| last.message != message) {
        plan.events.push(event(matches!(reason, "InvalidSpec" | "Missing"), reason, &message));
    }
    let outcome = (matches!(reason, "Scheduled" | "Waiting"), reason.to_owned(), message);
    let ready = status::condition(&old.conditions, "Ready", outcome, schedule.metadata.generation, now);
    let standing = match reason {
        "InvalidSpec" => Standing::Stalled,
        "Missing" => Standing::Reconciling,
        _ => Standing::Settled,
    };
    let standings = status::standing(&old.conditions, standing, &ready, now);
    plan.status.conditions = [ready].into_iter().chain(standings).collect();
    plan.status.observed_generation = schedule.metadata.generation;
    plan
}

fn name(schedule: &RedshankBackupSchedule, due: Timestamp) -> String {
    format!("{}-{}", schedule.name_any(), due.strftime("%Y%m%d%H%M"))
}

fn run(schedule: &RedshankBackupSchedule, due: Timestamp, now: Timestamp, plan: &mut Plan) {
    plan.status.last_schedule_time = Some(time(due));
    if schedule.spec.missed_runs == MissedRuns::Skip && now > due + LATE {
        return plan.events.push(event(true, "Skipped", &format!("The run at {due} was missed")));
    }
    let name = name(schedule, due);
    let mut backup = RedshankBackup::new(&name, schedule.spec.backup.clone());
    backup.labels_mut().insert(SCHEDULE.to_owned(), schedule.name_any());
    plan.events.push(event(false, "Begun", &format!("Made backup {name}")));
    plan.begin = Some(backup);
}

/// `backups` has the newest first.
fn surplus(spec: &ScheduleSpec, backups: &[&RedshankBackup], now: Timestamp) -> Vec<String> {
    let retention = spec.retention.clone().unwrap_or_default();
    let oldest = retention.max_age_days.map(|days| now - SignedDuration::from_hours(24 * i64::from(days)));
    let (mut good, mut failed) = (0, 0);
    let mut is_surplus = |backup: &RedshankBackup| {
        if backup.is(RedshankBackup::COMPLETE) {
            good += 1;
            return good > 1 && (retention.keep.is_some_and(|keep| good > keep) || started(backup) < oldest);
        }
        failed += usize::from(backup.has_ended());
        backup.has_ended() && (good > 0 || failed > KEEP_FAILED)
    };
    backups.iter().filter(|backup| is_surplus(backup)).map(|backup| backup.name_any()).collect()
}
