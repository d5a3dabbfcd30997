//! The shelves of a partition, by database and lane.
//!
//! Database 0 has a shelf for every lane from its first key on, so that finding one takes no search. Any other shelf
//! exists only while it has keys, so a database costs the same whatever its number. A swap may leave one empty.

use std::{
    collections::BTreeMap,
    ops::{Index, IndexMut},
};

use super::{
    partition::{Census, DbIndex},
    shelf::Shelf,
};

/// The numbers below this are the lanes of database 0.
pub(super) const MOST_LANES: usize = 64;
const FIRST: DbIndex = DbIndex(0);

/// A shelf's number holds until the shelf is empty, whatever becomes of the others.
#[derive(Default)]
pub(super) struct Shelves {
    first: Box<[Shelf]>,
    others: Option<Box<Others>>,
}

#[derive(Default)]
struct Others {
    shelves: Vec<Shelf>,
    places: BTreeMap<Label, u32>,
    /// For each of the shelves. That of a vacant one means nothing.
    labels: Vec<Label>,
    vacant: Vec<u32>,
}

/// A database and a lane.
type Label = (DbIndex, u8);

impl Others {
    fn row(&self, db: DbIndex) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.places.range((db, 0)..=(db, u8::MAX)).map(|(&(_, lane), &place)| (lane.into(), place as usize))
    }

    fn add(&mut self, label: Label) -> usize {
        let place = self.vacant.pop().unwrap_or_else(|| {
            // Most partitions never have a second.
            self.shelves.reserve_exact(usize::from(self.shelves.is_empty()));
            self.shelves.push(Shelf::default());
            self.labels.push(label);
            self.shelves.len() as u32 - 1
        });
        self.labels[place as usize] = label;
        self.places.insert(label, place);
        place as usize
    }
}

impl Shelves {
    /// A shelf and its number.
    #[inline]
    pub fn find(&self, db: DbIndex, lane: usize) -> Option<(usize, &Shelf)> {
        if db == FIRST { Some((lane, self.first.get(lane)?)) } else { self.find_other(db, lane) }
    }

    fn find_other(&self, db: DbIndex, lane: usize) -> Option<(usize, &Shelf)> {
        let others = self.others.as_ref()?;
        let place = *others.places.get(&(db, lane as u8))? as usize;
        Some((MOST_LANES + place, &others.shelves[place]))
    }

    /// The number of a shelf that is about to get a key.
    #[inline]
    pub fn find_or_add(&mut self, db: DbIndex, lane: usize, lane_bits: u32) -> usize {
        match self.find(db, lane) {
            Some((number, _)) => number,
            None => self.add(db, lane, lane_bits),
        }
    }

    #[cold]
    fn add(&mut self, db: DbIndex, lane: usize, lane_bits: u32) -> usize {
        if db != FIRST {
            return MOST_LANES + self.others.get_or_insert_default().add((db, lane as u8));
        }
        self.first = (0..1 << lane_bits).map(|_| Shelf::default()).collect();
        lane
    }

    /// Call it after a shelf has lost a key. No snapshot needs an empty one.
    #[inline]
    pub fn drop_if_empty(&mut self, number: usize) {
        if number >= MOST_LANES && self[number].table.len() == 0 {
            self.take(number);
        }
    }

    fn take(&mut self, number: usize) -> Shelf {
        let shelf = std::mem::take(&mut self[number]);
        if let (Some(place), Some(others)) = (number.checked_sub(MOST_LANES), &mut self.others) {
            others.places.remove(&others.labels[place]);
            others.vacant.push(place as u32);
            self.others.take_if(|others| others.places.is_empty());
        }
        shelf
    }

    /// Removes those of a database's shelves that have keys, and gives each with its lane.
    pub fn take_row(&mut self, db: DbIndex) -> Vec<(usize, Shelf)> {
        let numbers: Vec<_> = self.numbers(db).collect();
        let taken = numbers.into_iter().map(|(lane, number)| (lane, self.take(number)));
        taken.filter(|(_, shelf)| shelf.table.len() > 0).collect()
    }

