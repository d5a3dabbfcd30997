//! One partition's share of one index. It changes only under that partition's lock, in the same step as the key.

use std::{collections::BTreeSet, hash::BuildHasher, sync::Arc};

use foldhash::quality::RandomState;
use hashbrown::HashTable;
use redshank_store::{Cursor, Entry, FOLLOWED, Key, Millis, PARTITIONS, Partition, PartitionId, SLOTS, value::Hash};
use roaring::RoaringBitmap;

use super::{DocId, Index, Label, column::Column, values::Values};
use crate::{
    Result,
    definition::{FieldId, FieldType},
    document::Document,
    findings::Cell,
};

/// An index holds what is stored, whatever the time. A query leaves out what has lapsed.
const ALWAYS: Millis = Millis(i64::MIN);

#[derive(Default)]
pub struct Doc {
    pub key: Box<[u8]>,
    /// Which of the partition's slots has it.
    pub lane: u8,
    /// The segment's count of changes when it came, and when its indexed values last changed.
    pub born: u32,
    pub version: u32,
    pub score: f32,
    /// Its words, and the occurrences of its most frequent one, each by its field's weight.
    pub len: f32,
    pub peak: f32,
    /// A hash of each field's values, so that a write costs little for those that it leaves alone.
    prints: Vec<u64>,
    deadlines: Box<[Deadline]>,
}

/// When a key lapses, or one field of it.
type Deadline = (Millis, Option<FieldId>);

pub struct Segment {
    pub index: Arc<Index>,
    pub partition: PartitionId,
    pub contents: Contents,
    changes: u32,
    /// The lane and the place in it from which the keys that were there before have yet to be read.
    unread: Option<(usize, Cursor)>,
}

#[derive(Default)]
pub struct Contents {
    pub docs: Vec<Doc>,
    pub live: RoaringBitmap,
    pub columns: Vec<Column>,
    pub total_len: f64,
    pub key_bytes: usize,
    vacant: Vec<DocId>,
    by_key: HashTable<DocId>,
    hasher: RandomState,
    deadlines: BTreeSet<(Deadline, DocId)>,
}

impl Contents {
    pub fn doc(&self, id: DocId) -> &Doc {
        &self.docs[id as usize]
    }

    pub fn find(&self, key: &[u8]) -> Option<DocId> {
        self.by_key.find(self.hasher.hash_one(key), |&id| *self.doc(id).key == *key).copied()
    }

    /// The keys and the fields that are past their time and still stored.
    pub fn lapsed(&self, horizon: Millis) -> impl Iterator<Item = (DocId, Option<FieldId>)> {
        self.deadlines.iter().take_while(move |((instant, _), _)| instant.has_passed(horizon)).map(|it| (it.1, it.0.1))
    }

    fn set_deadlines(&mut self, id: DocId, deadlines: Box<[Deadline]>) {
        let old = &mut self.docs[id as usize].deadlines;
        if *old != deadlines {
            old.iter().for_each(|&deadline| _ = self.deadlines.remove(&(deadline, id)));
            self.deadlines.extend(deadlines.iter().map(|&deadline| (deadline, id)));
            *old = deadlines;
        }
    }
}

impl Segment {
    pub fn new(index: Arc<Index>, partition: PartitionId) -> Self {
        Self { index, partition, contents: Contents::default(), changes: 0, unread: None }
    }

    pub fn label(&self, id: DocId) -> Label {
        Label::new(self.partition, id, self.contents.doc(id).born)
    }

    /// The document that a vector belongs to, unless it has gone.
    pub fn labelled(&self, label: Label) -> Option<DocId> {
        Some(label.doc()).filter(|&id| self.contents.live.contains(id) && self.label(id) == label)
    }

    /// Takes in the present value of a key that the index covers.
    pub fn update(&mut self, entry: &Entry) {
        let index = self.index.clone();
        let definition = &index.definition;
        let Some(document) = Document::of(entry, ALWAYS).filter(|it| definition.admits(entry, *it)) else {
            return self.remove(entry.key());
        };
        match definition.fields.iter().map(|field| Values::of(document, field)).collect::<Result<Vec<_>>>() {
            Ok(values) => {
                let id = self.contents.find(entry.key()).unwrap_or_else(|| self.add(entry.key()));
                self.set_values(&index, id, document, values);
                self.retime(entry);
            }
            Err(error) => {
                self.remove(entry.key());
                index.note_failure(entry.key(), error);
            }
        }
    }

    fn add(&mut self, key: &[u8]) -> DocId {
        self.changes = self.changes.wrapping_add(1);
        let Contents { docs, by_key, hasher, vacant, live, key_bytes, .. } = &mut self.contents;
        let id = vacant.pop().unwrap_or_else(|| {
            docs.push(Doc::default());
            docs.len() as DocId - 1
        });
        let lane = (Key::new(key).slot().index() / PARTITIONS) as u8;
        docs[id as usize] = Doc { key: key.into(), lane, born: self.changes, version: self.changes, ..Doc::default() };
        by_key.insert_unique(hasher.hash_one(key), id, |&id| hasher.hash_one(&*docs[id as usize].key));
        *key_bytes += key.len();
        if live.is_empty() {
            self.index.inhabited.set(self.partition, true);
        }
        live.insert(id);
        id
    }

