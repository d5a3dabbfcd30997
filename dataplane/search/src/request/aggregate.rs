//! FT.AGGREGATE: its options, and what it loads of a document for the pipeline.

use std::time::Duration;

use redshank_aggregate::{Builder, Pipeline, step_len};

use super::Options;
use crate::{
    Definition, Document, Result, Window,
    document::Source,
    findings::{Cell, Row},
    query::Query,
    run::Plan,
    words::{Words, unknown, upper},
};

const SCORE: &[u8] = b"__score";

pub struct Aggregate {
    /// Each with whether a step computes with it.
    inputs: Vec<(Input, bool)>,
    loads_all: bool,
    as_lists: bool,
    pub window: Option<Window>,
}

enum Input {
    Key,
    Score,
    Distance(usize),
    /// With whether it is a number.
    Stored(Source, bool),
}

/// The steps, which can name parameters and distances that come after them.
pub struct Unresolved<'a> {
    steps: Vec<&'a [&'a [u8]]>,
    shows_scores: bool,
}

impl Aggregate {
    pub fn parse<'a>(mut words: Words<'a>, options: &mut Options<'a>) -> Result<(Self, Unresolved<'a>)> {
        let (mut rest, mut window) = (Unresolved { steps: Vec::new(), shows_scores: false }, None);
        loop {
            if let Some(len) = step_len(words.0) {
                rest.steps.extend(words.0.split_off(..len.clamp(1, words.0.len())));
                continue;
            }
            match words.take().map(upper).as_deref() {
                None => break,
                Some("ADDSCORES") => rest.shows_scores = true,
                Some("WITHCURSOR") => window = Some(Self::window(&mut words)?),
                Some(option) => options.take(option, &mut words)?,
            }
        }
        Ok((Self { inputs: Vec::new(), loads_all: false, as_lists: options.dialect >= 3, window }, rest))
    }

    fn window(words: &mut Words) -> Result<Window> {
        let mut window = Window { count: 1000, idle: Duration::MAX };
        loop {
            match () {
                () if words.accept("COUNT") => window.count = words.count_in("COUNT", 1..=u32::MAX as usize)?,
                () if words.accept("MAXIDLE") => {
                    window.idle = Duration::from_millis(words.count_in("MAXIDLE", 1..=u32::MAX as usize)? as u64)
                }
                () => return Ok(window),
            }
        }
    }

    /// Gives the pipeline, and whether it needs scores.
    pub fn resolve(
        &mut self,
        rest: Unresolved,
        options: &Options,
        query: &Query,
        definition: &Definition,
    ) -> Result<(Pipeline, bool)> {
        let distances = query.probes.iter().filter_map(|probe| probe.name.as_deref());
        let shown: Vec<_> = distances.chain(rest.shows_scores.then_some(SCORE)).collect();
        let attributes = definition.fields.iter().map(|field| &field.name[..]).chain(shown.iter().copied());
        let parameters = options.parameters.iter().map(|(name, value)| (name.to_vec(), value.to_vec()));
        let mut builder = Builder::new(attributes.map(Vec::from).collect(), parameters.collect());
        shown.iter().for_each(|name| builder.show(name));
        for mut step in rest.steps {
            builder.take_step(&mut step)?;
            step.first().map_or(Ok(()), |word| Err(unknown(word)))?;
        }
        let pipeline = builder.finish()?;
        let input = |name: &Vec<u8>| match (&name[..], query.probe_named(name)) {
            (_, Some(probe)) => Ok(Input::Distance(probe)),
            (b"__key", _) => Ok(Input::Key),
            (SCORE, _) if rest.shows_scores => Ok(Input::Score),
            _ => definition.source_of(name).map(|(source, is_numeric)| Input::Stored(source, is_numeric)),
        };
        let inputs = pipeline.inputs().iter().enumerate().map(|(at, name)| Ok((input(name)?, pipeline.is_operand(at))));
        self.inputs = inputs.collect::<Result<_>>()?;
        self.loads_all = pipeline.loads_all();
        Ok((pipeline, rest.shows_scores))
    }

    pub fn load(&self, plan: &Plan, document: Document, row: &mut Row) -> Result {
        let mut size = 0;
        for (input, is_operand) in &self.inputs {
            let cell = match input {
                Input::Key => Cell::Text(row.key.clone()),
                Input::Score => Cell::Number(row.score),
                Input::Distance(probe) => row.distance(*probe).clone(),
                Input::Stored(source, false) if self.as_lists && !is_operand => {
                    document.text(source, true)?.map_or(Cell::Missing, Cell::Text)
                }
                Input::Stored(source, is_numeric) => match document.cell(source, *is_numeric)? {
                    Cell::Missing if !document.select(source)?.is_empty() => Cell::Null,
                    cell => cell,
                },
            };
            size += cell.size();
            plan.check_size(size)?;
            row.inputs.push(cell);
        }
        if self.loads_all {
            row.fields = document.contents(self.as_lists);
        }
        Ok(())
    }

    /// Whether a row from another shard has what this one would have loaded.
    pub fn fits(&self, row: &Row) -> bool {
        row.inputs.len() == self.inputs.len()
    }
}
