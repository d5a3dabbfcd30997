//! Digests that are equal when the data is, whatever its encoding and its order in memory. Of an expiry, only that there
//! is one counts.

use redshank_store::{Entry, ValueRef};
use sha2::{Digest as _, Sha256};

use crate::Context;

#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    fn of_sequence<P: AsRef<[u8]>>(parts: impl IntoIterator<Item = P>) -> Self {
        let mut hasher = Sha256::new();
        for part in parts {
            hasher.update(part.as_ref().len().to_le_bytes());
            hasher.update(part);
        }
        let hash = hasher.finalize();
        Self(std::array::from_fn(|index| hash[index]))
    }

    fn of_set(members: impl Iterator<Item = Self>) -> Self {
        members.fold(Self::default(), |all, one| Self(std::array::from_fn(|index| all.0[index] ^ one.0[index])))
    }

    pub fn of_value(entry: &Entry) -> Self {
        let contents = match entry.value() {
            ValueRef::String(bytes) => Self::of_sequence([bytes]),
            ValueRef::List(list) => Self::of_sequence(list.iter()),
            ValueRef::Set(set) => Self::of_set(set.iter().map(|member| Self::of_sequence([member]))),
            ValueRef::SortedSet(set) => {
                Self::of_set(set.iter().map(|it| Self::of_sequence([it.member, &(it.score + 0.0).to_le_bytes()])))
            }
            ValueRef::Hash(hash) => Self::of_set(
                hash.iter().map(|it| Self::of_sequence([it.name, it.value, &[it.deadline.is_some().into()]])),
            ),
            #[allow(unreachable_patterns)]
            other => Self::of_sequence(redshank_formats::dump(other, false)),
        };
        Self::of_sequence([entry.kind().name().as_bytes(), &contents.0, &[entry.expiry().is_some().into()]])
    }

    /// All zeros if there are no keys. Everything must be held.
    pub fn of_keyspace(cx: &Context) -> Self {
        let entries =
            cx.partitions().flat_map(|it| it.databases().flat_map(|db| it.entries(db).map(move |entry| (db, entry))));
        Self::of_set(
            entries.map(|(db, entry)| Self::of_sequence([&db.0.to_le_bytes(), entry.key(), &Self::of_value(entry).0])),
        )
    }

    pub fn hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}
