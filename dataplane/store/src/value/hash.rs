//! A hash: names and values in a pack while it is small, and a table once it is large or a field has a deadline.

use std::{collections::BTreeSet, ops::Range};

use super::{
    Contents, Field, Thresholds,
    bulk::{self, Batch},
    field_table::FieldTable,
    pack::Pack,
    slim::{Form, Slim},
};
use crate::{Cursor, Millis, Mover, keyspace::huge::Freezable};

/// A field of a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FieldRef<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub deadline: Option<Millis>,
}

impl<'a> From<&'a Field> for FieldRef<'a> {
    #[inline]
    fn from(field: &'a Field) -> Self {
        Self { name: field.name(), value: field.value(), deadline: field.deadline() }
    }
}

/// It knows no clock: fields past their deadlines stay until [`Hash::remove_expired`].
#[derive(Clone, Default)]
pub struct Hash(Slim<Pack, Indexed>);

#[derive(Clone, Default)]
struct Indexed {
    fields: FieldTable,
    /// Exactly the fields that have a deadline.
    by_deadline: BTreeSet<(Millis, Box<[u8]>)>,
}

/// The value of `name`, the offset of the name, and the offsets of the value.
#[inline]
fn search<'a>(pack: &'a Pack, name: &[u8]) -> Option<(&'a [u8], usize, Range<usize>)> {
    let mut elements = pack.iter();
    loop {
        let (start, found) = (elements.offset(), elements.next()? == name);
        let (middle, value) = (elements.offset(), elements.next()?);
        if found {
            return Some((value, start, middle..elements.offset()));
        }
    }
}

impl Hash {
    /// The compact form of a batch of names and values, if it fits that and no name is repeated.
    #[inline]
    pub fn packed(batch: &mut Batch, thresholds: &Thresholds) -> Option<Self> {
        let fits = batch.fits(2, thresholds.hash_max_listpack_entries, thresholds.hash_max_listpack_value);
        fits.then(|| Self(Slim::small(Pack::copy_of(&batch.elements()))))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.0.get() {
            Form::Small(pack) => pack.len() / 2,
            Form::Large(table) => table.fields.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        match self.0.get() {
            Form::Small(pack) => search(pack, name).map(|(value, ..)| value),
            Form::Large(table) => table.fields.get(name).map(Field::value),
        }
    }

    #[inline]
    pub fn deadline(&self, name: &[u8]) -> Option<Millis> {
        self.next_deadline()?;
        self.table()?.fields.get(name)?.deadline()
    }

    #[inline]
    pub fn next_deadline(&self) -> Option<Millis> {
        self.table()?.by_deadline.first().map(|(deadline, _)| *deadline)
    }

    #[inline]
    fn table(&self) -> Option<&Indexed> {
        match self.0.get() {
            Form::Small(_) => None,
            Form::Large(table) => Some(table),
        }
    }

    /// Gives a field this value and this deadline, and tells whether it is new.
    pub fn set(&mut self, name: &[u8], value: &[u8], deadline: Option<Millis>, thresholds: &Thresholds) -> bool {
        match self.0.get_mut() {
            Form::Large(table) => return table.set(name, value, deadline),
            Form::Small(_) if deadline.is_some() => {}
            Form::Small(_) if name.len().max(value.len()) > thresholds.hash_max_listpack_value => {}
            Form::Small(pack) => {
                if let Some((_, _, old_value)) = search(pack, name) {
                    pack.splice(old_value, 1, &[value]);
                    return false;
                }
                if pack.len() / 2 < thresholds.hash_max_listpack_entries.min(Pack::MAX_LEN / 2) {
                    pack.push(&[name, value]);
                    return true;
                }
            }
        }
        self.convert_to_table();
        self.set(name, value, deadline, thresholds)
    }

    fn convert_to_table(&mut self) {
        let mut table = Box::<Indexed>::default();
        self.iter().for_each(|field| _ = table.set(field.name, field.value, None));
        self.0 = Slim::large(table);
    }

    /// Makes an empty hash ready for this many fields, if they are too many for a pack.
    pub fn reserve(&mut self, len: usize, thresholds: &Thresholds) {
        if self.is_empty() && len > thresholds.hash_max_listpack_entries {
            self.0 = Slim::large(Box::new(Indexed { fields: FieldTable::with_room(len), ..Indexed::default() }));
        }
    }

    /// Adds fields faster than one by one. It stops and returns false if a name is not new.
    pub fn extend(&mut self, fields: &[FieldRef], thresholds: &Thresholds) -> bool {
        if let Form::Small(pack) = self.0.get_mut() {
            let is_small = |field: &FieldRef| {
                field.deadline.is_none()
                    && field.name.len().max(field.value.len()) <= thresholds.hash_max_listpack_value
            };
            let room = thresholds.hash_max_listpack_entries.min(Pack::MAX_LEN / 2);
            if pack.len() / 2 + fields.len() > room || !fields.iter().all(is_small) {
                self.convert_to_table();
            } else if pack.len() == 0 && bulk::are_distinct(fields, |field| field.name) {
                *pack = Pack::of(fields.iter().flat_map(|field| [field.name, field.value]));
                return true;
            }
        }
        bulk::add_each(
            self,
            fields,
            |field| field.name,
            |hash, field| hash.set(field.name, field.value, field.deadline, thresholds),
        )
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        match self.0.get_mut() {
            Form::Small(pack) => {
                let range = search(pack, name).map(|(_, start, value)| start..value.end);
                range.map(|range| pack.splice(range, 2, &[])).is_some()
            }
            Form::Large(table) => {
                let Some(field) = table.fields.remove(name) else { return false };
                if let Some(deadline) = field.deadline() {
                    table.by_deadline.remove(&(deadline, name.into()));
                }
                true
            }
        }
    }

    /// The names of the fields whose deadlines have passed.
    pub fn expired(&self, now: Millis) -> impl Iterator<Item = &[u8]> {
        let by_deadline = self.table().into_iter().flat_map(|table| &table.by_deadline);
        by_deadline.take_while(move |(deadline, _)| deadline.has_passed(now)).map(|(_, name)| &**name)
    }

    /// Removes up to `most` fields whose deadlines have passed, and returns their names.
    pub fn remove_expired(&mut self, now: Millis, most: usize) -> Vec<Box<[u8]>> {
        let names: Vec<Box<[u8]>> = self.expired(now).take(most).map(Box::from).collect();
        names.iter().for_each(|name| _ = self.remove(name));
        names
    }

    pub fn iter(&self) -> impl Iterator<Item = FieldRef<'_>> {
        let mut packed = match self.0.get() {
            Form::Small(pack) => Some(pack.iter()),
            Form::Large(_) => None,
        };
        let packed = std::iter::from_fn(move || {
            let elements = packed.as_mut()?;
            Some(FieldRef { name: elements.next()?, value: elements.next()?, deadline: None })
        });
        packed.chain(self.table().into_iter().flat_map(|table| table.fields.iter().map(FieldRef::from)))
    }

