//! Reads a value inside a document, whichever form it has.

use std::{cmp::Ordering, fmt, slice, sync::Arc};

use crate::{
    Document, Error, Work,
    document::{Form, Large},
    packed,
    tree::{CHUNK_LEN, Tree},
};

/// A borrowed value.
#[derive(Clone, Copy)]
pub struct Node<'a>(pub(crate) Ref<'a>);

#[derive(Clone, Copy)]
pub(crate) enum Ref<'a> {
    Packed(&'a [u8]),
    Large(&'a Arc<Large>),
}

#[derive(Clone)]
pub enum View<'a> {
    Null,
    Bool(bool),
    Int(i64),
    /// An integer above `i64::MAX`.
    Unsigned(u64),
    /// It is finite.
    Float(f64),
    String(&'a str),
    Array(Elements<'a>),
    Object(Members<'a>),
}

/// Whether 1 and 1.0 are equal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Numbers {
    ByValue,
    ByValueAndType,
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).expect("it was packed from a str")
}

impl<'a> Node<'a> {
    pub fn view(self) -> View<'a> {
        let bytes = match self.0 {
            Ref::Packed(bytes) => bytes,
            Ref::Large(large) => {
                return match &**large {
                    Large::String(text) => View::String(text),
                    Large::Array(tree) => View::Array(Elements(Children::of_tree(tree, false))),
                    Large::Object(object) => View::Object(Members(object.children())),
                };
            }
        };
        let rest = &bytes[1..];
        match bytes[0] {
            tag @ packed::SMALL_INT.. => View::Int((tag - packed::SMALL_INT).into()),
            packed::SHORT_STRING.. => View::String(text(rest)),
            packed::SCIENTIFIC.. => View::Float(text(rest).parse().expect("it was packed from a float")),
            tag @ packed::DECIMAL.. => View::Float(packed::decimal(tag, packed::signed(rest))),
            packed::FALSE => View::Bool(false),
            packed::TRUE => View::Bool(true),
            packed::INT => View::Int(packed::signed(rest)),
            packed::UNSIGNED => View::Unsigned(packed::word(rest)),
            packed::FLOAT => View::Float(f64::from_bits(packed::word(rest))),
            packed::STRING => View::String(text(packed::sized(rest).0)),
            packed::ARRAY => View::Array(Elements(Children::of_packed(bytes))),
            packed::OBJECT => View::Object(Members(Children::of_packed(bytes))),
            _ => View::Null,
        }
    }

    /// Those of an array or an object.
    #[inline]
    pub(crate) fn children(self) -> Option<Children<'a>> {
        match self.0 {
            Ref::Packed(bytes @ [packed::ARRAY | packed::OBJECT, ..]) => Some(Children::of_packed(bytes)),
            Ref::Packed(_) => None,
            Ref::Large(large) => match &**large {
                Large::String(_) => None,
                Large::Array(tree) => Some(Children::of_tree(tree, false)),
                Large::Object(object) => Some(object.children()),
            },
        }
    }

    pub fn elements(self) -> Option<Elements<'a>> {
        self.children().filter(|children| !children.has_keys).map(Elements)
    }

    pub fn members(self) -> Option<Members<'a>> {
        self.children().filter(|children| children.has_keys).map(Members)
    }

    /// That of an array or an object.
    pub fn child_count(self) -> Option<usize> {
        self.children().map(|children| children.len())
    }

    /// Those of a string. Unlike [`Node::view`], it takes no time for their number.
    fn string_bytes(self) -> Option<&'a [u8]> {
        match self.0 {
            Ref::Packed([(packed::SMALL_INT..), ..]) => None,
            Ref::Packed([(packed::SHORT_STRING..), rest @ ..]) => Some(rest),
            Ref::Packed([packed::STRING, rest @ ..]) => Some(packed::sized(rest).0),
            Ref::Packed(_) => None,
            Ref::Large(_) => self.as_str().map(str::as_bytes),
        }
    }

    /// A string is taken for a null.
    fn view_of_number(self) -> View<'a> {
        if self.string_bytes().is_some() { View::Null } else { self.view() }
    }

    pub fn as_str(self) -> Option<&'a str> {
        if let View::String(text) = self.view() { Some(text) } else { None }
    }

    /// Any number, as the nearest float.
    pub fn as_f64(self) -> Option<f64> {
        match self.view_of_number() {
            View::Int(number) => Some(number as f64),
            View::Unsigned(number) => Some(number as f64),
            View::Float(number) => Some(number),
            _ => None,
        }
    }

    pub fn as_integer(self) -> Option<i128> {
        match self.view_of_number() {
            View::Int(number) => Some(number.into()),
            View::Unsigned(number) => Some(number.into()),
            _ => None,
        }
    }

    pub fn is_null(self) -> bool {
        matches!(self.0, Ref::Packed([packed::NULL]))
    }

    /// As JSON.TYPE gives it.
    pub fn type_name(self) -> &'static str {
        match self.view() {
            View::Null => "null",
            View::Bool(_) => "boolean",
            View::Int(_) | View::Unsigned(_) => "integer",
            View::Float(_) => "number",
            View::String(_) => "string",
            View::Array(_) => "array",
            View::Object(_) => "object",
        }
    }

    /// An object's member, and its position.
    pub fn member(self, key: &str) -> Option<(usize, Self)> {
        match self.0 {
            Ref::Large(large) if let Large::Object(object) = &**large => object.find(key.as_bytes()),
            _ => self.members()?.0.find_key(key.as_bytes()),
        }
    }

    /// The steps that it takes to find one child.
    pub fn lookup_steps(self) -> usize {
        1 + self.children().map_or(0, |children| children.len().min(CHUNK_LEN) / 8)
    }

    pub fn memory(self) -> usize {
        match self.0 {
            Ref::Packed(bytes) => bytes.len(),
            Ref::Large(large) => large.memory(),
        }
    }

    /// How many containers enclose one another in it, at the most.
    pub fn depth(self) -> usize {
        self.children().map_or(0, |children| 1 + children.map(|(_, child)| child.depth()).max().unwrap_or(0))
    }

    pub fn to_document(self) -> Document {
        Document(match self.0 {
            Ref::Packed(bytes) => Form::Packed(bytes.into()),
            Ref::Large(large) => Form::Large(large.clone()),
        })
    }

    /// The order of two scalars of one kind.
    pub(crate) fn order(self, other: Node, work: &mut Work) -> Result<Option<Ordering>, Error> {
        match (self.string_bytes(), other.string_bytes()) {
            (Some(left), Some(right)) => {
                return work.spend_on_bytes(left.len().min(right.len())).map(|()| Some(left.cmp(right)));
            }
            (None, None) => {}
            _ => return Ok(None),
        }
        Ok(match (self.view(), other.view()) {
            (View::Null, View::Null) => Some(Ordering::Equal),
            (View::Bool(left), View::Bool(right)) => Some(left.cmp(&right)),
            _ => match self.as_integer().zip(other.as_integer()) {
                Some((left, right)) => Some(left.cmp(&right)),
                None => self.as_f64().zip(other.as_f64()).and_then(|(left, right)| left.partial_cmp(&right)),
            },
        })
    }

    /// The order of an object's members does not count.
    pub fn equals(self, other: Node, numbers: Numbers, work: &mut Work) -> Result<bool, Error> {
        work.spend(1)?;
        let Some((left, mut right)) = self.children().zip(other.children()) else {
            let is_alike = numbers == Numbers::ByValue || self.as_integer().is_some() == other.as_integer().is_some();
            return Ok(is_alike && self.order(other, work)? == Some(Ordering::Equal));
        };
        if left.has_keys != right.has_keys || left.len() != right.len() {
            return Ok(false);
        }
        for (key, child) in left {
            work.spend_on_bytes(key.len())?;
            let counterpart = match right.next() {
                Some((same, counterpart)) if same == key => Some(counterpart),
                _ => {
                    work.spend(other.lookup_steps())?;
                    other.member(text(key)).map(|(_, counterpart)| counterpart)
                }
            };
            if !counterpart.map_or(Ok(false), |counterpart| child.equals(counterpart, numbers, work))? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl fmt::Debug for Node<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut out = Vec::new();
        self.write_text(&mut out);
        formatter.write_str(text(&out))
    }
}

