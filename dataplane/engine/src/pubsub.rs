//! Subscriptions, and the delivery of published messages to the subscribers' mailboxes.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use parking_lot::RwLock;
use redshank_resp::{Protocol, Reply, glob};

use crate::{ClientClass, ClientId, Context, Engine, Origin, Peer};

/// What a subscription is to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

type Subscribers = HashMap<Box<[u8]>, Vec<Arc<Peer>>>;

#[derive(Default)]
pub(crate) struct PubSub([RwLock<Subscribers>; 3]);

/// One session's subscriptions.
#[derive(Default)]
pub(crate) struct Subscriptions([BTreeSet<Box<[u8]>>; 3]);

impl Subscriptions {
    #[inline]
    pub fn counts(&self) -> [usize; 3] {
        self.0.each_ref().map(BTreeSet::len)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeSet::is_empty)
    }

    pub fn names(&self, topic: Topic) -> Vec<Box<[u8]>> {
        self.0[topic as usize].iter().cloned().collect()
    }

    /// Forgets the shard channels that have been revoked.
    #[cold]
    pub fn reconcile(&mut self, all: &PubSub, peer: &Peer) {
        let own = &mut self.0[Topic::ShardChannel as usize];
        if own.is_empty() {
            return;
        }
        let subscribers = all.read(Topic::ShardChannel);
        let is_kept = |name: &[u8]| subscribers.get(name).is_some_and(|peers| peers.iter().any(|it| it.id == peer.id));
        own.extract_if(.., |name| !is_kept(name)).for_each(|name| peer.release_name(&name));
        if self.is_empty() {
            peer.set_class(ClientClass::Normal);
        }
    }
}

impl PubSub {
    pub fn read(&self, topic: Topic) -> impl std::ops::Deref<Target = Subscribers> {
        self.0[topic as usize].read()
    }
}

/// A message that is encoded at most once for each protocol, however many clients get it.
pub(crate) struct Message<W> {
    write: W,
    encoded: [Reply; 2],
}

impl<W: Fn(&mut Reply)> Message<W> {
    pub fn new(write: W) -> Self {
        Self { write, encoded: Default::default() }
    }

    pub fn send(&mut self, cx: &Context, peer: &Peer) {
        let protocol = peer.protocol();
        let encoded = &mut self.encoded[usize::from(protocol == Protocol::Resp3)];
        if encoded.is_empty() {
            encoded.set_protocol(protocol);
            (self.write)(encoded);
        }
        peer.deliver(cx.engine, &cx.settings().client_output_buffer_limit, encoded.as_bytes(), cx.receipt());
    }
}

impl Engine {
    /// Gives a message to this process's subscribers alone. It takes no part of the keyspace.
    pub fn publish_locally(&self, channel: &str, payload: &str) {
        let mut session = self.internal_session(None, Origin::Server);
        Context::new(self, &mut session).publish(Topic::Channel, channel.as_bytes(), payload.as_bytes());
    }
}

impl Context<'_> {
    pub(crate) fn subscribe(&mut self, topic: Topic, name: &[u8]) {
        if self.session.subscriptions.0[topic as usize].insert(name.into()) {
            self.session.peer.hold_name(name);
            self.session.peer.set_class(ClientClass::PubSub);
            let mut subscribers = self.engine.pubsub.0[topic as usize].write();
            subscribers.entry(name.into()).or_default().push(self.session.peer.clone());
        }
    }

    pub(crate) fn unsubscribe(&mut self, topic: Topic, name: &[u8]) {
        if !self.session.subscriptions.0[topic as usize].remove(name) {
            return;
        }
        self.session.peer.release_name(name);
        let mut subscribers = self.engine.pubsub.0[topic as usize].write();
        if let Some(peers) = subscribers.get_mut(name) {
            peers.retain(|peer| peer.id != self.session.peer.id);
            if peers.is_empty() {
                subscribers.remove(name);
            }
        }
        if self.session.subscriptions.is_empty() {
            self.session.peer.set_class(ClientClass::Normal);
        }
    }

    /// Ends the subscriptions to the shard channels that have left this shard, and tells their clients.
    pub(crate) fn revoke_shard_channels(&self, has_left: impl Fn(&[u8]) -> bool) {
        let mut subscribers = self.engine.pubsub.0[Topic::ShardChannel as usize].write();
        let revoked: Subscribers = subscribers.extract_if(|name, _| has_left(name)).collect();
        if revoked.is_empty() {
            return;
        }
        let mut counts = HashMap::<ClientId, usize>::new();
        subscribers
            .values()
            .chain(revoked.values())
            .flatten()
            .for_each(|peer| *counts.entry(peer.id).or_default() += 1);
        drop(subscribers);
        // Each session then reconciles its own list, before it runs anything that its client sends in answer.
        self.engine.advance_epoch();
        for (name, peer) in revoked.iter().flat_map(|(name, peers)| peers.iter().map(move |peer| (name, peer))) {
            let left = *counts.entry(peer.id).and_modify(|count| *count -= 1).or_default();
            let write = |out: &mut Reply| {
                out.push(3);
                out.bulk("sunsubscribe");
                out.bulk(name);
                out.count(left);
            };
            Message::new(write).send(self, peer);
        }
    }

    pub(crate) fn unsubscribe_all(&mut self) {
        for topic in Topic::ALL {
            self.session.subscriptions.names(topic).iter().for_each(|name| self.unsubscribe(topic, name));
        }
    }

    /// Delivers a message, and counts the subscriptions that got it.
    pub(crate) fn publish(&self, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
        let send = |peers: &[Arc<Peer>], parts: &[&[u8]]| {
            let mut message = Message::new(|out: &mut Reply| {
                out.push(parts.len());
                parts.iter().for_each(|part| out.bulk(part));
            });
            peers.iter().for_each(|peer| message.send(self, peer));
            peers.len()
        };
        let kind: &[u8] = if topic == Topic::ShardChannel { b"smessage" } else { b"message" };
        let mut count =
            self.engine.pubsub.read(topic).get(channel).map_or(0, |peers| send(peers, &[kind, channel, payload]));
        if topic == Topic::Channel {
            for (pattern, peers) in self.engine.pubsub.read(Topic::Pattern).iter() {
                if glob::matches(pattern, channel) {
                    count += send(peers, &[b"pmessage", pattern, channel, payload]);
                }
            }
        }
        count
    }
}
