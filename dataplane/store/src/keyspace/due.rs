//! Finds the keys that are due to expire, at about a byte for each key.
//!
//! The hashes are divided into cells of a few keys each, and a cell holds an instant before which none of its keys is
//! due. Removing a key leaves its cell too early, which costs one visit and then is corrected.

use std::ops::RangeInclusive;

use crate::Millis;

const KEYS_IN_CELL: usize = 12;

pub(super) struct DueIndex {
    /// A power of two of them, or none while nothing is due.
    cells: Vec<Millis>,
    /// No cell is earlier than this.
    earliest: Millis,
    /// Where the sweep goes on.
    next: usize,
}

impl Default for DueIndex {
    fn default() -> Self {
        Self { cells: Vec::new(), earliest: Millis::NEVER, next: 0 }
    }
}

impl DueIndex {
    /// Records that a key is due at `when`, in a table of `keys`.
    #[inline]
    pub fn note(&mut self, hash: u64, when: Millis, keys: usize) {
        if keys >= self.cells.len() * KEYS_IN_CELL {
            self.resize(keys);
        }
        let cell = (hash >> 32 >> (32 - self.cells.len().ilog2())) as usize;
        self.cells[cell] = self.cells[cell].min(when);
        self.earliest = self.earliest.min(when);
    }

    #[cold]
    fn resize(&mut self, keys: usize) {
        let (old, new) = (self.cells.len(), (keys / KEYS_IN_CELL + 1).next_power_of_two());
        let covered = |cell: usize| &self.cells[cell * old / new..((cell + 1) * old).div_ceil(new)];
        self.cells = (0..new).map(|cell| covered(cell).iter().copied().min().unwrap_or(Millis::NEVER)).collect();
        self.next = 0;
    }

    pub fn earliest(&self) -> Millis {
        self.earliest
    }

    fn hashes(&self, cell: usize) -> RangeInclusive<u64> {
        let width = u64::MAX >> self.cells.len().ilog2();
        let first = (cell as u64).wrapping_mul(width.wrapping_add(1));
        first..=first + width
    }

    /// Visits up to `budget` cells that are due. `visit` gives a cell's next instant. Tells whether more may be due.
    pub fn sweep(
        &mut self,
        now: Millis,
        keys: usize,
        mut budget: usize,
        mut visit: impl FnMut(RangeInclusive<u64>) -> Millis,
    ) -> bool {
        if !self.earliest.has_passed(now) {
            return false;
        }
        while let Some(skipped) = self.cells[self.next..].iter().position(|cell| cell.has_passed(now)) {
            self.next += skipped;
            if budget == 0 {
                return true;
            }
            self.cells[self.next] = visit(self.hashes(self.next));
            self.next += 1;
            budget -= 1;
        }
        self.earliest = self.cells.iter().copied().min().unwrap_or(Millis::NEVER);
        self.next = 0;
        if self.earliest == Millis::NEVER {
            *self = Self::default();
        } else if keys * 8 < (self.cells.len() - 1) * KEYS_IN_CELL {
            self.resize(keys);
        }
        self.earliest.has_passed(now)
    }

    /// The hashes of the cells that may have keys with an expiry, from a random one round to the one before it.
    pub fn candidates(&self) -> impl Iterator<Item = RangeInclusive<u64>> {
        let start = fastrand::usize(..self.cells.len().max(1));
        let cells = (start..self.cells.len()).chain(0..start);
        cells.filter(|&cell| self.cells[cell] != Millis::NEVER).map(|cell| self.hashes(cell))
    }
}
