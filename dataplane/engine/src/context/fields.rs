//! Hash fields that have lapsed. One stays stored until the upkeep comes or a write names it. Either way its removal is
//! logged by itself, so a replay never has to tell the time.

use redshank_store::{DbIndex, Found, Key, Millis, value::Hash};

use super::{Context, change::Outcome};
use crate::{Result, events::Event, stats::Count};

impl Context<'_> {
    /// Like [`Context::upsert`], for an edit of these fields of a hash. Those that have lapsed are gone before it runs.
    #[inline]
    pub fn upsert_fields<'n, R: Outcome>(
        &mut self,
        key: Key,
        names: impl IntoIterator<Item = &'n [u8]>,
        event: Event,
        edit: impl FnOnce(&mut Hash) -> Result<R>,
    ) -> Result<R> {
        self.remove_lapsed_among(key, names);
        self.upsert(key, event, edit)
    }

    #[inline]
    pub(crate) fn remove_lapsed_among<'n>(&mut self, key: Key, names: impl IntoIterator<Item = &'n [u8]>) {
        let db = self.session.db;
        if !self.data(key).has_field_deadlines_beside(db, key) {
            return;
        }
        let Some(hash) = self.raw_entry(db, key).and_then(|entry| entry.get::<Hash>()) else { return };
        if !self.is_expired(hash.next_deadline()) {
            return;
        }
        let mut lapsed: Vec<Box<[u8]>> =
            names.into_iter().filter(|name| self.is_expired(hash.deadline(name))).map(Box::from).collect();
        if let Some(at) = self.locate(db, key) {
            self.remove_expired_fields(db, key, at, |hash| {
                lapsed.retain(|name| hash.remove(name));
                lapsed
            });
        }
    }

    /// Call it when these fields have been given this deadline.
    pub(crate) fn note_deadlines<'n>(&mut self, key: Key, names: impl IntoIterator<Item = &'n [u8]>, deadline: Millis) {
        names.into_iter().for_each(|name| self.note_expiry(self.session.db, key, Some(name), deadline));
    }

    /// Removes hash fields that are past their deadlines, given by `remove`, and the key if it is left empty.
    pub(crate) fn remove_expired_fields(
        &mut self,
        db: DbIndex,
        key: Key,
        at: Found,
        remove: impl FnOnce(&mut Hash) -> Vec<Box<[u8]>>,
    ) {
        let edit = |hash: &mut Hash| (remove(hash), hash.is_empty());
        let Some((names, is_empty)) = self.data_mut(key).edit(at, edit).filter(|(names, _)| !names.is_empty()) else {
            return;
        };
        self.count(Count::ExpiredFields, names.len());
        for names in names.chunks(1024) {
            let arguments: Vec<&[u8]> =
                [b"HDEL", key.bytes()].into_iter().chain(names.iter().map(|name| &**name)).collect();
            self.log_also(db, &arguments);
        }
        self.note_removal(key);
        self.announce(db, key, false);
        self.notify_in(db, Event::FIELDS_EXPIRED, key);
        if is_empty {
            self.data_mut(key).remove(at);
            self.notify_in(db, Event::DEL, key);
        }
    }
}
