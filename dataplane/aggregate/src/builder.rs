//! From the steps of a command to a pipeline, in which each name has become a column of the row.
//!
//! Until the first GROUPBY, a row stands for a document, and naming an attribute loads it. Each GROUPBY starts a new
//! set of columns.

use std::collections::HashSet;

use indexmap::IndexSet;

use crate::error::quoted;
use crate::limits::{PROPERTIES, SAMPLE, SORT_KEYS, STEPS};
use crate::run::{Arrangement, Grouping, Reducer, SortKey, Step};
use crate::syntax::{self, Clause, Reader, Reduce, Words};
use crate::value::parse_number;
use crate::{Error, Expression, Limits, Run};

pub struct Builder {
    parameters: Vec<(Vec<u8>, Vec<u8>)>,
    columns: Columns,
    steps: Vec<Step>,
    taken: usize,
}

pub struct Pipeline {
    columns: Columns,
    steps: Vec<Step>,
}

#[derive(Default)]
struct Columns {
    attributes: HashSet<Vec<u8>>,
    /// Of the rows that leave the last step so far.
    names: IndexSet<Vec<u8>>,
    grouped: bool,
    inputs: Vec<Vec<u8>>,
    /// The column of each input, in ascending order.
    places: Vec<usize>,
    /// The columns of a document's row that a step names.
    operands: HashSet<usize>,
    loads_all: bool,
}

impl Columns {
    fn add(&mut self, name: &[u8]) -> Result<usize, Error> {
        let (column, _) = self.names.insert_full(name.to_vec());
        PROPERTIES.check(self.names.len()).map(|()| column)
    }

    fn load(&mut self, source: &[u8], name: &[u8]) -> usize {
        let (column, is_new) = self.names.insert_full(name.to_vec());
        if is_new {
            self.inputs.push(source.to_vec());
            self.places.push(column);
        }
        column
    }

    fn find(&mut self, name: &[u8]) -> Result<usize, Error> {
        let column = self.find_or_load(name)?;
        if !self.grouped {
            self.operands.insert(column);
        }
        Ok(column)
    }

    fn find_or_load(&mut self, name: &[u8]) -> Result<usize, Error> {
        match self.names.get_index_of(name) {
            Some(column) => Ok(column),
            None if self.grouped => Err(Error::NotInPipeline(quoted(name))),
            None if self.loads_all || name == b"__key" || self.attributes.contains(name) => {
                PROPERTIES.check(self.names.len() + 1).map(|()| self.load(name, name))
            }
            None => Err(Error::unknown_property(name)),
        }
    }
}

impl Builder {
    /// `attributes` are the names that a step may use without a LOAD, as it always may `__key`. `parameters` are
    /// those of PARAMS, for `$name` in expressions.
    pub fn new(attributes: Vec<Vec<u8>>, parameters: Vec<(Vec<u8>, Vec<u8>)>) -> Self {
        let columns = Columns { attributes: attributes.into_iter().collect(), ..Columns::default() };
        Self { parameters, columns, steps: Vec::new(), taken: 0 }
    }

    /// Makes an attribute a column of the reply, as if it had been loaded. It is called before the steps.
    pub fn show(&mut self, name: &[u8]) {
        if !self.columns.grouped {
            self.columns.load(name, name);
        }
    }

    /// If `words` begins with a step, takes it off the front and gives true.
    pub fn take_step(&mut self, words: &mut &[&[u8]]) -> Result<bool, Error> {
        let Some((clause, len)) = syntax::clause(words)? else { return Ok(false) };
        self.taken += 1;
        STEPS.check(self.taken)?;
        match clause {
            Clause::LoadAll | Clause::Load(_) if self.columns.grouped => return Err(Error::LateLoad),
            Clause::LoadAll => self.columns.loads_all = true,
            Clause::Load(fields) => self.load(fields)?,
            Clause::Group { properties, reducers } => self.group(properties, &reducers)?,
            Clause::Sort { keys, max } => self.sort(keys, max)?,
            Clause::Apply { expression, name } => {
                let expression = self.expression(expression)?;
                self.steps.push(Step::Apply(expression, self.columns.add(name)?));
            }
            Clause::Filter(expression) => {
                let expression = self.expression(expression)?;
                self.steps.push(Step::Filter(expression));
            }
            Clause::Limit { offset: 1.., count: 0 } => return Err(Error::OffsetOfNothing),
            Clause::Limit { offset, count } => self.arrange(|_| true, |it| (it.offset, it.count) = (offset, count)),
        }
        *words = &words[len..];
        Ok(true)
    }

    pub fn finish(self) -> Result<Pipeline, Error> {
        Ok(Pipeline { columns: self.columns, steps: self.steps })
    }

    fn expression(&mut self, text: &[u8]) -> Result<Expression, Error> {
        Expression::with_parameters(text, &self.parameters, &mut |name| self.columns.find(name))
    }

    fn load(&mut self, fields: Words) -> Result<(), Error> {
        let mut reader = Reader { step: "LOAD", rest: fields };
        while !reader.rest.is_empty() {
            let source = bare(reader.word()?);
            self.columns.load(source, reader.alias()?.unwrap_or(source));
            PROPERTIES.check(self.columns.names.len())?;
        }
        Ok(())
    }

