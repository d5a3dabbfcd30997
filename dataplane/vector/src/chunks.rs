//! A table of rows of one width, kept in chunks that clones share. A change copies at most one chunk, and growth moves no row.

use std::cell::Cell;
use std::sync::Arc;

const CHUNK_BYTES: usize = 128 << 10;
const CHUNK_ROWS: usize = 256;

thread_local!(static PARTED: Cell<usize> = const { Cell::new(0) });

/// Runs a change, and also tells how many bytes it left to clones alone.
pub fn count_parted<T>(change: impl FnOnce() -> T) -> (T, usize) {
    let before = PARTED.get();
    (change(), PARTED.get().wrapping_sub(before))
}

/// Call it before shared memory is changed or dropped.
#[inline]
pub fn part_with<T: ?Sized>(shared: &Arc<T>, bytes: usize) {
    if Arc::strong_count(shared) > 1 {
        PARTED.set(PARTED.get().wrapping_add(bytes));
    }
}

#[derive(Clone)]
pub struct Chunks<T> {
    /// The first grows by doubling, so that a small table is small. The others are made whole.
    chunks: Vec<Arc<[T]>>,
    width: usize,
    /// A whole chunk has `1 << shift` rows.
    shift: u32,
    len: usize,
}

impl<T: Clone + Default> Chunks<T> {
    pub fn new(width: usize) -> Self {
        let width = width.max(1);
        let rows = (CHUNK_BYTES / width.saturating_mul(size_of::<T>())).clamp(1, CHUNK_ROWS);
        Self { chunks: Vec::new(), width, shift: rows.ilog2(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn place(&self, row: u32) -> (usize, usize) {
        (row as usize >> self.shift, (row as usize & ((1 << self.shift) - 1)) * self.width)
    }

    #[inline(always)]
    pub fn row(&self, row: u32) -> &[T] {
        let (chunk, start) = self.place(row);
        &self.chunks[chunk][start..start + self.width]
    }

    pub fn row_mut(&mut self, row: u32) -> &mut [T] {
        let (chunk, start) = self.place(row);
        let chunk = &mut self.chunks[chunk];
        part_with(chunk, size_of_val::<[T]>(chunk));
        &mut Arc::make_mut(chunk)[start..start + self.width]
    }

    /// The item of a table of width 1.
    #[inline(always)]
    pub fn get(&self, row: u32) -> &T {
        let (chunk, start) = self.place(row);
        &self.chunks[chunk][start]
    }

    pub fn get_mut(&mut self, row: u32) -> &mut T {
        &mut self.row_mut(row)[0]
    }

    /// Adds a row, for the caller to fill.
    pub fn grow(&mut self) -> &mut [T] {
        let (chunk, start) = self.place(self.len as u32);
        if chunk == self.chunks.len() {
            let rows = if chunk == 0 { 1 } else { 1 << self.shift };
            self.chunks.push(std::iter::repeat_n(T::default(), rows * self.width).collect());
        } else if start == self.chunks[chunk].len() {
            part_with(&self.chunks[chunk], start * size_of::<T>());
            let spare = std::iter::repeat_n(T::default(), start);
            self.chunks[chunk] = self.chunks[chunk].iter().cloned().chain(spare).collect();
        }
        self.len += 1;
        self.row_mut(self.len as u32 - 1)
    }

    pub fn push(&mut self, item: T) {
        self.grow()[0] = item;
    }

    /// Removes a row, and puts the last in its place.
    pub fn swap_remove(&mut self, row: u32) {
        let last = self.len as u32 - 1;
        let moved: Vec<T> = self.row_mut(last).iter_mut().map(std::mem::take).collect();
        if row != last {
            self.row_mut(row).iter_mut().zip(moved).for_each(|(place, item)| *place = item);
        }
        self.len -= 1;
        self.chunks.truncate(self.len.div_ceil(1 << self.shift));
        if self.chunks.capacity() > 4 * self.chunks.len() {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
    }

    /// Bytes, without whatever the items point to.
    pub fn memory(&self) -> usize {
        let chunk = self.chunks.first().map_or(0, |chunk| size_of_val::<[T]>(chunk));
        self.chunks.len() * (chunk + 2 * size_of::<Arc<[T]>>())
    }
}
