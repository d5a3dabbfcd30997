//! Client-side caching: tells a client when a key that it has read, or a key with a prefix that it named, changes.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use parking_lot::RwLock;
use redshank_resp::{Protocol, Reply, Request};
use redshank_store::{Key, PartitionId};

use crate::{
    ClientClass, ClientId, Context, Peer, State,
    command::{Command, Flags},
    pubsub::Message,
    stats::Gauge,
};

/// The options of CLIENT TRACKING.
#[derive(Clone, Debug, Default)]
pub(crate) struct TrackingMode {
    pub redirect: Option<ClientId>,
    /// The client that gets the messages has gone.
    pub redirect_broken: bool,
    pub no_loop: bool,
    pub selection: Selection,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Selection {
    #[default]
    AllReads,
    OptIn,
    OptOut,
    Prefixes(Vec<Box<[u8]>>),
}

/// Who has read which keys of one partition, in any database.
#[derive(Default)]
pub(crate) struct Readers(HashMap<Box<[u8]>, HashSet<ClientId>>);

impl Readers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Every client that has tracking on.
#[derive(Default)]
pub(crate) struct Tracking(RwLock<HashMap<ClientId, (Arc<Peer>, TrackingMode)>>);

impl Tracking {
    pub fn clients(&self) -> usize {
        self.0.read().len()
    }

    pub fn prefixes(&self) -> usize {
        let clients = self.0.read();
        clients.values().flat_map(|(_, mode)| mode.prefixes()).collect::<HashSet<_>>().len()
    }
}

impl TrackingMode {
    /// The client that gets the messages: 0 for the tracking one itself, and -1 with tracking off.
    pub fn shown_redirect(mode: Option<&Self>) -> i64 {
        mode.map_or(-1, |mode| mode.redirect.unwrap_or_default().0 as i64)
    }

    pub fn prefixes(&self) -> &[Box<[u8]>] {
        if let Selection::Prefixes(prefixes) = &self.selection { prefixes } else { &[] }
    }
}

impl Context<'_> {
    pub(crate) fn start_tracking(&mut self, mode: TrackingMode) {
        self.set_tracking(Some(mode));
    }

    pub(crate) fn stop_tracking(&mut self) {
        if self.session.tracking.is_some() {
            self.set_tracking(None);
        }
    }

    fn set_tracking(&mut self, mode: Option<TrackingMode>) {
        let peer = &self.session.peer;
        let mut clients = self.engine.tracking.0.write();
        match &mode {
            Some(mode) => clients.insert(peer.id, (peer.clone(), mode.clone())),
            None => clients.remove(&peer.id),
        };
        self.engine.set_state(State::BROADCASTING, clients.values().any(|(_, mode)| !mode.prefixes().is_empty()));
        peer.profile.lock().tracking.clone_from(&mode);
        (self.session.tracking, self.session.caching_given) = (mode, false);
    }

    /// Notes the keys of a read, whose locks are still held.
    pub(crate) fn remember_reads(&mut self, command: &Command, request: &Request) {
        let wanted = match self.session.tracking.as_ref().map(|mode| &mode.selection) {
            Some(Selection::AllReads) => true,
            Some(Selection::OptIn) => self.session.caching_given,
            Some(Selection::OptOut) => !self.session.caching_given,
            Some(Selection::Prefixes(_)) | None => false,
        };
        if !wanted || !command.has(Flags::READONLY) || command.has(Flags::SCRIPT) {
            return;
        }
        command.visit_keys(request, |key, _| {
            let readers = &mut self.access.get_mut(Key::new(key).partition()).add_interest().readers;
            let ids = readers.0.entry(key.into()).or_default();
            self.engine.stats.shift(Gauge::TrackedKeys, i64::from(ids.is_empty()));
            self.engine.stats.shift(Gauge::TrackedItems, i64::from(ids.insert(self.session.peer.id)));
        });
    }

    /// Tells those who have read a key that it has changed, and forgets them.
    pub(crate) fn invalidate(&mut self, key: Key, by_client: bool) {
        let mut ids = None;
        self.access.get_mut(key.partition()).withdraw_interest(|it| ids = it.readers.0.remove(key.bytes()));
        let Some(ids) = ids else { return };
        self.engine.stats.shift(Gauge::TrackedKeys, -1);
        self.engine.stats.shift(Gauge::TrackedItems, -(ids.len() as i64));
        let clients = self.engine.tracking.0.read();
        for (peer, mode) in ids.iter().filter_map(|id| clients.get(id)) {
            if mode.prefixes().is_empty() && !(by_client && self.is_own_change(peer, mode)) {
                self.send_invalidation(peer, mode, Some(&[key.bytes()]));
            }
        }
    }

