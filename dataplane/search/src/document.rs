//! Reads fields from a hash or a JSON document.

use redshank_json::{Node, Path, View};
use redshank_resp::number::parse_double;
use redshank_store::{
    Entry, Kind, Millis,
    value::{Hash, Json},
};
use smallvec::SmallVec;

use crate::{Error, Result, error::shown, findings::Cell};

/// Where a document has a value: a field of a hash, or a path.
#[derive(Clone)]
pub struct Source {
    pub text: Vec<u8>,
    path: Option<Path>,
}

impl Source {
    pub fn new(text: &[u8], kind: Kind) -> Result<Self> {
        let invalid = |error| Error::new(format_args!("Invalid JSONPath '{}': {error}", shown(text)));
        let path = (kind == Kind::Json).then(|| Path::parse(text)).transpose().map_err(invalid)?;
        Ok(Self { text: text.into(), path })
    }

    /// For a name in a query that the schema lacks. Only one that begins with `$` is a path.
    pub fn of_query(text: &[u8], kind: Kind) -> Result<Self> {
        Self::new(text, if text.starts_with(b"$") { kind } else { Kind::Hash })
    }
}

#[derive(Clone, Copy)]
pub enum Document<'a> {
    /// Without the fields that lapsed before this instant.
    Hash(&'a Hash, Millis),
    Json(Node<'a>),
}

#[derive(Clone, Copy)]
pub enum Datum<'a> {
    Bytes(&'a [u8]),
    Node(Node<'a>),
}

impl Datum<'_> {
    /// As a reply shows it. A null has nothing to show.
    fn text(self) -> Option<Vec<u8>> {
        match self {
            Self::Bytes(bytes) => Some(bytes.into()),
            Self::Node(node) => match node.view() {
                View::Null => None,
                View::String(text) => Some(text.into()),
                View::Bool(value) => Some(if value { b"1" } else { b"0" }.into()),
                _ => Some(json_text([node], false)),
            },
        }
    }
}

pub fn number_of(node: Node) -> Option<f64> {
    match node.view() {
        View::Int(number) => Some(number as f64),
        View::Unsigned(number) => Some(number as f64),
        View::Float(number) => Some(number),
        _ => None,
    }
}

fn json_text<'a>(nodes: impl IntoIterator<Item = Node<'a>>, as_list: bool) -> Vec<u8> {
    let mut text = Vec::from_iter(as_list.then_some(b'['));
    for (at, node) in nodes.into_iter().enumerate() {
        text.extend((at > 0).then_some(b','));
        node.write_text(&mut text);
    }
    text.extend(as_list.then_some(b']'));
    text
}

impl<'a> Document<'a> {
    /// A hash whose fields have all lapsed is none.
    pub fn of(entry: &'a Entry, horizon: Millis) -> Option<Self> {
        let is_live = |hash: &&Hash| {
            !hash.next_deadline().is_some_and(|it| it.has_passed(horizon)) || hash.expired(horizon).count() < hash.len()
        };
        let json = || Some(Self::Json(entry.get::<Json>()?.document().root()));
        entry.get().filter(is_live).map(|hash| Self::Hash(hash, horizon)).or_else(json)
    }

    pub(crate) fn select(self, source: &Source) -> Result<SmallVec<[Datum<'a>; 1]>> {
        Ok(match (self, &source.path) {
            (Self::Hash(hash, horizon), _) => {
                let has_lapsed = hash.next_deadline().is_some_and(|it| it.has_passed(horizon))
                    && hash.deadline(&source.text).is_some_and(|it| it.has_passed(horizon));
                hash.get(&source.text).filter(|_| !has_lapsed).map(Datum::Bytes).into_iter().collect()
            }
            (Self::Json(root), Some(path)) => path.select(root)?.into_iter().map(Datum::Node).collect(),
            (Self::Json(_), None) => SmallVec::new(),
        })
    }

    /// The first value, or with `as_list` all that a path matches as a JSON array.
    pub(crate) fn text(self, source: &Source, as_list: bool) -> Result<Option<Vec<u8>>> {
        match (self, &source.path) {
            (Self::Json(root), Some(path)) if as_list => {
                Ok(Some(path.select(root)?).filter(|nodes| !nodes.is_empty()).map(|nodes| json_text(nodes, true)))
            }
            _ => Ok(self.select(source)?.first().and_then(|datum| datum.text())),
        }
    }

    /// The first value. A hash's is a number only if `is_numeric`.
    pub(crate) fn cell(self, source: &Source, is_numeric: bool) -> Result<Cell> {
        let Some(&datum) = self.select(source)?.first() else { return Ok(Cell::Missing) };
        let number = match datum {
            Datum::Bytes(bytes) => parse_double(bytes).filter(|_| is_numeric),
            Datum::Node(node) => number_of(node),
        };
        Ok(number.map(Cell::Number).or_else(|| datum.text().map(Cell::Text)).unwrap_or(Cell::Missing))
    }

    /// All of it, as names and values.
    pub fn contents(self, as_list: bool) -> Vec<(Vec<u8>, Vec<u8>)> {
        match self {
            Self::Hash(hash, horizon) => {
                let live = hash.iter().filter(|field| !field.deadline.is_some_and(|it| it.has_passed(horizon)));
                live.map(|field| (field.name.into(), field.value.into())).collect()
            }
            Self::Json(root) => vec![(b"$".into(), json_text([root], as_list))],
        }
    }
}
