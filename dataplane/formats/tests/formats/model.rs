//! Data in plain collections, to compare with, and random data to fill a store with.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::sync::Arc;

use fastrand::Rng;
use redshank_formats::{Preamble, ReadError, ReadOptions, Reader, Record, WriteOptions, write_snapshot};
use redshank_store::value::{End, Hash, List, Set, SortedSet, Thresholds};
use redshank_store::{DbIndex, Entry, Key, Keyspace, Millis, Partition, Snapshot, Value, ValueRef};

use crate::streams::{PlainStream, random_stream};

pub type Bytes = Vec<u8>;
pub type Contents = BTreeMap<(u32, Bytes), (Plain, Option<Millis>)>;

/// An instant in the year 2100.
pub const FUTURE: i64 = 4_102_444_800_000;

#[derive(Clone, Debug, PartialEq)]
pub enum Plain {
    String(Bytes),
    List(Vec<Bytes>),
    Set(BTreeSet<Bytes>),
    SortedSet(BTreeMap<Bytes, f64>),
    Hash(BTreeMap<Bytes, (Bytes, Option<Millis>)>),
    Stream(PlainStream),
    Bloom(Bytes),
    /// The name of a module type, and the pieces that its digest is made of.
    Module(&'static str, Vec<Bytes>),
    /// The elements and the cursor.
    Array(Vec<(u64, Bytes)>, u64),
}

impl Plain {
    fn module(name: &'static str, digest: impl FnOnce(&mut dyn FnMut(&[u8]))) -> Self {
        let mut pieces = Vec::new();
        digest(&mut |piece| pieces.push(piece.to_vec()));
        pieces.sort();
        Self::Module(name, pieces)
    }

    pub fn of(value: ValueRef) -> Self {
        match value {
            ValueRef::String(bytes) => Self::String(bytes.into()),
            ValueRef::List(list) => Self::List(list.iter().map(Vec::from).collect()),
            ValueRef::Set(set) => Self::Set(set.iter().map(|member| member.to_vec()).collect()),
            ValueRef::SortedSet(set) => {
                Self::SortedSet(set.iter().map(|scored| (scored.member.into(), scored.score)).collect())
            }
            ValueRef::Stream(stream) => Self::Stream(PlainStream::of(stream)),
            ValueRef::Array(array) => {
                Self::Array(array.iter().map(|(index, value)| (index, value.into())).collect(), array.cursor)
            }
            ValueRef::Bloom(bloom) => {
                let mut bytes = Vec::new();
                bloom.encode(|piece| bytes.extend(piece));
                Self::Bloom(bytes)
            }
            ValueRef::Json(value) => Self::module("ReJSON-RL", |add| value.digest(add)),
            ValueRef::VectorSet(value) => Self::module("vectorset", |add| value.digest(add)),
            ValueRef::Suggestions(value) => Self::module("trietype0", |add| value.digest(add)),
            ValueRef::Hash(hash) => {
                Self::Hash(hash.iter().map(|field| (field.name.into(), (field.value.into(), field.deadline))).collect())
            }
        }
    }
}

pub fn random_bytes(rng: &mut Rng) -> Bytes {
    match rng.u8(..40) {
        0 => vec![rng.u8(..); rng.usize(..300)],
        1 => rng.choice(["", "-0", "007", "+1", "1 ", "9223372036854775808"]).unwrap().into(),
        2..15 => (rng.i64(..) >> rng.u8(..64)).to_string().into(),
        _ => (0..rng.usize(..40)).map(|_| rng.u8(..)).collect(),
    }
}

/// A value of a type that other servers know, with up to `len` members. Only with `recent` does it need more than
/// RDB 10.
pub fn random_value(rng: &mut Rng, kind: usize, len: usize, recent: bool) -> Value {
    let limits = Thresholds::default();
    let only_ints = rng.bool() && len < 1000;
    let member = |_| if only_ints { rng.i32(..).to_string().into() } else { random_bytes(rng) };
    let members: Vec<Bytes> = (0..len).map(member).collect();
    match kind % KINDS {
        0 => Value::String(members.concat()),
        1 => {
            let mut list = List::default();
            members.iter().for_each(|member| list.push(End::Back, member, &limits));
            list.into()
        }
        2 => {
            let mut set = Set::default();
            members.iter().for_each(|member| _ = set.insert(member, &limits));
            set.into()
        }
        3 => {
            let mut set = SortedSet::default();
            for member in &members {
                let scores = [0.0, -1.5, f64::INFINITY, f64::NEG_INFINITY, 1e-300, rng.f64(), rng.i32(..).into()];
                set.set(member, rng.choice(scores).unwrap(), &limits);
            }
            set.into()
        }
        4 => random_stream(rng, &members, recent).into(),
        _ => {
            let mut hash = Hash::default();
            for name in &members {
                let deadline = (recent && rng.bool()).then(|| Millis(FUTURE + rng.i64(0..1000)));
                hash.set(name, &random_bytes(rng), deadline, &limits);
            }
            hash.into()
        }
    }
}

pub const KINDS: usize = 6;

pub struct Store(pub Arc<Keyspace<Partition>>);

impl Store {
    pub fn new() -> Self {
        Self(Arc::new(Keyspace::new(2)))
    }