    fn is_own_change(&self, peer: &Peer, mode: &TrackingMode) -> bool {
        mode.no_loop && peer.id == self.session.peer.id
    }

    /// Tells those who track by prefix of the keys that a command has changed, in one message for each prefix.
    #[cold]
    pub(crate) fn broadcast_changes(&mut self) {
        let mut changed = std::mem::take(&mut self.broadcasts);
        changed.sort_unstable();
        changed.dedup();
        for (peer, mode) in self.engine.tracking.0.read().values() {
            let concerns = |by_client: bool| !(by_client && self.is_own_change(peer, mode));
            for prefix in mode.prefixes() {
                let matching =
                    changed.iter().filter(|(key, by_client)| key.starts_with(prefix) && concerns(*by_client));
                let mut keys: Vec<&[u8]> = matching.map(|(key, _)| &**key).collect();
                keys.dedup();
                if !keys.is_empty() {
                    self.send_invalidation(peer, mode, Some(&keys));
                }
            }
        }
    }

    /// Tells every tracking client to drop its cache. With `forget`, the reads go too. Everything must be held.
    pub(crate) fn invalidate_everything(&mut self, forget: bool) {
        self.engine.tracking.0.read().values().for_each(|(peer, mode)| self.send_invalidation(peer, mode, None));
        if forget {
            PartitionId::all()
                .for_each(|id| self.access.get_mut(id).withdraw_interest(|it| it.readers = <_>::default()));
            for gauge in [Gauge::TrackedKeys, Gauge::TrackedItems] {
                self.engine.stats.shift(gauge, -(self.engine.stats.gauge(gauge) as i64));
            }
        }
    }

    /// Invalidates keys until no more than `tracking-table-max-keys` are tracked. It takes its own locks.
    pub(crate) fn limit_tracked_keys(&mut self) {
        let (stats, most) = (&self.engine.stats, self.settings().tracking_table_max_keys as u64);
        let excess = || if most == 0 { 0 } else { stats.gauge(Gauge::TrackedKeys).saturating_sub(most) };
        let start = fastrand::u8(..);
        for id in PartitionId::all().map(|id| PartitionId(id.0.wrapping_add(start))).take_while(|_| excess() > 0) {
            self.access.lock([id]);
            let readers = self.access.get_mut(id).interests().into_iter().flat_map(|it| it.readers.0.keys());
            let keys: Vec<_> = readers.take(excess() as usize).cloned().collect();
            keys.iter().for_each(|key| self.invalidate(Key::new(key), false));
        }
        self.access.unlock();
    }

    /// With no keys, it means all of them.
    fn send_invalidation(&self, peer: &Arc<Peer>, mode: &TrackingMode, keys: Option<&[&[u8]]>) {
        let target = mode.redirect.map_or(Some(peer.clone()), |id| self.engine.clients.get(id));
        let Some(target) = target else { return self.report_broken_redirect(peer, mode) };
        // RESP2 has no pushes, so there the messages need a subscribed connection of their own.
        if target.protocol() == Protocol::Resp2 && (mode.redirect.is_none() || target.class() != ClientClass::PubSub) {
            return;
        }
        let write = |out: &mut Reply| {
            let head: &[&str] = if out.is_resp3() { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
            out.push(head.len() + 1);
            head.iter().for_each(|part| out.bulk(part));
            match keys {
                Some(keys) => out.bulks(keys),
                None => out.null(),
            }
        };
        Message::new(write).send(self, &target);
    }

    fn report_broken_redirect(&self, peer: &Peer, mode: &TrackingMode) {
        peer.profile.lock().tracking.iter_mut().for_each(|mode| mode.redirect_broken = true);
        let write = |out: &mut Reply| {
            out.push(2);
            out.bulk("tracking-redir-broken");
            out.int(mode.redirect.unwrap_or_default().0 as i64);
        };
        if peer.protocol() == Protocol::Resp3 {
            Message::new(write).send(self, peer);
        }
    }
}
