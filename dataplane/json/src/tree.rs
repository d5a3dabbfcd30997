//! The children of a large array or object, as a counted B-tree of chunks. No tree is empty, and all of a tree's chunks
//! are at one depth.

use std::sync::Arc;

use crate::{
    Document, Node,
    document::{COUNTS, Form, Large},
    node::Ref,
    object::Object,
    packed,
};

/// The most that a chunk or a packed container holds. Only a chunk with one child may weigh more.
pub const CHUNK_BYTES: usize = 4096;
pub const CHUNK_LEN: usize = 256;
/// What a link weighs. To copy one takes longer than its bytes would.
const LINK_WEIGHT: usize = 64;
const FAN_OUT: usize = 32;

#[derive(Clone)]
pub struct Chunk {
    pub bytes: Box<[u8]>,
    pub links: Box<[Arc<Large>]>,
    /// In an object, each member has a number that it keeps, and that is higher than those before it.
    pub serials: Box<[u32]>,
}

impl Chunk {
    pub fn own_memory(&self) -> usize {
        COUNTS + size_of::<Self>() + self.bytes.len() + size_of_val(&*self.links) + size_of_val(&*self.serials)
    }
}

#[derive(Clone)]
pub enum Part {
    Chunk(Arc<Chunk>),
    Branch(Arc<Vec<Tree>>),
}

#[derive(Clone)]
pub struct Tree {
    pub len: usize,
    /// With all that it links to.
    pub memory: usize,
    last_serial: u32,
    /// A chunk's bytes and links, or a branch's subtrees.
    weight: u32,
    pub part: Part,
}

pub fn branch_memory(subtrees: &[Tree]) -> usize {
    COUNTS + size_of::<Vec<Tree>>() + size_of_val(subtrees)
}

impl Tree {
    pub fn of_chunk(chunk: Chunk, len: usize) -> Self {
        Self {
            len,
            memory: chunk.own_memory() + chunk.links.iter().map(|link| link.memory()).sum::<usize>(),
            last_serial: chunk.serials.last().copied().unwrap_or(0),
            weight: (chunk.bytes.len() + LINK_WEIGHT * chunk.links.len()).min(CHUNK_BYTES + 1) as u32,
            part: Part::Chunk(Arc::new(chunk)),
        }
    }

    pub fn of_subtrees(mut subtrees: Vec<Self>) -> Self {
        subtrees.shrink_to_fit();
        Self {
            len: subtrees.iter().map(|it| it.len).sum(),
            memory: branch_memory(&subtrees) + subtrees.iter().map(|it| it.memory).sum::<usize>(),
            last_serial: subtrees.last().map_or(0, |it| it.last_serial),
            weight: subtrees.len() as u32,
            part: Part::Branch(Arc::new(subtrees)),
        }
    }

    /// Puts trees of one height under as few branches as will hold them.
    pub fn group(trees: Vec<Self>, out: &mut Vec<Self>) {
        let mut trees = trees.into_iter();
        while trees.len() > 0 {
            out.push(Self::of_subtrees(trees.by_ref().take(FAN_OUT).collect()));
        }
    }

    /// The lowest tree that holds these, which are of one height.
    pub fn over(mut trees: Vec<Self>) -> Option<Self> {
        while trees.len() > 1 {
            Self::group(std::mem::take(&mut trees), &mut trees);
        }
        let mut root = trees.pop()?;
        while let Part::Branch(subtrees) = &root.part
            && let [only] = subtrees.as_slice()
        {
            root = only.clone();
        }
        Some(root)
    }

    /// Whether it and a neighbour could be one chunk, or one branch.
    pub fn fits_with(&self, next: &Self) -> bool {
        let weight = (self.weight + next.weight) as usize;
        match self.part {
            Part::Chunk(_) => weight <= CHUNK_BYTES && self.len + next.len <= CHUNK_LEN,
            Part::Branch(_) => weight <= FAN_OUT,
        }
    }

    /// The chunk with a child, and the child's position in it.
    pub fn chunk_at(&self, mut position: usize) -> (&Chunk, usize) {
        let mut tree = self;
        loop {
            match &tree.part {
                Part::Chunk(chunk) => return (chunk, position),
                Part::Branch(subtrees) => {
                    for subtree in subtrees.iter() {
                        tree = subtree;
                        if position < subtree.len {
                            break;
                        }
                        position -= subtree.len;
                    }
                }
            }
        }
    }

    pub fn position_of(&self, serial: u32) -> Option<usize> {
        match &self.part {
            Part::Chunk(chunk) => chunk.serials.binary_search(&serial).ok(),
            Part::Branch(subtrees) => {
                let (before, rest) = subtrees.split_at(subtrees.partition_point(|it| it.last_serial < serial));
                Some(before.iter().map(|it| it.len).sum::<usize>() + rest.first()?.position_of(serial)?)
            }
        }
    }

