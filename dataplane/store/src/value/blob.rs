//! Bytes and a small number behind one word: what every compact encoding is kept in.
//!
//! The pointer's note holds the length and the number if both are small. Otherwise they are the block's first word.

use std::{
    ops::{Deref, DerefMut, Range},
    ptr, slice,
};

use crate::{Mover, block::Block, memory};

const LEN_BITS: u32 = 9;
/// The note of a blob that begins with a header. No blob has all the bits of its note set.
const LONG: u16 = (1 << LEN_BITS) - 1;
const HEADER: usize = 8;

/// Its block is exactly the size class of its bytes. With no bytes and a small number it has none.
#[repr(transparent)]
pub struct Blob(Block);

/// The note, and the offset of the bytes.
#[inline]
fn layout(len: usize, number: u16) -> (u16, usize) {
    let is_short = len < usize::from(LONG) && number >> (u16::BITS - LEN_BITS) == 0;
    if is_short { ((number << LEN_BITS) | len as u16, 0) } else { (LONG, HEADER) }
}

impl Blob {
    #[inline]
    pub fn new(bytes: &[u8], number: u16) -> Self {
        Self::joined([bytes], 0, number)
    }

    /// The parts end to end, with `gap` zeros after the first.
    #[inline]
    fn joined<const N: usize>(parts: [&[u8]; N], mut gap: usize, number: u16) -> Self {
        let len = gap + parts.iter().map(|part| part.len()).sum::<usize>();
        let (note, mut offset) = layout(len, number);
        let size = memory::rounded(offset + len);
        let mut blob = Self(if size == 0 { Block::dangling(note) } else { Block::new(size, note) });
        // SAFETY: the block has room for the header that the note calls for, and for `len` bytes, which are all written.
        unsafe {
            blob.describe(len, number);
            for part in parts {
                offset = blob.0.write(offset, part);
                blob.0.at::<u8>(offset).write_bytes(0, gap);
                offset += std::mem::take(&mut gap);
            }
        }
        blob
    }

    /// # Safety
    /// The block is of the size class that this length and number need.
    #[inline]
    unsafe fn describe(&mut self, len: usize, number: u16) {
        let (note, offset) = layout(len, number);
        self.0.set_note(note);
        if offset == HEADER {
            // SAFETY: by the contract above. No length in memory has more than 48 bits.
            unsafe { self.0.write(0, &((len << u16::BITS) | usize::from(number)).to_ne_bytes()) };
        }
    }

    /// The offset of the bytes, their length, and the number.
    #[inline]
    fn parts(&self) -> (usize, usize, u16) {
        let note = self.0.note();
        if note != LONG {
            return (0, usize::from(note & LONG), note >> LEN_BITS);
        }
        // SAFETY: with that note, the block begins with a header.
        let header = usize::from_ne_bytes(unsafe { self.0.word(0) });
        (HEADER, header >> u16::BITS, header as u16)
    }

    #[inline]
    pub fn number(&self) -> u16 {
        self.parts().2
    }

    #[inline]
    pub fn memory(&self) -> usize {
        let (offset, len, _) = self.parts();
        memory::rounded(offset + len)
    }

    /// Sets the number, replaces a range with `added` bytes, and gives those for the caller to fill.
    #[inline]
    pub fn splice(&mut self, range: Range<usize>, added: usize, number: u16) -> &mut [u8] {
        let (offset, old_len, _) = self.parts();
        assert!(range.start <= range.end && range.end <= old_len);
        let len = old_len - range.len() + added;
        if layout(len, number).1 == offset && memory::rounded(offset + len) == self.memory() {
            // SAFETY: the size class stays, so both the old bytes and the new ones lie in the block. Those that are
            // added are either old ones or zeroed here.
            unsafe {
                let bytes = self.0.at::<u8>(offset);
                bytes.add(old_len).write_bytes(0, len.saturating_sub(old_len));
                ptr::copy(bytes.add(range.end), bytes.add(range.start + added), old_len - range.end);
                self.describe(len, number);
            }
        } else {
            *self = Self::joined([&self[..range.start], &self[range.end..]], added, number);
        }
        &mut self[range.start..][..added]
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        if (1..=Mover::LARGEST).contains(&self.memory()) {
            mover.offer(self.0.at::<u8>(0).addr(), || {
                *self = self.clone();
                self.0.at::<u8>(0).addr()
            });
        }
    }
}

impl Default for Blob {
    #[inline]
    fn default() -> Self {
        Self(Block::dangling(0))
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let (offset, len, _) = self.parts();
        // SAFETY: that is where the bytes were written.
        unsafe { self.0.bytes(offset, len) }
    }
}

impl DerefMut for Blob {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let (offset, len, _) = self.parts();
        // SAFETY: as in `deref`, and the blob is borrowed mutably.
        unsafe { slice::from_raw_parts_mut(self.0.at(offset), len) }
    }
}

impl Clone for Blob {
    #[inline]
    fn clone(&self) -> Self {
        Self::new(self, self.number())
    }
}

impl Drop for Blob {
    #[inline]
    fn drop(&mut self) {
        if let size @ 1.. = self.memory() {
            // SAFETY: the block was made with this size, and is replaced whenever the size class changes.
            unsafe { self.0.free(size) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_a_vector_and_a_number() {
        let (mut rng, mut blob, mut model) = (fastrand::Rng::with_seed(1), Blob::default(), Vec::new());
        for _ in 0..20_000 {
            let start = rng.usize(..=model.len());
            let most = [0, 3, 40, 700][rng.usize(..4)];
            let range = if rng.u8(..30) == 0 { 0..model.len() } else { start..model.len().min(start + most) };
            let added: Vec<_> = (0..rng.usize(..=most)).map(|_| rng.u8(..)).collect();
            let number = [0, 1, 127, 128, u16::MAX][rng.usize(..5)];
            blob.splice(range.clone(), added.len(), number).copy_from_slice(&added);
            model.splice(range, added);
            assert_eq!((&blob.clone()[..], blob.number()), (&model[..], number));
            assert_ne!(blob.0.note(), u16::MAX);
        }
    }
}
