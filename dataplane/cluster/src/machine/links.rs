//! Links. A node dials every other and sends on that link; on the links that it accepts, it only answers.

use std::sync::Arc;

use super::{Action, Cluster};
use crate::{
    Address, Node, NodeId, Time,
    message::{Body, Greeting, Packet},
};

/// The most links that are kept from nodes that have not made themselves known.
const MAX_STRANGERS: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u64);

#[derive(Clone, Debug)]
pub struct Dial {
    pub link: LinkId,
    /// Where the node last was.
    pub ip: Arc<str>,
    pub port: u16,
    /// A managed node's name, which may lead to other addresses.
    pub name: Arc<str>,
    /// Counts the dials since it last answered, so that the driver can take those addresses in turn.
    pub attempt: usize,
}

/// The IPs of a link.
#[derive(Clone, Debug)]
pub struct Ends {
    pub local: Arc<str>,
    pub remote: Arc<str>,
}

pub struct LinkInfo {
    pub id: LinkId,
    pub node: NodeId,
    pub is_inbound: bool,
    pub created: Time,
}

pub(super) struct Link {
    /// A node or a handshake. An inbound link has none until a known node speaks on it.
    pub peer: Option<NodeId>,
    pub is_inbound: bool,
    /// Once it is connected.
    pub ends: Option<Ends>,
    /// On a managed node, not until the other end has shown that it belongs to the deployment.
    pub is_trusted: bool,
    pub created: Time,
}

/// An address that CLUSTER MEET has named, and whose node has not yet answered.
pub(super) struct Handshake {
    pub address: Address,
    pub link: Option<LinkId>,
    pub next_dial: Time,
    pub deadline: Time,
}

impl Cluster {
    fn add_link(&mut self, peer: Option<NodeId>, ends: Option<Ends>) -> LinkId {
        self.last_link.0 += 1;
        let link = Link { peer, is_inbound: ends.is_some(), ends, is_trusted: !self.is_managed(), created: self.now };
        self.links.insert(self.last_link, link);
        self.last_link
    }

    /// Names a link that another node has opened, unless there are too many.
    pub fn accepted(&mut self, ends: Ends) -> Option<LinkId> {
        (self.links.len() < 2 * self.nodes.len() + self.handshakes.len() + MAX_STRANGERS)
            .then(|| self.add_link(None, Some(ends)))
    }

