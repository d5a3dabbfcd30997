//! Arrays in files and payloads, whole and damaged.

use fastrand::Rng;
use redshank_formats::*;
use redshank_store::value::Array;
use redshank_store::{DbIndex, Entry, Value};

use crate::damage::{fuzz_rounds, mutate};
use crate::model::*;

/// Redis 8.8's record for the elements `a`, `-5`, `1.5` and `long text`, with the cursor after the first.
const FROM_REDIS: &[u8] = b"\x1c\x04\x01\x00\
    \x00\x03\x01a\
    \x01\x01\xfb\xff\xff\xff\xff\xff\xff\xff\
    \x02\x02\0\0\0\0\0\0\xf8\x3f\
    \x81\xff\xff\xff\xff\xff\xff\xff\xfe\x00\x09long text";

fn unchecked() -> ReadOptions {
    ReadOptions { verify_checksum: false, ..ReadOptions::default() }
}

fn payload(body: &[u8], version: u8) -> Bytes {
    [body, &[version], &[0; 9]].concat()
}

fn random_array(rng: &mut Rng, len: usize) -> Value {
    let mut array = Array::default();
    for _ in 0..len {
        let index = rng.u64(..=Array::MAX_INDEX) >> rng.u8(..64);
        array.set(index, &random_bytes(rng));
    }
    array.cursor = rng.choice([0, 1, 70_000, u64::MAX]).unwrap();
    array.into()
}

#[test]
fn every_form_of_element_is_read() {
    let elements = [(0, "a"), (1, "-5"), (2, "1.5"), (Array::MAX_INDEX, "long text")];
    let array = restore(&payload(FROM_REDIS, 14), unchecked()).unwrap();
    assert_eq!(Plain::of(array.as_ref()), Plain::Array(elements.map(|(index, text)| (index, text.into())).into(), 1));
    assert!(restore(&payload(FROM_REDIS, 13), unchecked()).is_err());
}

#[test]
fn a_file_with_arrays_is_version_14_and_no_older_one_takes_them() {
    let ((store, mut contents), mut rng) = (Store::random(4, 30, 10, true), Rng::with_seed(4));
    for len in [1, 5, 200, 30_000] {
        let (key, array) = (format!("array{len}").into_bytes(), random_array(&mut rng, len));
        contents.insert((0, key.clone()), (Plain::of(array.as_ref()), None));
        store.insert(DbIndex(0), Entry::new(&key, array, None));
    }
    let file = store.save(&Preamble::default(), WriteOptions::default());
    assert!(file.starts_with(b"REDIS0014"));
    assert_same(&load(&file[..]).unwrap(), &contents);

    let store = Store::new();
    store.insert(DbIndex(0), Entry::new(b"k", random_array(&mut rng, 1), None));
    let options = WriteOptions { version: Some(Version::VALKEY_9), ..WriteOptions::default() };
    let error = write_snapshot(Vec::new(), &mut store.snapshot(), &Preamble::default(), options).unwrap_err();
    assert_eq!(error.to_string(), "'k' is an array, which Valkey RDB version 80 cannot hold");
}

#[test]
fn damage_is_named() {
    let highest = b"\x81\xff\xff\xff\xff\xff\xff\xff\xff";
    let cases: [(&[&[u8]], &str); 6] = [
        (&[highest, b"\x00\x00\x00\x01a"], "the data ends too early"),
        (&[b"\x01\x02"], "an array's cursor is malformed"),
        (&[b"\x01\x01", highest], "an array's index is too high"),
        (&[b"\x01\x00", highest], "an array's index is too high"),
        (&[b"\x01\x00\x00\x04"], "an array has an element of an unknown kind"),
        (&[b"\x02\x00\x07\x00\x01a\x07\x00\x01b"], "an array has the same index twice"),
    ];
    for (parts, wanted) in cases {
        let error = load(&[&b"REDIS0014\x1c\x01k"[..], &parts.concat()].concat()[..]).unwrap_err().to_string();
        assert!(error.ends_with(wanted), "{error}");
    }
    assert!(restore(&payload(b"\x1c\x00\x00", 14), unchecked()).is_err());
}

#[test]
fn mutated_arrays_give_an_error_or_sound_values() {
    let (mut rng, mut sound) = (Rng::with_seed(28), 0);
    for round in 0..fuzz_rounds() {
        let mut payload = match round % 20 {
            0 => dump(random_array(&mut rng, 300).as_ref(), true).unwrap(),
            1..10 => dump(random_array(&mut rng, 5).as_ref(), true).unwrap(),
            _ => payload(FROM_REDIS, 14),
        };
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut payload, &mut rng));
        if let Ok(value) = restore(&payload, unchecked()) {
            let again = restore(&dump(value.as_ref(), false).unwrap(), ReadOptions::default()).unwrap();
            assert_eq!(Plain::of(again.as_ref()), Plain::of(value.as_ref()));
            sound += 1;
        }
    }
    assert!(sound > 0);
}
