//! PLACEHOLDER: its owner replaces this file.

use super::Contents;

#[derive(Clone, Default)]
pub struct Json;

impl Json {
    /// Gives the pieces that make up its contents, in any order. Equal values give the same ones on every copy.
    pub fn digest(&self, _add: &mut dyn FnMut(&[u8])) {}
}

impl Contents for Json {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_void(&self) -> bool {
        false
    }

    fn memory(&self) -> usize {
        0
    }

    fn allocations(&self) -> usize {
        1
    }
}
