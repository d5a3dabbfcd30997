//! Applies a path's segments, one at a time to all that the one before has found. So only filters make it recurse.

use super::{Segment, Selector, pattern::Patterns};
use crate::{Error, Node, Place, Work, node::Children};

/// What it costs to remember a value. That bounds the memory of a search, too.
const STEPS_TO_KEEP: usize = 4;

#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub node: Node<'a>,
    pub mark: Mark,
}

/// The last turn on the way to a value, counted from one. The start has none.
#[derive(Clone, Copy)]
pub struct Mark(u32);

/// The turns that a search has taken, each with the one before it, if places are wanted.
pub enum Trail {
    Off,
    On(Vec<(Mark, u32)>),
}

impl Trail {
    fn turn(&mut self, from: Mark, position: usize) -> Mark {
        let Self::On(turns) = self else { return from };
        turns.push((from, position as u32));
        Mark(turns.len() as u32)
    }

    pub fn place(&self, mut mark: Mark) -> Place {
        let mut positions = Vec::new();
        while let (Self::On(turns), Some(turn)) = (self, mark.0.checked_sub(1)) {
            let (before, position) = turns[turn as usize];
            positions.push(position);
            mark = before;
        }
        positions.reverse();
        Place(positions)
    }
}

pub struct Search<'a, 'w> {
    pub root: Node<'a>,
    pub work: &'w mut Work,
    pub patterns: Patterns,
}

/// Where a segment puts what it finds.
struct Finds<'a, 't> {
    list: Vec<Found<'a>>,
    trail: &'t mut Trail,
}

impl<'a, 'w> Search<'a, 'w> {
    pub fn new(root: Node<'a>, work: &'w mut Work) -> Self {
        Self { root, work, patterns: Patterns::default() }
    }

    pub fn run(&mut self, segments: &[Segment], node: Node<'a>, trail: &mut Trail) -> Result<Vec<Found<'a>>, Error> {
        self.work.spend(STEPS_TO_KEEP)?;
        let mut finds = Finds { list: vec![Found { node, mark: Mark(0) }], trail };
        for segment in segments {
            if finds.list.is_empty() {
                break;
            }
            for input in std::mem::take(&mut finds.list) {
                self.apply(&segment.selectors, input, &mut finds)?;
                if segment.descends {
                    self.descend(&segment.selectors, input, &mut finds)?;
                }
            }
        }
        Ok(finds.list)
    }

    /// Applies the selectors to each container within `top`, before those within that one.
    fn descend(&mut self, selectors: &[Selector], top: Found<'a>, finds: &mut Finds<'a, '_>) -> Result<(), Error> {
        let mut open = Vec::from_iter(top.node.children().map(|children| (top.mark, children.enumerate())));
        while let Some((parent, children)) = open.last_mut() {
            self.work.spend(1)?;
            let Some((position, (_, node))) = children.next() else {
                open.pop();
                continue;
            };
            if let Some(within) = node.children() {
                let mark = finds.trail.turn(*parent, position);
                self.apply(selectors, Found { node, mark }, finds)?;
                open.push((mark, within.enumerate()));
            }
        }
        Ok(())
    }

    fn apply(&mut self, selectors: &[Selector], input: Found<'a>, finds: &mut Finds<'a, '_>) -> Result<(), Error> {
        let Some(children) = input.node.children() else { return Ok(()) };
        for selector in selectors {
            self.work.spend(1)?;
            match selector {
                Selector::Key(key) if children.has_keys => {
                    self.work.spend(input.node.lookup_steps() + key.len() / 64)?;
                    if let Some((position, node)) = input.node.member(key) {
                        self.keep(input, position, node, finds)?;
                    }
                }
                Selector::Index(index) if !children.has_keys => {
                    let position = if *index < 0 { index + children.len() as i64 } else { *index };
                    self.pick(input, &children, usize::try_from(position).into_iter(), finds)?;
                }
                Selector::Slice { start, end, step } if !children.has_keys => {
                    self.slice(input, &children, (*start, *end, *step), finds)?;
                }
                Selector::All => {
                    for (position, (_, node)) in children.clone().enumerate() {
                        self.keep(input, position, node, finds)?;
                    }
                }
                Selector::Filter(test) => {
                    for (position, (_, node)) in children.clone().enumerate() {
                        if self.passes(test, node)? {
                            self.keep(input, position, node, finds)?;
                        }
                    }
                }
                Selector::Key(_) | Selector::Index(_) | Selector::Slice { .. } => {}
            }
        }
        Ok(())
    }

    fn slice(
        &mut self,
        array: Found<'a>,
        elements: &Children<'a>,
        (start, end, step): (Option<i64>, Option<i64>, i64),
        finds: &mut Finds<'a, '_>,
    ) -> Result<(), Error> {
        let (len, stride) = (elements.len() as i64, step.unsigned_abs() as usize);
        let resolve = |bound: i64, shift: i64| {
            (if bound < 0 { bound + len } else { bound }).saturating_add(shift).clamp(0, len) as usize
        };
        if step < 0 {
            let range = end.map_or(0, |end| resolve(end, 1))..start.map_or(len as usize, |start| resolve(start, 1));
            return self.pick(array, elements, range.rev().step_by(stride), finds);
        }
        if step > 0 {
            let range = start.map_or(0, |start| resolve(start, 0))..end.map_or(len as usize, |end| resolve(end, 0));
            let lookup = array.node.lookup_steps();
            self.work.spend(lookup)?;
            for (position, (_, node)) in
                range.clone().step_by(stride).zip(elements.clone().skip(range.start).step_by(stride))
            {
                self.work.spend(lookup.min(stride / 8))?;
                self.keep(array, position, node, finds)?;
            }
        }
        Ok(())
    }

    fn pick(
        &mut self,
        array: Found<'a>,
        elements: &Children<'a>,
        positions: impl Iterator<Item = usize>,
        finds: &mut Finds<'a, '_>,
    ) -> Result<(), Error> {
        for position in positions {
            self.work.spend(array.node.lookup_steps())?;
            if let Some((_, node)) = elements.clone().nth(position) {
                self.keep(array, position, node, finds)?;
            }
        }
        Ok(())
    }

    fn keep(&mut self, parent: Found, position: usize, node: Node<'a>, finds: &mut Finds<'a, '_>) -> Result<(), Error> {
        self.work.spend(STEPS_TO_KEEP)?;
        if finds.list.len() >= self.work.max_matches {
            return Err(Error::TooManyMatches);
        }
        finds.list.push(Found { node, mark: finds.trail.turn(parent.mark, position) });
        Ok(())
    }
}
