//! FT.SEARCH: its options, what it loads of a document, and its reply.

use std::ops::Range;

use redshank_aggregate::number_text;
use redshank_resp::{Reply, number::DoubleText};

use super::{Limits, Options};
use crate::{
    Definition, Document, Error, Result,
    definition::FieldType,
    document::Source,
    error::shown,
    findings::{Cell, Findings, Row},
    query::Query,
    run::{Order, Plan},
    text::{
        self, Pattern,
        excerpt::{self, Summary, Tags, Token},
    },
    words::{Words, bad_argument, upper},
};

const MOST_RETURNED: usize = 4096;

pub struct Search {
    pub page: Range<usize>,
    has_content: bool,
    has_scores: bool,
    has_payloads: bool,
    has_sort_keys: bool,
    /// With no RETURN, the whole document follows these.
    returned: Vec<(Vec<u8>, Item)>,
    is_whole: bool,
    /// A path gives all its matches, as a JSON array.
    as_lists: bool,
    highlight: Option<(Names, Tags)>,
    summary: Option<(Names, Summary)>,
}

/// With none, it is all TEXT fields.
type Names = Vec<Vec<u8>>;

enum Item {
    Distance(usize),
    Stored(Source),
}

fn names(words: &mut Words) -> Result<Names> {
    let names = if words.accept("FIELDS") { words.list("FIELDS")? } else { &[] };
    Ok(names.iter().map(|name| name.to_vec()).collect())
}

fn highlight(words: &mut Words) -> Result<(Names, Tags)> {
    let names = names(words)?;
    let (open, close) =
        if words.accept("TAGS") { (words.value("TAGS")?, words.value("TAGS")?) } else { (&b"<b>"[..], &b"</b>"[..]) };
    Ok((names, Tags { open: open.into(), close: close.into() }))
}

fn summary(words: &mut Words) -> Result<(Names, Summary)> {
    let (names, mut summary) = (names(words)?, Summary { fragments: 3, len: 20, separator: b"... ".into() });
    loop {
        match () {
            () if words.accept("FRAGS") => summary.fragments = words.count_in("FRAGS", 1..=1024)?,
            () if words.accept("LEN") => summary.len = words.count_in("LEN", 1..=65_535)?,
            () if words.accept("SEPARATOR") => {
                let separator = Some(words.value("SEPARATOR")?).filter(|it| it.len() <= 1024);
                summary.separator =
                    separator.ok_or_else(|| bad_argument("SEPARATOR", "Expected at most 1024 bytes"))?.into();
            }
            () => return Ok((names, summary)),
        }
    }
}

