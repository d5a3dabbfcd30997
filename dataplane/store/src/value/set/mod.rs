//! A set: sorted integers or a pack while it is small, and a table once it is large.

mod integers;

use std::ops::{Deref, Range};

use integers::Integers;
use redshank_resp::number::parse_int;

use super::{
    Contents, Field, Thresholds,
    blob::Blob,
    bulk::{self, Batch},
    field_table::FieldTable,
    pack::Pack,
    slim::{self, Compact, Slim},
};
use crate::{Cursor, Mover, keyspace::huge::Freezable};

/// A member of a set. It dereferences to its bytes.
#[derive(Clone, Copy)]
pub struct Member<'a>(Text<'a>);

#[derive(Clone, Copy)]
enum Text<'a> {
    Borrowed(&'a [u8]),
    Digits([u8; 20], u8),
}

impl<'a> From<&'a [u8]> for Member<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self(Text::Borrowed(bytes))
    }
}

impl From<i64> for Member<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; 20]);
        let text = buffer.format(number).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Self(Text::Digits(digits, text.len() as u8))
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Text::Borrowed(bytes) => bytes,
            Text::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

impl Member<'_> {
    /// Its value, if it comes from a set of integers.
    pub fn as_stored_integer(&self) -> Option<i64> {
        matches!(self.0, Text::Digits(..)).then(|| parse_int(self))?
    }
}

impl PartialEq for Member<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Member<'_> {}

impl std::hash::Hash for Member<'_> {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl AsRef<[u8]> for Member<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// A blob that counts no elements is one of integers.
#[derive(Clone, Default)]
pub struct Set(Slim<Blob, FieldTable>);

enum Form<I, P, T> {
    Integers(I),
    Packed(P),
    Table(T),
}

fn search(pack: &Pack, member: &[u8]) -> Option<Range<usize>> {
    let mut elements = pack.iter();
    loop {
        let start = elements.offset();
        if elements.next()? == member {
            return Some(start..elements.offset());
        }
    }
}

fn fits_pack(len: usize, member: &[u8], thresholds: &Thresholds) -> bool {
    len <= thresholds.set_max_listpack_entries.min(Pack::MAX_LEN) && member.len() <= thresholds.set_max_listpack_value
}

impl Set {
    /// The form of integers, if the values fit that and are in rising order.
    #[inline]
    pub fn of_integers(values: &[i64], thresholds: &Thresholds) -> Option<Self> {
        let fits = values.len() <= thresholds.set_max_intset_entries && values.is_sorted_by(|one, next| one < next);
        fits.then(|| Self(Slim::small(Integers::of(values))))
    }

    /// The packed form of a batch, if it fits that, has a member that is no integer, and repeats none.
    #[inline]
    pub fn packed(batch: &mut Batch, thresholds: &Thresholds) -> Option<Self> {
        let fits = batch.strings().any(|member| parse_int(member).is_none())
            && batch.fits(1, thresholds.set_max_listpack_entries, thresholds.set_max_listpack_value);
        fits.then(|| Self(Slim::small(Pack::copy_of(&batch.elements()))))
    }

    /// A set of members that differ, in the form that adding them one by one would give.
    pub fn of_distinct(members: &[Member], thresholds: &Thresholds) -> Self {
        let has_word = || members.iter().any(|member| parse_int(member).is_none());
        if members.iter().all(|member| fits_pack(members.len(), member, thresholds)) && has_word() {
            return Self(Slim::small(Pack::of(members.iter())));
        }
        if members.len() > thresholds.set_max_intset_entries.max(thresholds.set_max_listpack_entries) {
            let fields = members.iter().map(|member| Field::new(member, &[], None));
            return Self(Slim::large(Box::new(FieldTable::of_distinct(members.len(), fields))));
        }
        let mut set = Self::default();
        members.iter().for_each(|member| _ = set.insert(member, thresholds));
        set
    }

