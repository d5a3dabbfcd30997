//! An allocation whose pointer carries a 16-bit note in the bits that addresses leave unused.
//!
//! Entries and fields keep their lengths in the note, which is what lets a small one fit a smaller size class.

use std::{
    alloc::{self, Layout},
    ptr::NonNull,
    slice,
};

const ADDRESS_BITS: u32 = 48;
pub(crate) const ALIGNMENT: usize = 8;

/// The owner must remember the size and call [`Block::free`].
#[derive(Debug)]
#[repr(transparent)]
pub(crate) struct Block(NonNull<u8>);

// SAFETY: a block is owned memory, like a `Box<[u8]>`.
unsafe impl Send for Block {}
// SAFETY: all that changes through a shared reference is an entry's header, which is atomic.
unsafe impl Sync for Block {}

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size.max(1), ALIGNMENT).expect("a block is as large as data that is already in memory")
}

impl Block {
    /// The bytes are not initialised.
    #[inline]
    pub fn new(size: usize, note: u16) -> Self {
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout(size)) });
        Self::adopt(start.unwrap_or_else(|| alloc::handle_alloc_error(layout(size))), note)
    }

    /// A block of no bytes, which must not be freed.
    #[inline]
    pub fn dangling(note: u16) -> Self {
        Self::adopt(NonNull::<u64>::dangling().cast(), note)
    }

    /// Adds a note to a pointer that was made elsewhere.
    #[inline]
    pub fn adopt(start: NonNull<u8>, note: u16) -> Self {
        assert!(start.addr().get() >> ADDRESS_BITS == 0, "the system gives wider addresses only on request");
        Self(start.map_addr(|address| address | (usize::from(note) << ADDRESS_BITS)))
    }

    #[inline]
    pub fn note(&self) -> u16 {
        (self.0.addr().get() >> ADDRESS_BITS) as u16
    }

    #[inline]
    pub fn set_note(&mut self, note: u16) {
        *self = Self::adopt(NonNull::new(self.at(0)).expect("a block has an address"), note);
    }

    /// A pointer to the byte at `offset`.
    #[inline]
    pub fn at<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().map_addr(|address| address & ((1 << ADDRESS_BITS) - 1)).wrapping_add(offset).cast()
    }

    /// # Safety
    /// The range lies in the block and has been written.
    #[inline]
    pub unsafe fn bytes(&self, offset: usize, len: usize) -> &[u8] {
        // SAFETY: by the contract above.
        unsafe { slice::from_raw_parts(self.at(offset), len) }
    }

    /// # Safety
    /// The eight bytes lie in the block and have been written.
    #[inline]
    pub unsafe fn word(&self, offset: usize) -> [u8; 8] {
        // SAFETY: by the contract above. A byte array needs no alignment.
        unsafe { self.at::<[u8; 8]>(offset).read() }
    }

    /// Copies `bytes` to `offset`, and returns the offset after them.
    ///
    /// # Safety
    /// The range lies in the block.
    #[inline]
    pub unsafe fn write(&mut self, offset: usize, bytes: &[u8]) -> usize {
        // SAFETY: by the contract above. `bytes` cannot borrow from a block that is borrowed mutably.
        unsafe { self.at::<u8>(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        offset + bytes.len()
    }

    /// Moves the bytes to a new allocation.
    ///
    /// # Safety
    /// `size` is the size that the block was made with.
    pub unsafe fn relocate(&mut self, size: usize) {
        let moved = Self::new(size, self.note());
        // SAFETY: both blocks have that size, and the old one is replaced as soon as it is freed.
        unsafe {
            moved.at::<u8>(0).copy_from_nonoverlapping(self.at(0), size);
            self.free(size);
        }
        *self = moved;
    }

    /// # Safety
    /// `size` is the size that the block was made with, and the block is not used again.
    #[inline]
    pub unsafe fn free(&mut self, size: usize) {
        // SAFETY: by the contract above.
        unsafe { alloc::dealloc(self.at(0), layout(size)) }
    }
}
