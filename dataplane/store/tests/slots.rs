//! Keys that are arranged by slot. The arrangement holds for a whole process, so these are a program of their own.

use std::{collections::BTreeSet, sync::Arc};

use fastrand::Rng;
use redshank_store::{
    Cursor, DbIndex, Entry, Key, Keyspace, Millis, Partition, PartitionId, Piece, Slot, SlotSet, Snapshot,
    arrange_by_slot,
};

const DB: DbIndex = DbIndex(1);

fn keyspace() -> Arc<Keyspace<Partition>> {
    arrange_by_slot();
    Arc::new(Keyspace::new(1))
}

/// Sets a key, or with no value removes it.
fn put(keyspace: &Keyspace<Partition>, name: &[u8], value: Option<&[u8]>) {
    let (key, mut access) = (Key::new(name), keyspace.access(0));
    access.lock([key.partition()]);
    let partition = access.get_mut(key.partition());
    match (partition.find(DB, key), value) {
        (None, Some(value)) => _ = partition.insert(DB, key, Entry::string(name, value, Some(Millis(5)))),
        (Some(at), Some(value)) => _ = partition.set_string(at, value, Some(Millis(5))),
        (Some(at), None) => _ = partition.remove(at),
        (None, None) => {}
    }
}

/// Half of the names share a tag.
fn random_name(rng: &mut Rng) -> Vec<u8> {
    format!("{}{}", if rng.bool() { "{hot}" } else { "" }, rng.u32(..60_000)).into_bytes()
}

fn filled(rng: &mut Rng) -> (Arc<Keyspace<Partition>>, BTreeSet<Vec<u8>>) {
    let (keyspace, names): (_, BTreeSet<_>) = (keyspace(), (0..40_000).map(|_| random_name(rng)).collect());
    names.iter().for_each(|name| put(&keyspace, name, Some(b"old")));
    (keyspace, names)
}

#[test]
fn a_slot_follows_from_the_first_tag_that_is_not_empty() {
    let slot = |key: &str| Slot::of(key.as_bytes());
    assert_eq!((slot("123456789").number(), slot("").number(), slot("foo").number()), (0x31c3, 0, 12_182));
    assert_eq!([slot("{a}b"), slot("x{a}{b}"), slot("}{a}}")], [slot("a"); 3]);
    assert_eq!(slot("x{{a}}"), slot("{a"));
    assert_ne!(slot("{}{a}"), slot("a"));
    let patterns = ["x{a}*", "a", "*{a}", "{a*}", "{}{a}*"].map(|pattern| Slot::of_pattern(pattern.as_bytes()));
    assert_eq!(patterns, [Some(slot("a")), Some(slot("a")), None, None, None]);
}

#[test]
fn a_set_reads_what_it_shows() {
    let set: SlotSet = [0, 1, 2, 63, 64, 700, 16_383].into_iter().filter_map(Slot::new).collect();
    assert_eq!(set.to_string(), "0-2 63-64 700-700 16383-16383");
    assert_eq!(SlotSet::parse(&set.to_string()), Some(set));
    assert!(["1", "2-1", "0-16384", "0-5 5-6", "x-1", "1-"].iter().all(|text| SlotSet::parse(text).is_none()));
}

#[test]
fn a_scan_meets_each_lasting_key_once_and_each_slot_knows_its_own() {
    let mut rng = Rng::with_seed(1);
    let (keyspace, names) = filled(&mut rng);
    let mut met = Vec::new();
    for id in PartitionId::all() {
        let mut cursor = Some(Cursor::START);
        while let Some(from) = cursor.map(|cursor| Cursor::from_number(cursor.number())) {
            put(&keyspace, format!("new{{hot}}{}", rng.u16(..2000)).as_bytes(), rng.bool().then_some(b""));
            let mut access = keyspace.access(0);
            access.lock([id]);
            cursor = access.get(id).scan(DB, from, rng.usize(1..20), |entry| met.push(entry.key().to_vec()));
        }
    }
    met.retain(|name| !name.starts_with(b"new"));
    met.sort();
    assert!(met.iter().eq(&names));

    let mut access = keyspace.access(0);
    access.lock_everything(|| false);
    for slot in Slot::all() {
        let partition = access.get(slot.partition());
        let own = partition.slot_entries(DB, slot).filter(|entry| Slot::of(entry.key()) == slot);
        assert_eq!(own.count(), partition.slot_len(DB, slot));
    }
}

#[test]
fn a_hidden_slot_is_not_counted_sampled_or_expired() {
    let (keyspace, slot) = (keyspace(), Slot::of(b"a"));
    put(&keyspace, b"a", Some(b"1"));
    let mut access = keyspace.access(0);
    access.lock([slot.partition()]);
    let partition = access.get_mut(slot.partition());
    for (is_hidden, seen) in [(true, 0), (false, 1)] {
        partition.hide(slot, is_hidden);
        assert_eq!((partition.slot_len(DB, slot), partition.next_due() == Millis::NEVER), (1, is_hidden));
        let mut due = Vec::new();
        partition.collect_due(DB, Millis(10), 16, &mut due);
        let samples = [partition.random(DB), partition.random_expiring(DB)].map(|entry| usize::from(entry.is_some()));
        assert_eq!([partition.len(DB), partition.entries(DB).count(), due.len(), samples[0], samples[1]], [seen; 5]);
    }
}

#[test]
fn a_snapshot_of_some_slots_has_only_them_and_leaves_the_next_one_whole() {
    let mut rng = Rng::with_seed(2);
    let (keyspace, mut names) = filled(&mut rng);
    let some: SlotSet = Slot::all().filter(|&slot| slot == Slot::of(b"hot") || rng.bool()).collect();
    for slots in [Some(&some), None, Some(&some)] {
        let mut access = keyspace.access(0);
        access.lock_everything(|| false);
        let mut snapshot = Snapshot::begin_within(&keyspace, &mut access, &Arc::default(), slots).unwrap();
        drop(access);
        let is_wanted = |name: &&Vec<u8>| slots.is_none_or(|slots| slots.contains(Slot::of(name)));
        let (expected, mut pieces): (Vec<_>, _) = (names.iter().filter(is_wanted).cloned().collect(), Vec::new());
        while snapshot.next(&mut pieces) {
            let (name, stays) = (random_name(&mut rng), rng.bool());
            put(&keyspace, &name, stays.then_some(b"new"));
            _ = if stays { names.insert(name) } else { names.remove(&name) };
        }
        let name_of = |piece| match piece {
            Piece::Whole { db: DB, entry } => entry.key().to_vec(),
            _ => panic!("all the values are small"),
        };
        let mut found: Vec<_> = pieces.into_iter().map(name_of).collect();
        found.sort();
        assert!(found == expected);
    }
}
