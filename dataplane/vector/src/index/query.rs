//! One query of an index: whether to walk or to scan, and the exact ranking of what either finds.

use std::cmp::Ordering;
use std::ops::Deref;

use parking_lot::RwLockReadGuard;

use super::contents::{Contents, Kind, Place, Shelves};
use super::{Among, Neighbour};
use crate::graph::{Found, WALK_COST, Walk};
use crate::points::Point;
use crate::{Space, Stopped};

/// A query that will measure more vectors than this lets go of the lock first, if that is also more work than a clone.
const BRIEF: usize = 8192;

/// Calls `go_on` each time that about 100 microseconds of work have been done.
pub struct Pace<'a> {
    go_on: &'a mut dyn FnMut() -> bool,
    vectors_a_call: usize,
    vectors: usize,
    is_stopped: bool,
}

impl<'a> Pace<'a> {
    pub fn new(space: Space, go_on: &'a mut dyn FnMut() -> bool) -> Self {
        Self { go_on, vectors_a_call: (1 << 20) / space.dimensions.saturating_add(512), vectors: 0, is_stopped: false }
    }

    fn count(&mut self, vectors: usize) -> Result<(), Stopped> {
        self.vectors += vectors;
        if self.vectors > self.vectors_a_call && !self.is_stopped {
            self.vectors = 0;
            self.is_stopped = !(self.go_on)();
        }
        if self.is_stopped { Err(Stopped) } else { Ok(()) }
    }
}

/// The nearest labels so far.
struct Best {
    count: usize,
    /// Nothing farther is wanted. It is NaN while anything is.
    bar: f64,
    found: Vec<Neighbour>,
    tidy_at: usize,
}

fn by_distance(a: &Neighbour, b: &Neighbour) -> Ordering {
    a.distance.partial_cmp(&b.distance).unwrap_or_else(|| a.distance.is_nan().cmp(&b.distance.is_nan()))
}

impl Best {
    fn new(count: usize, bar: f64) -> Self {
        Self { count, bar, found: Vec::new(), tidy_at: count }
    }

    fn wants(&self, distance: f64) -> bool {
        distance <= self.bar || self.bar.is_nan()
    }

    fn offer(&mut self, label: u64, distance: f64) {
        if self.wants(distance) {
            self.found.push(Neighbour { label, distance });
            if self.found.len() >= self.tidy_at {
                self.tidy();
            }
        }
    }

    fn tidy(&mut self) {
        self.found.sort_unstable_by(|a, b| a.label.cmp(&b.label).then_with(|| by_distance(a, b)));
        self.found.dedup_by_key(|neighbour| neighbour.label);
        self.found.sort_by(by_distance);
        self.found.truncate(self.count);
        if self.found.len() == self.count {
            self.bar = self.found[self.count - 1].distance;
        }
        self.tidy_at = self.count.max(2 * self.found.len());
    }

    fn finish(mut self) -> Vec<Neighbour> {
        self.tidy();
        self.found
    }
}

/// The shelves, under the lock or cloned.
enum View<'a> {
    Locked(RwLockReadGuard<'a, Contents>),
    Cloned(Box<Shelves>),
}

impl View<'_> {
    fn prepare_for(&mut self, vectors: usize) {
        if matches!(self, Self::Locked(_)) && vectors.min(self.len()) > BRIEF.max(self.len() / 64) {
            *self = Self::Cloned(Box::new(Shelves::clone(self)));
        }
    }
}

impl Deref for View<'_> {
    type Target = Shelves;

    fn deref(&self) -> &Shelves {
        match self {
            Self::Locked(contents) => &contents.shelves,
            Self::Cloned(shelves) => shelves,
        }
    }
}

pub struct Query<'a> {
    point: Point<'a>,
    pace: Pace<'a>,
}

impl<'a> Query<'a> {
    pub fn new(space: Space, blob: &'a [u8], pace: Pace<'a>) -> Self {
        Self { point: Point::new(space, blob), pace }
    }

    pub fn nearest(
        mut self,
        contents: RwLockReadGuard<Contents>,
        count: usize,
        ef: usize,
        among: Among,
    ) -> Result<Vec<Neighbour>, Stopped> {
        let mut best = Best::new(count, f64::NAN);
        let (all, linked) = (contents.shelves.len(), contents.shelves.graph.len());
        let mut ef = ef.max(count);
        let wanted =
            if let Among::Labels(labels) = among { labels.len().min(contents.labels()) } else { contents.labels() };
        // The fewer labels are wanted, the more a walk must pass through.
        let dilution = contents.labels() as f64 / wanted.max(1) as f64;
        let cost_of = |ef: usize| (ef as f64 * WALK_COST as f64 * dilution) as usize;

        if let Among::Labels(labels) = among
            && labels.len() < all
            && labels.len() / 2 <= cost_of(ef).saturating_add(all - linked)
        {
            self.scan_labels(contents, labels, &mut best)?;
            return Ok(best.finish());
        }
        let mut view = View::Locked(contents);
        // Labels with several vectors can fill a walk with too few labels.
        loop {
            view.prepare_for(cost_of(ef).saturating_add(all - linked));
            if cost_of(ef) >= linked || !self.point.has_place() {
                view.prepare_for(all);
                self.scan_shelf(&view, Kind::Linked, among, &mut best)?;
                break;
            }
            // The wanted labels may all lie far away, and then a scan is quicker.
            let budget = cost_of(ef).saturating_mul(8).max(BRIEF);
            if let Some(found) = self.walk(&view, ef, among, budget)? {
                self.rank(&view, Kind::Linked, found.iter().map(|found| found.node()), &mut best)?;
                best.tidy();
                if best.found.len() == count {
                    break;
                }
                ef = ef.saturating_mul(4);
            } else {
                ef = linked;
            }
        }
        self.scan_shelf(&view, Kind::Loose, among, &mut best)?;
        self.scan_shelf(&view, Kind::Placeless, among, &mut best)?;
        Ok(best.finish())
    }

