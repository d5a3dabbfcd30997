//! A JSON document. Clones share all but the smallest, so a write during a snapshot copies only the way to its change.

use std::sync::Arc;

use redshank_json::{Document, Edits};

use super::Contents;
use crate::{Charge, Mover, keyspace::retention::Loan, memory};

/// About the bytes for each allocation of a large document.
const BYTES_PER_ALLOCATION: usize = 512;

#[derive(Clone)]
pub struct Json {
    document: Document,
    loan: Loan,
}

impl From<Document> for Json {
    fn from(document: Document) -> Self {
        Self { document, loan: Loan::default() }
    }
}

impl Json {
    pub fn document(&self) -> &Document {
        &self.document
    }

    /// The edits must have been planned on the document as it is.
    pub fn apply(&mut self, edits: Edits) {
        let parted = self.document.apply(edits);
        self.loan.part_with_bytes(parted);
    }

    /// Gives its text, which is the same on every copy.
    pub fn digest(&self, add: &mut dyn FnMut(&[u8])) {
        let mut text = Vec::new();
        self.document.root().write_text(&mut text);
        add(&text);
    }
}

impl Contents for Json {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_void(&self) -> bool {
        false
    }

    fn memory(&self) -> usize {
        if self.document.is_packed() { memory::rounded(self.document.memory()) } else { self.document.memory() }
    }

    fn allocations(&self) -> usize {
        1 + self.document.memory() / BYTES_PER_ALLOCATION
    }

    fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.loan.begin(charge, self.document.memory())
    }

    fn defragment(&mut self, mover: &mut Mover) {
        if let Some(bytes) = self.document.allocation() {
            mover.offer_slice(bytes);
        }
    }
}
