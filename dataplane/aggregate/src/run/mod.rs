//! A pipeline at work. Each row goes through the steps until one drops or keeps it. At the end, the steps that kept
//! rows or groups release them in turn to the steps that follow.

mod arrangement;
mod grouping;
mod reducers;

use fastrand::Rng;
use indexmap::IndexSet;

use crate::limits::{Room, Work};
use crate::{Error, Expression, Limits, Results, Value};
pub(crate) use arrangement::{Arrangement, SortKey};
pub(crate) use grouping::Grouping;
pub(crate) use reducers::Reducer;

pub(crate) enum Step {
    /// With the column that gets the value.
    Apply(Expression, usize),
    Filter(Expression),
    Arrange(Arrangement),
    Group(Grouping),
}

#[derive(Default)]
pub(crate) struct Row {
    /// By column. It ends early if the last ones have not been computed yet.
    pub values: Vec<Value>,
    /// The pairs of `LOAD *`.
    pub all: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Row {
    fn get(&self, column: usize) -> &Value {
        self.values.get(column).unwrap_or(&Value::Missing)
    }

    fn set(&mut self, column: usize, value: Value) {
        if column >= self.values.len() {
            self.values.reserve_exact(column + 1 - self.values.len());
            self.values.resize(column + 1, Value::Missing);
        }
        self.values[column] = value;
    }

    pub fn memory(&self) -> usize {
        let pairs = self.all.iter().map(|pair| size_of_val(pair) + pair.0.len() + pair.1.len());
        size_of::<Self>() + self.values.iter().map(Value::memory).chain(pairs).sum::<usize>()
    }
}

pub struct Run {
    /// The column of each input, in ascending order.
    places: Vec<usize>,
    steps: Vec<Step>,
    names: IndexSet<Vec<u8>>,
    rows: Vec<Row>,
    room: Room,
    chance: Rng,
}

impl Run {
    pub(crate) fn new(places: Vec<usize>, steps: Vec<Step>, names: IndexSet<Vec<u8>>, limits: Limits) -> Self {
        Self { places, steps, names, rows: Vec::new(), room: Room::new(limits), chance: Rng::with_seed(limits.seed) }
    }

    /// `row` has a value for each input, and `all` the pairs of `LOAD *`. Gives false once it needs no more rows.
    pub fn push(&mut self, row: Vec<Value>, all: Vec<(Vec<u8>, Vec<u8>)>) -> Result<bool, Error> {
        let mut placed = Row { values: Vec::new(), all };
        if self.places.last().is_none_or(|last| last + 1 == self.places.len()) {
            placed.values = row;
        } else {
            self.places.iter().zip(row).rev().for_each(|(&column, value)| placed.set(column, value));
        }
        self.feed(0, placed)
    }

    /// `go_on` is asked between rows, and stops the run with an error by giving false.
    pub fn finish(mut self, go_on: &mut dyn FnMut() -> bool) -> Result<Results, Error> {
        for at in 0..self.steps.len() {
            let released: Box<dyn Iterator<Item = (Row, usize)>> = match &mut self.steps[at] {
                Step::Arrange(arrangement) => Box::new(arrangement.release(&mut self.room)),
                Step::Group(grouping) => Box::new(grouping.release()),
                Step::Apply(..) | Step::Filter(_) => continue,
            };
            let mut wanted = true;
            for (row, held) in released {
                if !go_on() {
                    return Err(Error::Stopped);
                }
                self.room.give_back(held);
                wanted = wanted && self.feed(at + 1, row)?;
            }
        }
        let total = match self.steps.iter().rfind(|step| !matches!(step, Step::Apply(..))) {
            Some(Step::Arrange(arrangement)) => arrangement.seen(),
            _ => self.rows.len(),
        };
        Ok(Results::new(self.names, self.rows, total))
    }

    /// Sends a row through the steps from `first` on, and says whether they want more.
    fn feed(&mut self, first: usize, mut row: Row) -> Result<bool, Error> {
        let mut work = Work::default();
        let mut wanted = true;
        for step in &mut self.steps[first..] {
            match step {
                Step::Apply(expression, column) => {
                    let value = expression.value(&row.values, &mut work)?.into_owned();
                    row.set(*column, value);
                }
                Step::Filter(expression) => {
                    if !expression.value(&row.values, &mut work)?.is_true() {
                        return Ok(wanted);
                    }
                }
                Step::Arrange(arrangement) => {
                    let passed = arrangement.add(row, &mut self.room)?;
                    wanted &= arrangement.wants_more();
                    let Some(passed) = passed else { return Ok(wanted) };
                    row = passed;
                }
                Step::Group(grouping) => {
                    return grouping.add(&row, &mut self.room, &mut work, &mut self.chance).map(|()| wanted);
                }
            }
        }
        self.room.check_rows(self.rows.len() + 1)?;
        self.room.take(row.memory())?;
        self.rows.push(row);
        Ok(wanted)
    }
}
