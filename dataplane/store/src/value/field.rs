//! A name, a value and perhaps a deadline in one allocation: the item of a large hash, set or sorted set.
//!
//! ```text
//! both lengths (16), if either is long | deadline (8), if any | name | value
//! ```

use std::ptr::NonNull;

use crate::{Millis, block::Block, memory, table::Item};

const WORD: usize = 8;

// The note: the name's length, the deadline flag, and the value's length in the high byte.
const LONG: u16 = 0x7f;
const HAS_DEADLINE: u16 = 0x80;

/// A set's member has an empty value, and a sorted set's has its score as eight little-endian bytes.
#[derive(Debug)]
#[repr(transparent)]
pub struct Field(Block);

impl Field {
    pub(crate) fn new(name: &[u8], value: &[u8], deadline: Option<Millis>) -> Self {
        let is_long = name.len() >= usize::from(LONG) || value.len() > usize::from(u8::MAX);
        let lengths = if is_long { LONG } else { name.len() as u16 | ((value.len() as u16) << 8) };
        let size = WORD * (2 * usize::from(is_long) + usize::from(deadline.is_some())) + name.len() + value.len();
        let mut block = Block::new(size, lengths | if deadline.is_some() { HAS_DEADLINE } else { 0 });
        // SAFETY: these writes add up to `size` bytes.
        unsafe {
            let mut offset = 0;
            if is_long {
                offset = block.write(offset, &name.len().to_ne_bytes());
                offset = block.write(offset, &value.len().to_ne_bytes());
            }
            if let Some(deadline) = deadline {
                offset = block.write(offset, &deadline.0.to_ne_bytes());
            }
            offset = block.write(offset, name);
            block.write(offset, value);
        }
        Self(block)
    }

    /// The name's offset, the name's length and the value's length.
    #[inline]
    fn layout(&self) -> (usize, usize, usize) {
        let note = self.0.note();
        let deadline = if note & HAS_DEADLINE == 0 { 0 } else { WORD };
        if note & LONG != LONG {
            return (deadline, usize::from(note & LONG), usize::from(note >> 8));
        }
        // SAFETY: a long field begins with its two lengths.
        let (name, value) = unsafe { (self.0.word(0), self.0.word(WORD)) };
        (2 * WORD + deadline, usize::from_ne_bytes(name), usize::from_ne_bytes(value))
    }

    #[inline]
    fn size(&self) -> usize {
        let (offset, name, value) = self.layout();
        offset + name + value
    }

    #[inline]
    pub fn name(&self) -> &[u8] {
        let (offset, name, _) = self.layout();
        // SAFETY: that is where the name was written.
        unsafe { self.0.bytes(offset, name) }
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        let (offset, name, value) = self.layout();
        // SAFETY: that is where the value was written.
        unsafe { self.0.bytes(offset + name, value) }
    }

    /// The value of a sorted set's member.
    #[inline]
    pub fn score(&self) -> f64 {
        f64::from_le_bytes(self.value().try_into().unwrap_or_default())
    }

    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        // SAFETY: with the flag set, the deadline comes just before the name.
        let read = || Millis(i64::from_ne_bytes(unsafe { self.0.word(self.layout().0 - WORD) }));
        (self.0.note() & HAS_DEADLINE != 0).then(read)
    }

    pub(crate) fn memory(&self) -> usize {
        memory::rounded(self.size().max(1))
    }

    /// Changes the value and the deadline. The field keeps its address if the layout stays the same.
    #[inline]
    pub(crate) fn set(&mut self, value: &[u8], deadline: Option<Millis>) {
        let (offset, name, old_len) = self.layout();
        if old_len == value.len() && deadline == self.deadline() {
            // SAFETY: the old value has the same length.
            unsafe { self.0.write(offset + name, value) };
        } else {
            *self = Self::new(self.name(), value, deadline);
        }
    }
}

impl Clone for Field {
    fn clone(&self) -> Self {
        Self::new(self.name(), self.value(), self.deadline())
    }
}

impl Drop for Field {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the size follows from the same layout that made the block.
        unsafe { self.0.free(self.size()) }
    }
}

impl Item for Field {
    #[inline]
    fn prefetch(&self) {
        memory::prefetch(self.0.at::<u8>(0));
    }
}

/// A second pointer to a field's allocation, which owns nothing. Aliases are equal if they point to the same field.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Alias(NonNull<u8>);

// SAFETY: an alias lives in the same value as its field, and moves between threads with it.
unsafe impl Send for Alias {}
// SAFETY: a shared alias only reads its field.
unsafe impl Sync for Alias {}

impl Alias {
    /// # Safety
    /// No copy of the alias is read after the field is dropped or reallocated, nor while the field is being changed.
    #[inline]
    pub unsafe fn of(field: &Field) -> Self {
        // SAFETY: both types are transparent wrappers of the same pointer.
        unsafe { std::mem::transmute_copy(field) }
    }

    #[inline]
    pub fn field(&self) -> &Field {
        // SAFETY: the layouts are the same, the field is alive by the contract of `of`, and a reference drops nothing.
        unsafe { &*std::ptr::from_ref(self).cast() }
    }
}
