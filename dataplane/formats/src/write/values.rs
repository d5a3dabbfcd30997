//! Writes one value. Collections go out member by member, unless `compact` has a shorter record for them.

use std::io::{self, Write};

use redshank_store::{Kind, Millis, Shape, ValueRef};

use super::items::{self, Item};
use super::output::Output;
use super::stream;
use crate::array;
use crate::layout::{Version, opcode, tag};
use crate::module;

#[inline]
pub fn plain_tag(shape: Shape) -> u8 {
    match shape.kind {
        Kind::String => tag::STRING,
        Kind::List => tag::LIST,
        Kind::Set => tag::SET,
        Kind::SortedSet => tag::ZSET,
        Kind::Stream => tag::STREAM_2,
        Kind::Bloom | Kind::Json | Kind::VectorSet | Kind::Suggestions => tag::MODULE,
        Kind::Array => tag::ARRAY,
        Kind::Hash if shape.field_deadline.is_some() => tag::VALKEY_HASH_DEADLINES,
        Kind::Hash => tag::HASH,
    }
}

#[inline]
pub fn tag_of(value: ValueRef) -> u8 {
    match value {
        ValueRef::Stream(stream) => stream::tag_of(stream),
        value => plain_tag(items::shape_of(value)),
    }
}

/// The oldest version that has this tag, of those that we write.
pub fn version_for(tag: u8) -> Version {
    match tag {
        tag::VALKEY_HASH_DEADLINES => Version::VALKEY_9,
        tag::REDIS_HASH_DEADLINES => Version::REDIS_7_4,
        tag::STREAM_3 => Version::REDIS_7_2,
        tag::STREAM_5 | tag::ARRAY => Version::REDIS_8_8,
        _ => Version::COMMON,
    }
}

pub fn value(out: &mut Output<impl Write>, version: Version, tag: u8, value: ValueRef) -> io::Result<()> {
    match value {
        ValueRef::String(bytes) => out.string(bytes),
        ValueRef::Stream(stream) => stream::write(out, version, tag, stream),
        ValueRef::Bloom(bloom) => module::bloom::write(out, bloom),
        ValueRef::Json(document) => module::json::write(out, document),
        ValueRef::VectorSet(set) => module::vector_set::write(out, set),
        ValueRef::Suggestions(suggestions) => module::suggestions::write(out, suggestions),
        ValueRef::Array(elements) => array::write(out, elements),
        collection => {
            let members = Members::begin(out, tag, items::shape_of(collection));
            items::of_value(collection, |item| members.write(out, item))
        }
    }
}

/// Writes a value as its length and then its items.
pub struct Members {
    tag: u8,
    /// The earliest deadline of a field.
    earliest: Millis,
}

impl Members {
    pub fn begin(out: &mut Output<impl Write>, tag: u8, shape: Shape) -> Self {
        let earliest = shape.field_deadline.unwrap_or_default();
        if tag == tag::REDIS_HASH_DEADLINES {
            out.millis(earliest);
        }
        out.count(shape.len);
        Self { tag, earliest }
    }

    #[inline]
    pub fn write(&self, out: &mut Output<impl Write>, item: Item) -> io::Result<()> {
        match item {
            Item::Bytes(bytes) => out.raw(bytes),
            Item::Element(text) | Item::Member(text) => out.string(text),
            Item::Scored(member, score) => out.string(member).map(|()| out.array(score.to_le_bytes())),
            Item::Field(field) => {
                if self.tag == tag::REDIS_HASH_DEADLINES {
                    out.length(field.deadline.map_or(0, |deadline| deadline.0.abs_diff(self.earliest.0) + 1));
                }
                out.string(field.name)?;
                out.string(field.value)?;
                if self.tag == tag::VALKEY_HASH_DEADLINES {
                    out.millis(field.deadline.unwrap_or(Millis(-1)));
                }
                Ok(())
            }
        }
    }
}

/// The tag that stands for the same type in a given version, if one does.
#[inline]
pub fn tag_in(version: Version, tag: u8) -> Option<u8> {
    match tag {
        tag::VALKEY_HASH_DEADLINES if version.is_redis_from(Version::REDIS_7_4) => Some(tag::REDIS_HASH_DEADLINES),
        tag::VALKEY_HASH_DEADLINES if !version.is_valkey() => None,
        tag::STREAM_5 | tag::ARRAY if !version.is_redis_from(Version::REDIS_8_8) => None,
        tag::STREAM_2 | tag::STREAM_3 if version < Version::COMMON => Some(tag::STREAM_1),
        tag::STREAM_3 if version < Version::REDIS_7_2 => Some(tag::STREAM_2),
        _ => Some(tag),
    }
}

pub fn functions(out: &mut Output<impl Write>, libraries: &[impl AsRef<[u8]>]) -> io::Result<()> {
    libraries.iter().try_for_each(|source| {
        out.byte(opcode::FUNCTION);
        out.string(source.as_ref())
    })
}
