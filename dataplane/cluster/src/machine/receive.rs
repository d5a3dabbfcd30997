//! What a packet does: who is believed, who joins, and where nodes are.

use super::{Action, Announcement, Cluster, LinkId, MAX_NODES};
use crate::{Address, Liveness, Node, NodeId, Role, Time, message::*, node::Dialect};

/// For how long a node that has just been met is in every ping.
const NEWS_SPAN: u64 = 2000;
/// Another node's clock may be this far ahead, and its word on a pong still be taken.
const CLOCK_SLACK: u64 = 500;

fn dialect(header: &Header, gossip: &Gossip) -> Dialect {
    if header.flags.contains(NodeFlags::READS_EXTENSIONS) || gossip.shard.is_some() {
        Dialect::Full
    } else if header.marks.contains(Marks::EXTENSIONS) {
        Dialect::Hostname
    } else {
        Dialect::Plain
    }
}

impl Cluster {
    pub fn receive(&mut self, id: LinkId, packet: Packet) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.ends.is_some()) else { return };
        self.traffic.received[packet.kind() as usize] += 1;
        if let Packet::Full(_, Body::Gossip(_, gossip)) = &packet {
            let theirs = gossip.presence.as_ref().map(|presence| &presence.membership.deployment);
            link.is_trusted = theirs == self.settings.membership.as_ref().map(|membership| &membership.deployment);
        }
        if !link.is_trusted {
            tracing::debug!("Closed a link of the bus with a node of another deployment");
            return self.close(id);
        }
        match packet {
            Packet::Full(header, body) => self.receive_full(id, &header, body),
            Packet::Light(publication) => {
                if let Some(sender) = link.peer.and_then(|peer| self.nodes.get_mut(&peer)) {
                    sender.contact.last_heard = Some(self.now);
                    self.output.actions.push(Action::Deliver(publication));
                }
            }
            Packet::Foreign => {}
        }
    }

    fn receive_full(&mut self, link: LinkId, header: &Header, body: Body) {
        let greeting = if let Body::Gossip(greeting, _) = body { Some(greeting) } else { None };
        if !self.identify(link, header, greeting) {
            if let Body::Gossip(Greeting::Ping | Greeting::Meet, gossip) = &body {
                self.greet_stranger(link, Greeting::Pong, dialect(header, gossip), false);
            }
            return;
        }
        self.current_epoch = self.current_epoch.max(header.current_epoch).max(header.config_epoch);
        let now = self.now;
        let sender = self.known(header.sender);
        let is_first = sender.contact.last_heard.replace(now).is_none();
        sender.offset = header.offset;
        self.output.has_news |= is_first;
        match body {
            Body::Gossip(greeting, gossip) => self.hear_gossip(link, header, greeting, *gossip),
            Body::Fail(id) => self.hear_of_failure(id),
            Body::Publish(publication) => self.output.actions.push(Action::Deliver(publication)),
            Body::VoteRequest => self.consider_vote(link, header),
            Body::Vote => self.count_vote(header),
            Body::Update { owner, epoch, slots } => self.hear_of_claim(owner, epoch, &slots),
            Body::PauseRequest => self.begin_handover(header),
        }
    }

    /// Ties the link to the sender, whom it may take into the table. It tells whether that is another, known node.
    fn identify(&mut self, id: LinkId, header: &Header, greeting: Option<Greeting>) -> bool {
        let (link, sender) = (&self.links[&id], header.sender);
        let is_known = |cluster: &Self| sender != cluster.me && cluster.nodes.contains_key(&sender);
        match link.peer {
            Some(peer) if peer == sender => return is_known(self),
            Some(peer) if self.handshakes.contains_key(&peer) => {
                self.handshakes.remove(&peer);
                self.admit(id, header, true);
                if !is_known(self) {
                    self.close(id);
                    return false;
                }
                let older = self.known(sender).contact.outbound.replace(id);
                older.into_iter().for_each(|older| self.close(older));
            }
            Some(peer) => {
                // A managed node is looked for by its name.
                if !link.is_inbound && !self.is_managed() {
                    tracing::warn!("Another node answers at the address of {}", self.nodes[&peer]);
                    self.known(peer).address.ip = "".into();
                    self.touch();
                }
                self.close(id);
                return false;
            }
            None => {
                // Belonging to the deployment is as good as an introduction. A node that has lost its table relies on
                // it. It waits out a ban even if it asks to meet, or the others' gossip would remove it again from its
                // new role.
                let is_welcome = match self.is_managed() {
                    true => greeting.is_some() && !self.bans.contains_key(&sender),
                    false => greeting == Some(Greeting::Meet),
                };
                if is_welcome {
                    self.admit(id, header, greeting == Some(Greeting::Meet));
                }
                if !is_known(self) {
                    return false;
                }
                let older = self.known(sender).contact.inbound.replace(id);
                older.into_iter().for_each(|older| self.close(older));
            }
        }
        self.links.entry(id).and_modify(|link| link.peer = Some(sender));
        true
    }

    fn address_of(&self, link: LinkId, header: &Header) -> Option<Address> {
        let ip = if header.ip.is_empty() { &self.links.get(&link)?.ends.as_ref()?.remote } else { &header.ip };
        Some(Address::new(ip.clone(), header.ports, self.settings.uses_tls))
    }

    fn admit(&mut self, link: LinkId, header: &Header, is_news: bool) {
        let news_until = if is_news { self.now + NEWS_SPAN } else { Time(0) };
        if let Some(node) = self.address_of(link, header).and_then(|address| self.add_node(header.sender, address)) {
            node.contact.news_until = news_until;
            self.bans.remove(&header.sender);
            self.announce(if is_news { Announcement::AtTick } else { Announcement::None });
        }
    }

    /// Unless it is known already.
    fn add_node(&mut self, id: NodeId, address: Address) -> Option<&mut Node> {
        if self.nodes.contains_key(&id) || self.nodes.len() >= MAX_NODES {
            return None;
        }
        self.touch();
        let node = self.nodes.entry(id).or_insert(Node::new(id, id, address));
        tracing::info!("Learnt of the node {node}");
        Some(node)
    }

    fn hear_gossip(&mut self, link: LinkId, header: &Header, greeting: Greeting, gossip: Gossip) {
        let (id, dialect) = (header.sender, dialect(header, &gossip));
        let is_answer = greeting == Greeting::Pong && self.nodes[&id].contact.outbound == Some(link);
        let is_first_answer = is_answer && self.nodes[&id].contact.dials > 0;
        self.locate(link, header, greeting);
        let sender = self.known(id);
        sender.contact.dialect = sender.contact.dialect.max(dialect);
        sender.contact.reads_light = header.flags.contains(NodeFlags::READS_LIGHT);
        sender.never_stands = header.flags.contains(NodeFlags::NEVER_STANDS);
        sender.condition = gossip.presence.as_ref().map(|presence| presence.condition);
        let name = gossip.presence.as_ref().map_or(&sender.name, |presence| &presence.membership.name);
        // A node leaves its extensions out until it knows that they will be read.
        let labels = if gossip.shard.is_some() || dialect != Dialect::Full { &gossip.labels } else { &sender.labels };
        if (name, labels) != (&sender.name, &sender.labels) {
            (sender.name, sender.labels) = (name.clone(), labels.clone());
            self.touch();
        }
        self.known(id).contact.has_forgotten_its_claim = self.has_forgotten_its_claim(header);
        // What a node that needs a reminder says of its role is only what it has forgotten.
        if self.reminder_for(&self.nodes[&id]).is_none() {
            self.hear_role(header, gossip.shard);
        }
        if is_answer {
            self.hear_answer(id);
        }
        gossip.bans.iter().for_each(|(banned, seconds)| self.hear_of_ban(id, *banned, *seconds));
        gossip.rumours.iter().for_each(|rumour| self.hear_rumour(id, rumour));
        self.hear_of_pause(header);
        self.hear_of_recovery(id, gossip.presence.and_then(|presence| presence.successor), gossip.reminder);
        // Until the first answer, this node held back what the other might not read or might have no right to.
        if greeting != Greeting::Pong || is_first_answer {
            self.greet_stranger(link, Greeting::Pong, dialect, greeting == Greeting::Meet);
        }
        self.correct(link, header);
        if self.nodes[&id].contact.outbound.is_none() && greeting != Greeting::Pong {
            self.dial(id);
        }
    }

    /// Learns from a link where the sender is, and where this node is.
    fn locate(&mut self, id: LinkId, header: &Header, greeting: Greeting) {
        let (link, Some(mut address)) = (&self.links[&id], self.address_of(id, header)) else { return };
        let Some(ends) = link.ends.clone() else { return };
        let is_inbound = link.is_inbound;
        if is_inbound && self.settings.address.ip.is_empty() && (!self.has_learnt_ip || greeting == Greeting::Meet) {
            self.has_learnt_ip = true;
            if std::mem::replace(&mut self.myself_mut().address.ip, ends.local.clone()) != ends.local {
                self.touch();
            }
        }
        // A node may be dialled at one of its addresses and dial from another. So a ping from elsewhere tells of a move
        // only while the known address is not answering.
        let node = &self.nodes[&header.sender];
        let is_reached = node.contact.awaited_since.is_none() && self.link_to(node).is_some();
        if is_inbound
            && header.ip.is_empty()
            && (is_reached || greeting == Greeting::Pong)
            && !node.address.ip.is_empty()
        {
            address.ip = node.address.ip.clone();
        }
        self.relocate(header.sender, address, is_inbound);
    }

    fn relocate(&mut self, id: NodeId, address: Address, should_redial: bool) {
        let node = self.known(id);
        if node.address == address {
            return;
        }
        let has_moved = (&node.address.ip, node.address.bus_port) != (&address.ip, address.bus_port);
        node.address = address;
        tracing::info!("The node {node} has a new address");
        if let Some(link) = node.contact.outbound.filter(|_| has_moved && should_redial) {
            node.contact.dials = 0;
            self.close(link);
        }
        self.touch();
    }

    fn hear_of_ban(&mut self, sender: NodeId, id: NodeId, seconds: u64) {
        let may_go = self.node(id).is_some_and(|node| !(self.is_managed() && node.is_voter()));
        if may_go && ![Some(self.me), Some(sender), self.myself().primary()].contains(&Some(id)) {
            self.remove(id, seconds.saturating_mul(1000));
        }
    }

    pub(super) fn remove(&mut self, id: NodeId, ban: u64) {
        self.close_links(|link| link.peer == Some(id));
        self.nodes.remove(&id).into_iter().for_each(|node| tracing::info!("Forgot the node {node}"));
        for node in self.nodes.values_mut() {
            node.reports.remove(&id);
            if node.primary() == Some(id) {
                node.role = Role::Replica(None);
            }
        }
        self.migrating.retain(|_, peer| *peer != id);
        self.importing.retain(|_, peer| *peer != id);
        self.bans.insert(id, self.now + ban);
        self.touch();
    }

    fn hear_rumour(&mut self, sender: NodeId, rumour: &Rumour) {
        let (now, id, uses_tls) = (self.now, rumour.id, self.settings.uses_tls);
        if id == self.me || id == sender {
            return;
        }
        let address = || Address::new(rumour.ip.clone(), rumour.ports, uses_tls);
        let has_address =
            !rumour.ip.is_empty() && !rumour.flags.intersects(NodeFlags::NO_ADDRESS | NodeFlags::HANDSHAKE);
        let is_down = rumour.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
        let Some(node) = self.nodes.get_mut(&id) else {
            if has_address
                && !self.bans.contains_key(&id)
                && let Some(node) = self.add_node(id, address())
            {
                node.role = if rumour.flags.contains(NodeFlags::REPLICA) { Role::Replica(None) } else { Role::Primary };
                node.liveness =
                    if rumour.flags.contains(NodeFlags::FAILED) { Liveness::Failed(now) } else { Liveness::Up };
                self.dial(id);
            }
            return;
        };
        if is_down {
            return self.hear_report(sender, id);
        }
        node.reports.remove(&sender);
        let answered = Time(u64::from(rumour.pong_received) * 1000);
        if node.reports.is_empty() && answered <= now + CLOCK_SLACK {
            node.contact.vouched = node.contact.vouched.max(answered);
        }
        // The sender reaches a node that this one does not. Its word counts only if it is newer than this node's own.
        let is_lost = !node.is_up() && node.contact.awaited_since.is_some() || node.address.ip.is_empty();
        if is_lost && has_address && rumour.ping_sent == 0 && answered > node.contact.last_heard.unwrap_or_default() {
            self.relocate(id, address(), true);
        }
    }
}
