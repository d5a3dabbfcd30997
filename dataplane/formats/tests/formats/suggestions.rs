//! RediSearch's record of a dictionary of suggestions, spelt out by hand.

use fastrand::Rng;
use redshank_formats::*;
use redshank_store::value::{Suggestion, Suggestions};
use redshank_store::{DbIndex, Entry, Value};

use crate::damage::{fuzz_rounds, mutate};
use crate::model::*;

fn dictionary(payload: &[u8]) -> Value {
    let mut suggestions = Suggestions::default();
    suggestions.set(Suggestion { text: b"Hi", score: 2.0, payload }).unwrap();
    suggestions.into()
}

/// The type's id, a count of one, the text and the score, then `rest` and the end mark.
fn record(version: u8, rest: &[u8]) -> Vec<u8> {
    let id = [0x81, 0xb6, 0xb8, 0x9e, 0xb7, 0x2a, 0x5e, 0xd0, version];
    [&id[..], b"\x02\x01\x05\x03Hi\0\x04", &2f64.to_le_bytes(), rest, b"\0"].concat()
}

/// A snapshot with no checksum, whose one key has this record.
fn file_of(record: &[u8]) -> Vec<u8> {
    [b"REDIS0010\xfe\0\x07\x01k", record, b"\xff", &[0; 8]].concat()
}

#[test]
fn a_dictionary_is_written_in_version_1() {
    let payload = dump(dictionary(b"p").as_ref(), false).unwrap();
    assert_eq!(payload[1..payload.len() - 10], record(1, b"\x05\x02p\0"));
}

#[test]
fn each_version_is_read() {
    for (version, rest, payload) in [(0, "", ""), (1, "\x05\x01\0", ""), (2, "\x05\x02p\0\x02\0", "p")] {
        let contents = load(&file_of(&record(version, rest.as_bytes()))[..]).unwrap();
        assert!(contents[&(0, b"k".to_vec())].0 == Plain::of(dictionary(payload.as_bytes()).as_ref()), "{version}");
    }
    assert!(load(&file_of(&record(3, b""))[..]).is_err());
}

#[test]
fn a_large_dictionary_comes_back_from_a_snapshot() {
    let (mut rng, mut suggestions, store) = (Rng::with_seed(3), Suggestions::default(), Store::new());
    for number in 0..2000 {
        let text = format!("{}{number}", rng.alphabetic());
        suggestions
            .set(Suggestion { text: text.as_bytes(), score: rng.f32(), payload: &random_bytes(&mut rng) })
            .unwrap();
    }
    let value = Value::from(suggestions);
    let wanted = Contents::from([((0, b"k".to_vec()), (Plain::of(value.as_ref()), None))]);
    store.insert(DbIndex(0), Entry::new(b"k", value, None));
    assert_same(&load(&store.save(&Preamble::default(), WriteOptions::default())[..]).unwrap(), &wanted);
}

#[test]
fn a_damaged_record_is_read_or_refused() {
    let mut rng = Rng::with_seed(4);
    let refused = (0..fuzz_rounds()).filter(|_| {
        let mut record = record(2, b"\x05\x02p\0\x02\0");
        mutate(&mut record, &mut rng);
        load(&file_of(&record)[..]).is_err()
    });
    assert!(refused.count() > 0);
}
