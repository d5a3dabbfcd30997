//! What a document has for a field, checked against the field's type. A value of the wrong type keeps the whole document
//! out of the index.

use std::borrow::Cow;

use redshank_json::{Node, View};
use redshank_resp::number::parse_double;
use redshank_vector::Space;
use smallvec::SmallVec;

use crate::{
    Error, Result,
    definition::{Field, FieldType},
    document::{Datum, Document, number_of},
    error::shown,
    query::Point,
};

#[derive(Hash)]
pub enum Values<'a> {
    Missing,
    Texts(SmallVec<[&'a [u8]; 1]>),
    /// The bits of numbers, or of a latitude and a longitude for each point.
    Numbers(SmallVec<[u64; 2]>),
    /// One after another.
    Vectors(Cow<'a, [u8]>),
}

impl<'a> Values<'a> {
    pub fn of(document: Document<'a>, field: &Field) -> Result<Self> {
        let mut data = document.select(&field.source)?;
        data.retain(|datum| !is_null(*datum));
        if data.is_empty() {
            return Ok(Self::Missing);
        }
        let items = data.iter().flat_map(|&datum| elements(datum)).filter(|datum| !is_null(*datum));
        let values = match field.kind {
            FieldType::Text { .. } => items.map(string).collect::<Option<_>>().map(Self::Texts),
            FieldType::Tag { .. } => items.map(tag).collect::<Option<_>>().map(Self::Texts),
            FieldType::Numeric => {
                items.map(|it| number(it).map(f64::to_bits)).collect::<Option<_>>().map(Self::Numbers)
            }
            FieldType::Geo => items.map(|it| Point::parse(string(it)?)).collect::<Option<Vec<_>>>().map(|points| {
                Self::Numbers(points.iter().flat_map(|it| [it.latitude, it.longitude]).map(f64::to_bits).collect())
            }),
            FieldType::Vector(vector) => vectors(&data, vector.space).map(Self::Vectors),
        };
        values.ok_or_else(|| {
            Error::new(format_args!("Invalid {} value in the field `{}`", field.kind.name(), shown(&field.name)))
        })
    }
}

fn is_null(datum: Datum) -> bool {
    matches!(datum, Datum::Node(node) if matches!(node.view(), View::Null))
}

/// Those of an array, or else the value itself.
fn elements(datum: Datum) -> SmallVec<[Datum; 1]> {
    match datum {
        Datum::Node(node) if let View::Array(elements) = node.view() => elements.map(Datum::Node).collect(),
        _ => [datum].into(),
    }
}

fn string(datum: Datum<'_>) -> Option<&[u8]> {
    match datum {
        Datum::Bytes(bytes) => Some(bytes),
        Datum::Node(node) if let View::String(text) = node.view() => Some(text.as_bytes()),
        Datum::Node(_) => None,
    }
}

fn tag(datum: Datum<'_>) -> Option<&[u8]> {
    match datum {
        Datum::Node(node) if let View::Bool(value) = node.view() => Some(if value { b"true" } else { b"false" }),
        _ => string(datum),
    }
}

fn number(datum: Datum) -> Option<f64> {
    match datum {
        Datum::Bytes(bytes) => parse_double(bytes),
        Datum::Node(node) => number_of(node),
    }
}

fn vectors<'a>(data: &[Datum<'a>], space: Space) -> Option<Cow<'a, [u8]>> {
    let encoded = |node: Node| match node.view() {
        View::Array(elements) => {
            space.encode(&elements.take(space.dimensions + 1).map(number_of).collect::<Option<Vec<_>>>()?)
        }
        _ => None,
    };
    let mut joined = Vec::new();
    for datum in data {
        match *datum {
            Datum::Bytes(bytes) => return (bytes.len() == space.size()).then_some(bytes.into()),
            Datum::Node(node) => joined.extend(encoded(node)?),
        }
    }
    Some(joined.into())
}
