//! The numbers of a set's elements in the order of their names, in runs that clones share. No run is empty.

use std::ops::Bound;
use std::sync::Arc;

use super::Member;
use crate::chunks::{Chunks, part_with};

const RUN: usize = 256;

type Members = Chunks<Member>;

#[derive(Clone, Default)]
pub struct Names {
    runs: Vec<Arc<Vec<u32>>>,
    len: usize,
}

impl Names {
    /// The run and the place in it of the first name that is not `before`. That may be the end of the last run.
    fn seek(&self, members: &Members, before: impl Fn(&[u8]) -> bool) -> (usize, usize) {
        let is_before = |&node: &u32| before(&members.get(node).name);
        let run = self.runs.partition_point(|run| run.last().is_some_and(is_before));
        let run = run.min(self.runs.len().saturating_sub(1));
        (run, self.runs.get(run).map_or(0, |run| run.partition_point(is_before)))
    }

    fn place_of(&self, members: &Members, node: u32) -> (usize, usize) {
        let name = &*members.get(node).name;
        self.seek(members, |other| other < name)
    }

    fn run_mut(&mut self, run: usize) -> &mut Vec<u32> {
        part_with(&self.runs[run], 4 * self.runs[run].capacity());
        Arc::make_mut(&mut self.runs[run])
    }

    pub fn find(&self, members: &Members, name: &[u8]) -> Option<u32> {
        self.from(members, Bound::Included(name)).next().filter(|&node| *members.get(node).name == *name)
    }

    pub fn from(&self, members: &Members, start: Bound<&[u8]>) -> impl Iterator<Item = u32> + use<'_> {
        let (run, at) = self.seek(members, |name| match start {
            Bound::Included(start) => name < start,
            Bound::Excluded(start) => name <= start,
            Bound::Unbounded => false,
        });
        self.runs[run..].iter().flat_map(|run| run.iter().copied()).skip(at)
    }

    pub fn insert(&mut self, members: &Members, node: u32) {
        let (run, at) = self.place_of(members, node);
        if self.runs.is_empty() {
            self.runs.push(Arc::default());
        }
        self.run_mut(run).insert(at, node);
        if self.runs[run].len() == RUN {
            let upper = self.run_mut(run).split_off(RUN / 2);
            self.runs.insert(run + 1, Arc::new(upper));
        }
        self.len += 1;
    }

    /// Forgets an element, and gives its number to the last one. `members` must still have both.
    pub fn swap_remove(&mut self, members: &Members, node: u32) {
        let (moved_run, moved_at) = self.place_of(members, self.len as u32 - 1);
        let (run, at) = self.place_of(members, node);
        self.run_mut(moved_run)[moved_at] = node;
        self.run_mut(run).remove(at);
        self.len -= 1;
        if self.runs[run].is_empty() {
            self.runs.remove(run);
        } else if run > 0 && self.runs[run - 1].len() + self.runs[run].len() <= RUN / 2 {
            let upper = self.runs.remove(run);
            self.run_mut(run - 1).extend(upper.iter());
        }
    }

    /// Runs are about two thirds full.
    pub fn memory(&self) -> usize {
        6 * self.len + 48 * self.runs.len()
    }
}