    /// Any field, each with the same chance.
    pub fn random(&self) -> Option<FieldRef<'_>> {
        match self.table() {
            Some(table) => table.fields.random().map(FieldRef::from),
            None => self.iter().nth(fastrand::usize(..self.len().max(1))),
        }
    }

    /// Visits about `count` fields, or all of a packed hash, and tells where to go on unless that was the end.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(FieldRef<'a>)) -> Option<Cursor> {
        let Some(table) = self.table() else {
            self.iter().for_each(visit);
            return None;
        };
        table.fields.scan(cursor, count, |field| visit(field.into()))
    }
}

impl Indexed {
    #[inline]
    fn set(&mut self, name: &[u8], value: &[u8], deadline: Option<Millis>) -> bool {
        let old = if self.by_deadline.is_empty() { None } else { self.fields.get(name).and_then(Field::deadline) };
        if old != deadline {
            let mut place = (old.unwrap_or(Millis(0)), name.into());
            if old.is_some() {
                self.by_deadline.remove(&place);
            }
            if let Some(deadline) = deadline {
                place.0 = deadline;
                self.by_deadline.insert(place);
            }
        }
        self.fields.set(name, value, deadline).1
    }
}

impl Contents for Hash {
    fn encoding(&self) -> &'static str {
        if self.table().is_some() { "hashtable" } else { "listpack" }
    }

    fn is_void(&self) -> bool {
        self.is_empty()
    }

    fn memory(&self) -> usize {
        /// A node's share and a short name.
        const FOR_EACH_DEADLINE: usize = 56;
        match self.0.get() {
            Form::Small(pack) => pack.memory(),
            Form::Large(table) => table.fields.memory() + table.by_deadline.len() * FOR_EACH_DEADLINE,
        }
    }

    fn allocations(&self) -> usize {
        self.table().map_or(1, |table| table.fields.len())
    }

    fn freezable(&mut self) -> Option<&mut dyn Freezable> {
        match self.0.get_mut() {
            Form::Small(_) => None,
            Form::Large(table) => Some(&mut table.fields),
        }
    }

    fn fields(&self) -> Option<&FieldTable> {
        self.table().map(|table| &table.fields)
    }

    fn defragment(&mut self, mover: &mut Mover) {
        if let Form::Small(packed) = self.0.get_mut() {
            packed.defragment(mover);
        }
    }
}
