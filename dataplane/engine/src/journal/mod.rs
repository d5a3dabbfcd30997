//! The one log of effects, which feeds the append-only file, the backlog and every replica.
//!
//! An effect is appended while its keys are still locked, so the log orders the changes to a key as they happened, and
//! it does the same whenever it is replayed. Under one lock it goes to two buffers: the replication *stream*, which all
//! replicas share, and the bytes for the *file*. They differ because the stream also carries pings and published
//! messages, and on a replica is the primary's stream to the byte.

mod agreement;
mod effects;
mod notes;
mod reveals;
mod stream;
mod times;
mod watermark;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use agreement::Checkpoints;
pub use agreement::Tip;
pub use effects::Audience;
pub(crate) use effects::Effects;
pub use notes::{Notes, Topic};
use parking_lot::Mutex;
use redshank_node::{Mark, Offset};
use redshank_resp::encode_request;
use redshank_store::{DbIndex, Millis, memory};
pub(crate) use reveals::Reveals;
pub use reveals::{NotDurable, Receipt};
pub use stream::Reader;
use stream::Stream;
pub use times::noted_time;
use times::{Heard, Times};
use tokio::sync::{Notify, futures::Notified};
pub use watermark::Watermark;

use crate::Peer;

/// A point in the log, by how many bytes each buffer had been given. A write that no file gets counts as one there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The replication offset.
    pub stream: u64,
    pub file: u64,
}

impl Position {
    pub fn offset(self) -> Offset {
        Offset(self.stream)
    }

    pub fn mark(self) -> Mark {
        Mark(self.file)
    }
}

/// Every writer changes it, so it shares no cache line with what they only read.
#[derive(Default)]
#[repr(align(64))]
pub struct Journal {
    log: Mutex<Log>,
    stream_end: AtomicU64,
    file_end: AtomicU64,
    /// Where the last write ends that was asked of this server. Its primary's count only under a quorum.
    last_own_write: AtomicU64,
    excess: AtomicUsize,
    grown: Notify,
    heard_time: Heard,
}

#[derive(Default)]
struct Log {
    stream: Stream,
    /// What the file's writer has not taken yet.
    file: Vec<u8>,
    file_end: u64,
    /// The database that a reader of each buffer has selected at its end, unless some reader cannot know it.
    stream_db: Option<DbIndex>,
    file_db: Option<DbIndex>,
    /// The second that the file was last told of.
    file_second: Option<i64>,
    /// The stream is a primary's to the byte, so this server adds nothing of its own.
    is_following: bool,
    /// Nor does it before the next note.
    is_sealed: bool,
    notes: Notes,
    /// The offset that the file was last told of.
    noted_offset: Option<u64>,
    /// Where the present data began, unless there is none or it is loading.
    born: Option<Mark>,
    checkpoints: Checkpoints,
    times: Times,
}

impl Log {
    #[inline]
    fn add_to_file(&mut self, bytes: &[u8]) {
        self.file.extend_from_slice(bytes);
        self.file_end += bytes.len() as u64;
    }

    /// For `aof-timestamp-enabled`. The clock is read under the lock, so the times are in the order of the writes.
    fn stamp_file(&mut self) {
        let second = crate::now().seconds();
        if self.file_second.replace(second) != Some(second) {
            self.add_to_file(format!("#TS:{second}\r\n").as_bytes());
        }
    }
}

impl Journal {
    #[inline]
    pub fn end(&self) -> Position {
        Position { stream: self.stream_end.load(Ordering::Acquire), file: self.file_end.load(Ordering::Acquire) }
    }

    /// No earlier than any write in the stream as far as an [`Journal::end`] that was read before.
    #[inline]
    pub fn last_own_write(&self) -> Mark {
        Mark(self.last_own_write.load(Ordering::Acquire))
    }

    fn forget_own_writes(&self) {
        self.last_own_write.store(0, Ordering::Release);
    }

    /// While it is set, [`Journal::tell_replicas`] does nothing.
    pub fn set_following(&self, is_following: bool) {
        let mut log = self.log.lock();
        if std::mem::replace(&mut log.is_following, is_following) != is_following {
            log.times.go_on_from(&self.heard_time);
        }
    }

    /// The offset of the oldest byte of the stream that is kept.
    pub fn stream_start(&self) -> u64 {
        self.log.lock().stream.start()
    }

    /// The database that the stream has selected at its end.
    pub fn stream_db(&self) -> DbIndex {
        self.log.lock().stream_db.unwrap_or_default()
    }

    /// The bytes that are kept only because a replica or the file is behind.
    pub fn excess(&self) -> usize {
        self.excess.load(Ordering::Relaxed)
    }

