//! Sets of slots. Nearly every packet carries one that has not changed, so they are cheap to copy and to compare.

use std::{
    fmt,
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
};

pub const SLOTS: usize = 16384;
const WORDS: usize = SLOTS / 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u16);

impl Slot {
    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|number| usize::from(*number) < SLOTS).map(Self)
    }

    pub fn number(self) -> u16 {
        self.0
    }

    /// From this one to `last`, inclusive.
    pub fn through(self, last: Self) -> impl Iterator<Item = Self> {
        (self.0..=last.0).map(Self)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet {
    len: usize,
    words: Arc<[u64; WORDS]>,
}

impl Default for SlotSet {
    fn default() -> Self {
        static EMPTY: LazyLock<Arc<[u64; WORDS]>> = LazyLock::new(|| Arc::new([0; WORDS]));
        Self { len: 0, words: EMPTY.clone() }
    }
}

impl SlotSet {
    pub(crate) const BYTES: usize = SLOTS / 8;

    fn of_words(words: [u64; WORDS]) -> Self {
        match words.iter().map(|word| word.count_ones() as usize).sum() {
            0 => Self::default(),
            len => Self { len, words: Arc::new(words) },
        }
    }

    pub(crate) fn from_bitmap(bytes: &[u8; Self::BYTES]) -> Self {
        let (chunks, _) = bytes.as_chunks();
        Self::of_words(std::array::from_fn(|at| u64::from_le_bytes(chunks[at])))
    }

    pub(crate) fn write_bitmap(&self, out: &mut Vec<u8>) {
        self.words.iter().for_each(|word| out.extend_from_slice(&word.to_le_bytes()));
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.words[usize::from(slot.0 / 64)] >> (slot.0 % 64) & 1 == 1
    }

    /// Tells whether it was absent.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let is_new = !self.contains(slot);
        Arc::make_mut(&mut self.words)[usize::from(slot.0 / 64)] |= 1 << (slot.0 % 64);
        self.len += usize::from(is_new);
        is_new
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        !self.is_empty() && !other.is_empty() && self.words.iter().zip(&*other.words).any(|(a, b)| a & b != 0)
    }

    pub fn with(&self, other: &Self) -> Self {
        if self.is_empty() {
            return other.clone();
        }
        Self::of_words(std::array::from_fn(|at| self.words[at] | other.words[at]))
    }

    pub fn without(&self, other: &Self) -> Self {
        if !self.overlaps(other) {
            return self.clone();
        }
        Self::of_words(std::array::from_fn(|at| self.words[at] & !other.words[at]))
    }

    /// The first slot from `start` on that is in the set, or that is not.
    fn find(&self, start: usize, is_in: bool) -> Option<usize> {
        (start / 64..WORDS).find_map(|at| {
            let word = if is_in { self.words[at] } else { !self.words[at] };
            let word = if at == start / 64 { word & (u64::MAX << (start % 64)) } else { word };
            (word != 0).then(|| at * 64 + word.trailing_zeros() as usize)
        })
    }

    /// The runs of slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        let mut end = if self.is_empty() { SLOTS } else { 0 };
        std::iter::from_fn(move || {
            let start = self.find(end, true)?;
            end = self.find(start, false).unwrap_or(SLOTS);
            Some(start as u16..=(end - 1) as u16)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flatten().map(Slot)
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut words = [0; WORDS];
        slots.into_iter().for_each(|slot| words[usize::from(slot.0 / 64)] |= 1 << (slot.0 % 64));
        Self::of_words(words)
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.ranges()).finish()
    }
}
