//! An index's vectors, on three *shelves*: those in the graph, those that are scanned, and those that no graph could hold.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Algorithm;
use crate::Space;
use crate::chunks::Chunks;
use crate::graph::{Graph, scramble};
use crate::kernels::prefetch;
use crate::points::{Point, Points};

/// Builders choose among this many of the waiting vectors.
const CHOICE: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Linked,
    /// Waits for a builder, or is in a flat index.
    Loose,
    /// See [`Point::has_place`].
    Placeless,
}

#[derive(Clone, Copy)]
pub struct Place {
    pub kind: Kind,
    pub at: u32,
}

/// A label, and which of its vectors this is.
#[derive(Clone, Copy, Default)]
struct Owner {
    label: u64,
    ordinal: usize,
}

#[derive(Clone)]
pub struct Shelf {
    pub points: Points,
    owners: Chunks<Owner>,
}

impl Shelf {
    pub fn len(&self) -> usize {
        self.points.len()
    }

    pub fn prefetch_label(&self, at: u32) {
        prefetch(self.owners.row(at));
    }

    pub fn label(&self, at: u32) -> u64 {
        self.owners.get(at).label
    }
}

/// All that a query reads. A clone shares its memory.
#[derive(Clone)]
pub struct Shelves {
    shelves: [Shelf; 3],
    /// Its nodes are the points of the linked shelf.
    pub graph: Graph,
}

impl Shelves {
    pub fn of(&self, kind: Kind) -> &Shelf {
        &self.shelves[kind as usize]
    }

    pub fn len(&self) -> usize {
        self.shelves.iter().map(Shelf::len).sum()
    }
}

/// The result of the search for a loose vector's neighbours.
pub struct Plan {
    owner: Owner,
    blob: Vec<u8>,
    level: usize,
    candidates: Vec<Vec<u32>>,
    removals: u64,
}

pub struct Contents {
    space: Space,
    algorithm: Algorithm,
    pub shelves: Shelves,
    places: HashMap<u64, SmallVec<[Place; 1]>>,
    /// How many vectors have left the graph.
    removals: u64,
}

impl Contents {
    pub fn new(space: Space, algorithm: Algorithm) -> Self {
        let m = if let Algorithm::Hnsw { m, .. } = algorithm { m } else { 0 };
        let points = [Points::new(space), Points::new(space), Points::unsketched(space)];
        let shelves = points.map(|points| Shelf { points, owners: Chunks::new(1) });
        let shelves = Shelves { shelves, graph: Graph::new(m) };
        Self { space, algorithm, shelves, places: HashMap::default(), removals: 0 }
    }

    pub fn labels(&self) -> usize {
        self.places.len()
    }

    pub fn places(&self, label: u64) -> &[Place] {
        self.places.get(&label).map_or(&[], |places| places)
    }

    pub fn unlinked(&self) -> usize {
        if self.algorithm == Algorithm::Flat { 0 } else { self.shelves.of(Kind::Loose).len() }
    }

    pub fn memory(&self) -> usize {
        let shelves = self.shelves.shelves.iter().map(|shelf| shelf.points.memory() + shelf.owners.memory());
        let places = self.places.capacity() * (size_of::<(u64, SmallVec<[Place; 1]>)>() + 1) * 8 / 7;
        let further_places = (self.shelves.len() - self.labels()) * size_of::<Place>();
        shelves.sum::<usize>() + self.shelves.graph.memory() + places + further_places
    }

    fn blob(&self, place: Place) -> &[u8] {
        self.shelves.of(place.kind).points.blob(place.at)
    }

    pub fn put(&mut self, label: u64, vectors: &[u8]) {
        let blobs = vectors.chunks_exact(self.space.size().max(1)).take(vectors.len() * self.space.size().min(1));
        if self.places(label).iter().map(|&place| self.blob(place)).eq(blobs.clone()) {
            return;
        }
        self.remove(label);
        for (ordinal, blob) in blobs.enumerate() {
            let point = Point::new(self.space, blob);
            let kind = if point.has_place() { Kind::Loose } else { Kind::Placeless };
            let shelf = &mut self.shelves.shelves[kind as usize];
            self.places.entry(label).or_default().push(Place { kind, at: shelf.len() as u32 });
            shelf.points.push(&point);
            shelf.owners.push(Owner { label, ordinal });
        }
    }

    fn remove(&mut self, label: u64) {
        while let Some(place) = self.places.get_mut(&label).and_then(SmallVec::pop) {
            self.vacate(place);
        }
        self.places.remove(&label);
        if self.places.capacity() > 4 * self.places.len() {
            self.places.shrink_to(2 * self.places.len());
        }
    }

    /// Takes a vector off its shelf, and notes the new place of the one that fills the gap.
    fn vacate(&mut self, place: Place) {
        let shelf = &mut self.shelves.shelves[place.kind as usize];
        if place.kind == Kind::Linked {
            self.shelves.graph.swap_remove(&shelf.points, place.at);
            self.removals += 1;
        }
        shelf.points.swap_remove(place.at);
        shelf.owners.swap_remove(place.at);
        if (place.at as usize) < shelf.len() {
            let moved = *shelf.owners.get(place.at);
            self.settle(moved, place);
        }
    }

    fn settle(&mut self, owner: Owner, place: Place) {
        if let Some(places) = self.places.get_mut(&owner.label) {
            places[owner.ordinal] = place;
        }
    }

    /// Finds neighbours for one of the vectors that wait, if there is any.
    pub fn plan(&self, turn: usize) -> Option<Plan> {
        let Algorithm::Hnsw { ef_construction, .. } = self.algorithm else { return None };
        let (loose, graph) = (self.shelves.of(Kind::Loose), &self.shelves.graph);
        let at = (loose.len().checked_sub(1)? - turn % loose.len().min(CHOICE)) as u32;
        let owner = *loose.owners.get(at);
        let level = graph.level_for(scramble(owner.label) ^ owner.ordinal as u64);
        let candidates = self.survey(at, level, ef_construction);
        Some(Plan { owner, blob: loose.points.blob(at).to_vec(), level, candidates, removals: self.removals })
    }

    fn survey(&self, loose_at: u32, level: usize, ef: usize) -> Vec<Vec<u32>> {
        let (linked, loose) = (&self.shelves.of(Kind::Linked).points, &self.shelves.of(Kind::Loose).points);
        self.shelves.graph.survey(
            &|nodes, distances| linked.measure_for_links(loose, loose_at, nodes, distances),
            level,
            ef,
        )
    }

    /// Moves a vector into the graph, unless it has gone or changed, or another builder came first.
    pub fn link(&mut self, plan: Plan) {
        let Algorithm::Hnsw { ef_construction, .. } = self.algorithm else { return };
        let Some(&place) = self.places(plan.owner.label).get(plan.owner.ordinal) else { return };
        if place.kind != Kind::Loose || self.blob(place) != plan.blob {
            return;
        }
        // Each removal since may have spoilt a candidate. In a small graph, the nodes that came meanwhile matter too.
        let node = self.shelves.graph.len() as u32;
        let is_stale = self.removals - plan.removals > u64::from(node / 16) || (node as usize) < CHOICE;
        let candidates = if is_stale { self.survey(place.at, plan.level, ef_construction) } else { plan.candidates };
        let Shelves { shelves: [linked, loose, _], graph } = &mut self.shelves;
        linked.points.push_from(&loose.points, place.at);
        linked.owners.push(plan.owner);
        graph.insert(&linked.points, plan.level, candidates);
        self.vacate(place);
        self.settle(plan.owner, Place { kind: Kind::Linked, at: node });
    }
}
