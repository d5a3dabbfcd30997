//! Entries, hashes and the expiry index against plain models.

use std::collections::{BTreeMap, BTreeSet};

use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};
use redshank_store::{
    Cursor, DbIndex, Entry, Key, Millis, Partition, Value, memory,
    value::{Contents, Hash, Thresholds},
};

#[global_allocator]
static ALLOCATOR: memory::Counting = memory::Counting;

const DB: DbIndex = DbIndex(0);

#[test]
fn a_12_byte_key_with_a_32_byte_value_is_48_bytes() {
    assert_eq!(Entry::string(&[0; 12], &[0; 32], None).memory(), 48);
}

#[test]
fn a_12_byte_key_with_a_collection_is_24_bytes_and_its_members() {
    use redshank_store::value::{List, Set, SortedSet};
    for value in [Hash::default().into(), List::default().into(), Set::default().into(), SortedSet::default().into()] {
        assert_eq!(Entry::new(&[0; 12], value, None).memory(), 24);
    }
}

#[test]
fn sizes_are_rounded_as_the_allocator_rounds_them() {
    #[allow(unsafe_code)]
    unsafe extern "C" {
        fn mi_usable_size(block: *const u8) -> usize;
    }
    assert_eq!([17, 33, 49].map(memory::rounded), [24, 40, 56]);
    for size in (1..3000).chain([10_000, 65_536, 65_537, 70_000]) {
        let block = vec![1u8; size];
        #[allow(unsafe_code)]
        // SAFETY: the block came from this allocator.
        let usable = unsafe { mi_usable_size(block.as_ptr()) };
        assert_eq!(memory::rounded(size), usable, "{size}");
    }
}

#[test]
fn a_hash_converts_at_its_thresholds() {
    let thresholds = Thresholds { hash_max_listpack_entries: 2, hash_max_listpack_value: 3, ..<_>::default() };
    let encoding = |fields: &[(&str, &str)]| {
        let mut hash = Hash::default();
        fields.iter().for_each(|(name, value)| _ = hash.set(name.as_bytes(), value.as_bytes(), None, &thresholds));
        hash.encoding()
    };
    assert_eq!(encoding(&[("a", "123"), ("b", ""), ("a", "1")]), "listpack");
    assert_eq!(encoding(&[("a", ""), ("b", ""), ("c", "")]), "hashtable");
    assert_eq!(encoding(&[("a", "1234")]), "hashtable");
}

#[test]
fn the_sweep_finds_exactly_the_keys_that_are_due() {
    let (mut rng, mut partition, mut model) = (fastrand::Rng::with_seed(1), Partition::default(), BTreeMap::new());
    for now in (0..2000).step_by(20).map(Millis) {
        for _ in 0..if now.0 < 1000 { 200 } else { 2 } {
            let name = rng.u16(..5000).to_string().into_bytes();
            let (key, expiry) = (Key::new(&name), (rng.u8(..9) > 0).then(|| Millis(now.0 + rng.i64(0..500))));
            match partition.find(DB, key) {
                Some(at) => partition.set_expiry(at, key, expiry),
                None => _ = partition.insert(DB, key, Entry::string(&name, b"", expiry)),
            }
            model.insert(name, expiry);
        }
        let mut due = Vec::new();
        while partition.collect_due(DB, now, 3, &mut due) {}
        let expected = model.extract_if(.., |_, expiry| expiry.is_some_and(|expiry| expiry < now));
        assert_eq!(due.iter().map(|key| key.to_vec()).collect::<BTreeSet<_>>(), expected.map(|(key, _)| key).collect());
        due.iter().for_each(|key| _ = partition.remove(partition.find(DB, Key::new(key)).unwrap()));
        assert_eq!(partition.random_expiring(DB).is_some(), model.values().any(Option::is_some));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_entry_gives_back_what_it_was_given(
        key in vec(any::<u8>(), 0..130),
        len in prop_oneof![0..40usize, 1020..1030usize],
        expiry in option::of(any::<i64>().prop_map(Millis)),
        stamp in 0..1u32 << 24,
    ) {
        let value: Vec<u8> = (0..len).map(|index| index as u8).collect();
        let original = Entry::string(&key, &value, expiry);
        original.set_stamp(stamp);
        let entry = original.clone();
        prop_assert_eq!((entry.key(), entry.expiry(), entry.stamp()), (&key[..], expiry, stamp));
        prop_assert!(matches!(entry.into_value(), Value::String(bytes) if bytes == value));
    }

    #[test]
    fn a_hash_agrees_with_a_map(
        most_packed in 0..30usize,
        steps in vec((0..40usize, option::of((0..300usize, option::weighted(0.03, 0..10i64)))), 0..120),
    ) {
        let thresholds = Thresholds { hash_max_listpack_entries: most_packed, hash_max_listpack_value: 298, ..<_>::default() };
        let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
        for (name, change) in steps {
            let name = vec![b'n'; name * 4];
            match change.map(|(len, deadline)| (vec![len as u8; len], deadline.map(Millis))) {
                Some((value, deadline)) => {
                    let is_new = hash.set(&name, &value, deadline, &thresholds);
                    prop_assert_eq!(is_new, model.insert(name.clone(), (value, deadline)).is_none());
                }
                None => prop_assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
            }
            prop_assert_eq!(hash.get(&name), model.get(&name).map(|(value, _)| &value[..]));
            prop_assert_eq!(hash.next_deadline(), model.values().filter_map(|(_, deadline)| *deadline).min());
        }
        let expired = model.extract_if(.., |_, (_, deadline)| deadline.is_some_and(|deadline| deadline.0 < 5)).count();
        prop_assert_eq!(hash.remove_expired(Millis(5), 99).len(), expired);
        let (mut scanned, mut cursor) = (BTreeMap::new(), Some(Cursor::START));
        while let Some(at) = cursor {
            cursor = hash.scan(at, 3, |field| _ = scanned.insert(field.name.to_vec(), (field.value.to_vec(), field.deadline)));
        }
        prop_assert_eq!(scanned, model);
    }
}
