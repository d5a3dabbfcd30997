//! The leader's part: from standing for election to naming the new primary.

use redshank_config::HostPort;

use super::{Group, PRIMARY, election::Count};
use crate::{
    Action, Epoch, Level, Moment,
    instance::Instance,
    link::Purpose,
    local::Local,
    report::{MemberState, Role},
};

/// How long the choice waits for a replica's fresh offset.
const REPORT_WAIT: u64 = 1000;
/// How long a switchover pauses writes for the replica to catch up. Valkey's replicas report once a second.
const CATCH_UP: u64 = 2500;
/// How much longer its leader waits to see the outcome.
const HANDOVER_MARGIN: u64 = 2000;
const APPOINTMENT_TIMEOUT: u64 = 4000;
const REPEAT_AFTER: u64 = 1000;

/// A failover that someone asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// As if the primary were down, and with no election.
    Forced,
    /// The primary pauses its writes and changes places with a replica that has all of them.
    Switchover { to: Option<HostPort> },
    /// This run of this server becomes the primary, whatever it holds, in an epoch above the given one.
    Appoint { primary: HostPort, run_id: String, above: Epoch },
}

/// Why a failover does not begin, or is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such group")]
    NoSuchGroup,
    #[error("a failover is in progress")]
    InProgress,
    #[error("the sentinel is in TILT mode")]
    Tilted,
    #[error("too few sentinels can be reached")]
    NoQuorum,
    #[error("no replica is fit to be promoted")]
    NoGoodReplica,
    #[error("the primary is not in a state to hand over")]
    PrimaryUnfit,
    #[error("another server is the primary, and is up")]
    AnotherPrimary,
    #[error("the sentinel was not elected")]
    NotElected,
    #[error("the replica did not take over")]
    NotPromoted,
    #[error("the primary is back")]
    PrimaryIsBack,
    #[error("another sentinel has named a primary")]
    Overtaken,
    #[error("the group was reset or removed")]
    Reset,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Down,
    Asked(Request),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Electing,
    Selecting,
    Promoting { address: HostPort, run_id: String },
}

#[derive(Clone)]
pub(super) struct Failover {
    epoch: Epoch,
    cause: Cause,
    pub stage: Stage,
    stood_at: Moment,
    stage_since: Moment,
}

impl Failover {
    fn is_switchover(&self) -> bool {
        matches!(self.cause, Cause::Asked(Request::Switchover { .. }))
    }
}

impl Group {
    pub fn request(&mut self, local: &mut Local, request: Request) -> Result<(), Refusal> {
        let (cause, is_named) = (Cause::Asked(request.clone()), self.has_named_primary(local));
        let chosen = self.choose(local, &cause);
        let above = match &request {
            _ if self.failover.is_some() => Err(Refusal::InProgress),
            _ if local.tilted_at.is_some() => Err(Refusal::Tilted),
            Request::Forced if !is_named => Err(Refusal::PrimaryUnfit),
            Request::Switchover { .. } if !is_named || !self.has_sound_primary(local) => Err(Refusal::PrimaryUnfit),
            _ if chosen.is_none() => Err(Refusal::NoGoodReplica),
            Request::Forced => Ok(Epoch::default()),
            _ if !self.has_quorum() || self.is_forgetful() => Err(Refusal::NoQuorum),
            Request::Switchover { .. } => Ok(Epoch::default()),
            Request::Appoint { .. } if is_named && chosen != Some(PRIMARY) && self.has_sound_primary(local) => {
                Err(Refusal::AnotherPrimary)
            }
            Request::Appoint { above, .. } => Ok(*above),
        };
        above.map(|above| self.stand(local, cause, above))
    }

    pub(super) fn stand(&mut self, local: &mut Local, cause: Cause, above: Epoch) {
        let epoch = local.epoch.max(above).max(self.ballot.vote.epoch).next();
        self.raise_epoch(local, epoch);
        self.tell_of_group(local, "+try-failover", "");
        self.cast(local, epoch, local.identity.id);
        self.instances.iter_mut().filter(|it| it.is_server()).for_each(Instance::refresh);
        self.failover =
            Some(Failover { epoch, cause, stage: Stage::Electing, stood_at: local.now, stage_since: local.now });
    }

