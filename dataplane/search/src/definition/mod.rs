//! What FT.CREATE and FT.ALTER say: which keys an index covers, and its fields.

mod field;

pub use field::{Field, FieldType};
use redshank_aggregate::{Expression, Value};
use redshank_store::{Entry, Kind};

use crate::{
    Error, Result,
    document::{Document, Source},
    error::shown,
    text::{self, Language, StopWords},
    words::{Words, bad_argument, unknown, upper},
};

const MOST_FIELDS: usize = 1024;
const MOST_PREFIXES: usize = 1024;
const MOST_STOP_WORDS: usize = 4096;
/// They save memory in Redis. Here `NOOFFSETS` and `NOHL` forbid excerpts, and the others change nothing.
const OPTIONS: [&str; 5] = ["NOFREQS", "NOFIELDS", "NOOFFSETS", "NOHL", "MAXTEXTFIELDS"];

/// A field's place in the schema.
pub type FieldId = usize;

#[derive(Clone)]
pub struct Definition {
    pub(crate) kind: Kind,
    /// There is at least one, which may be empty.
    pub prefixes: Vec<Vec<u8>>,
    pub(crate) filter: Option<Filter>,
    pub(crate) language: Language,
    pub(crate) language_field: Option<Source>,
    pub(crate) score: f64,
    pub(crate) score_field: Option<Source>,
    pub(crate) payload_field: Option<Source>,
    /// Given only if they are not the usual ones.
    pub(crate) has_own_stop_words: bool,
    pub(crate) stop_words: StopWords,
    pub(crate) options: Vec<&'static str>,
    /// For FT.CREATE and each FT.ALTER: whether it leaves the keys that exist as they are.
    pub(crate) skips_scans: Vec<bool>,
    pub(crate) fields: Vec<Field>,
}

#[derive(Clone)]
pub(crate) struct Filter {
    pub text: Vec<u8>,
    expression: Expression,
    /// Each with whether it is a number. `None` is the key.
    inputs: Vec<Option<(Source, bool)>>,
}

impl Definition {
    /// `words` follow the index's name.
    pub(crate) fn parse(words: &[&[u8]]) -> Result<Self> {
        let (mut words, mut filter, mut sources) = (Words(words), None, [None; 3]);
        let mut it = Self {
            kind: Kind::Hash,
            prefixes: Vec::new(),
            filter: None,
            language: Language::default(),
            language_field: None,
            score: 1.0,
            score_field: None,
            payload_field: None,
            has_own_stop_words: false,
            stop_words: StopWords::default(),
            options: Vec::new(),
            skips_scans: vec![false],
            fields: Vec::new(),
        };
        loop {
            let word = words.take().ok_or_else(|| Error::new("No schema found"))?;
            match &*upper(word) {
                "SCHEMA" => break,
                "ON" if words.accept("HASH") => it.kind = Kind::Hash,
                "ON" if words.accept("JSON") => it.kind = Kind::Json,
                "ON" => return Err(bad_argument("ON", "Expected HASH or JSON")),
                "PREFIX" => {
                    it.prefixes = limited(&mut words, "PREFIX", MOST_PREFIXES)?.iter().map(|it| it.to_vec()).collect()
                }
                "FILTER" => filter = Some(words.value("FILTER")?),
                "LANGUAGE" => it.language = Language::named(words.value("LANGUAGE")?)?,
                "LANGUAGE_FIELD" => sources[0] = Some(words.value("LANGUAGE_FIELD")?),
                "SCORE" => it.score = words.number_in("SCORE", 0.0..=1.0)?,
                "SCORE_FIELD" => sources[1] = Some(words.value("SCORE_FIELD")?),
                "PAYLOAD_FIELD" => sources[2] = Some(words.value("PAYLOAD_FIELD")?),
                "STOPWORDS" => {
                    let list = limited(&mut words, "STOPWORDS", MOST_STOP_WORDS)?;
                    it.stop_words = StopWords(list.iter().map(|word| text::term(word)).collect());
                    it.has_own_stop_words = true;
                }
                "SKIPINITIALSCAN" => it.skips_scans[0] = true,
                name @ ("TEMPORARY" | "INDEXALL") => return Err(Error::unsupported(name)),
                name => it.options.push(OPTIONS.into_iter().find(|it| *it == name).ok_or_else(|| unknown(word))?),
            }
        }
        let [language, score, payload] = sources.map(|text| text.map(|text| Source::new(text, it.kind)).transpose());
        (it.language_field, it.score_field, it.payload_field) = (language?, score?, payload?);
        it.prefixes.extend(it.prefixes.is_empty().then(Vec::new));
        it.add_fields(words)?;
        it.filter = filter.map(|text| it.parse_filter(text)).transpose()?;
        Ok(it)
    }