    fn set_values(&mut self, index: &Index, id: DocId, document: Document, values: Vec<Values>) {
        let (definition, label) = (&index.definition, self.label(id));
        let (language, contents) = (definition.language_of(document), &mut self.contents);
        contents.columns.resize_with(values.len(), Column::default);
        let doc = &mut contents.docs[id as usize];
        doc.prints.reserve_exact(values.len() - doc.prints.len());
        doc.prints.resize(values.len(), 0);
        let (mut len, mut peak) = (0.0, 0.0_f64);
        for (at, (field, values)) in definition.fields.iter().zip(values).enumerate() {
            let (column, print) = (&mut contents.columns[at], contents.hasher.hash_one((&values, language)));
            if std::mem::replace(&mut doc.prints[at], print) != print {
                self.changes = self.changes.wrapping_add(1);
                doc.version = self.changes;
                let was_present = column.present.contains(id);
                column.clear(id);
                column.present.extend((!matches!(values, Values::Missing)).then_some(id));
                match (values, field.kind) {
                    _ if field.has("NOINDEX") => {}
                    (Values::Texts(texts), FieldType::Tag { separator }) => {
                        column.terms.add_tags(id, &texts, field, separator)
                    }
                    (Values::Texts(texts), _) => {
                        column.terms.add_text(id, &texts, field, language, &definition.stop_words)
                    }
                    (Values::Numbers(bits), kind) => {
                        column.numbers.add(id, &bits, if matches!(kind, FieldType::Geo) { 2 } else { 1 })
                    }
                    (Values::Vectors(vectors), _) => index.put_vectors(at, label, vectors.into_owned()),
                    (Values::Missing, _) if was_present => index.put_vectors(at, label, Vec::new()),
                    (Values::Missing, _) => {}
                }
            }
            if let (FieldType::Text { weight }, Some(passage)) = (field.kind, column.terms.of(id)) {
                len += weight * f64::from(passage.words);
                peak = peak.max(weight * f64::from(passage.peak));
            }
        }
        contents.total_len += f64::from(len as f32) - f64::from(doc.len);
        let score = match definition.score_field.as_ref().map(|source| document.cell(source, true)) {
            Some(Ok(Cell::Number(score))) if (score as f32).is_finite() => score,
            _ => definition.score,
        };
        (doc.len, doc.peak, doc.score) = (len as f32, peak as f32, score as f32);
    }

    /// Takes in when a key and its fields lapse.
    pub fn retime(&mut self, entry: &Entry) {
        let Some(id) = self.contents.find(entry.key()) else { return };
        let mut deadlines = Vec::from_iter(entry.expiry().map(|expiry| (expiry, None)));
        if let Some(hash) = entry.get::<Hash>().filter(|hash| hash.next_deadline().is_some()) {
            // Until such a field is removed and the filter is evaluated again, the document is left out.
            deadlines.extend(self.index.definition.filtered_by().filter_map(|name| Some((hash.deadline(name)?, None))));
            let fields = self.index.definition.fields.iter().enumerate();
            deadlines.extend(fields.filter_map(|(at, field)| Some((hash.deadline(&field.source.text)?, Some(at)))));
        }
        self.contents.set_deadlines(id, deadlines.into());
    }

    pub fn remove(&mut self, key: &[u8]) {
        let Some(id) = self.contents.find(key) else { return };
        let (label, contents) = (self.label(id), &mut self.contents);
        for (at, column) in contents.columns.iter_mut().enumerate() {
            if column.present.contains(id) {
                self.index.put_vectors(at, label, Vec::new());
                column.clear(id);
            }
        }
        contents.set_deadlines(id, Box::default());
        let entry = contents.by_key.find_entry(contents.hasher.hash_one(key), |&other| other == id);
        entry.expect("it was found just now").remove();
        contents.total_len -= f64::from(std::mem::take(&mut contents.docs[id as usize]).len);
        contents.key_bytes -= key.len();
        contents.live.remove(id);
        contents.vacant.push(id);
        if contents.live.is_empty() {
            *contents = Contents::default();
            self.index.inhabited.set(self.partition, false);
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.contents.live.iter().map(|id| &*self.contents.doc(id).key)
    }

    /// Has all of the partition's keys read again.
    pub fn restart_scan(&mut self) {
        self.unread = Some((0, Cursor::START));
        self.index.unscanned.set(self.partition, true);
    }

    /// Reads about `count` more of the keys that were there before, and tells whether any are left.
    pub fn scan_some(&mut self, partition: &Partition, count: usize) -> bool {
        let mut seen = 0;
        while let Some((lane, cursor)) = self.unread.filter(|_| seen < count) {
            let slot = self.partition.slot(lane);
            let next = partition.scan_slot(FOLLOWED, slot, cursor, count, |entry| {
                seen += 1;
                if self.index.definition.covers(entry.key()) {
                    self.update(entry);
                }
            });
            seen += usize::from(next.is_some());
            let next_lane = (lane + 1 < SLOTS / PARTITIONS).then_some((lane + 1, Cursor::START));
            self.unread = next.map(|cursor| (lane, cursor)).or(next_lane);
        }
        self.index.unscanned.set(self.partition, self.unread.is_some());
        self.unread.is_some()
    }
}
