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
            out.count(hash.len());
            hash.iter().try_for_each(|field| member(out, tag, field))
        }
    }
}

/// Writes a member of a hash, a set or a sorted set, as the store keeps one.
#[inline]
pub fn member(out: &mut Output<impl Write>, tag: u8, field: FieldRef) -> io::Result<()> {
    out.string(field.name)?;
    match tag {
        tag::SET => {}
        tag::ZSET => out.raw(field.value)?,
        _ => out.string(field.value)?,
    }
    if tag == tag::VALKEY_HASH_DEADLINES {
        out.millis(field.deadline.unwrap_or(Millis(-1)));
    }
    Ok(())
}

pub fn functions(out: &mut Output<impl Write>, libraries: &[impl AsRef<[u8]>]) -> io::Result<()> {
    libraries.iter().try_for_each(|source| {
        out.byte(opcode::FUNCTION);
        out.string(source.as_ref())
    })
}
