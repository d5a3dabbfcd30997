//! Runs a query, holding one partition at a time and each only briefly.
//!
//! First it finds *hits*, and then it loads those that are wanted. A document that has changed in between is judged again,
//! so each row matches the query as it is loaded. The rows of different partitions are not of one instant.

mod matching;
mod nearest;
mod proximity;
mod scoring;
mod tallies;

use std::{cmp::Ordering, ops::Range, sync::Arc};

use redshank_store::{FOLLOWED, Key, Millis, Partition, PartitionId};
use roaring::RoaringBitmap;
pub use scoring::Scorer;

use self::{matching::Scope, nearest::Distances, scoring::Statistics};
use crate::{
    Document, Error, Index, Limits, Result,
    definition::{FieldId, FieldType},
    findings::{Cell, Row},
    index::{DocId, Segment},
    query::Query,
    text,
};

/// About the most documents that are looked at, and the most that are loaded, in one hold of a partition. A query
/// with many words looks at fewer.
const LOOKED_AT: usize = 4096;
const LOADED: usize = 64;

/// A bit for each of a partition's slots.
pub type Lanes = u64;

/// The server's keys, and its patience.
pub trait Data {
    /// Holds a partition, and says which of its slots the query is to cover. Fails with [`Error::Changed`] if one of those
    /// that an earlier call gave is no longer served.
    fn read<R>(&mut self, id: PartitionId, read: impl FnOnce(&Partition, Lanes) -> Result<R>) -> Result<R>;

    /// Holds a partition, for figures that need not be exact.
    fn survey<R>(&mut self, id: PartitionId, read: impl FnOnce(&Partition) -> Result<R>) -> Result<R>;

    /// Fails when the time is up. It waits for nothing.
    fn pause(&mut self) -> Result;

    /// Whatever expired before this is gone.
    fn horizon(&self) -> Millis;

    /// Whether a partition must be read even if it has no documents, so that its slots count as covered.
    fn has_slots(&self) -> bool;
}

#[derive(Clone, Copy)]
pub enum Order {
    Score,
    Distance { probe: usize, is_descending: bool },
    Field { field: FieldId, is_descending: bool },
}

pub struct Plan {
    pub index: Arc<Index>,
    pub query: Query,
    pub order: Order,
    /// Only if scores are needed.
    pub scorer: Option<Scorer>,
    pub limits: Limits,
}

/// A match that has not been loaded.
pub struct Hit {
    pub row: Row,
    partition: PartitionId,
    doc: DocId,
    version: u32,
}

impl AsRef<Row> for Hit {
    fn as_ref(&self) -> &Row {
        &self.row
    }
}

/// What one run of a plan knows about the whole index.
pub struct Run<'p> {
    plan: &'p Plan,
    statistics: Statistics,
    /// For each probe: the documents that are near it.
    distances: Vec<Distances>,
    horizon: Millis,
}

impl Plan {
    /// Ties are settled by the key, so that every server gives the same pages.
    fn compare(&self, (row, key): (&Row, &[u8]), other: &Row) -> Ordering {
        let order = match self.order {
            Order::Score => other.score.total_cmp(&row.score),
            Order::Distance { is_descending, .. } | Order::Field { is_descending, .. } => {
                row.rank.compare(&other.rank, is_descending)
            }
        };
        order.then_with(|| key.cmp(&other.key))
    }

    /// Of the rows of several shards, keeps those of a KNN query's neighbours that are nearest, and tells how many they are.
    pub fn keep_nearest(&self, rows: &mut Vec<Row>) -> Option<usize> {
        let nearest = self.query.nearest?;
        rows.sort_by(|one, other| {
            one.distance(nearest.probe).compare(other.distance(nearest.probe), false).then(one.key.cmp(&other.key))
        });
        rows.truncate(nearest.count);
        Some(rows.len())
    }

    pub fn keep_page(&self, rows: &mut Vec<impl AsRef<Row>>, page: &Range<usize>) {
        rows.sort_unstable_by(|one, other| self.compare((one.as_ref(), &one.as_ref().key), other.as_ref()));
        rows.truncate(page.end);
        rows.drain(..page.start.min(rows.len()));
    }

    pub fn too_large(&self) -> Error {
        Error::new(format_args!(
            "The query needs more than search-max-query-memory, which is {} bytes",
            self.limits.bytes
        ))
    }

    pub fn check_size(&self, bytes: usize) -> Result {
        if bytes > self.limits.bytes { Err(self.too_large()) } else { Ok(()) }
    }

    fn partitions(&self, needs_all: bool) -> impl Iterator<Item = PartitionId> {
        PartitionId::all().filter(move |&id| needs_all || self.index.inhabited.has(id))
    }