    /// `words` follow the index's name in FT.ALTER.
    pub(crate) fn alter(&mut self, words: &[&[u8]]) -> Result {
        let mut words = Words(words);
        self.skips_scans.push(words.accept("SKIPINITIALSCAN"));
        if !(words.accept("SCHEMA") && words.accept("ADD")) {
            return Err(Error::new("ALTER must be followed by SCHEMA ADD"));
        }
        self.add_fields(words)
    }

    fn add_fields(&mut self, mut words: Words) -> Result {
        if words.0.is_empty() {
            return Err(Error::new("Fields arguments are missing"));
        }
        while !words.0.is_empty() {
            let field = Field::parse(&mut words, self.kind)?;
            if self.field(&field.name).is_some() {
                return Err(Error::new(format_args!("Duplicate field in schema - {}", shown(&field.name))));
            }
            if self.fields.len() == MOST_FIELDS {
                return Err(Error::new(format_args!("Schema is limited to {MOST_FIELDS} fields")));
            }
            self.fields.push(field);
        }
        Ok(())
    }

    fn parse_filter(&self, text: &[u8]) -> Result<Filter> {
        let mut names = Vec::new();
        let expression = Expression::parse(text, &mut |name| {
            names.push(name.to_vec());
            Ok(names.len() - 1)
        })?;
        let inputs = names.iter().map(|name| (name != b"__key").then(|| self.source_of(name)).transpose());
        Ok(Filter { text: text.into(), expression, inputs: inputs.collect::<Result<_>>()? })
    }

    pub(crate) fn field(&self, name: &[u8]) -> Option<(FieldId, &Field)> {
        self.fields.iter().enumerate().find(|(_, field)| field.name == name)
    }

    /// Where an attribute, a hash's field or a path is read from, and whether the schema says that it is a number.
    pub(crate) fn source_of(&self, name: &[u8]) -> Result<(Source, bool)> {
        match self.field(name) {
            Some((_, field)) => Ok((field.source.clone(), matches!(field.kind, FieldType::Numeric))),
            None => Ok((Source::of_query(name, self.kind)?, false)),
        }
    }

    #[inline]
    pub(crate) fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    /// The fields that the filter reads.
    pub(crate) fn filtered_by(&self) -> impl Iterator<Item = &[u8]> {
        self.filter.iter().flat_map(|filter| &filter.inputs).flatten().map(|(source, _)| &source.text[..])
    }

    /// A filter that cannot be evaluated admits nothing.
    pub(crate) fn admits(&self, entry: &Entry, document: Document) -> bool {
        let passes = |filter: &Filter| {
            let value = |input: &Option<(Source, bool)>| match input {
                Some((source, is_numeric)) => document.cell(source, *is_numeric).map_or(Value::Missing, Value::from),
                None => Value::Text(entry.key().into()),
            };
            filter.expression.holds(&filter.inputs.iter().map(value).collect::<Vec<_>>()).unwrap_or(false)
        };
        entry.kind() == self.kind && self.filter.as_ref().is_none_or(passes)
    }

    /// A document that names no known language has the index's.
    pub(crate) fn language_of(&self, document: Document) -> Language {
        let name = self.language_field.as_ref().and_then(|source| document.text(source, false).ok()?);
        name.and_then(|name| Language::named(&name).ok()).unwrap_or(self.language)
    }
}

fn limited<'a>(words: &mut Words<'a>, option: &str, most: usize) -> Result<&'a [&'a [u8]]> {
    let too_many = || bad_argument(option, &format!("Expected at most {most}"));
    Some(words.list(option)?).filter(|list| list.len() <= most).ok_or_else(too_many)
}
