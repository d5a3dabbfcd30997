//! Works out a restore's status from its deployment's. Pure.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::{ResourceExt, runtime::events::Event};

use super::record;
use crate::{
    api::{InPlacePhase, InPlaceStatus, RedshankRestore, RedshankStatus, RestoreRun, RestoreStage},
    progress::{Progress, Reason},
    status::{self, Standing, event},
};

/// How long its deployment may be missing. A request that waited for ever would replace the data of a later namesake.
const PATIENCE: SignedDuration = SignedDuration::from_secs(60);

#[derive(Debug)]
pub enum Move {
    Report(InPlaceStatus),
    /// Put this in the annotation that outlasts the status.
    Record(String),
}

pub fn plan(restore: &RedshankRestore, deployment: Option<&RedshankStatus>, now: Timestamp) -> Move {
    if restore.has_ended() {
        return Move::Record(record::text(restore));
    }
    if let Some(recorded) = record::read(restore) {
        return Move::Report(InPlaceStatus { observed_generation: restore.metadata.generation, ..recorded });
    }
    let (redshank, old) = (&restore.spec.redshank, restore.status.clone().unwrap_or_default());
    let report = |status, phase, message: &str| Move::Report(described(restore, status, phase, message, now));
    let Some(deployment) = deployment else {
        let age = restore.creation_timestamp().map(|created| now.duration_since(created.0));
        let phase = if age >= Some(PATIENCE) { InPlacePhase::Failed } else { InPlacePhase::Pending };
        return report(old, phase, &format!("spec.redshank: there is no Redshank {redshank}"));
    };
    let doing = deployment.condition(RedshankStatus::PROGRESSING).filter(|it| it.status == "True");
    let doing = doing.map_or_else(|| format!("Waiting for Redshank {redshank}"), |it| it.message.clone());
    let was_completed = deployment.restores.iter().any(|log| log.completed.contains(&record::identity(restore)));
    match deployment.restore_run() {
        Some(run) if restore.metadata.uid.as_ref() == Some(&run.uid) => {
            let status = InPlaceStatus {
                preserved_backup: run.preserved.as_ref().map(|_| run.preserved_backup()),
                keys: run.keys.filter(|_| phase(run) == InPlacePhase::Complete),
                ..old
            };
            let message = match (run.stage, &run.error) {
                (RestoreStage::Finishing, Some(error)) => error.clone(),
                (RestoreStage::Finishing, None) => {
                    format!("The data is restored. What it replaced is in backup {}", run.preserved_backup())
                }
                _ => doing,
            };
            report(status, phase(run), &message)
        }
        _ if was_completed => {
            let message = "A restore of this name and spec was completed before, and is not run again. To repeat it, use \
                           another name";
            report(old, InPlacePhase::Complete, message)
        }
        Some(run) => report(old, InPlacePhase::Pending, &format!("Waiting for restore {} to end", run.name)),
        None => report(old, InPlacePhase::Pending, &doing),
    }
}

fn phase(run: &RestoreRun) -> InPlacePhase {
    match (run.stage, &run.error) {
        (RestoreStage::Preparing | RestoreStage::Prepared, _) => InPlacePhase::Preparing,
        (RestoreStage::Closing, _) => InPlacePhase::Closing,
        (RestoreStage::Preserving, _) => InPlacePhase::Preserving,
        (RestoreStage::Loading, None) => InPlacePhase::Loading,
        (RestoreStage::Loading, Some(_)) => InPlacePhase::RollingBack,
        (RestoreStage::Syncing | RestoreStage::Sealing | RestoreStage::Opening, _) => InPlacePhase::Opening,
        (RestoreStage::Finishing, None) => InPlacePhase::Complete,
        (RestoreStage::Finishing, Some(_)) => InPlacePhase::Failed,
    }
}

fn described(
    restore: &RedshankRestore,
    status: InPlaceStatus,
    phase: InPlacePhase,
    message: &str,
    now: Timestamp,
) -> InPlaceStatus {
    let (old, generation) = (&status.conditions, restore.metadata.generation);
    let condition = |name, holds| {
        let outcome = (holds, format!("{phase:?}"), Progress::new(Reason::Restoring, message).message);
        status::condition(old, name, outcome, generation, now)
    };
    let complete = condition(RedshankRestore::COMPLETE, phase == InPlacePhase::Complete);
    let failed = (phase == InPlacePhase::Failed).then(|| condition(RedshankRestore::FAILED, true));
    let standing = match phase {
        InPlacePhase::Complete => Standing::Settled,
        InPlacePhase::Failed => Standing::Stalled,
        _ => Standing::Reconciling,
    };
    let standings = status::standing(old, standing, &complete, now);
    let conditions = [complete].into_iter().chain(failed).chain(standings).collect();
    InPlaceStatus { observed_generation: generation, conditions, phase: Some(phase), ..status }
}

/// One for each new phase.
pub fn events(restore: &RedshankRestore, next: &InPlaceStatus) -> Vec<Event> {
    let is_new = restore.status.as_ref().and_then(|old| old.phase) != next.phase;
    let is_problem = matches!(next.phase, Some(InPlacePhase::RollingBack | InPlacePhase::Failed));
    let complete = next.conditions.iter().filter(|it| is_new && it.type_ == RedshankRestore::COMPLETE);
    complete.map(|it| event(is_problem, &it.reason, &it.message)).collect()
}
