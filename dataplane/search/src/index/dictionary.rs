//! The terms of one field of a segment, by hash for a lookup and in order for a prefix.

use std::{collections::BTreeMap, hash::BuildHasher, ops::Bound, sync::Arc};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{DocId, postings::Postings};
use crate::text::Pattern;

/// It holds for as long as a document has the term.
pub type TermId = u32;

#[derive(Default)]
pub struct Term {
    pub text: Arc<[u8]>,
    pub docs: Postings,
}

#[derive(Default)]
pub struct Dictionary {
    by_hash: HashTable<TermId>,
    hasher: RandomState,
    terms: Vec<Term>,
    vacant: Vec<TermId>,
    in_order: BTreeMap<Arc<[u8]>, TermId>,
    /// The pairs of a term and a document.
    pub records: usize,
    text_bytes: usize,
}

impl Dictionary {
    pub fn len(&self) -> usize {
        self.by_hash.len()
    }

    pub fn term(&self, id: TermId) -> &Term {
        &self.terms[id as usize]
    }

    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.in_order.values().map(|&id| self.term(id))
    }

    pub fn find(&self, text: &[u8]) -> Option<TermId> {
        self.by_hash.find(self.hasher.hash_one(text), |&id| *self.term(id).text == *text).copied()
    }

    pub fn matching<'a>(&'a self, pattern: &'a Pattern) -> impl Iterator<Item = TermId> {
        let start = pattern.start();
        let range =
            (!pattern.is_exact()).then(|| self.in_order.range::<[u8], _>((Bound::Included(start), Bound::Unbounded)));
        let candidates = range.into_iter().flatten().take_while(move |(text, _)| text.starts_with(start));
        let exact = pattern.is_exact().then(|| self.find(start)).flatten();
        exact.into_iter().chain(candidates.filter(|(text, _)| pattern.matches(text)).map(|(_, &id)| id))
    }

    /// Notes that a document has a term, perhaps not for the first time.
    pub fn add(&mut self, text: &[u8], doc: DocId) -> TermId {
        let id = self.find(text).unwrap_or_else(|| self.create(text));
        self.records += usize::from(self.terms[id as usize].docs.insert(doc));
        id
    }

    fn create(&mut self, text: &[u8]) -> TermId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.terms.push(Term::default());
            self.terms.len() as TermId - 1
        });
        let Self { by_hash, hasher, terms, .. } = self;
        terms[id as usize].text = text.into();
        by_hash.insert_unique(hasher.hash_one(text), id, |&id| hasher.hash_one(&*terms[id as usize].text));
        self.in_order.insert(terms[id as usize].text.clone(), id);
        self.text_bytes += text.len();
        id
    }

    /// Notes that a document has a term no longer, perhaps not for the first time.
    pub fn remove(&mut self, id: TermId, doc: DocId) {
        let term = &mut self.terms[id as usize];
        if !term.docs.remove(doc) {
            return;
        }
        self.records -= 1;
        if term.docs.len() == 0 {
            let text = std::mem::take(term).text;
            let entry = self.by_hash.find_entry(self.hasher.hash_one(&*text), |&other| other == id);
            entry.expect("a term in use is in the table").remove();
            self.in_order.remove(&text);
            self.vacant.push(id);
            self.text_bytes -= text.len();
        }
    }

    /// The bytes of its terms and their documents, without the slack of their containers.
    pub fn size(&self) -> usize {
        let term = size_of::<Term>() + size_of::<(Arc<[u8]>, TermId)>() + size_of::<TermId>();
        self.len() * term + self.text_bytes + self.records * size_of::<DocId>()
    }
}
