//! Decoding. No length is trusted, and no text gets through that could break a line of `nodes.conf`.

use std::sync::Arc;

use super::*;
use crate::{Epoch, Labels, Membership, NodeId, SlotSet, message::*, node::is_field};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(&'static str);

type Result<T> = std::result::Result<T, Malformed>;

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or(Malformed("it is shorter than its parts"))
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N]> {
        Ok(self.take(N)?.try_into().expect("it has that length"))
    }

    fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    fn u16(&mut self) -> Result<u16> {
        self.array().map(|bytes| u16::from_be_bytes(*bytes))
    }

    fn u32(&mut self) -> Result<u32> {
        self.array().map(|bytes| u32::from_be_bytes(*bytes))
    }

    fn u64(&mut self) -> Result<u64> {
        self.array().map(|bytes| u64::from_be_bytes(*bytes))
    }

    fn id(&mut self) -> Result<NodeId> {
        self.optional_id()?.ok_or(Malformed("an id is missing"))
    }

    fn optional_id(&mut self) -> Result<Option<NodeId>> {
        match self.take(NodeId::LEN)? {
            [0, ..] => Ok(None),
            text => NodeId::parse(text).map(Some).ok_or(Malformed("an id is not valid")),
        }
    }

    fn slots(&mut self) -> Result<SlotSet> {
        self.array().map(|bitmap| redshank_store::SlotSet::from_bitmap(bitmap).into())
    }

    fn ip(&mut self) -> Result<Arc<str>> {
        let text = before_zero(self.take(IP_FIELD)?);
        let is_valid = text.len() < IP_FIELD && is_field(text);
        is_valid.then(|| String::from_utf8_lossy(text).into()).ok_or(Malformed("an address is not valid"))
    }

    /// A text after its length.
    fn counted(&mut self) -> Result<&'a str> {
        let length = self.u16()?;
        str::from_utf8(self.take(length.into())?).map_err(|_| Malformed("a name is not valid"))
    }
}

fn before_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

struct Prefix {
    length: usize,
    first_port: u16,
    kind: Option<Kind>,
    is_light: bool,
    rumours: u16,
}

fn prefix(input: &mut Input) -> Result<Prefix> {
    if input.array()? != SIGNATURE {
        return Err(Malformed("it lacks the signature of the cluster bus"));
    }
    let (length, version, first_port, number) = (input.u32()? as usize, input.u16()?, input.u16()?, input.u16()?);
    let (kind, is_light) = (Kind::ALL.get(usize::from(number & !LIGHT)).map(|(kind, _)| *kind), number & LIGHT != 0);
    let is_bulky = kind.is_some_and(|kind| kind.is_publication() || kind == Kind::Module);
    let limit = if is_bulky { HEADER + 8 + MAX_PUBLICATION } else { MAX_PACKET };
    if version != VERSION {
        return Err(Malformed("its version is not known"));
    }
    if !(if is_light { PREFIX } else { HEADER }..=limit).contains(&length) {
        return Err(Malformed("its length is out of range"));
    }
    Ok(Prefix { length, first_port, kind, is_light, rumours: input.u16()? })
}

/// The length of the whole packet that begins so.
pub fn packet_length(start: &[u8; PREFIX]) -> Result<usize> {
    prefix(&mut Input(start)).map(|prefix| prefix.length)
}

/// Reads exactly one packet.
pub fn decode(bytes: &[u8]) -> Result<Packet> {
    let input = &mut Input(bytes);
    let prefix = prefix(input)?;
    let packet = match prefix.kind {
        _ if prefix.length != bytes.len() => return Err(Malformed("it is not as long as it says")),
        None | Some(Kind::Module) => return Ok(Packet::Foreign),
        Some(kind) if prefix.is_light && kind.is_publication() => Packet::Light(publication(input, kind)?),
        Some(_) if prefix.is_light => return Err(Malformed("its type has no light form")),
        Some(kind) => full(input, &prefix, kind)?,
    };
    if input.0.is_empty() { Ok(packet) } else { Err(Malformed("it is longer than its parts")) }
}