    /// The epoch in which it asks for votes now.
    pub(super) fn election(&self) -> Option<Epoch> {
        let asks = |it: &&Failover| it.stage == Stage::Electing && it.cause != Cause::Asked(Request::Forced);
        self.failover.as_ref().filter(asks).map(|failover| failover.epoch)
    }

    pub(super) fn is_handing_over(&self) -> bool {
        self.failover.as_ref().is_some_and(|it| it.is_switchover() && matches!(it.stage, Stage::Promoting { .. }))
    }

    /// How often to ask a server whether it has taken over, if it is about to. Clients wait meanwhile.
    pub(super) fn promotion_poll(&self, local: &Local, index: usize) -> Option<u64> {
        let failover = self.failover.as_ref()?;
        let is_it = matches!(&failover.stage, Stage::Promoting { address, .. } if self.instances[index].is_at(address));
        is_it.then(|| (local.now.since(failover.stage_since) / 10).clamp(2, 100))
    }

    /// Takes every step of its failover that it can take now.
    pub(super) fn lead(&mut self, local: &mut Local) {
        while let Some(failover) = self.failover.clone() {
            let is_needless = failover.cause == Cause::Down && self.objectively_down_since.is_none();
            let step = match &failover.stage {
                Stage::Promoting { address, run_id } => self.await_promotion(local, &failover, address, run_id),
                _ if is_needless => Err(Refusal::PrimaryIsBack),
                Stage::Electing => self.await_votes(local, &failover),
                Stage::Selecting => self.select(local, &failover),
            };
            match step {
                Ok(Some(stage)) => self.failover = Some(Failover { stage, stage_since: local.now, ..failover }),
                Ok(None) => return,
                Err(refusal) => self.give_up(local, refusal),
            }
        }
    }

    fn await_votes(&mut self, local: &mut Local, failover: &Failover) -> Result<Option<Stage>, Refusal> {
        let is_forced = failover.cause == Cause::Asked(Request::Forced);
        match if is_forced { Count::Won } else { self.count_votes(local, failover.epoch, failover.stood_at) } {
            Count::Open => Ok(None),
            Count::Lost => Err(Refusal::NotElected),
            Count::Split => {
                self.end(local, Err(Refusal::NotElected));
                self.hold_back(local, true);
                Ok(None)
            }
            Count::Won => {
                self.tell_of_group(local, "+elected-leader", "");
                local.actions.extend(local.crash.after_election.then_some(Action::Crash));
                self.tell_of_group(local, "+failover-state-select-slave", "");
                Ok(Some(Stage::Selecting))
            }
        }
    }

    fn select(&mut self, local: &mut Local, failover: &Failover) -> Result<Option<Stage>, Refusal> {
        if self.ballot.vote.epoch > failover.epoch {
            return Err(Refusal::Overtaken);
        }
        // A link that has just been cut is waited for too, as its replica may be the best.
        let is_awaited = |it: &Instance| !it.is_down() && it.report_since(failover.stood_at).is_none();
        if self.replicas().any(is_awaited) && !local.has_reached(failover.stood_at + REPORT_WAIT) {
            return Ok(None);
        }
        let index = self.choose(local, &failover.cause).ok_or(Refusal::NoGoodReplica)?;
        self.tell(local, Level::Warning, "+selected-slave", index, "");
        self.tell(local, Level::Notice, "+failover-state-send-slaveof-noone", index, "");
        match failover.is_switchover() {
            true if !self.has_sound_primary(local) => return Err(Refusal::PrimaryUnfit),
            true => self.begin_handover(local, index),
            false => self.assign(local, index, None),
        }
        self.tell(local, Level::Notice, "+failover-state-wait-promotion", index, "");
        let chosen = &self.instances[index];
        let run_id = chosen.current_report().map(|report| report.run_id.clone()).unwrap_or_default();
        Ok(Some(Stage::Promoting { address: chosen.address.clone(), run_id }))
    }

    fn begin_handover(&mut self, local: &mut Local, index: usize) {
        // Clients stay paused until they are dropped, so that none is told READONLY. A managed member sees to that itself.
        if !local.is_managed() {
            let pause = (CATCH_UP + HANDOVER_MARGIN).to_string();
            self.send(local, PRIMARY, &["CLIENT", "PAUSE", &pause, "WRITE"], Purpose::Handover);
        }
        // The primary knows its replica by the address that INFO gave.
        let to = self.instances[index].address.clone();
        let words = ["FAILOVER", "TO", &to.host, &to.port.to_string(), "TIMEOUT", &CATCH_UP.to_string()];
        self.send(local, PRIMARY, &words, Purpose::Handover);
    }

