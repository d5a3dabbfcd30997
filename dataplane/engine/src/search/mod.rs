//! The engine's side of search: it keeps the catalog, gives each partition its segments, and lends queries the keyspace.
//!
//! The catalog changes only while the whole keyspace is held, in the same step as the segments.

mod cursors;
mod dropping;
mod fan_out;
mod reading;
mod share;
mod spreading;
mod upkeep;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex, RwLock, RwLockReadGuard};
use redshank_search::{Catalog, Changes, Segments};
use redshank_store::{DbIndex, FOLLOWED, PartitionId};
pub(crate) use {fan_out::Question, reading::Patience};
pub use {fan_out::Unanswered, spreading::Spreader};

use crate::{Context, Engine, Error, Held, Result};

/// The aux field of a dump that has the definitions. Other servers pass over it.
pub const INDEXES_AUX: &str = "redshank-indexes-1";

#[derive(Default)]
pub(crate) struct Search {
    catalog: RwLock<Catalog>,
    pub cursors: Mutex<cursors::Cursors>,
    long_queries: reading::LongQueries,
    errands: Doorbell<Vec<spreading::Errand>>,
    droppings: Doorbell<Vec<dropping::Dropping>>,
    /// The indexes have changed since the upkeep last looked.
    news: Doorbell<bool>,
    builds_nothing: AtomicBool,
}

/// Something for a background thread, which sleeps until there is some.
#[derive(Default)]
struct Doorbell<T> {
    post: Mutex<T>,
    bell: Condvar,
}

impl<T: Default> Doorbell<T> {
    fn ring(&self, leave: impl FnOnce(&mut T)) {
        leave(&mut self.post.lock());
        self.bell.notify_one();
    }

    fn take_within(&self, patience: std::time::Duration, is_empty: impl Fn(&mut T) -> bool) -> T {
        let mut post = self.post.lock();
        self.bell.wait_while_for(&mut post, is_empty, patience);
        std::mem::take(&mut post)
    }
}

impl From<redshank_search::Error> for Error {
    fn from(error: redshank_search::Error) -> Self {
        Self::coded(error.to_string())
    }
}

impl Engine {
    /// No partition may be awaited while this is held.
    pub(crate) fn catalog(&self) -> RwLockReadGuard<'_, Catalog> {
        self.search.catalog.read()
    }

    /// The value of [`INDEXES_AUX`], if there are definitions.
    pub fn index_definitions(&self) -> Option<Vec<u8>> {
        Some(self.catalog().everything().encode()).filter(|bytes| !bytes.is_empty())
    }

    /// For an engine that answers no query: it keeps the definitions, and indexes nothing.
    pub fn forgo_indexes(&self) {
        self.search.builds_nothing.store(true, Relaxed);
    }
}

impl Held<'_, '_> {
    /// Adds the definitions of a dump, where they are later than those that it has. Nothing is logged.
    pub fn load_indexes(&mut self, definitions: &[u8]) -> Result {
        let news = self.engine.catalog().news(Changes::decode(definitions)?);
        // Of several shards' dumps, one may have a removal that another had yet to hear of.
        if self.engine.search.catalog.write().apply(news, true) {
            self.install_indexes(true);
        }
        Ok(())
    }

    pub fn forget_indexes(&mut self) {
        if !std::mem::take(&mut *self.engine.search.catalog.write()).is_empty() {
            self.install_indexes(true);
        }
    }
}

/// Each of these needs the whole keyspace.
impl Context<'_> {
    /// Changes the catalog, and logs that.
    pub(crate) fn define(&mut self, changes: Changes) {
        if changes.is_empty() {
            return;
        }
        self.count_change();
        self.log_as(&[b"FT._DEFINE", &changes.encode()]);
        if self.engine.search.catalog.write().apply(changes, self.engine.is_clustered()) {
            self.install_indexes(false);
        }
        self.engine.is_clustered().then(|| self.engine.spread_soon());
    }

    /// Removes the definitions without a trace, so that they mean nothing to a cluster that this node may join. It logs that.
    pub fn renounce_indexes(&mut self) {
        if !self.engine.catalog().is_empty() {
            self.held().forget_indexes();
            self.count_change();
            self.log_as(&[b"FT._FORGET"]);
        }
    }

    /// Call it before a flush. It drops the indexes, as in Redis, unless they are the whole cluster's.
    pub(crate) fn flush_indexes(&mut self, only: Option<DbIndex>) {
        match only {
            Some(db) if db != FOLLOWED => {}
            _ if self.engine.is_clustered() => self.renew_indexes(),
            _ => self.held().forget_indexes(),
        }
    }

    /// Call it before all the keys are replaced, so that the old contents are freed in the background.
    pub(crate) fn renew_indexes(&mut self) {
        if self.engine.catalog().indexes().len() > 0 {
            self.engine.search.catalog.write().renew();
            self.install_indexes(true);
        }
    }

    fn install_indexes(&mut self, scans: bool) {
        let search = &self.engine.search;
        if search.builds_nothing.load(Relaxed) {
            return;
        }
        let indexes: Vec<_> = self.engine.catalog().indexes().cloned().collect();
        let install = |id| Segments::install(&mut self.access.get_mut(id).data, id, &indexes, scans);
        let dropped: Vec<_> = PartitionId::all().map(install).collect();
        self.engine.reclaimer.drop_later(dropped, 0, 0);
        search.news.ring(|news| *news = true);
    }
}
