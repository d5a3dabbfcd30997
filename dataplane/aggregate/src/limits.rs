//! What one aggregation may ask for, hold and do.

use crate::Error;

/// The limits that the caller chooses.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Of the result, and of the groups of each GROUPBY.
    pub rows: usize,
    /// Held at any time.
    pub bytes: usize,
    /// For RANDOM_SAMPLE.
    pub seed: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Limit(pub usize, pub &'static str);

pub(crate) const STEPS: Limit = Limit(256, "steps");
pub(crate) const PROPERTIES: Limit = Limit(4096, "properties");
pub(crate) const SORT_KEYS: Limit = Limit(64, "properties to sort by");
pub(crate) const SAMPLE: Limit = Limit(1000, "values in a sample");
pub(crate) const EXPRESSION_BYTES: Limit = Limit(64 << 10, "bytes in an expression");
pub(crate) const PARAMETER_BYTES: Limit = Limit(1 << 20, "bytes of parameters in an expression");
pub(crate) const NESTING: Limit = Limit(64, "levels of nesting in an expression");
pub(crate) const TEXT_BYTES: Limit = Limit(16 << 20, "bytes in a computed string");
pub(crate) const TIME_FORMAT_BYTES: Limit = Limit(256, "bytes in a time format");
pub(crate) const PARTS: Limit = Limit(1 << 16, "parts of a split string");
pub(crate) const COMBINATIONS: Limit = Limit(1 << 16, "groups for one row");
const WORK_BYTES: Limit = Limit(128 << 20, "bytes processed for one row");

impl Limit {
    pub fn check(self, amount: usize) -> Result<(), Error> {
        if amount > self.0 { Err(Error::TooMany { limit: self.0, what: self.1 }) } else { Ok(()) }
    }
}

/// The bytes that have been read or made for one row. The caller's deadline is looked at between rows, so this is
/// what bounds the time that one row takes.
#[derive(Default)]
pub(crate) struct Work(usize);

impl Work {
    pub fn add(&mut self, bytes: usize) -> Result<(), Error> {
        self.0 = self.0.saturating_add(bytes);
        WORK_BYTES.check(self.0)
    }
}

/// The bytes that a run holds, against its limits.
pub(crate) struct Room {
    limits: Limits,
    held: usize,
}

impl Room {
    pub fn new(limits: Limits) -> Self {
        Self { limits, held: 0 }
    }

    pub fn take(&mut self, bytes: usize) -> Result<(), Error> {
        self.held = self.held.saturating_add(bytes);
        Limit(self.limits.bytes, "bytes of memory").check(self.held)
    }

    pub fn give_back(&mut self, bytes: usize) {
        self.held = self.held.saturating_sub(bytes);
    }

    pub fn check_rows(&self, rows: usize) -> Result<(), Error> {
        Limit(self.limits.rows, "rows").check(rows)
    }
}
