//! Paths in both of Redis's dialects. One that begins with `$` is JSONPath. Any other is a *legacy* path, which selects
//! as if `$` stood before it, and for which commands answer with one value instead of a list.

mod filter;
mod parser;
mod pattern;
mod select;

use crate::{Error, Node, Place, Work};
use filter::Test;
use select::{Search, Trail};

#[derive(Clone)]
pub struct Path {
    segments: Vec<Segment>,
    is_legacy: bool,
}

#[derive(Clone)]
struct Segment {
    /// Whether it applies to every container within its input, too.
    descends: bool,
    selectors: Vec<Selector>,
}

#[derive(Clone)]
enum Selector {
    Key(Box<str>),
    Index(i64),
    All,
    Slice { start: Option<i64>, end: Option<i64>, step: i64 },
    Filter(Box<Test>),
}

/// A value that a path selects, and where it is.
#[derive(Clone, Debug)]
pub struct Match<'a> {
    pub place: Place,
    pub node: Node<'a>,
}

/// How a path that can match only one value ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Last<'a> {
    Root,
    Key(&'a str),
    Index,
}

impl Path {
    pub fn parse(text: &[u8]) -> Result<Self, Error> {
        Self::parse_within(text, &mut Work::default())
    }

    /// Compiling its regular expressions counts as work.
    pub fn parse_within(text: &[u8], work: &mut Work) -> Result<Self, Error> {
        parser::parse(text, work)
    }

    pub fn is_legacy(&self) -> bool {
        self.is_legacy
    }

    pub fn is_root(&self) -> bool {
        self.segments.is_empty()
    }

    /// Whether it can match at most one value.
    pub fn is_single(&self) -> bool {
        let names_one = |selectors: &[Selector]| matches!(selectors, [Selector::Key(_) | Selector::Index(_)]);
        self.segments.iter().all(|segment| !segment.descends && names_one(&segment.selectors))
    }

    /// None, if it can match several values.
    pub fn last(&self) -> Option<Last<'_>> {
        self.is_single().then(|| match self.segments.last().map(|segment| &segment.selectors[0]) {
            None => Last::Root,
            Some(Selector::Key(key)) => Last::Key(key),
            Some(_) => Last::Index,
        })
    }

    pub fn select<'a>(&self, root: Node<'a>) -> Result<Vec<Node<'a>>, Error> {
        self.select_within(root, &mut Work::default())
    }

    pub fn select_within<'a>(&self, root: Node<'a>, work: &mut Work) -> Result<Vec<Node<'a>>, Error> {
        let found = Search::new(root, work).run(&self.segments, root, &mut Trail::Off)?;
        Ok(found.into_iter().map(|found| found.node).collect())
    }

    /// The same values, with their places.
    pub fn locate<'a>(&self, root: Node<'a>, work: &mut Work) -> Result<Vec<Match<'a>>, Error> {
        locate(&self.segments, root, work)
    }

    /// What it matches without its last segment.
    pub fn locate_parents<'a>(&self, root: Node<'a>, work: &mut Work) -> Result<Vec<Match<'a>>, Error> {
        self.segments.split_last().map_or(Ok(Vec::new()), |(_, parents)| locate(parents, root, work))
    }
}

fn locate<'a>(segments: &[Segment], root: Node<'a>, work: &mut Work) -> Result<Vec<Match<'a>>, Error> {
    let mut trail = Trail::On(Vec::new());
    let found = Search::new(root, work).run(segments, root, &mut trail)?;
    let located = found.into_iter().map(|found| {
        let place = trail.place(found.mark);
        work.spend(place.0.len())?;
        Ok(Match { place, node: found.node })
    });
    located.collect()
}

impl Match<'_> {
    /// Drops the matches that repeat another or lie within one, and leaves the rest in the document's order.
    pub fn keep_outermost(matches: &mut Vec<Self>) {
        matches.sort_unstable_by(|left, right| left.place.cmp(&right.place));
        matches.dedup_by(|later, kept| later.place.is_within(&kept.place));
    }
}