    /// Makes an empty set ready for this many members, if they are too many for a compact form.
    pub fn reserve(&mut self, len: usize, thresholds: &Thresholds) {
        if self.is_empty() && len > thresholds.set_max_intset_entries.max(thresholds.set_max_listpack_entries) {
            self.0 = Slim::large(Box::new(FieldTable::with_room(len)));
        }
    }

    /// Keeps the members that it has, or else those that it lacks, in their order. It is quicker than asking for each.
    pub fn sift(&self, members: &mut Vec<Member>, keeps_present: bool) {
        match self.form() {
            Form::Table(table) => table.sift(members, keeps_present),
            _ => members.retain(|member| self.contains(member) == keeps_present),
        }
    }

    /// Whether [`Self::contains`] compares a member with only a few others.
    pub fn is_quick_to_search(&self) -> bool {
        !matches!(self.form(), Form::Packed(pack) if pack.len() > 16)
    }

    /// The members in rising order, if they are kept as integers.
    pub fn integers(&self) -> Option<impl ExactSizeIterator<Item = i64> + Clone> {
        if let Form::Integers(integers) = self.form() { Some(integers.iter()) } else { None }
    }

    #[inline]
    fn form(&self) -> Form<&Integers, &Pack, &FieldTable> {
        match self.0.get() {
            slim::Form::Small(blob) if blob.number() == 0 => Form::Integers(Integers::view(blob)),
            slim::Form::Small(blob) => Form::Packed(Pack::view(blob)),
            slim::Form::Large(table) => Form::Table(table),
        }
    }

