//! Reads one value, in any encoding that a server has ever written.

use std::io::Read;

use redshank_resp::number::parse_double;
use redshank_store::value::{Hash, ListBuilder, Set, Thresholds, stream::NodeBuilder};
use redshank_store::{Millis, Value};

use super::batch::{Batch, Collection, Sorting};
use super::input::Input;
use super::stream;
use crate::error::{Cause, Result, ensure};
use crate::layout::{Version, node, tag};
use crate::module;
use crate::packed::{Element, intset, listpack, old};
use crate::{FIRST_ROOM, array};

/// Turns one of the old structures into its elements.
type Unpack = fn(&[u8]) -> Result<Vec<Element<'_>>>;

/// The structure that holds the elements of a packed collection.
#[derive(Clone, Copy)]
enum Packing {
    Listpack,
    Old(Unpack),
}

const ZIPLIST: Packing = Packing::Old(old::ziplist);

impl Packing {
    /// Visits the members, which have `N` elements each.
    #[inline]
    fn unpack<const N: usize>(self, blob: &[u8], mut visit: impl FnMut([Element; N]) -> Result<()>) -> Result<()> {
        const INCOMPLETE: &str = "a member is incomplete";
        if let Self::Old(unpack) = self {
            let elements = unpack(blob)?;
            let (members, rest) = elements.as_chunks();
            return ensure(rest.is_empty(), INCOMPLETE).and_then(|()| members.iter().copied().try_for_each(visit));
        }
        let mut listpack = listpack::Reader::new(blob)?;
        while listpack.has_more() {
            let mut member = [Element::Int(0); N];
            for (index, element) in member.iter_mut().enumerate() {
                ensure(index == 0 || listpack.has_more(), INCOMPLETE)?;
                *element = listpack.element()?;
            }
            visit(member)?;
        }
        Ok(())
    }
}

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
    /// Room for the string being read.
    string: Vec<u8>,
    batch: Batch,
    list: ListBuilder,
    node: NodeBuilder,
    integers: Vec<i64>,
}

impl<R: Read> ValueReader<R> {
    pub fn new(input: Input<R>, version: Version, thresholds: Thresholds) -> Self {
        Self {
            input,
            version,
            thresholds,
            string: Vec::new(),
            batch: Batch::default(),
            list: ListBuilder::new(&thresholds),
            node: NodeBuilder::default(),
            integers: Vec::new(),
        }
    }

    /// After an error, nothing more may be read.
    pub fn value(&mut self, tag: u8) -> Result<Value> {
        match tag {
            tag::STRING => Ok(Value::String(self.input.owned_string()?)),
            tag::LIST | tag::LIST_ZIPLIST | tag::LIST_OF_ZIPLISTS | tag::LIST_OF_LISTPACKS => self.list(tag),
            tag::SET => self.members::<Set>(|input, batch| batch.read(input)),
            tag::SET_INTSET => self.intset(),
            tag::SET_LISTPACK => self.packed_set(),
            tag::ZSET => self.sorted_set(|input| Ok(f64::from_le_bytes(input.array()?))),
            tag::ZSET_TEXT_SCORES => self.sorted_set(text_score),
            tag::ZSET_ZIPLIST => self.packed_sorted_set(ZIPLIST),
            tag::ZSET_LISTPACK => self.packed_sorted_set(Packing::Listpack),
            tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => self.stream(tag),
            tag::HASH => self.hash(Deadlines::None),
            tag::HASH_ZIPMAP => self.packed_hash(Packing::Old(old::zipmap)),
            tag::HASH_ZIPLIST => self.packed_hash(ZIPLIST),
            tag::HASH_LISTPACK => self.packed_hash(Packing::Listpack),
            tag::MODULE => self.input.length().and_then(|id| module::read(&mut self.input, id)),
            tag::MODULE_PRERELEASE => Err(module::refusal(self.input.length()?)),
            _ if self.version == Version::VALKEY_9 && tag == tag::VALKEY_HASH_DEADLINES => self.hash(Deadlines::Valkey),
            _ if self.version.is_redis_from(Version::REDIS_7_4) => self.redis_value(tag),
            _ => Err(Cause::UnknownType(tag)),
        }
    }

    fn redis_value(&mut self, tag: u8) -> Result<Value> {
        match tag {
            tag::REDIS_HASH_DEADLINES_PRERELEASE => self.hash(Deadlines::Redis { base: 0 }),
            tag::REDIS_HASH_LISTPACK_DEADLINES_PRERELEASE => self.packed_hash_with_deadlines(),
            tag::REDIS_HASH_DEADLINES => {
                let earliest = self.input.millis()?;
                self.hash(Deadlines::Redis { base: earliest.0.saturating_sub(1) })
            }
            tag::REDIS_HASH_LISTPACK_DEADLINES => {
                let _earliest = self.input.millis()?;
                self.packed_hash_with_deadlines()
            }
            tag::STREAM_4 | tag::STREAM_5 if self.version >= Version::REDIS_8_6 => self.stream(tag),
            tag::ARRAY if self.version >= Version::REDIS_8_8 => Ok(array::read(&mut self.input)?.into()),
            _ => Err(Cause::UnknownType(tag)),
        }
    }