    /// Exchanges the shelves of two databases where there is one lane. It returns how that changes the counts of `one`,
    /// which it does not note. Those of `other` change by the opposite.
    pub fn swap_lone(&mut self, one: DbIndex, other: DbIndex) -> Census {
        let is_empty = |db| self.find(db, 0).is_none_or(|(_, shelf)| shelf.table.len() == 0);
        if one == other || (is_empty(one) && is_empty(other)) {
            return Census::default();
        }
        let (here, there) = (self.find_or_add(one, 0, 0), self.find_or_add(other, 0, 0));
        let leaving = std::mem::take(&mut self[here]);
        self[here] = std::mem::replace(&mut self[there], leaving);
        let change = self[here].relabel(one).since(self[there].relabel(other));
        // Two databases that are swapped tend to be swapped again, and a lone empty shelf saves that all allocation.
        if self.others.as_ref().is_some_and(|others| others.places.len() > 1) {
            self.drop_if_empty(here);
            self.drop_if_empty(there);
        }
        change
    }

    /// The lane and the number of each of a database's shelves, in the order of the lanes.
    #[inline]
    pub fn numbers(&self, db: DbIndex) -> impl Iterator<Item = (usize, usize)> + Clone {
        let first = (0..if db == FIRST { self.first.len() } else { 0 }).map(|lane| (lane, lane));
        let others = self.others.iter().flat_map(move |others| others.row(db));
        first.chain(others.map(|(lane, place)| (lane, MOST_LANES + place)))
    }

    /// Every shelf's database, lane and number, in that order.
    pub fn labelled(&self) -> impl Iterator<Item = (DbIndex, usize, usize)> {
        let others = self.others.iter().flat_map(|others| &others.places);
        let others = others.map(|(&(db, lane), &place)| (db, lane.into(), MOST_LANES + place as usize));
        (0..self.first.len()).map(|lane| (FIRST, lane, lane)).chain(others)
    }

    /// In rising order. It allocates nothing while only database 0 is in use.
    pub fn databases(&self) -> impl Iterator<Item = DbIndex> + use<> {
        let mut others: Vec<_> = self.others.iter().flat_map(|it| it.places.keys()).map(|(db, _)| *db).collect();
        others.dedup();
        (!self.first.is_empty()).then_some(FIRST).into_iter().chain(others)
    }

    /// The first shelf from this number on that has keys.
    pub fn next_in_use(&self, from: usize) -> Option<usize> {
        let end = MOST_LANES + self.others.as_ref().map_or(0, |others| others.shelves.len());
        (from..self.first.len()).chain(from.max(MOST_LANES)..end).find(|&number| self[number].table.len() > 0)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Shelf> {
        self.first.iter_mut().chain(self.others.iter_mut().flat_map(|others| &mut others.shelves))
    }
}

impl Index<usize> for Shelves {
    type Output = Shelf;

    #[inline]
    fn index(&self, number: usize) -> &Shelf {
        match self.first.get(number) {
            Some(shelf) => shelf,
            None => &self.others.as_ref().expect("the number is current").shelves[number - MOST_LANES],
        }
    }
}

impl IndexMut<usize> for Shelves {
    #[inline]
    fn index_mut(&mut self, number: usize) -> &mut Shelf {
        match self.first.get_mut(number) {
            Some(shelf) => shelf,
            None => &mut self.others.as_mut().expect("the number is current").shelves[number - MOST_LANES],
        }
    }
}

#[test]
fn swaps_carry_the_counts_and_leave_one_empty_shelf_at_most() {
    use crate::{Drift, Entry, Key, Partition};
    let (mut partition, mut rng, mut home) = (Partition::default(), fastrand::Rng::with_seed(1), FIRST);
    partition.insert(home, Key::new(b"key"), Entry::string(b"key", b"", None));
    let mut counts = [Census::default(); 6];
    for _ in 0..500 {
        let [one, other] = [(); 2].map(|()| DbIndex(rng.u32(..6)));
        partition.swap(one, other);
        home = [(one, other), (other, one)].into_iter().find(|pair| pair.0 == home).map_or(home, |pair| pair.1);
        Drift::take_noted(|db, change| counts[db.0 as usize] = counts[db.0 as usize].shifted(change));
        assert_eq!(counts, std::array::from_fn(|db| partition.census(DbIndex(db as u32))));
        assert_eq!(partition.len(home), 1);
        assert!(partition.databases().filter(|&db| db != FIRST && db != home).count() <= 1);
    }
}
