//! Finding the best suggestions for a prefix. A fuzzy search becomes a search for each prefix that is one edit away
//! and that the dictionary has.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::chunk::{Entry, fold};
use super::{Dictionary, Suggestion, Suggestions};

/// What a suggestion scores in place of its own score when it is the prefix itself.
const EXACT: f32 = i32::MAX as f32;
/// e^-2, the factor for a suggestion that needs an edit.
const EDITED: f32 = 0.135_335_28;

/// A score falls with the number of bytes by which the suggestion and the prefix differ in length.
pub(super) fn weigh(score: f32, is_edited: bool, gap: usize) -> f32 {
    (f64::from(if is_edited { score * EDITED } else { score }) / (1.0 + gap as f64).sqrt()) as f32
}

/// The better of two is the lesser. Equal scores are in the dictionary's order.
struct Candidate<'a>(f32, &'a Entry);

impl Ord for Candidate<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.0 + 0.0).total_cmp(&(self.0 + 0.0)).then_with(|| self.1.key().cmp(&other.1.key()))
    }
}

impl PartialOrd for Candidate<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Candidate<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Candidate<'_> {}

impl Suggestions {
    /// Up to `count` suggestions that begin with `prefix` in any case, the best first, with their weighed scores.
    pub fn complete(&self, prefix: &[u8], fuzzy: bool, count: usize) -> Vec<Suggestion<'_>> {
        let prefix = fold(prefix);
        let starts = if fuzzy { self.0.near(&prefix) } else { vec![prefix.clone()] };
        let (prefix, mut best) = (prefix.as_bytes(), BinaryHeap::<Candidate>::new());
        for start in starts.iter().map(String::as_bytes) {
            for chunk in &self.0.chunks[self.0.first_chunk(start)..] {
                let entries = chunk.entries();
                let (first, last) = (entries[0].folded(), entries[entries.len() - 1].folded());
                if first > start && !first.starts_with(start) {
                    break;
                }
                // Entries come in order, so one that only equals the worst that is kept cannot replace it.
                let most = weigh(chunk.best_score.max(0.0), false, chunk.shortest.saturating_sub(prefix.len()));
                let is_outdone = best.len() == count && best.peek().is_some_and(|worst| worst.0 >= most);
                if is_outdone && !(first..=last).contains(&prefix) {
                    continue;
                }
                let from = entries.partition_point(|entry| entry.folded() < start);
                for entry in entries[from..].iter().take_while(|entry| entry.folded().starts_with(start)) {
                    let folded = entry.folded();
                    let score = if folded == prefix { EXACT } else { entry.view().score };
                    let gap = folded.len().abs_diff(prefix.len());
                    best.push(Candidate(weigh(score, !folded.starts_with(prefix), gap), entry));
                    if best.len() > count {
                        best.pop();
                    }
                }
            }
        }
        let found = best.into_sorted_vec().into_iter();
        found.map(|Candidate(score, entry)| Suggestion { score, ..entry.view() }).collect()
    }
}

impl Dictionary {
    /// The first chunk with an entry that folds to `start` or comes after it.
    fn first_chunk(&self, start: &[u8]) -> usize {
        self.chunks.partition_point(|chunk| chunk.entries().last().is_some_and(|last| last.folded() < start))
    }

    /// The first folded text from `start` on, if it begins with `head`.
    fn ceiling(&self, start: &[u8], head: &str) -> Option<&str> {
        let entries = self.chunks.get(self.first_chunk(start))?.entries();
        let found = entries.get(entries.partition_point(|entry| entry.folded() < start))?;
        str::from_utf8(found.folded()).ok().filter(|found| found.starts_with(head))
    }

    /// The characters that follow `head` in some entry.
    fn characters_after(&self, head: &str) -> impl Iterator<Item = char> {
        let mut start = [head.as_bytes(), &[0]].concat();
        std::iter::from_fn(move || {
            let found = self.ceiling(&start, head)?;
            let next = found[head.len()..].chars().next()?;
            // No UTF-8 has the byte 0xff, so this comes after all that go on with `next`.
            start = [&found.as_bytes()[..head.len() + next.len_utf8()], &[0xff]].concat();
            Some(next)
        })
    }

    /// In order, the prefixes within one edit of `prefix` that some entry has. None of them begins another.
    fn near(&self, prefix: &str) -> Vec<String> {
        let mut found = vec![prefix.to_owned()];
        for (at, character) in prefix.char_indices() {
            let (head, from, after) = (&prefix[..at], &prefix[at..], &prefix[at + character.len_utf8()..]);
            let changed = |other| [format!("{head}{other}{after}"), format!("{head}{other}{from}")];
            let edited = self.characters_after(head).flat_map(changed).chain([format!("{head}{after}")]);
            found.extend(edited.filter(|start| self.ceiling(start.as_bytes(), start).is_some()));
        }
        found.sort_unstable();
        found.dedup_by(|later, earlier| later.starts_with(earlier.as_str()));
        found
    }
}
