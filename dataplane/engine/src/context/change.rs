//! The one path by which a key changes. It keeps the dirty count, the log, WATCH, tracking, blocked clients and
//! notifications in step, so that no handler can forget one. The store sees to snapshots beneath it.

use redshank_store::{DbIndex, Entry, Found, Key, Kind, Millis, Value, value::Stored};

use super::Context;
use crate::{Error, Result, State, events::Event, eviction::usage, stats::Count};

/// What an edit returns, from which follows how many changes it made. With none, nobody is told and nothing is logged.
pub trait Outcome {
    fn changes(&self) -> usize;
}

/// A number of changes, and a result that does not tell it.
pub struct Changed<R>(pub usize, pub R);

impl<R> Outcome for Changed<R> {
    fn changes(&self) -> usize {
        self.0
    }
}

impl Outcome for usize {
    fn changes(&self) -> usize {
        *self
    }
}

impl Outcome for bool {
    fn changes(&self) -> usize {
        usize::from(*self)
    }
}

impl<R> Outcome for Option<R> {
    fn changes(&self) -> usize {
        usize::from(self.is_some())
    }
}

impl<R> Outcome for Vec<R> {
    fn changes(&self) -> usize {
        self.len()
    }
}

/// What becomes of a key's expiry when it gets a new value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Keep,
    Clear,
    At(Millis),
}

impl Expiry {
    #[inline]
    pub fn applied_to(self, old: Option<Millis>) -> Option<Millis> {
        match self {
            Self::Keep => old,
            Self::Clear => None,
            Self::At(instant) => Some(instant),
        }
    }
}

