//! Sorts a stretch of a log into groups that share no key, and so can run in any order.

use std::ops::Range;

use foldhash::HashMap;
use redshank_resp::{Batch, number::parse_int};
use redshank_store::{DbIndex, Key};

use crate::{
    Context,
    command::{Command, Flags},
};

/// A stretch holds the keyspace for about a millisecond at most.
const MOST_REQUESTS: usize = 4096;

pub struct Step<'e> {
    pub command: &'e Command,
    /// The index after its last key.
    pub keys_end: usize,
}

/// A command, or a transaction with its MULTI and EXEC.
pub struct Unit {
    pub steps: Range<usize>,
    pub db: DbIndex,
    pub group: usize,
}

/// Requests that touch only their keys, and the SELECTs between them.
pub struct Stretch<'e, 'r> {
    /// One for each request.
    pub steps: Vec<Step<'e>>,
    pub units: Vec<Unit>,
    keys: Vec<Key<'r>>,
    /// The database that is selected at its end.
    pub db: DbIndex,
}

impl<'e, 'r> Stretch<'e, 'r> {
    /// It begins at `first`, outside any transaction, and ends before the first request that must run alone.
    pub fn find(cx: &Context<'e>, batch: &'r Batch, input: &'r [u8], first: usize) -> Self {
        let most = (batch.len() - first).min(MOST_REQUESTS);
        let (steps, units, keys) = (Vec::with_capacity(most), Vec::with_capacity(most), Vec::with_capacity(most));
        let mut stretch = Self { steps, units, keys, db: cx.session.db };
        let (mut transaction, mut previous) = (None, None);
        for at in 0..most {
            let request = batch.request(first + at, input);
            let name = request.get(0).unwrap_or_default();
            let command = match previous {
                Some((known, command)) if known == name => Some(command),
                _ => cx.engine.commands.find_replayed(&request),
            };
            let Some(command) = command.filter(|command| command.accepts(request.len())) else { break };
            previous = command.is_plain.then_some((name, command));
            let (keys, db) = (stretch.keys.len(), stretch.db);
            let mut end_unit = |start| stretch.units.push(Unit { steps: start..at + 1, db, group: 0 });
            if is_keyed_write(command) {
                command.visit_keys(&request, |key, _| stretch.keys.push(Key::new(key)));
                match transaction {
                    _ if stretch.keys.len() == keys => break,
                    None => end_unit(at),
                    Some(_) => {}
                }
            } else {
                let selected = || cx.database(parse_int(request.get(1)?)?).ok();
                match (command.name, transaction) {
                    ("multi", None) => transaction = Some(at),
                    ("exec", Some(start)) if at > start + 1 => end_unit(transaction.take().unwrap_or(start)),
                    ("select", None) if let Some(db) = selected() => stretch.db = db,
                    _ => break,
                }
            }
            stretch.steps.push(Step { command, keys_end: stretch.keys.len() });
        }
        stretch.steps.truncate(transaction.unwrap_or(usize::MAX));
        stretch
    }

    #[inline]
    pub fn keys(&self, steps: Range<usize>) -> &[Key<'r>] {
        let end_of = |step: usize| step.checked_sub(1).map_or(0, |step| self.steps[step].keys_end);
        &self.keys[end_of(steps.start)..end_of(steps.end)]
    }

    /// Gives each unit one of `count` groups, a power of two, and lists each group's units in the log's order.
    /// A partition's keys mostly go to one group, so that the groups seldom wait for each other's locks.
    pub fn divide(&mut self, count: usize) -> Vec<Vec<usize>> {
        let mut families = Families::default();
        for keys in self.units.iter().map(|unit| self.keys(unit.steps.clone())) {
            keys[1..].iter().for_each(|&key| families.unite(keys[0], key));
        }
        let mut groups = Vec::from_iter((0..count).map(|_| Vec::with_capacity(self.units.len() * 2 / count)));
        for index in 0..self.units.len() {
            let group = families.head(name_of(self.keys(self.units[index].steps.clone())[0])) as usize & (count - 1);
            self.units[index].group = group;
            groups[group].push(index);
        }
        groups
    }
}

fn is_keyed_write(command: &Command) -> bool {
    const FURTHER: Flags = Flags::EVERYTHING.union(Flags::SCRIPT).union(Flags::BLOCKING).union(Flags::ADMIN);
    command.has(Flags::WRITE) && !command.has(FURTHER) && command.databases.is_none()
}

/// Its partition is in the low bits. Two keys with one name only run in order when they need not.
#[inline]
fn name_of(key: Key) -> u32 {
    u32::from(key.fingerprint()) << 8 | u32::from(key.partition().0)
}

/// The keys that units tie together, each pointing towards the head of its family.
#[derive(Default)]
struct Families(HashMap<u32, u32>);

impl Families {
    #[inline]
    fn head(&mut self, mut name: u32) -> u32 {
        while let Some(&parent) = self.0.get(&name) {
            let Some(&grandparent) = self.0.get(&parent) else { return parent };
            self.0.insert(name, grandparent);
            name = grandparent;
        }
        name
    }

    fn unite(&mut self, one: Key, other: Key) {
        let (one, other) = (self.head(name_of(one)), self.head(name_of(other)));
        if one != other {
            self.0.insert(other, one);
        }
    }
}
