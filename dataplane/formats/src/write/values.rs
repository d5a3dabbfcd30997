//! Writes one value. Collections go out member by member, which every server can read.

use std::io::{self, Write};

use redshank_store::value::FieldRef;
use redshank_store::{Kind, Millis, ValueRef};

use super::output::Output;
use super::stream;
use crate::layout::{Version, opcode, tag};
use crate::module;

pub fn plain_tag(kind: Kind, has_deadlines: bool) -> u8 {
    match kind {
        Kind::String => tag::STRING,
        Kind::List => tag::LIST,
        Kind::Set => tag::SET,
        Kind::SortedSet => tag::ZSET,
        Kind::Stream => tag::STREAM_2,
        Kind::Bloom => tag::MODULE,
        Kind::Hash if has_deadlines => tag::VALKEY_HASH_DEADLINES,
        Kind::Hash => tag::HASH,
    }
}

#[inline]
pub fn tag_of(value: ValueRef) -> u8 {
    match value {
        ValueRef::String(_) => tag::STRING,
        ValueRef::List(_) => tag::LIST,
        ValueRef::Set(_) => tag::SET,
        ValueRef::SortedSet(_) => tag::ZSET,
        ValueRef::Stream(stream) => stream::tag_of(stream),
        ValueRef::Bloom(_) => tag::MODULE,
        ValueRef::Hash(hash) => plain_tag(Kind::Hash, hash.next_deadline().is_some()),
    }
}

/// The oldest version that has this tag, of those that we write.
pub fn version_for(tag: u8) -> Version {
    match tag {
        tag::VALKEY_HASH_DEADLINES => Version::VALKEY_9,
        tag::STREAM_3 => Version::REDIS_7_2,
        _ => Version::COMMON,
    }
}

pub fn value(out: &mut Output<impl Write>, tag: u8, value: ValueRef) -> io::Result<()> {
    match value {
        ValueRef::String(bytes) => out.string(bytes),
        ValueRef::List(list) => {
            out.count(list.len());
            list.iter().try_for_each(|element| out.string(element))
        }
        ValueRef::Set(set) => {
            out.count(set.len());
            set.iter().try_for_each(|member| out.string(&member))
        }
        ValueRef::SortedSet(set) => {
            out.count(set.len());
            set.iter().try_for_each(|scored| out.string(scored.member).map(|()| out.array(scored.score.to_le_bytes())))
        }
        ValueRef::Stream(stream) => stream::write(out, tag, stream),
        ValueRef::Bloom(bloom) => module::write_bloom(out, bloom),
        ValueRef::Hash(hash) => {
            let members = Members::begin(out, tag, hash.len(), hash.next_deadline());
            hash.iter().try_for_each(|field| members.write(out, field))
        }
    }
}

/// Writes the members of a hash, a set or a sorted set, as the store keeps them.
pub struct Members {
    tag: u8,
    earliest: Millis,
}

impl Members {
    /// `earliest` is the earliest deadline of a field.
    pub fn begin(out: &mut Output<impl Write>, tag: u8, len: usize, earliest: Option<Millis>) -> Self {
        let earliest = earliest.unwrap_or_default();
        if tag == tag::REDIS_HASH_DEADLINES {
            out.millis(earliest);
        }
        out.count(len);
        Self { tag, earliest }
    }

    #[inline]
    pub fn write(&self, out: &mut Output<impl Write>, field: FieldRef) -> io::Result<()> {
        if self.tag == tag::REDIS_HASH_DEADLINES {
            out.length(field.deadline.map_or(0, |deadline| deadline.0.abs_diff(self.earliest.0) + 1));
        }
        out.string(field.name)?;
        match self.tag {
            tag::SET => {}
            tag::ZSET => out.raw(field.value)?,
            _ => out.string(field.value)?,
        }
        if self.tag == tag::VALKEY_HASH_DEADLINES {
            out.millis(field.deadline.unwrap_or(Millis(-1)));
        }
        Ok(())
    }
}

/// The tag that stands for the same type in a given version, if one does.
#[inline]
pub fn tag_in(version: Version, tag: u8) -> Option<u8> {
    match tag {
        tag::VALKEY_HASH_DEADLINES if version == Version::REDIS_7_4 => Some(tag::REDIS_HASH_DEADLINES),
        tag::VALKEY_HASH_DEADLINES if !version.is_valkey() => None,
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
