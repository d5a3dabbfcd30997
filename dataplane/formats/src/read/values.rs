//! Reads one value, in any encoding that a server has ever written.

use std::io::Read;

use redshank_resp::number::parse_double;
use redshank_store::value::{End, Hash, List, Set, SortedSet, Thresholds};
use redshank_store::{Millis, Value};

use super::input::Input;
use crate::error::{Cause, Result, ensure};
use crate::layout::{Version, tag};
use crate::packed::{Element, listpack, old};

const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

type Unpack = fn(&[u8]) -> Result<Vec<Element<'_>>>;

/// How a hash that is not packed gives each field's deadline.
#[derive(Clone, Copy)]
enum Deadlines {
    None,
    /// After the value, and -1 for none.
    Valkey,
    /// Before the name, as a length to add to this, and 0 for none.
    Redis {
        base: i64,
    },
}

pub struct ValueReader<R> {
    pub input: Input<R>,
    pub version: Version,
    thresholds: Thresholds,
    /// Room for the strings being read.
    first: Vec<u8>,
    second: Vec<u8>,
}

impl<R: Read> ValueReader<R> {
    pub fn new(input: Input<R>, version: Version, thresholds: Thresholds) -> Self {
        Self { input, version, thresholds, first: Vec::new(), second: Vec::new() }
    }

    pub fn value(&mut self, tag: u8) -> Result<Value> {
        match tag {
            tag::STRING => Ok(Value::String(self.input.owned_string()?)),
            tag::LIST | tag::LIST_ZIPLIST | tag::LIST_OF_ZIPLISTS | tag::LIST_OF_LISTPACKS => self.list(tag),
            tag::SET => self.set(),
            tag::SET_INTSET => self.packed_set(old::intset),
            tag::SET_LISTPACK => self.packed_set(listpack::parse),
            tag::ZSET => self.sorted_set(|input| Ok(f64::from_le_bytes(input.array()?))),
            tag::ZSET_TEXT_SCORES => self.sorted_set(text_score),
            tag::ZSET_ZIPLIST => self.packed_sorted_set(old::ziplist),
            tag::ZSET_LISTPACK => self.packed_sorted_set(listpack::parse),
            tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => Err(Cause::Unsupported("a stream")),
            tag::HASH => self.hash(Deadlines::None),
            tag::HASH_ZIPMAP => self.packed_hash(old::zipmap, 2),
            tag::HASH_ZIPLIST => self.packed_hash(old::ziplist, 2),
            tag::HASH_LISTPACK => self.packed_hash(listpack::parse, 2),
            tag::MODULE | tag::MODULE_PRERELEASE => Err(Cause::Module(module_name(self.input.length()?))),
            _ if self.version == Version::VALKEY_9 && tag == tag::VALKEY_HASH_DEADLINES => self.hash(Deadlines::Valkey),
            _ if self.version == Version::REDIS_7_4 => self.redis_value(tag),
            _ => Err(Cause::UnknownType(tag)),
        }
    }

    fn redis_value(&mut self, tag: u8) -> Result<Value> {
        match tag {
            tag::REDIS_HASH_DEADLINES_PRERELEASE => self.hash(Deadlines::Redis { base: 0 }),
            tag::REDIS_HASH_LISTPACK_DEADLINES_PRERELEASE => self.packed_hash(listpack::parse, 3),
            tag::REDIS_HASH_DEADLINES => {
                let earliest = self.input.millis()?;
                self.hash(Deadlines::Redis { base: earliest.0.saturating_sub(1) })
            }
            tag::REDIS_HASH_LISTPACK_DEADLINES => {
                let _earliest = self.input.millis()?;
                self.packed_hash(listpack::parse, 3)
            }
            _ => Err(Cause::UnknownType(tag)),
        }
    }

    fn list(&mut self, tag: u8) -> Result<Value> {
        let (mut list, mut digits) = (List::default(), itoa::Buffer::new());
        let nodes = if tag == tag::LIST_ZIPLIST { 1 } else { self.input.length()? };
        for _ in 0..nodes {
            let unpack: Option<Unpack> = match tag {
                tag::LIST => None,
                tag::LIST_OF_LISTPACKS => match self.input.length()? {
                    PLAIN_NODE => None,
                    PACKED_NODE => Some(listpack::parse),
                    _ => return Err(Cause::Damaged("a list has a node of an unknown kind")),
                },
                _ => Some(old::ziplist),
            };
            self.input.string(&mut self.first)?;
            let mut push = |element: &[u8]| list.push(End::Back, element, &self.thresholds);
            match unpack {
                Some(unpack) => unpack(&self.first)?.into_iter().for_each(|element| push(element.text(&mut digits))),
                None => push(&self.first),
            }
        }
        Ok(list.into())
    }