    /// Many small values of each type and one of `largest` members, in three databases.
    pub fn random(seed: u64, keys: usize, largest: usize, recent: bool) -> (Self, Contents) {
        let (store, mut contents, mut rng) = (Self::new(), Contents::new(), Rng::with_seed(seed));
        for index in 0..keys {
            let len = if index < KINDS { largest } else { rng.usize(1..=largest.min([3, 3, 200][index % 3])) };
            let key = if rng.bool() { index.to_string() } else { format!("{index:x>30}") };
            let expiry = rng.bool().then(|| Millis(FUTURE + rng.i64(0..1000)));
            let entry = Entry::new(key.as_bytes(), random_value(&mut rng, index, len, recent), expiry);
            let db = rng.choice([0, 1, 15]).unwrap();
            contents.insert((db, key.into()), (Plain::of(entry.value()), expiry));
            store.insert(DbIndex(db), entry);
        }
        (store, contents)
    }

    pub fn insert(&self, db: DbIndex, entry: Entry) {
        let name = entry.key().to_vec();
        let (key, mut access) = (Key::new(&name), self.0.access(0));
        access.lock([key.partition()]);
        let partition = access.get_mut(key.partition());
        match partition.find(db, key) {
            Some(at) => _ = partition.replace(at, entry),
            None => _ = partition.insert(db, key, entry),
        }
    }

    pub fn snapshot(&self) -> Snapshot<Partition> {
        let mut access = self.0.access(0);
        access.lock_everything(|| false);
        Snapshot::begin(&self.0, &mut access, &Arc::default()).unwrap()
    }

    pub fn save(&self, preamble: &Preamble, options: WriteOptions) -> Bytes {
        let mut file = Vec::new();
        let size = write_snapshot(&mut file, &mut self.snapshot(), preamble, options).unwrap();
        assert_eq!(size, file.len() as u64);
        file
    }
}

pub fn load(file: impl Read) -> Result<Contents, ReadError> {
    let mut contents = Contents::new();
    for record in Reader::new(file, ReadOptions::default())? {
        if let Record::Key { db, entry, .. } = record? {
            contents.insert((db.0, entry.key().into()), (Plain::of(entry.value()), entry.expiry()));
        }
    }
    Ok(contents)
}

/// Names the first key that differs, since the whole would fill many screens.
#[track_caller]
pub fn assert_same(actual: &Contents, wanted: &Contents) {
    let differing = wanted.keys().chain(actual.keys()).find(|key| actual.get(key) != wanted.get(key));
    if let Some(key) = differing {
        let [actual, wanted] = [actual, wanted].map(|contents| format!("{:?}", contents.get(key)));
        panic!("{} differs:\n{actual:.2000}\n{wanted:.2000}", key.1.escape_ascii());
    }
}
