//! What hashes, sets and sorted sets share for taking many members at once, as when a file is loaded.

use super::{
    Contents, Scored,
    pack::{Elements, Pack},
    sorted_set::packed,
    varint,
};
use crate::key;

/// Up to this many names, comparing every pair is quicker than hashing.
const FEW: usize = 12;
/// How many members ahead a bucket is fetched.
pub const LOOKAHEAD: usize = 8;

pub fn are_distinct<T>(items: &[T], name: impl Fn(&T) -> &[u8]) -> bool {
    if items.len() <= FEW {
        return items.iter().enumerate().all(|(at, item)| items[..at].iter().all(|other| name(other) != name(item)));
    }
    let mut seen = foldhash::HashSet::with_capacity_and_hasher(items.len(), <_>::default());
    items.iter().all(|item| seen.insert(name(item)))
}

/// Calls `add` for each item for as long as it returns true.
pub fn add_each<C: Contents, T>(
    collection: &mut C,
    items: &[T],
    name: impl Fn(&T) -> &[u8],
    add: impl Fn(&mut C, &T) -> bool,
) -> bool {
    items.iter().enumerate().all(|(at, item)| {
        if let (Some(fields), Some(coming)) = (collection.fields(), items.get(at + LOOKAHEAD)) {
            fields.prefetch_bucket(name(coming));
        }
        add(collection, item)
    })
}

/// Strings and scores on their way into a collection. They are laid out as in a pack, so that a small collection is
/// made of them with one copy.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    len: usize,
    /// The length of the longest string.
    longest: usize,
    /// Room for a table of the names' hashes.
    seen: Vec<u32>,
}

impl Batch {
    /// How many strings and scores it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The bytes that they take.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        (self.len, self.longest) = (0, 0);
    }

    /// Makes room for about this many more bytes of strings.
    #[inline]
    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    #[inline]
    pub fn push(&mut self, string: &[u8]) {
        varint::push(&mut self.bytes, string.len());
        self.bytes.extend_from_slice(string);
        (self.len, self.longest) = (self.len + 1, self.longest.max(string.len()));
    }

    /// Adds the string that `append` adds to a buffer. After an error, the batch must be cleared.
    #[inline]
    pub fn push_with<E>(&mut self, append: impl FnOnce(&mut Vec<u8>) -> Result<(), E>) -> Result<(), E> {
        let start = self.bytes.len();
        self.bytes.push(0);
        append(&mut self.bytes)?;
        let len = varint::fill_in_length(&mut self.bytes, start);
        (self.len, self.longest) = (self.len + 1, self.longest.max(len));
        Ok(())
    }

    #[inline]
    pub fn push_score(&mut self, score: f64) {
        let (bytes, len) = packed::encode_exactly(score);
        self.bytes.push(len as u8);
        self.bytes.extend_from_slice(&bytes);
        self.bytes.truncate(self.bytes.len() - (bytes.len() - len));
        self.len += 1;
    }

    #[inline]
    pub(super) fn elements(&self) -> Elements<'_> {
        Elements::new(&self.bytes, self.len)
    }

    #[inline]
    pub fn strings(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.elements()
    }

    /// Its strings two at a time.
    #[inline]
    pub fn pairs(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        let mut elements = self.elements();
        (0..self.len / 2).map(move |_| elements.next().zip(elements.next()).unwrap_or_default())
    }

    /// For a batch in which a score follows each string.
    pub fn scored(&self) -> impl ExactSizeIterator<Item = Scored<'_>> {
        self.pairs().map(|(member, score)| Scored { member, score: packed::decode(score) })
    }

    /// Whether it makes a pack of members that have `width` elements each, of which the first is a distinct name.
    #[inline]
    pub(super) fn fits(&mut self, width: usize, most_members: usize, longest: usize) -> bool {
        self.len.is_multiple_of(width)
            && self.len <= most_members.saturating_mul(width).min(Pack::MAX_LEN)
            && self.longest <= longest
            && (self.has_distinct_hashes(width) || {
                are_distinct(&self.elements().step_by(width).collect::<Vec<_>>(), |name| name)
            })
    }

    /// Distinct names nearly always have.
    #[inline]
    fn has_distinct_hashes(&mut self, width: usize) -> bool {
        let mask = (4 * self.len / width).next_power_of_two() - 1;
        self.seen.clear();
        self.seen.resize(mask + 1, 0);
        let mut elements = Elements::new(&self.bytes, self.len);
        while let Some(name) = elements.next() {
            let hash = key::hash(name, 0);
            let (mut slot, mark) = (hash as usize & mask, (hash >> 32) as u32 | 1);
            while self.seen[slot] != 0 {
                if self.seen[slot] == mark {
                    return false;
                }
                slot = (slot + 1) & mask;
            }
            self.seen[slot] = mark;
            (1..width).for_each(|_| _ = elements.next());
        }
        true
    }
}
