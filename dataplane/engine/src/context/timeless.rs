//! The context of a write that is logged as it was requested. It has no clock and no chance, so what its handler does
//! follows from the request and the stored data alone, and a replay does the same.
//!
//! Keys and named fields that have lapsed are removed beneath it, and those removals are logged before the request.

use redshank_store::{
    DbIndex, Entry, Key, Value,
    value::{Hash, Stored, Thresholds},
};

use super::{Context, Expiry, change::Outcome};
use crate::{Engine, Error, Origin, Result, Settings, events::Event};

/// A [`Context`] less whatever could differ in a replay. Each method does what its namesake there does.
///
/// ```
/// use redshank_engine::command::{Flags, verbatim};
///
/// verbatim("forget", 2, Flags::WRITE, |cx, mut args, out| {
///     out.flag(cx.delete(args.key()?));
///     Ok(())
/// });
/// ```
///
/// The handler cannot tell the time:
///
/// ```compile_fail,E0599
/// use redshank_engine::command::{Flags, verbatim};
///
/// verbatim("forget", 2, Flags::WRITE, |cx, mut args, out| {
///     out.flag(cx.now().0 % 2 == 0 && cx.delete(args.key()?));
///     Ok(())
/// });
/// ```
///
/// Nor can it draw lots:
///
/// ```compile_fail,E0599
/// use redshank_engine::command::{Flags, verbatim};
///
/// verbatim("forget", 2, Flags::WRITE, |cx, mut args, out| {
///     out.flag(cx.chance().below(2) == 0 && cx.delete(args.key()?));
///     Ok(())
/// });
/// ```
pub struct Timeless<'c, 'a>(&'c mut Context<'a>);

impl<'a> Context<'a> {
    /// For code that is shared with verbatim writes.
    #[inline]
    pub fn timeless(&mut self) -> Timeless<'_, 'a> {
        Timeless(self)
    }
}

/// The request and the server.
impl<'a> Timeless<'_, 'a> {
    #[inline]
    pub fn settings(&self) -> &Settings {
        self.0.settings()
    }

    #[inline]
    pub fn thresholds(&self) -> Thresholds {
        self.0.thresholds()
    }

    pub fn max_string_len(&self) -> usize {
        self.0.max_string_len()
    }

    pub fn name(&self) -> &'static str {
        self.0.name()
    }

    pub fn wrong_arity(&self) -> Error {
        self.0.wrong_arity()
    }

    pub fn bad_subcommand(&self) -> Error {
        self.0.bad_subcommand()
    }

    pub fn database(&self, number: i64) -> Result<DbIndex> {
        self.0.database(number)
    }

    /// The database that the client has selected.
    pub fn db(&self) -> DbIndex {
        self.0.session.db
    }

    pub(crate) fn origin(&self) -> Origin {
        self.0.session.origin
    }

    pub(crate) fn engine(&self) -> &'a Engine {
        self.0.engine
    }
}

/// Reading.
impl Timeless<'_, '_> {
    #[inline]
    pub fn entry(&mut self, key: Key) -> Option<&Entry> {
        self.0.entry(key)
    }

    pub fn entries(&mut self, keys: &[Key]) -> Vec<Option<&Entry>> {
        self.0.entries(keys)
    }

    pub fn exists(&mut self, key: Key) -> bool {
        self.0.exists(key)
    }

    pub fn exists_in(&mut self, db: DbIndex, key: Key) -> bool {
        self.0.locate(db, key).is_some()
    }

    #[inline]
    pub fn read<T: Stored>(&mut self, key: Key) -> Result<Option<&T>> {
        self.0.read(key)
    }

    pub fn read_all<T: Stored>(&mut self, keys: &[Key]) -> Result<Vec<Option<&T>>> {
        self.0.read_all(keys)
    }

    #[inline]
    pub fn string(&mut self, key: Key) -> Result<Option<&[u8]>> {
        self.0.string(key)
    }
}

/// Changing.
impl Timeless<'_, '_> {
    #[inline]
    pub fn update<T: Stored, R: Outcome>(
        &mut self,
        key: Key,
        event: Event,
        edit: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<Option<R>> {
        self.0.update(key, event, edit)
    }

    #[inline]
    pub fn upsert<T: Stored + Default, R: Outcome>(
        &mut self,
        key: Key,
        event: Event,
        edit: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<R> {
        self.0.upsert(key, event, edit)
    }

    #[inline]
    pub fn upsert_fields<'n, R: Outcome>(
        &mut self,
        key: Key,
        names: impl IntoIterator<Item = &'n [u8]>,
        event: Event,
        edit: impl FnOnce(&mut Hash) -> Result<R>,
    ) -> Result<R> {
        self.0.upsert_fields(key, names, event, edit)
    }

    #[inline]
    pub fn set_string(&mut self, key: Key, value: &[u8], expiry: Expiry, event: Event) {
        self.0.set_string(key, value, expiry, event);
    }

    #[inline]
    pub fn map_string<S: AsRef<[u8]>>(
        &mut self,
        key: Key,
        event: Event,
        map: impl FnOnce(Option<&[u8]>) -> Result<S>,
    ) -> Result<S> {
        self.0.map_string(key, event, map)
    }

    pub fn store(&mut self, key: Key, value: impl Into<Value>, event: Event) {
        self.0.store(key, value, event);
    }

    pub fn store_entry(&mut self, db: DbIndex, key: Key, entry: Entry, event: Event) -> &Entry {
        self.0.store_entry(db, key, entry, event)
    }

    pub fn delete(&mut self, key: Key) -> bool {
        self.0.delete(key)
    }

    pub fn delete_as(&mut self, key: Key, event: Event, lazily: bool) -> bool {
        self.0.delete_as(key, event, lazily)
    }

    pub fn clear_expiry(&mut self, key: Key) {
        self.0.set_expiry(key, None);
    }

    pub fn relocate(&mut self, from: Key, db: DbIndex, to: Key, events: [Event; 2]) {
        self.0.relocate(from, db, to, events);
    }

    pub fn flush(&mut self, only: Option<DbIndex>, lazily: bool) {
        self.0.flush(only, lazily);
    }

    pub(crate) fn swap(&mut self, one: DbIndex, other: DbIndex) {
        self.0.swap(one, other);
    }

    pub fn count_change(&mut self) {
        self.0.count_change();
    }

    pub(crate) fn rerun_waiters(&mut self, key: Key) {
        self.0.rerun_waiters(key);
    }

    pub fn notify(&mut self, event: Event, key: Key) {
        self.0.notify(event, key);
    }
}