impl Context<'_> {
    /// Edits the key's value, if the key exists. A value that ends up empty takes its key with it.
    /// An edit that fails must leave the value as it was.
    #[inline]
    pub fn update<T: Stored, R: Outcome>(
        &mut self,
        key: Key,
        event: Event,
        edit: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<Option<R>> {
        self.use_key(key).map(|at| self.edit_at(key, at, event, edit)).transpose()
    }

    /// Like [`Context::update`], but a missing key starts empty, and is created if the edit changes it.
    #[inline]
    pub fn upsert<T: Stored + Default, R: Outcome>(
        &mut self,
        key: Key,
        event: Event,
        edit: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<R> {
        if let Some(at) = self.use_key(key) {
            return self.edit_at(key, at, event, edit);
        }
        let mut value = T::default();
        let outcome = edit(&mut value)?;
        if outcome.changes() > 0 && !value.is_void() {
            self.add(self.session.db, key, Entry::typed(key.bytes(), value, None));
            self.changed(key, event, outcome.changes());
        }
        Ok(outcome)
    }

    #[inline]
    fn edit_at<T: Stored, R: Outcome>(
        &mut self,
        key: Key,
        at: Found,
        event: Event,
        edit: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<R> {
        let edited = self.data_mut(key).edit(at, |value: &mut T| (edit(value), value.is_void()));
        let (outcome, is_void) = edited.ok_or(Error::WRONG_TYPE)?;
        if let Some(changes @ 1..) = outcome.as_ref().ok().map(R::changes) {
            self.changed(key, event, changes);
        }
        if is_void {
            self.data_mut(key).remove(at);
            self.notify(Event::DEL, key);
        }
        outcome
    }

    /// Makes the key hold a string, whatever it held.
    #[inline]
    pub fn set_string(&mut self, key: Key, value: &[u8], expiry: Expiry, event: Event) {
        let at = self.use_key(key);
        // The other events are edits that happen to rewrite the whole string.
        if self.notifies_overwrites() && event == Event::string("set") {
            self.notify_overwrite(self.session.db, key, at.map(|at| self.data(key).get(at).kind()), Kind::String);
        }
        self.put_string(key, at, value, expiry, event);
    }

    /// Gives the key a string made from its present one, with one lookup. The expiry is kept.
    #[inline]
    pub fn map_string<S: AsRef<[u8]>>(
        &mut self,
        key: Key,
        event: Event,
        map: impl FnOnce(Option<&[u8]>) -> Result<S>,
    ) -> Result<S> {
        let at = self.use_key(key);
        let old = at.map(|at| self.data(key).get(at).as_string().ok_or(Error::WRONG_TYPE)).transpose()?;
        let new = map(old)?;
        self.put_string(key, at, new.as_ref(), Expiry::Keep, event);
        Ok(new)
    }

    #[inline]
    fn put_string(&mut self, key: Key, at: Option<Found>, value: &[u8], expiry: Expiry, event: Event) {
        match at {
            None => self.add(self.session.db, key, Entry::string(key.bytes(), value, expiry.applied_to(None))),
            Some(at) => {
                let data = self.data_mut(key);
                let old = data.set_string(at, value, expiry.applied_to(data.get(at).expiry()));
                self.dispose(old, self.settings().lazyfree_lazy_server_del);
            }
        }
        self.changed(key, event, 1);
        if let Expiry::At(instant) = expiry {
            self.note_expiry(self.session.db, key, None, instant);
        }
    }

    /// Makes the key hold a value with no expiry, whatever it held. An empty value deletes the key.
    pub fn store(&mut self, key: Key, value: impl Into<Value>, event: Event) {
        match value.into() {
            value if value.is_void() => _ = self.delete(key),
            value => {
                let (db, entry) = (self.session.db, Entry::new(key.bytes(), value, None));
                let (new, old) = (entry.kind(), self.put_entry(db, key, entry));
                self.notify_overwrite(db, key, old, new);
                self.changed(key, event, 1);
            }
        }
    }

    /// Stores an entry for `key` in any database, in place of what is there. The key counts as new either way.
    pub fn store_entry(&mut self, db: DbIndex, key: Key, entry: Entry, event: Event) -> &Entry {
        let (new, old) = (entry.kind(), self.put_entry(db, key, entry));
        if old.is_some() {
            self.notify_in(db, Event::NEW, key);
        }
        self.changed_in(db, key, event, 1);
        self.notify_overwrite(db, key, old, new);
        self.note_expiries_of(db, key);
        self.raw_entry(db, key).expect("it was stored just now")
    }

    /// Gives the type that the key had, if it existed.
    fn put_entry(&mut self, db: DbIndex, key: Key, entry: Entry) -> Option<Kind> {
        let found = self.locate(db, key);
        let kind = found.map(|at| self.data(key).get(at).kind());
        match found {
            None => self.add(db, key, entry),
            Some(at) => {
                entry.set_stamp(self.data(key).get(at).stamp());
                self.mark_used(&entry);
                let old = self.data_mut(key).replace(at, entry);
                self.dispose(old, self.settings().lazyfree_lazy_server_del);
            }
        }
        kind
    }

    #[inline]
    fn add(&mut self, db: DbIndex, key: Key, entry: Entry) {
        entry.set_stamp(usage::initial(self.now(), self.settings()));
        self.data_mut(key).insert(db, key, entry);
        self.notify_in(db, Event::NEW, key);
    }

    /// Deletes a key, and tells whether it existed.
    pub fn delete(&mut self, key: Key) -> bool {
        self.delete_as(key, Event::DEL, self.settings().lazyfree_lazy_server_del)
    }

    /// With `lazily`, a large value is freed on another thread.
    pub fn delete_as(&mut self, key: Key, event: Event, lazily: bool) -> bool {
        let Some(at) = self.locate(self.session.db, key) else { return false };
        let old = self.data_mut(key).remove(at);
        self.dispose(old, lazily);
        self.changed(key, event, 1);
        true
    }

    /// Gives a key that exists an expiry, and logs it as an absolute one. If it is already due, the key is deleted.
    pub fn expire_at(&mut self, key: Key, instant: Millis) {
        if self.is_due_already(instant) {
            return self.expire_now(key);
        }
        self.set_expiry(key, Some(instant));
        self.log_as(&[b"PEXPIREAT", key.bytes(), itoa::Buffer::new().format(instant.0).as_bytes()]);
    }

    /// Sets or clears the expiry of a key that exists.
    pub fn set_expiry(&mut self, key: Key, expiry: Option<Millis>) {
        if let Some(at) = self.locate(self.session.db, key) {
            self.data_mut(key).set_expiry(at, key, expiry);
            self.changed(key, if expiry.is_some() { Event::EXPIRE } else { Event::PERSIST }, 1);
            if let Some(instant) = expiry {
                self.note_expiry(self.session.db, key, None, instant);
            }
        }
    }

    /// Deletes a key that a command has given an expiry in the past, and logs the deletion in place of the command.
    pub fn expire_now(&mut self, key: Key) {
        let lazily = self.settings().lazyfree_lazy_expire;
        if self.delete_as(key, Event::EXPIRED, lazily) {
            self.count(Count::ExpiredKeys, 1);
            self.log_as(&[deletion(lazily), key.bytes()]);
        }
    }

    /// Moves a key's value and expiry to another key or database, in place of what is there.
    pub fn relocate(&mut self, from: Key, db: DbIndex, to: Key, [left, arrived]: [Event; 2]) {
        let replaced = self.locate(db, to);
        let old_kind = replaced.map(|at| self.data(to).get(at).kind());
        if let Some(at) = replaced {
            let old = self.data_mut(to).remove(at);
            self.dispose(old, self.settings().lazyfree_lazy_server_del);
        }
        let Some(at) = self.use_key(from) else { return };
        let kind = self.data(from).get(at).kind();
        let moving = self.data_mut(from).detach(at);
        self.data_mut(to).attach(db, to, moving);
        self.notify_in(db, Event::NEW, to);
        self.changed(from, left, 1);
        self.changed_in(db, to, arrived, 0);
        self.notify_overwrite(db, to, old_kind, kind);
        self.note_expiries_of(db, to);
    }

    #[cold]
    pub(crate) fn remove_expired(&mut self, db: DbIndex, key: Key, at: Found) {
        self.count(Count::ExpiredKeys, 1);
        self.remove_unasked(db, key, at, Event::EXPIRED, self.settings().lazyfree_lazy_expire);
    }

    /// Removes a key that no command asked to remove. That is logged by itself, and is no change by the command.
    pub(crate) fn remove_unasked(&mut self, db: DbIndex, key: Key, at: Found, event: Event, lazily: bool) {
        let old = self.data_mut(key).remove(at);
        self.dispose(old, lazily);
        self.log_also(db, &[deletion(lazily), key.bytes()]);
        self.note_removal(key);
        self.announce(db, key, false);
        self.notify_in(db, event, key);
    }

    /// Removes a key whose slot is given up. The key may live on elsewhere, so that is no event. The caller logs it.
    pub(crate) fn discard(&mut self, db: DbIndex, key: Key) {
        let data = self.data_mut(key);
        let old = data.find(db, key).and_then(|at| data.remove(at));
        self.dispose(old, true);
        self.announce(db, key, false);
    }

    #[inline]
    fn dispose(&self, entry: Option<Entry>, lazily: bool) {
        if let (Some(entry), true) = (entry, lazily) {
            self.engine.reclaimer.drop_entry(entry);
        }
    }

    #[inline]
    fn changed(&mut self, key: Key, event: Event, changes: usize) {
        self.changed_in(self.session.db, key, event, changes);
    }

    #[inline]
    fn changed_in(&mut self, db: DbIndex, key: Key, event: Event, changes: usize) {
        self.frame.changes += changes;
        if event != Event::BOOKKEEPING {
            if self.settings().stamps_changes {
                self.stamp_change(db, key);
            }
            self.announce(db, key, true);
            self.notify_in(db, event, key);
        }
    }

    #[cold]
    fn stamp_change(&self, db: DbIndex, key: Key) {
        if let Some(entry) = self.raw_entry(db, key) {
            entry.set_stamp(usage::initial(self.now(), self.settings()));
        }
    }

    /// Counts a change that belongs to no key, such as a new function, so that the request is logged.
    pub fn count_change(&mut self) {
        self.frame.changes += 1;
    }

    /// Tells the clients that watch, track or wait for a key that it has changed.
    #[inline]
    pub(super) fn announce(&mut self, db: DbIndex, key: Key, by_client: bool) {
        if self.engine.state().contains(State::BROADCASTING) || self.access.get(key.partition()).has_interests() {
            self.announce_to_the_interested(db, key, by_client);
        }
    }

    #[inline(never)]
    fn announce_to_the_interested(&mut self, db: DbIndex, key: Key, by_client: bool) {
        if self.engine.state().contains(State::BROADCASTING) {
            self.note_broadcast(key.bytes(), by_client);
        }
        if let Some(interests) = self.access.get_mut(key.partition()).interests() {
            interests.watchers.touch(db, key.bytes());
            if interests.waiters.has(db, key.bytes())
                && self.ready.last().is_none_or(|last| (last.0, &*last.1) != (db, key.bytes()))
            {
                self.ready.push((db, key.bytes().into()));
            }
            if !interests.local_expiries.is_empty() {
                self.review_local_expiries(db, key);
            }
            self.invalidate(key, by_client);
        }
    }
}

pub(super) fn deletion(lazily: bool) -> &'static [u8] {
    if lazily { b"UNLINK" } else { b"DEL" }
}
