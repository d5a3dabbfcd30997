//! Reads the fields that a filter names out of attributes, and passes over the rest.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::Value as Json;
use smallvec::{SmallVec, smallvec};

use super::Value;

/// The first value of each name. What follows the last of them is not read, and need not be sound.
pub fn read(attributes: &[u8], names: &[String]) -> Option<SmallVec<[Value<'static>; 4]>> {
    let mut values: SmallVec<[_; 4]> = smallvec![None; names.len()];
    if !names.is_empty() {
        _ = serde_json::Deserializer::from_slice(attributes).deserialize_map(Fields { names, values: &mut values });
    }
    values.into_iter().collect()
}

fn value_of(json: Json) -> Option<Value<'static>> {
    Some(match json {
        Json::Null => Value::Null,
        Json::Bool(truth) => Value::Number(truth.into()),
        Json::Number(number) => Value::Number(number.as_f64()?),
        Json::String(text) => Value::Text(text.into_bytes().into()),
        Json::Array(items) => Value::List(items.into_iter().map(value_of).collect::<Option<Vec<_>>>()?.into()),
        Json::Object(_) => return None,
    })
}

struct Fields<'a> {
    names: &'a [String],
    values: &'a mut [Option<Value<'static>>],
}

impl<'de> Visitor<'de> for Fields<'_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let mut missing = self.names.len();
        while missing > 0
            && let Some(place) = map.next_key_seed(Place(self.names))?
        {
            match place.map(|at| &mut self.values[at]) {
                Some(value @ None) => {
                    *value = value_of(map.next_value()?);
                    missing -= 1;
                }
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}

/// Reads a key as its place among the names.
struct Place<'a>(&'a [String]);

impl<'de> DeserializeSeed<'de> for Place<'_> {
    type Value = Option<usize>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Place<'_> {
    type Value = Option<usize>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a key")
    }

    fn visit_str<E>(self, key: &str) -> Result<Self::Value, E> {
        Ok(self.0.binary_search_by(|name| name.as_str().cmp(key)).ok())
    }
}
