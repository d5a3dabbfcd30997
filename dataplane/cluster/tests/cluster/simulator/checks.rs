//! What must hold at every step, and what agreement is.

use std::collections::{BTreeMap, BTreeSet};

use redshank_cluster::{message::*, *};

use super::World;

#[derive(Default)]
pub struct History {
    /// Every claim since then has come from an election. An epoch that a node takes by itself can be another's too,
    /// until the two meet.
    pub is_strict: bool,
    pub is_taking_over: bool,
    /// All that each host has claimed in each epoch.
    claims: BTreeMap<Epoch, BTreeMap<usize, SlotSet>>,
    /// The candidate, by epoch and voter.
    votes: BTreeMap<(Epoch, usize), usize>,
    /// The candidates, by epoch and the voter's shard.
    backed: BTreeMap<(Epoch, NodeId), BTreeSet<usize>>,
    pub elected: BTreeMap<Epoch, usize>,
    /// The hosts that have been given a published message.
    pub deliveries: Vec<usize>,
}

impl World {
    pub(super) fn check_claim(&mut self, host: usize, is_promoted: bool) {
        let (seed, myself) = (self.seed, self.node(host).myself());
        let (epoch, slots) = (myself.config_epoch, myself.slots.clone());
        if is_promoted && !slots.is_empty() && !self.history.is_taking_over {
            let votes = self.history.votes.range((epoch, 0)..(epoch.next(), 0)).filter(|(_, it)| **it == host).count();
            let shards = self.node(host).nodes().filter(|node| node.is_voter()).map(|node| node.shard);
            let shards = shards.collect::<BTreeSet<_>>().len();
            assert!(2 * votes > shards, "seed {seed}: host {host} is promoted by {votes} of {shards}");
            let rival = self.history.elected.insert(epoch, host);
            // A primary that has been replaced and does not know it yet can vote against its successor.
            let is_split = |(at, _): &(Epoch, _), backed: &BTreeSet<_>| {
                *at == epoch && backed.contains(&host) && rival.is_some_and(|rival| backed.contains(&rival))
            };
            self.history.is_strict &= !self.history.backed.iter().any(|(key, backed)| is_split(key, backed));
            let rival = rival.filter(|_| self.history.is_strict);
            assert_eq!(rival, None, "seed {seed}: host {host} is the second to win epoch {epoch}");
        }
        if self.history.is_strict {
            let claims = self.history.claims.entry(epoch).or_default();
            let rival = claims.iter().find(|(other, claimed)| **other != host && claimed.overlaps(&slots));
            assert_eq!(rival, None, "seed {seed}: host {host} claims the same slots in epoch {epoch}");
            let claimed = claims.entry(host).or_default();
            *claimed = claimed.with(&slots);
        }
    }

    pub(super) fn check_packet(&mut self, from: usize, to: usize, packet: &Packet) {
        let (seed, Packet::Full(header, body)) = (self.seed, packet) else { return };
        if *body == Body::Vote {
            let (epoch, file) = (header.current_epoch, self.hosts[from].nodes_file.as_ref().unwrap());
            assert!(file.ends_with(&format!("lastVoteEpoch {epoch}\n")), "seed {seed}: a vote is not on disk");
            let earlier = self.history.votes.insert((epoch, from), to);
            assert_eq!(earlier, None, "seed {seed}: host {from} votes twice in epoch {epoch}");
            let shard = self.node(from).myself().shard;
            self.history.backed.entry((epoch, shard)).or_default().insert(to);
        }
        let deployment = |host: usize| self.hosts[host].settings.membership.as_ref().map(|it| &it.deployment);
        if deployment(from).is_some() && deployment(from) != deployment(to) {
            let is_bare = matches!(body, Body::Gossip(Greeting::Ping | Greeting::Meet, it) if it.rumours.is_empty());
            assert!(is_bare, "seed {seed}: host {from} sends a stranger {body:?}");
        }
    }

    /// Whether these hosts know just each other, see each as it sees itself, and all serve.
    pub fn agree(&self, members: &[usize]) -> bool {
        let own = || members.iter().map(|&host| (host, self.node(host).myself()));
        let epochs: Vec<_> = own().filter(|(_, node)| node.is_voter()).map(|(_, node)| node.config_epoch).collect();
        let is_placed =
            |node: &Node| node.is_primary() || own().any(|(_, it)| Some(it.id) == node.primary() && it.is_primary());
        let is_seen_right = |view: &Cluster, (host, real): (usize, &Node)| {
            view.node(real.id).is_some_and(|seen| {
                (seen.role, seen.shard, &seen.slots) == (real.role, real.shard, &real.slots)
                    && (seen.config_epoch == real.config_epoch || !real.is_voter())
                    && (seen.is_up() && view.is_connected(seen) && seen.address.ip == self.hosts[host].ip)
            })
        };
        let sees_all = |view: &Cluster| {
            (view.is_up() && view.standing() != Standing::Recovering && !view.is_failing_over())
                && view.nodes().count() == members.len()
                && own().all(|member| is_seen_right(view, member))
        };
        epochs.iter().collect::<BTreeSet<_>>().len() == epochs.len()
            && members.iter().all(|&host| sees_all(self.node(host)))
            && own().all(|(_, node)| is_placed(node))
    }

    /// Ends every fault, and waits for agreement.
    pub fn heal(&mut self) -> u64 {
        (self.loss, self.delay) = (0, 3);
        for index in self.all() {
            let host = &mut self.hosts[index];
            (host.side, host.frozen_until, host.resolves) = (0, Time(0), true);
            self.start(index);
        }
        self.run_until("the nodes agree", |world| world.agree(&world.all()))
    }
}
