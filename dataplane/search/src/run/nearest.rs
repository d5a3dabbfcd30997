//! KNN and VECTOR_RANGE. A graph is searched with no partition held, and its labels are then looked up in their segments.

use redshank_store::{Partition, PartitionId};
use redshank_vector::{Among, Neighbour, Stopped};
use roaring::RoaringBitmap;

use super::{Collector, Data, Hit, Plan, Run, matching::Scope};
use crate::{
    Error, Result,
    findings::{Cell, Row},
    index::{DocId, Label},
    query::{Nearest, Node},
};

/// In the order of the labels.
#[derive(Default)]
pub struct Distances(Vec<(Label, f64)>);

impl Distances {
    fn new(neighbours: &[Neighbour]) -> Self {
        let mut all: Vec<_> = neighbours.iter().map(|it| (Label(it.label), it.distance)).collect();
        all.sort_unstable_by_key(|it| it.0);
        Self(all)
    }

    pub fn of(&self, id: PartitionId) -> &[(Label, f64)] {
        let from = &self.0[self.0.partition_point(|it| it.0.partition().0 < id.0)..];
        &from[..from.partition_point(|it| it.0.partition() == id)]
    }

    pub fn to(&self, label: Label) -> Cell {
        self.0.binary_search_by_key(&label, |it| it.0).map_or(Cell::Missing, |at| Cell::Number(self.0[at].1))
    }
}

/// Runs a search of a graph for as long as the server allows.
fn patiently<D: Data>(
    data: &mut D,
    search: impl FnOnce(&mut dyn FnMut() -> bool) -> Result<Vec<Neighbour>, Stopped>,
) -> Result<Distances> {
    let mut outcome = Ok(());
    let found = search(&mut || {
        outcome = data.pause();
        outcome.is_ok()
    });
    outcome.and(found.map_err(|_| Error::TimedOut)).map(|found| Distances::new(&found))
}

/// For each probe, what is within its radius. That of KNN has nothing yet.
pub fn ranges(plan: &Plan, data: &mut impl Data) -> Result<Vec<Distances>> {
    let (mut all, mut radii) = (Vec::from_iter(plan.query.probes.iter().map(|_| Distances::default())), Vec::new());
    plan.query.root.visit(&mut |node| {
        if let Node::Near(probe, radius) = node {
            radii.push((*probe, *radius));
        }
    });
    for (at, radius) in radii {
        let probe = &plan.query.probes[at];
        let graph = plan.index.graph(probe.field).expect("a probe is of a vector field");
        all[at] = patiently(data, |go_on| graph.within(&probe.vector, radius, probe.epsilon, go_on))?;
    }
    Ok(all)
}

/// The labels of the matches that have a vector.
struct Labels(Vec<u64>, crate::definition::FieldId);

impl Collector for Labels {
    fn add(&mut self, scope: &Scope, _: &Partition, docs: &[DocId]) -> Result {
        let mut docs = RoaringBitmap::from_iter(docs);
        scope.remove_lapsed(&mut docs, Some(self.1));
        self.0.extend(docs.iter().map(|doc| scope.segment.label(doc).0));
        Ok(())
    }
}

impl Run<'_> {
    /// Nearest first. With no filter it takes what the graph gives, unless some of that is hidden or has lapsed.
    pub(super) fn neighbours(&mut self, nearest: Nearest, data: &mut impl Data) -> Result<Vec<Hit>> {
        if matches!(self.plan.query.root, Node::All) {
            self.cover(data)?;
            let hits = self.neighbours_among(nearest, Among::All, data)?;
            if hits.len() == self.distances[nearest.probe].0.len() {
                return self.cover(data).map(|()| hits);
            }
        }
        let mut labels = Labels(Vec::new(), self.plan.query.probes[nearest.probe].field);
        self.walk(data, &mut labels)?;
        let hits = self.neighbours_among(nearest, Among::Labels(&labels.0), data)?;
        self.cover(data).map(|()| hits)
    }

    /// A graph has the documents of all slots, so each must be served both before and after it is searched.
    fn cover(&self, data: &mut impl Data) -> Result {
        if data.has_slots() { PartitionId::all().try_for_each(|id| data.read(id, |_, _| Ok(()))) } else { Ok(()) }
    }

    fn neighbours_among(&mut self, nearest: Nearest, among: Among, data: &mut impl Data) -> Result<Vec<Hit>> {
        let (plan, probe) = (self.plan, &self.plan.query.probes[nearest.probe]);
        let graph = plan.index.graph(probe.field).expect("a probe is of a vector field");
        let ef = probe.ef.max(nearest.count);
        self.distances[nearest.probe] =
            patiently(data, |go_on| graph.nearest(&probe.vector, nearest.count, ef, among, go_on))?;
        let found = &self.distances[nearest.probe].0;
        plan.check_size(found.len() * size_of::<Hit>())?;
        let mut hits = Vec::with_capacity(found.len());
        for near in found.chunk_by(|one, other| one.0.partition() == other.0.partition()).flat_map(|it| it.chunks(1024))
        {
            data.read(near[0].0.partition(), |partition, lanes| {
                let segment = plan.index.segment(partition)?;
                let scope = Scope::new(self, segment, lanes);
                let mut docs = near.iter().filter_map(|(label, _)| segment.labelled(*label)).collect();
                scope.remove_lapsed(&mut docs, Some(probe.field));
                let docs = scope.find(Some(&docs));
                for (&doc, score) in docs.iter().zip(self.scores(&scope, &docs)) {
                    hits.push(Hit::new(segment, doc, Row { score, ..self.row(segment, partition, doc)? }));
                }
                Ok(())
            })?;
        }
        hits.sort_by(|one, other| one.row.distance(nearest.probe).compare(other.row.distance(nearest.probe), false));
        Ok(hits)
    }
}
