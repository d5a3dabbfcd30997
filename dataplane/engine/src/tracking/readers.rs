//! Who has read which keys of one partition, in any database.

use std::{
    borrow::Borrow,
    hash::{Hash, Hasher},
};

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::ClientId;

/// A key with more readers than this gets a table of them.
const MOST_PACKED: usize = 16;

type Ids = SmallVec<[ClientId; 2]>;

/// A key and its readers in one allocation: their number, eight bytes for each, and the key.
struct Packed(Box<[u8]>);

impl Packed {
    fn new(key: &[u8], ids: &[ClientId]) -> Self {
        let mut bytes = Vec::with_capacity(1 + size_of_val(ids) + key.len());
        bytes.push(ids.len() as u8);
        ids.iter().for_each(|id| bytes.extend(id.0.to_ne_bytes()));
        bytes.extend_from_slice(key);
        Self(bytes.into())
    }

    fn parts(&self) -> (&[u8], &[u8]) {
        self.0[1..].split_at(usize::from(self.0[0]) * size_of::<ClientId>())
    }

    fn key(&self) -> &[u8] {
        self.parts().1
    }

    fn ids(&self) -> impl Iterator<Item = ClientId> {
        self.parts().0.as_chunks().0.iter().map(|bytes| ClientId(u64::from_ne_bytes(*bytes)))
    }
}

impl Borrow<[u8]> for Packed {
    fn borrow(&self) -> &[u8] {
        self.key()
    }
}

impl Hash for Packed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl PartialEq for Packed {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Packed {}

/// A key is in one of the two tables.
#[derive(Default)]
pub(crate) struct Readers {
    packed: HashSet<Packed>,
    popular: HashMap<Box<[u8]>, HashSet<ClientId>>,
}

impl Readers {
    pub fn is_empty(&self) -> bool {
        self.packed.is_empty() && self.popular.is_empty()
    }

    /// Gives how many readers the key had, unless this was one of them.
    pub(super) fn add(&mut self, key: &[u8], id: ClientId) -> Option<usize> {
        if let Some(ids) = self.popular.get_mut(key) {
            return ids.insert(id).then(|| ids.len() - 1);
        }
        let known = self.packed.get(key);
        if known.is_some_and(|known| known.ids().any(|it| it == id)) {
            return None;
        }
        let ids: Ids = known.into_iter().flat_map(Packed::ids).chain([id]).collect();
        if ids.len() > MOST_PACKED {
            self.packed.remove(key);
            self.popular.insert(key.into(), ids.iter().copied().collect());
        } else {
            self.packed.replace(Packed::new(key, &ids));
        }
        Some(ids.len() - 1)
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> Option<Ids> {
        let packed = self.packed.take(key).map(|it| it.ids().collect());
        packed.or_else(|| self.popular.remove(key).map(Ids::from_iter))
    }

    /// Those with few readers come first.
    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.packed.iter().map(Packed::key).chain(self.popular.keys().map(|key| &**key))
    }
}

#[test]
fn readers_agree_with_a_plain_map() {
    use std::collections::{BTreeMap, BTreeSet};
    let (mut rng, mut readers) = (fastrand::Rng::with_seed(1), Readers::default());
    let mut model = BTreeMap::<Vec<u8>, BTreeSet<ClientId>>::new();
    for _ in 0..20_000 {
        let (key, id) = (vec![rng.u8(..3); rng.usize(..4)], ClientId(u64::MAX / rng.u64(1..40)));
        if rng.u8(..25) == 0 {
            let sorted = readers.remove(&key).map(|mut ids| {
                ids.sort();
                ids.to_vec()
            });
            assert_eq!(sorted, model.remove(&key).map(Vec::from_iter));
        } else {
            let ids = model.entry(key.clone()).or_default();
            assert_eq!(readers.add(&key, id), ids.insert(id).then(|| ids.len() - 1));
        }
        assert_eq!((readers.keys().count(), readers.is_empty()), (model.len(), model.is_empty()));
    }
}
