//! A string outside its entry, because it is long or is edited in place.
//!
//! While frozen, it keeps the original of each page that changes ahead of the snapshot's cursor.

use std::{
    collections::BTreeMap,
    ops::{Deref, Range, RangeInclusive},
    sync::{Arc, Weak},
};

use super::{Contents, Value};
use crate::{
    Mover,
    keyspace::huge::{Freezable, Home, Part},
    memory,
};

const PAGE: usize = 4096;
const PAGES_IN_PART: usize = 32;
/// A growing string doubles until it has this much spare room.
const MAX_SPARE: usize = 1 << 20;
/// A shorter string is quicker to copy than to lend. A longer one would take too long to copy if it changed while lent.
const LENT_LENGTHS: RangeInclusive<usize> = 8 << 10..=1 << 20;
/// What an `Arc` of a `Vec` takes.
const LENDING_MEMORY: usize = 40;

#[derive(Default)]
pub struct LongString {
    bytes: Bytes,
    shadow: Option<Box<Shadow>>,
}

/// A string that was stored whole can be lent to replies, until it is first edited.
enum Bytes {
    Own(Vec<u8>),
    Lendable(Arc<Vec<u8>>),
}

impl Default for Bytes {
    fn default() -> Self {
        Self::Own(Vec::new())
    }
}

impl Deref for Bytes {
    type Target = Vec<u8>;

    #[inline]
    fn deref(&self) -> &Vec<u8> {
        match self {
            Self::Own(bytes) => bytes,
            Self::Lendable(bytes) => bytes,
        }
    }
}

impl Bytes {
    fn own(&mut self) -> &mut Vec<u8> {
        match self {
            Self::Own(bytes) => bytes,
            Self::Lendable(bytes) => {
                *self = Self::Own(std::mem::take(Arc::make_mut(bytes)));
                self.own()
            }
        }
    }
}

/// A string never shrinks, so its first `len` bytes stay in place.
struct Shadow {
    home: Weak<Home>,
    len: usize,
    next_page: usize,
    originals: BTreeMap<usize, Box<[u8]>>,
}

impl Shadow {
    fn page(&self, number: usize) -> Range<usize> {
        number * PAGE..self.len.min((number + 1) * PAGE)
    }
}

impl LongString {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes as they are now, whatever happens to the string, if that takes no copy.
    #[inline]
    pub fn lendable(&self) -> Option<&Arc<Vec<u8>>> {
        if let Bytes::Lendable(bytes) = &self.bytes { Some(bytes) } else { None }
    }

    pub fn append(&mut self, tail: &[u8]) {
        let len = self.bytes.len();
        self.range_mut(len..len + tail.len()).copy_from_slice(tail);
    }

    /// The bytes to change. The string is first padded with zeros to reach them.
    pub fn range_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        self.preserve(&range);
        let bytes = self.bytes.own();
        if range.end > bytes.capacity() {
            let spare = if bytes.is_empty() { 0 } else { range.end.min(MAX_SPARE).max(range.end / 16) };
            bytes.reserve_exact(range.end + spare - bytes.len());
        }
        bytes.resize(range.end.max(bytes.len()), 0);
        &mut bytes[range]
    }

    fn preserve(&mut self, range: &Range<usize>) {
        let Some(shadow) = &mut self.shadow else { return };
        let Some(home) = shadow.home.upgrade() else {
            self.shadow = None;
            return;
        };
        for number in (range.start / PAGE).max(shadow.next_page)..range.end.min(shadow.len).div_ceil(PAGE) {
            let page = shadow.page(number);
            shadow.originals.entry(number).or_insert_with(|| {
                home.charge.add(PAGE);
                self.bytes[page].into()
            });
        }
    }
}

impl Freezable for LongString {
    fn freeze(&mut self, home: Weak<Home>) -> usize {
        let len = self.bytes.len();
        self.shadow = Some(Box::new(Shadow { home, len, next_page: 0, originals: BTreeMap::new() }));
        len
    }

    fn home(&self) -> Option<&Weak<Home>> {
        self.shadow.as_ref().map(|shadow| &shadow.home)
    }

    fn read(&mut self, part: &mut Part) -> bool {
        let Some(shadow) = &mut self.shadow else { return false };
        let pages = shadow.len.div_ceil(PAGE);
        let end = pages.min(shadow.next_page + PAGES_IN_PART);
        let kept = shadow.originals.len();
        for number in shadow.next_page..end {
            let original = shadow.originals.remove(&number);
            part.bytes.extend_from_slice(original.as_deref().unwrap_or(&self.bytes[shadow.page(number)]));
        }
        if let Some(home) = shadow.home.upgrade() {
            home.charge.subtract((kept - shadow.originals.len()) * PAGE);
        }
        shadow.next_page = end;
        self.shadow.take_if(|_| end == pages).is_none()
    }
}

impl Contents for LongString {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_void(&self) -> bool {
        false
    }

    fn memory(&self) -> usize {
        memory::rounded(self.bytes.capacity()) + self.lendable().map_or(0, |_| memory::rounded(LENDING_MEMORY))
    }

    fn allocations(&self) -> usize {
        1
    }

    fn freezable(&mut self) -> Option<&mut dyn Freezable> {
        Some(self)
    }

    fn defragment(&mut self, mover: &mut Mover) {
        match &mut self.bytes {
            Bytes::Own(bytes) => mover.offer_vec(bytes),
            Bytes::Lendable(bytes) => Arc::get_mut(bytes).into_iter().for_each(|bytes| mover.offer_vec(bytes)),
        }
    }
}

impl Clone for LongString {
    fn clone(&self) -> Self {
        Self::from(self.bytes.to_vec())
    }
}

impl From<Vec<u8>> for LongString {
    fn from(bytes: Vec<u8>) -> Self {
        let is_lendable = LENT_LENGTHS.contains(&bytes.len());
        Self { bytes: if is_lendable { Bytes::Lendable(Arc::new(bytes)) } else { Bytes::Own(bytes) }, shadow: None }
    }
}

impl From<LongString> for Value {
    fn from(mut string: LongString) -> Self {
        Self::String(std::mem::take(string.bytes.own()))
    }
}
