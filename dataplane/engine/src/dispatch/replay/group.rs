//! Runs one group of a stretch, on a thread that has borrowed the keyspace.

use redshank_resp::{Batch, Reply};
use redshank_store::Key;
use smallvec::SmallVec;

use super::plan::{Stretch, Unit};
use crate::{Context, command::Flags, context::Caller};

/// This many units are prefetched together.
const WINDOW: usize = 24;

/// What the threads share.
#[derive(Clone, Copy)]
pub struct Work<'w, 'e> {
    pub stretch: &'w Stretch<'e, 'w>,
    pub batch: &'w Batch,
    pub input: &'w [u8],
    /// The index in the batch of the stretch's first request.
    pub first: usize,
}

/// What a group's units have to add to the file, and how much of it is each one's.
#[derive(Default)]
pub struct Record {
    pub bytes: Vec<u8>,
    pub lengths: Vec<usize>,
}

impl<'e> Context<'e> {
    pub(super) fn replay_group(&mut self, work: Work<'_, 'e>, units: &[usize], is_filed: bool) -> Record {
        let (mut record, mut replies) = (Record::default(), Reply::default());
        self.take_gate();
        for window in units.chunks(WINDOW) {
            let units = window.iter().map(|&unit| &work.stretch.units[unit]);
            self.prefetch_units(work, units.clone());
            self.clock.read();
            self.clock.advance();
            for unit in units {
                self.replay_unit(work, unit, &mut replies);
                replies.truncate(0);
                if is_filed {
                    record.lengths.push(self.effects.move_for_file(unit.db, &mut record.bytes));
                }
            }
        }
        record
    }

    #[inline]
    fn prefetch_units<'u>(&mut self, work: Work, units: impl Iterator<Item = &'u Unit>) {
        let (mut keys, mut members) = (SmallVec::<[Key; 2 * WINDOW]>::new(), SmallVec::<[_; WINDOW]>::new());
        for unit in units {
            let command = work.stretch.steps[unit.steps.start].command;
            if command.has(Flags::MEMBER_AT_2 | Flags::MEMBER_AT_3) {
                let request = work.batch.request(work.first + unit.steps.start, work.input);
                let member = request.get(if command.has(Flags::MEMBER_AT_2) { 2 } else { 3 });
                members.push((keys.len(), member.unwrap_or_default()));
            }
            keys.extend(work.stretch.keys(unit.steps.clone()).iter().copied().take(keys.capacity() - keys.len()));
            self.session.db = unit.db;
        }
        self.prefetch(&keys, &members, true);
    }

    #[inline]
    fn replay_unit(&mut self, work: Work<'_, 'e>, unit: &Unit, replies: &mut Reply) {
        let (stretch, mut steps) = (work.stretch, unit.steps.clone());
        self.session.db = unit.db;
        self.access.lock(stretch.keys(steps.clone()).iter().map(|key| key.partition()));
        self.caller = if steps.len() > 1 { Caller::Transaction } else { Caller::Client };
        if steps.len() > 1 {
            steps = steps.start + 1..steps.end - 1;
        }
        for step in steps {
            let request = work.batch.request(work.first + step, work.input);
            self.call(stretch.steps[step].command, request, stretch.keys(step..step + 1), replies);
        }
        self.access.unlock();
    }
}
