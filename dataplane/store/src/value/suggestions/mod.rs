//! A dictionary of suggestions for completing a prefix. Its entries are in the order of their lower-case text, in
//! chunks that clones share. No chunk is empty.

mod chunk;
mod completion;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::Contents;
use crate::{Charge, keyspace::retention::Loan};
use chunk::{Chunk, Entry, MAX_ENTRIES, fold};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Suggestion<'a> {
    pub text: &'a [u8],
    pub score: f32,
    /// Empty if it has none.
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadSuggestion {
    TooLong,
    ScoreIsNan,
}

#[derive(Clone, Default)]
pub struct Suggestions(Box<Dictionary>);

#[derive(Clone, Default)]
struct Dictionary {
    chunks: Vec<Arc<Chunk>>,
    len: usize,
    /// The memory of the chunks.
    shareable: usize,
    loan: Loan,
}

impl Suggestions {
    /// In bytes.
    pub const MAX_TEXT: usize = 1024;

    pub fn count(&self) -> usize {
        self.0.len
    }

    pub fn iter(&self) -> impl Iterator<Item = Suggestion<'_>> {
        self.0.chunks.iter().flat_map(|chunk| chunk.entries()).map(Entry::view)
    }

    pub fn get(&self, text: &[u8]) -> Option<Suggestion<'_>> {
        let (chunk, Ok(at)) = self.0.find(text) else { return None };
        Some(self.0.chunks[chunk].entries()[at].view())
    }

    /// Adds a suggestion, or replaces the one with exactly its text. Gives false for an empty text, which is not kept.
    pub fn set(&mut self, suggestion: Suggestion) -> Result<bool, BadSuggestion> {
        if suggestion.text.len() > Self::MAX_TEXT {
            return Err(BadSuggestion::TooLong);
        } else if suggestion.score.is_nan() {
            return Err(BadSuggestion::ScoreIsNan);
        } else if suggestion.text.is_empty() {
            return Ok(false);
        }
        let entry = Entry::new(suggestion);
        if self.0.chunks.is_empty() {
            self.0.put(0, vec![entry]);
            return Ok(true);
        }
        let (chunk, place) = self.0.find(suggestion.text);
        let mut entries = self.0.take(chunk);
        match place {
            Ok(at) => entries[at] = entry,
            Err(at) => entries.insert(at, entry),
        }
        self.0.put_back(chunk, entries);
        Ok(true)
    }

    pub fn remove(&mut self, text: &[u8]) -> bool {
        let (chunk, Ok(at)) = self.0.find(text) else { return false };
        let mut entries = self.0.take(chunk);
        entries.remove(at);
        if self.0.chunks.get(chunk + 1).is_some_and(|next| entries.len() + next.entries().len() <= MAX_ENTRIES / 2) {
            entries.append(&mut self.0.take(chunk + 1));
            self.0.chunks.remove(chunk + 1);
        }
        self.0.put_back(chunk, entries);
        true
    }

    /// Gives the pieces that make up its contents, in any order. Equal values give the same ones on every copy.
    pub fn digest(&self, add: &mut dyn FnMut(&[u8])) {
        for Suggestion { text, score, payload } in self.iter() {
            add(&[&(text.len() as u64).to_le_bytes()[..], text, &score.to_le_bytes(), payload].concat());
        }
    }
}

impl Dictionary {
    /// The chunk in which `text` belongs, and its place there or the place that it would have.
    fn find(&self, text: &[u8]) -> (usize, Result<usize, usize>) {
        if self.chunks.is_empty() || text.len() > Suggestions::MAX_TEXT {
            return (0, Err(0));
        }
        let folded = fold(text);
        let key = (folded.as_bytes(), text);
        let chunk = self.chunks.partition_point(|chunk| chunk.entries()[0].key() <= key).saturating_sub(1);
        (chunk, self.chunks[chunk].entries().binary_search_by(|entry| entry.key().cmp(&key)))
    }

    /// Takes the entries of a chunk. The caller fills or removes its place.
    fn take(&mut self, at: usize) -> Vec<Entry> {
        let chunk = &mut self.chunks[at];
        self.loan.part_with(chunk, Chunk::memory);
        self.len -= chunk.entries().len();
        self.shareable -= chunk.memory();
        std::mem::take(Arc::make_mut(chunk)).into_entries()
    }

    fn put_back(&mut self, at: usize, mut entries: Vec<Entry>) {
        if entries.is_empty() {
            self.chunks.remove(at);
            return;
        }
        if entries.len() >= MAX_ENTRIES {
            self.put(at + 1, entries.split_off(MAX_ENTRIES / 2));
        }
        *Arc::make_mut(&mut self.chunks[at]) = self.counted(entries);
    }

    fn put(&mut self, at: usize, entries: Vec<Entry>) {
        let chunk = self.counted(entries);
        self.chunks.insert(at, Arc::new(chunk));
    }

    fn counted(&mut self, entries: Vec<Entry>) -> Chunk {
        let chunk = Chunk::new(entries);
        self.len += chunk.entries().len();
        self.shareable += chunk.memory();
        chunk
    }
}

impl Contents for Suggestions {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_void(&self) -> bool {
        self.0.len == 0
    }

    fn memory(&self) -> usize {
        size_of::<Dictionary>() + self.0.chunks.capacity() * size_of::<usize>() + self.0.shareable
    }

    fn allocations(&self) -> usize {
        1 + self.0.len
    }

    fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.0.loan.begin(charge, self.0.shareable)
    }
}
