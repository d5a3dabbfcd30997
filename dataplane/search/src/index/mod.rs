//! An index: what its partitions share, and the segments that each of them has.

mod column;
mod dictionary;
mod figures;
mod postings;
mod segment;
mod values;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

pub(crate) use column::Column;
pub(crate) use dictionary::TermId;
pub use figures::Figures;
use parking_lot::Mutex;
use redshank_store::{Entry, Follower, Millis, PARTITIONS, Partition, PartitionId};
pub(crate) use segment::Segment;

use crate::{
    Definition, Error, Result,
    definition::{FieldId, FieldType},
};

/// A document's place in its segment. It holds while the key is in the index.
pub type DocId = u32;

/// Names a document in a vector graph: its partition, its place, and enough of its birth to tell it from a later one there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label(pub u64);

impl Label {
    pub fn new(partition: PartitionId, doc: DocId, born: u32) -> Self {
        Self(u64::from(partition.0) << 56 | u64::from(doc) << 24 | u64::from(born & 0xff_ffff))
    }

    pub fn partition(self) -> PartitionId {
        PartitionId((self.0 >> 56) as u8)
    }

    pub fn doc(self) -> DocId {
        (self.0 >> 24) as DocId
    }
}

/// Each partition changes its own bit, under its lock.
#[derive(Default)]
pub struct PartitionFlags([AtomicU64; PARTITIONS / 64]);

impl PartitionFlags {
    fn set(&self, id: PartitionId, on: bool) {
        if self.has(id) != on {
            self.0[id.index() / 64].fetch_xor(1 << (id.index() % 64), SeqCst);
        }
    }

    pub fn has(&self, id: PartitionId) -> bool {
        self.0[id.index() / 64].load(SeqCst) >> (id.index() % 64) & 1 == 1
    }

    fn len(&self) -> usize {
        self.0.iter().map(|word| word.load(SeqCst).count_ones() as usize).sum()
    }
}

#[derive(Default)]
struct Failures {
    count: u64,
    last: Option<(Vec<u8>, Error)>,
}

/// FT.ALTER makes a new one that takes over the segments and the graphs of the old.
pub struct Index {
    pub name: Vec<u8>,
    pub definition: Definition,
    /// Every statement that is new to this server leaves the keys that exist as they are.
    skips_scan: bool,
    /// For each field, if it is of vectors.
    graphs: Vec<Option<Arc<redshank_vector::Index>>>,
    /// The partitions that have documents, and those with keys that have yet to be read.
    pub(crate) inhabited: Arc<PartitionFlags>,
    unscanned: Arc<PartitionFlags>,
    failures: Arc<Mutex<Failures>>,
}

impl Index {
    /// `earlier` must have had the first of these fields, and all else the same.
    pub(crate) fn new(name: &[u8], definition: Definition, earlier: Option<&Self>) -> Self {
        let mut graphs = earlier.map(|it| it.graphs.clone()).unwrap_or_default();
        graphs.extend(definition.fields[graphs.len()..].iter().map(|field| match field.kind {
            FieldType::Vector(it) => Some(Arc::new(redshank_vector::Index::new(it.space, it.algorithm))),
            _ => None,
        }));
        let (inhabited, unscanned, failures) =
            earlier.map(|it| (it.inhabited.clone(), it.unscanned.clone(), it.failures.clone())).unwrap_or_default();
        let known = earlier.map_or(0, |it| it.definition.skips_scans.len());
        let skips_scan = definition.skips_scans[known..].iter().all(|skips| *skips);
        Self { name: name.into(), definition, skips_scan, graphs, inhabited, unscanned, failures }
    }

