//! Client-side caching: tells a client when a key that it has read, or a key with a prefix that it named, changes.

mod readers;
mod trackers;

use std::{collections::BTreeMap, sync::Arc};

pub(crate) use readers::Readers;
use redshank_resp::{Protocol, Reply, Request};
use redshank_store::{Key, PartitionId};
pub(crate) use trackers::Tracking;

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
        self.engine.tracking.change(|trackers| {
            trackers.set(peer, mode.clone());
            self.engine.set_state(State::BROADCASTING, trackers.has_prefixes());
        });
        peer.profile.lock().tracking.clone_from(&mode);
        peer.note_change();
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
            if let Some(before) = readers.add(key, self.session.peer.id) {
                self.engine.stats.shift(Gauge::TrackedItems, 1);
                if before == 0 {
                    self.engine.stats.shift(Gauge::TrackedKeys, 1);
                }
            }
        });
    }

    /// Tells those who have read a key that it has changed, and forgets them.
    pub(crate) fn invalidate(&mut self, key: Key, by_client: bool) {
        let mut ids = None;
        self.access.get_mut(key.partition()).withdraw_interest(|it| ids = it.readers.remove(key.bytes()));
        let Some(ids) = ids else { return };
        self.engine.stats.shift(Gauge::TrackedKeys, -1);
        self.engine.stats.shift(Gauge::TrackedItems, -(ids.len() as i64));
        let trackers = self.engine.tracking.read(self.session.worker);
        for (peer, mode) in ids.iter().filter_map(|id| trackers.get(*id)) {
            if mode.prefixes().is_empty() && !(by_client && self.is_own_change(peer, mode)) {
                self.send_invalidation(peer, mode, Some(&[key.bytes()]));
            }
        }
    }

    fn is_own_change(&self, peer: &Peer, mode: &TrackingMode) -> bool {
        mode.no_loop && peer.id == self.session.peer.id
    }

    /// Notes a key that has changed, if some client tracks a prefix of it.
    #[cold]
    pub(crate) fn note_broadcast(&mut self, key: &[u8], by_client: bool) {
        if self.engine.tracking.read(self.session.worker).prefixes_of(key).next().is_some() {
            self.broadcasts.push((key.into(), by_client));
        }
    }

    /// Tells those who track by prefix of the keys that a command has changed, in one message for each prefix.
    #[cold]
    pub(crate) fn broadcast_changes(&mut self) {
        let mut changed = std::mem::take(&mut self.broadcasts);
        changed.sort_unstable();
        changed.dedup();
        let trackers = self.engine.tracking.read(self.session.worker);
        let mut by_prefix = BTreeMap::<_, Vec<_>>::new();
        for change in &changed {
            trackers.prefixes_of(&change.0).for_each(|prefix| by_prefix.entry(prefix).or_default().push(change));
        }
        for (prefix, changes) in by_prefix {
            let keys = |with_own: bool| {
                let wanted = changes.iter().filter(|(_, by_client)| with_own || !by_client);
                let mut keys: Vec<&[u8]> = wanted.map(|(key, _)| &**key).collect();
                keys.dedup();
                keys
            };
            let all = keys(true);
            for (peer, mode) in trackers.of_prefix(prefix) {
                let unasked = self.is_own_change(peer, mode).then(|| keys(false));
                if let keys @ [_, ..] = &unasked.as_ref().unwrap_or(&all)[..] {
                    self.send_invalidation(peer, mode, Some(keys));
                }
            }
        }
    }

    /// Tells every tracking client to drop its cache.
    pub(crate) fn invalidate_everything(&self) {
        let trackers = self.engine.tracking.read(self.session.worker);
        trackers.all().for_each(|(peer, mode)| self.send_invalidation(peer, mode, None));
    }

    /// Forgets who has read what. With `lazily`, that is freed on another thread. Everything must be held.
    pub(crate) fn forget_reads(&mut self, lazily: bool) {
        let mut forgotten = Vec::new();
        for id in PartitionId::all() {
            self.access.get_mut(id).withdraw_interest(|it| forgotten.push(std::mem::take(&mut it.readers)));
        }
        for gauge in [Gauge::TrackedKeys, Gauge::TrackedItems] {
            self.engine.stats.shift(gauge, -(self.engine.stats.gauge(gauge) as i64));
        }
        if lazily && !forgotten.is_empty() {
            self.engine.reclaimer.drop_later(forgotten, 0, 0);
        }
    }

    /// Invalidates keys until no more than `tracking-table-max-keys` are tracked. It takes its own locks.
    pub(crate) fn limit_tracked_keys(&mut self) {
        let (stats, most) = (&self.engine.stats, self.settings().tracking_table_max_keys as u64);
        let excess = || if most == 0 { 0 } else { stats.gauge(Gauge::TrackedKeys).saturating_sub(most) };
        let start = fastrand::u8(..);
        for id in PartitionId::all().map(|id| PartitionId(id.0.wrapping_add(start))).take_while(|_| excess() > 0) {
            // Any keys will do, so it waits for no partition.
            if !self.access.lock_unless([id], || true) {
                continue;
            }
            let readers = self.access.get_mut(id).interests().into_iter().flat_map(|it| it.readers.keys());
            let keys: Vec<_> = readers.take(excess() as usize).map(<[u8]>::to_vec).collect();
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
