//! Elections. A replica needs the votes of a majority of the voters, and each votes once in an epoch.

use std::{cmp::Reverse, collections::BTreeSet};

use super::{Cluster, LinkId};
use crate::{
    Epoch, Liveness, Node, NodeId, Role, Time,
    message::{Body, Header, Marks, Packet},
};

/// How long a replica leaves to each sibling with a better claim.
const RANK_DELAY: u64 = 1000;
/// The same for each other shard that is to elect, since two elections in one epoch split the votes.
const SHARD_DELAY: u64 = 100;
/// The longest wait for the siblings' offsets.
const SIBLING_WAIT: u64 = 250;
/// A verdict younger than this may not have reached the voters yet.
const FRESH_VERDICT: u64 = 500;
const FIRST_RETRY: u64 = 400;

pub(super) struct Election {
    began: Time,
    next_round: Time,
    rounds: u32,
    /// Of the latest round.
    epoch: Option<Epoch>,
    votes: BTreeSet<NodeId>,
}

impl Cluster {
    fn may_stand(&self) -> bool {
        let accepts_any_copy = self.settings.max_unlinked.is_none() && !self.is_managed();
        !self.settings.never_stands && (self.is_synced() || accepts_any_copy)
    }

    pub(super) fn review_election(&mut self) {
        let (now, is_forced) = (self.now, self.is_cleared_to_stand());
        let is_fit = !self.local.is_stopping && !self.local.is_loading;
        let is_open = |primary: &&Node| is_forced || (primary.has_failed() && self.may_stand());
        let primary = self.my_primary().filter(is_open).filter(|it| !it.claimed().is_empty() && is_fit);
        let Some(primary) = primary.map(|primary| primary.id) else {
            self.election = None;
            return;
        };
        let Some(election) = &self.election else {
            self.election = Some(Election { began: now, next_round: now, rounds: 0, epoch: None, votes: [].into() });
            self.ping(|node| node.primary() == Some(primary));
            return self.review_election();
        };
        if election.votes.len() >= self.quorum()
            && let Some(epoch) = election.epoch
        {
            tracing::info!("Won the election of epoch {epoch}");
            self.replace_primary(epoch);
        } else if now >= election.next_round && (is_forced || self.is_my_turn(primary, election)) {
            self.ask_for_votes(primary, is_forced);
        }
    }

    fn is_my_turn(&self, primary: NodeId, election: &Election) -> bool {
        let siblings = || self.replicas_of(primary).filter(|it| it.id != self.me && it.is_up() && !it.never_stands);
        let merit = |node: &Node| (node.offset, Reverse(node.id));
        let rank = siblings().filter(|sibling| merit(sibling) > merit(self.myself())).count() as u64;
        let is_ahead = |node: &&Node| node.has_failed() && node.is_voter() && node.id < primary;
        let shards =
            self.nodes().filter(is_ahead).filter(|node| self.replicas_of(node.id).any(Node::is_up)).count() as u64;
        let waited = self.now.since(election.began);
        let knows_offsets = siblings().all(|sibling| sibling.contact.last_pong >= Some(election.began));
        waited >= rank * RANK_DELAY + shards * SHARD_DELAY && (knows_offsets || waited >= SIBLING_WAIT)
    }

    fn ask_for_votes(&mut self, primary: NodeId, is_forced: bool) {
        let Some(election) = &mut self.election else { return };
        self.current_epoch = self.current_epoch.next();
        let pause = (FIRST_RETRY << election.rounds.min(16)).min((2 * self.settings.node_timeout).max(2000));
        election.next_round = self.now + pause + self.random.u64(..pause / 2);
        (election.rounds, election.epoch, election.votes) = (election.rounds + 1, Some(self.current_epoch), [].into());
        tracing::info!("Standing for election in epoch {}", self.current_epoch);
        let voters = self.links_to(Node::is_voter);
        // The verdict goes ahead of the request on the same links, so there is no need to wait for it to spread.
        if matches!(self.nodes[&primary].liveness, Liveness::Failed(at) if self.now.since(at) < FRESH_VERDICT) {
            self.send(voters.clone(), Body::Fail(primary));
        }
        let mut header = self.header();
        header.marks.set(Marks::FORCED, is_forced);
        // Other candidates hear it too, and so pick a later epoch.
        self.send_packet(self.links_to(|_| true), Packet::Full(header, Body::VoteRequest));
    }

    pub(super) fn consider_vote(&mut self, link: LinkId, request: &Header) {
        if !self.myself().is_voter() {
            return;
        }
        match self.objection(request) {
            Ok(primary) => {
                tracing::info!("Voting for {} in epoch {}", self.nodes[&request.sender], self.current_epoch);
                self.last_vote_epoch = self.current_epoch;
                self.known(primary).last_vote = Some((request.sender, self.now));
                self.output.must_save = true;
                self.send(vec![link], Body::Vote);
            }
            Err(cause) => {
                tracing::info!("Not voting for {}: {cause}", self.nodes[&request.sender]);
                self.correct(link, request);
            }
        }
    }

    /// Gives the primary that the candidate may replace, or the reason why it may not.
    fn objection(&self, request: &Header) -> Result<NodeId, &'static str> {
        let primary = request.primary.and_then(|id| self.node(id)).ok_or("its primary is not known")?;
        let is_forced = request.marks.contains(Marks::FORCED);
        let is_rival = |(other, at)| other != request.sender && self.now.since(at) < self.settings.node_timeout;
        let objections = [
            (request.current_epoch < self.current_epoch, "its epoch is over"),
            (self.last_vote_epoch >= self.current_epoch, "this node has voted in that epoch"),
            (!is_forced && !primary.has_failed(), "its primary has not failed"),
            (!is_forced && primary.last_vote.is_some_and(is_rival), "this node has just voted for another replica"),
            (self.later_owner(request).is_some(), "its slots have a later owner"),
        ];
        objections.into_iter().find(|(applies, _)| *applies).map_or(Ok(primary.id), |(_, cause)| Err(cause))
    }

    pub(super) fn count_vote(&mut self, vote: &Header) {
        if let Some(election) = self.election.as_mut().filter(|election| election.epoch == Some(vote.current_epoch))
            && self.nodes[&vote.sender].is_voter()
        {
            election.votes.insert(vote.sender);
        }
    }

    pub(super) fn replace_primary(&mut self, epoch: Epoch) {
        let slots = self.leader_of(self.myself()).claimed();
        let myself = self.myself_mut();
        (myself.role, myself.config_epoch, myself.has_had_replicas) = (Role::Primary, epoch, true);
        self.transfer(&slots, self.me, true);
        self.take_up_role();
    }
}
