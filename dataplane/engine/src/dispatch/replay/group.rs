//! Runs one group of a stretch, on a thread that has borrowed the keyspace.

use redshank_resp::{Batch, Reply, Request};
use redshank_store::Key;

use super::plan::{Stretch, Unit};
use crate::{
    Context,
    command::{Command, Flags},
    context::Caller,
    dispatch::window::MOST_PREFETCHED,
};

/// This many units are prefetched together.
const WINDOW: usize = 32;

/// What the threads share.
#[derive(Clone, Copy)]
pub struct Work<'w> {
    pub stretch: &'w Stretch,
    pub batch: &'w Batch,
    pub input: &'w [u8],
    /// Whether the file gets the effects.
    pub is_filed: bool,
}

/// What a group's units have to add to the file, and how much of it is each one's.
#[derive(Default)]
pub struct Record {
    pub bytes: Vec<u8>,
    pub lengths: Vec<usize>,
}

/// The writes of some units, with their keys hashed.
#[derive(Default)]
pub struct Window<'e, 'w> {
    /// Each with the index after its last key.
    writes: Vec<(&'e Command, Request<'w>, usize)>,
    keys: Vec<Key<'w>>,
    members: Vec<(usize, &'w [u8])>,
    replies: Reply,
}

impl Unit {
    /// Its requests but for MULTI and EXEC.
    #[inline]
    fn writes(&self) -> std::ops::Range<usize> {
        let framing = usize::from(self.requests.len() > 1);
        self.requests.start + framing..self.requests.end - framing
    }
}

impl<'e> Context<'e> {
    pub(super) fn replay_group<'w>(&mut self, work: Work<'w>, group: usize, window: &mut Window<'e, 'w>) -> Record {
        let (stretch, mut record) = (work.stretch, Record::default());
        self.access.lock(stretch.partitions(group).filter(|_| stretch.are_apart));
        for units in stretch.groups[group].chunks(WINDOW) {
            let units = units.iter().map(|&unit| &stretch.units[unit]);
            self.fill_window(work, units.clone(), window);
            let (mut writes, mut first_key) = (&window.writes[..], 0);
            for unit in units {
                let own = writes.split_off(..unit.writes().len()).expect("the window has each unit's writes");
                if !stretch.are_apart {
                    let keys = &window.keys[first_key..own[own.len() - 1].2];
                    self.access.lock(keys.iter().map(|key| key.partition()));
                }
                self.session.db = unit.db;
                self.caller = if unit.requests.len() > 1 { Caller::Transaction } else { Caller::Client };
                for (command, request, keys_end) in own {
                    let keys = &window.keys[std::mem::replace(&mut first_key, *keys_end)..*keys_end];
                    self.call(command, request.clone(), keys, &mut window.replies);
                }
                window.replies.truncate(0);
                if work.is_filed {
                    record.lengths.push(self.effects.move_for_file(unit.db, &mut record.bytes));
                }
            }
        }
        self.access.unlock();
        record
    }

    #[inline]
    fn fill_window<'w>(&mut self, work: Work<'w>, units: impl Iterator<Item = &'w Unit>, window: &mut Window<'e, 'w>) {
        let Window { writes, keys, members, .. } = window;
        writes.clear();
        keys.clear();
        members.clear();
        for unit in units {
            self.session.db = unit.db;
            for at in unit.writes() {
                let command = &self.engine.commands[work.stretch.commands[at]];
                let request = work.batch.request(work.stretch.start.request + at, work.input);
                if command.has(Flags::MEMBER_AT_2 | Flags::MEMBER_AT_3) {
                    let member = request.get(if command.has(Flags::MEMBER_AT_2) { 2 } else { 3 });
                    members.push((keys.len(), member.unwrap_or_default()));
                }
                command.hash_keys(&request, |key| keys.push(key));
                writes.push((command, request, keys.len()));
            }
        }
        self.prefetch(&keys[..keys.len().min(MOST_PREFETCHED)], members, true);
        self.clock.read();
        self.clock.advance();
    }
}
