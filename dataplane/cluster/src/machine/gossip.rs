//! Whom this node pings, and what it says.

use std::sync::Arc;

use super::{Cluster, LinkId};
use crate::{Labels, Liveness, Node, Time, message::*, node::Dialect};

const FEWEST_RUMOURS: usize = 3;
const MAX_BANS: usize = 1024;
const SPARE_PING_PERIOD: u64 = 1000;

impl Cluster {
    pub(super) fn header(&self) -> Box<Header> {
        let (myself, leader) = (self.myself(), self.leader_of(self.myself()));
        let mut flags = NodeFlags::MYSELF | NodeFlags::READS_EXTENSIONS | NodeFlags::READS_LIGHT | flags_of(myself);
        flags.set(NodeFlags::NEVER_STANDS, myself.never_stands || self.local.is_stopping);
        Box::new(Header {
            sender: self.me,
            current_epoch: self.current_epoch,
            config_epoch: leader.config_epoch,
            slots: leader.claimed(),
            offset: myself.offset,
            primary: myself.primary(),
            ip: self.settings.address.ip.clone(),
            ports: myself.address.ports(self.settings.uses_tls),
            flags,
            is_down: !self.is_up,
            marks: Marks::EXTENSIONS,
        })
    }

    pub(super) fn greet(&mut self, link: LinkId, greeting: Greeting) {
        self.greet_stranger(link, greeting, Dialect::Plain, false);
    }

    /// `dialect` is for a peer that is not in the table. With `tells_all`, no node is left out.
    pub(super) fn greet_stranger(&mut self, id: LinkId, greeting: Greeting, dialect: Dialect, tells_all: bool) {
        let Some(link) = self.links.get(&id) else { return };
        let (peer_id, is_trusted, now) = (link.peer, link.is_trusted, self.now);
        if let Some(peer) = peer_id.and_then(|peer| self.nodes.get_mut(&peer)).filter(|_| greeting == Greeting::Ping) {
            peer.contact.awaited_since.get_or_insert(now);
        }
        let mut random = self.random.fork();
        let (myself, peer) = (self.myself(), peer_id.and_then(|peer| self.node(peer)));
        let (mut header, mut gossip) = (self.header(), Gossip { presence: self.presence(), ..Gossip::default() });
        if let Some(offset) = peer.and_then(|peer| self.paused_offset_for(peer.id)) {
            (header.offset, header.marks) = (offset, header.marks | Marks::PAUSED);
        }
        match if self.is_managed() { Dialect::Full } else { peer.map_or(dialect, |peer| peer.contact.dialect) } {
            Dialect::Plain => {}
            Dialect::Hostname => {
                gossip.labels = Arc::new(Labels { hostname: myself.labels.hostname.clone(), ..Labels::default() });
            }
            Dialect::Full => {
                (gossip.labels, gossip.shard) = (myself.labels.clone(), Some(myself.shard));
                let bans = self.bans.iter().map(|(id, until)| (*id, until.since(now) / 1000));
                gossip.bans = bans.filter(|(_, seconds)| is_trusted && *seconds > 0).take(MAX_BANS).collect();
            }
        }
        if is_trusted {
            gossip.reminder = peer.and_then(|peer| self.reminder_for(peer));
            gossip.rumours = self.rumours(peer, tells_all || gossip.reminder.is_some(), &mut random);
        }
        self.send_packet(vec![id], Packet::Full(header, Body::Gossip(greeting, gossip.into())));
    }

