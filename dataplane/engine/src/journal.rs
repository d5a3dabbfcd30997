//! The one log of effects, in the form of the replication stream. The AOF and every replica read the same bytes.
//!
//! An effect is appended while its keys are still locked, so the log orders changes to a key as they happened, and it
//! does the same whenever it is replayed.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
};

use parking_lot::Mutex;
use redshank_resp::encode_request;
use redshank_store::DbIndex;
use tokio::sync::{Notify, futures::Notified};

use crate::{Context, Origin, Session, State};

const BLOCK: usize = 64 * 1024;

/// What one top-level command has done. Several effects are logged as a transaction.
#[derive(Default)]
pub(crate) struct Effects {
    bytes: Vec<u8>,
    count: usize,
    /// The databases of the first effect and of the last.
    first_db: DbIndex,
    last_db: DbIndex,
    /// Set by a script that has turned replication off.
    pub suppressed: bool,
    /// Something has been appended that the readers have not been woken for.
    unannounced: bool,
}

fn select(out: &mut Vec<u8>, db: DbIndex) {
    encode_request(out, ["SELECT", itoa::Buffer::new().format(db.0)].iter());
}

impl Effects {
    /// A replica passes on its primary's bytes as they came, so replayed commands add nothing.
    #[inline]
    pub fn is_wanted(&self, session: &Session) -> bool {
        !self.suppressed && session.origin != Origin::Replay
    }

    pub fn push<'a>(&mut self, db: DbIndex, arguments: impl ExactSizeIterator<Item = &'a [u8]>) {
        if self.count == 0 {
            self.first_db = db;
        } else if db != self.last_db {
            select(&mut self.bytes, db);
        }
        self.last_db = db;
        self.count += 1;
        encode_request(&mut self.bytes, arguments);
    }
}

#[derive(Default)]
pub struct Journal {
    log: Mutex<Log>,
    /// The offset after the last byte.
    end: AtomicU64,
    excess: AtomicUsize,
    grown: Notify,
}

#[derive(Default)]
struct Log {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    /// The offset of the first block.
    start: u64,
    end: u64,
    /// The database that a reader has selected at the end, unless some reader cannot know it.
    db: Option<DbIndex>,
    /// How many bytes are kept for readers to come.
    retention: usize,
    readers: Vec<Arc<AtomicU64>>,
}

/// A place in the journal. What lies after it is kept until it is dropped.
pub struct Reader(Arc<AtomicU64>);

impl Reader {
    pub fn offset(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

impl Log {
    fn write(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.blocks.back().is_none_or(|block| block.len() == BLOCK) {
                self.blocks.push_back(Vec::with_capacity(BLOCK));
            }
            let block = self.blocks.back_mut().expect("one was added just now");
            let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK - block.len()));
            block.extend_from_slice(fitting);
            bytes = rest;
        }
    }
}

impl Journal {
    #[inline]
    pub fn end(&self) -> u64 {
        self.end.load(Ordering::Acquire)
    }

    /// The offset of the oldest byte that is kept.
    pub fn start(&self) -> u64 {
        self.log.lock().start
    }

    /// The bytes that are kept only because a reader is behind.
    pub fn excess(&self) -> usize {
        self.excess.load(Ordering::Relaxed)
    }

    pub fn memory(&self) -> usize {
        self.log.lock().blocks.len() * BLOCK
    }

    pub fn set_retention(&self, bytes: usize) {
        let mut log = self.log.lock();
        log.retention = bytes;
        self.trim(&mut log);
    }

    /// A reader at the end, who need not know which database is selected there.
    pub fn reader_at_end(&self) -> Reader {
        let mut log = self.log.lock();
        log.db = None;
        let offset = Arc::new(AtomicU64::new(log.end));
        log.readers.push(offset.clone());
        Reader(offset)
    }

    /// A reader who has read up to `offset` before, if what follows is still kept.
    pub fn reader_at(&self, offset: u64) -> Option<Reader> {
        let mut log = self.log.lock();
        let reader = (log.start..=log.end).contains(&offset).then(|| Arc::new(AtomicU64::new(offset)))?;
        log.readers.push(reader.clone());
        Some(Reader(reader))
    }

    /// Copies up to `most` bytes that the reader has not read to the end of `out`.
    pub fn read(&self, reader: &Reader, most: usize, out: &mut Vec<u8>) {
        let mut log = self.log.lock();
        let mut offset = reader.offset();
        let end = log.end.min(offset.saturating_add(most as u64));
        while offset < end {
            let position = (offset - log.start) as usize;
            let block = &log.blocks[position / BLOCK][position % BLOCK..];
            let part = &block[..block.len().min((end - offset) as usize)];
            out.extend_from_slice(part);
            offset += part.len() as u64;
        }
        reader.0.store(offset, Ordering::Relaxed);
        self.trim(&mut log);
    }

    /// Resolves when the journal grows after this call.
    pub fn grown(&self) -> Notified<'_> {
        self.grown.notified()
    }

    fn append(&self, effects: &Effects) -> u64 {
        let mut log = self.log.lock();
        let blocks = log.blocks.len();
        let is_transaction = effects.count > 1;
        if is_transaction {
            log.write(b"*1\r\n$5\r\nMULTI\r\n");
        }
        if log.db != Some(effects.first_db) {
            let mut request = Vec::new();
            select(&mut request, effects.first_db);
            log.write(&request);
        }
        log.write(&effects.bytes);
        if is_transaction {
            log.write(b"*1\r\n$4\r\nEXEC\r\n");
        }
        log.db = Some(effects.last_db);
        if log.blocks.len() > blocks {
            self.trim(&mut log);
        }
        self.end.store(log.end, Ordering::Release);
        log.end
    }

    fn trim(&self, log: &mut Log) {
        log.readers.retain(|reader| Arc::strong_count(reader) > 1);
        let retained = log.end.saturating_sub(log.retention as u64);
        let needed = log.readers.iter().map(|reader| reader.load(Ordering::Relaxed)).fold(retained, u64::min);
        while log.start + BLOCK as u64 <= needed {
            log.blocks.pop_front();
            log.start += BLOCK as u64;
        }
        self.excess.store((retained - needed) as usize, Ordering::Relaxed);
    }
}

impl Context<'_> {
    /// Appends the effects so far to the journal. Their keys must still be locked.
    #[inline]
    pub(crate) fn commit(&mut self) {
        if self.effects.count > 0 {
            self.session.written_to = self.engine.journal.append(&self.effects);
            self.effects.bytes.clear();
            (self.effects.count, self.effects.unannounced) = (0, true);
        }
    }

    /// Turns the journal on or off. Everything must be held.
    pub fn set_logging(&mut self, on: bool) {
        debug_assert!(self.access.holds_everything());
        self.commit();
        self.engine.set_state(State::LOGGING, on);
    }
}

impl Drop for Context<'_> {
    /// Wakes the journal's readers once for the whole batch.
    #[inline]
    fn drop(&mut self) {
        if self.effects.unannounced {
            self.access.leave();
            self.engine.journal.grown.notify_waiters();
        }
    }
}