    pub fn connected(&mut self, id: LinkId, ends: Ends) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.ends = Some(ends);
        let is_meeting = link.peer.is_some_and(|peer| self.handshakes.contains_key(&peer));
        self.greet(id, if is_meeting { Greeting::Meet } else { Greeting::Ping });
    }

    /// The link has broken, or could not be made.
    pub fn closed(&mut self, id: LinkId) {
        let Some(peer) = self.links.remove(&id).and_then(|link| link.peer) else { return };
        if let Some(handshake) = self.handshakes.get_mut(&peer) {
            handshake.link = None;
        } else if let Some(node) = self.nodes.get_mut(&peer) {
            node.contact.outbound.take_if(|link| *link == id);
            node.contact.inbound.take_if(|link| *link == id);
        }
    }

    pub(super) fn close(&mut self, id: LinkId) {
        self.closed(id);
        self.output.actions.push(Action::Close(id));
    }

    pub(super) fn close_links(&mut self, is_unwanted: impl Fn(&Link) -> bool) {
        let unwanted: Vec<_> = self.links.iter().filter(|(_, link)| is_unwanted(link)).map(|(id, _)| *id).collect();
        unwanted.into_iter().for_each(|id| self.close(id));
    }

    fn redial_pause(&self) -> u64 {
        (self.settings.node_timeout / 10).clamp(100, 1000)
    }

    /// Dials a node that has no link. A dial counts as a ping, so one that cannot be reached comes to be suspected.
    pub(super) fn dial(&mut self, id: NodeId) {
        let (now, pause) = (self.now, self.redial_pause());
        let node = self.known(id);
        node.contact.awaited_since.get_or_insert(now);
        if node.contact.outbound.is_none() && !(node.address.ip.is_empty() && node.name.is_empty()) {
            let link = self.add_link(Some(id), None);
            let Node { address, name, contact, .. } = self.known(id);
            let (ip, port) = (address.ip.clone(), address.bus_port);
            let dial = Dial { link, ip, port, name: name.clone(), attempt: contact.dials };
            (contact.outbound, contact.next_dial, contact.dials) = (Some(link), now + pause, contact.dials + 1);
            self.output.actions.push(Action::Dial(dial));
        }
    }

    pub(super) fn dial_handshakes(&mut self) {
        let is_due = |handshake: &Handshake| handshake.link.is_none() && handshake.next_dial <= self.now;
        let due: Vec<_> = self.handshakes.iter().filter(|(_, it)| is_due(it)).map(|(id, _)| *id).collect();
        for id in due {
            let (link, next_dial) = (self.add_link(Some(id), None), self.now + self.redial_pause());
            let Some(handshake) = self.handshakes.get_mut(&id) else { continue };
            (handshake.link, handshake.next_dial) = (Some(link), next_dial);
            let (ip, port) = (handshake.address.ip.clone(), handshake.address.bus_port);
            self.output.actions.push(Action::Dial(Dial { link, ip, port, name: Arc::default(), attempt: 0 }));
        }
    }

    pub(super) fn tend_links(&mut self) {
        let now = self.now;
        for (_, handshake) in self.handshakes.extract_if(.., |_, it| it.deadline <= now).collect::<Vec<_>>() {
            tracing::warn!("No node answered at {}:{}", handshake.address.ip, handshake.address.bus_port);
            handshake.link.into_iter().for_each(|link| self.close(link));
        }
        let stuck: Vec<_> = self.links.iter().filter(|(_, link)| self.is_stuck(link)).map(|(id, _)| *id).collect();
        stuck.into_iter().for_each(|link| self.close(link));
        let is_due = |node: &&Node| node.contact.outbound.is_none() && node.contact.next_dial <= now;
        let due: Vec<_> = self.others().filter(is_due).map(|node| node.id).collect();
        due.into_iter().for_each(|id| self.dial(id));
        self.dial_handshakes();
    }

    /// A link can be dead while its node is well, so a new one is tried before the node is suspected.
    fn is_stuck(&self, link: &Link) -> bool {
        let (timeout, age) = (self.settings.node_timeout, self.now.since(link.created));
        match link.peer {
            None => age > timeout.max(10_000),
            Some(_) if link.is_inbound => false,
            Some(_) if link.ends.is_none() || !link.is_trusted => age > timeout.clamp(1000, 3000),
            Some(peer) => {
                age > timeout
                    && self.node(peer).is_some_and(|Node { contact, .. }| {
                        let waited = contact.awaited_since.map_or(0, |since| self.now.since(since));
                        let silence = self.now.since(contact.last_heard.unwrap_or_default());
                        waited > timeout / 2 && (silence > timeout / 2 || waited > 2 * timeout)
                    })
            }
        }
    }

    /// The link on which a node can be sent anything.
    pub(super) fn link_to(&self, node: &Node) -> Option<LinkId> {
        node.contact.outbound.filter(|id| self.links.get(id).is_some_and(|link| link.ends.is_some() && link.is_trusted))
    }

    pub(super) fn links_to(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<LinkId> {
        self.nodes().filter(|node| is_wanted(node)).filter_map(|node| self.link_to(node)).collect()
    }

    pub fn is_connected(&self, node: &Node) -> bool {
        node.id == self.me || self.link_to(node).is_some()
    }

    pub(super) fn send_packet(&mut self, links: Vec<LinkId>, packet: Packet) {
        if !links.is_empty() {
            self.traffic.sent[packet.kind() as usize] += links.len() as u64;
            self.output.actions.push(Action::Send(links, packet));
        }
    }

    pub(super) fn send(&mut self, links: Vec<LinkId>, body: Body) {
        if !links.is_empty() {
            self.send_packet(links, Packet::Full(self.header(), body));
        }
    }

    /// Of a link that is still open.
    pub fn remote_ip(&self, id: LinkId) -> Option<&str> {
        Some(&self.links.get(&id)?.ends.as_ref()?.remote)
    }

    /// The links with known nodes.
    pub fn links(&self) -> impl Iterator<Item = LinkInfo> {
        self.links.iter().filter_map(|(id, link)| {
            let node = self.node(link.peer?)?.id;
            Some(LinkInfo { id: *id, node, is_inbound: link.is_inbound, created: link.created })
        })
    }

    pub(crate) fn handshakes(&self) -> impl Iterator<Item = (NodeId, &Address)> {
        self.handshakes.iter().map(|(id, handshake)| (*id, &handshake.address))
    }
}
