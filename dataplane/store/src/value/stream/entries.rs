//! A stream's entries, in nodes that clones share. No node is empty.

use std::{
    collections::VecDeque,
    ops::{Range, RangeInclusive},
    sync::Arc,
};

use super::{
    StreamEntry, StreamId,
    node::{Node, NodeBuilder, NodeEntries},
};
use crate::{Charge, keyspace::retention::Loan, value::Thresholds};

#[derive(Clone, Default)]
pub struct Entries {
    nodes: VecDeque<Arc<Node>>,
    len: usize,
    node_memory: usize,
    loan: Loan,
    /// No entry has had a higher id.
    pub last_id: StreamId,
    /// The highest id that was removed other than by trimming.
    pub max_deleted_id: StreamId,
    /// How many entries there have ever been.
    pub added: u64,
}

/// Which of the oldest entries to remove.
#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub rule: TrimRule,
    /// Only whole nodes are removed, which is quicker.
    pub approximate: bool,
    /// It stops at a node that would take the number removed past this.
    pub limit: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum TrimRule {
    MaxLen(usize),
    MinId(StreamId),
}

impl Entries {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + self.node_memory
    }

    pub(super) fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.loan.begin(charge, self.node_memory)
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.nodes.front()?.iter().next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.nodes.back()?.iter().last()
    }

    /// Whether an entry has a higher id. As a rule it need not walk the last node, as [`Self::last`] does.
    pub fn has_above(&self, id: StreamId) -> bool {
        self.nodes.back().is_some_and(|node| id < node.last) && self.last().is_some_and(|last| id < last.id)
    }

    /// The first entry's id, or the lowest id if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    /// The first node that may have this id or a higher one.
    #[inline]
    fn node_for(&self, id: StreamId) -> usize {
        self.nodes.partition_point(|node| node.last < id)
    }

    pub fn iter(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.nodes.iter().flat_map(|node| node.iter())
    }

    #[inline]
    /// The entries of each of the [`Self::nodes`], none of which is empty.
    pub fn by_node(&self) -> impl Iterator<Item = impl Iterator<Item = StreamEntry<'_>>> {
        self.nodes.iter().map(|node| node.iter())
    }

    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (first, last) = ids.into_inner();
        let entries = self.nodes.range(self.node_for(first)..).flat_map(|node| node.iter());
        entries.skip_while(move |entry| entry.id < first).take_while(move |entry| entry.id <= last)
    }

    /// The same entries as [`Self::range`], newest first.
    pub fn range_back(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (first, last) = ids.into_inner();
        let nodes = self.nodes.range(..self.nodes.len().min(self.node_for(last) + 1)).rev();
        let entries =
            nodes.map(|node| node.iter()).flat_map(|node: NodeEntries| Vec::from_iter(node).into_iter().rev());
        entries.skip_while(move |entry| entry.id > last).take_while(move |entry| entry.id >= first)
    }

    #[inline]
    fn edit(&mut self, at: usize, change: impl FnOnce(&mut Node)) {
        self.node_memory -= self.nodes[at].memory();
        self.loan.part_with(&self.nodes[at], Node::memory);
        let node = Arc::make_mut(&mut self.nodes[at]);
        self.len -= node.len;
        change(node);
        self.len += node.len;
        self.node_memory += node.memory();
    }

    fn remove_node(&mut self, at: usize) {
        let node = self.nodes.remove(at).expect("the caller found the node");
        self.loan.part_with(&node, Node::memory);
        self.len -= node.len;
        self.node_memory -= node.memory();
        if self.nodes.len() < self.nodes.capacity() / 4 {
            self.nodes.shrink_to(2 * self.nodes.len());
        }
    }

    /// Adds an entry and counts it. It refuses an id that is not above those of all entries.
    #[must_use]
    pub fn push<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
        thresholds: &Thresholds,
    ) -> bool {
        if self.nodes.back().is_some_and(|node| node.last >= id) {
            // The last id has been set back, below entries that are gone.
            let Some(last) = self.last().map(|entry| entry.id).filter(|last| *last < id) else { return false };
            self.edit(self.nodes.len() - 1, |node| node.last = last);
        }
        let size: usize = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        let is_within = |amount, limit| limit == 0 || amount < limit;
        let has_room = |node: &Arc<Node>| {
            is_within(node.added, thresholds.stream_node_max_entries)
                && is_within(node.size() + size, thresholds.stream_node_max_bytes)
        };
        if !self.nodes.back().is_some_and(has_room) {
            let capacity = self.nodes.back().map_or(0, |node| (node.size() + node.size() / 16).min(4096));
            if capacity > 0 {
                self.edit(self.nodes.len() - 1, Node::seal);
            }
            let node = Node::new(id, fields.clone().map(|(name, _)| name), crate::memory::rounded(capacity));
            self.node_memory += node.memory();
            self.nodes.push_back(Arc::new(node));
        }
        self.edit(self.nodes.len() - 1, |node| node.push(id, fields));
        (self.last_id, self.added) = (id, super::one_more(self.added));
        true
    }

    /// Adds the builder's entries as one node, and counts them. It refuses ids that are not above all that it has had.
    #[must_use]
    pub fn append(&mut self, builder: &mut NodeBuilder) -> bool {
        let Some((first, node)) = builder.finish() else { return true };
        if self.nodes.back().is_some_and(|before| before.last >= first) {
            return false;
        }
        self.len += node.len;
        self.node_memory += node.memory();
        (self.last_id, self.added) = (node.last, self.added.saturating_add(node.len as u64));
        self.nodes.push_back(Arc::new(node));
        true
    }

    /// Tells whether there was such an entry.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let at = self.node_for(id);
        let Some(index) = self.nodes.get(at).and_then(|node| node.iter().position(|entry| entry.id == id)) else {
            return false;
        };
        if self.nodes[at].len == 1 {
            self.remove_node(at)
        } else {
            self.edit(at, |node| node.remove(index..index + 1))
        }
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Returns how many entries it removed.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let before = self.len;
        while let Some(node) = self.nodes.front().filter(|node| before - self.len + node.len <= trim.limit) {
            let excess = match trim.rule {
                TrimRule::MaxLen(len) => self.len.saturating_sub(len),
                TrimRule::MinId(id) if node.last < id => node.len,
                TrimRule::MinId(_) if trim.approximate => 0,
                TrimRule::MinId(id) => node.iter().take_while(|entry| entry.id < id).count(),
            };
            if excess < node.len {
                if excess > 0 && !trim.approximate {
                    self.edit(0, |node| node.remove(0..excess));
                }
                break;
            }
            self.remove_node(0);
        }
        before - self.len
    }

    /// Trims entry by entry, so never approximately, and no further than `last`. It passes over those that are not to go.
    /// Like Redis, whose log relies on it, it ends with the first node that it could not have removed whole.
    pub(super) fn trim_where(&mut self, trim: Trim, last: StreamId, mut goes: impl FnMut(StreamId) -> bool) -> usize {
        let (before, mut at, mut is_done) = (self.len, 0, false);
        while let Some(node) = self.nodes.get(at).filter(|node| !is_done && before - self.len + node.len <= trim.limit)
        {
            let (mut runs, mut left) = (Vec::<Range<usize>>::new(), self.len);
            is_done = matches!(trim.rule, TrimRule::MaxLen(len) if self.len - node.len < len);
            for (index, entry) in node.iter().enumerate() {
                let is_past = match trim.rule {
                    _ if entry.id > last => true,
                    TrimRule::MaxLen(len) => left <= len,
                    TrimRule::MinId(id) => entry.id >= id,
                };
                if is_past {
                    is_done = true;
                    break;
                }
                if goes(entry.id) {
                    left -= 1;
                    match runs.last_mut() {
                        Some(run) if run.end == index => run.end += 1,
                        _ => runs.push(index..index + 1),
                    }
                }
            }
            if self.len - left == node.len {
                self.remove_node(at);
                continue;
            }
            if !runs.is_empty() {
                self.edit(at, |node| runs.into_iter().rev().for_each(|run| node.remove(run)));
            }
            at += 1;
        }
        before - self.len
    }

    /// How many entries have a higher id. It adds up the nodes between there and the nearer end.
    pub fn count_after(&self, id: StreamId) -> usize {
        let at = self.node_for(id);
        let Some(node) = self.nodes.get(at) else { return 0 };
        let total = |nodes: Range<usize>| self.nodes.range(nodes).map(|node| node.len).sum::<usize>();
        let from_node = if at < self.nodes.len() / 2 { self.len - total(0..at) } else { total(at..self.nodes.len()) };
        from_node - node.iter().take_while(|entry| entry.id <= id).count()
    }

    /// Whether an entry with this id or a higher one may have been deleted from among those that remain.
    pub fn has_gaps_from(&self, id: StreamId) -> bool {
        self.max_deleted_id != StreamId::MIN && id <= self.max_deleted_id && !self.is_empty()
    }

    /// How many entries were ever added up to and with this id, where that can be known.
    pub fn added_until(&self, id: StreamId) -> Option<u64> {
        if self.added == 0 || (self.is_empty() && id <= self.last_id) {
            return Some(self.added);
        }
        if id != StreamId::MIN && id < self.max_deleted_id {
            return None;
        }
        if id >= self.last_id {
            return (id == self.last_id).then_some(self.added);
        }
        let (first, gone) = (self.first_id(), self.added.saturating_sub(self.len as u64));
        let is_unbroken = self.max_deleted_id == StreamId::MIN || self.max_deleted_id < first;
        (is_unbroken && id <= first).then_some(gone + u64::from(id == first))
    }
}
