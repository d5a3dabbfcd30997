//! Agreeing that the primary is down, and electing the one sentinel that may replace it in an epoch.
//!
//! A sentinel votes once in an epoch, and tells nobody of a vote, nor counts its own, until that is on disk.

use redshank_resp::Answer;

use super::{Group, PRIMARY, Request, failover::Cause};
use crate::{
    Epoch, Level, Moment, SentinelId, Vote, instance::Instance, link::Purpose, local::Local, report::MemberState,
};

/// The others notice a failure at about the same time, so at first they are asked this often.
const EAGER_ASK_PERIOD: u64 = 25;
/// Sentinels stand in the order of their ids, this far apart, so that votes are seldom split.
const STAGGER: u64 = 50;
/// The least time that a leader gets before another sentinel stands. Valkey's take a second or two.
const LEAST_PATIENCE: u64 = 3000;
const AFTER_SPLIT_VOTE: std::ops::Range<u64> = 50..500;

/// The answer to `SENTINEL IS-MASTER-DOWN-BY-ADDR`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Opinion {
    pub is_down: bool,
    pub vote: Vote,
}

pub(super) struct Ballot {
    pub vote: Vote,
    saved: Vote,
    /// The one in the save that has begun.
    saving: Vote,
    /// Set from a start with no state until it knows of every election in which it may have voted.
    forgetful_since: Option<Moment>,
    /// Since when a failover has been called for.
    needed_since: Option<Moment>,
    /// It does not stand before this.
    held_until: Moment,
    /// Its own failovers in a row that came to nothing.
    failures: u32,
}

impl Ballot {
    pub fn new(vote: Vote, forgetful_since: Option<Moment>) -> Self {
        Self {
            vote,
            saved: vote,
            saving: vote,
            forgetful_since,
            needed_since: None,
            held_until: Moment::default(),
            failures: 0,
        }
    }

    /// A failover has succeeded, so the next may begin at once.
    pub fn settle(&mut self) {
        (self.needed_since, self.held_until, self.failures) = (None, Moment::default(), 0);
    }
}

pub(super) enum Count {
    Open,
    Won,
    /// Another has won, or may have.
    Lost,
    Split,
}

impl Group {
    pub fn begin_save(&mut self) {
        self.ballot.saving = self.ballot.vote;
    }

    pub fn finish_save(&mut self) {
        self.ballot.saved = self.ballot.saving;
    }

    pub(super) fn votes_needed(&self) -> usize {
        self.majority().max(self.options.quorum)
    }

    pub(super) fn has_quorum(&self) -> bool {
        1 + self.peers().filter(|peer| peer.is_reachable()).count() >= self.votes_needed()
    }

    pub(super) fn leader_patience(&self) -> u64 {
        self.options.down_after.min(self.options.failover_timeout).max(LEAST_PATIENCE)
    }

    pub(super) fn forget_opinions(&mut self) {
        self.instances.iter_mut().for_each(|it| (it.peer.agreed_at, it.peer.asked_at) = (None, None));
    }

    /// Asks the others whether the primary is down, or for their votes.
    pub(super) fn ask_peers(&mut self, local: &mut Local) {
        let election = self.election().filter(|_| self.ballot.saved == self.ballot.vote);
        let down_for = self.primary().health.down_since.map(|since| local.now.since(since));
        if election.is_none() && (down_for.is_none() || !self.has_named_primary(local)) {
            return;
        }
        let is_eager = self.objectively_down_since.is_none() && down_for < Some(local.timing.ask_period);
        let period = if is_eager { EAGER_ASK_PERIOD } else { local.timing.ask_period };
        let purpose = Purpose::Opinion { config_epoch: self.config_epoch, election };
        for index in 0..self.instances.len() {
            let Instance { commands, peer, .. } = &self.instances[index];
            let is_asked =
                self.instances[index].is_server() || !commands.has_room() || commands.awaits(|it| *it == purpose);
            if is_asked || !(election > Some(peer.answered_in) || local.is_due(peer.asked_at, period)) {
                continue;
            }
            self.instances[index].peer.asked_at = Some(local.now);
            let (primary, id) = (self.primary().announced(local), local.identity.id);
            let (port, epoch) = (primary.port.to_string(), election.unwrap_or(local.epoch).to_string());
            let candidate = if election.is_some() { id.as_str() } else { "*" };
            let words = ["SENTINEL", "is-master-down-by-addr", &primary.host, &port, &epoch, candidate];
            self.send(local, index, &words, purpose);
        }
    }

    pub(super) fn take_opinion(&mut self, local: &Local, index: usize, election: Option<Epoch>, answer: &Answer) {
        let peer = &mut self.instances[index].peer;
        peer.answered_in = peer.answered_in.max(election.unwrap_or_default());
        let Answer::Array(parts) = answer else { return };
        let [Answer::Int(is_down), Answer::Bulk(leader), Answer::Int(epoch)] = &parts[..] else { return };
        peer.agreed_at = (*is_down == 1).then_some(local.now);
        if let Some(epoch) = u64::try_from(*epoch).ok().and_then(Epoch::new).filter(|_| election.is_some()) {
            peer.vote = Vote { epoch, leader: SentinelId::parse(leader) };
        }
    }

