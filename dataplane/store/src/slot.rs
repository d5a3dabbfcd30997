//! The hash slots among which a cluster divides its keys.

use std::fmt;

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

    /// From this one to `last`, inclusive.
    pub fn through(self, last: Self) -> impl Iterator<Item = Self> {
        (self.0..=last.0).map(Self)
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