    fn stream(&mut self, tag: u8) -> Result<Value> {
        stream::read(&mut self.input, tag, &mut self.string, &mut self.node).map(Value::from)
    }

    fn list(&mut self, tag: u8) -> Result<Value> {
        self.list.reserve(FIRST_ROOM);
        let mut digits = itoa::Buffer::new();
        let nodes = if tag == tag::LIST_ZIPLIST { 1 } else { self.input.length()? };
        for _ in 0..nodes {
            let packing = match tag {
                tag::LIST => None,
                tag::LIST_OF_LISTPACKS => match self.input.length()? {
                    node::PLAIN => None,
                    node::PACKED => Some(Packing::Listpack),
                    _ => return Err(Cause::Damaged("a list has a node of an unknown kind")),
                },
                _ => Some(ZIPLIST),
            };
            self.input.string(&mut self.string)?;
            match packing {
                Some(packing) => packing.unpack(&self.string, |[element]| {
                    self.list.push(element.text(&mut digits));
                    Ok(())
                })?,
                None => self.list.push(&self.string),
            }
        }
        Ok(self.list.finish().into())
    }

    fn members<C: Collection>(&mut self, read: impl Fn(&mut Input<R>, &mut Batch) -> Result<()>) -> Result<Value> {
        /// A length can lie, so no more room than this is made on its word.
        const MOST_ROOM: u64 = 1 << 20;
        self.batch.reserve(FIRST_ROOM);
        let (mut begun, len) = (None::<C>, self.input.length()?);
        for _ in 0..len {
            if self.batch.is_full() {
                let collection =
                    begun.get_or_insert_with(|| C::with_room(len.min(MOST_ROOM) as usize, &self.thresholds));
                self.batch.drain_into(collection, &self.thresholds)?;
            }
            read(&mut self.input, &mut self.batch)?;
        }
        self.batch.finish(begun, &self.thresholds)
    }

    /// Reads a packed collection in which each member has `N` elements.
    fn packed<C: Collection, const N: usize>(
        &mut self,
        packing: Packing,
        add: impl Fn([Element; N], &mut Batch) -> Result<()>,
    ) -> Result<Value> {
        self.input.string(&mut self.string)?;
        self.batch.reserve(FIRST_ROOM);
        packing.unpack(&self.string, |member| add(member, &mut self.batch))?;
        self.batch.finish::<C>(None, &self.thresholds)
    }

    fn intset(&mut self) -> Result<Value> {
        self.input.string(&mut self.string)?;
        intset::parse(&self.string, &mut self.integers)?;
        if let Some(set) = Set::of_integers(&self.integers, &self.thresholds) {
            return Ok(set.into());
        }
        self.integers.iter().for_each(|integer| self.batch.push(Element::Int(*integer)));
        self.batch.finish::<Set>(None, &self.thresholds)
    }

    fn packed_set(&mut self) -> Result<Value> {
        self.packed::<Set, 1>(Packing::Listpack, |[member], batch| {
            batch.push(member);
            Ok(())
        })
    }

    fn sorted_set(&mut self, score: impl Fn(&mut Input<R>) -> Result<f64>) -> Result<Value> {
        self.members::<Sorting>(|input, batch| {
            batch.read(input)?;
            batch.push_score(score(input)?)
        })
    }

    fn packed_sorted_set(&mut self, packing: Packing) -> Result<Value> {
        self.packed::<Sorting, 2>(packing, |[member, score], batch| {
            batch.push(member);
            batch.push_score(match score {
                Element::Int(number) => number as f64,
                Element::Bytes(text) => parse_double(text).unwrap_or(f64::NAN),
            })
        })
    }

    fn hash(&mut self, deadlines: Deadlines) -> Result<Value> {
        self.members::<Hash>(|input, batch| {
            if let Deadlines::Redis { base } = deadlines {
                let offset = input.length()?;
                batch.push_deadline((offset != 0).then(|| Millis(base.saturating_add_unsigned(offset))))?;
            }
            batch.read(input)?;
            batch.read(input)?;
            if let Deadlines::Valkey = deadlines {
                batch.push_deadline(Some(input.millis()?).filter(|deadline| *deadline != Millis(-1)))?;
            }
            Ok(())
        })
    }

    fn packed_hash(&mut self, packing: Packing) -> Result<Value> {
        self.packed::<Hash, 2>(packing, |field, batch| {
            field.into_iter().for_each(|element| batch.push(element));
            Ok(())
        })
    }

    fn packed_hash_with_deadlines(&mut self) -> Result<Value> {
        self.packed::<Hash, 3>(Packing::Listpack, |[name, value, deadline], batch| {
            batch.push(name);
            batch.push(value);
            batch.push_deadline(Some(deadline.int()?).filter(|at| *at != 0).map(Millis))
        })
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