    fn set(&mut self) -> Result<Value> {
        let mut set = Set::default();
        for _ in 0..self.input.length()? {
            self.input.string(&mut self.first)?;
            add_member(&mut set, &self.first, &self.thresholds)?;
        }
        Ok(set.into())
    }

    fn packed_set(&mut self, unpack: Unpack) -> Result<Value> {
        self.input.string(&mut self.first)?;
        let (mut set, mut digits) = (Set::default(), itoa::Buffer::new());
        for member in unpack(&self.first)? {
            add_member(&mut set, member.text(&mut digits), &self.thresholds)?;
        }
        Ok(set.into())
    }

    fn sorted_set(&mut self, score: impl Fn(&mut Input<R>) -> Result<f64>) -> Result<Value> {
        let mut set = SortedSet::default();
        for _ in 0..self.input.length()? {
            self.input.string(&mut self.first)?;
            add_scored(&mut set, &self.first, score(&mut self.input)?, &self.thresholds)?;
        }
        Ok(set.into())
    }

    fn packed_sorted_set(&mut self, unpack: Unpack) -> Result<Value> {
        self.input.string(&mut self.first)?;
        let elements = unpack(&self.first)?;
        let (pairs, []) = elements.as_chunks() else { return Err(Cause::Damaged("a member has no score")) };
        let (mut set, mut digits) = (SortedSet::default(), itoa::Buffer::new());
        for [member, score] in pairs {
            let score = match *score {
                Element::Int(number) => number as f64,
                Element::Bytes(text) => parse_double(text).unwrap_or(f64::NAN),
            };
            add_scored(&mut set, member.text(&mut digits), score, &self.thresholds)?;
        }
        Ok(set.into())
    }

    fn hash(&mut self, deadlines: Deadlines) -> Result<Value> {
        let mut hash = Hash::default();
        for _ in 0..self.input.length()? {
            let mut deadline = None;
            if let Deadlines::Redis { base } = deadlines {
                let offset = self.input.length()?;
                deadline = (offset != 0).then(|| Millis(base.saturating_add_unsigned(offset)));
            }
            self.input.string(&mut self.first)?;
            self.input.string(&mut self.second)?;
            if let Deadlines::Valkey = deadlines {
                deadline = Some(self.input.millis()?).filter(|deadline| *deadline != Millis(-1));
            }
            add_field(&mut hash, &self.first, &self.second, deadline, &self.thresholds)?;
        }
        Ok(hash.into())
    }

    /// Each field has `width` elements: a name, a value and perhaps a deadline.
    fn packed_hash(&mut self, unpack: Unpack, width: usize) -> Result<Value> {
        self.input.string(&mut self.first)?;
        let elements = unpack(&self.first)?;
        ensure(elements.len() % width == 0, "a hash ends within a field")?;
        let (mut hash, [mut name, mut value]) = (Hash::default(), [itoa::Buffer::new(); 2]);
        for field in elements.chunks(width) {
            let deadline = field.get(2).map(|deadline| deadline.int()).transpose()?.filter(|at| *at != 0).map(Millis);
            add_field(&mut hash, field[0].text(&mut name), field[1].text(&mut value), deadline, &self.thresholds)?;
        }
        Ok(hash.into())
    }
}

/// A length byte and that much text, with the three highest lengths standing for what is not finite.
fn text_score(input: &mut Input<impl Read>) -> Result<f64> {
    Ok(match input.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => {
            let mut text = Vec::new();
            input.bytes(len.into(), &mut text)?;
            parse_double(&text).unwrap_or(f64::NAN)
        }
    })
}

fn add_member(set: &mut Set, member: &[u8], limits: &Thresholds) -> Result<()> {
    ensure(set.insert(member, limits), "a set has the same member twice")
}

fn add_scored(set: &mut SortedSet, member: &[u8], score: f64, limits: &Thresholds) -> Result<()> {
    ensure(!score.is_nan(), "a score is not a number")?;
    ensure(set.set(member, score, limits).is_none(), "a sorted set has the same member twice")
}

fn add_field(hash: &mut Hash, name: &[u8], value: &[u8], deadline: Option<Millis>, limits: &Thresholds) -> Result<()> {
    ensure(deadline.is_none_or(|deadline| deadline.0 >= 0), "a field's deadline is negative")?;
    ensure(hash.set(name, value, deadline, limits), "a hash has the same field twice")
}

/// A module type's id is nine characters of six bits, then a version of ten.
pub fn module_name(id: u64) -> String {
    let alphabet: Vec<char> = ('A'..='Z').chain('a'..='z').chain('0'..='9').chain(['-', '_']).collect();
    (0..9).map(|place| alphabet[(id >> (58 - 6 * place)) as usize & 0x3f]).collect()
}