impl Search {
    /// Takes the options, and gives what it needs of the query to be put right by [`Search::resolve`].
    pub fn parse<'a>(
        mut words: Words<'a>,
        options: &mut Options<'a>,
        limits: &Limits,
    ) -> Result<(Self, Unresolved<'a>)> {
        let mut rest = Unresolved::default();
        let mut it = Self {
            page: 0..10,
            has_content: true,
            has_scores: false,
            has_payloads: false,
            has_sort_keys: false,
            returned: Vec::new(),
            is_whole: true,
            as_lists: false,
            highlight: None,
            summary: None,
        };
        while let Some(option) = words.take().map(upper) {
            match &*option {
                "NOCONTENT" => it.has_content = false,
                "WITHSCORES" => it.has_scores = true,
                "WITHPAYLOADS" => it.has_payloads = true,
                "WITHSORTKEYS" => it.has_sort_keys = true,
                "LIMIT" => {
                    let (offset, count) = (words.count(&option)?, words.count(&option)?);
                    it.page = offset..offset + count;
                }
                "RETURN" => rest.returned = Some(words.list(&option)?),
                "SORTBY" => rest.sort = Some((words.value(&option)?, !words.accept("ASC") && words.accept("DESC"))),
                "HIGHLIGHT" => it.highlight = Some(highlight(&mut words)?),
                "SUMMARIZE" => it.summary = Some(summary(&mut words)?),
                _ => options.take(&option, &mut words)?,
            }
        }
        if it.page.start.max(it.page.len()) > limits.search_results {
            return Err(Error::new(format_args!("LIMIT exceeds maximum of {}", limits.search_results)));
        }
        it.as_lists = options.dialect >= 3;
        Ok((it, rest))
    }

    /// Gives the order of the results, and whether they need scores.
    pub fn resolve(&mut self, rest: Unresolved, query: &Query, definition: &Definition) -> Result<(Order, bool)> {
        let has_excerpts = self.highlight.is_some() || self.summary.is_some();
        if has_excerpts && definition.options.iter().any(|option| matches!(*option, "NOOFFSETS" | "NOHL")) {
            return Err(Error::new("Cannot use highlight/summarize because NOOFSETS was specified at index level"));
        }
        if has_excerpts && self.as_lists {
            return Err(Error::unsupported("HIGHLIGHT or SUMMARIZE with DIALECT 3 or 4"));
        }
        let item = |name: &[u8]| match query.probe_named(name) {
            Some(probe) => Ok(Item::Distance(probe)),
            None => definition.source_of(name).map(|(source, _)| Item::Stored(source)),
        };
        let mut returned = Words(rest.returned.unwrap_or_default());
        while let Some(name) = returned.take() {
            let shown = if returned.accept("AS") { returned.value("RETURN")? } else { name };
            if self.returned.len() == MOST_RETURNED {
                return Err(bad_argument("RETURN", &format!("Expected at most {MOST_RETURNED} fields")));
            }
            if self.returned.iter().all(|(known, _)| known != shown) {
                self.returned.push((shown.into(), item(name)?));
            }
        }
        self.is_whole = rest.returned.is_none();
        self.has_content &= self.is_whole || !self.returned.is_empty();
        let sort = rest.sort.map(|(name, is_descending)| (name.strip_prefix(b"@").unwrap_or(name), is_descending));
        if self.is_whole {
            let sorted = sort.map(|(name, _)| name).filter(|name| query.probe_named(name).is_none());
            for name in query.probes.iter().filter_map(|probe| probe.name.as_deref()).chain(sorted) {
                self.returned.push((name.into(), item(name)?));
            }
        }
        let order = match (sort, query.nearest) {
            (Some((name, is_descending)), _) => match (query.probe_named(name), definition.field(name)) {
                (Some(probe), _) => Order::Distance { probe, is_descending },
                (None, Some((field, _))) => Order::Field { field, is_descending },
                (None, None) => {
                    return Err(Error::new(format_args!("Property `{}` not loaded nor in schema", shown(name))));
                }
            },
            (None, Some(nearest)) => Order::Distance { probe: nearest.probe, is_descending: false },
            (None, None) => Order::Score,
        };
        Ok((order, self.has_scores || (matches!(order, Order::Score) && !self.page.is_empty())))
    }

    /// Completes a row, if that needs nothing of its document, and tells whether it did.
    pub fn complete(&self, row: &mut Row) -> bool {
        let distance = |(name, item): &(Vec<u8>, Item)| match item {
            Item::Distance(probe) => Some((name.clone(), text_of(row.distance(*probe))?)),
            Item::Stored(_) => None,
        };
        let fields = match (self.has_content, self.is_whole) {
            _ if self.has_payloads => None,
            (false, _) => Some(Vec::new()),
            (true, false) => self.returned.iter().map(distance).collect(),
            (true, true) => None,
        };
        fields.map(|fields| row.fields = fields).is_some()
    }

    pub fn load(&self, plan: &Plan, document: Document, row: &mut Row) -> Result {
        let definition = &plan.index.definition;
        if let Some(source) = definition.payload_field.as_ref().filter(|_| self.has_payloads) {
            row.payload = document.text(source, false)?;
        }
        if !self.has_content {
            return Ok(());
        }
        let mut size = 0;
        for (name, item) in &self.returned {
            let value = match item {
                Item::Distance(probe) => text_of(row.distance(*probe)),
                Item::Stored(source) => document
                    .text(source, self.as_lists)?
                    .map(|text| self.excerpt(plan, document, &source.text, text))
                    .transpose()?,
            };
            size += value.as_ref().map_or(0, Vec::len);
            plan.check_size(size)?;
            row.fields.extend(value.map(|value| (name.clone(), value)));
        }
        for (name, text) in if self.is_whole { document.contents(self.as_lists) } else { Vec::new() } {
            let is_payload = definition.payload_field.as_ref().is_some_and(|source| source.text == name);
            if !is_payload && self.returned.iter().all(|(known, _)| *known != name) {
                let text = self.excerpt(plan, document, &name, text)?;
                row.fields.push((name, text));
            }
        }
        Ok(())
    }

    /// The text that came from `source`, highlighted and summarised if that has been asked for its field.
    fn excerpt(&self, plan: &Plan, document: Document, source: &[u8], text: Vec<u8>) -> Result<Vec<u8>> {
        let definition = &plan.index.definition;
        let mut fields =
            definition.fields.iter().enumerate().filter(|_| self.highlight.is_some() || self.summary.is_some());
        let Some((id, field)) =
            fields.find(|(_, it)| matches!(it.kind, FieldType::Text { .. }) && it.source.text == source)
        else {
            return Ok(text);
        };
        let is_named = |names: &Names| names.is_empty() || names.contains(&field.name);
        let tags = self.highlight.as_ref().filter(|it| is_named(&it.0)).map(|it| &it.1);
        let summary = self.summary.as_ref().filter(|it| is_named(&it.0)).map(|it| &it.1);
        let (language, is_stemmed) = (definition.language_of(document), !field.has("NOSTEM"));
        let words = plan.query.scored_words().map(|(_, word)| word).filter(|word| word.fields.contains(&id));
        let patterns = words.flat_map(|word| word.patterns.iter().chain(word.stems.iter().filter(|_| is_stemmed)));
        let (exact, loose): (Vec<_>, Vec<_>) = patterns.partition(|pattern| pattern.is_exact());
        let exact: foldhash::HashSet<_> = exact.into_iter().map(Pattern::start).collect();
        let token = |(place, term): (Range<usize>, String)| {
            let is_match = exact.contains(term.as_bytes())
                || loose.iter().any(|pattern| pattern.matches(term.as_bytes()))
                || text::indexed_stem(&term, language).is_some_and(|stem| exact.contains(&*stem));
            Token { place, is_match }
        };
        let tokens: Vec<_> =
            text::words(&text).filter(|(_, term)| !definition.stop_words.0.contains(term)).map(token).collect();
        excerpt::render(&text, &tokens, tags, summary, plan.limits.bytes).ok_or_else(|| plan.too_large())
    }

    /// `findings` has only the rows of the page.
    pub fn write(&self, findings: &Findings, warnings: &[&str], out: &mut Reply) {
        let extras = [self.has_scores, self.has_payloads, self.has_sort_keys, self.has_content]
            .map(usize::from)
            .iter()
            .sum::<usize>();
        if !out.is_resp3() {
            out.array(1 + findings.rows.len() * (1 + extras));
            out.count(findings.total);
            return findings.rows.iter().for_each(|row| self.write_row(row, out));
        }
        out.map(5);
        out.named("attributes").array(0);
        out.named("format").status("STRING");
        out.named("results").array(findings.rows.len());
        for row in &findings.rows {
            out.map(2 + extras);
            self.write_row(row, out);
            out.named("values").array(0);
        }
        out.named("total_results").count(findings.total);
        out.named("warning").bulks(warnings.iter());
    }

    fn write_row(&self, row: &Row, out: &mut Reply) {
        fn part<'r>(out: &'r mut Reply, name: &str) -> &'r mut Reply {
            if out.is_resp3() { out.named(name) } else { out }
        }
        part(out, "id").bulk(&row.key);
        if self.has_scores {
            part(out, "score").double(row.score);
        }
        if self.has_payloads {
            part(out, "payload").bulk_or_null(row.payload.as_ref());
        }
        if self.has_sort_keys {
            part(out, "sortkey").bulk_or_null(match &row.rank {
                Cell::Missing | Cell::Null => None,
                Cell::Number(number) => Some([b"#", DoubleText::new(*number).as_bytes()].concat()),
                Cell::Text(text) => Some([b"$", &text[..]].concat()),
            });
        }
        if self.has_content {
            part(out, "extra_attributes").map(row.fields.len());
            for (name, value) in &row.fields {
                out.bulk(name);
                out.bulk(value);
            }
        }
    }
}

/// The options that can name a distance, which only the query declares.
#[derive(Default)]
pub struct Unresolved<'a> {
    returned: Option<&'a [&'a [u8]]>,
    /// With whether it is descending.
    sort: Option<(&'a [u8], bool)>,
}

fn text_of(cell: &Cell) -> Option<Vec<u8>> {
    if let Cell::Number(number) = cell { Some(number_text(*number)) } else { None }
}