    pub(super) fn judge_agreement(&mut self, local: &mut Local) {
        let lasts = 5 * local.timing.ask_period;
        let agrees = |peer: &&Instance| peer.peer.agreed_at.is_some_and(|at| !local.has_reached(at + lasts));
        let agreeing = if self.primary().is_down() { 1 + self.peers().filter(agrees).count() } else { 0 };
        let is_down = agreeing >= self.options.quorum && self.has_named_primary(local);
        if is_down != self.objectively_down_since.is_some() {
            self.objectively_down_since = is_down.then_some(local.now);
            match is_down {
                true => self.tell_of_group(local, "+odown", &format!(" #quorum {agreeing}/{}", self.options.quorum)),
                false => self.tell_of_group(local, "-odown", ""),
            }
        }
    }

    /// Every candidate has its epoch on disk and in its hellos. So a sentinel that has lost its state counts all epochs
    /// as voted in, once it has heard from all the others or has outwaited any election that they had begun.
    pub(super) fn recover_memory(&mut self, local: &mut Local) {
        let Some(since) = self.ballot.forgetful_since else { return };
        let has_heard_all = self.roster.is_some() && self.peers().all(|it| it.peer.hello_at.is_some());
        if has_heard_all || local.has_reached(since + local.timing.election_timeout) {
            (self.ballot.forgetful_since, local.is_unsaved) = (None, true);
            self.ballot.vote = Vote { epoch: local.epoch, leader: None };
        }
    }

    pub fn is_forgetful(&self) -> bool {
        self.ballot.forgetful_since.is_some()
    }

    /// Gives its vote to the first who asks in an epoch.
    pub fn consider(&mut self, local: &mut Local, epoch: Epoch, candidate: SentinelId) {
        self.raise_epoch(local, epoch);
        if epoch > self.ballot.vote.epoch.max(self.config_epoch) && !self.is_forgetful() {
            self.cast(local, epoch, candidate);
            let hold = self.leader_patience() + local.random.u64(AFTER_SPLIT_VOTE);
            self.ballot.held_until = self.ballot.held_until.max(local.now + hold);
        }
    }

    pub(super) fn cast(&mut self, local: &mut Local, epoch: Epoch, leader: SentinelId) {
        (self.ballot.vote, local.is_unsaved) = (Vote { epoch, leader: Some(leader) }, true);
        self.event(local, Level::Warning, "+vote-for-leader", format!("{leader} {epoch}"));
    }

    pub fn opinion(&self, local: &Local) -> Opinion {
        let is_down = self.primary().is_down() && local.tilted_at.is_none() && self.has_named_primary(local);
        Opinion { is_down, vote: self.ballot.saved }
    }

    /// Stands for election if the primary is down or is leaving, and this sentinel could win and put that right.
    pub(super) fn stand_if_needed(&mut self, local: &mut Local) {
        let is_leaving = self.primary().current_report().is_some_and(|report| report.state == MemberState::Leaving);
        let cause = match self.objectively_down_since {
            Some(_) => Cause::Down,
            None if is_leaving && self.has_named_primary(local) => Cause::Asked(Request::Switchover { to: None }),
            None => return self.ballot.needed_since = None,
        };
        let since = *self.ballot.needed_since.get_or_insert(local.now);
        if self.failover.is_some() || self.is_forgetful() || !self.has_quorum() {
            return;
        }
        let id = local.identity.id;
        let ahead = self.peers().filter(|it| it.is_reachable() && it.peer.id.is_some_and(|other| other < id)).count();
        if !local.has_reached(since.max(self.ballot.held_until) + ahead as u64 * STAGGER) {
            return;
        }
        if self.choose(local, &cause).is_some() {
            self.stand(local, cause, Epoch::default());
        } else if cause == Cause::Down && local.has_reached(since + LEAST_PATIENCE) {
            self.tell(local, Level::Warning, "-failover-abort-no-good-slave", PRIMARY, "");
            self.ballot.held_until = local.now + self.leader_patience();
        }
    }

    pub(super) fn count_votes(&self, local: &mut Local, epoch: Epoch, since: Moment) -> Count {
        let own = Vote { epoch, leader: Some(local.identity.id) };
        let votes_for = |vote: Vote| self.peers().filter(|it| it.peer.vote == vote).count();
        if self.ballot.vote != own {
            return Count::Lost;
        }
        if self.ballot.saved == own && 1 + votes_for(own) >= self.votes_needed() {
            return Count::Won;
        }
        let is_awaited = |peer: &Instance| !peer.is_down() && peer.peer.answered_in < epoch;
        let deadline = since + local.timing.election_timeout.min(self.options.failover_timeout);
        if (self.ballot.saved != own || self.peers().any(is_awaited)) && !local.has_reached(deadline) {
            return Count::Open;
        }
        let is_ahead =
            |vote: Vote| vote.epoch > epoch || (vote.epoch == epoch && votes_for(vote) >= self.votes_needed());
        if self.peers().any(|it| is_ahead(it.peer.vote)) { Count::Lost } else { Count::Split }
    }

    /// Keeps this sentinel from standing for a time that doubles with each failure, up to twice `failover-timeout`.
    pub(super) fn hold_back(&mut self, local: &mut Local, was_split: bool) {
        let pause = local.random.u64(AFTER_SPLIT_VOTE) + if was_split { 0 } else { self.leader_patience() };
        let pause = (pause << self.ballot.failures.min(16)).min(2 * self.options.failover_timeout + pause);
        self.ballot.held_until = self.ballot.held_until.max(local.now + pause);
        self.ballot.failures += 1;
    }
}
