//! The rows of aggregations that are read in parts. They belong to the server and the user that made them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use redshank_aggregate::Results;
use redshank_resp::Reply;
use redshank_search::Window;

use crate::{Context, Error, Result};

const MOST: usize = 1024;
const LONGEST_IDLE: Duration = Duration::from_secs(300);
const NOT_FOUND: Error = Error::fixed("ERR Cursor not found");

pub(crate) struct Cursor {
    index: Vec<u8>,
    user: Vec<u8>,
    results: Results,
    window: Window,
    bytes: usize,
    last_read: Instant,
}

#[derive(Default)]
pub(crate) struct Cursors(BTreeMap<i64, Cursor>);

impl Cursor {
    fn is_idle(&self) -> bool {
        self.last_read.elapsed() > self.window.idle.min(LONGEST_IDLE)
    }
}

impl Cursors {
    pub fn count(&self, index: &[u8]) -> usize {
        self.0.values().filter(|cursor| cursor.index == index).count()
    }

    /// Returns them, to be freed once the lock is released.
    pub(super) fn close_idle(&mut self) -> Vec<(i64, Cursor)> {
        self.0.extract_if(.., |_, cursor| cursor.is_idle()).collect()
    }
}

impl Context<'_> {
    /// Writes the first part of the rows, and the number of a cursor for the rest.
    pub(crate) fn open_cursor(
        &self,
        index: &[u8],
        results: Results,
        window: Window,
        warnings: &[&str],
        out: &mut Reply,
    ) -> Result {
        let (user, bytes) = (self.session.account.name.to_vec(), results.memory());
        let cursor = Cursor { index: index.into(), user, results, window, bytes, last_read: Instant::now() };
        if cursor.results.remaining() > window.count {
            let cursors = self.engine.search.cursors.lock();
            let held: usize = cursors.0.values().map(|cursor| cursor.bytes).sum();
            if cursors.0.len() >= MOST || held.saturating_add(bytes) > self.settings().search_max_query_memory {
                return Err(Error::new(format_args!(
                    "Too many cursors: there can be {MOST}, which together hold up to search-max-query-memory"
                )));
            }
        }
        // Clients in JavaScript read the number as a double.
        self.advance(fastrand::i64(1..1 << 53), cursor, warnings, out);
        Ok(())
    }

    fn advance(&self, id: i64, mut cursor: Cursor, warnings: &[&str], out: &mut Reply) {
        out.array(2);
        cursor.results.write(cursor.window.count, warnings, out);
        if cursor.results.remaining() == 0 {
            return out.int(0);
        }
        out.int(id);
        self.engine.search.cursors.lock().0.insert(id, Cursor { last_read: Instant::now(), ..cursor });
    }

    pub(crate) fn close_cursor(&self, index: &[u8], id: i64) -> Result<Cursor> {
        let mut cursors = self.engine.search.cursors.lock();
        let is_own = |it: &Cursor| it.index == index && it.user == self.session.account.name[..] && !it.is_idle();
        cursors.0.get(&id).is_some_and(is_own).then(|| cursors.0.remove(&id)).flatten().ok_or(NOT_FOUND)
    }

    pub(crate) fn read_cursor(&self, index: &[u8], id: i64, count: Option<usize>, out: &mut Reply) -> Result {
        let mut cursor = self.close_cursor(index, id)?;
        cursor.window.count = count.unwrap_or(cursor.window.count);
        self.advance(id, cursor, &[], out);
        Ok(())
    }
}
