//! A counted B+tree that orders the fields of a sorted set by score and name. It points to the fields and owns none.

use std::ops::Range;

use super::leaf::{self, Leaf, Slot, field, ordinal};
use crate::value::field::Alias;

const MAX_CHILDREN: usize = if cfg!(test) { 8 } else { 64 };

pub struct Tree {
    root: Node,
    leaves: usize,
}

enum Node {
    Leaf(Box<Leaf>),
    Branch(Box<Branch>),
}

/// Each child has a lower bound, a score and a name, which is above all members of the child before it. The bound of
/// the first child is that of the branch itself, and no search reads it.
struct Branch {
    /// The bounds' scores as ordinals, apart from the rest so that a search reads few cache lines.
    scores: Vec<u64>,
    children: Vec<Child>,
}

struct Child {
    /// The bound's name. It is only as long as it must be, so it is empty between different scores.
    name: Box<[u8]>,
    len: usize,
    node: Node,
}

/// A child with the score of its bound.
type Bounded = (u64, Child);

/// Whether a node is the first and the last of its level.
#[derive(Clone, Copy)]
struct Edges {
    first: bool,
    last: bool,
}

impl Edges {
    /// Where to cut `len` items, of which the one at `index` is new. A run of ascending or descending members leaves
    /// full nodes behind it.
    fn cut(self, index: usize, len: usize) -> usize {
        match index {
            0 | 1 if self.first => 2,
            _ if self.last && index + 1 == len => len - 2,
            _ => len / 2,
        }
    }
}

impl Default for Tree {
    fn default() -> Self {
        Self { root: Node::Leaf(Box::new(Leaf::of(&[]))), leaves: 1 }
    }
}

/// The fewest parts of at most `most` items that `len` items make, as equal as can be.
fn even_parts(len: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    let parts = len.div_ceil(most).max(1);
    (0..parts).map(move |part| part * len / parts..(part + 1) * len / parts)
}

impl Tree {
    /// The members must be in order. Its nodes are left with a little room.
    pub fn of(members: &[Slot]) -> Self {
        let leaves = even_parts(members.len(), leaf::CAPACITY * 15 / 16);
        let mut level: Vec<_> = leaves.map(|part| bounded_leaf(&members[..part.end], part.start)).collect();
        let leaves = level.len();
        while level.len() > 1 {
            let (parts, mut below) = (even_parts(level.len(), MAX_CHILDREN * 7 / 8), level.into_iter());
            let branch = |part: Range<usize>| {
                let (scores, children) = below.by_ref().take(part.len()).unzip();
                Branch { scores, children }.bounded()
            };
            level = parts.map(branch).collect();
        }
        Self { root: level.remove(0).1.node, leaves }
    }

    pub fn memory(&self) -> usize {
        /// A child and its score, in a branch that is two thirds full.
        const FOR_EACH_CHILD: usize = (size_of::<Child>() + size_of::<u64>()) * 3 / 2;
        self.leaves * (size_of::<Leaf>() + FOR_EACH_CHILD)
    }

    /// How many members come before this score and name.
    pub fn position(&self, score: f64, name: &[u8]) -> usize {
        let (score, mut node, mut before) = (ordinal(score), &self.root, 0);
        loop {
            match node {
                Node::Leaf(leaf) => return before + leaf.position(score, name),
                Node::Branch(branch) => {
                    let at = branch.route(score, name);
                    before += branch.children[..at].iter().map(|child| child.len).sum::<usize>();
                    node = &branch.children[at].node;
                }
            }
        }
    }

    /// The members of the leaf that has this rank, which must exist, and the place of the rank among them.
    pub fn leaf_at(&self, mut rank: usize) -> (&[Slot], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf.members(), rank),
                Node::Branch(branch) => {
                    let mut at = 0;
                    while rank >= branch.children[at].len {
                        rank -= branch.children[at].len;
                        at += 1;
                    }
                    node = &branch.children[at].node;
                }
            }
        }
    }

    /// The field's score must stay as it is until the field is removed.
    #[inline]
    pub fn insert(&mut self, member: Alias) {
        let (score, edges) = (ordinal(member.field().score()), Edges { first: true, last: true });
        if let Some((score, right)) = self.root.insert(score, member, edges, &mut self.leaves) {
            let node = std::mem::replace(&mut self.root, Self::default().root);
            let left = Child { name: Box::default(), len: node.len(), node };
            self.root = Node::Branch(Box::new(Branch { scores: vec![0, score], children: vec![left, right] }));
        }
    }

    /// The member must be in the tree.
    #[inline]
    pub fn remove(&mut self, member: Alias) {
        self.root.remove(ordinal(member.field().score()), member, &mut self.leaves);
        if let Node::Branch(branch) = &mut self.root
            && branch.children.len() == 1
        {
            self.root = branch.children.remove(0).node;
        }
    }
}

