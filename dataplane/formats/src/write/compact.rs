//! The compact records: listpacks and intsets. Their members compress together, and other servers load them by copying.

use std::io::{self, Write};

use redshank_resp::number::DoubleText;
use redshank_store::ValueRef;
use redshank_store::value::{Contents, List};

use super::output::{Output, string_size};
use crate::FIRST_ROOM;
use crate::layout::{Version, node, tag};
use crate::packed::{
    intset,
    listpack::{Builder, element_size, is_disputed},
};

/// The most memory of a value, or bytes of an element, that go into one listpack. Both need a copy to be packed, and
/// the least `proto-max-bulk-len` must allow the result.
const MOST_PACKED: usize = 128 * 1024;

/// What a node of 8 KB, which is every server's default, has for its elements.
const NODE_ROOM: usize = 8192 - 7;

/// Keeps its buffers from one value to the next.
#[derive(Default)]
pub struct Packer {
    listpack: Builder,
    intset: Vec<u8>,
    /// What follows the tag and the key of the value that was last packed.
    body: Vec<u8>,
}

fn is_small(value: &impl Contents, encoding: &str) -> bool {
    value.encoding() == encoding && value.memory() <= MOST_PACKED
}

impl Packer {
    /// The tag of a value's compact record, if the version has one and it is no longer than the plain record. Then
    /// [`Packer::write`] must come next.
    #[inline]
    pub fn pack(&mut self, out: &mut Output<impl Write>, version: Version, value: ValueRef) -> Option<u8> {
        if version < Version::COMMON || matches!(value, ValueRef::String(_)) {
            return None;
        }
        let (listpack, mut plain_size, mut suits_all) = (&mut self.listpack, 1, true);
        listpack.start();
        self.body.clear();
        self.body.reserve(FIRST_ROOM);
        let mut add = |listpack: &mut Builder, string: &[u8]| {
            plain_size += string_size(string);
            suits_all &= !is_disputed(string.len());
            listpack.bytes(string);
        };
        let tag = match value {
            ValueRef::List(list) if !is_small(list, "listpack") => return Some(tag::LIST_OF_LISTPACKS),
            ValueRef::List(list) => {
                self.body.extend([1, node::PACKED as u8]);
                list.iter().for_each(|element| add(listpack, element));
                tag::LIST_OF_LISTPACKS
            }
            ValueRef::Hash(hash) if is_small(hash, "listpack") => {
                hash.iter().for_each(|field| [field.name, field.value].into_iter().for_each(|it| add(listpack, it)));
                tag::HASH_LISTPACK
            }
            ValueRef::SortedSet(set) if is_small(set, "listpack") => {
                for scored in set.iter() {
                    add(listpack, scored.member);
                    listpack.bytes(DoubleText::new(scored.score).as_bytes());
                }
                plain_size += set.len() * size_of::<f64>();
                tag::ZSET_LISTPACK
            }
            ValueRef::Set(set) if is_small(set, "listpack") && version >= Version::REDIS_7_2 => {
                set.iter().for_each(|member| add(listpack, &member));
                tag::SET_LISTPACK
            }
            ValueRef::Set(set) if is_small(set, "intset") => {
                plain_size += set.iter().map(|member| string_size(&member)).sum::<usize>();
                intset::write(set.integers()?, &mut self.intset);
                tag::SET_INTSET
            }
            _ => return None,
        };
        out.encode(if tag == tag::SET_INTSET { &self.intset } else { listpack.finish()? }, &mut self.body);
        (suits_all && self.body.len() <= plain_size).then_some(tag)
    }

    pub fn write(&mut self, out: &mut Output<impl Write>, value: ValueRef) -> io::Result<()> {
        match value {
            ValueRef::List(list) if self.body.is_empty() => self.write_nodes(out, list),
            _ => out.raw(&self.body),
        }
    }

    /// The count of nodes comes first, so the elements are read twice. A huge list needs no more room than a small one.
    fn write_nodes(&mut self, out: &mut Output<impl Write>, list: &List) -> io::Result<()> {
        let (lens, mut elements) = (node_lens(list), list.iter());
        out.count(lens.len());
        for len in lens {
            if len == 0 {
                out.length(node::PLAIN);
                out.string(elements.next().unwrap_or_default())?;
                continue;
            }
            self.listpack.start();
            elements.by_ref().take(len.into()).for_each(|element| self.listpack.bytes(element));
            out.length(node::PACKED);
            out.string(self.listpack.finish().ok_or_else(|| io::Error::other("a node of a list is too large"))?)?;
        }
        Ok(())
    }
}

/// How many elements each node has, or 0 for one element that is not to be packed.
fn node_lens(list: &List) -> Vec<u16> {
    let (mut lens, mut room) = (Vec::<u16>::new(), 0);
    for element in list.iter() {
        if element.len() > MOST_PACKED || is_disputed(element.len()) {
            lens.push(0);
            room = 0;
            continue;
        }
        let size = element_size(element);
        match lens.last_mut() {
            Some(len) if size <= room => *len += 1,
            _ => {
                lens.push(1);
                room = NODE_ROOM;
            }
        }
        room = room.saturating_sub(size);
    }
    lens
}