/// The children of either kind of container, with their keys. Those of an array are empty.
#[derive(Clone)]
pub(crate) struct Children<'a> {
    pub has_keys: bool,
    /// What is left of the present chunk. If that is nothing, the next one has to be found in the tree.
    bytes: &'a [u8],
    links: slice::Iter<'a, Arc<Large>>,
    tree: Option<&'a Tree>,
    left: usize,
}

impl<'a> Children<'a> {
    fn of_packed(container: &'a [u8]) -> Self {
        let (left, bytes) = packed::children(container);
        Self { has_keys: container[0] == packed::OBJECT, bytes, links: [].iter(), tree: None, left }
    }

    pub fn of_tree(tree: &'a Tree, has_keys: bool) -> Self {
        Self { has_keys, bytes: &[], links: [].iter(), tree: Some(tree), left: tree.len }
    }

    pub fn find_key(self, key: &[u8]) -> Option<(usize, Node<'a>)> {
        self.enumerate().find_map(|(position, (found, value))| (found == key).then_some((position, value)))
    }

    #[inline]
    fn take_from_chunk(&mut self) -> (&'a [u8], Node<'a>) {
        match packed::take_child(&mut self.bytes, self.has_keys) {
            (key, [packed::LINK]) => (key, Node(Ref::Large(self.links.next().expect("each link has its tag")))),
            (key, bytes) => (key, Node(Ref::Packed(bytes))),
        }
    }

    fn seek(&mut self, tree: &'a Tree) {
        let (chunk, before) = tree.chunk_at(tree.len - self.left);
        (self.bytes, self.links) = (&chunk.bytes, chunk.links.iter());
        for _ in 0..before {
            self.take_from_chunk();
        }
    }
}

impl<'a> Iterator for Children<'a> {
    type Item = (&'a [u8], Node<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let left = self.left.checked_sub(1)?;
        if self.bytes.is_empty() {
            self.seek(self.tree?);
        }
        self.left = left;
        Some(self.take_from_chunk())
    }

    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        if skipped >= self.left || self.tree.is_some() && (self.bytes.is_empty() || skipped > CHUNK_LEN / 2) {
            (self.left, self.bytes) = (self.left.saturating_sub(skipped), &[]);
        } else {
            for _ in 0..skipped {
                self.next();
            }
        }
        self.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Children<'_> {}

/// `len` takes constant time, and `nth` logarithmic.
#[derive(Clone)]
pub struct Elements<'a>(Children<'a>);

impl<'a> Iterator for Elements<'a> {
    type Item = Node<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|(_, value)| value)
    }

    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        self.0.nth(skipped).map(|(_, value)| value)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Elements<'_> {}

#[derive(Clone)]
pub struct Members<'a>(Children<'a>);

impl<'a> Iterator for Members<'a> {
    type Item = (&'a str, Node<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|(key, value)| (text(key), value))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Members<'_> {}