    pub fn stream_memory(&self) -> usize {
        self.log.lock().stream.memory()
    }

    pub fn file_backlog(&self) -> usize {
        self.log.lock().file.len()
    }

    /// Changes the log, and brings the figures that are read with no lock up to date.
    #[inline]
    fn change<R>(&self, change: impl FnOnce(&mut Log) -> R) -> R {
        let mut log = self.log.lock();
        let result = change(&mut log);
        self.stream_end.store(log.stream.end(), Ordering::Release);
        self.file_end.store(log.file_end, Ordering::Release);
        self.excess.store(log.stream.excess() + log.file.capacity(), Ordering::Relaxed);
        result
    }

    /// Sets how much of the stream is kept for replicas to come, and for one that is behind.
    pub fn set_retention(&self, config: &redshank_config::Config) {
        let limit = config.client_output_buffer_limit.replica.hard as usize;
        self.change(|log| log.stream.set_retention(config.repl_backlog_size, limit));
    }

    /// Empties the stream and has it go on from `offset`, with `db` selected if that is known. Its readers are cut off.
    pub fn restart_stream(&self, offset: u64, db: Option<DbIndex>) {
        self.change(|log| {
            log.stream.restart(offset);
            log.stream_db = db;
            log.times.forget();
        });
    }

    /// Makes the next effect in the stream select its database, for a reader who cannot know it.
    pub fn forget_stream_db(&self) {
        self.log.lock().stream_db = None;
    }

    /// A reader of the stream from `offset`, if what follows is still kept.
    pub fn reader_at(&self, offset: u64) -> Option<Reader> {
        self.log.lock().stream.reader_at(offset)
    }

    pub fn has_readers(&self) -> bool {
        self.log.lock().stream.has_readers()
    }

    pub fn reader_at_end(&self) -> Reader {
        let stream = &mut self.log.lock().stream;
        stream.add_reader(stream.end())
    }

    /// Copies up to `most` bytes that the reader has not read to the end of `out`. Fails if it has been cut off.
    pub fn read(&self, reader: &Reader, most: usize, out: &mut Vec<u8>) -> bool {
        self.change(|log| log.stream.read(reader, most, out))
    }

    /// Resolves when the stream grows after this call.
    pub fn grown(&self) -> Notified<'_> {
        self.grown.notified()
    }

    /// Adds a request that changes nothing, such as a ping, to the stream alone.
    pub fn tell_replicas(&self, arguments: &[&str]) {
        let mut request = Vec::new();
        encode_request(&mut request, arguments.iter());
        self.change(|log| log.stream.write(if log.is_following || log.is_sealed { &[] } else { &request }));
        self.grown.notify_waiters();
    }

    /// Adds bytes from the primary that have been applied. A link that is merely closed must still count them, or
    /// the next would be sent them again.
    fn forward(&self, link: &Peer, bytes: &[u8], db: DbIndex) {
        self.change(|log| {
            if !link.is_retired() {
                log.stream.write(bytes);
                log.stream_db = Some(db);
                log.checkpoints.settle(log.file_end);
            }
        });
    }

    /// Moves the bytes for the file to the end of `out`, and tells the point that they reach.
    /// With `ends_file`, those that follow make sense at the start of a new one.
    pub fn take_for_file(&self, out: &mut Vec<u8>, ends_file: bool) -> Position {
        self.change(|log| {
            log.note_offset();
            if out.is_empty() {
                std::mem::swap(out, &mut log.file)
            } else {
                out.append(&mut log.file)
            }
            log.file_db = log.file_db.filter(|_| !ends_file);
            log.file_second = log.file_second.filter(|_| !ends_file);
            Position { stream: log.stream.end(), file: log.file_end }
        })
    }

    #[inline]
    fn append(&self, effects: &Effects, is_own_write: bool, time: Option<Millis>, stamps_file: bool) -> Position {
        memory::claim(self);
        self.change(|log| {
            if !effects.for_stream.is_empty() {
                log.time_effect(time);
            }
            effects.for_stream.write_to(&mut log.stream_db, |bytes| log.stream.write(bytes));
            stamps_file.then(|| log.stamp_file());
            effects.for_file.write_to(&mut log.file_db, |bytes| {
                log.file.extend_from_slice(bytes);
                log.file_end += bytes.len() as u64;
            });
            if is_own_write {
                log.file_end += u64::from(effects.for_file.is_empty());
                self.last_own_write.store(log.file_end, Ordering::Release);
                if !log.is_following {
                    log.checkpoints.settle(log.file_end);
                }
            }
            Position { stream: log.stream.end(), file: log.file_end }
        })
    }
}
