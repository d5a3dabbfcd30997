//! The documents of a segment that have a term. Most terms have very few.

use roaring::RoaringBitmap;
use smallvec::SmallVec;

use super::DocId;

const FEW: usize = 32;

pub enum Postings {
    /// In order.
    Few(SmallVec<[DocId; 4]>),
    Many(Box<RoaringBitmap>),
}

impl Default for Postings {
    fn default() -> Self {
        Self::Few(SmallVec::new())
    }
}

impl Postings {
    pub fn len(&self) -> usize {
        match self {
            Self::Few(docs) => docs.len(),
            Self::Many(docs) => docs.len() as usize,
        }
    }

    /// Tells whether it is new.
    pub fn insert(&mut self, doc: DocId) -> bool {
        match self {
            Self::Few(docs) => {
                let Err(at) = docs.binary_search(&doc) else { return false };
                docs.insert(at, doc);
                if docs.len() > FEW {
                    *self = Self::Many(Box::new(docs.iter().collect()));
                }
                true
            }
            Self::Many(docs) => docs.insert(doc),
        }
    }

    /// Tells whether it was there.
    pub fn remove(&mut self, doc: DocId) -> bool {
        match self {
            Self::Few(docs) => docs.binary_search(&doc).map(|at| docs.remove(at)).is_ok(),
            Self::Many(docs) => docs.remove(doc),
        }
    }

    /// Adds them to `out`: all, or those that are `within`.
    pub fn add_to(&self, out: &mut RoaringBitmap, within: Option<&RoaringBitmap>) {
        match (self, within) {
            (Self::Few(docs), _) => out.extend(docs.iter().filter(|doc| within.is_none_or(|it| it.contains(**doc)))),
            (Self::Many(docs), None) => *out |= &**docs,
            (Self::Many(docs), Some(within)) => *out |= &**docs & within,
        }
    }
}
