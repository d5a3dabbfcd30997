//! WATCH: which clients to fail when a key changes.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use redshank_store::{DbIndex, Key};

use crate::{Context, Peer, stats::Gauge};

/// The watched keys of one partition.
#[derive(Default)]
pub(crate) struct Watchers(HashMap<Box<[u8]>, Vec<Watcher>>);

struct Watcher {
    db: DbIndex,
    peer: Arc<Peer>,
}

/// A key that a session watches.
pub(crate) struct Watched {
    pub db: DbIndex,
    pub key: Box<[u8]>,
    existed: bool,
}

impl Watchers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn touch(&self, db: DbIndex, key: &[u8]) {
        for watcher in self.0.get(key).into_iter().flatten().filter(|watcher| watcher.db == db) {
            watcher.peer.watch_broken.store(true, Ordering::Release);
        }
    }

    pub fn keys(&self, db: DbIndex) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |(_, watchers)| watchers.iter().any(|it| it.db == db)).map(|(key, _)| &**key)
    }
}

impl Context<'_> {
    pub(crate) fn watch(&mut self, key: Key) {
        let (db, peer) = (self.session.db, self.session.peer.clone());
        let existed = self.locate(db, key).is_some();
        let all = &mut self.access.get_mut(key.partition()).add_interest().watchers;
        let watchers = all.0.entry(key.bytes().into()).or_default();
        if watchers.iter().any(|watcher| watcher.db == db && watcher.peer.id == peer.id) {
            return;
        }
        self.engine.stats.shift(Gauge::WatchedKeys, i64::from(watchers.is_empty()));
        peer.hold_name(key.bytes());
        watchers.push(Watcher { db, peer });
        self.session.watched.push(Watched { db, key: key.bytes().into(), existed });
    }

    /// Whether a watched key has changed or expired. Their locks must be held.
    pub(crate) fn watch_is_broken(&self) -> bool {
        let has_expired = |watched: &Watched| {
            let entry = self.raw_entry(watched.db, Key::new(&watched.key));
            watched.existed && entry.is_some_and(|entry| self.is_expired(entry.expiry()))
        };
        self.session.peer.watch_broken.load(Ordering::Acquire) || self.session.watched.iter().any(has_expired)
    }

    /// Takes the locks that it needs, unless they are held. While a script is busy it fails, and the keys stay watched,
    /// which at worst fails the next EXEC.
    pub(crate) fn unwatch_all(&mut self) -> bool {
        if !self.session.watched.is_empty() && !self.enter() {
            return false;
        }
        let id = self.session.peer.id;
        for Watched { db, key, .. } in std::mem::take(&mut self.session.watched) {
            self.session.peer.release_name(&key);
            let partition = Key::new(&key).partition();
            if !self.access.holds(partition) {
                self.access.lock([partition]);
            }
            self.access.get_mut(partition).withdraw_interest(|interests| {
                let Some(watchers) = interests.watchers.0.get_mut(&key) else { return };
                watchers.retain(|watcher| watcher.db != db || watcher.peer.id != id);
                if watchers.is_empty() {
                    interests.watchers.0.remove(&key);
                    self.engine.stats.shift(Gauge::WatchedKeys, -1);
                }
            });
        }
        self.session.peer.watch_broken.store(false, Ordering::Release);
        true
    }
}
