//! What one document, and one command, may take.

use crate::Error;

/// How many arrays and objects may enclose one another. It holds for every document, so recursion over one is safe.
pub const MAX_DEPTH: usize = 127;
/// The memory that a client may make a document take.
pub const MAX_SIZE: usize = 256 << 20;
pub(crate) const MAX_MATCHES: usize = 1 << 22;
const MAX_STEPS: usize = 1 << 26;

/// The steps that a command has left. A step is about the time that it takes to look at one value.
#[derive(Clone, Debug)]
pub struct Work {
    left: usize,
    pub(crate) max_matches: usize,
}

impl Default for Work {
    fn default() -> Self {
        Self::of(MAX_STEPS)
    }
}

impl Work {
    pub fn of(steps: usize) -> Self {
        Self { left: steps, max_matches: MAX_MATCHES }
    }

    /// For what a primary has already accepted.
    pub fn unlimited() -> Self {
        Self { left: usize::MAX, max_matches: usize::MAX }
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), Error> {
        self.left = self.left.checked_sub(steps).ok_or(Error::TooMuchWork)?;
        Ok(())
    }

    /// For bytes that are compared or copied.
    #[inline]
    pub fn spend_on_bytes(&mut self, bytes: usize) -> Result<(), Error> {
        self.spend(1 + bytes / 64)
    }
}
