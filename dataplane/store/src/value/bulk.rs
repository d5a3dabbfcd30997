//! What hashes, sets and sorted sets share for taking many members at once, as when a file is loaded.

use super::Contents;

/// Up to this many names, comparing every pair is quicker than hashing.
const FEW: usize = 12;
/// How many members ahead a bucket is fetched.
const LOOKAHEAD: usize = 8;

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
