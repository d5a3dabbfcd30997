//! The reducers of GROUPBY: what each keeps for one group, and what it gives in the end.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hasher};

use fastrand::Rng;
use indexmap::IndexSet;

use super::{Row, SortKey};
use crate::limits::Work;
use crate::value::Key;
use crate::{Error, Value};

/// COUNT_DISTINCTISH keeps so many of the least hashes. It is exact below that, and within about 3% above.
const HASHES: usize = 1024;

pub(crate) struct Reducer {
    column: Option<usize>,
    state: State,
    /// The bytes that the state has on the heap.
    heap: usize,
}

#[derive(Clone)]
enum State {
    Count(u64),
    Fold {
        value: f64,
        with: fn(f64, f64) -> f64,
    },
    Mean {
        sum: f64,
        count: f64,
    },
    /// Welford's running mean and sum of squared distances from it.
    Deviation {
        count: f64,
        mean: f64,
        squares: f64,
    },
    Quantile {
        share: f64,
        numbers: Vec<f64>,
    },
    Distinct(IndexSet<Key>),
    LeastHashes(BTreeSet<u64>),
    List(IndexSet<Key>),
    /// The value, and what its row was ranked by.
    First {
        by: Option<SortKey>,
        best: Option<(Value, Value)>,
    },
    Sample {
        size: usize,
        seen: u64,
        values: Vec<Value>,
    },
}

impl Reducer {
    fn of(column: usize, state: State) -> Self {
        Self { column: Some(column), state, heap: 0 }
    }

    pub fn count() -> Self {
        Self { column: None, state: State::Count(0), heap: 0 }
    }

    pub fn count_distinct(column: usize) -> Self {
        Self::of(column, State::Distinct(IndexSet::new()))
    }

    pub fn estimate_distinct(column: usize) -> Self {
        Self::of(column, State::LeastHashes(BTreeSet::new()))
    }

    pub fn sum(column: usize) -> Self {
        Self::of(column, State::Fold { value: 0.0, with: |a, b| a + b })
    }

    pub fn min(column: usize) -> Self {
        Self::of(column, State::Fold { value: f64::INFINITY, with: f64::min })
    }

    pub fn max(column: usize) -> Self {
        Self::of(column, State::Fold { value: f64::NEG_INFINITY, with: f64::max })
    }

    pub fn mean(column: usize) -> Self {
        Self::of(column, State::Mean { sum: 0.0, count: 0.0 })
    }

    pub fn deviation(column: usize) -> Self {
        Self::of(column, State::Deviation { count: 0.0, mean: 0.0, squares: 0.0 })
    }

    pub fn quantile(column: usize, share: f64) -> Self {
        Self::of(column, State::Quantile { share, numbers: Vec::new() })
    }

    pub fn list(column: usize) -> Self {
        Self::of(column, State::List(IndexSet::new()))
    }

    pub fn first(column: usize, by: Option<SortKey>) -> Self {
        Self::of(column, State::First { by, best: None })
    }

    pub fn sample(column: usize, size: usize) -> Self {
        Self::of(column, State::Sample { size, seen: 0, values: Vec::new() })
    }

    /// A copy for a new group, of one that has seen no row.
    pub fn fresh(&self) -> Self {
        Self { state: self.state.clone(), ..*self }
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.heap
    }

    pub fn add(&mut self, row: &Row, work: &mut Work, chance: &mut Rng) -> Result<(), Error> {
        let value = self.column.map_or(&Value::Null, |column| row.get(column));
        work.add(value.memory())?;
        let numbers = value.items().iter().filter_map(Value::number);
        let mut remember = |set: &mut IndexSet<Key>, value: &Value| {
            if set.insert(Key(value.clone())) {
                self.heap += value.memory() + 2 * size_of::<usize>();
            }
        };
        match &mut self.state {
            State::Count(count) => *count += 1,
            State::First { by, best } => {
                let rank = by.map_or(&Value::Null, |by| row.get(by.column));
                let descending = by.is_some_and(|by| by.descending);
                work.add(rank.memory())?;
                if best.as_ref().is_none_or(|(_, best)| rank.sort_order(best, descending).is_lt()) {
                    *best = Some((value.or_null(), rank.clone()));
                    self.heap = value.memory() + rank.memory();
                }
            }
            _ if value.is_absent() => {}
            State::Fold { value, with } => *value = numbers.fold(*value, *with),
            State::Mean { sum, count } => numbers.for_each(|number| (*sum, *count) = (*sum + number, *count + 1.0)),
            State::Deviation { count, mean, squares } => {
                for number in numbers {
                    let distance = number - *mean;
                    *count += 1.0;
                    *mean += distance / *count;
                    *squares += distance * (number - *mean);
                }
            }
            State::Quantile { numbers: kept, .. } => {
                kept.extend(numbers.filter(|number| !number.is_nan()));
                self.heap = kept.capacity() * size_of::<f64>();
            }
            State::Distinct(set) => remember(set, value),
            State::List(set) => value.items().iter().for_each(|item| remember(set, item)),
            State::LeastHashes(hashes) => {
                let mut hasher = DefaultHasher::new();
                value.hash_into(&mut hasher);
                hashes.insert(hasher.finish());
                if hashes.len() > HASHES {
                    hashes.pop_last();
                }
                self.heap = hashes.len().max(8) * 2 * size_of::<u64>();
            }
            State::Sample { size, seen, values } => {
                *seen += 1;
                if values.len() < *size {
                    self.heap += value.memory();
                    values.push(value.clone());
                } else if let Some(replaced) = values.get_mut(chance.u64(..*seen) as usize) {
                    self.heap = self.heap + value.memory() - replaced.memory();
                    *replaced = value.clone();
                }
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Value {
        Value::Number(match self.state {
            State::Count(count) => count as f64,
            State::Fold { value, .. } => value,
            State::Mean { sum, count } => sum / count,
            State::Deviation { count, squares, .. } if count > 1.0 => (squares / (count - 1.0)).sqrt(),
            State::Deviation { .. } => 0.0,
            State::Quantile { numbers, .. } if numbers.is_empty() => f64::NAN,
            State::Quantile { share, mut numbers } => {
                let rank = ((share * numbers.len() as f64).ceil() as usize).clamp(1, numbers.len());
                *numbers.select_nth_unstable_by(rank - 1, f64::total_cmp).1
            }
            State::Distinct(set) => set.len() as f64,
            State::LeastHashes(hashes) => match hashes.last() {
                Some(&last) if hashes.len() == HASHES => ((HASHES - 1) as f64 * u64::MAX as f64 / last as f64).round(),
                _ => hashes.len() as f64,
            },
            State::List(set) => return Value::List(set.into_iter().map(|key| key.0).collect()),
            State::First { best, .. } => return best.map_or(Value::Null, |(value, _)| value),
            State::Sample { values, .. } => return Value::List(values),
        })
    }
}
