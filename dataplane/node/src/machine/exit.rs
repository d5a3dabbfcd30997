//! A shutdown. Each stage is bounded by a timeout or by the node's own disk, and none waits for a reader.

use redshank_config::ShutdownFlags as Flags;

use super::Node;
use crate::{Action, Generation, Leaving, Stage};

const STAGES: [Stage; 5] =
    [Stage::AwaitingSuccessor, Stage::Draining, Stage::HandingOver, Stage::SecuringLog, Stage::Saving];

impl Node {
    /// A signal or SHUTDOWN. During a shutdown, NOSAVE starts another in its place, and NOW ends its wait for replicas.
    pub fn stop(&mut self, flags: Flags) {
        match self.leaving.clone() {
            Some(leaving) if leaving.stage == Stage::Gone => {}
            Some(leaving) if flags.contains(Flags::NOSAVE) => {
                self.enter(leaving.stage.min(Stage::SecuringLog), flags, None)
            }
            Some(leaving) if flags.contains(Flags::NOW) && leaving.stage <= Stage::Draining => {
                self.enter(Stage::HandingOver, leaving.flags, None);
            }
            Some(_) => {}
            None => self.enter(Stage::AwaitingSuccessor, flags, None),
        }
    }

    /// Calls off a shutdown that is waiting for its replicas, and tells whether there was one.
    pub fn abort_stop(&mut self) -> bool {
        let was_waiting = self.leaving.take_if(|leaving| leaving.stage == Stage::Draining).is_some();
        self.actions.extend(was_waiting.then(|| Action::Stay("it was aborted".into())));
        was_waiting
    }

    /// `failure` says why the stage has not put the data on disk.
    pub fn stage_ended(&mut self, id: Generation, failure: Option<String>) {
        if let Some(leaving) = self.leaving.clone().filter(|leaving| leaving.id == id) {
            let next = STAGES.into_iter().find(|stage| *stage > leaving.stage).unwrap_or(Stage::Gone);
            self.enter(next, leaving.flags, leaving.failure.or(failure));
        }
    }

    /// Enters the first stage from this one on that has something to do.
    fn enter(&mut self, from: Stage, flags: Flags, failure: Option<String>) {
        let stage = STAGES.into_iter().find(|stage| *stage >= from && self.needs(*stage, flags)).unwrap_or(Stage::Gone);
        match failure {
            // The data would be lost, so it goes on being served.
            Some(cause) if stage == Stage::Gone && !flags.intersects(Flags::FORCE | Flags::NOSAVE) => {
                self.leaving = None;
                let advice = "SHUTDOWN NOSAVE exits without it.";
                self.actions.push(Action::Stay(format!("the data is not on disk: {cause}. {advice}")));
            }
            failure => {
                let id = self.next_generation();
                self.leaving = Some(Leaving { id, stage, flags, failure });
                self.actions.push(Action::Leave(id, stage));
            }
        }
    }

    fn needs(&self, stage: Stage, flags: Flags) -> bool {
        let (policy, is_patient) = (self.policy, !flags.contains(Flags::NOW));
        match stage {
            _ if self.is_starting() => false,
            Stage::AwaitingSuccessor => is_patient && policy.is_managed && !policy.is_clustered,
            Stage::Draining => is_patient,
            Stage::HandingOver => policy.is_clustered,
            Stage::SecuringLog | Stage::Gone => true,
            // Data that is half loaded must not replace the files that it comes from.
            Stage::Saving => {
                let is_wanted = flags.contains(Flags::SAVE) || policy.has_save_points;
                is_wanted && !flags.contains(Flags::NOSAVE) && self.require_whole().is_ok()
            }
        }
    }
}
