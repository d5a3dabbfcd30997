//! What one top-level command has done, on its way to the journal.
//!
//! Workers would queue for the journal's lock if each write took it. So the effects of a few plain commands in a
//! pipeline are *deferred* and appended together, and the partitions of those commands stay locked until then.

use bitflags::bitflags;
use redshank_resp::encode_request;
use redshank_store::DbIndex;

use crate::{Context, State, now};

bitflags! {
    /// Who gets an effect.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Audience: u8 {
        const FILE = 1;
        const REPLICAS = 2;
    }
}

/// More commands than this would too often hold a partition that another worker wants.
const MAX_DEFERRED: usize = 8;
const MAX_DEFERRED_BYTES: usize = 16 * 1024;

#[derive(Default)]
pub(crate) struct Effects {
    pub(super) for_stream: Requests,
    pub(super) for_file: Requests,
    /// Those whom a script has chosen not to tell of its commands.
    pub skipped: Audience,
    /// The stream has grown, and its readers have not been woken.
    unannounced: bool,
    /// How many commands have ended since the first deferred effect.
    deferred: usize,
}

impl Effects {
    #[inline]
    pub fn are_deferred(&self) -> bool {
        self.deferred > 0
    }

    /// Moves what one command has for the file to `out`, for a reader that has `db` selected. Gives its length.
    #[inline]
    pub fn move_for_file(&mut self, db: DbIndex, out: &mut Vec<u8>) -> usize {
        let (before, mut selected) = (out.len(), Some(db));
        self.for_file.write_to(&mut selected, |bytes| out.extend_from_slice(bytes));
        switch(selected, db, |bytes| out.extend_from_slice(bytes));
        self.for_file.clear();
        out.len() - before
    }

    /// Takes such bytes in. They are not made into a transaction.
    #[inline]
    pub fn add_for_file(&mut self, db: DbIndex, bytes: &[u8]) {
        let file = &mut self.for_file;
        if bytes.is_empty() {
            return;
        }
        if file.count == 0 {
            (file.first_db, file.last_db, file.count) = (db, db, 1);
        }
        switch(Some(std::mem::replace(&mut file.last_db, db)), db, |bytes| file.bytes.extend_from_slice(bytes));
        file.bytes.extend_from_slice(bytes);
    }

    #[inline]
    fn are_empty(&self) -> bool {
        self.for_stream.bytes.is_empty() && self.for_file.bytes.is_empty()
    }
}

/// Several of one command are logged as a transaction.
#[derive(Default)]
pub(super) struct Requests {
    bytes: Vec<u8>,
    /// This many of the bytes are those of earlier commands, in this database.
    deferred: usize,
    deferred_db: DbIndex,
    /// The rest is of the running command.
    count: usize,
    /// The databases of the first and of the last.
    first_db: DbIndex,
    last_db: DbIndex,
}

fn select(out: &mut Vec<u8>, db: DbIndex) {
    encode_request(out, ["SELECT", itoa::Buffer::new().format(db.0)].iter());
}

/// Has a reader that has selected `from` select `to`.
#[inline]
fn switch(from: Option<DbIndex>, to: DbIndex, mut write: impl FnMut(&[u8])) {
    if from != Some(to) {
        let mut request = Vec::new();
        select(&mut request, to);
        write(&request);
    }
}

impl Requests {
    #[inline]
    fn push<'a>(&mut self, db: DbIndex, arguments: impl ExactSizeIterator<Item = &'a [u8]>) {
        if self.count == 0 {
            self.first_db = db;
            self.bytes.reserve(if self.bytes.is_empty() { 1024 } else { 0 });
        } else if db != self.last_db {
            select(&mut self.bytes, db);
        }
        (self.last_db, self.count) = (db, self.count + 1);
        encode_request(&mut self.bytes, arguments);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// `selected` is the database that the reader has selected so far.
    #[inline]
    pub fn write_to(&self, selected: &mut Option<DbIndex>, mut write: impl FnMut(&[u8])) {
        let (deferred, own) = self.bytes.split_at(self.deferred);
        if !deferred.is_empty() {
            switch(selected.replace(self.deferred_db), self.deferred_db, &mut write);
            write(deferred);
        }
        if self.count > 1 {
            write(b"*1\r\n$5\r\nMULTI\r\n");
        }
        if self.count > 0 {
            switch(selected.replace(self.last_db), self.first_db, &mut write);
            write(own);
        }
        if self.count > 1 {
            write(b"*1\r\n$4\r\nEXEC\r\n");
        }
    }

    /// Whether the running command has no more than one request here, and that in `db`.
    #[inline]
    fn can_wait(&self, db: DbIndex) -> bool {
        self.bytes.len() <= MAX_DEFERRED_BYTES && (self.count == 0 || (self.count == 1 && self.first_db == db))
    }

    #[inline]
    fn defer(&mut self, db: DbIndex) {
        (self.deferred, self.deferred_db, self.count) = (self.bytes.len(), db, 0);
    }

    #[inline]
    fn clear(&mut self) {
        self.bytes.clear();
        (self.deferred, self.count) = (0, 0);
    }
}

