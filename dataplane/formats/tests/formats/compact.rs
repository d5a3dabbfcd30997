//! Which values get a compact record, and what those save.

use fastrand::Rng;
use redshank_formats::*;
use redshank_store::value::{End, Hash, List, Set, SortedSet, Thresholds};
use redshank_store::{DbIndex, Entry, Value};

use crate::model::*;

fn list(elements: impl Iterator<Item = String>) -> Value {
    let mut list = List::default();
    elements.for_each(|element| list.push(End::Back, element.as_bytes(), &Thresholds::default()));
    list.into()
}

fn set(members: impl Iterator<Item = String>) -> Value {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(member.as_bytes(), &Thresholds::default()));
    set.into()
}

fn events(len: usize) -> impl Iterator<Item = String> {
    (0..len).map(|id| format!(r#"{{"id":{id},"type":"click","page":"/cart","ok":true}}"#))
}

/// Values that gain by being packed, each with its tag in version 10.
fn repetitive() -> Vec<(u8, Value)> {
    let (mut hash, mut sorted, limits) = (Hash::default(), SortedSet::default(), Thresholds::default());
    let scores = [f64::NEG_INFINITY, f64::MIN, -1.5, 0.0, 5e-324, 0.1, 7.0, 1e17, 9.3e18, 1e25, f64::INFINITY];
    for (number, event) in events(100).enumerate() {
        hash.set(event.as_bytes(), (number * number * 9973).to_string().as_bytes(), None, &limits);
        sorted.set(event.as_bytes(), scores[number % scores.len()], &limits);
    }
    let long = [0, 4095, 9000, 16_377, 16_378, 16_379, 128 << 10, (128 << 10) + 1, (1 << 21) - 6, 3]
        .map(|len| "x".repeat(len));
    let integers = |first: i64| set((first..first + 300).map(|number| number.to_string()));
    vec![
        (16, hash.into()),
        (17, sorted.into()),
        (18, list(events(20))),
        (18, list(events(3000))),
        (18, list(long.into_iter().chain((-5000..5000).map(|number| number.to_string())))),
        (11, integers(-0x8000)),
        (11, integers(0x7fff_ffff - 299)),
        (11, integers(i64::MIN)),
        (2, set(events(100))),
    ]
}

pub fn repetitive_store() -> (Store, Contents) {
    let (store, mut contents) = (Store::new(), Contents::new());
    for (key, (_, value)) in (0..).zip(repetitive()) {
        contents.insert((0, vec![key]), (Plain::of(value.as_ref()), None));
        store.insert(DbIndex(0), Entry::new(&[key], value, None));
    }
    (store, contents)
}

#[test]
fn repetitive_values_are_packed_and_come_back_in_their_encodings() {
    for (tag, value) in repetitive() {
        let payload = dump(value.as_ref(), true).unwrap();
        let restored = restore(&payload, ReadOptions::default()).unwrap();
        assert_eq!(payload[0], tag);
        assert!(Plain::of(restored.as_ref()) == Plain::of(value.as_ref()), "{tag}");
        assert_eq!(Entry::new(b"", restored, None).encoding(), Entry::new(b"", value, None).encoding());
    }
}

#[test]
fn a_value_that_packing_would_lengthen_stays_plain() {
    let mut rng = Rng::with_seed(1);
    let word = |_| std::iter::repeat_with(|| rng.alphabetic()).take(30).collect();
    let tag = |value: Value| dump(value.as_ref(), true).unwrap()[0];
    assert_eq!([tag(list((0..5).map(word))), tag(set(["1", "5000000000"].map(String::from).into_iter()))], [1, 2]);
}

#[test]
fn a_list_of_events_shrinks_only_if_it_is_compressed() {
    let (value, raw) = (list(events(100_000)), events(100_000).map(|event| event.len()).sum::<usize>());
    let [compressed, plain] = [true, false].map(|compress| dump(value.as_ref(), compress).unwrap().len());
    assert!(compressed < raw / 7 && (raw..raw + raw / 20).contains(&plain), "{compressed} and {plain} of {raw}");
}

#[test]
fn each_version_gets_the_compact_records_that_it_has() {
    let (store, contents) = repetitive_store();
    let versions = [Version::REDIS_6, Version::COMMON, Version::REDIS_8_8, Version::VALKEY_9];
    let [old, common, redis, valkey] = versions.map(|version| {
        let file = store.save(&Preamble::default(), WriteOptions { version: Some(version), ..<_>::default() });
        assert_same(&load(&file[..]).unwrap(), &contents);
        file.len()
    });
    assert!(old > common + 50_000 && common > redis.max(valkey) + 3000);
}

#[test]
fn a_compact_record_is_loaded_under_the_readers_thresholds() {
    let thresholds = Thresholds {
        hash_max_listpack_value: 8,
        set_max_intset_entries: 299,
        set_max_listpack_entries: 99,
        zset_max_listpack_entries: 99,
        list_max_listpack_size: 19,
        ..Thresholds::default()
    };
    for (tag, value) in repetitive() {
        let options = ReadOptions { thresholds, ..ReadOptions::default() };
        let restored = restore(&dump(value.as_ref(), true).unwrap(), options).unwrap();
        assert!(Plain::of(restored.as_ref()) == Plain::of(value.as_ref()), "{tag}");
        assert!(["hashtable", "skiplist", "quicklist"].contains(&Entry::new(b"", restored, None).encoding()));
    }
}

#[test]
fn a_listpack_with_a_repeated_member_is_refused_and_one_out_of_order_is_sorted() {
    let read = |tag: u8, elements: &[u8]| {
        let size = 7 + 2 * elements.len() as u8;
        let header = [tag, 0, size, size, 0, 0, 0, elements.len() as u8, 0];
        let body: Vec<_> = elements.iter().flat_map(|small| [*small, 1]).collect();
        Reader::new(&[b"REDIS0004", &header[..], &body, b"\xff\xff"].concat()[..], <_>::default())
            .unwrap()
            .next()
            .unwrap()
    };
    for tag in [16, 17, 20] {
        assert!(read(tag, &[1, 2, 1, 3]).unwrap_err().to_string().ends_with("twice"));
    }
    let Ok(Record::Key { entry, .. }) = read(17, &[1, 9, 2, 8]) else { panic!("it is a key") };
    assert!(entry.get::<SortedSet>().unwrap().iter().map(|scored| scored.score).eq([8.0, 9.0]));
}
