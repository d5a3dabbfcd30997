//! Builds a document from what serde reads, with no tree of values in between.

use std::{
    borrow::Cow,
    cell::Cell,
    collections::{HashMap, HashSet},
    fmt,
    sync::Arc,
};

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::{
    Document, Error, MAX_DEPTH, MAX_SIZE, Node,
    document::{self, Form, Large},
    node::{Children, Ref},
    packed,
    tree::Filler,
};

impl Document {
    /// Of members with one key, the last gives the value and the first the position.
    pub fn parse(text: &[u8]) -> Result<Self, Error> {
        Self::parse_within(text, MAX_SIZE)
    }

    /// Gives up as soon as the document takes more memory than `room`.
    pub fn parse_within(text: &[u8], room: usize) -> Result<Self, Error> {
        let (mut source, passed) = (serde_json::Deserializer::from_slice(text), Cell::new(None));
        let parsed = Self::pack(&mut source, room, &passed).and_then(|document| source.end().map(|()| document));
        let document = parsed.map_err(|error| passed.take().unwrap_or_else(|| refusal(&error)))?;
        if document.memory() > room { Err(Error::TooLarge) } else { Ok(document) }
    }

    fn pack<'de, D: Deserializer<'de>>(source: D, room: usize, passed: &Cell<Option<Error>>) -> Result<Self, D::Error> {
        let mut out = Vec::with_capacity(128);
        let large = Packer { out: &mut out, depth: 0, room, passed }.deserialize(source)?;
        Ok(Self(large.map_or_else(|| Form::Packed(out.as_slice().into()), Form::Large)))
    }
}

/// serde_json stops at the same depth as we do, and just before us.
fn refusal(error: &serde_json::Error) -> Error {
    let text = error.to_string();
    if text.starts_with("recursion limit") { Error::TooDeep } else { Error::Syntax(text) }
}

impl<'de> Deserialize<'de> for Document {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Self::pack(source, MAX_SIZE, &Cell::new(None))
    }
}

/// Packs one value into its buffer, or returns it if it is large.
struct Packer<'a> {
    out: &'a mut Vec<u8>,
    /// How many containers enclose the value.
    depth: usize,
    room: usize,
    /// The limit that was passed. Serde's errors carry only text.
    passed: &'a Cell<Option<Error>>,
}

impl Packer<'_> {
    fn child(&mut self) -> Packer<'_> {
        Packer { out: self.out, depth: self.depth + 1, room: self.room, passed: self.passed }
    }

    fn refuse<E: de::Error>(&self, limit: Error) -> E {
        let error = E::custom(&limit);
        self.passed.set(Some(limit));
        error
    }

    /// Moves the child that was just packed into its container.
    fn keep<E: de::Error>(&mut self, filler: &mut Filler, key: &str, large: Option<Arc<Large>>) -> Result<(), E> {
        let child = self.node(&large);
        let room = self.room.checked_sub(key.len() + child.memory()).ok_or_else(|| self.refuse(Error::TooLarge))?;
        filler.push(key.as_bytes(), child);
        self.room = room;
        Ok(())
    }

    fn node<'a>(&'a self, large: &'a Option<Arc<Large>>) -> Node<'a> {
        Node(large.as_ref().map_or(Ref::Packed(self.out), Ref::Large))
    }

    fn open<E: de::Error>(&self, is_object: bool) -> Result<Filler, E> {
        if self.depth >= MAX_DEPTH {
            return Err(self.refuse(Error::TooDeep));
        }
        let mut filler = Filler::new(is_object);
        filler.reserve(16, 256);
        Ok(filler)
    }

    fn close(&mut self, filler: Filler) -> Option<Arc<Large>> {
        self.out.clear();
        filler.finish(self.out)
    }
}

impl<'de> DeserializeSeed<'de> for Packer<'_> {
    type Value = Option<Arc<Large>>;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Self::Value, D::Error> {
        self.out.clear();
        source.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Packer<'_> {
    type Value = Option<Arc<Large>>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        self.out.push(packed::NULL);
        Ok(None)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        self.out.push(if value { packed::TRUE } else { packed::FALSE });
        Ok(None)
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        packed::put_int(self.out, number);
        Ok(None)
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        packed::put_unsigned(self.out, number);
        Ok(None)
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Self::Value, E> {
        if !number.is_finite() {
            return Err(E::custom("number out of range"));
        }
        packed::put_float(self.out, number);
        Ok(None)
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(document::put_string(self.out, text))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<Self::Value, A::Error> {
        let mut filler = self.open(false)?;
        while let Some(large) = elements.next_element_seed(self.child())? {
            self.keep(&mut filler, "", large)?;
        }
        Ok(self.close(filler))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut filler = self.open(true)?;
        while let Some(key) = members.next_key_seed(Key)? {
            let large = members.next_value_seed(self.child())?;
            self.keep(&mut filler, &key, large)?;
        }
        let large = self.close(filler);
        let distinct = self.node(&large).children().filter(repeats_a_key).map(without_repeats);
        Ok(distinct.map_or(large, |filler| self.close(filler)))
    }
}

fn repeats_a_key(members: &Children) -> bool {
    const FEW: usize = 24;
    let mut keys = members.clone().map(|(key, _)| key);
    if members.len() > FEW {
        let mut seen = HashSet::with_capacity(members.len());
        return !keys.all(|key| seen.insert(key));
    }
    let mut seen = [&[][..]; FEW];
    keys.enumerate().any(|(nth, key)| {
        seen[nth] = key;
        seen[..nth].contains(&key)
    })
}

fn without_repeats(members: Children) -> Filler {
    let mut latest = HashMap::new();
    for (key, value) in members.clone() {
        latest.insert(key, value);
    }
    let mut filler = Filler::new(true);
    members.filter_map(|(key, _)| latest.remove_entry(key)).for_each(|(key, value)| filler.push(key, value));
    filler
}

struct Key;

impl<'de> DeserializeSeed<'de> for Key {
    type Value = Cow<'de, str>;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Self::Value, D::Error> {
        source.deserialize_str(self)
    }
}

impl<'de> Visitor<'de> for Key {
    type Value = Cow<'de, str>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a key")
    }

    fn visit_borrowed_str<E>(self, key: &'de str) -> Result<Self::Value, E> {
        Ok(key.into())
    }

    fn visit_str<E>(self, key: &str) -> Result<Self::Value, E> {
        Ok(key.to_owned().into())
    }
}
