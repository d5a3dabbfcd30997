//! The journal as a quorum's log. A majority acknowledges offsets, and output waits for marks: *checkpoints* pair the two.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use redshank_node::{Mark, Offset};

use super::{Journal, Notes, Position, Topic};
use crate::{Held, State};

/// Beyond this many, the last makes way for the next. That only delays replies.
const MOST_CHECKPOINTS: usize = 4096;

/// The end of the log, as of one instant.
#[derive(Clone)]
pub struct Tip {
    pub end: Position,
    pub charter: Option<Arc<str>>,
    /// Where this data began. An earlier mark is of other data.
    pub born: Mark,
}

#[derive(Default)]
pub(super) struct Checkpoints {
    /// Oldest first. Once a majority has an offset, it has the writes up to its mark.
    open: VecDeque<(Offset, Mark, Instant)>,
    last: Mark,
    /// The last write that the stream has. On a replica it gets each just after that is logged.
    settled: Mark,
    /// Loaded data can have writes beyond its offset, so no majority vouches for it before this one.
    floor: Offset,
}

impl Checkpoints {
    #[inline]
    pub fn settle(&mut self, file_end: u64) {
        self.settled = Mark(file_end);
    }

    fn add(&mut self, offset: Offset) {
        if self.settled > self.last {
            let since = if self.open.len() >= MOST_CHECKPOINTS { self.open.pop_back().map(|it| it.2) } else { None };
            self.open.push_back((offset.max(self.floor), self.settled, since.unwrap_or_else(Instant::now)));
            self.last = self.settled;
        }
    }
}

impl Journal {
    /// Gives the end of the log, and makes that a checkpoint. There is none while the data is not whole.
    pub fn checkpoint(&self) -> Option<Tip> {
        let log = &mut *self.log.lock();
        let (born, end) = (log.born?, Position { stream: log.stream.end(), file: log.file_end });
        log.checkpoints.add(end.offset());
        Some(Tip { end, charter: log.notes.get(Topic::Charter).cloned(), born })
    }

    /// A majority has that tip's log up to `offset`. Gives the mark that this newly passes, and for how long the oldest of
    /// those writes has been on its way.
    pub fn pass_checkpoints(&self, tip: &Tip, offset: Offset) -> Option<(Mark, Duration)> {
        let log = &mut *self.log.lock();
        let open = Some(&mut log.checkpoints.open).filter(|_| log.born == Some(tip.born))?;
        let passed = open.iter().take_while(|it| it.0 <= offset && it.1 <= tip.end.mark()).count();
        let (&(.., since), &(_, mark, _)) = (open.front()?, open.get(passed.checked_sub(1)?)?);
        open.drain(..passed);
        Some((mark, since.elapsed()))
    }
}

impl Held<'_, '_> {
    /// The data is no longer that of any log.
    pub fn forsake_log(&mut self) {
        let mut log = self.engine.journal.log.lock();
        if log.born.take().is_some() {
            (log.notes, log.checkpoints) = <_>::default();
        }
    }

    /// What a load has brought is not to be kept.
    pub fn drop_loaded_notes(&mut self) {
        let mut log = self.engine.journal.log.lock();
        if log.born.is_none() {
            log.notes = Notes::default();
        }
    }

    /// The data is whole, with its offset and its notes. Nothing happens if that was so already.
    pub fn adopt_log(&mut self) {
        let is_new = self.engine.journal.log.lock().born.is_none();
        if is_new {
            self.doubt_data(true);
        }
    }

    /// Turns on or off the wait for a majority.
    pub fn set_quorum(&mut self, is_on: bool) {
        if self.engine.state().contains(State::QUORUM) != is_on {
            self.commit();
            // Only a primary that has a lease can know that the writes which it holds back have not been discarded.
            let is_serving = !self.engine.state().contains(State::REPLICA) && self.engine.tenure.holds();
            if let Some(agreement) = self.engine.watermark.commit().agreement.filter(|_| !is_serving) {
                self.close_those_beyond(agreement.reached);
            }
            self.engine.watermark.require_agreement(is_on, self.engine.journal.end().mark());
            self.engine.set_state(State::QUORUM, is_on);
            self.doubt_data(false);
        }
    }

    /// Under a quorum, all keys count as written just now.
    fn doubt_data(&mut self, is_new: bool) {
        let (journal, has_quorum) = (&self.engine.journal, self.engine.state().contains(State::QUORUM));
        journal.change(|log| {
            log.file_end += u64::from(has_quorum);
            let end = Mark(log.file_end);
            log.checkpoints = Checkpoints { settled: end, floor: Offset(log.stream.end() + 1), ..<_>::default() };
            log.born = if is_new { Some(end) } else { log.born };
            log.noted_offset = None;
            if has_quorum {
                journal.last_own_write.store(end.0, Ordering::Release);
                self.engine.watermark.stamp_all(end);
            }
        });
    }
}
