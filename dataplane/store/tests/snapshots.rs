//! A snapshot is the keyspace at its instant, whatever happens while it is read.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;
use redshank_store::{
    Backlog, DbIndex, Entry, Key, Keyspace, Kind, Millis, Mover, Part, Partition, PartitionId, Piece, Progress,
    Snapshot, ValueRef,
    value::{End, Hash, List, LongString, Set, SortedSet, Thresholds},
};

#[derive(Clone, Debug, PartialEq)]
enum Plain {
    String(Vec<u8>),
    List(Vec<Vec<u8>>),
    /// A hash, a set or a sorted set.
    Fields(BTreeMap<Vec<u8>, Vec<u8>>),
}

type Contents = BTreeMap<(DbIndex, Vec<u8>), (Plain, Option<Millis>)>;
const DATABASES: u32 = 3;

fn plain(entry: &Entry) -> (Plain, Option<Millis>) {
    let value = match entry.value() {
        ValueRef::Hash(hash) => {
            Plain::Fields(hash.iter().map(|field| (field.name.into(), field.value.into())).collect())
        }
        ValueRef::Set(set) => Plain::Fields(set.iter().map(|member| (member.to_vec(), Vec::new())).collect()),
        ValueRef::SortedSet(set) => {
            Plain::Fields(set.iter().map(|one| (one.member.into(), one.score.to_le_bytes().into())).collect())
        }
        ValueRef::List(list) => Plain::List(list.iter().map(Vec::from).collect()),
        _ => Plain::String(entry.as_string().unwrap().into()),
    };
    (value, entry.expiry())
}

fn contents(keyspace: &Keyspace<Partition>) -> Contents {
    let mut access = keyspace.access(0);
    access.lock_everything(|| false);
    let mut all = Contents::new();
    for (id, db) in PartitionId::all().flat_map(|id| (0..DATABASES).map(move |db| (id, DbIndex(db)))) {
        let partition = access.get(id);
        all.extend(partition.entries(db).map(|entry| ((db, entry.key().to_vec()), plain(entry))));
        assert_eq!(partition.census(db).expiring, partition.entries(db).filter_map(Entry::expiry).count());
    }
    all
}

fn random_name(rng: &mut Rng) -> Vec<u8> {
    // A few keys get most of the changes, and some keys are long.
    let number = if rng.bool() { rng.usize(..6) } else { rng.usize(..300) };
    format!("{number:0width$}", width = number % 80).into_bytes()
}

fn random_member(rng: &mut Rng) -> Vec<u8> {
    format!("{:0400}", rng.u16(..600)).into_bytes()
}

fn change_list(list: &mut List, rng: &mut Rng) {
    let thresholds = Thresholds::default();
    match rng.u8(..8) {
        0 if list.len() > 1 => list.trim(End::Front, 1, &thresholds),
        1 if !list.is_empty() => list.set(rng.usize(..list.len()), b"changed", &thresholds),
        _ => list.push(End::Back, &random_member(rng), &thresholds),
    }
}

fn change_set(set: &mut Set, rng: &mut Rng) {
    set.remove(&random_member(rng));
    (0..3).for_each(|_| _ = set.insert(&random_member(rng), &Thresholds::default()));
}

fn change_sorted_set(set: &mut SortedSet, rng: &mut Rng) {
    set.remove(&random_member(rng));
    (0..3).for_each(|_| _ = set.set(&random_member(rng), rng.f64(), &Thresholds::default()));
}

/// A small value or a huge one.
fn filled<T: Default>(rng: &mut Rng, change: fn(&mut T, &mut Rng)) -> T {
    let mut value = T::default();
    (0..if rng.u8(..4) == 0 { 400 } else { 1 }).for_each(|_| change(&mut value, rng));
    value
}

fn random_entry(rng: &mut Rng, key: &[u8]) -> Entry {
    let expiry = rng.bool().then(|| Millis(rng.i64(1..1000)));
    let mut hash = Hash::default();
    match rng.u8(..40) {
        0 => return Entry::string(key, &vec![rng.u8(..); 300_000], expiry),
        1 => (0..1200).for_each(|name| _ = hash.set(name.to_string().as_bytes(), &[7; 120], None, &<_>::default())),
        2..6 => _ = hash.set(b"0", b"small", None, &Thresholds::default()),
        6 | 7 => return Entry::typed(key, filled(rng, change_list), expiry),
        8 | 9 => return Entry::typed(key, filled(rng, change_set), expiry),
        10 | 11 => return Entry::typed(key, filled(rng, change_sorted_set), expiry),
        _ => return Entry::string(key, &vec![rng.u8(..); [0, 8, 8, 1023, 1024][rng.usize(..5)]], expiry),
    }
    Entry::typed(key, hash, expiry)
}

fn defragment(partition: &mut Partition) {
    let mut mover = Mover::default();
    loop {
        std::iter::successors(Some(Progress::default()), |&at| partition.defragment(at, &mut mover)).for_each(drop);
        if !mover.next_walk() {
            return assert!(mover.take_count() > 0);
        }
    }
}

