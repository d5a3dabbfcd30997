//! Fields by name: the general form of a hash and a set, and the index of a sorted set.
//!
//! While frozen, it keeps the original of each field that changes ahead of the snapshot's cursor.

use std::sync::Weak;

use super::Field;
use crate::{
    Cursor, Millis, key,
    keyspace::huge::{Freezable, Home, Part},
    table::{Item, Place, Table},
};

/// A snapshot reads about this many bytes under one lock, and at most this many fields. Where it shares a core with a
/// worker, they alternate, so a client can wait for one part for each other client.
const PART_BYTES: usize = 32 * 1024;
const PART_FIELDS: usize = 128;
/// How many buckets are fetched side by side.
const BLOCK: usize = 32;

pub struct FieldTable {
    table: Table<Field>,
    salt: u64,
    field_memory: usize,
    shadow: Option<Box<Shadow>>,
}

/// How the table differs, from `cursor` on, from what it was when it was frozen.
struct Shadow {
    home: Weak<Home>,
    cursor: Cursor,
    /// Fields that have since been changed or removed, as they were.
    originals: Table<Field>,
    /// Names that have since been added.
    additions: Table<Field>,
    /// That of the fields in those two.
    field_memory: usize,
}

fn hasher(salt: u64) -> impl Fn(&Field) -> u64 + Copy {
    move |field| key::hash(field.name(), salt)
}

#[inline]
fn find(table: &Table<Field>, hash: u64, name: &[u8]) -> Option<Place> {
    table.find(hash, |field| field.name() == name)
}

impl Shadow {
    fn memory(&self) -> usize {
        self.originals.memory() + self.additions.memory() + self.field_memory
    }

    /// Brings the snapshot's charge up to date, after a change from this much memory.
    fn report(&self, before: usize) {
        if let Some(home) = self.home.upgrade() {
            home.charge.add(self.memory());
            home.charge.subtract(before);
        }
    }

    fn knows(&self, hash: u64, name: &[u8]) -> bool {
        find(&self.originals, hash, name).or_else(|| find(&self.additions, hash, name)).is_some()
    }
}

impl Default for FieldTable {
    fn default() -> Self {
        Self { table: Table::default(), salt: fastrand::u64(..), field_memory: 0, shadow: None }
    }
}

impl FieldTable {
    /// An empty one that is about to get this many fields.
    pub fn with_room(len: usize) -> Self {
        Self { table: Table::with_room(len), ..Self::default() }
    }

    /// One of fields whose names differ.
    pub(super) fn of_distinct(len: usize, fields: impl Iterator<Item = Field>) -> Self {
        let mut all = Self::with_room(len);
        let hash_of = hasher(all.salt);
        // Each field waits here while its bucket is fetched.
        let (mut waiting, mut turn) = ([const { None }; BLOCK], 0);
        fields.for_each(|field| {
            let hash = hash_of(&field);
            all.table.prefetch_bucket(hash);
            all.field_memory += field.memory();
            if let Some((hash, field)) = waiting[turn % BLOCK].replace((hash, field)) {
                all.table.insert(hash, field, hash_of);
            }
            turn += 1;
        });
        waiting.into_iter().flatten().for_each(|(hash, field)| _ = all.table.insert(hash, field, hash_of));
        all
    }

    /// Keeps the names that it has, or else those that it lacks. Their cache misses overlap.
    pub(super) fn sift<T: AsRef<[u8]> + Copy>(&self, names: &mut Vec<T>, keeps_present: bool) {
        let (mut kept, mut hashes) = (0, [0; BLOCK]);
        for start in (0..names.len()).step_by(BLOCK) {
            let hashes = &mut hashes[..BLOCK.min(names.len() - start)];
            for (hash, name) in hashes.iter_mut().zip(&names[start..]) {
                *hash = key::hash(name.as_ref(), self.salt);
                self.table.prefetch_bucket(*hash);
            }
            hashes.iter().filter_map(|hash| self.table.likeliest(*hash)).for_each(Item::prefetch);
            for (at, hash) in (start..).zip(hashes) {
                names[kept] = names[at];
                kept += usize::from(find(&self.table, *hash, names[at].as_ref()).is_some() == keeps_present);
            }
        }
        names.truncate(kept);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.table.memory() + self.field_memory
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&Field> {
        find(&self.table, key::hash(name, self.salt), name).map(|place| &self.table[place])
    }

    /// Starts to load the bucket of a field that is about to be used.
    #[inline]
    pub fn prefetch_bucket(&self, name: &[u8]) {
        self.table.prefetch_bucket(key::hash(name, self.salt));
    }

    /// Starts to load a field whose bucket was prefetched a while ago.
    #[inline]
    pub fn prefetch_field(&self, name: &[u8]) {
        self.table.likeliest(key::hash(name, self.salt)).into_iter().for_each(Item::prefetch);
    }

    /// Adds or changes a field. Returns it, and whether it is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8], deadline: Option<Millis>) -> (&Field, bool) {
        let hash = key::hash(name, self.salt);
        let found = find(&self.table, hash, name);
        self.preserve(hash, name, found);
        let place = match found {
            Some(place) => {
                self.field_memory -= self.table[place].memory();
                self.table[place].set(value, deadline);
                place
            }
            None => self.table.insert(hash, Field::new(name, value, deadline), hasher(self.salt)),
        };
        self.field_memory += self.table[place].memory();
        (&self.table[place], found.is_none())
    }

