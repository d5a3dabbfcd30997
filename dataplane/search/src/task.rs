//! A parsed request, and the ways to run it: whole on one server, or in shares that are merged.

use std::{ops::Range, sync::Arc, time::Duration};

use redshank_aggregate::{Pipeline, Results};
use redshank_resp::Reply;

use crate::{
    Catalog, Data, Error, Findings, Index, Limits, Result,
    definition::{FieldId, FieldType},
    error::shown,
    findings::Row,
    request::{Options, aggregate::Aggregate, search::Search, spelling::Spelling},
    run::{Order, Plan},
    words::Words,
};

const UNFINISHED: &str = "The index has not yet read all the keys that were there before it";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Search,
    Aggregate,
    Spellcheck,
    TagValues,
    /// Counts the documents.
    Info,
}

/// How much of its findings a shard gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// What the reply could need.
    Share,
    /// Every row, so that a key which is on two nodes can be counted once.
    Everything,
}

/// How a cursor is read.
#[derive(Clone, Copy)]
pub struct Window {
    pub count: usize,
    pub idle: Duration,
}

enum Job {
    Search(Search),
    /// The pipeline can run once.
    Aggregate(Aggregate, Option<Pipeline>),
    Spellcheck(Spelling),
    TagValues(FieldId),
    Info,
}

pub struct Task {
    plan: Plan,
    job: Job,
    /// Zero is no limit.
    pub timeout: Duration,
}

pub enum Outcome {
    /// For [`Task::write`].
    Found(Findings),
    /// Of an aggregation, with its warnings and its cursor.
    Rows(Results, &'static [&'static str], Option<Window>),
}

fn warnings(unscanned: usize) -> &'static [&'static str] {
    if unscanned > 0 { &[UNFINISHED] } else { &[] }
}

impl Task {
    /// `words` follow the index's name.
    pub fn parse(verb: Verb, index: &Arc<Index>, words: &[&[u8]], catalog: &Catalog, limits: Limits) -> Result<Self> {
        let (mut words, mut options, definition) = (Words(words), Options::new(index, &limits), &index.definition);
        let (first, synonyms) = (words.take().unwrap_or_default(), catalog.synonyms(index));
        let (mut order, mut is_scored) = (Order::Score, false);
        let (job, query) = match verb {
            Verb::Search => {
                let (mut search, rest) = Search::parse(words, &mut options, &limits)?;
                let query = options.query(first, &synonyms)?;
                (order, is_scored) = search.resolve(rest, &query, definition)?;
                (Job::Search(search), query)
            }
            Verb::Aggregate => {
                let (mut aggregate, rest) = Aggregate::parse(words, &mut options)?;
                let query = options.query(first, &synonyms)?;
                let pipeline;
                (pipeline, is_scored) = aggregate.resolve(rest, &options, &query, definition)?;
                (Job::Aggregate(aggregate, Some(pipeline)), query)
            }
            Verb::Spellcheck => {
                let mut spelling = Spelling::parse(words, &mut options, catalog)?;
                spelling.resolve(&options.query(first, &synonyms)?)?;
                (Job::Spellcheck(spelling), options.query(b"*", &synonyms)?)
            }
            Verb::TagValues => match definition.field(first) {
                Some((id, field)) if matches!(field.kind, FieldType::Tag { .. }) => {
                    (Job::TagValues(id), options.query(b"*", &synonyms)?)
                }
                Some(_) => return Err(Error::new("Not a tag field")),
                None => return Err(Error::new(format_args!("No such field `{}`", shown(first)))),
            },
            Verb::Info => (Job::Info, options.query(b"*", &synonyms)?),
        };
        if query.nearest.is_some_and(|nearest| nearest.count > limits.search_results) {
            return Err(Error::new(format_args!("KNN exceeds maximum of {}", limits.search_results)));
        }
        let plan = Plan { index: index.clone(), query, order, scorer: is_scored.then_some(options.scorer), limits };
        Ok(Self { plan, job, timeout: options.timeout })
    }

    pub fn index(&self) -> &Arc<Index> {
        &self.plan.index
    }

    /// The query as a tree, line by line.
    pub fn explain(&self) -> Vec<String> {
        self.plan.query.explain(&self.plan.index.definition)
    }

    /// Fails if findings are larger than a query may be.
    pub fn check_size(&self, findings: &Findings) -> Result {
        self.plan.check_size(findings.size())
    }

    /// Does all of it, on a server that has all the data. `seed` is for random samples.
    pub fn run(&mut self, data: &mut impl Data, seed: u64) -> Result<Outcome> {
        let unscanned = self.plan.index.unscanned_count();
        match &mut self.job {
            Job::Search(search) => {
                Ok(Outcome::Found(Findings { unscanned, ..found(&self.plan, search, data, Some(&search.page))? }))
            }
            Job::Aggregate(aggregate, pipeline) => {
                let mut pipeline = start(pipeline, &self.plan, seed)?;
                let load = |document: crate::Document, row: &mut Row| aggregate.load(&self.plan, document, row);
                self.plan.start(data)?.stream(data, load, |row| push(&mut pipeline, row))?;
                Ok(Outcome::Rows(finish(pipeline, data)?, warnings(unscanned), aggregate.window))
            }
            _ => self.share(data, Extent::Share).map(Outcome::Found),
        }
    }

