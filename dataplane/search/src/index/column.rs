//! One field of a segment: the documents for each value, and each document's own values, by which it is taken out again.

use std::{collections::BTreeSet, ops::RangeInclusive};

use roaring::RoaringBitmap;
use smallvec::SmallVec;

use super::{
    DocId,
    dictionary::{Dictionary, TermId},
};
use crate::{
    definition::Field,
    text::{self, Language, StopWords},
};

/// The distance between the strings of a JSON array, which keeps a phrase within one.
const GAP: u32 = 100;

#[derive(Default)]
pub struct Column {
    /// The documents that have the field.
    pub present: RoaringBitmap,
    pub terms: Terms,
    pub numbers: Numbers,
}

/// Of a TEXT or a TAG field.
#[derive(Default)]
pub struct Terms {
    pub dictionary: Dictionary,
    of_docs: Vec<Passage>,
    pub occurrences: usize,
}

/// One document's terms.
#[derive(Default)]
pub struct Passage {
    /// Each with its position, in order.
    occurrences: Box<[(TermId, u32)]>,
    /// The last position. Those of the next field follow it.
    pub span: u32,
    pub words: u32,
    /// How often the most frequent term occurs.
    pub peak: u32,
}

/// Of a NUMERIC field, or of a GEO field by latitude.
#[derive(Default)]
pub struct Numbers {
    in_order: BTreeSet<(u64, DocId)>,
    of_docs: Vec<SmallVec<[f64; 2]>>,
}

fn slot<T: Default>(all: &mut Vec<T>, doc: DocId) -> &mut T {
    all.resize_with(all.len().max(doc as usize + 1), T::default);
    &mut all[doc as usize]
}

impl Column {
    pub fn clear(&mut self, doc: DocId) {
        self.present.remove(doc);
        if let Some(passage) = self.terms.of_docs.get_mut(doc as usize).map(std::mem::take) {
            self.terms.occurrences -= passage.occurrences.len();
            passage.occurrences.iter().for_each(|&(term, _)| self.terms.dictionary.remove(term, doc));
        }
        for number in self.numbers.of_docs.get_mut(doc as usize).map(std::mem::take).unwrap_or_default() {
            self.numbers.in_order.remove(&(rank(number), doc));
        }
    }
}

impl Passage {
    pub fn positions(&self, term: TermId) -> impl ExactSizeIterator<Item = u32> {
        let from = &self.occurrences[self.occurrences.partition_point(|it| it.0 < term)..];
        from[..from.partition_point(|it| it.0 == term)].iter().map(|it| it.1)
    }
}

impl Terms {
    pub fn of(&self, doc: DocId) -> Option<&Passage> {
        self.of_docs.get(doc as usize)
    }

    pub fn add_text(&mut self, doc: DocId, texts: &[&[u8]], field: &Field, language: Language, stop_words: &StopWords) {
        let (mut occurrences, mut position, mut words) = (Vec::new(), 0_u32, 0);
        let is_stemmed = !field.has("NOSTEM");
        for (at, text) in texts.iter().enumerate() {
            position = position.saturating_add(if at > 0 { GAP } else { 0 });
            if text.is_empty() && field.has("INDEXEMPTY") {
                occurrences.push((self.dictionary.add(b"", doc), position));
            }
            for (_, term) in text::words(text).filter(|(_, term)| !stop_words.0.contains(term)) {
                (position, words) = (position.saturating_add(1), words + 1);
                occurrences.push((self.dictionary.add(term.as_bytes(), doc), position));
                if let Some(stem) = is_stemmed.then(|| text::indexed_stem(&term, language)).flatten() {
                    occurrences.push((self.dictionary.add(&stem, doc), position));
                }
            }
        }
        self.keep(doc, occurrences, position, words);
    }

    pub fn add_tags(&mut self, doc: DocId, texts: &[&[u8]], field: &Field, separator: Option<u8>) {
        let (keeps_case, keeps_empty) = (field.has("CASESENSITIVE"), field.has("INDEXEMPTY"));
        let tags = texts.iter().flat_map(|text| text.split(|&byte| Some(byte) == separator)).map(<[u8]>::trim_ascii);
        let tags = tags.filter(|tag| keeps_empty || !tag.is_empty());
        let add = |tag: &[u8]| (self.dictionary.add(&if keeps_case { tag.into() } else { text::lower(tag) }, doc), 0);
        let occurrences = tags.map(add).collect();
        self.keep(doc, occurrences, 0, 0);
    }

    fn keep(&mut self, doc: DocId, mut occurrences: Vec<(TermId, u32)>, span: u32, words: u32) {
        occurrences.sort_unstable();
        occurrences.dedup();
        let peak = occurrences.chunk_by(|one, other| one.0 == other.0).map(<[_]>::len).max().unwrap_or(0) as u32;
        self.occurrences += occurrences.len();
        *slot(&mut self.of_docs, doc) = Passage { occurrences: occurrences.into(), span, words, peak };
    }
}

/// An integer that is ordered as the number is.
fn rank(number: f64) -> u64 {
    let bits = (number + 0.0).to_bits();
    if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }
}

impl Numbers {
    pub fn len(&self) -> usize {
        self.in_order.len()
    }

    pub fn of(&self, doc: DocId) -> &[f64] {
        self.of_docs.get(doc as usize).map_or(&[], |numbers| numbers)
    }

    /// Each value has `width` numbers, and is found by the first.
    pub fn add(&mut self, doc: DocId, bits: &[u64], width: usize) {
        let numbers: SmallVec<_> = bits.iter().copied().map(f64::from_bits).collect();
        self.in_order.extend(numbers.iter().step_by(width).map(|&number| (rank(number), doc)));
        *slot(&mut self.of_docs, doc) = numbers;
    }

    /// A document comes once for each of its values in the range.
    pub fn within(&self, range: &RangeInclusive<f64>) -> impl Iterator<Item = DocId> {
        let end = rank(*range.end());
        self.in_order.range((rank(*range.start()), 0)..).take_while(move |it| it.0 <= end).map(|it| it.1)
    }
}