impl Context<'_> {
    /// A replica's stream is its primary's, so nothing that happens on it is added there.
    #[inline]
    fn audience(&self) -> Audience {
        let (state, mut audience) = (self.engine.state(), Audience::empty());
        audience.set(Audience::FILE, state.contains(State::APPENDING));
        audience.set(Audience::REPLICAS, state.contains(State::STREAMING) && !state.contains(State::REPLICA));
        audience & self.session.audience
    }

    pub(crate) fn is_filing(&self) -> bool {
        self.audience().contains(Audience::FILE)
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
        self.log_own(Audience::all(), arguments.iter().copied());
    }

    /// Logs an effect of the running command, which a script can leave out.
    #[inline]
    pub(crate) fn log_own<'r>(&mut self, wanted: Audience, arguments: impl ExactSizeIterator<Item = &'r [u8]> + Clone) {
        self.log_to(wanted - self.effects.skipped, self.session.db, arguments);
    }

    /// Logs an effect that comes before the request's own. Every copy needs it, whatever a script has chosen.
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
    #[inline(always)]
    pub(crate) fn commit(&mut self) {
        // A member with no file has nothing to append for its primary's write, and must stamp it all the same.
        if !self.effects.are_empty() || self.reveals.has_write() {
            self.append();
        }
        self.publish_counts();
    }

    #[inline(never)]
    fn append(&mut self) {
        let effects = &mut self.effects;
        let is_timed = self.engine.state().contains(State::TIMED) && !effects.for_stream.is_empty();
        let stamps_file = self.session.settings.aof_timestamp_enabled && !effects.for_file.is_empty();
        self.session.written_to =
            self.engine.journal.append(effects, self.reveals.has_write(), is_timed.then(now), stamps_file);
        effects.unannounced |= !effects.for_stream.bytes.is_empty();
        effects.for_stream.clear();
        effects.for_file.clear();
        effects.deferred = 0;
        self.note_logged(self.session.written_to.mark());
    }

    /// Lets a plain command's effects wait for the next command's, if there are any and they can.
    /// Its partitions must then stay locked, and the database selected, until [`Context::commit`].
    #[inline]
    pub(crate) fn defer(&mut self) -> bool {
        let (effects, db) = (&mut self.effects, self.session.db);
        let can_wait = !effects.are_empty()
            && effects.deferred + 1 < MAX_DEFERRED
            && effects.for_stream.can_wait(db)
            && effects.for_file.can_wait(db);
        if can_wait {
            effects.for_stream.defer(db);
            effects.for_file.defer(db);
            effects.deferred += 1;
        }
        can_wait
    }

    /// Releases the partitions, once the journal has the effects on them.
    #[inline]
    pub(crate) fn release(&mut self) {
        self.commit();
        self.access.unlock();
    }

    /// Does what the end of a batch does, for a command that gives up its gate and goes on.
    pub(crate) fn interrupt_batch(&mut self) {
        self.commit();
        self.seal();
        self.access.give_way();
        if std::mem::take(&mut self.effects.unannounced) {
            self.engine.journal.grown.notify_waiters();
        }
    }

    /// Passes on the bytes of a request from the primary, which has just been applied and still has the gate.
    /// A transaction is passed on only when it is whole, so the offset never points into one.
    pub(crate) fn forward(&mut self, bytes: &[u8]) {
        let session = &mut *self.session;
        let Some(held) = &mut session.to_forward else { return };
        if session.transaction.is_some() || !held.is_empty() {
            held.extend_from_slice(bytes);
        }
        if session.transaction.is_none() {
            self.engine.journal.forward(&session.peer, if held.is_empty() { bytes } else { held }, session.db);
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
        debug_assert!(!self.effects.are_deferred());
        self.publish_counts();
        self.seal();
        if self.effects.unannounced {
            self.access.leave();
            self.engine.journal.grown.notify_waiters();
        }
    }
}
