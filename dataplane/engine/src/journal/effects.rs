//! What one top-level command has done, on its way to the journal.

use bitflags::bitflags;
use redshank_resp::encode_request;
use redshank_store::DbIndex;

use crate::{Context, State};

bitflags! {
    /// Who gets an effect.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Audience: u8 {
        const FILE = 1;
        const REPLICAS = 2;
    }
}

#[derive(Default)]
pub(crate) struct Effects {
    pub(super) for_stream: Requests,
    pub(super) for_file: Requests,
    /// Those whom a script has chosen to leave out.
    pub skipped: Audience,
    /// The stream has grown, and its readers have not been woken.
    unannounced: bool,
}

/// Several are logged as a transaction.
#[derive(Default)]
pub(super) struct Requests {
    bytes: Vec<u8>,
    count: usize,
    /// The databases of the first and of the last.
    first_db: DbIndex,
    last_db: DbIndex,
}

fn select(out: &mut Vec<u8>, db: DbIndex) {
    encode_request(out, ["SELECT", itoa::Buffer::new().format(db.0)].iter());
}

impl Requests {
    #[inline]
    fn push<'a>(&mut self, db: DbIndex, arguments: impl ExactSizeIterator<Item = &'a [u8]>) {
        if self.count == 0 {
            self.first_db = db;
            self.bytes.reserve(256);
        } else if db != self.last_db {
            select(&mut self.bytes, db);
        }
        (self.last_db, self.count) = (db, self.count + 1);
        encode_request(&mut self.bytes, arguments);
    }

    /// `selected` is the database that the reader has selected so far.
    #[inline]
    pub fn write_to(&self, selected: &mut Option<DbIndex>, mut write: impl FnMut(&[u8])) {
        if self.count == 0 {
            return;
        }
        if self.count > 1 {
            write(b"*1\r\n$5\r\nMULTI\r\n");
        }
        if selected.replace(self.last_db) != Some(self.first_db) {
            let mut request = Vec::new();
            select(&mut request, self.first_db);
            write(&request);
        }
        write(&self.bytes);
        if self.count > 1 {
            write(b"*1\r\n$4\r\nEXEC\r\n");
        }
    }

    #[inline]
    fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }
}

impl Context<'_> {
    /// A replica's stream is its primary's, so nothing that happens on it is added there.
    #[inline]
    fn audience(&self) -> Audience {
        let (state, mut audience) = (self.engine.state(), Audience::empty());
        audience.set(Audience::FILE, state.contains(State::APPENDING));
        audience.set(Audience::REPLICAS, state.contains(State::STREAMING) && !state.contains(State::REPLICA));
        (audience & self.session.audience) - self.effects.skipped
    }

    /// Whether anything reads the log. A handler need not build a costly effect otherwise.
    #[inline]
    pub fn is_logging(&self) -> bool {
        self.engine.state().intersects(State::APPENDING | State::STREAMING)
    }

    /// Logs this in place of the request, which would not do the same when replayed. It may be called more than once.
    #[inline]
    pub fn log_as(&mut self, arguments: &[&[u8]]) {
        self.frame.logged = true;
        self.log_also(self.session.db, arguments);
    }

    /// Logs an effect that comes before the request's own.
    #[inline]
    pub(crate) fn log_also(&mut self, db: DbIndex, arguments: &[&[u8]]) {
        self.log_to(Audience::all(), db, arguments.iter().copied());
    }

    #[inline]
    pub(crate) fn log_to<'r>(
        &mut self,
        wanted: Audience,
        db: DbIndex,
        arguments: impl ExactSizeIterator<Item = &'r [u8]> + Clone,
    ) {
        if !self.is_logging() {
            return;
        }
        let audience = self.audience() & wanted;
        if audience.contains(Audience::REPLICAS) {
            self.effects.for_stream.push(db, arguments.clone());
        }
        if audience.contains(Audience::FILE) {
            self.effects.for_file.push(db, arguments);
        }
    }

    /// Appends the effects so far to the journal. Their keys must still be locked.
    #[inline]
    pub(crate) fn commit(&mut self) {
        let effects = &mut self.effects;
        if effects.for_stream.count + effects.for_file.count > 0 {
            self.session.written_to = self.engine.journal.append(effects);
            effects.unannounced |= effects.for_stream.count > 0;
            effects.for_stream.clear();
            effects.for_file.clear();
        }
    }

    /// Passes on the bytes of a request from the primary, which has just been applied and still has the gate.
    /// A transaction is passed on only when it is whole, so the offset never points into one.
    pub(crate) fn forward(&mut self, bytes: &[u8]) {
        let session = &mut *self.session;
        let Some(held) = &mut session.to_forward else { return };
        held.extend_from_slice(bytes);
        if session.transaction.is_none() {
            self.engine.journal.forward(&session.peer, held, session.db);
            held.clear();
            held.shrink_to(64 * 1024);
            self.effects.unannounced = true;
        }
    }

    /// Starts or stops logging for an audience. Everything must be held.
    pub fn set_logging(&mut self, audience: Audience, on: bool) {
        debug_assert!(self.access.holds_everything());
        self.commit();
        for (member, state) in [(Audience::FILE, State::APPENDING), (Audience::REPLICAS, State::STREAMING)] {
            if audience.contains(member) {
                self.engine.set_state(state, on);
            }
        }
    }
}

impl Drop for Context<'_> {
    /// Wakes the stream's readers once for the whole batch.
    #[inline]
    fn drop(&mut self) {
        if self.effects.unannounced {
            self.access.leave();
            self.engine.journal.grown.notify_waiters();
        }
    }
}