    pub fn start(&self, data: &mut impl Data) -> Result<Run<'_>> {
        let (statistics, distances) = (Statistics::gather(self, data)?, nearest::ranges(self, data)?);
        Ok(Run { plan: self, statistics, distances, horizon: data.horizon() })
    }
}

/// What is done with the matches as they are found.
trait Collector {
    fn add(&mut self, scope: &Scope, partition: &Partition, docs: &[DocId]) -> Result;

    /// Called with no partition held. Tells whether to go on.
    fn settle(&mut self, _data: &mut impl Data) -> Result<bool> {
        Ok(true)
    }
}

/// Counts the matches, and keeps the first by the plan's order.
struct Best<'r> {
    run: &'r Run<'r>,
    wanted: usize,
    total: usize,
    hits: Vec<Hit>,
    /// The hit at `wanted - 1` is as good as the worst that will be kept, or worse.
    has_cutoff: bool,
    bytes: usize,
}

impl Collector for Best<'_> {
    fn add(&mut self, scope: &Scope, partition: &Partition, docs: &[DocId]) -> Result {
        self.total += docs.len();
        if self.wanted == 0 {
            return Ok(());
        }
        let plan = self.run.plan;
        for (&doc, score) in docs.iter().zip(self.run.scores(scope, docs)) {
            let row = Row { score, ..self.run.row(scope.segment, partition, doc)? };
            let key = &scope.segment.contents.doc(doc).key;
            if !self.has_cutoff || plan.compare((&row, key), &self.hits[self.wanted - 1].row).is_lt() {
                self.hits.push(Hit::new(scope.segment, doc, row));
                self.bytes += self.hits[self.hits.len() - 1].row.size();
            }
        }
        Ok(())
    }

    fn settle(&mut self, _: &mut impl Data) -> Result<bool> {
        let plan = self.run.plan;
        if self.wanted > 0 && self.hits.len() / 2 >= self.wanted {
            self.hits.select_nth_unstable_by(self.wanted - 1, |one, other| {
                plan.compare((&one.row, &one.row.key), &other.row)
            });
            self.hits.truncate(self.wanted);
            (self.has_cutoff, self.bytes) = (true, self.hits.iter().map(|hit| hit.row.size()).sum());
        }
        plan.check_size(self.bytes).map(|()| true)
    }
}

/// Loads every match, and passes it on. Up to a batch of them come in the order of their keys.
struct Stream<'r, L, T> {
    run: &'r Run<'r>,
    hits: Vec<Hit>,
    load: L,
    take: T,
}

impl<L: Fn(Document, &mut Row) -> Result, T: FnMut(Row) -> Result<bool>> Stream<'_, L, T> {
    const BATCH: usize = 1024;

    fn flush(&mut self, data: &mut impl Data) -> Result<bool> {
        self.run.load(std::mem::take(&mut self.hits), data, &self.load, &mut self.take)
    }
}

impl<L: Fn(Document, &mut Row) -> Result, T: FnMut(Row) -> Result<bool>> Collector for Stream<'_, L, T> {
    fn add(&mut self, scope: &Scope, partition: &Partition, docs: &[DocId]) -> Result {
        for (&doc, score) in docs.iter().zip(self.run.scores(scope, docs)) {
            self.hits.push(Hit::new(scope.segment, doc, Row { score, ..self.run.row(scope.segment, partition, doc)? }));
        }
        Ok(())
    }

    fn settle(&mut self, data: &mut impl Data) -> Result<bool> {
        if self.hits.len() < Self::BATCH { Ok(true) } else { self.flush(data) }
    }
}

impl Hit {
    fn new(segment: &Segment, doc: DocId, row: Row) -> Self {
        let found = segment.contents.doc(doc);
        Self { row: Row { key: found.key.to_vec(), ..row }, partition: segment.partition, doc, version: found.version }
    }
}

