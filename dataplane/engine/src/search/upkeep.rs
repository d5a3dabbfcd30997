//! The background work of search: indexing the keys that were there before an index, linking vectors, and closing cursors.

use std::{sync::Arc, time::Duration};

use redshank_search::Index;
use redshank_store::memory;

use super::reading::SCANNED;
use crate::{Context, Engine, Origin};

/// Writers only queue their vectors, so the queues are looked at this often.
const POLL: Duration = Duration::from_millis(50);
const IDLE: Duration = Duration::from_secs(1);
/// The steps between two looks at the catalog.
const STEPS: usize = 256;
/// With this many vectors to link, there is a thread for each worker.
const BACKLOG: usize = 2048;

impl Engine {
    /// Does some of it, or waits a while for some. A thread of the host calls it for ever.
    pub fn tend_indexes(&self) {
        let indexes: Vec<_> = self.catalog().indexes().cloned().collect();
        let is_busy =
            indexes.iter().filter(|index| self.scan_some(index)).count() + usize::from(self.link_some(&indexes)) > 0;
        let rest = if indexes.iter().any(|index| index.has_vectors()) { POLL } else { IDLE };
        let closed = self.search.cursors.lock().close_idle();
        drop((indexes, closed));
        memory::settle();
        if !is_busy {
            self.search.news.take_within(rest, |news| !*news);
        }
    }

    /// It waits while the memory is over its limit.
    fn scan_some(&self, index: &Index) -> bool {
        if index.next_unscanned().is_none() {
            return false;
        }
        let mut session = self.internal_session(None, Origin::Server);
        let mut cx = Context::new(self, &mut session);
        (0..STEPS).all(|_| {
            let Some(id) = index.next_unscanned() else { return false };
            cx.access.lock([id]);
            cx.session.refresh(self);
            let goes_on =
                !cx.is_over_memory_limit() && index.scan_some(&mut cx.access.get_mut(id).data, SCANNED).is_ok();
            cx.access.give_way();
            goes_on
        })
    }

    fn link_some(&self, indexes: &[Arc<Index>]) -> bool {
        let link = || {
            let is_busy = (0..STEPS).all(|_| indexes.iter().filter(|index| index.build_some()).count() > 0);
            memory::settle();
            is_busy
        };
        let has_backlog = indexes.iter().map(|index| index.unlinked()).sum::<usize>() > BACKLOG;
        std::thread::scope(|scope| {
            for _ in (1..self.workers).filter(|_| has_backlog) {
                _ = std::thread::Builder::new().name("indexes".into()).spawn_scoped(scope, link);
            }
            link()
        })
    }
}
