//! GROUPBY. It holds the state of each group's reducers and none of the rows. Groups leave in the order they began.

use std::mem;

use fastrand::Rng;
use indexmap::IndexMap;

use super::{Reducer, Row};
use crate::limits::{COMBINATIONS, Room, Work};
use crate::value::Key;
use crate::{Error, Value};

pub(crate) struct Grouping {
    keys: Vec<usize>,
    /// As they are before a group's first row.
    reducers: Vec<Reducer>,
    groups: IndexMap<Vec<Key>, Vec<Reducer>>,
}

impl Grouping {
    pub fn new(keys: Vec<usize>, reducers: Vec<Reducer>) -> Self {
        Self { keys, reducers, groups: IndexMap::new() }
    }

    /// A row whose keys are lists joins a group for each combination of their items.
    pub fn add(&mut self, row: &Row, room: &mut Room, work: &mut Work, chance: &mut Rng) -> Result<(), Error> {
        let choices = |column: &usize| match row.get(*column).items() {
            [] => &[Value::Null],
            items => items,
        };
        let combinations = self.keys.iter().map(|column| choices(column).len()).fold(1, usize::saturating_mul);
        COMBINATIONS.check(combinations)?;
        for mut combination in 0..combinations {
            let mut key = Vec::with_capacity(self.keys.len());
            for items in self.keys.iter().map(choices) {
                let item = &items[combination % items.len()];
                combination /= items.len();
                work.add(item.memory())?;
                key.push(Key(item.or_null()));
            }
            let group = match self.groups.get_index_of(&key) {
                Some(group) => group,
                None => {
                    room.check_rows(self.groups.len() + 1)?;
                    room.take(memory(&key, &self.reducers))?;
                    self.groups.insert_full(key, self.reducers.iter().map(Reducer::fresh).collect()).0
                }
            };
            for reducer in &mut self.groups[group] {
                let before = reducer.memory();
                reducer.add(row, work, chance)?;
                room.give_back(before);
                room.take(reducer.memory())?;
            }
        }
        Ok(())
    }

    /// A row for each group, with the bytes that were taken for the group.
    pub fn release(&mut self) -> impl Iterator<Item = (Row, usize)> + use<> {
        mem::take(&mut self.groups).into_iter().map(|(key, reducers)| {
            let held = memory(&key, &reducers);
            let values = key.into_iter().map(|key| key.0).chain(reducers.into_iter().map(Reducer::finish)).collect();
            (Row { values, all: Vec::new() }, held)
        })
    }
}

fn memory(key: &[Key], reducers: &[Reducer]) -> usize {
    const ENTRY: usize = 64;
    ENTRY + key.iter().map(|key| key.0.memory()).chain(reducers.iter().map(Reducer::memory)).sum::<usize>()
}