fn change_something(keyspace: &Keyspace<Partition>, rng: &mut Rng) {
    let (name, other_name) = (random_name(rng), random_name(rng));
    let (key, other) = (Key::new(&name), Key::new(&other_name));
    let (db, other_db) = (DbIndex(rng.u32(..DATABASES)), DbIndex(rng.u32(..DATABASES)));
    let mut access = keyspace.access(1);
    if rng.u16(..400) == 0 {
        access.lock_everything(|| false);
        let flush = rng.u8(..3) == 0;
        for id in PartitionId::all() {
            if flush { _ = access.get_mut(id).flush(db) } else { access.get_mut(id).swap(db, other_db) }
        }
        return;
    }
    access.lock([key.partition(), other.partition()]);
    let other_is_free = access.get(other.partition()).find(other_db, other).is_none();
    let partition = access.get_mut(key.partition());
    let Some(at) = partition.find(db, key) else {
        partition.insert(db, key, random_entry(rng, &name));
        return;
    };
    match rng.u8(..16) {
        0 => _ = partition.remove(at),
        1 => _ = partition.replace(at, random_entry(rng, &name)),
        2 => _ = partition.set_string(at, &rng.u64(..).to_le_bytes(), None),
        3 => partition.set_expiry(at, key, rng.bool().then(|| Millis(rng.i64(1..1000)))),
        6 => defragment(partition),
        4 | 5 if other_is_free => {
            let moving = partition.detach(at);
            access.get_mut(other.partition()).attach(other_db, other, moving);
        }
        _ if partition.get(at).kind() == Kind::String => {
            let start = rng.usize(..partition.get(at).as_string().unwrap().len() + 10);
            partition.edit(at, |string: &mut LongString| string.range_mut(start..start + 500).fill(rng.u8(..)));
        }
        _ if partition.get(at).kind() == Kind::List => _ = partition.edit(at, |list| change_list(list, rng)),
        _ if partition.get(at).kind() == Kind::Set => _ = partition.edit(at, |set| change_set(set, rng)),
        _ if partition.get(at).kind() == Kind::SortedSet => _ = partition.edit(at, |set| change_sorted_set(set, rng)),
        _ => {
            partition.edit(at, |hash: &mut Hash| {
                for _ in 0..40 {
                    let name = rng.u16(1..1500).to_string().into_bytes();
                    _ = if rng.bool() {
                        hash.remove(&name)
                    } else {
                        hash.set(&name, &[rng.u8(..)], None, &<_>::default())
                    };
                }
            });
        }
    }
}

fn begin(keyspace: &Arc<Keyspace<Partition>>) -> Option<Snapshot<Partition>> {
    let mut access = keyspace.access(0);
    access.lock_everything(|| false);
    Snapshot::begin(keyspace, &mut access, &Arc::new(Backlog::default()))
}

/// Reads the snapshot, calling `meanwhile` between its steps. Also counts the huge values.
fn read(mut snapshot: Snapshot<Partition>, mut meanwhile: impl FnMut()) -> (Contents, usize) {
    let (mut found, mut pieces, mut part, mut huge_values) = (Contents::new(), Vec::new(), Part::default(), 0);
    let mut more = true;
    while more {
        more = snapshot.next(&mut pieces);
        meanwhile();
        for piece in pieces.drain(..) {
            let (key, value) = match piece {
                Piece::Whole { db, entry } => ((db, entry.key().to_vec()), plain(&entry)),
                Piece::Huge(huge) => {
                    let (mut bytes, mut fields, mut more) = (Vec::new(), Vec::new(), true);
                    while more {
                        (0..10).for_each(|_| meanwhile());
                        more = snapshot.read(&huge, &mut part);
                        bytes.extend_from_slice(&part.bytes);
                        fields.extend(part.fields.iter().map(|field| (field.name().to_vec(), field.value().to_vec())));
                    }
                    assert_eq!(bytes.len() + fields.len(), huge.shape.len);
                    huge_values += 1;
                    let is_string = huge.shape.kind == Kind::String;
                    let value =
                        if is_string { Plain::String(bytes) } else { Plain::Fields(fields.into_iter().collect()) };
                    ((huge.db, huge.key.to_vec()), (value, huge.expiry))
                }
            };
            assert!(found.insert(key, value).is_none(), "a key came twice");
        }
    }
    assert_eq!(snapshot.census().values().map(|census| census.keys).sum::<usize>(), found.len());
    (found, huge_values)
}

#[test]
fn changes_of_every_kind_do_not_show() {
    let mut huge_values = 0;
    for seed in 0..6 {
        let (keyspace, mut rng) = (Arc::new(Keyspace::new(1 + seed as usize % 2)), Rng::with_seed(seed));
        for round in 0..3 {
            (0..600).for_each(|_| change_something(&keyspace, &mut rng));
            let expected = contents(&keyspace);
            let (found, huge) = read(begin(&keyspace).unwrap(), || change_something(&keyspace, &mut rng));
            assert!(found == expected, "seed {seed}, round {round}");
            huge_values += huge;
        }
    }
    assert!(huge_values > 20, "the test must reach the frozen values");
}

#[test]
fn an_abandoned_snapshot_leaves_the_next_one_whole() {
    let (keyspace, mut rng) = (Arc::new(Keyspace::new(2)), Rng::with_seed(9));
    (0..1000).for_each(|_| change_something(&keyspace, &mut rng));
    let mut abandoned = begin(&keyspace).unwrap();
    for _ in 0..100 {
        abandoned.next(&mut Vec::new());
        change_something(&keyspace, &mut rng);
    }
    assert!(begin(&keyspace).is_none(), "one snapshot runs at a time");
    drop(abandoned);
    let expected = contents(&keyspace);
    assert!(read(begin(&keyspace).unwrap(), || change_something(&keyspace, &mut rng)).0 == expected);
}

#[test]
fn a_writer_on_another_thread_does_not_show() {
    let (keyspace, mut rng) = (Arc::new(Keyspace::new(2)), Rng::with_seed(3));
    (0..1000).for_each(|_| change_something(&keyspace, &mut rng));
    let (expected, snapshot) = (contents(&keyspace), begin(&keyspace).unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| (0..3000).for_each(|_| change_something(&keyspace, &mut rng)));
        assert!(read(snapshot, std::thread::yield_now).0 == expected);
    });
}
