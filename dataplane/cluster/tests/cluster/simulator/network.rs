//! Connections, as TCP gives them: in order, stalled by a partition, and broken or delayed by loss.

use std::{collections::VecDeque, sync::Arc};

use redshank_cluster::{message::Packet, *};

use super::{Event, World};

const RETRANSMISSION: u64 = 200;

#[derive(Default)]
struct End {
    host: usize,
    /// While that side has it open.
    link: Option<LinkId>,
    /// What is on its way here. `None` is the end of the stream.
    inbox: VecDeque<(Time, Option<Packet>)>,
}

pub struct Connection {
    /// The first is the side that dials.
    ends: [End; 2],
    ip: Arc<str>,
}

impl World {
    pub(super) fn perform(&mut self, host: usize, action: Action) {
        match action {
            Action::Dial(dial) => {
                let is_named =
                    |it: &&super::Host| it.settings.membership.as_ref().is_some_and(|it| it.name == dial.name);
                let named = self.hosts.iter().filter(|it| it.resolves && dial.attempt % 2 == 1).find(is_named);
                let (ip, connection) = (named.map_or(dial.ip, |it| it.ip.clone()), self.connections.len());
                self.connections.push(Connection {
                    ends: [End { host, link: Some(dial.link), ..End::default() }, End::default()],
                    ip,
                });
                self.hosts[host].links.insert(dial.link, (connection, 0));
                let delay = self.random.u64(..=2 * self.delay);
                self.schedule(delay, Event::Connect(connection));
            }
            Action::Send(links, packet) => {
                if self.counts_bytes {
                    self.hosts[host].bytes_sent += (codec::encode(&packet).len() * links.len()) as u64;
                }
                for link in links {
                    let Some(&(connection, end)) = self.hosts[host].links.get(&link) else { continue };
                    self.check_packet(host, self.connections[connection].ends[1 - end].host, &packet);
                    self.transmit(connection, 1 - end, packet.clone());
                }
            }
            Action::Close(link) => self.hosts[host].links.remove(&link).into_iter().for_each(|end| self.hang_up(end)),
            Action::Deliver(_) => self.history.deliveries.push(host),
        }
    }

    /// A lost packet comes late, or breaks its connection, or is simply never seen.
    fn transmit(&mut self, connection: usize, to: usize, packet: Packet) {
        let delay = self.random.u64(..=self.delay);
        match (self.random.u32(..1000) < self.loss).then(|| self.random.u8(..4)) {
            None => self.post(connection, to, delay, Some(packet)),
            Some(0) => (0..2).for_each(|end| self.post(connection, end, delay, None)),
            Some(1) => {}
            Some(tries) => self.post(connection, to, delay + RETRANSMISSION * u64::from(tries), Some(packet)),
        }
    }

    fn post(&mut self, connection: usize, to: usize, delay: u64, item: Option<Packet>) {
        let end = &mut self.connections[connection].ends[to];
        if end.link.is_some() {
            end.inbox.push_back((self.now + delay, item));
            if end.inbox.len() == 1 {
                self.schedule(delay, Event::Deliver(connection, to));
            }
        }
    }

    pub(super) fn hang_up(&mut self, (connection, end): (usize, usize)) {
        let closed = &mut self.connections[connection].ends[end];
        (closed.link, closed.inbox) = (None, VecDeque::new());
        self.post(connection, 1 - end, self.delay, None);
    }

    /// Nothing answers at an address that is unused or cut off. A host with no server refuses.
    pub(super) fn connect(&mut self, connection: usize) {
        let Connection { ends: [End { host: from, link: Some(link), .. }, _], ref ip } = self.connections[connection]
        else {
            return;
        };
        let Some(to) = self.find(ip) else { return };
        if !self.is_running(to) {
            return self.post(connection, 0, 0, None);
        }
        if self.hosts[from].side != self.hosts[to].side || !self.is_awake(from) || !self.is_awake(to) {
            return self.schedule(RETRANSMISSION, Event::Connect(connection));
        }
        let (near, far) = (self.hosts[from].ip.clone(), self.hosts[to].ip.clone());
        let accepted = self.ask(to, |node| node.accepted(Ends { local: far.clone(), remote: near.clone() })).unwrap();
        self.connections[connection].ends[1] = End { host: to, link: Some(accepted), ..End::default() };
        self.hosts[to].links.insert(accepted, (connection, 1));
        self.ask(from, |node| node.connected(link, Ends { local: near, remote: far }));
    }

    pub(super) fn deliver(&mut self, connection: usize, end: usize) {
        let (host, peer) =
            (self.connections[connection].ends[end].host, self.connections[connection].ends[1 - end].host);
        while let End { link: Some(link), ref inbox, .. } = self.connections[connection].ends[end]
            && let Some((due, item)) = inbox.front()
        {
            let is_stalled = !self.is_awake(host) || (item.is_some() && self.hosts[host].side != self.hosts[peer].side);
            if is_stalled || *due > self.now {
                let wait = if is_stalled { RETRANSMISSION } else { due.since(self.now) };
                return self.schedule(wait, Event::Deliver(connection, end));
            }
            match self.connections[connection].ends[end].inbox.pop_front() {
                Some((_, Some(packet))) => self.ask(host, |node| node.receive(link, packet)),
                _ => {
                    self.hosts[host].links.remove(&link);
                    self.hang_up((connection, end));
                    self.ask(host, |node| node.closed(link));
                }
            }
        }
    }
}