    fn sort(&mut self, words: Words, max: Option<usize>) -> Result<(), Error> {
        let mut reader = Reader { step: "SORTBY", rest: words };
        let mut keys = Vec::new();
        while keys.is_empty() || !reader.rest.is_empty() {
            let word = reader.word()?;
            let name = word.strip_prefix(b"@").ok_or_else(|| Error::Direction(quoted(word)))?;
            keys.push(SortKey { column: self.columns.find(name)?, descending: reader.descending() });
            SORT_KEYS.check(keys.len())?;
        }
        let change = |arrangement: &mut Arrangement| {
            arrangement.keys = keys;
            arrangement.count = max.filter(|max| *max > 0).unwrap_or(arrangement.count);
        };
        // A LIMIT that came earlier is for this sort, and must not cut the rows before they have their keys.
        if let Some(at) = self.open_arrangement(|earlier| earlier.keys.is_empty()) {
            self.steps[at..].rotate_left(1);
        }
        self.arrange(|earlier| earlier.keys.is_empty(), change);
        Ok(())
    }

    /// Where the last SORTBY or LIMIT is, if no GROUPBY has come since and it suits.
    fn open_arrangement(&self, suits: fn(&Arrangement) -> bool) -> Option<usize> {
        let at = self.steps.iter().rposition(|step| matches!(step, Step::Arrange(_) | Step::Group(_)))?;
        matches!(&self.steps[at], Step::Arrange(arrangement) if suits(arrangement)).then_some(at)
    }

    /// SORTBY and LIMIT are one step, in either order.
    fn arrange(&mut self, suits: fn(&Arrangement) -> bool, change: impl FnOnce(&mut Arrangement)) {
        if let Some(Step::Arrange(arrangement)) = self.open_arrangement(suits).map(|at| &mut self.steps[at]) {
            return change(arrangement);
        }
        let mut arrangement = Arrangement::default();
        change(&mut arrangement);
        self.steps.push(Step::Arrange(arrangement));
    }

    fn group(&mut self, properties: Words, reduces: &[Reduce]) -> Result<(), Error> {
        PROPERTIES.check(properties.len() + reduces.len())?;
        let mut names = IndexSet::new();
        let mut add = |name: Vec<u8>| names.replace(name).map_or(Ok(()), |name| Err(Error::Repeated(quoted(&name))));
        let (mut keys, mut reducers) = (Vec::new(), Vec::new());
        for property in properties {
            let name = property.strip_prefix(b"@").ok_or_else(|| Error::BareProperty(quoted(property)))?;
            keys.push(self.columns.find(name)?);
            add(name.to_vec())?;
        }
        for reduce in reduces {
            reducers.push(self.reducer(reduce)?);
            add(reduce.name.map_or_else(|| generated_name(reduce), <[u8]>::to_vec))?;
        }
        self.columns.names = names;
        self.columns.grouped = true;
        self.steps.push(Step::Group(Grouping::new(keys, reducers)));
        Ok(())
    }

    fn reducer(&mut self, reduce: &Reduce) -> Result<Reducer, Error> {
        let mut reader = Reader { step: "REDUCE", rest: reduce.arguments };
        let mut column = |reader: &mut Reader| self.columns.find(bare(reader.word()?));
        let reducer = match &reduce.function.to_ascii_uppercase()[..] {
            b"COUNT" => Reducer::count(),
            b"COUNT_DISTINCT" => Reducer::count_distinct(column(&mut reader)?),
            b"COUNT_DISTINCTISH" => Reducer::estimate_distinct(column(&mut reader)?),
            b"SUM" => Reducer::sum(column(&mut reader)?),
            b"MIN" => Reducer::min(column(&mut reader)?),
            b"MAX" => Reducer::max(column(&mut reader)?),
            b"AVG" => Reducer::mean(column(&mut reader)?),
            b"STDDEV" => Reducer::deviation(column(&mut reader)?),
            b"TOLIST" => Reducer::list(column(&mut reader)?),
            b"QUANTILE" => {
                let column = column(&mut reader)?;
                let share = parse_number(reader.word()?).filter(|share| (0.0..=1.0).contains(share));
                Reducer::quantile(column, share.ok_or_else(|| reader.bad("Percentage must be between 0.0 and 1.0"))?)
            }
            b"FIRST_VALUE" => {
                let of = column(&mut reader)?;
                let by = reader.eat("BY").then(|| column(&mut reader)).transpose()?;
                Reducer::first(of, by.map(|column| SortKey { column, descending: reader.descending() }))
            }
            b"RANDOM_SAMPLE" => {
                let (column, size) = (column(&mut reader)?, reader.count()?);
                SAMPLE.check(size)?;
                Reducer::sample(column, size)
            }
            b"COLLECT" => return Err(Error::Unsupported("The reducer COLLECT")),
            _ => return Err(Error::UnknownReducer(quoted(reduce.function))),
        };
        if reader.rest.is_empty() { Ok(reducer) } else { Err(reader.bad("Too many arguments for the reducer")) }
    }
}

fn bare(property: &[u8]) -> &[u8] {
    property.strip_prefix(b"@").unwrap_or(property)
}

fn generated_name(reduce: &Reduce) -> Vec<u8> {
    let arguments: Vec<_> = reduce.arguments.iter().map(|argument| bare(argument)).collect();
    [b"__generated_alias", reduce.function, &arguments.join(&b',')].concat().to_ascii_lowercase()
}

impl Pipeline {
    /// What to fetch for each document, in order: attribute names, hash fields, JSON paths or `__key`.
    pub fn inputs(&self) -> &[Vec<u8>] {
        &self.columns.inputs
    }

    /// Whether a step computes with the input at this index. Any other is only shown.
    pub fn is_operand(&self, input: usize) -> bool {
        self.columns.places.get(input).is_some_and(|column| self.columns.operands.contains(column))
    }

    /// Whether the reply shows the pairs of `LOAD *`. After a GROUPBY it does not, and they need not be fetched.
    pub fn loads_all(&self) -> bool {
        self.columns.loads_all && !self.columns.grouped
    }

    pub fn start(self, limits: Limits) -> Run {
        Run::new(self.columns.places, self.steps, self.columns.names, limits)
    }
}
