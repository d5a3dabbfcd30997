//! What each type is made of, whether it is read whole or in the parts of a frozen value.
//!
//! Streams, arrays and the module types have a structure of their own, and no items.

use std::io;

use redshank_store::value::FieldRef;
use redshank_store::{Kind, Part, Shape, ValueRef};

#[derive(Clone, Copy)]
pub enum Item<'a> {
    /// The next bytes of a string.
    Bytes(&'a [u8]),
    /// The next element of a list.
    Element(&'a [u8]),
    Member(&'a [u8]),
    Scored(&'a [u8], f64),
    Field(FieldRef<'a>),
}

#[inline]
pub fn shape_of(value: ValueRef) -> Shape {
    let (kind, len, field_deadline) = match value {
        ValueRef::String(bytes) => (Kind::String, bytes.len(), None),
        ValueRef::List(list) => (Kind::List, list.len(), None),
        ValueRef::Set(set) => (Kind::Set, set.len(), None),
        ValueRef::SortedSet(set) => (Kind::SortedSet, set.len(), None),
        ValueRef::Hash(hash) => (Kind::Hash, hash.len(), hash.next_deadline()),
        ValueRef::Stream(_) => (Kind::Stream, 0, None),
        ValueRef::Bloom(_) => (Kind::Bloom, 0, None),
        ValueRef::Array(_) => (Kind::Array, 0, None),
        ValueRef::Json(_) => (Kind::Json, 0, None),
        ValueRef::VectorSet(_) => (Kind::VectorSet, 0, None),
        ValueRef::Suggestions(_) => (Kind::Suggestions, 0, None),
    };
    Shape { kind, len, field_deadline }
}

#[inline]
pub fn of_value(value: ValueRef, mut visit: impl FnMut(Item) -> io::Result<()>) -> io::Result<()> {
    match value {
        ValueRef::String(bytes) => visit(Item::Bytes(bytes)),
        ValueRef::List(list) => list.iter().try_for_each(|element| visit(Item::Element(element))),
        ValueRef::Set(set) => set.iter().try_for_each(|member| visit(Item::Member(&member))),
        ValueRef::SortedSet(set) => set.iter().try_for_each(|it| visit(Item::Scored(it.member, it.score))),
        ValueRef::Hash(hash) => hash.iter().try_for_each(|field| visit(Item::Field(field))),
        ValueRef::Stream(_) | ValueRef::Bloom(_) | ValueRef::Array(_) => Ok(()),
        ValueRef::Json(_) | ValueRef::VectorSet(_) | ValueRef::Suggestions(_) => Ok(()),
    }
}

pub fn of_part(kind: Kind, part: &Part, mut visit: impl FnMut(Item) -> io::Result<()>) -> io::Result<()> {
    let mut fields = part.fields.iter();
    match kind {
        Kind::String => visit(Item::Bytes(&part.bytes)),
        Kind::Set => fields.try_for_each(|field| visit(Item::Member(field.name()))),
        Kind::SortedSet => fields.try_for_each(|field| visit(Item::Scored(field.name(), field.score()))),
        Kind::Hash => fields.try_for_each(|field| visit(Item::Field(field.into()))),
        Kind::List | Kind::Stream | Kind::Bloom | Kind::Array | Kind::Json | Kind::VectorSet | Kind::Suggestions => {
            Err(io::Error::other("a value of this type is never frozen"))
        }
    }
}