impl Run<'_> {
    /// Gives the collector each match once, and tells whether it wanted them all.
    fn walk(&self, data: &mut impl Data, collector: &mut impl Collector) -> Result<bool> {
        let most = (LOOKED_AT / self.plan.query.words.len().div_ceil(4).max(1)).max(8);
        for id in self.plan.partitions(data.has_slots()) {
            let mut next = Some(0);
            while let Some(from) = next {
                next = data.read(id, |partition, lanes| {
                    let segment = self.plan.index.segment(partition)?;
                    if lanes == 0 || segment.contents.live.is_empty() {
                        return Ok(None);
                    }
                    let (scope, end) = (Scope::new(self, segment, lanes), segment.contents.docs.len());
                    let is_small = from == 0 && (end <= most || scope.estimate(&self.plan.query.root, most) < most);
                    let window =
                        (!is_small).then(|| RoaringBitmap::from_iter(from as DocId..(from + most).min(end) as DocId));
                    let docs = scope.find(window.as_ref());
                    if !docs.is_empty() {
                        collector.add(&scope, partition, &docs)?;
                    }
                    Ok(Some(from + most).filter(|&next| !is_small && next < end))
                })?;
                if !collector.settle(data)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// A match's distances and what it is sorted by.
    fn row(&self, segment: &Segment, partition: &Partition, doc: DocId) -> Result<Row> {
        let distances = self.distances.iter().map(|near| near.to(segment.label(doc))).collect();
        let mut row = Row { distances, ..Row::default() };
        row.rank = match self.plan.order {
            Order::Score => Cell::Missing,
            Order::Distance { probe, .. } => row.distance(probe).clone(),
            Order::Field { field, .. } => self.sort_key(segment, partition, doc, field)?,
        };
        Ok(row)
    }

    fn document<'d>(&self, partition: &'d Partition, key: &[u8]) -> Option<Document<'d>> {
        let entry = partition.get(partition.find(FOLLOWED, Key::new(key))?);
        Document::of(entry, self.horizon).filter(|_| !entry.expiry().is_some_and(|it| it.has_passed(self.horizon)))
    }

    fn sort_key(&self, segment: &Segment, partition: &Partition, doc: DocId, id: FieldId) -> Result<Cell> {
        let (field, contents) = (&self.plan.index.definition.fields[id], &segment.contents);
        let is_numeric = matches!(field.kind, FieldType::Numeric);
        let known = contents.columns.get(id).and_then(|column| column.numbers.of(doc).first());
        if let Some(&number) = known.filter(|_| is_numeric && contents.lapsed(self.horizon).next().is_none()) {
            return Ok(Cell::Number(number));
        }
        let Some(document) = self.document(partition, &contents.doc(doc).key) else { return Ok(Cell::Missing) };
        Ok(match document.cell(&field.source, is_numeric)? {
            Cell::Text(text) if field.has("SORTABLE") && !field.has("UNF") && !field.has("CASESENSITIVE") => {
                Cell::Text(text::lower(&text).into_owned())
            }
            cell => cell,
        })
    }

    /// Counts the matches, and gives at least the first `wanted` in no order. For a KNN query it gives all the neighbours.
    pub fn best(&mut self, data: &mut impl Data, wanted: usize) -> Result<(usize, Vec<Hit>)> {
        if let Some(nearest) = self.plan.query.nearest {
            return self.neighbours(nearest, data).map(|hits| (hits.len(), hits));
        }
        let mut best = Best { run: self, wanted, total: 0, hits: Vec::new(), has_cutoff: false, bytes: 0 };
        best.run.walk(data, &mut best)?;
        Ok((best.total, best.hits))
    }

    /// Gives `take` every match, loaded, for as long as it returns true.
    pub fn stream(
        &mut self,
        data: &mut impl Data,
        load: impl Fn(Document, &mut Row) -> Result,
        mut take: impl FnMut(Row) -> Result<bool>,
    ) -> Result {
        if let Some(nearest) = self.plan.query.nearest {
            let hits = self.neighbours(nearest, data)?;
            return self.load(hits, data, &load, &mut take).map(drop);
        }
        let mut stream = Stream { run: self, hits: Vec::new(), load, take };
        if stream.run.walk(data, &mut stream)? {
            stream.hits.sort_unstable_by(|one, other| one.row.key.cmp(&other.row.key));
            stream.flush(data)?;
        }
        Ok(())
    }

    /// Loads hits in their order, leaving out those that no longer match, and tells whether `take` wanted them all.
    pub fn load(
        &self,
        hits: Vec<Hit>,
        data: &mut impl Data,
        load: &impl Fn(Document, &mut Row) -> Result,
        take: &mut impl FnMut(Row) -> Result<bool>,
    ) -> Result<bool> {
        let (mut hits, mut rows) = (hits.into_iter().peekable(), Vec::new());
        while let Some(id) = hits.peek().map(|hit| hit.partition) {
            data.read(id, |partition, lanes| {
                let (segment, mut bytes) = (self.plan.index.segment(partition)?, 0);
                while let Some(mut hit) =
                    hits.next_if(|hit| hit.partition == id && rows.len() < LOADED && bytes < 1 << 20)
                {
                    if let Some(document) =
                        self.document(partition, &hit.row.key).filter(|_| self.still_matches(&hit, segment, lanes))
                    {
                        load(document, &mut hit.row)?;
                        bytes += hit.row.size();
                        rows.push(hit.row);
                    }
                }
                Ok(())
            })?;
            for row in rows.drain(..) {
                if !take(row)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn still_matches(&self, hit: &Hit, segment: &Segment, lanes: Lanes) -> bool {
        let contents = &segment.contents;
        (contents.live.contains(hit.doc) && contents.doc(hit.doc).version == hit.version)
            || contents
                .find(&hit.row.key)
                .is_some_and(|doc| !Scope::new(self, segment, lanes).find(Some(&[doc].into())).is_empty())
    }
}