    /// Adds a field with no deadline, unless the name is taken.
    #[inline]
    pub fn add(&mut self, name: &[u8], value: &[u8]) -> Option<&Field> {
        let hash = key::hash(name, self.salt);
        if find(&self.table, hash, name).is_some() {
            return None;
        }
        self.preserve(hash, name, None);
        let field = Field::new(name, value, None);
        self.field_memory += field.memory();
        let place = self.table.insert(hash, field, hasher(self.salt));
        Some(&self.table[place])
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Field> {
        let hash = key::hash(name, self.salt);
        let place = find(&self.table, hash, name)?;
        self.preserve(hash, name, Some(place));
        let field = self.table.remove(place, hash, hasher(self.salt));
        self.field_memory -= field.memory();
        Some(field)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Field> {
        self.table.iter()
    }

    /// Any field, each with the same chance.
    pub fn random(&self) -> Option<&Field> {
        self.table.random()
    }

    /// Visits about `count` fields, and tells where to go on unless that was the end.
    pub fn scan<'a>(&'a self, mut cursor: Cursor, count: usize, mut visit: impl FnMut(&'a Field)) -> Option<Cursor> {
        let mut visited = 0;
        while visited < count {
            let range = self.table.step(cursor, count - visited);
            self.table.visit(&range, hasher(self.salt), |field, _| {
                visited += 1;
                visit(field);
            });
            cursor = Cursor::after(&range)?;
        }
        Some(cursor)
    }

    #[inline]
    fn preserve(&mut self, hash: u64, name: &[u8], place: Option<Place>) {
        let Some(shadow) = &mut self.shadow else { return };
        if shadow.home.strong_count() == 0 {
            self.shadow = None;
        } else if !shadow.cursor.has_passed(hash) && !shadow.knows(hash, name) {
            let before = shadow.memory();
            let (table, field) = match place {
                Some(place) => (&mut shadow.originals, self.table[place].clone()),
                None => (&mut shadow.additions, Field::new(name, &[], None)),
            };
            shadow.field_memory += field.memory();
            table.insert(hash, field, hasher(self.salt));
            shadow.report(before);
        }
    }
}

impl Freezable for FieldTable {
    fn freeze(&mut self, home: Weak<Home>) -> usize {
        let (originals, additions) = Default::default();
        self.shadow = Some(Box::new(Shadow { home, cursor: Cursor::START, originals, additions, field_memory: 0 }));
        self.len()
    }

    fn home(&self) -> Option<&Weak<Home>> {
        self.shadow.as_ref().map(|shadow| &shadow.home)
    }

    fn read(&mut self, part: &mut Part) -> bool {
        let Some(shadow) = &mut self.shadow else { return false };
        let count = (PART_BYTES * self.table.len() / self.field_memory.max(1)).clamp(1, PART_FIELDS);
        let live = self.table.step(shadow.cursor, count);
        let original = shadow.originals.step(shadow.cursor, PART_FIELDS);
        let range = if live.end() < original.end() { live } else { original };
        let hash_of = hasher(self.salt);
        let home = shadow.home.upgrade();
        let copy = |field: &Field| {
            home.iter().for_each(|home| home.part.add(field.memory()));
            field.clone()
        };
        self.table.visit(&range, hash_of, |field, hash| {
            if !shadow.knows(hash, field.name()) {
                part.fields.push(copy(field));
            }
        });
        let (unchanged, before) = (part.fields.len(), shadow.memory());
        shadow.originals.visit(&range, hash_of, |field, _| part.fields.push(copy(field)));
        for field in &part.fields[unchanged..] {
            let hash = hash_of(field);
            find(&shadow.originals, hash, field.name()).map(|place| shadow.originals.remove(place, hash, hash_of));
            shadow.field_memory -= field.memory();
        }
        shadow.report(before);
        match Cursor::after(&range) {
            Some(cursor) => shadow.cursor = cursor,
            None => self.shadow = None,
        }
        self.shadow.is_some()
    }
}

impl Clone for FieldTable {
    fn clone(&self) -> Self {
        Self::of_distinct(self.len(), self.iter().cloned())
    }
}
