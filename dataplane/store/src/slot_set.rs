//! Sets of slots. Nearly every packet of the bus carries one that has not changed, so they are cheap to copy and compare.

use std::{
    fmt,
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
};

use crate::{SLOTS, Slot};

const WORDS: usize = SLOTS / 64;

/// It shows as its ranges: `0-5 7-7`.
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
    /// The length of its bitmap, in which the lowest bit of the first byte is slot 0.
    pub const BYTES: usize = SLOTS / 8;

    fn of_words(words: [u64; WORDS]) -> Self {
        match words.iter().map(|word| word.count_ones() as usize).sum() {
            0 => Self::default(),
            len => Self { len, words: Arc::new(words) },
        }
    }

    pub fn from_bitmap(bytes: &[u8; Self::BYTES]) -> Self {
        let (chunks, _) = bytes.as_chunks();
        Self::of_words(std::array::from_fn(|at| u64::from_le_bytes(chunks[at])))
    }

    pub fn write_bitmap(&self, out: &mut Vec<u8>) {
        self.words.iter().for_each(|word| out.extend_from_slice(&word.to_le_bytes()));
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.words[usize::from(slot.0 / 64)] >> (slot.0 % 64) & 1 == 1
    }

    /// Adds or removes a slot, and tells whether it was there.
    pub fn set(&mut self, slot: Slot, is_in: bool) -> bool {
        let was_in = self.contains(slot);
        if was_in != is_in {
            Arc::make_mut(&mut self.words)[slot.index() / 64] ^= 1 << (slot.0 % 64);
            self.len = self.len + usize::from(is_in) - usize::from(was_in);
        }
        was_in
    }

    /// The lowest slot that is in both.
    pub fn first_shared(&self, other: &Self) -> Option<Slot> {
        self.iter().find(|&slot| other.contains(slot))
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
    pub fn runs(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        let mut end = if self.is_empty() { SLOTS } else { 0 };
        std::iter::from_fn(move || {
            let start = self.find(end, true)?;
            end = self.find(start, false).unwrap_or(SLOTS);
            Some(start as u16..=(end - 1) as u16)
        })
    }

    pub fn ranges(&self) -> Vec<RangeInclusive<u16>> {
        self.runs().collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.runs().flatten().map(Slot)
    }

    /// Reads what it shows as. The ranges must ascend.
    pub fn parse(text: &str) -> Option<Self> {
        let (mut set, mut previous) = (Self::default(), None);
        for range in text.split_whitespace() {
            let (first, last) = range.split_once('-')?;
            let [first, last] = [first, last].map(|number| Slot::new(number.parse::<u16>().ok()?));
            if first <= previous || last < first {
                return None;
            }
            (first?.0..=last?.0).for_each(|number| _ = set.set(Slot(number), true));
            previous = last;
        }
        Some(set)
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut words = [0; WORDS];
        slots.into_iter().for_each(|slot| words[usize::from(slot.0 / 64)] |= 1 << (slot.0 % 64));
        Self::of_words(words)
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ranges = self.runs().map(|range| format!("{}-{}", range.start(), range.end()));
        ranges.collect::<Vec<_>>().join(" ").fmt(f)
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