impl Node {
    fn len(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.members().len(),
            Self::Branch(branch) => branch.children.iter().map(|child| child.len).sum(),
        }
    }

    /// Returns the node's upper part, if it had to split.
    fn insert(&mut self, score: u64, member: Alias, edges: Edges, leaves: &mut usize) -> Option<Bounded> {
        let name = member.field().name();
        match self {
            Self::Leaf(leaf) => {
                leaf.prefetch();
                let index = leaf.position(score, name);
                if leaf.members().len() < leaf::CAPACITY {
                    leaf.insert(index, score, member);
                    return None;
                }
                let members = [&leaf.members()[..index], &[Some(member)], &leaf.members()[index..]].concat();
                *leaves += 1;
                Some(deal(leaf, &members, edges.cut(index, members.len())))
            }
            Self::Branch(branch) => {
                let mut at = branch.route(score, name);
                if let Some(pair) = branch.roomy_pair(at) {
                    branch.rebalance(pair, leaves);
                    at = branch.route(score, name);
                }
                let below = Edges { first: edges.first && at == 0, last: edges.last && at + 1 == branch.scores.len() };
                branch.children[at].len += 1;
                let upper = branch.children[at].node.insert(score, member, below, leaves)?;
                branch.adopt(at, upper);
                (branch.scores.len() > MAX_CHILDREN).then(|| branch.split_off(edges.cut(at + 1, MAX_CHILDREN + 1)))
            }
        }
    }

    /// Tells whether the node has become sparse.
    fn remove(&mut self, score: u64, member: Alias, leaves: &mut usize) -> bool {
        match self {
            Self::Leaf(leaf) => {
                leaf.prefetch();
                leaf.remove(member);
                leaf.members().len() < leaf::CAPACITY / 3
            }
            Self::Branch(branch) => {
                let at = branch.route(score, member.field().name());
                branch.children[at].len -= 1;
                if branch.children[at].node.remove(score, member, leaves) {
                    branch.rebalance(at.saturating_sub(1), leaves);
                }
                branch.scores.len() < MAX_CHILDREN / 3
            }
        }
    }
}

/// Puts the members before `cut` in `leaf`, and returns a new leaf of the rest.
fn deal(leaf: &mut Leaf, members: &[Slot], cut: usize) -> Bounded {
    *leaf = Leaf::of(&members[..cut]);
    bounded_leaf(members, cut)
}

/// A leaf of the members from `cut` on.
fn bounded_leaf(members: &[Slot], cut: usize) -> Bounded {
    let node = Node::Leaf(Box::new(Leaf::of(&members[cut..])));
    if cut == 0 {
        return (0, Child { name: Box::default(), len: members.len(), node });
    }
    let (below, above) = (field(&members[cut - 1]), field(&members[cut]));
    let shared = below.name().iter().zip(above.name()).take_while(|(a, b)| a == b).count();
    let name = if below.score() == above.score() { above.name()[..=shared].into() } else { Box::default() };
    (ordinal(above.score()), Child { name, len: members.len() - cut, node })
}

impl Branch {
    /// The last child whose bound is not above this score and name.
    #[inline]
    fn route(&self, score: u64, name: &[u8]) -> usize {
        let at = self.scores[1..].partition_point(|bound| *bound <= score);
        if at == 0 || self.scores[at] != score {
            return at;
        }
        let below = self.scores[1..at].partition_point(|bound| *bound < score);
        below + self.children[below + 1..=at].partition_point(|child| *child.name <= *name)
    }

    /// If the child at `at` is a full leaf and a neighbour has much room, the first of the two. Sharing that room instead
    /// of splitting keeps leaves about four fifths full.
    #[inline]
    fn roomy_pair(&self, at: usize) -> Option<usize> {
        if self.children[at].len != leaf::CAPACITY || !matches!(self.children[at].node, Node::Leaf(_)) {
            return None;
        }
        let is_roomy =
            |other: &usize| self.children.get(*other).is_some_and(|child| child.len <= leaf::CAPACITY * 3 / 4);
        [at.wrapping_sub(1), at + 1].into_iter().find(is_roomy).map(|other| other.min(at))
    }

    /// Adds what was the upper part of the child at `at`.
    fn adopt(&mut self, at: usize, (score, child): Bounded) {
        self.children[at].len -= child.len;
        if self.scores.len() == self.scores.capacity() {
            self.scores.reserve_exact(8);
            self.children.reserve_exact(8);
        }
        self.scores.insert(at + 1, score);
        self.children.insert(at + 1, child);
    }

    fn split_off(&mut self, cut: usize) -> Bounded {
        let upper = Self { scores: self.scores.split_off(cut), children: self.children.split_off(cut) };
        self.scores.shrink_to_fit();
        self.children.shrink_to_fit();
        upper.bounded()
    }

    /// Takes over the bound of its first child.
    fn bounded(mut self) -> Bounded {
        let (score, name) = (self.scores[0], std::mem::take(&mut self.children[0].name));
        let node = Node::Branch(Box::new(self));
        (score, Child { name, len: node.len(), node })
    }

    /// Joins the child at `at` with the next one, and splits them evenly if that is too much for one node.
    #[cold]
    fn rebalance(&mut self, at: usize, leaves: &mut usize) {
        let (score, next) = (self.scores.remove(at + 1), self.children.remove(at + 1));
        self.children[at].len += next.len;
        let upper = match (&mut self.children[at].node, next.node) {
            (Node::Leaf(leaf), Node::Leaf(next)) => {
                let members = [leaf.members(), next.members()].concat();
                if members.len() < leaf::CAPACITY {
                    **leaf = Leaf::of(&members);
                    *leaves -= 1;
                    return;
                }
                deal(leaf, &members, members.len() / 2)
            }
            (Node::Branch(branch), Node::Branch(mut following)) => {
                (following.scores[0], following.children[0].name) = (score, next.name);
                branch.scores.append(&mut following.scores);
                branch.children.append(&mut following.children);
                if branch.scores.len() <= MAX_CHILDREN {
                    return;
                }
                branch.split_off(branch.scores.len() / 2)
            }
            _ => unreachable!("all leaves are equally deep"),
        };
        self.adopt(at, upper);
    }
}
