//! The stages of a shutdown, and what the files must hold at its end.

use redshank_config::ShutdownFlags as Flags;
use redshank_node::{Generation, Log, Purpose, Stage};

use crate::{
    log::Outcome,
    referee::{Sight, Violation},
    server::Server,
};

#[derive(Default)]
pub struct Exit {
    pub is_gone: bool,
    stage: Option<(Generation, Stage)>,
    /// A stage that has been given up, and may still report.
    stale: Option<Generation>,
    /// The data or the settings have changed since the shutdown turned to the disk.
    is_excused: bool,
}

impl Exit {
    pub fn call_off(&mut self) {
        self.stale = self.stage.take().map(|(id, _)| id);
    }

    pub fn excuse(&mut self) {
        self.is_excused = true;
    }
}

impl Server {
    pub fn enter_stage(&mut self, id: Generation, stage: Stage) {
        self.exit.call_off();
        self.exit.stage = Some((id, stage));
        match stage {
            Stage::SecuringLog => {
                self.snapshots.cancel(Purpose::has_reader);
                self.exit.is_excused = false;
            }
            Stage::Saving => {
                self.snapshots.cancel(|purpose| purpose != Purpose::Base);
                self.snapshots.wants_dump = true;
            }
            _ => {}
        }
    }

    pub fn step_exit(&mut self) {
        if let Some(stale) = self.exit.stale.take() {
            self.change(|node, _| node.stage_ended(stale, None));
        }
        let Some((id, stage)) = self.exit.stage else { return };
        let has_succeeded = match (stage, self.node.log()) {
            (Stage::Gone, _) => return self.leave(),
            (Stage::SecuringLog, Log::Failed { .. }) => false,
            (Stage::SecuringLog, log) if log.needs_base() || !self.writer.is_secure() => return,
            (Stage::Saving, _) if self.node.require_whole().is_err() => false,
            (Stage::Saving, _) if self.snapshots.is_saving() => return,
            (Stage::Saving, _) => self.snapshots.last_save == Some(Outcome::Written),
            _ => true,
        };
        self.change(|node, _| node.stage_ended(id, (!has_succeeded).then(|| "the disk is full".into())));
    }

    fn leave(&mut self) {
        self.exit.is_gone = true;
        let (policy, flags) = (self.node.policy(), self.node.leaving().expect("it is leaving").flags);
        if self.is_half_loaded || self.exit.is_excused || flags.intersects(Flags::NOSAVE | Flags::FORCE) {
            return;
        }
        if policy.keeps_log {
            let logged = self.disk.log.as_ref().map(|log| log.keys(true));
            self.referee.require(logged.as_ref() == Some(&self.keys), Violation::DataLost);
        }
        if policy.has_save_points || flags.contains(Flags::SAVE) {
            self.referee.see(Sight::SavedAtExit);
            let saved = self.disk.dump.as_ref().map(|(keys, _)| keys);
            self.referee.require(saved == Some(&self.keys), Violation::DataLost);
        }
    }

    pub fn abort(&mut self) {
        self.exit.is_gone = true;
    }
}
