//! RedisJSON's record, in each of its versions.

use fastrand::Rng;
use redshank_formats::*;
use redshank_json::Document;
use redshank_store::{Value, ValueRef, value::Json};

use crate::damage::{fuzz_rounds, mutate};

const TEXT: &str = r#"{"b":[null,true,-2,0.5],"a":"\n"}"#;

fn record(version: u8, items: &[u8]) -> Vec<u8> {
    [b"\x81\x45\xe2\x52\x38\xdf\x91\x2c", &[version][..], items, b"\0"].concat()
}

fn text_item() -> Vec<u8> {
    [&[5, TEXT.len() as u8], TEXT.as_bytes()].concat()
}

fn tree_items() -> Vec<u8> {
    let items: [&[u8]; _] = [
        b"\x02\x20\x02\x02",
        b"\x02\x40\x80\x05\x01b\x02\x40\x40\x02\x04",
        b"\x02\x01",
        b"\x02\x10\x05\xc0\x01",
        b"\x02\x08\x02\x81\xff\xff\xff\xff\xff\xff\xff\xfe",
        b"\x02\x04\x04\0\0\0\0\0\0\xe0\x3f",
        b"\x02\x40\x80\x05\x01a\x02\x02\x05\x01\n",
    ];
    items.concat()
}

/// The text of the document in a file with one key.
fn load(record: &[u8]) -> Result<String, ReadError> {
    let (file, mut text) = ([b"REDIS0012\x07\x01k", record, b"\xff\0\0\0\0\0\0\0\0"].concat(), String::new());
    for record in Reader::new(&file[..], ReadOptions::default())? {
        if let Record::Key { entry, .. } = record?
            && let ValueRef::Json(json) = entry.value()
        {
            text = format!("{:?}", json.document());
        }
    }
    Ok(text)
}

#[test]
fn a_document_is_dumped_as_its_text_in_version_3() {
    let value = Value::from(Json::from(Document::parse(TEXT.as_bytes()).unwrap()));
    let payload = dump(value.as_ref(), false).unwrap();
    assert_eq!(payload[..payload.len() - 10], [&[7], &record(3, &text_item())[..]].concat());
}

#[test]
fn every_version_is_read() {
    let [unindexed, indexed] = [&b"\x02\0"[..], b"\x02\x01\x05\x01k\x05\x03idx"].map(|it| [&text_item(), it].concat());
    for record in [record(3, &text_item()), record(2, &unindexed), record(2, &indexed), record(0, &tree_items())] {
        assert_eq!(load(&record).unwrap(), TEXT);
    }
    assert_eq!(load(&record(3, b"\x05\xc0\x07")).unwrap(), "7");
}

#[test]
fn what_cannot_be_read_is_named() {
    let cases = [
        (record(4, &text_item()), "'k' in database 0 of the module type 'ReJSON-RL'"),
        (record(3, b"\x05\x02[1"), "a JSON document is malformed"),
        (record(3, &text_item().repeat(2)), "a JSON document is malformed"),
        (record(0, &b"\x02\x40\x40\x02\x01".repeat(100_000)), "nests over 127 deep"),
        (record(3, &[&b"\x05\x40\xff"[..], &[b'['; 255]].concat()), "nests over 127 deep"),
        (record(0, b"\x02\x40\x40\x02\x81\x7f\xff\xff\xff\xff\xff\xff\xff"), "a JSON document is malformed"),
    ];
    for (record, wanted) in cases {
        let error = load(&record).unwrap_err().to_string();
        assert!(error.contains(wanted), "{error}");
    }
}

#[test]
fn a_mutated_record_is_refused_or_gives_json() {
    let mut rng = Rng::with_seed(3);
    for round in 0..fuzz_rounds() {
        let mut record = if round % 2 == 0 { record(0, &tree_items()) } else { record(3, &text_item()) };
        mutate(&mut record, &mut rng);
        let text = load(&record).unwrap_or_default();
        assert!(text.is_empty() || serde_json::from_str::<serde_json::Value>(&text).is_ok(), "{text}");
    }
}