    #[inline]
    fn form_mut(&mut self) -> Form<&mut Integers, &mut Pack, &mut FieldTable> {
        match self.0.get_mut() {
            slim::Form::Small(blob) if blob.number() == 0 => Form::Integers(Integers::view_mut(blob)),
            slim::Form::Small(blob) => Form::Packed(Pack::view_mut(blob)),
            slim::Form::Large(table) => Form::Table(table),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.form() {
            Form::Integers(integers) => integers.len(),
            Form::Packed(pack) => pack.len(),
            Form::Table(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match self.form() {
            Form::Integers(integers) => parse_int(member).is_some_and(|value| integers.search(value).is_ok()),
            Form::Packed(pack) => search(pack, member).is_some(),
            Form::Table(table) => table.get(member).is_some(),
        }
    }

    /// Whether it has the member that spells this number.
    #[inline]
    pub fn has_integer(&self, value: i64) -> bool {
        match self.form() {
            Form::Integers(integers) => integers.search(value).is_ok(),
            _ => self.contains(&Member::from(value)),
        }
    }

    /// Tells whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], thresholds: &Thresholds) -> bool {
        match self.form_mut() {
            Form::Table(table) => return table.set(member, &[], None).1,
            Form::Packed(pack) if search(pack, member).is_some() => return false,
            Form::Packed(pack) if fits_pack(pack.len() + 1, member, thresholds) => {
                pack.push(&[member]);
                return true;
            }
            Form::Packed(_) => self.convert_to_table(),
            Form::Integers(integers) => match parse_int(member).map(|value| (value, integers.search(value))) {
                Some((_, Ok(_))) => return false,
                Some((value, Err(index))) if integers.len() < thresholds.set_max_intset_entries => {
                    integers.insert(index, value);
                    return true;
                }
                Some(_) if integers.len() > 0 => self.convert_to_table(),
                _ => {
                    self.leave_integers_for(member, thresholds);
                    return true;
                }
            },
        }
        self.insert(member, thresholds)
    }

    /// Adds members faster than one by one. It stops and returns false if one is not new.
    pub fn extend(&mut self, members: &[&[u8]], thresholds: &Thresholds) -> bool {
        if self.is_empty() && self.fields().is_none() {
            let values: Option<Vec<_>> = members.iter().map(|member| parse_int(member)).collect();
            match values {
                Some(mut values) if values.len() <= thresholds.set_max_intset_entries => {
                    values.sort_unstable();
                    values.dedup();
                    self.0 = Slim::small(Integers::of(&values));
                    return values.len() == members.len();
                }
                None if members.iter().all(|member| fits_pack(members.len(), member, thresholds))
                    && bulk::are_distinct(members, |member| member) =>
                {
                    self.0 = Slim::small(Pack::of(members.iter()));
                    return true;
                }
                _ => self.convert_to_table(),
            }
        }
        bulk::add_each(self, members, |member| member, |set, member| set.insert(member, thresholds))
    }

    /// Adds a member that the form of integers cannot take.
    fn leave_integers_for(&mut self, newcomer: &[u8], thresholds: &Thresholds) {
        let fits = |member: &[u8]| fits_pack(self.len() + 1, member, thresholds);
        if !fits(newcomer) || !self.iter().all(|member| fits(&member)) {
            self.convert_to_table();
            self.insert(newcomer, thresholds);
            return;
        }
        let members: Vec<_> = self.iter().chain([newcomer.into()]).collect();
        self.0 = Slim::small(Pack::of(members.iter()));
    }

    fn convert_to_table(&mut self) {
        let mut table = Box::<FieldTable>::default();
        self.iter().for_each(|member| _ = table.set(&member, &[], None));
        self.0 = Slim::large(table);
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.form_mut() {
            Form::Integers(integers) => {
                let index = parse_int(member).and_then(|value| integers.search(value).ok());
                index.map(|index| integers.remove(index)).is_some()
            }
            Form::Packed(pack) => search(pack, member).map(|range| pack.splice(range, 1, &[])).is_some(),
            Form::Table(table) => table.remove(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        let (integers, pack) = match self.form() {
            Form::Integers(integers) => (Some(integers), None),
            Form::Packed(pack) => (None, Some(pack)),
            Form::Table(_) => (None, None),
        };
        let integers = integers.into_iter().flat_map(Integers::iter).map(Member::from);
        let packed = pack.into_iter().flat_map(Pack::iter).map(Member::from);
        let fields = self.fields().into_iter().flat_map(FieldTable::iter).map(|field| field.name().into());
        integers.chain(packed).chain(fields)
    }

    /// Any member, each with the same chance.
    pub fn random(&self) -> Option<Member<'_>> {
        let index = (!self.is_empty()).then(|| fastrand::usize(..self.len()))?;
        match self.form() {
            Form::Integers(integers) => Some(integers.get(index).into()),
            Form::Packed(pack) => pack.iter().nth(index).map(Member::from),
            Form::Table(table) => table.random().map(|field| field.name().into()),
        }
    }

    /// Visits about `count` members, or all of a compact set, and tells where to go on unless that was the end.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(Member<'a>)) -> Option<Cursor> {
        let Some(table) = self.fields() else {
            self.iter().for_each(visit);
            return None;
        };
        table.scan(cursor, count, |field| visit(field.name().into()))
    }
}

impl Contents for Set {
    fn encoding(&self) -> &'static str {
        match self.form() {
            Form::Integers(_) => "intset",
            Form::Packed(_) => "listpack",
            Form::Table(_) => "hashtable",
        }
    }

    fn is_void(&self) -> bool {
        self.is_empty()
    }

    fn memory(&self) -> usize {
        match self.form() {
            Form::Integers(integers) => integers.memory(),
            Form::Packed(pack) => pack.memory(),
            Form::Table(table) => table.memory(),
        }
    }

    fn allocations(&self) -> usize {
        self.fields().map_or(1, FieldTable::len)
    }

    fn freezable(&mut self) -> Option<&mut dyn Freezable> {
        match self.form_mut() {
            Form::Table(table) => Some(table),
            _ => None,
        }
    }

    fn fields(&self) -> Option<&FieldTable> {
        match self.form() {
            Form::Table(table) => Some(table),
            _ => None,
        }
    }

    fn defragment(&mut self, mover: &mut Mover) {
        match self.form_mut() {
            Form::Integers(integers) => integers.defragment(mover),
            Form::Packed(pack) => pack.defragment(mover),
            Form::Table(_) => {}
        }
    }
}
