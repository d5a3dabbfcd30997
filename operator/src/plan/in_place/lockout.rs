//! Locks the clients out, preserves the data that they leave, and lets them in again.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::SignedDuration;
use serde_json::json;

use super::{WITHDRAWN, jobs, log, members, preparing, request, wait};
use crate::{
    api::{BackupSpec, RedshankBackup, RestoreRun, RestoreStage},
    build::{Desired, config},
    manifest::{Kind, Manifest, without_nulls},
    names::Set,
    plan::{Runbook, Situation, Stage, Step, hold, quorum},
    progress::Reason,
};

/// How long clients are kept out for a server that does not confirm, or for a backup that cannot be created.
const PATIENCE: SignedDuration = SignedDuration::from_secs(300);
const BACKUP_SECONDS: u32 = 3600;

fn await_backups(situation: &Situation) -> Stage {
    match &situation.seen.backup_under_way {
        Some(job) => hold(Reason::WaitingForBackup, format_args!("Waiting for Job {job} to end")),
        None => Continue(()),
    }
}

/// Waits for a moment at which the rest is likely to take no longer than the data does.
pub fn await_calm(runbook: &Runbook, desired: &Desired) -> Stage {
    let situation @ &Situation { names, seen, outline, .. } = runbook.situation;
    if outline.hibernate {
        return hold(Reason::WaitingForPod, "Waiting for spec.hibernate to be removed");
    }
    members::well(runbook)?;
    if !seen.shards(names).into_iter().zip(0..).all(|(set, number)| set == Set::Shard(number)) {
        return hold(Reason::WaitingForCluster, "Waiting for the shards that are leaving");
    }
    if desired.durability.wanted != desired.durability.filed {
        return hold(Reason::WaitingForQuorum, "Waiting for the change of spec.durability");
    }
    members::shards(runbook).into_iter().try_for_each(|shard| quorum::await_setting(shard, desired))?;
    members::await_file(situation, desired)?;
    await_backups(situation)
}

pub fn close(runbook: &Runbook, desired: &Desired, run: &RestoreRun) -> Stage {
    let situation = runbook.situation;
    if request(situation, run).is_none() {
        return log::give_up(situation, run, WITHDRAWN);
    }
    let confirmed = || {
        vet(situation, desired, run)?;
        members::configure(situation, desired)?;
        members::well(runbook)?;
        members::await_file(situation, desired)
    };
    match confirmed() {
        Continue(()) => log::enter(situation, run.clone(), RestoreStage::Preserving),
        Break(step) if log::age(situation, run) >= PATIENCE => {
            let detail =
                if let Step::Hold(obstacle) = step { format!(". {}", obstacle.message) } else { String::new() };
            log::give_up(situation, run, format_args!("not every server has locked its clients out in time{detail}"))
        }
        step => step,
    }
}

/// A server that does not know the setting could not start with a file that has it.
fn vet(situation: &Situation, desired: &Desired, run: &RestoreRun) -> Stage {
    let Situation { names, seen, .. } = *situation;
    if seen.published_config(names).is_none_or(config::has_lockout) {
        return Continue(());
    }
    match &seen.objections {
        Some(Ok(problems)) if problems.is_empty() => Continue(()),
        Some(Ok(problems)) => log::give_up(situation, run, desired.servers.config.blame_all(problems)),
        _ => hold(Reason::WaitingForPod, "Waiting for a server to check the setting admin-lockout"),
    }
}

/// The backup has no owner, so that it outlives the restore and the deployment.
pub fn preserve(situation: &Situation, desired: &Desired, run: &RestoreRun) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let Some(request) = request(situation, run) else { return log::give_up(situation, run, WITHDRAWN) };
    members::configure(situation, desired)?;
    let name = run.preserved_backup();
    let Some(backup) = seen.backups.get(&name) else {
        if log::age(situation, run) >= PATIENCE {
            return log::give_up(situation, run, format_args!("RedshankBackup {name} could not be created"));
        }
        let destination = preparing::preserve_to(situation, desired, run, &request.spec)?;
        let spec = BackupSpec {
            redshank: names.name.clone(),
            destination,
            retries: None,
            timeout_seconds: Some(BACKUP_SECONDS),
        };
        let mut backup = RedshankBackup::new(&name, spec);
        let inherited = names.inherited.metadata();
        (backup.metadata.labels, backup.metadata.annotations) = (inherited.labels, inherited.annotations);
        return Break(Step::Launch(Manifest { kind: Kind::RedshankBackup, name, body: without_nulls(json!(backup)) }));
    };
    let state = backup.condition(RedshankBackup::COMPLETE).map_or("it has not begun", |it| it.message.as_str());
    if backup.is(RedshankBackup::FAILED) || backup.is("Stalled") {
        return log::give_up(situation, run, format_args!("it could not be preserved in backup {name}. {state}"));
    }
    let location = backup.status.as_ref().and_then(|status| status.location.clone());
    let Some(location) = location.filter(|_| backup.is(RedshankBackup::COMPLETE)) else {
        return wait(run, format_args!("Preserving the data in backup {name}: {state}"));
    };
    // One that began before the lockout would end with some of each data.
    await_backups(situation)?;
    log::enter(situation, RestoreRun { preserved: Some(location), ..run.clone() }, RestoreStage::Loading)
}

/// A server that is away is not waited for: it reads the file when it starts.
pub fn open(situation: &Situation, desired: &Desired, run: &RestoreRun) -> Stage {
    jobs::clear(situation)?;
    members::configure(situation, desired)?;
    log::enter(situation, run.clone(), RestoreStage::Finishing)
}
