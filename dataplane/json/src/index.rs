//! Finds the serials of a large object's members by the hashes of their keys. It is a trie whose nodes clones share.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
};

use crate::{document::COUNTS, tree::Parted};

const BITS: u32 = 3;
const FAN_OUT: usize = 1 << BITS;
const LEAF_LEN: usize = 512;
/// A leaf grows by this many slots, which wastes less than doubling would.
const GROWTH: usize = 16;

/// A hash and a serial.
type Slot = (u32, u32);

#[derive(Clone)]
enum Trie {
    /// In order.
    Leaf(Vec<Slot>),
    Branch(Box<[Arc<Trie>; FAN_OUT]>),
}

#[derive(Clone)]
pub struct Index {
    root: Arc<Trie>,
    pub memory: usize,
}

fn hash(key: &[u8]) -> u32 {
    static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    SEED.hash_one(key) as u32
}

fn digit(hash: u32, level: u32) -> usize {
    (hash << (level * BITS) >> (u32::BITS - BITS)) as usize
}

impl Trie {
    /// `slots` are in order, and agree in their first `level` digits.
    fn of(mut slots: &[Slot], level: u32) -> Self {
        if !Self::should_split(slots, level) {
            return Self::Leaf(slots.to_vec());
        }
        Self::Branch(Box::new(std::array::from_fn(|nth| {
            let (own, rest) = slots.split_at(slots.partition_point(|slot| digit(slot.0, level) == nth));
            slots = rest;
            Arc::new(Self::of(own, level + 1))
        })))
    }

    fn should_split(slots: &[Slot], level: u32) -> bool {
        slots.len() > LEAF_LEN && (level + 1) * BITS <= u32::BITS
    }

    fn own_memory(&self) -> usize {
        let held = match self {
            Self::Leaf(slots) => slots.capacity() * size_of::<Slot>(),
            Self::Branch(children) => size_of_val(&**children),
        };
        COUNTS + size_of::<Self>() + held
    }

    fn children(&self) -> &[Arc<Self>] {
        match self {
            Self::Leaf(_) => &[],
            Self::Branch(children) => &**children,
        }
    }

    fn memory(&self) -> usize {
        self.own_memory() + self.children().iter().map(|child| child.memory()).sum::<usize>()
    }

    fn shared_memory(self: &Arc<Self>) -> usize {
        if Arc::strong_count(self) > 1 { self.memory() } else { self.children().iter().map(Self::shared_memory).sum() }
    }
}

impl Index {
    pub fn new<'a>(members: impl Iterator<Item = (&'a [u8], u32)>) -> Self {
        let mut slots: Vec<Slot> = members.map(|(key, serial)| (hash(key), serial)).collect();
        slots.sort_unstable();
        let root = Arc::new(Trie::of(&slots, 0));
        Self { memory: root.memory(), root }
    }

    /// The serials of the members that may have this key.
    pub fn candidates(&self, key: &[u8]) -> impl Iterator<Item = u32> + use<'_> {
        let hash = hash(key);
        let (mut trie, mut level) = (&*self.root, 0);
        loop {
            match trie {
                Trie::Branch(children) => (trie, level) = (&children[digit(hash, level)], level + 1),
                Trie::Leaf(slots) => {
                    let from = &slots[slots.partition_point(|slot| slot.0 < hash)..];
                    return from.iter().take_while(move |slot| slot.0 == hash).map(|slot| slot.1);
                }
            }
        }
    }

    pub fn insert(&mut self, key: &[u8], serial: u32, parted: &mut Parted) {
        let slot = (hash(key), serial);
        self.change(slot.0, parted, |slots| {
            if slots.len() == slots.capacity() {
                slots.reserve_exact(GROWTH);
            }
            slots.insert(slots.partition_point(|other| *other < slot), slot);
        });
    }

    pub fn remove(&mut self, key: &[u8], serial: u32, parted: &mut Parted) {
        let slot = (hash(key), serial);
        self.change(slot.0, parted, |slots| {
            slots.remove(slots.binary_search(&slot).expect("each member is in the index"));
            if slots.len() + 2 * GROWTH < slots.capacity() {
                slots.shrink_to_fit();
            }
        });
    }

    fn change(&mut self, hash: u32, parted: &mut Parted, change: impl FnOnce(&mut Vec<Slot>)) {
        let (mut shared, mut level) = (&mut self.root, 0);
        let leaf = loop {
            self.memory -= shared.own_memory();
            if Arc::strong_count(shared) > 1 {
                parted.0 += shared.own_memory();
            }
            let trie = Arc::make_mut(shared);
            let own = trie.own_memory();
            match trie {
                Trie::Leaf(_) => break trie,
                Trie::Branch(children) => (shared, level) = (&mut children[digit(hash, level)], level + 1),
            }
            self.memory += own;
        };
        if let Trie::Leaf(slots) = leaf {
            change(slots);
            if Trie::should_split(slots, level) {
                *leaf = Trie::of(slots, level);
            }
        }
        self.memory += leaf.memory();
    }

    pub fn shared_memory(&self) -> usize {
        self.root.shared_memory()
    }
}
