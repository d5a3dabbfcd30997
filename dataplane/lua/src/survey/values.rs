//! What a variable may hold, as a set of possibilities. Each set is stored once, and known by its number.

use std::collections::HashMap;

/// A set with more strings than this forgets which they are.
const MOST_TEXTS: usize = 8;
/// The sets together may have this many possibilities, which take about 10 MB.
const MOST_STORED: usize = 200_000;

/// Nil and the booleans are no command, key or function, so they have no possibility.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Possibility {
    /// Anything, but for what the survey follows and has not seen escape.
    Unknown,
    /// The result of an operator, or a number. While a library loads there are no metatables, so it cannot change.
    Scalar,
    /// A string constant, by its body and its index there.
    Text(usize, usize),
    /// An element of `ARGV`, counted from 1.
    Argument(usize),
    /// An element of `KEYS`.
    Key,
    Keys,
    Arguments,
    /// The table `redis`, and its functions that run a command and that register a function.
    Api,
    Call,
    Register,
    Unpack,
    /// `pairs` or `ipairs`, and the function that they return.
    Pairs,
    Next,
    /// A function of the source, by its body.
    Closure(usize),
    /// A table that may describe a function to register, by the instruction that made it.
    Declaration(usize),
}

/// The default is the empty set.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Value(usize);

pub struct Values {
    sets: Vec<Vec<Possibility>>,
    numbers: HashMap<Vec<Possibility>, Value>,
    stored: usize,
}

impl Default for Values {
    fn default() -> Self {
        Self { sets: vec![Vec::new()], numbers: HashMap::from([(Vec::new(), Value(0))]), stored: 0 }
    }
}

impl Values {
    pub fn possibilities(&self, value: Value) -> Vec<Possibility> {
        self.sets[value.0].clone()
    }

    pub fn are_too_many(&self) -> bool {
        self.stored > MOST_STORED
    }

    pub fn size(&self, value: Value) -> usize {
        self.sets[value.0].len()
    }

    pub fn of(&mut self, possibilities: impl IntoIterator<Item = Possibility>) -> Value {
        use Possibility::{Argument, Key, Scalar, Text, Unknown};
        let mut set = Vec::from_iter(possibilities);
        set.sort_unstable();
        set.dedup();
        let is_text = |it: &Possibility| matches!(it, Scalar | Text(..) | Argument(_) | Key | Unknown);
        if set.contains(&Unknown) || set.iter().filter(|it| is_text(it)).count() > MOST_TEXTS {
            set.retain(|it| !is_text(it));
            set.insert(0, Unknown);
        }
        *self.numbers.entry(set).or_insert_with_key(|set| {
            self.stored += set.len();
            self.sets.push(set.clone());
            Value(self.sets.len() - 1)
        })
    }

    pub fn either(&mut self, one: Value, other: Value) -> Value {
        match (one, other) {
            (Value(0), only) | (only, Value(0)) => only,
            _ if one == other => one,
            _ => self.of([&self.sets[one.0][..], &self.sets[other.0]].concat()),
        }
    }
}
