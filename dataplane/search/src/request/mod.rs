//! The options of the commands that run a query. This file has those that they share.

pub mod aggregate;
pub mod search;
pub mod spelling;

use std::{collections::BTreeMap, time::Duration};

use crate::{
    Error, Index, Result,
    catalog::Synonyms,
    definition::{FieldId, FieldType},
    error::shown,
    query::{self, Circle, Node, Proximity, Query, Setting},
    run::Scorer,
    text::Language,
    words::{Words, bad_argument, upper},
};

const MOST_PARAMETERS: usize = 4096;
const MOST_FILTERS: usize = 32;

/// The server's settings.
#[derive(Clone, Copy)]
pub struct Limits {
    pub dialect: usize,
    /// Zero is no limit.
    pub timeout: Duration,
    pub search_results: usize,
    pub aggregate_results: usize,
    /// The terms that one pattern may stand for.
    pub expansions: usize,
    /// What one query may hold.
    pub bytes: usize,
}

pub struct Options<'a> {
    index: &'a Index,
    pub parameters: BTreeMap<&'a [u8], &'a [u8]>,
    pub dialect: usize,
    pub timeout: Duration,
    pub scorer: Scorer,
    pub is_verbatim: bool,
    language: Language,
    keeps_stop_words: bool,
    slop: u32,
    is_ordered: bool,
    fields: Option<&'a [&'a [u8]]>,
    filters: Vec<Node>,
}

impl<'a> Options<'a> {
    pub fn new(index: &'a Index, limits: &Limits) -> Self {
        Self {
            index,
            parameters: BTreeMap::new(),
            dialect: limits.dialect,
            timeout: limits.timeout,
            scorer: Scorer::default(),
            is_verbatim: false,
            language: index.definition.language,
            keeps_stop_words: false,
            slop: u32::MAX,
            is_ordered: false,
            fields: None,
            filters: Vec::new(),
        }
    }

    /// Takes the values of an option, or refuses it.
    pub fn take(&mut self, option: &str, words: &mut Words<'a>) -> Result {
        match option {
            "PARAMS" => self.take_parameters(words.list(option)?)?,
            "DIALECT" => self.dialect = words.count_in(option, 1..=4)?,
            "TIMEOUT" => self.timeout = Duration::from_millis(words.count(option)? as u64),
            "VERBATIM" => self.is_verbatim = true,
            "NOSTOPWORDS" => self.keeps_stop_words = true,
            "LANGUAGE" => self.language = Language::named(words.value(option)?)?,
            "SCORER" => self.scorer = Scorer::named(words.value(option)?)?,
            "SLOP" if words.accept("-1") => self.slop = u32::MAX,
            "SLOP" => self.slop = words.count(option)?.min(u32::MAX as usize) as u32,
            "INORDER" => self.is_ordered = true,
            "INFIELDS" => self.fields = Some(words.list(option)?).filter(|fields| !fields.is_empty()),
            "INKEYS" => self.filter(Node::Keys(words.list(option)?.iter().map(|key| key.to_vec()).collect()))?,
            "FILTER" => {
                let field = self.field(words.value(option)?, "NUMERIC")?;
                let bounds = query::bound(words.value(option)?, false).zip(query::bound(words.value(option)?, true));
                let (least, most) = bounds.ok_or_else(|| bad_argument(option, "Expected a number"))?;
                self.filter(query::range(field, least, most))?;
            }
            "GEOFILTER" => {
                let field = self.field(words.value(option)?, "GEO")?;
                let circle = [words.value(option)?, words.value(option)?, words.value(option)?, words.value(option)?];
                self.filter(Node::Circle(field, Circle::parse(circle)?))?;
            }
            // The count is always exact, and stems and synonyms are the expansions that there are.
            "WITHCOUNT" | "WITHOUTCOUNT" => {}
            "EXPANDER" if words.accept("SYNONYM") || words.accept("DEFAULT") || words.accept("SBSTEM") => {}
            "FORMAT" if words.accept("STRING") => {}
            "EXPANDER" | "FORMAT" => {
                return Err(Error::unsupported(format_args!("{option} {}", upper(words.value(option)?))));
            }
            "EXPLAINSCORE" | "PAYLOAD" => return Err(Error::unsupported(option)),
            _ => return Err(crate::words::unknown(option.as_bytes())),
        }
        Ok(())
    }

    fn take_parameters(&mut self, words: &'a [&'a [u8]]) -> Result {
        let (pairs, []) = words.as_chunks() else {
            return Err(bad_argument("PARAMS", "Expected pairs of a name and a value"));
        };
        if self.parameters.len() + pairs.len() > MOST_PARAMETERS {
            return Err(bad_argument("PARAMS", &format!("Expected at most {MOST_PARAMETERS}")));
        }
        for &[name, value] in pairs {
            if self.parameters.insert(name, value).is_some() {
                return Err(Error::new(format_args!("Duplicate parameter `{}`", shown(name))));
            }
        }
        Ok(())
    }

    fn filter(&mut self, node: Node) -> Result {
        self.filters.push(node);
        (self.filters.len() <= MOST_FILTERS).then_some(()).ok_or_else(|| bad_argument("FILTER", "There are too many"))
    }

    fn field(&self, name: &[u8], kind: &str) -> Result<FieldId> {
        let found = self.index.definition.field(name).filter(|(_, field)| FieldType::name(field.kind) == kind);
        found.map(|(id, _)| id).ok_or_else(|| Error::new(format_args!("`{}` is not a {kind} field", shown(name))))
    }

    pub fn query(&mut self, text: &[u8], synonyms: &Synonyms) -> Result<Query> {
        let definition = &self.index.definition;
        let is_wanted = |name: &[u8]| self.fields.is_none_or(|fields| fields.contains(&name));
        let fields =
            definition.fields.iter().enumerate().filter(|(_, field)| field.is_text() && is_wanted(&field.name));
        let setting = Setting {
            definition,
            synonyms,
            parameters: &self.parameters,
            dialect: self.dialect,
            language: self.language,
            is_verbatim: self.is_verbatim,
            keeps_stop_words: self.keeps_stop_words,
            proximity: (self.is_ordered || self.slop < u32::MAX)
                .then_some(Proximity { slop: self.slop, is_ordered: self.is_ordered }),
            fields: fields.map(|(id, _)| id).collect(),
        };
        let mut query = query::parse(text, &setting)?;
        self.filters.drain(..).for_each(|filter| query.restrict(filter));
        Ok(query)
    }
}
