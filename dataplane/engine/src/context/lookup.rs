//! Finds keys. A key past its time is removed here, before any handler can see it.

use redshank_store::{DbIndex, Entry, Found, Key, Millis, value::Stored};

use super::Context;
use crate::{Error, Origin, Result, State, command::Flags, events::Event, eviction::usage, stats::Count};

impl Context<'_> {
    /// The key's entry, as a use of the key that counts for eviction and, in a read, for the hit rate.
    #[inline]
    pub fn entry(&mut self, key: Key) -> Option<&Entry> {
        let at = self.use_key(key)?;
        Some(self.data(key).get(at))
    }

    /// The key's entry, leaving its last use as it is. A read still counts for the hit rate.
    pub fn inspect(&mut self, key: Key) -> Option<&Entry> {
        let at = self.locate(self.session.db, key);
        self.count_lookup(key, at.is_some());
        Some(self.data(key).get(at?))
    }

    pub fn exists(&mut self, key: Key) -> bool {
        self.inspect(key).is_some()
    }

    /// The key's value, which must be a `T`. Strings have [`Context::string`].
    #[inline]
    pub fn read<T: Stored>(&mut self, key: Key) -> Result<Option<&T>> {
        self.entry(key).map(|entry| entry.get().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// Like [`Context::read`], for a handler that also needs the context while it holds the value.
    pub fn read_shared<T: Stored>(&mut self, key: Key) -> Result<(&Self, Option<&T>)> {
        let at = self.use_key(key);
        Ok((self, at.map(|at| self.data(key).get(at).get().ok_or(Error::WRONG_TYPE)).transpose()?))
    }

    #[inline]
    pub fn string(&mut self, key: Key) -> Result<Option<&[u8]>> {
        self.entry(key).map(|entry| entry.as_string().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// The entries of several keys at once.
    pub fn entries(&mut self, keys: &[Key]) -> Vec<Option<&Entry>> {
        // Expiring one key can move another, so all are looked up again afterwards.
        let live: Vec<bool> = keys.iter().map(|&key| self.use_key(key).is_some()).collect();
        let find = |(&key, live): (&Key, bool)| self.raw_entry(self.session.db, key).filter(|_| live);
        keys.iter().zip(live).map(find).collect()
    }

    /// The values of several keys, which must all be a `T`.
    pub fn read_all<T: Stored>(&mut self, keys: &[Key]) -> Result<Vec<Option<&T>>> {
        let entries = self.entries(keys).into_iter();
        entries.map(|entry| entry.map(|entry| entry.get().ok_or(Error::WRONG_TYPE)).transpose()).collect()
    }

    /// The key's entry as it is stored, even past its time, and with no effect at all.
    #[inline]
    pub fn raw_entry(&self, db: DbIndex, key: Key) -> Option<&Entry> {
        let data = self.data(key);
        data.find(db, key).map(|at| data.get(at))
    }

    /// Whether something with this expiry is gone, for this client.
    #[inline]
    pub fn is_expired(&self, expiry: Option<Millis>) -> bool {
        expiry.is_some_and(|expiry| expiry.has_passed(self.horizon()))
    }

    /// Whatever expired before this instant is gone, for this client.
    #[inline]
    pub fn horizon(&self) -> Millis {
        let sees_all =
            self.session.origin == Origin::Replay || (self.session.is_import_source && self.settings().import_mode);
        if sees_all { Millis(i64::MIN) } else { self.now() }
    }

    /// Whether an expiry that a command sets removes the key at once. On a replica only the primary removes keys.
    #[inline]
    pub fn is_due_already(&self, expiry: Millis) -> bool {
        expiry <= self.horizon() && !self.engine.state().contains(State::REPLICA) && !self.settings().import_mode
    }

    #[inline]
    pub(super) fn use_key(&mut self, key: Key) -> Option<Found> {
        let at = self.locate(self.session.db, key);
        self.count_lookup(key, at.is_some());
        if !self.session.no_touch {
            self.mark_used(self.data(key).get(at?));
        }
        at
    }

    #[inline(always)]
    pub(crate) fn mark_used(&self, entry: &Entry) {
        entry.set_stamp(usage::after_use(entry.stamp(), self.now(), self.settings()));
    }

    #[inline(always)]
    fn count_lookup(&mut self, key: Key, found: bool) {
        if self.frame.flags.contains(Flags::WRITE) {
            return;
        }
        self.count(if found { Count::Hits } else { Count::Misses }, 1);
        if !found {
            self.notify(Event::KEY_MISS, key);
        }
    }

    #[inline(always)]
    pub(crate) fn locate(&mut self, db: DbIndex, key: Key) -> Option<Found> {
        let data = self.data(key);
        let at = data.find(db, key)?;
        if !self.is_expired(data.get(at).expiry()) {
            return Some(at);
        }
        self.meet_expired(db, key, at);
        None
    }

    #[cold]
    fn meet_expired(&mut self, db: DbIndex, key: Key, at: Found) {
        if self.frame.flags.contains(Flags::WRITE) || (self.may_remove_keys() && !self.access.is_reading()) {
            self.remove_expired(db, key, at);
        }
    }

    /// Like [`Context::locate`], for a read that meets keys by chance. Their removals are not logged as a transaction.
    pub(crate) fn is_live(&mut self, db: DbIndex, key: Key) -> bool {
        let is_live = self.locate(db, key).is_some();
        if !self.is_nested() {
            self.commit();
        }
        is_live
    }

    /// A replica, and a primary that imports, takes a live copy or whose writes are paused, only hide what has expired.
    pub(crate) fn may_remove_keys(&self) -> bool {
        !self.engine.state().intersects(State::REPLICA | State::PAUSED | State::COPYING) && !self.settings().import_mode
    }
}
