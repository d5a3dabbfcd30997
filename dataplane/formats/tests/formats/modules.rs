use std::cell::RefCell;

use fastrand::Rng;
use redshank_formats::*;

use crate::damage::{fuzz_rounds, mutate};

const SERIES_ID: &[u8] = b"\x81\x4d\x20\xc1\xf9\x36\x0f\x10\x06";
/// One of each kind, and the end mark.
const ITEMS: &[u8] = b"\x01\x07\x02\x40\xff\x03four\x04eight888\x05\x02ab\x00";

thread_local!(static REPORTED: RefCell<Vec<String>> = RefCell::default());

fn file(records: &[&[u8]]) -> Vec<u8> {
    [b"REDIS0014", &records.concat()[..], b"\x00\x04last\x01v\xff\0\0\0\0\0\0\0\0"].concat()
}

fn state() -> Vec<u8> {
    [b"\xf7", SERIES_ID, b"\x02\x01", ITEMS].concat()
}

/// It has an expiry, which must not pass to the next key.
fn series(name: u8) -> Vec<u8> {
    [&b"\xfc\x01\0\0\0\0\0\0\0\x07\x01"[..], &[name], SERIES_ID, ITEMS].concat()
}

fn annotated() -> Vec<u8> {
    [b"\xf3\x01name", ITEMS, b"\x00\x01m\x01v"].concat()
}

/// The keys, and what was reported.
fn read(file: &[u8], skips_keys: bool) -> Result<(Vec<String>, Vec<String>), ReadError> {
    let report = |foreign: &Foreign| REPORTED.with_borrow_mut(|all| all.push(foreign.to_string()));
    let mut keys = Vec::new();
    for record in Reader::new(file, ReadOptions::default())?.with_modules(ModulePolicy { skips_keys, report }) {
        if let Record::Key { entry, .. } = record? {
            keys.push(format!("{}{}", entry.key().escape_ascii(), if entry.expiry().is_some() { "!" } else { "" }));
        }
    }
    Ok((keys, REPORTED.take()))
}

#[test]
fn the_state_of_a_module_is_passed_over() {
    let (keys, reported) = read(&file(&[&state()]), false).unwrap();
    assert_eq!((keys, reported), (vec!["last".into()], vec!["the state of the module type 'TSDB-TYPE'".into()]));
}

#[test]
fn a_refusal_names_the_first_keys_and_counts_the_rest() {
    let many: Vec<u8> = (b'a'..=b'l').flat_map(series).collect();
    let error = read(&file(&[&many, &annotated()]), false).unwrap_err().to_string();
    assert!(error.contains(": 'a' in database 0 of the module type 'TSDB-TYPE', 'b' in"), "{error}");
    assert!(error.contains("'j' in database 0 of the module type 'TSDB-TYPE' and 3 more; `rdb-skip"), "{error}");
}

#[test]
fn skipped_keys_and_metadata_are_each_reported() {
    let (keys, reported) = read(&file(&[&series(b'a'), &annotated()]), true).unwrap();
    assert_eq!(keys, ["m", "last"]);
    assert_eq!(
        reported,
        ["'a' in database 0 of the module type 'TSDB-TYPE'", "a module's metadata of 'm' in database 0"]
    );
}

#[test]
fn a_mutated_file_never_loses_a_key_unless_that_was_asked_for() {
    let mut rng = Rng::with_seed(14);
    for _ in 0..fuzz_rounds() {
        let mut file = file(&[&state(), &series(b'a'), &annotated()]);
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut file, &mut rng));
        let [strict, lenient] = [false, true].map(|skips| read(&file, skips).ok().map(|(keys, _)| keys));
        assert!(strict.is_none() || strict == lenient, "{}", file.escape_ascii());
    }
}