    pub(super) fn handover_refused(&mut self, local: &mut Local) {
        if self.is_handing_over() {
            self.give_up(local, Refusal::PrimaryUnfit);
        }
    }

    fn await_promotion(
        &mut self,
        local: &mut Local,
        failover: &Failover,
        address: &HostPort,
        run_id: &str,
    ) -> Result<Option<Stage>, Refusal> {
        let index = self.find_server(address).ok_or(Refusal::NotPromoted)?;
        let chosen = &self.instances[index];
        let report = chosen.report_since(failover.stage_since);
        // One that has restarted may have lost the data for which it was chosen.
        if report.is_some_and(|report| report.run_id != run_id) {
            return Err(Refusal::NotPromoted);
        }
        if report.is_some_and(|report| report.role == Role::Primary && report.state != MemberState::Unassigned) {
            self.complete(local, failover, index);
            return Ok(None);
        }
        let timeout = match failover.cause {
            Cause::Asked(Request::Switchover { .. }) => CATCH_UP + HANDOVER_MARGIN,
            Cause::Asked(Request::Appoint { .. }) => APPOINTMENT_TIMEOUT,
            _ => self.options.failover_timeout,
        };
        let is_overtaken = self.ballot.vote.epoch > failover.epoch;
        if (index != PRIMARY && chosen.is_down()) || local.has_reached(failover.stage_since + timeout) {
            return Err(Refusal::NotPromoted);
        }
        if report.is_some() && !failover.is_switchover() && local.is_due(chosen.server.told_at, REPEAT_AFTER) {
            if is_overtaken {
                return Err(Refusal::Overtaken);
            }
            self.assign(local, index, None);
        }
        Ok(None)
    }

    fn complete(&mut self, local: &mut Local, failover: &Failover, index: usize) {
        let (old, new) = (self.primary().address.clone(), self.instances[index].address.clone());
        self.tell(local, Level::Warning, "+promoted-slave", index, "");
        local.actions.extend(local.crash.after_promotion.then_some(Action::Crash));
        self.tell_of_group(local, "+failover-state-reconf-slaves", "");
        self.switch(local, &new, failover.epoch, "leader");
        self.is_repointing = true;
        self.end(local, Ok(()));
        if let Some(old) = self.find_server(&old).filter(|_| failover.is_switchover() && !local.is_managed()) {
            // The other sentinels hear of it before the dropped clients ask them.
            (0..self.instances.len()).filter(|&index| index != old).for_each(|index| self.say_hello(local, index));
            self.drop_clients(local, old);
            self.send(local, old, &["CLIENT", "UNPAUSE"], Purpose::Other);
            [old, PRIMARY]
                .into_iter()
                .for_each(|index| self.send(local, index, &["CONFIG", "REWRITE"], Purpose::Other));
        }
    }

    /// Ends its failover, if there is one, with the primary as it was.
    pub fn give_up(&mut self, local: &mut Local, refusal: Refusal) {
        if self.failover.is_none() {
            return;
        }
        if self.is_handing_over() {
            self.send(local, PRIMARY, &["FAILOVER", "ABORT"], Purpose::Other);
            if !local.is_managed() {
                self.send(local, PRIMARY, &["CLIENT", "UNPAUSE"], Purpose::Other);
            }
        }
        self.end(local, Err(refusal));
        self.hold_back(local, false);
    }

    fn end(&mut self, local: &mut Local, outcome: Result<(), Refusal>) {
        self.failover = None;
        match outcome {
            Ok(()) => {}
            Err(Refusal::NotElected) => self.tell_of_group(local, "-failover-abort-not-elected", ""),
            Err(Refusal::NoGoodReplica) => self.tell_of_group(local, "-failover-abort-no-good-slave", ""),
            Err(Refusal::NotPromoted) => self.tell_of_group(local, "-failover-abort-slave-timeout", ""),
            Err(refusal) => self.tell_of_group(local, "-failover-abort", &format!(" #{refusal}")),
        }
        local.actions.push(Action::Ended { group: self.name.clone(), outcome });
    }
}