    pub fn within(
        mut self,
        contents: RwLockReadGuard<Contents>,
        radius: f64,
        epsilon: f64,
    ) -> Result<Vec<Neighbour>, Stopped> {
        let mut best = Best::new(usize::MAX, radius);
        let mut view = View::Locked(contents);
        let (all, linked) = (view.len(), view.graph.len());
        let reach = radius + radius.abs() * epsilon.max(0.0);
        // Walks grow until the farther half of what one keeps is out of reach.
        for ef in std::iter::successors(Some(64usize), |ef| ef.checked_mul(4)) {
            if ef * WALK_COST >= linked || !self.point.has_place() {
                view.prepare_for(all);
                self.scan_shelf(&view, Kind::Linked, Among::All, &mut best)?;
                break;
            }
            view.prepare_for(ef * WALK_COST + all - linked);
            let found = self.walk(&view, ef, Among::All, usize::MAX)?.unwrap_or_default();
            if found.get(ef / 2).is_some_and(|middle| f64::from(middle.distance()) > reach + 1e-6 * reach.abs()) {
                self.rank(&view, Kind::Linked, found.iter().map(|found| found.node()), &mut best)?;
                break;
            }
        }
        self.scan_shelf(&view, Kind::Loose, Among::All, &mut best)?;
        self.scan_shelf(&view, Kind::Placeless, Among::All, &mut best)?;
        Ok(best.finish())
    }

    /// Gives nothing if it would have to measure more than `budget` vectors.
    fn walk(
        &mut self,
        shelves: &Shelves,
        ef: usize,
        among: Among,
        budget: usize,
    ) -> Result<Option<Vec<Found>>, Stopped> {
        let shelf = shelves.of(Kind::Linked);
        let probe = shelf.points.probe(&self.point);
        let mut measured = 0;
        let found = shelves.graph.search(Walk {
            measure: &|nodes, distances| probe.measure(nodes, distances),
            ef,
            admits: &mut |node| among.has(|| shelf.label(node)),
            go_on: &mut |vectors| {
                measured += vectors;
                self.pace.count(vectors).is_ok() && measured <= budget
            },
        });
        self.pace.count(0)?;
        Ok((measured <= budget).then_some(found))
    }

    fn scan_labels(
        &mut self,
        contents: RwLockReadGuard<Contents>,
        labels: &[u64],
        best: &mut Best,
    ) -> Result<(), Stopped> {
        let mut places: Vec<Place> = Vec::with_capacity(labels.len());
        for labels in labels.chunks(256) {
            labels.iter().for_each(|&label| places.extend(contents.places(label)));
            self.pace.count(labels.len() / 2)?;
        }
        let mut view = View::Locked(contents);
        view.prepare_for(places.len());
        [Kind::Linked, Kind::Loose, Kind::Placeless].into_iter().try_for_each(|kind| {
            self.rank(&view, kind, places.iter().filter(|place| place.kind == kind).map(|place| place.at), best)
        })
    }

    fn scan_shelf(&mut self, shelves: &Shelves, kind: Kind, among: Among, best: &mut Best) -> Result<(), Stopped> {
        const STRETCH: u32 = 1024;
        let shelf = shelves.of(kind);
        let len = shelf.len() as u32;
        (0..len).step_by(STRETCH as usize).try_for_each(|start| {
            let stretch = start..len.min(start.saturating_add(STRETCH));
            self.pace.count(stretch.len() / 4)?;
            self.rank(shelves, kind, stretch.filter(|&at| among.has(|| shelf.label(at))), best)
        })
    }

    /// Offers points with their exact distances, but for those that their sketches rule out.
    fn rank(
        &mut self,
        shelves: &Shelves,
        kind: Kind,
        mut points: impl Iterator<Item = u32>,
        best: &mut Best,
    ) -> Result<(), Stopped> {
        const GROUP: usize = 128;
        let shelf = shelves.of(kind);
        let probe = shelf.points.probe(&self.point);
        let (mut group, mut floors) = (Vec::with_capacity(points.size_hint().0.min(GROUP)), [0.0; GROUP]);
        loop {
            group.clear();
            group.extend(points.by_ref().take(GROUP));
            if group.is_empty() {
                return Ok(());
            }
            probe.floors(&group, &mut floors[..group.len()]);
            self.pace.count(group.len())?;
            // Each label would be a wait for memory of its own, between two comparisons.
            group.iter().take(best.count).for_each(|&at| shelf.prefetch_label(at));
            for place in 0..group.len() {
                if place + 1 < group.len() && best.wants(floors[place + 1].into()) {
                    probe.prefetch_exact(group[place + 1]);
                }
                if best.wants(floors[place].into()) {
                    best.offer(shelf.label(group[place]), probe.exact(group[place]));
                    self.pace.count(3)?;
                }
            }
        }
    }
}

impl Among<'_> {
    #[inline(always)]
    fn has(&self, label: impl FnOnce() -> u64) -> bool {
        match self {
            Self::All => true,
            Self::Labels(labels) => labels.binary_search(&label()).is_ok(),
        }
    }
}
