//! A run of neighbouring suggestions, with a summary that lets a search pass over it.

use std::sync::Arc;

use super::Suggestion;

pub const MAX_ENTRIES: usize = 64;
/// The reference counts of an `Arc`, and what the allocator rounds up.
const OVERHEAD: usize = 24;

/// The form in which texts are ordered and matched. Each character folds alone, so that a prefix stays a prefix.
pub fn fold(text: &[u8]) -> String {
    String::from_utf8_lossy(text).chars().flat_map(char::to_lowercase).collect()
}

#[derive(Clone)]
pub struct Entry {
    /// The folded text, the text if it differs from that, and the payload.
    bytes: Arc<[u8]>,
    folded_end: u16,
    text_end: u16,
    score: f32,
}

impl Entry {
    /// The text must not be longer than `Suggestions::MAX_TEXT`.
    pub fn new(Suggestion { text, score, payload }: Suggestion) -> Self {
        let folded = fold(text);
        let text = if folded.as_bytes() == text { &[] } else { text };
        let bytes = [folded.as_bytes(), text, payload].concat().into();
        Self { bytes, folded_end: folded.len() as u16, text_end: (folded.len() + text.len()) as u16, score }
    }

    pub fn folded(&self) -> &[u8] {
        &self.bytes[..self.folded_end.into()]
    }

    fn text(&self) -> &[u8] {
        if self.text_end == self.folded_end {
            self.folded()
        } else {
            &self.bytes[self.folded_end.into()..self.text_end.into()]
        }
    }

    pub fn key(&self) -> (&[u8], &[u8]) {
        (self.folded(), self.text())
    }

    pub fn view(&self) -> Suggestion<'_> {
        Suggestion { text: self.text(), score: self.score, payload: &self.bytes[self.text_end.into()..] }
    }
}

#[derive(Clone, Default)]
pub struct Chunk {
    entries: Vec<Entry>,
    memory: usize,
    pub best_score: f32,
    /// The length of the shortest folded text.
    pub shortest: usize,
}

impl Chunk {
    pub fn new(entries: Vec<Entry>) -> Self {
        let memory = size_of::<Self>() + OVERHEAD + entries.capacity() * size_of::<Entry>();
        let mut chunk = Self { entries, memory, best_score: f32::NEG_INFINITY, shortest: usize::MAX };
        for entry in &chunk.entries {
            chunk.memory += entry.bytes.len() + OVERHEAD;
            chunk.best_score = chunk.best_score.max(entry.score);
            chunk.shortest = chunk.shortest.min(entry.folded_end.into());
        }
        chunk
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn into_entries(self) -> Vec<Entry> {
        self.entries
    }

    pub fn memory(&self) -> usize {
        self.memory
    }
}
