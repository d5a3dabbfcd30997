//! Encoding.

use super::*;
use crate::{NodeId, message::*};

const EXTENSION_COUNT_AT: usize = 2214;

struct Output(Vec<u8>);

impl Output {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn u16(&mut self, number: u16) -> &mut Self {
        self.bytes(&number.to_be_bytes())
    }

    fn u32(&mut self, number: u32) -> &mut Self {
        self.bytes(&number.to_be_bytes())
    }

    fn u64(&mut self, number: u64) -> &mut Self {
        self.bytes(&number.to_be_bytes())
    }

    fn padded(&mut self, text: &str, width: usize) -> &mut Self {
        let end = self.0.len() + width;
        self.bytes(text.as_bytes()).0.resize(end, 0);
        self
    }

    fn id(&mut self, id: impl Into<Option<NodeId>>) -> &mut Self {
        self.padded(id.into().as_ref().map_or("", NodeId::as_str), NodeId::LEN)
    }

    fn counted(&mut self, text: &str) -> &mut Self {
        self.u16(text.len() as u16).bytes(text.as_bytes())
    }

    fn extension(&mut self, kind: u16, body: impl FnOnce(&mut Self) -> &mut Self) {
        let start = self.0.len();
        body(self.u32(0).u16(kind).u16(0));
        let length = (self.0.len() - start).next_multiple_of(8);
        self.0.resize(start + length, 0);
        self.0[start..][..4].copy_from_slice(&(length as u32).to_be_bytes());
        let count = self.0[EXTENSION_COUNT_AT..].first_chunk_mut().expect("the header is written first");
        *count = (u16::from_be_bytes(*count) + 1).to_be_bytes();
    }
}

/// A publication must be within [`MAX_PUBLICATION`].
pub fn encode(packet: &Packet) -> Vec<u8> {
    let (mut out, kind) = (Output(Vec::new()), packet.kind() as u16);
    out.bytes(SIGNATURE).u32(0).u16(VERSION);
    match packet {
        Packet::Foreign => _ = out.u16(0).u16(kind | LIGHT).u16(0),
        Packet::Light(published) => publication(out.u16(0).u16(kind | LIGHT).u16(0), published),
        Packet::Full(sender, content) => {
            let rumours = if let Body::Gossip(_, gossip) = content { gossip.rumours.len() } else { 0 };
            out.0.reserve(HEADER + 104 * rumours + 256);
            header(out.u16(sender.ports.first).u16(kind).u16(rumours as u16), sender);
            body(&mut out, content);
        }
    }
    let length = out.0.len() as u32;
    out.0[4..8].copy_from_slice(&length.to_be_bytes());
    out.0
}

fn header(out: &mut Output, header: &Header) {
    out.u64(header.current_epoch.0).u64(header.config_epoch.0).u64(header.offset).id(header.sender);
    header.slots.0.write_bitmap(&mut out.0);
    out.id(header.primary).padded(&header.ip, IP_FIELD).bytes(&[0; 32]);
    out.u16(header.ports.second).u16(header.ports.bus).u16(header.flags.bits());
    out.bytes(&[header.is_down.into(), header.marks.bits(), 0, 0]);
}

fn body(out: &mut Output, body: &Body) {
    match body {
        Body::Gossip(_, content) => gossip(out, content),
        Body::Fail(id) => _ = out.id(*id),
        Body::Publish(published) => publication(out, published),
        Body::Update { owner, epoch, slots } => slots.0.write_bitmap(&mut out.u64(epoch.0).id(*owner).0),
        Body::VoteRequest | Body::Vote | Body::PauseRequest => {}
    }
}

fn publication(out: &mut Output, Publication { channel, message, .. }: &Publication) {
    out.u32(channel.len() as u32).u32(message.len() as u32).bytes(channel).bytes(message);
}

fn gossip(out: &mut Output, gossip: &Gossip) {
    for Rumour { id, ping_sent, pong_received, ip, ports, flags } in &gossip.rumours {
        out.id(*id).u32(*ping_sent).u32(*pong_received).padded(ip, IP_FIELD);
        out.u16(ports.first).u16(ports.bus).u16(flags.bits()).u16(ports.second).u16(0);
    }
    let labels = &gossip.labels;
    let texts = [
        (extension::HOSTNAME, &labels.hostname),
        (extension::NICKNAME, &labels.nickname),
        (extension::CLIENT_IPV4, &labels.client_ipv4),
        (extension::CLIENT_IPV6, &labels.client_ipv6),
        (extension::ZONE, &labels.zone),
    ];
    for (kind, text) in texts.into_iter().filter(|(_, text)| !text.is_empty()) {
        out.extension(kind, |out| out.padded(text, text.len() + 1));
    }
    let ports = [(extension::CLIENT_PORT, labels.client_port), (extension::CLIENT_TLS_PORT, labels.client_tls_port)];
    for (kind, port) in ports.into_iter().filter(|(_, port)| *port != 0) {
        out.extension(kind, |out| out.u16(port));
    }
    for (id, seconds) in &gossip.bans {
        out.extension(extension::BAN, |out| out.id(*id).u64(*seconds));
    }
    if let Some(shard) = gossip.shard {
        out.extension(extension::SHARD, |out| out.id(shard));
    }
    if let Some(Presence { membership, condition, successor }) = &gossip.presence {
        let Condition { standing, is_synced, is_loading, is_stopping, data } = *condition;
        out.extension(extension::PRESENCE, |out| {
            out.bytes(&[standing as u8]).bytes(&[is_synced, is_loading, is_stopping, data.has_keys].map(u8::from));
            out.u64(data.era).u64(data.offset).id(*successor).counted(&membership.deployment).counted(&membership.name)
        });
    }
    if let Some(Reminder { shard, epoch, primary, slots, replicas }) = &gossip.reminder {
        out.extension(extension::REMINDER, |out| {
            slots.0.write_bitmap(&mut out.id(*shard).u64(epoch.0).id(*primary).0);
            replicas.iter().fold(out.u16(replicas.len() as u16), |out, replica| out.id(*replica))
        });
    }
}
