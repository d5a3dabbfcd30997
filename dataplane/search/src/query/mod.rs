//! A parsed query, with its fields resolved against a definition.

mod clauses;
mod explain;
mod geo;
mod parser;
mod scanner;

use std::ops::RangeInclusive;

pub use geo::{Circle, Point};
pub use parser::{Setting, parse};

use crate::{definition::FieldId, text::Pattern};

pub struct Query {
    pub root: Node,
    pub words: Vec<Word>,
    pub probes: Vec<Probe>,
    pub nearest: Option<Nearest>,
}

pub enum Node {
    All,
    Nothing,
    /// By its place in [`Query::words`].
    Word(usize),
    Tags(FieldId, Vec<Pattern>),
    Range(FieldId, RangeInclusive<f64>),
    Circle(FieldId, Circle),
    /// Within a radius of one of [`Query::probes`].
    Near(usize, f64),
    Missing(FieldId),
    Keys(Vec<Vec<u8>>),
    And(Vec<Node>, Option<Proximity>),
    Or(Vec<Node>),
    Not(Box<Node>),
    /// It adds to the score, and does not decide a match.
    Optional(Box<Node>),
}

#[derive(Clone, Copy, PartialEq)]
pub struct Proximity {
    /// How many other words may lie among the terms.
    pub slop: u32,
    pub is_ordered: bool,
}

/// A term of a query, to be found in any of some TEXT fields.
pub struct Word {
    pub fields: Vec<FieldId>,
    /// As it was written, and then its synonyms.
    pub patterns: Vec<Pattern>,
    /// For the fields that are stemmed.
    pub stems: Vec<Pattern>,
    pub weight: f64,
    /// It is under a negation, and so is neither scored nor highlighted.
    pub is_excluded: bool,
}

/// A vector to measure distances from.
pub struct Probe {
    pub field: FieldId,
    pub vector: Vec<u8>,
    /// What the distance is called in the reply.
    pub name: Option<Vec<u8>>,
    pub ef: usize,
    pub epsilon: f64,
}

/// KNN.
#[derive(Clone, Copy)]
pub struct Nearest {
    pub probe: usize,
    pub count: usize,
}

impl Query {
    pub fn probe_named(&self, name: &[u8]) -> Option<usize> {
        self.probes.iter().position(|probe| probe.name.as_deref() == Some(name))
    }

    pub fn restrict(&mut self, to: Node) {
        self.root = Node::And(vec![std::mem::replace(&mut self.root, Node::All), to], None);
    }

    pub fn scored_words(&self) -> impl Iterator<Item = (usize, &Word)> {
        self.words.iter().enumerate().filter(|(_, word)| !word.is_excluded)
    }
}

impl Node {
    pub fn visit<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        match self {
            Self::And(nodes, _) | Self::Or(nodes) => nodes.iter().for_each(|node| node.visit(visit)),
            Self::Not(node) | Self::Optional(node) => node.visit(visit),
            _ => {}
        }
    }
}

/// One end of a numeric range, which a `(` in front leaves out.
pub fn bound(text: &[u8], is_upper: bool) -> Option<f64> {
    match text.strip_prefix(b"(") {
        Some(text) => Some(excluding(redshank_resp::number::parse_double(text)?, is_upper)),
        None => redshank_resp::number::parse_double(text),
    }
}

/// The nearest number inside. There is none beyond an infinity, which gives a NaN.
fn excluding(number: f64, is_upper: bool) -> f64 {
    Some(if is_upper { number.next_down() } else { number.next_up() }).filter(|it| *it != number).unwrap_or(f64::NAN)
}

pub fn range(field: FieldId, least: f64, most: f64) -> Node {
    if least <= most { Node::Range(field, least..=most) } else { Node::Nothing }
}

#[cfg(test)]
pub fn fuzz_rounds() -> usize {
    std::env::var("REDSHANK_FUZZ_ROUNDS").ok().and_then(|rounds| rounds.parse().ok()).unwrap_or(3000)
}
