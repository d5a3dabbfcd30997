use std::io::{self, Read, Write};

use fastrand::Rng;
use redshank_formats::*;
use redshank_store::value::{Bloom, BloomShape, Contents as _, Hash, Set, SortedSet, Thresholds};
use redshank_store::{DbIndex, Entry, Value};

use crate::model::*;

#[test]
fn a_snapshot_comes_back_in_the_oldest_version_that_holds_it() {
    for (compress, deadlines, header) in [(true, false, b"REDIS0010"), (false, true, b"VALKEY080")] {
        let (store, contents) = Store::random(1, 300, 20_000, deadlines);
        let file = store.save(&Preamble::default(), WriteOptions { compress, ..WriteOptions::default() });
        assert!(file.starts_with(header));
        assert_same(&load(&file[..]).unwrap(), &contents);
    }
}

#[test]
fn writes_during_a_save_do_not_reach_the_file() {
    struct Meddler<'a>(Vec<u8>, &'a Store, &'a Contents, Rng);

    impl Write for Meddler<'_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            for (db, key) in self.2.keys().filter(|_| self.3.u8(..8) == 0) {
                self.1.insert(DbIndex(*db), Entry::string(key, b"late", None));
            }
            self.0.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let has_spilled = std::cell::Cell::new(false);
    let spill = || -> Box<dyn Spill> {
        has_spilled.set(true);
        Box::new(tempfile::tempfile().unwrap())
    };
    let options = WriteOptions { spill: &spill, ..WriteOptions::default() };
    // The order of the keys differs in each process, and now and then none changes in the middle of a huge value.
    for seed in (2..12).take_while(|_| !has_spilled.get()) {
        let (store, contents) = Store::random(seed, 300, 20_000, true);
        // After the first turn the huge values are spared, as they may all be replaced before they are reached.
        let mut victims = contents.clone();
        victims.retain(|(_, key), _| seed == 2 || !matches!(key[..], [_] | [.., b'x', _]));
        let mut sink = Meddler(Vec::new(), &store, &victims, Rng::with_seed(seed));
        write_snapshot(&mut sink, &mut store.snapshot(), &Preamble::default(), options).unwrap();
        assert_same(&load(&sink.0[..]).unwrap(), &contents);
    }
    assert!(has_spilled.get());
}

#[test]
fn a_chosen_version_holds_the_data_or_names_what_it_cannot() {
    let (store, contents) = Store::random(9, 60, 5000, true);
    let save = |version, preamble: &Preamble| {
        let (mut file, options) = (Vec::new(), WriteOptions { version: Some(version), ..WriteOptions::default() });
        write_snapshot(&mut file, &mut store.snapshot(), preamble, options).map(|_| file).map_err(|it| it.to_string())
    };
    let file = save(Version::REDIS_7_4, &Preamble::default()).unwrap();
    assert!(file.starts_with(b"REDIS0012"));
    assert_same(&load(&file[..]).unwrap(), &contents);
    let error = save(Version::COMMON, &Preamble::default()).unwrap_err();
    assert!(error.ends_with("' has fields that expire, which Redis RDB version 10 cannot hold"), "{error}");
    let error =
        save(Version::REDIS_6, &Preamble { functions: vec![b"#!lua".into()], ..Preamble::default() }).unwrap_err();
    assert_eq!(error, "there are functions, which Redis RDB version 9 cannot hold");
}

#[test]
fn a_full_sink_fails_the_save_and_the_next_one_is_whole() {
    let (store, contents) = Store::random(3, 50, 20_000, false);
    let full = &mut [0; 200_000][..];
    assert!(write_snapshot(full, &mut store.snapshot(), &Preamble::default(), WriteOptions::default()).is_err());
    assert_same(&load(&store.save(&Preamble::default(), WriteOptions::default())[..]).unwrap(), &contents);
}

#[test]
fn a_string_too_long_to_compress_is_written_in_parts() {
    let (store, string) = (Store::new(), vec![7; 17 << 20]);
    store.insert(DbIndex(0), Entry::string(b"long", &string, None));
    store.insert(DbIndex(0), Entry::string(b"shorter", &string[..1 << 20], None));
    let file = store.save(&Preamble::default(), WriteOptions::default());
    assert!(file.len() < string.len() + 20_000);
    assert!(load(&file[..]).unwrap()[&(0, b"long".into())].0 == Plain::String(string));
}