    /// Packs it as a container, if it is small enough.
    pub fn pack(&self, is_object: bool, out: &mut Vec<u8>) -> bool {
        match &self.part {
            Part::Chunk(chunk) if chunk.links.is_empty() && chunk.bytes.len() <= CHUNK_BYTES => {
                packed::put_container(out, is_object, self.len, &chunk.bytes);
                true
            }
            _ => false,
        }
    }
}

/// Fills chunks with children, in order.
pub struct Filler {
    is_object: bool,
    full: Vec<Tree>,
    bytes: Vec<u8>,
    links: Vec<Arc<Large>>,
    serials: Vec<u32>,
    len: usize,
    next_serial: u32,
}

impl Filler {
    pub fn new(is_object: bool) -> Self {
        let (full, bytes, links, serials) = Default::default();
        Self { is_object, full, bytes, links, serials, len: 0, next_serial: 0 }
    }

    pub fn reserve(&mut self, len: usize, bytes: usize) {
        self.bytes.reserve(bytes);
        self.serials.reserve(if self.is_object { len } else { 0 });
    }

    /// Says what serial the next member gets, if not the next in turn.
    #[inline]
    pub fn number(&mut self, serial: u32) {
        self.next_serial = serial;
    }

    /// An array ignores the key.
    #[inline]
    pub fn push(&mut self, key: &[u8], value: Node) {
        let (bytes, weight) = match value.0 {
            Ref::Packed(bytes) => (bytes, bytes.len()),
            Ref::Large(_) => (&[packed::LINK][..], 1 + LINK_WEIGHT),
        };
        let held = self.bytes.len() + LINK_WEIGHT * self.links.len();
        let key_weight = if self.is_object { key.len() + 2 } else { 0 };
        if self.len == CHUNK_LEN || held + key_weight + weight > CHUNK_BYTES {
            self.close();
        }
        if self.is_object {
            packed::put_sized(&mut self.bytes, key);
            self.serials.push(self.next_serial);
            self.next_serial += 1;
        }
        self.bytes.extend_from_slice(bytes);
        if let Ref::Large(large) = value.0 {
            self.links.push(large.clone());
        }
        self.len += 1;
    }

    fn close(&mut self) {
        if self.len > 0 {
            let links = self.links.drain(..).collect();
            let chunk = Chunk { bytes: self.bytes.as_slice().into(), links, serials: self.serials.as_slice().into() };
            self.full.push(Tree::of_chunk(chunk, std::mem::take(&mut self.len)));
            self.bytes.clear();
            self.serials.clear();
        }
    }

    pub fn into_chunks(mut self) -> Vec<Tree> {
        self.close();
        self.full
    }

    /// Packs the container, or returns it if it is large.
    pub fn finish(self, out: &mut Vec<u8>) -> Option<Arc<Large>> {
        if self.full.is_empty() && self.links.is_empty() && self.bytes.len() <= CHUNK_BYTES {
            packed::put_container(out, self.is_object, self.len, &self.bytes);
            return None;
        }
        let (is_object, next_serial) = (self.is_object, self.next_serial);
        let tree = Tree::over(self.into_chunks()).expect("it has children");
        Some(Arc::new(if is_object { Large::Object(Object::new(tree, None, next_serial)) } else { Large::Array(tree) }))
    }

    pub fn into_document(self) -> Document {
        Document::build(|out| self.finish(out))
    }
}

/// Counts the bytes that a document gives up and a clone of it keeps.
#[derive(Default)]
pub struct Parted(pub usize);

impl Parted {
    /// Takes something out of its `Arc`, or copies it.
    pub fn own<T: Clone>(&mut self, shared: Arc<T>, own_memory: impl FnOnce(&T) -> usize) -> T {
        Arc::try_unwrap(shared).unwrap_or_else(|shared| {
            self.0 += own_memory(&shared);
            T::clone(&shared)
        })
    }

    pub fn drop_document(&mut self, document: Document) {
        if let Form::Large(large) = &document.0 {
            self.count_large(large);
        }
    }

    fn count_large(&mut self, large: &Arc<Large>) {
        match &**large {
            _ if Arc::strong_count(large) > 1 => self.0 += large.memory(),
            Large::String(_) => {}
            Large::Array(tree) => self.count_tree(tree),
            Large::Object(object) => self.count_object(object),
        }
    }

    pub fn count_object(&mut self, object: &Object) {
        self.count_tree(&object.members);
        self.0 += object.index.as_ref().map_or(0, |index| index.shared_memory());
    }

    pub fn count_tree(&mut self, tree: &Tree) {
        match &tree.part {
            Part::Chunk(chunk) if Arc::strong_count(chunk) == 1 => {
                chunk.links.iter().for_each(|link| self.count_large(link));
            }
            Part::Branch(subtrees) if Arc::strong_count(subtrees) == 1 => {
                subtrees.iter().for_each(|subtree| self.count_tree(subtree));
            }
            _ => self.0 += tree.memory,
        }
    }
}