fn full(input: &mut Input, prefix: &Prefix, kind: Kind) -> Result<Packet> {
    let (current_epoch, config_epoch, offset) = (Epoch(input.u64()?), Epoch(input.u64()?), input.u64()?);
    let (sender, slots, primary, ip) = (input.id()?, input.slots()?, input.optional_id()?, input.ip()?);
    let (extensions, _unused) = (input.u16()?, input.take(30)?);
    let ports = Ports { first: prefix.first_port, second: input.u16()?, bus: input.u16()? };
    let (flags, is_down) = (NodeFlags::from_bits_truncate(input.u16()?), input.byte()? != 0);
    let marks = Marks::from_bits_truncate(input.take(3)?[0]);
    let extensions = if marks.contains(Marks::EXTENSIONS) { extensions } else { 0 };
    let mut greeting = |greeting| Ok(Body::Gossip(greeting, gossip(input, prefix.rumours, extensions)?.into()));
    let body = match kind {
        Kind::Ping => greeting(Greeting::Ping)?,
        Kind::Pong => greeting(Greeting::Pong)?,
        Kind::Meet => greeting(Greeting::Meet)?,
        Kind::Fail => Body::Fail(input.id()?),
        Kind::Publish | Kind::PublishShard => Body::Publish(publication(input, kind)?),
        Kind::VoteRequest => Body::VoteRequest,
        Kind::Vote => Body::Vote,
        Kind::Update => Body::Update { epoch: Epoch(input.u64()?), owner: input.id()?, slots: input.slots()? },
        Kind::PauseRequest => Body::PauseRequest,
        Kind::Module => return Ok(Packet::Foreign),
    };
    let header =
        Header { sender, current_epoch, config_epoch, slots, offset, primary, ip, ports, flags, is_down, marks };
    Ok(Packet::Full(Box::new(header), body))
}

fn publication(input: &mut Input, kind: Kind) -> Result<Arc<Publication>> {
    let (channel, message) = (input.u32()? as usize, input.u32()? as usize);
    let (channel, message) = (input.take(channel)?.to_vec(), input.take(message)?.to_vec());
    Ok(Arc::new(Publication { channel, message, is_for_shard: kind == Kind::PublishShard }))
}

fn rumour(input: &mut Input) -> Result<Rumour> {
    let (id, ping_sent, pong_received, ip) = (input.id()?, input.u32()?, input.u32()?, input.ip()?);
    let (first, bus, flags, second, _unused) = (input.u16()?, input.u16()?, input.u16()?, input.u16()?, input.u16()?);
    let (ports, flags) = (Ports { first, second, bus }, NodeFlags::from_bits_truncate(flags));
    Ok(Rumour { id, ping_sent, pong_received, ip, ports, flags })
}

fn gossip(input: &mut Input, rumours: u16, extensions: u16) -> Result<Gossip> {
    let rumours = (0..rumours).map(|_| rumour(input)).collect::<Result<_>>()?;
    let (mut gossip, mut labels) = (Gossip { rumours, ..Gossip::default() }, Labels::default());
    for _ in 0..extensions {
        let (length, kind, _unused) = (input.u32()? as usize, input.u16()?, input.u16()?);
        let length = length.checked_sub(8).filter(|length| length.is_multiple_of(8));
        let body = &mut Input(input.take(length.ok_or(Malformed("an extension has a wrong length"))?)?);
        let text = || String::from_utf8_lossy(before_zero(body.0)).into_owned();
        match kind {
            extension::HOSTNAME => labels.hostname = text(),
            extension::NICKNAME => labels.nickname = text(),
            extension::ZONE => labels.zone = text(),
            extension::CLIENT_IPV4 => labels.client_ipv4 = text(),
            extension::CLIENT_IPV6 => labels.client_ipv6 = text(),
            extension::CLIENT_PORT => labels.client_port = body.u16()?,
            extension::CLIENT_TLS_PORT => labels.client_tls_port = body.u16()?,
            extension::BAN => gossip.bans.push((body.id()?, body.u64()?)),
            extension::SHARD => gossip.shard = Some(body.id()?),
            extension::PRESENCE => gossip.presence = Some(presence(body)?),
            extension::REMINDER => gossip.reminder = Some(reminder(body)?),
            _ => {}
        }
    }
    Ok(Gossip { labels: Arc::new(labels.cleaned()), ..gossip })
}

fn presence(input: &mut Input) -> Result<Presence> {
    let standing = match input.byte()? {
        0 => Standing::Blank,
        1 => Standing::Recovering,
        2 => Standing::Serving,
        _ => return Err(Malformed("a node's standing is not known")),
    };
    let [is_synced, is_loading, is_stopping, has_keys] = input.array()?.map(|byte| byte != 0);
    let data = Recency { era: input.u64()?, offset: input.u64()?, has_keys };
    let (successor, deployment, name) = (input.optional_id()?, input.counted()?, input.counted()?);
    if !is_field(name.as_bytes()) {
        return Err(Malformed("a name is not valid"));
    }
    Ok(Presence {
        membership: Membership { deployment: deployment.into(), name: name.into() },
        condition: Condition { standing, is_synced, is_loading, is_stopping, data },
        successor,
    })
}

fn reminder(input: &mut Input) -> Result<Reminder> {
    let (shard, epoch, primary, slots) = (input.id()?, Epoch(input.u64()?), input.optional_id()?, input.slots()?);
    let replicas = (0..input.u16()?).map(|_| input.id()).collect::<Result<_>>()?;
    Ok(Reminder { shard, epoch, primary, slots, replicas })
}
