//! The hash slots among which a cluster divides its keys.

use std::{fmt, ops::RangeInclusive};

use crate::PartitionId;

/// How many slots there are.
pub const SLOTS: usize = 16_384;

/// CRC-16/XMODEM of each byte.
const CRC: [u16; 256] = {
    let (mut table, mut step) = ([0; 256], 0);
    while step < 256 * 8 {
        let crc = if step % 8 == 0 { (step as u16 / 8) << 8 } else { table[step / 8] };
        table[step / 8] = (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
        step += 1;
    }
    table
};

/// One of the [`SLOTS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub(crate) u16);

/// What stands between a key's first `{` and the next `}`, unless that is nothing.
#[inline]
fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    rest.iter().position(|&byte| byte == b'}').filter(|&len| len > 0).map(|len| &rest[..len])
}

impl Slot {
    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|&number| usize::from(number) < SLOTS).map(Self)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..SLOTS as u16).map(Self)
    }

    /// The slot of a key or a shard channel.
    pub fn of(key: &[u8]) -> Self {
        let add = |crc: u16, &byte: &u8| (crc << 8) ^ CRC[usize::from((crc >> 8) as u8 ^ byte)];
        Self(tag(key).unwrap_or(key).iter().fold(0, add) % SLOTS as u16)
    }

    /// The slot of every key that matches a pattern, if there is only one.
    pub fn of_pattern(pattern: &[u8]) -> Option<Self> {
        let literal = pattern.split(|byte| b"*?[\\".contains(byte)).next()?;
        (literal.len() == pattern.len() || tag(literal).is_some()).then(|| Self::of(literal))
    }

    #[inline]
    pub fn number(self) -> u16 {
        self.0
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// Where its keys are, when they are [arranged by slot](crate::arrange_by_slot). Neighbours are in different ones.
    #[inline]
    pub fn partition(self) -> PartitionId {
        PartitionId(self.0 as u8)
    }

    /// Its place among the slots of its partition.
    #[inline]
    pub(crate) fn lane(self) -> usize {
        self.index() >> 8
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// It shows as its ranges: `0-5 7-7`.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet(Box<[u64; SLOTS / 64]>);

impl Default for SlotSet {
    fn default() -> Self {
        Self(Box::new([0; SLOTS / 64]))
    }
}

impl SlotSet {
    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] & (1 << (slot.0 % 64)) != 0
    }

    /// Adds or removes a slot, and tells whether it was there.
    pub fn set(&mut self, slot: Slot, is_in: bool) -> bool {
        let was_in = self.contains(slot);
        self.0[slot.index() / 64] ^= u64::from(was_in != is_in) << (slot.0 % 64);
        was_in
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        let words = (0..).step_by(64).zip(self.0.iter()).filter(|(_, word)| **word != 0);
        words.flat_map(|(first, _)| (first..first + 64).map(Slot)).filter(|&slot| self.contains(slot))
    }

    /// The lowest slot that is in both.
    pub fn first_shared(&self, other: &Self) -> Option<Slot> {
        self.iter().find(|&slot| other.contains(slot))
    }

    pub fn ranges(&self) -> Vec<RangeInclusive<u16>> {
        let mut ranges = Vec::<RangeInclusive<u16>>::new();
        for Slot(number) in self.iter() {
            match ranges.last_mut() {
                Some(last) if last.end() + 1 == number => *last = *last.start()..=number,
                _ => ranges.push(number..=number),
            }
        }
        ranges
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
        let mut set = Self::default();
        slots.into_iter().for_each(|slot| _ = set.set(slot, true));
        set
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ranges = self.ranges().into_iter().map(|range| format!("{}-{}", range.start(), range.end()));
        ranges.collect::<Vec<_>>().join(" ").fmt(f)
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