    /// Does one shard's part.
    pub fn share(&self, data: &mut impl Data, extent: Extent) -> Result<Findings> {
        let (plan, unscanned, mut findings) = (&self.plan, self.plan.index.unscanned_count(), Findings::default());
        let count = |data: &mut _, findings: &mut Findings| -> Result {
            let mut run = plan.start(data)?;
            let (total, hits) = run.best(data, if extent == Extent::Share { 0 } else { usize::MAX })?;
            let mut keep = keeper(plan, &mut findings.rows);
            findings.total = total;
            run.load(hits, data, &|_, _| Ok(()), &mut keep).map(drop)
        };
        match &self.job {
            Job::Search(search) => {
                let is_cut = extent == Extent::Share && plan.query.nearest.is_none();
                findings = found(plan, search, data, is_cut.then_some(&(0..search.page.end)))?;
            }
            Job::Aggregate(aggregate, _) => {
                let load = |document: crate::Document, row: &mut Row| aggregate.load(plan, document, row);
                plan.start(data)?.stream(data, load, keeper(plan, &mut findings.rows))?;
                findings.total = findings.rows.len();
            }
            Job::Spellcheck(spelling) => {
                count(data, &mut findings)?;
                for (at, (fields, pattern)) in spelling.sought.iter().enumerate() {
                    plan.start(data)?.tally(at, fields, Some(pattern), data, &mut findings)?;
                }
            }
            Job::TagValues(field) => plan.start(data)?.tally(0, &[*field], None, data, &mut findings)?,
            Job::Info => count(data, &mut findings)?,
        }
        Ok(Findings { unscanned, ..findings })
    }

    /// Does the rest, with the merged shares of all shards.
    pub fn conclude(&mut self, mut findings: Findings, data: &mut impl Data, seed: u64) -> Result<Outcome> {
        match self.plan.keep_nearest(&mut findings.rows) {
            Some(total) => findings.total = total,
            None => findings.rows.sort_unstable_by(|one, other| one.key.cmp(&other.key)),
        }
        match &mut self.job {
            Job::Search(search) => self.plan.keep_page(&mut findings.rows, &search.page),
            Job::Aggregate(aggregate, pipeline) => {
                let mut pipeline = start(pipeline, &self.plan, seed)?;
                for row in findings.rows {
                    data.pause()?;
                    aggregate.fits(&row).then_some(()).ok_or(Error::Changed)?;
                    if !push(&mut pipeline, row)? {
                        break;
                    }
                }
                return Ok(Outcome::Rows(finish(pipeline, data)?, warnings(findings.unscanned), aggregate.window));
            }
            _ => {}
        }
        Ok(Outcome::Found(findings))
    }

    /// The reply of all but FT.AGGREGATE and FT.INFO.
    pub fn write(&self, findings: &Findings, out: &mut Reply) {
        match &self.job {
            Job::Search(search) => search.write(findings, warnings(findings.unscanned), out),
            Job::Spellcheck(spelling) => spelling.write(findings, out),
            _ => {
                out.set(findings.tallies.len());
                findings.tallies.keys().for_each(|(_, tag)| out.bulk(tag));
            }
        }
    }
}

/// Collects rows, up to the limit of memory.
fn keeper<'a>(plan: &'a Plan, rows: &'a mut Vec<Row>) -> impl FnMut(Row) -> Result<bool> + 'a {
    let mut bytes = 0;
    move |row| {
        bytes += row.size();
        rows.push(row);
        plan.check_size(bytes).map(|()| true)
    }
}

/// The rows of a page, or all of them.
fn found(plan: &Plan, search: &Search, data: &mut impl Data, page: Option<&Range<usize>>) -> Result<Findings> {
    let (mut run, mut rows) = (plan.start(data)?, Vec::new());
    let (total, mut hits) = run.best(data, page.map_or(usize::MAX, |page| page.end))?;
    page.into_iter().for_each(|page| plan.keep_page(&mut hits, page));
    // A KNN query has judged its neighbours only just now.
    if plan.query.nearest.is_some() && hits.iter_mut().all(|hit| search.complete(&mut hit.row)) {
        return Ok(Findings { total, rows: hits.into_iter().map(|hit| hit.row).collect(), ..Findings::default() });
    }
    let wanted = hits.len();
    run.load(hits, data, &|document, row| search.load(plan, document, row), &mut keeper(plan, &mut rows))?;
    Ok(Findings { total: total - (wanted - rows.len()), rows, ..Findings::default() })
}

fn start(pipeline: &mut Option<Pipeline>, plan: &Plan, seed: u64) -> Result<redshank_aggregate::Run> {
    let limits = redshank_aggregate::Limits { rows: plan.limits.aggregate_results, bytes: plan.limits.bytes, seed };
    Ok(pipeline.take().ok_or(Error::Changed)?.start(limits))
}

fn push(pipeline: &mut redshank_aggregate::Run, row: Row) -> Result<bool> {
    Ok(pipeline.push(row.inputs.into_iter().map(Into::into).collect(), row.fields)?)
}

fn finish(pipeline: redshank_aggregate::Run, data: &mut impl Data) -> Result<Results> {
    let mut outcome = Ok(());
    let results = pipeline.finish(&mut || {
        outcome = data.pause();
        outcome.is_ok()
    });
    outcome.and(results.map_err(Error::from))
}