    /// Tells of every suspect and newcomer, and of a random few of the rest.
    fn rumours(&self, listener: Option<&Node>, tells_all: bool, random: &mut fastrand::Rng) -> Vec<Rumour> {
        let listener = listener.map(|node| node.id);
        let (mut chosen, mut rest): (Vec<_>, Vec<_>) = self
            .others()
            .filter(|node| Some(node.id) != listener)
            .partition(|node| tells_all || self.is_unreachable(node) || node.contact.news_until > self.now);
        let wanted = FEWEST_RUMOURS.max(self.nodes.len() * self.settings.gossip_percent / 100).min(rest.len());
        chosen.extend((0..wanted).map(|_| rest.swap_remove(random.usize(..rest.len()))));
        let seconds = |time: Time| (time.0 / 1000) as u32;
        let rumour = |node: &Node| Rumour {
            id: node.id,
            ping_sent: seconds(node.contact.awaited_since.unwrap_or_default()),
            pong_received: seconds(node.contact.last_pong.unwrap_or_default().max(node.contact.vouched)),
            ip: node.address.ip.clone(),
            ports: node.address.ports(self.settings.uses_tls),
            flags: flags_of(node) | if node.address.ip.is_empty() { NodeFlags::NO_ADDRESS } else { NodeFlags::empty() },
        };
        chosen.into_iter().map(rumour).collect()
    }

    /// Whether others may still need this node's word that it is down.
    fn is_unreachable(&self, node: &Node) -> bool {
        node.liveness == Liveness::Suspected || (node.has_failed() && node.is_voter())
    }

    pub(super) fn pong_to(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        self.links_to(is_wanted).into_iter().for_each(|link| self.greet(link, Greeting::Pong));
    }

    pub(super) fn ping(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        self.links_to(is_wanted).into_iter().for_each(|link| self.greet(link, Greeting::Ping));
    }

    /// A node is suspected a node timeout after its first unanswered ping, so the time between pings adds to an outage.
    /// Where the voters are few, they can afford to ping each other often.
    pub(super) fn send_pings(&mut self) {
        let (now, timeout, shard) = (self.now, self.settings.node_timeout, self.myself().shard);
        let usual = self.settings.ping_interval.unwrap_or(timeout / 2);
        let voters = self.nodes().filter(|node| node.is_voter()).count() as u64;
        let among_voters = (voters * voters * 10).max(timeout / 10).min(usual);
        let is_watchful = self.myself().is_voter() && among_voters < usual && self.settings.ping_interval.is_none();
        self.ping(|node| {
            let since_pong = now.since(node.contact.last_pong.unwrap_or_default());
            // One that answers others needs no ping to show that it is alive, but its claims must still be heard.
            let is_vouched_for = node.shard != shard && node.is_up() && now.since(node.contact.vouched) < usual;
            let interval = if is_vouched_for { usual.max(2 * timeout) } else { usual };
            let interval = if is_watchful && node.is_voter() { among_voters } else { interval };
            node.contact.awaited_since.is_none() && since_pong >= interval
        });
        if now >= self.next_spare_ping {
            self.next_spare_ping = now + SPARE_PING_PERIOD;
            let idle = self.others().filter(|node| node.contact.awaited_since.is_none());
            let oldest = idle.min_by_key(|node| node.contact.last_pong).map(|node| node.id);
            self.ping(|node| Some(node.id) == oldest);
        }
    }

    /// Passes a published message on to every node, or to those of this shard.
    pub fn publish(&mut self, publication: Publication) {
        let (leader, publication) = (self.leader_of(self.myself()).id, Arc::new(publication));
        let listens = |node: &Node| !publication.is_for_shard || node.primary().unwrap_or(node.id) == leader;
        let light = self.links_to(|node| listens(node) && node.contact.reads_light);
        let full = self.links_to(|node| listens(node) && !node.contact.reads_light);
        self.send_packet(light, Packet::Light(publication.clone()));
        self.send(full, Body::Publish(publication));
    }
}

fn flags_of(node: &Node) -> NodeFlags {
    let mut flags = if node.is_primary() { NodeFlags::PRIMARY } else { NodeFlags::REPLICA };
    flags.set(NodeFlags::SUSPECTED, node.liveness == Liveness::Suspected);
    flags.set(NodeFlags::FAILED, node.has_failed());
    flags.set(NodeFlags::NEVER_STANDS, node.never_stands);
    flags
}
