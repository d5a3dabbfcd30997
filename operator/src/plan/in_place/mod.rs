//! Replaces the data of a running deployment, for one `RedshankRestore` at a time.
//!
//! | Stage | The servers' file | Ends when |
//! |---|---|---|
//! | Preparing | as the spec says | a Job has made or verified a whole backup |
//! | Prepared | as the spec says | every member is well, and no slot moves |
//! | Closing | `admin-lockout` | every server has taken that |
//! | Preserving | `admin-lockout` | the present data is in a backup |
//! | Loading | `admin-lockout`, `admin-load`, no quorum | a Job has loaded every primary |
//! | Syncing | the same | every replica has the new data |
//! | Sealing | `admin-lockout` | no server takes a load, and the quorums are back |
//! | Opening | as before | every server that runs has taken that |
//! | Finishing | as the spec says | the temporary folder is purged, and the resource has its outcome |
//!
//! A *run* is the record of one restore. Nothing is done for a stage until the status and the volumes both name it. Until
//! Loading, any trouble ends the run with the data untouched. From then on the only way to Opening is a whole load, of
//! the source or of the preserved backup, and the run needs nothing from the resource that asked for it.

mod freeze;
mod jobs;
mod loading;
mod lockout;
mod log;
mod members;
mod preparing;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow::{Break, Continue};

pub use freeze::{freeze_files, freeze_spec};
pub use log::remember;

use super::{Runbook, Situation, Stage, Step, hold, publishing};
use crate::{
    api::{RedshankRestore, RestoreRun, RestoreStage},
    build::Desired,
    names::ABANDON_RESTORE,
    progress::Reason,
    restores,
};

/// The resource that asked for a run, for as long as it still does.
fn request<'a>(situation: &Situation<'a>, run: &RestoreRun) -> Option<&'a RedshankRestore> {
    let mut all = situation.seen.restores.iter();
    all.find(|it| it.metadata.uid.as_ref() == Some(&run.uid)).filter(|it| restores::is_wanted(it))
}

const WITHDRAWN: &str = "its RedshankRestore was deleted";

fn wait<T>(run: &RestoreRun, message: impl std::fmt::Display) -> Stage<T> {
    hold(Reason::Restoring, format_args!("Restore {}: {message}", run.name))
}

/// What goes on beside the main step while the clients are served.
pub fn chore(runbook: &Runbook, desired: &Desired) -> Option<Step> {
    let situation = runbook.situation;
    remember(situation).continue_value()?;
    let stage = match situation.status.restore_run() {
        None => preparing::begin(situation),
        Some(run) => match run.stage {
            RestoreStage::Preparing => preparing::prepare(situation, desired, run),
            RestoreStage::Prepared if request(situation, run).is_none() => log::give_up(situation, run, WITHDRAWN),
            RestoreStage::Prepared => match lockout::await_calm(runbook, desired) {
                Break(Step::Hold(obstacle)) => wait(run, obstacle.message),
                _ => wait(run, "Waiting for the spec to be applied"),
            },
            RestoreStage::Finishing => preparing::finish(situation, desired, run),
            _ => Continue(()),
        },
    };
    stage.break_value()
}

/// Begins to lock the clients out, before the next slot move or restart can begin. The spec has been published.
pub fn close(runbook: &Runbook, desired: &Desired) -> Stage {
    let situation = runbook.situation;
    match situation.status.restore_run().filter(|run| run.stage == RestoreStage::Prepared) {
        Some(run) if request(situation, run).is_some() && lockout::await_calm(runbook, desired).is_continue() => {
            let shards = situation.seen.shards(situation.names).len() as u32;
            let run = RestoreRun { shards, durability: desired.durability.filed, ..run.clone() };
            log::enter(situation, run, RestoreStage::Closing)
        }
        _ => Continue(()),
    }
}

/// Takes the place of every change of the spec while the clients are locked out. Labels and repairs go on.
pub fn take_over(runbook: &Runbook) -> Stage {
    let situation = runbook.situation;
    let Some(run) = situation.status.lockout() else { return Continue(()) };
    let desired = publishing::publish_access(situation)?;
    if situation.seen.abandoned_restore == Some(run.id()) && run.stage != RestoreStage::Opening {
        let error = format!("It was abandoned by {ABANDON_RESTORE}, and the servers keep whatever they held then");
        return log::enter(situation, RestoreRun { error: Some(error), ..run.clone() }, RestoreStage::Opening);
    }
    match run.stage {
        RestoreStage::Closing => lockout::close(runbook, desired, run),
        RestoreStage::Preserving => lockout::preserve(situation, desired, run),
        RestoreStage::Loading => loading::load(runbook, desired, run),
        RestoreStage::Syncing => loading::sync(runbook, desired, run),
        RestoreStage::Sealing => loading::seal(runbook, desired, run),
        _ => lockout::open(situation, desired, run),
    }
}