    /// Whether they have the same segments.
    fn is_kin(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.inhabited, &other.inhabited)
    }

    pub(crate) fn graph(&self, field: FieldId) -> Option<&redshank_vector::Index> {
        self.graphs[field].as_deref()
    }

    fn put_vectors(&self, field: FieldId, label: Label, vectors: Vec<u8>) {
        if let Some(graph) = self.graph(field) {
            graph.put(label.0, vectors);
        }
    }

    fn note_failure(&self, key: &[u8], error: Error) {
        let mut failures = self.failures.lock();
        *failures = Failures { count: failures.count + 1, last: Some((key.into(), error)) };
    }

    pub fn has_vectors(&self) -> bool {
        self.graphs.iter().any(Option::is_some)
    }

    /// How many vectors wait to be linked into a graph. Queries find them meanwhile, but more slowly.
    pub fn unlinked(&self) -> usize {
        self.graphs.iter().flatten().map(|graph| graph.unlinked()).sum()
    }

    /// Does a little work on its graphs, for which no partition is needed, and tells whether more remains.
    pub fn build_some(&self) -> bool {
        self.graphs.iter().flatten().filter(|graph| graph.build_some()).count() > 0
    }

    /// How many partitions have keys from before the index that it has not read.
    pub fn unscanned_count(&self) -> usize {
        self.unscanned.len()
    }

    pub fn next_unscanned(&self) -> Option<PartitionId> {
        (self.unscanned_count() > 0).then(|| PartitionId::all().find(|&id| self.unscanned.has(id)))?
    }

    /// Reads about `count` more of a partition's keys. Fails if the index has been dropped.
    pub fn scan_some(&self, partition: &mut Partition, count: usize) -> Result {
        let scan = |segments: &mut Segments, partition: &Partition| {
            segments.0.iter_mut().find(|it| it.index.is_kin(self)).map(|it| _ = it.scan_some(partition, count))
        };
        partition.with_follower(scan).flatten().ok_or(Error::Changed)
    }

    /// Fails if the index has been dropped.
    pub(crate) fn segment<'p>(&self, partition: &'p Partition) -> Result<&'p Segment> {
        let segments = partition.follower::<Segments>().ok_or(Error::Changed)?;
        segments.0.iter().find(|it| it.index.is_kin(self)).ok_or(Error::Changed)
    }

    pub fn has(&self, partition: &Partition, key: &[u8]) -> bool {
        self.segment(partition).is_ok_and(|segment| segment.contents.find(key).is_some())
    }

    /// Those of a partition's keys that it has, but for any that have lapsed or whose filter needs a field that has.
    pub fn keys(&self, partition: &Partition, horizon: Millis) -> Vec<Box<[u8]>> {
        let Ok(Segment { contents, .. }) = self.segment(partition) else { return Vec::new() };
        let lapsed =
            roaring::RoaringBitmap::from_iter(contents.lapsed(horizon).filter(|it| it.1.is_none()).map(|it| it.0));
        (&contents.live - lapsed).iter().map(|doc| contents.doc(doc).key.clone()).collect()
    }
}

/// A partition's segment of each index.
#[derive(Default)]
pub struct Segments(Vec<Segment>);

impl Segments {
    /// Gives a partition a segment for each of these indexes, and returns those that it has no more use for.
    /// With `scans`, a new or changed index reads the keys that are there even if its definition says not to.
    pub fn install(partition: &mut Partition, id: PartitionId, indexes: &[Arc<Index>], scans: bool) -> Self {
        let mut old = partition.with_follower(|old: &mut Self, _| std::mem::take(old)).unwrap_or_default();
        let mut new = Self::default();
        for index in indexes {
            let kept = old.0.iter().rposition(|it| it.index.is_kin(index)).map(|at| old.0.swap_remove(at));
            let is_changed = kept.as_ref().is_none_or(|kept| !Arc::ptr_eq(&kept.index, index));
            let mut segment = kept.unwrap_or_else(|| Segment::new(index.clone(), id));
            segment.index = index.clone();
            if is_changed && (scans || !index.skips_scan) {
                segment.restart_scan();
            }
            new.0.push(segment);
        }
        partition.set_follower((!indexes.is_empty()).then(|| Box::new(new) as _));
        old
    }

    #[inline]
    fn covering(&mut self, key: &[u8]) -> impl Iterator<Item = &mut Segment> {
        self.0.iter_mut().filter(move |segment| segment.index.definition.covers(key))
    }
}

impl Follower for Segments {
    fn changed(&mut self, entry: &Entry) {
        self.covering(entry.key()).for_each(|segment| segment.update(entry));
    }

    fn retimed(&mut self, entry: &Entry) {
        self.covering(entry.key()).for_each(|segment| segment.retime(entry));
    }

    fn removed(&mut self, key: &[u8]) {
        self.covering(key).for_each(|segment| segment.remove(key));
    }

    /// This takes a step for each document, which the engine avoids by installing empty indexes first.
    fn replaced(&mut self) {
        for segment in &mut self.0 {
            segment.keys().map(Vec::from).collect::<Vec<_>>().iter().for_each(|key| segment.remove(key));
            segment.restart_scan();
        }
    }
}