#[test]
fn facts_functions_and_usage_come_back_and_the_rest_is_left() {
    let store = Store::new();
    store.insert(DbIndex(9), Entry::string(b"k", b"v", None));
    let preamble = Preamble { aux: vec![("ctime", b"12".into())], functions: vec![b"#!lua".into()] };
    for wanted in [Usage::IdleSeconds(70_000), Usage::Frequency(200)] {
        let file = store.save(&preamble, WriteOptions { checksum: false, usage: &|_| Some(wanted), ..<_>::default() });
        let mut reader =
            Reader::new(file[..12].chain(&file[12..]).chain(&b"tail"[..]), ReadOptions::default()).unwrap();
        let records: Vec<_> = reader.by_ref().map(Result::unwrap).collect();
        let [Record::Aux { name, value }, Record::Functions(source), Record::Key { db, usage, .. }] = &records[..]
        else {
            panic!("{records:?}");
        };
        assert_eq!([&name[..], value, source], [&b"ctime"[..], b"12", b"#!lua"]);
        assert_eq!((*db, *usage, reader.offset()), (DbIndex(9), Some(wanted), file.len() as u64));
        assert_eq!(io::read_to_string(reader.into_rest()).unwrap(), "tail");
    }
}

#[test]
fn a_bloom_filter_comes_back_with_all_its_layers() {
    let shape = BloomShape { capacity: 5000, error_rate: 0.001, expansion: 4, tightening: 0.5, seed: [7; 32] };
    let mut bloom = Bloom::new(shape, usize::MAX).unwrap();
    (0..6000u32).for_each(|item| _ = bloom.insert(&item.to_le_bytes(), usize::MAX));
    let value = Value::from(bloom);
    let restored = restore(&dump(value.as_ref(), true).unwrap(), ReadOptions::default()).unwrap();
    assert!(Plain::of(restored.as_ref()) == Plain::of(value.as_ref()));
}

#[test]
fn version_10_keeps_the_active_times_of_consumers() {
    let (store, mut rng) = (Store::new(), Rng::with_seed(8));
    let mut contents = Contents::new();
    for key in 0..20 {
        let value = Value::from(crate::streams::random_stream(&mut rng, &[vec![key]], true));
        contents.insert((0, vec![key]), (Plain::of(value.as_ref()), None));
        store.insert(DbIndex(0), Entry::new(&[key], value, None));
    }
    let file = store.save(&Preamble::default(), WriteOptions::default());
    assert!(file.starts_with(b"REDIS0010"));
    assert_same(&load(&file[..]).unwrap(), &contents);
}

#[test]
fn payloads_come_back() {
    let mut rng = Rng::with_seed(4);
    for index in 0..200 {
        let value = random_value(&mut rng, index, 1 + index * index % 700, index % 7 == 0);
        let restored = restore(&dump(value.as_ref(), rng.bool()).unwrap(), ReadOptions::default()).unwrap();
        assert_eq!(Plain::of(restored.as_ref()), Plain::of(value.as_ref()));
    }
    let libraries = [b"one".to_vec(), b"two".repeat(50)];
    assert_eq!(
        restore_functions(&dump_functions(&libraries, true).unwrap(), ReadOptions::default()).unwrap(),
        libraries
    );
}

#[test]
fn a_restored_collection_is_compact_exactly_up_to_its_threshold() {
    let limits = Thresholds::default();
    for (prefix, len) in
        ["", "x", &"x".repeat(62)].into_iter().flat_map(|p| [1, 100, 128, 129, 512, 513].map(|n| (p, n)))
    {
        let (mut hash, mut set, mut sorted) = (Hash::default(), Set::default(), SortedSet::default());
        for number in 0..len {
            let name = format!("{prefix}{number}").into_bytes();
            hash.set(&name, b"", None, &limits);
            set.insert(&name, &limits);
            sorted.set(&name, f64::from(number % 3), &limits);
        }
        for value in [hash.into(), set.into(), Value::from(sorted)] {
            let payload = dump(value.as_ref(), false).unwrap();
            let restored = restore(&payload, ReadOptions::default()).unwrap();
            let encoding = |value: &Value| match value {
                Value::Hash(hash) => hash.encoding(),
                Value::Set(set) => set.encoding(),
                Value::SortedSet(set) => set.encoding(),
                _ => unreachable!(),
            };
            assert_eq!(encoding(&restored), encoding(&value), "{prefix} {len}");
            assert!(encoding(&value) == "hashtable" || dump(restored.as_ref(), false).unwrap() == payload);
        }
    }
}

#[test]
fn a_repeated_member_is_refused_at_every_size() {
    for (tag, tail) in [(2, &b""[..]), (4, b"\0"), (5, &[0; 8])] {
        for (prefix, len) in ["1", "x"].into_iter().flat_map(|prefix| [2u16, 50, 5000].map(|len| (prefix, len))) {
            let mut file = [&b"REDIS0004"[..], &[tag, 0], &(0x4000 | len).to_be_bytes()].concat();
            for number in (0..len - 1).chain([0]) {
                file.extend([b"\x05", format!("{prefix}{number:04}").as_bytes(), tail].concat());
            }
            assert!(load(&file[..]).unwrap_err().to_string().ends_with("twice"), "{tag} {prefix} {len}");
        }
    }
}
