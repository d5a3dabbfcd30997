//! Which instants can be restored, and from what.
//!
//! Each slot is taken from the shard that served it then. While a slot changes hands nobody serves it, and its keys are
//! as the old shard had them last. Where clocks differ, two seem to serve it, and the one that keeps it counts.

use std::collections::BTreeSet;

use crate::{Base, Catalog, Line, Millis, Slots, line::Tenure, units::SLOTS};

/// A slot that has no shard for longer may have been in one that the archive did not follow.
pub(crate) const LONGEST_HANDOVER: i64 = 60_000;

/// Both ends can be restored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub from: Millis,
    pub until: Millis,
}

/// These slots have the keys that `base` and the line after it give at `until`.
#[derive(Debug)]
pub struct Part<'a> {
    pub line: &'a Line,
    pub base: &'a Base,
    pub until: Millis,
    pub slots: Slots,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unrestorable {
    #[error("the archive lacks the writes to slot {0} around then")]
    Unlogged(u16),
    #[error("the archive has no base of shard {0} from before then")]
    NoBase(u32),
    #[error("a tool was moving a slot of shard {0} key by key")]
    Open(u32),
}

/// A tenure of a line, by its index.
#[derive(Clone, Copy)]
struct Term<'a>(&'a Line, usize);

impl<'a> Term<'a> {
    fn tenure(self) -> &'a Tenure {
        &self.0.tenures[self.1]
    }

    fn has(self, slot: u16) -> bool {
        self.tenure().slots.contains(slot)
    }

    fn next(self) -> Option<Self> {
        self.0.tenures.get(self.1 + 1).filter(|next| next.time <= self.0.until).map(|_| Self(self.0, self.1 + 1))
    }

    fn end(self) -> Millis {
        self.next().map_or(self.0.until, |next| next.tenure().time)
    }

    /// When the shard gave the slot up, if it was seen to.
    fn release(self, slot: u16) -> Option<Millis> {
        std::iter::successors(Some(self), |term| term.next()).find(|term| !term.has(slot)).map(|it| it.tenure().time)
    }
}

impl Catalog {
    /// Every slot is in one of the parts.
    pub fn plan(&self, at: Millis) -> Result<Vec<Part<'_>>, Unrestorable> {
        let term_of = |line| Line::term_at(line, at);
        let terms: Vec<Term> = self.lines.iter().filter_map(term_of).collect();
        if let Some(open) = terms.iter().find(|term| term.tenure().is_open) {
            return Err(Unrestorable::Open(open.0.number));
        }
        let mut parts: Vec<Part> = Vec::new();
        for (first, last, line, until) in self.sources(&terms, at)? {
            match parts.iter_mut().find(|part| std::ptr::eq(part.line, line) && part.until == until) {
                Some(part) => part.slots.push(first, last),
                None => {
                    let base = line.base_for(until).ok_or(Unrestorable::NoBase(line.number))?;
                    parts.push(Part { line, base, until, slots: Slots(vec![(first, last)]) });
                }
            }
        }
        Ok(parts)
    }

    /// The runs of slots in order, each with its line and the instant.
    fn sources<'a>(
        &'a self,
        terms: &[Term<'a>],
        at: Millis,
    ) -> Result<Vec<(u16, u16, &'a Line, Millis)>, Unrestorable> {
        let runs_of = |term: &Term<'a>| {
            let line = term.0;
            term.tenure().slots.0.iter().map(move |&(first, last)| (first, last, line, at))
        };
        let mut runs: Vec<_> = terms.iter().flat_map(runs_of).collect();
        runs.sort_by_key(|run| run.0);
        if runs.iter().try_fold(0, |next, run| (run.0 == next).then_some(run.1 + 1)) == Some(SLOTS) {
            return Ok(runs);
        }
        // The slots between two edges have always been together.
        let all_runs = self.lines.iter().flat_map(|line| &line.tenures).flat_map(|tenure| &tenure.slots.0);
        let edges: BTreeSet<u16> = all_runs.flat_map(|run| [run.0, run.1 + 1]).chain([0, SLOTS]).collect();
        let source = |(&first, &end): (&u16, &u16)| {
            let owners: Vec<Term> = terms.iter().copied().filter(|term| term.has(first)).collect();
            let found =
                if owners.is_empty() { self.last_owner(first, at) } else { keeper(&owners, first).zip(Some(at)) };
            found.map(|(line, until)| (first, end - 1, line, until)).ok_or(Unrestorable::Unlogged(first))
        };
        edges.iter().zip(edges.iter().skip(1)).map(source).collect()
    }

    /// The shard that gave up a slot before `at`, and when, if the next shard was seen to take it soon after.
    fn last_owner(&self, slot: u16, at: Millis) -> Option<(&Line, Millis)> {
        let all = self.lines.iter().flat_map(|line| (0..line.tenures.len()).map(move |index| Term(line, index)));
        let with_slot = all.filter(|term| term.tenure().time <= term.0.until && term.has(slot));
        let before = with_slot.clone().filter(|term| term.end() < at).max_by_key(|term| term.end())?;
        let after = with_slot.filter(|term| term.tenure().time >= at).min_by_key(|term| term.tenure().time)?;
        let is_seen = before.next().is_some() && after.1 > 0 && !after.tenure().is_open && !before.tenure().is_open;
        (is_seen && after.tenure().time <= before.end().plus(LONGEST_HANDOVER)).then_some((before.0, before.end()))
    }

    /// Oldest first.
    pub fn windows(&self) -> Vec<Window> {
        // Between two of these, one answer holds.
        let times = self.lines.iter().flat_map(|line| {
            let tenures = line.tenures.iter().map(|tenure| tenure.time);
            tenures.chain(line.bases.iter().map(|base| base.time)).chain([line.until])
        });
        let (times, mut windows): (BTreeSet<Millis>, Vec<Window>) = (times.collect(), Vec::new());
        for (&after, &until) in times.iter().zip(times.iter().skip(1)).filter(|(_, at)| self.plan(**at).is_ok()) {
            match windows.last_mut() {
                Some(window) if window.until == after => window.until = until,
                _ => windows.push(Window { from: after.plus(1), until }),
            }
        }
        windows
    }
}

impl Line {
    fn term_at(&self, at: Millis) -> Option<Term<'_>> {
        let index = self.tenures.partition_point(|tenure| tenure.time < at).checked_sub(1)?;
        (at <= self.until).then_some(Term(self, index))
    }
}

/// The one that still has the slot when all the others have been seen to give it up.
fn keeper<'a>(owners: &[Term<'a>], slot: u16) -> Option<&'a Line> {
    if let [only] = owners {
        return Some(only.0);
    }
    let mut ends: Vec<_> = owners.iter().map(|term| (term.release(slot), term.0)).collect();
    ends.sort_by_key(|(release, line)| (release.unwrap_or(line.until), release.is_none()));
    let (_, keeper) = ends.pop()?;
    ends.iter().all(|(release, _)| release.is_some()).then_some(keeper)
}
