//! Sorts a stretch of a log into groups that share no key, and so can run in any order.

use std::ops::Range;

use foldhash::HashMap;
use redshank_resp::{Batch, number::parse_int};
use redshank_store::{DbIndex, Key, PartitionId};

use crate::{
    Engine,
    command::{Command, CommandId, Flags},
};

/// A stretch holds the keyspace for about half a millisecond.
pub const MOST_REQUESTS: usize = 2048;

/// A command, or a transaction with its MULTI and EXEC.
pub struct Unit {
    /// Counted from the start of the stretch.
    pub requests: Range<usize>,
    pub db: DbIndex,
    /// That of its first key, until the stretch is divided.
    name: u32,
    pub group: usize,
}

/// Where a stretch begins: at a request of a batch that is in no transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Start {
    pub request: usize,
    pub db: DbIndex,
}

/// Writes that touch only their keys, and the SELECTs between them.
pub struct Stretch {
    pub start: Start,
    /// One for each request.
    pub commands: Vec<CommandId>,
    pub units: Vec<Unit>,
    /// The units of each group, in the log's order. A partition's keys go to one group, unless a unit ties them to others.
    pub groups: Vec<Vec<usize>>,
    /// No unit ties keys together, so no two groups share a partition.
    pub are_apart: bool,
    /// The database that is selected at its end.
    pub db: DbIndex,
}

impl Stretch {
    /// It ends before the first request that must run alone. `groups` is a power of two.
    pub fn find(engine: &Engine, (batch, input): (&Batch, &[u8]), start: Start, groups: usize) -> Self {
        let (most, databases) = ((batch.len() - start.request).min(MOST_REQUESTS), engine.settings().databases);
        let (mut commands, mut units) = (Vec::with_capacity(most), Vec::with_capacity(most));
        let (mut db, mut families) = (start.db, Families::default());
        let (mut transaction, mut name, mut previous) = (None, None, None);
        for at in 0..most {
            let request = batch.request(start.request + at, input);
            let word = request.get(0).unwrap_or_default();
            let command = match previous {
                Some((known, command)) if known == word => Some(command),
                _ => engine.commands.find_replayed(&request),
            };
            let Some(command) = command.filter(|command| command.accepts(request.len())) else { break };
            previous = command.is_plain.then_some((word, command));
            let selected = || u32::try_from(parse_int(request.get(1)?)?).ok().filter(|&it| (it as usize) < databases);
            let first_of_unit = match (is_keyed_write(command), transaction) {
                (true, _) => {
                    let mut has_keys = false;
                    command.hash_keys(&request, |key| {
                        let own = name_of(key);
                        families.unite(*name.get_or_insert(own), own);
                        has_keys = true;
                    });
                    if !has_keys {
                        break;
                    }
                    transaction.is_none().then_some(at)
                }
                (_, None) if command.name == "multi" => transaction.replace(at),
                (_, Some(_)) if command.name == "exec" && name.is_some() => transaction.take(),
                (_, None) if let Some(selected) = selected().filter(|_| command.name == "select") => {
                    db = DbIndex(selected);
                    None
                }
                _ => break,
            };
            if let Some(first) = first_of_unit {
                units.push(Unit { requests: first..at + 1, db, name: name.take().unwrap_or_default(), group: 0 });
            }
            commands.push(command.id);
        }
        commands.truncate(transaction.unwrap_or(usize::MAX));
        let mut lists = Vec::from_iter((0..groups).map(|_| Vec::with_capacity(units.len() * 2 / groups)));
        for (index, unit) in units.iter_mut().enumerate() {
            unit.group = families.head(unit.name) as usize & (groups - 1);
            lists[unit.group].push(index);
        }
        Self { start, commands, units, groups: lists, are_apart: families.0.is_empty(), db }
    }

    /// Those of a group, if the groups are apart.
    pub fn partitions(&self, group: usize) -> impl Iterator<Item = PartitionId> {
        PartitionId::all().skip(group).step_by(self.groups.len())
    }
}

#[inline]
fn is_keyed_write(command: &Command) -> bool {
    const FURTHER: Flags = Flags::EVERYTHING.union(Flags::SCRIPT).union(Flags::BLOCKING).union(Flags::ADMIN);
    command.has(Flags::WRITE) && !command.has(FURTHER) && command.databases.is_none()
}

/// Its partition is in the low bits. Two keys with one name only run in order when they need not.
#[inline]
fn name_of(key: Key) -> u32 {
    u32::from(key.fingerprint()) << 8 | u32::from(key.partition().0)
}

/// The names that units tie together, each pointing towards the head of its family.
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

    #[inline]
    fn unite(&mut self, one: u32, other: u32) {
        if one != other
            && let (one, other) = (self.head(one), self.head(other))
            && one != other
        {
            self.0.insert(other, one);
        }
    }
}
