//! The expressions of filters. A comparison holds if it does for any of the values on each side, so it never holds
//! for a path that matches nothing. `!=` is the opposite of `==`.

use std::cmp::Ordering;

use super::{
    Segment,
    pattern::{Pattern, Usage},
    select::{Search, Trail},
};
use crate::{Document, Error, Node, Numbers};

#[derive(Clone)]
pub enum Test {
    Any(Vec<Test>),
    All(Vec<Test>),
    Not(Box<Test>),
    Exists(Query),
    Equal(Term, Term),
    Less {
        left: Term,
        right: Term,
        or_equal: bool,
    },
    /// The pattern is none if it is no regular expression.
    Matches(Term, Option<Pattern>),
    /// The patterns come from the document.
    MatchesAny(Term, Term, Usage),
}

#[derive(Clone)]
pub struct Query {
    /// Whether it starts at `$` instead of `@`.
    pub is_absolute: bool,
    pub(super) segments: Vec<Segment>,
}

#[derive(Clone)]
pub enum Term {
    Literal(Document),
    Query(Query),
    /// Of a string in characters, or of a container.
    Length(Box<Term>),
    Count(Query),
    /// What the query matches, if that is just one value.
    Value(Query),
}

/// What a term stands for.
enum Values<'a> {
    One(Node<'a>),
    Many(Vec<Node<'a>>),
    Computed(Document),
}

impl Values<'_> {
    fn iter(&self) -> impl Iterator<Item = Node<'_>> {
        let (one, many) = match self {
            Self::One(node) => (Some(*node), &[][..]),
            Self::Many(nodes) => (None, &nodes[..]),
            Self::Computed(document) => (Some(document.root()), &[][..]),
        };
        one.into_iter().chain(many.iter().copied())
    }

    fn only(&self) -> Option<Node<'_>> {
        let mut nodes = self.iter();
        nodes.next().filter(|_| nodes.next().is_none())
    }
}

fn any<T>(items: impl IntoIterator<Item = T>, mut test: impl FnMut(T) -> Result<bool, Error>) -> Result<bool, Error> {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

impl<'a> Search<'a, '_> {
    pub fn passes(&mut self, test: &Test, current: Node<'a>) -> Result<bool, Error> {
        self.work.spend(1)?;
        match test {
            Test::Any(tests) => any(tests, |test| self.passes(test, current)),
            Test::All(tests) => Ok(!any(tests, |test| Ok(!self.passes(test, current)?))?),
            Test::Not(test) => Ok(!self.passes(test, current)?),
            Test::Exists(query) => Ok(!self.query(query, current)?.is_empty()),
            Test::Equal(left, right) => {
                self.any_pair(left, right, current, |this, left, right| left.equals(right, Numbers::ByValue, this.work))
            }
            Test::Less { left, right, or_equal } => self.any_pair(left, right, current, |this, left, right| {
                Ok(left.order(right, this.work)?.is_some_and(if *or_equal { Ordering::is_le } else { Ordering::is_lt }))
            }),
            Test::Matches(_, None) => Ok(false),
            Test::Matches(subject, Some(pattern)) => {
                let subjects = self.values(subject, current)?;
                any(subjects.iter().filter_map(Node::as_str), |text| pattern.matches(text, self.work))
            }
            Test::MatchesAny(subject, pattern, usage) => {
                self.any_pair(subject, pattern, current, |this, text, source| {
                    let Some((text, source)) = text.as_str().zip(source.as_str()) else { return Ok(false) };
                    let pattern = this.patterns.get(source, *usage, this.work)?;
                    pattern.map_or(Ok(false), |pattern| pattern.matches(text, this.work))
                })
            }
        }
    }

    fn any_pair(
        &mut self,
        left: &Term,
        right: &Term,
        current: Node<'a>,
        mut test: impl FnMut(&mut Self, Node, Node) -> Result<bool, Error>,
    ) -> Result<bool, Error> {
        let (left, right) = (self.values(left, current)?, self.values(right, current)?);
        any(left.iter(), |left| {
            any(right.iter(), |right| {
                self.work.spend(1)?;
                test(self, left, right)
            })
        })
    }

    fn query(&mut self, query: &Query, current: Node<'a>) -> Result<Vec<Node<'a>>, Error> {
        let start = if query.is_absolute { self.root } else { current };
        Ok(self.run(&query.segments, start, &mut Trail::Off)?.into_iter().map(|found| found.node).collect())
    }

    fn values<'t>(&mut self, term: &'t Term, current: Node<'a>) -> Result<Values<'t>, Error>
    where
        'a: 't,
    {
        let count = |count: usize| Values::Computed(Document::int(count as i64));
        Ok(match term {
            Term::Literal(value) => Values::One(value.root()),
            Term::Query(query) => Values::Many(self.query(query, current)?),
            Term::Count(query) => count(self.query(query, current)?.len()),
            Term::Value(query) => match self.query(query, current)?[..] {
                [only] => Values::One(only),
                _ => Values::Many(Vec::new()),
            },
            Term::Length(term) => {
                let values = self.values(term, current)?;
                if let Some(text) = values.only().and_then(Node::as_str) {
                    self.work.spend_on_bytes(text.len())?;
                    return Ok(count(text.chars().count()));
                }
                values.only().and_then(Node::children).map_or(Values::Many(Vec::new()), |it| count(it.len()))
            }
        })
    }
}
