//! One field of a schema.

use redshank_store::Kind;
use redshank_vector::{Algorithm, Element, Metric, Space};

use crate::{
    Error, Result,
    document::Source,
    error::shown,
    words::{Words, bad_argument, upper},
};

const MOST_DIMENSIONS: usize = 32_768;
const ELEMENTS: [(&str, Element); 6] = [
    ("FLOAT16", Element::Float16),
    ("BFLOAT16", Element::BFloat16),
    ("FLOAT32", Element::Float32),
    ("FLOAT64", Element::Float64),
    ("INT8", Element::Int8),
    ("UINT8", Element::Uint8),
];
const METRICS: [(&str, Metric); 3] = [("L2", Metric::L2), ("IP", Metric::InnerProduct), ("COSINE", Metric::Cosine)];

#[derive(Clone)]
pub struct Field {
    pub source: Source,
    /// What queries call it.
    pub name: Vec<u8>,
    pub kind: FieldType,
    /// Its options that take no value, as FT.INFO shows them.
    pub flags: Vec<&'static str>,
}

#[derive(Clone, Copy)]
pub enum FieldType {
    Text { weight: f64 },
    Tag { separator: Option<u8> },
    Numeric,
    Geo,
    Vector(VectorField),
}

#[derive(Clone, Copy)]
pub struct VectorField {
    pub space: Space,
    pub algorithm: Algorithm,
    pub ef_runtime: usize,
    pub epsilon: f64,
}

impl FieldType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Text { .. } => "TEXT",
            Self::Tag { .. } => "TAG",
            Self::Numeric => "NUMERIC",
            Self::Geo => "GEO",
            Self::Vector(_) => "VECTOR",
        }
    }

    fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Text { .. } => {
                &["SORTABLE", "UNF", "NOSTEM", "NOINDEX", "WITHSUFFIXTRIE", "INDEXEMPTY", "INDEXMISSING"]
            }
            Self::Tag { .. } => {
                &["CASESENSITIVE", "SORTABLE", "UNF", "NOINDEX", "WITHSUFFIXTRIE", "INDEXEMPTY", "INDEXMISSING"]
            }
            Self::Numeric | Self::Geo => &["SORTABLE", "UNF", "NOINDEX", "INDEXMISSING"],
            Self::Vector(_) => &["INDEXMISSING"],
        }
    }
}

impl Field {
    pub fn parse(words: &mut Words, document: Kind) -> Result<Self> {
        let source = Source::new(words.value("SCHEMA")?, document)?;
        let name = if words.accept("AS") { words.value("AS")?.to_vec() } else { source.text.clone() };
        let word =
            words.take().ok_or_else(|| Error::new(format_args!("Field `{}` does not have a type", shown(&name))))?;
        let mut kind = match &*upper(word) {
            "TEXT" => FieldType::Text { weight: 1.0 },
            "TAG" => FieldType::Tag { separator: (document == Kind::Hash).then_some(b',') },
            "NUMERIC" => FieldType::Numeric,
            "GEO" => FieldType::Geo,
            "VECTOR" => FieldType::Vector(VectorField::parse(words)?),
            "GEOSHAPE" => return Err(Error::unsupported("GEOSHAPE")),
            _ => return Err(Error::new(format_args!("Invalid field type for field `{}`", shown(&name)))),
        };
        let mut flags = Vec::new();
        loop {
            match &mut kind {
                FieldType::Text { weight } if words.accept("WEIGHT") => {
                    *weight = words.number_in("WEIGHT", 0.0..=1e9)?
                }
                FieldType::Text { .. } if words.accept("PHONETIC") => return Err(Error::unsupported("PHONETIC")),
                FieldType::Tag { separator } if words.accept("SEPARATOR") => match words.value("SEPARATOR")? {
                    &[byte] => *separator = Some(byte),
                    _ => return Err(Error::new("Tag separator must be a single character")),
                },
                _ => match kind.flags().iter().find(|flag| words.accept(flag)) {
                    Some(flag) => flags.extend(Some(*flag).filter(|flag| !flags.contains(flag))),
                    None => return Ok(Self { source, name, kind, flags }),
                },
            }
        }
    }

    pub fn has(&self, flag: &str) -> bool {
        self.flags.contains(&flag)
    }

    pub fn is_text(&self) -> bool {
        matches!(self.kind, FieldType::Text { .. })
    }
}

fn choice<T: Copy>(words: &mut Words, option: &str, choices: &[(&str, T)]) -> Result<T> {
    let name = upper(words.value(option)?);
    let unknown = || Error::unsupported(format_args!("The vector {option} `{name}`"));
    choices.iter().find(|(known, _)| *known == name).map(|(_, choice)| *choice).ok_or_else(unknown)
}

impl VectorField {
    fn parse(words: &mut Words) -> Result<Self> {
        let is_graph = choice(words, "algorithm", &[("FLAT", false), ("HNSW", true)])?;
        let mut options = Words(words.list("VECTOR")?);
        let (mut element, mut dimensions, mut metric) = (None, None, None);
        let (mut m, mut ef_construction, mut ef_runtime, mut epsilon) = (16, 200, 10, 0.01);
        while let Some(option) = options.take().map(upper) {
            match &*option {
                "TYPE" => element = Some(choice(&mut options, &option, &ELEMENTS)?),
                "DIM" => dimensions = Some(options.count_in(&option, 1..=MOST_DIMENSIONS)?),
                "DISTANCE_METRIC" => metric = Some(choice(&mut options, &option, &METRICS)?),
                // Memory grows with the vectors, so there is nothing to reserve.
                "INITIAL_CAP" | "BLOCK_SIZE" => _ = options.count(&option)?,
                "M" if is_graph => m = options.count_in(&option, 2..=512)?,
                "EF_CONSTRUCTION" if is_graph => ef_construction = options.count_in(&option, 1..=4096)?,
                "EF_RUNTIME" if is_graph => ef_runtime = options.count_in(&option, 1..=1_000_000)?,
                "EPSILON" if is_graph => epsilon = options.number_in(&option, 0.0..=1e9)?,
                _ => return Err(Error::unsupported(format_args!("The vector option `{option}`"))),
            }
        }
        let (Some(element), Some(dimensions), Some(metric)) = (element, dimensions, metric) else {
            return Err(bad_argument(
                "VECTOR",
                "Missing mandatory parameter: TYPE, DIM and DISTANCE_METRIC are needed",
            ));
        };
        let algorithm = if is_graph { Algorithm::Hnsw { m, ef_construction } } else { Algorithm::Flat };
        Ok(Self { space: Space { dimensions, element, metric }, algorithm, ef_runtime, epsilon })
    }

    /// The names of its element and its metric.
    pub fn names(&self) -> [&'static str; 2] {
        let element = ELEMENTS.iter().find(|it| it.1 == self.space.element).map(|it| it.0);
        [element, METRICS.iter().find(|it| it.1 == self.space.metric).map(|it| it.0)].map(Option::unwrap_or_default)
    }
}
