use fastrand::Rng;
use redshank_formats::*;
use redshank_store::ValueRef;

use crate::model::*;

fn small_file() -> Bytes {
    Store::random(5, 12, 4, true).0.save(&Preamble::default(), WriteOptions::default())
}

#[test]
fn every_cut_and_every_changed_byte_is_noticed() {
    let file = small_file();
    for at in 0..file.len() {
        assert!(matches!(load(&file[..at]).unwrap_err().cause, Cause::Truncated), "cut at {at}");
        let mut changed = file.clone();
        changed[at] ^= 1 << (at % 8);
        assert!(load(&changed[..]).is_err(), "change at {at}");
    }
}

#[test]
fn what_cannot_be_loaded_is_named() {
    let series_module = b"\x81\x4d\x20\xc1\xf9\x36\x0f\x10\x06";
    let endless = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    let cases: [(&[&[u8]], &str); 10] = [
        (&[b"REDIS0015"], "at offset 0: Redis RDB version 15 is not supported"),
        (&[b"VALKEY081"], "at offset 0: Valkey RDB version 81 is not supported"),
        (&[b"*2\r\n$6\r\nSELECT"], "at offset 0: this is not an RDB file"),
        (&[b"REDIS0010\x63"], "at offset 10: record type 99 is not known"),
        (&[b"REDIS0010\x06\x01k", series_module], "at offset 21: the data belongs to the module type 'TSDB-TYPE'"),
        (&[b"REDIS0010\x00\x01k", endless], "at offset 21: the data ends too early"),
        (&[b"REDIS0010\x01\x01k", endless], "at offset 21: the data ends too early"),
        (&[b"REDIS0010\x00\x01k\xc3\x02", endless, b"\x00a"], "at offset 25: the data is damaged: a compressed"),
        (&[b"REDIS0010\x02\x01k\x02\x01a\x01a"], "at offset 17: the data is damaged: a set has the same member twice"),
        (&[b"REDIS0010\x03\x01k\x01\x01a\xfd"], "at offset 16: the data is damaged: a score is not a number"),
    ];
    for (parts, wanted) in cases {
        let error = load(&parts.concat()[..]).unwrap_err().to_string();
        assert!(error.starts_with(wanted), "{error}");
    }
}

#[test]
fn an_empty_collection_is_no_key() {
    let contents = load(&b"REDIS0004\xfc\x01\0\0\0\0\0\0\0\x02\x01a\x00\x00\x01b\x00\xff"[..]).unwrap();
    assert_eq!(contents, Contents::from([((0, b"b".into()), (Plain::String(Vec::new()), None))]));
}

#[test]
fn a_bad_payload_gets_valkeys_error() {
    let error = |payload: &[u8], options| restore(payload, options).map(drop).unwrap_err().to_string();
    let (strict, payload) = (ReadOptions::default(), dump(ValueRef::String(&[0; 500]), true).unwrap());
    assert_eq!(error(&payload[2..], strict), "DUMP payload version or checksum are wrong");
    assert_eq!(error(b"short", strict), "DUMP payload version or checksum are wrong");
    assert_eq!(error(&payload, ReadOptions { max_string: 499, ..strict }), "Bad data format");
    let empty_set = b"\x02\x00\x0a\x00\0\0\0\0\0\0\0\0";
    assert_eq!(error(empty_set, ReadOptions { verify_checksum: false, ..strict }), "Bad data format");
}

/// Whatever is read from a mutated file must be a sound value: one that can be written and read again.
#[test]
fn mutated_files_give_an_error_or_sound_values() {
    let mut seeds: Vec<Bytes> = crate::corpus::files().iter().map(|path| std::fs::read(path).unwrap()).collect();
    seeds.retain(|file| file.len() < 6000);
    seeds.push(small_file());
    let mut rng = Rng::with_seed(6);
    for _ in 0..fuzz_rounds() {
        let mut file = rng.choice(&seeds).unwrap().clone();
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut file, &mut rng));
        for record in Reader::new(&file[..], ReadOptions::default()).into_iter().flatten().flatten() {
            if let Record::Key { entry, .. } = record {
                let again = restore(&dump(entry.value(), false).unwrap(), ReadOptions::default()).unwrap();
                assert_eq!(Plain::of(again.as_ref()), Plain::of(entry.value()));
            }
        }
    }
}

#[test]
fn mutated_payloads_give_an_error_or_sound_values() {
    let (mut rng, options) = (Rng::with_seed(13), ReadOptions { verify_checksum: false, ..ReadOptions::default() });
    for kind in 0..fuzz_rounds() {
        let mut payload = dump(random_value(&mut rng, kind, 5, true).as_ref(), rng.bool()).unwrap();
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut payload, &mut rng));
        if let Ok(value) = restore(&payload, options) {
            let again = restore(&dump(value.as_ref(), false).unwrap(), options).unwrap();
            assert_eq!(Plain::of(again.as_ref()), Plain::of(value.as_ref()));
        }
    }
}

pub fn fuzz_rounds() -> usize {
    std::env::var("REDSHANK_FUZZ_ROUNDS").map_or(4000, |rounds| rounds.parse().unwrap())
}

pub fn mutate(file: &mut Bytes, rng: &mut Rng) {
    let at = rng.usize(..file.len());
    match rng.u8(..8) {
        0 => _ = file.remove(at),
        1 => file.insert(at, rng.u8(..)),
        2 => file[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
        3 => file[at] = rng.choice([0, 1, 0x7f, 0x80, 0x81, 0xc3, 0xf0, 0xf4, 0xfe]).unwrap(),
        4 => file[at] = rng.u8(..26),
        5 => file[at] = rng.u8(..),
        _ => file[at] ^= 1 << rng.u8(..8),
    }
}
