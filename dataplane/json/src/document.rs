//! A value that owns its contents.

use std::{fmt, sync::Arc};

use crate::{
    Node,
    node::Ref,
    object::Object,
    packed,
    tree::{CHUNK_BYTES, Filler, Tree},
};

/// What an `Arc` adds to its contents.
pub(crate) const COUNTS: usize = 2 * size_of::<usize>();

/// A JSON value. A clone copies at most a few kilobytes.
#[derive(Clone)]
pub struct Document(pub(crate) Form);

#[derive(Clone)]
pub(crate) enum Form {
    Packed(Box<[u8]>),
    Large(Arc<Large>),
}

#[derive(Clone)]
pub(crate) enum Large {
    String(String),
    Array(Tree),
    Object(Object),
}

impl Large {
    /// The bytes that a clone of it does not share.
    pub fn own_memory(&self) -> usize {
        COUNTS + size_of::<Self>() + if let Self::String(text) = self { text.capacity() } else { 0 }
    }

    pub fn memory(&self) -> usize {
        match self {
            Self::String(_) => self.own_memory(),
            Self::Array(tree) => self.own_memory() + tree.memory,
            Self::Object(object) => self.own_memory() + object.memory(),
        }
    }
}

impl Document {
    /// `write` either packs a value into the buffer or returns a large one.
    pub(crate) fn build(write: impl FnOnce(&mut Vec<u8>) -> Option<Arc<Large>>) -> Self {
        let mut bytes = Vec::new();
        Self(write(&mut bytes).map_or_else(|| Form::Packed(bytes.as_slice().into()), Form::Large))
    }

    fn scalar(write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut bytes = Vec::new();
        write(&mut bytes);
        Self(Form::Packed(bytes.into()))
    }

    pub fn null() -> Self {
        Self(Form::Packed([packed::NULL].into()))
    }

    pub fn bool(value: bool) -> Self {
        Self(Form::Packed([if value { packed::TRUE } else { packed::FALSE }].into()))
    }

    pub fn int(number: i64) -> Self {
        Self::scalar(|out| packed::put_int(out, number))
    }

    pub fn unsigned(number: u64) -> Self {
        Self::scalar(|out| packed::put_unsigned(out, number))
    }

    /// JSON has no text for a float that is not finite.
    pub fn float(number: f64) -> Option<Self> {
        number.is_finite().then(|| Self::scalar(|out| packed::put_float(out, number)))
    }

    pub fn string(text: &str) -> Self {
        Self::build(|out| put_string(out, text))
    }

    pub fn empty_array() -> Self {
        Filler::new(false).into_document()
    }

    pub fn empty_object() -> Self {
        Filler::new(true).into_document()
    }

    #[inline]
    pub fn root(&self) -> Node<'_> {
        Node(match &self.0 {
            Form::Packed(bytes) => Ref::Packed(bytes),
            Form::Large(large) => Ref::Large(large),
        })
    }

    /// The bytes that it has allocated, in constant time.
    pub fn memory(&self) -> usize {
        self.root().memory()
    }

    pub fn is_packed(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    /// Its one allocation, if it is packed. That may be moved, but its bytes must stay as they are.
    pub fn allocation(&mut self) -> Option<&mut Box<[u8]>> {
        match &mut self.0 {
            Form::Packed(bytes) => Some(bytes),
            Form::Large(_) => None,
        }
    }
}

/// Packs a string, or returns it if it is large.
pub(crate) fn put_string(out: &mut Vec<u8>, text: &str) -> Option<Arc<Large>> {
    if text.len() > CHUNK_BYTES {
        return Some(Arc::new(Large::String(text.into())));
    }
    packed::put_string(out, text);
    None
}

impl fmt::Debug for Document {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.root().fmt(formatter)
    }
}
