//! No text and no path may cause a panic. `REDSHANK_FUZZ_ROUNDS` sets how many are tried.

use fastrand::Rng;
use redshank_json::{Document, Edits, Match, Path, Work};

use crate::{fuzz_rounds, parse, print};

const DOCUMENT: &str =
    r#"{"a":[1,-2.5e3,"é\n\ud83d\ude00",{"a":null,"b":[true,[]]}],"b":{"a":"^.","c":18446744073709551615}}"#;
const PATHS: &[&str] = &[
    "$..a[1:-1:2,'b',*]",
    ".a[3][\"b\"].[0]",
    "$..[?(@.a == null || !(@.c >= 1e3) && @ != [1,{\"k\":2}])]",
    "$.a[?@ =~ $.b.a && length(@) > count($..*)]",
    "$[?search(value(@..a), '\\u00e9|\\ud83d\\ude00')]",
];
const PIECES: &str =
    "$ @ . .. * [ ] ( ) ? , : ' \" \\ \\u d83d - 0 9223372036854775807 é a == < =~ && ! { } null 1e999 match(";

fn mutate(text: &str, rng: &mut Rng) -> Vec<u8> {
    let (mut bytes, pieces) = (text.as_bytes().to_vec(), Vec::from_iter(PIECES.split(' ')));
    for _ in 0..rng.u8(1..4) {
        let start = rng.usize(..=bytes.len());
        let end = bytes.len().min(start + rng.usize(..3));
        let piece = [pieces[rng.usize(..pieces.len())].as_bytes(), &[], &[rng.u8(..)]][rng.usize(..3)].to_vec();
        bytes.splice(start..end, piece);
    }
    bytes
}

#[test]
fn a_mutated_text_is_read_as_serde_json_reads_it() {
    let mut rng = Rng::with_seed(1);
    for text in (0..fuzz_rounds()).map(|_| mutate(DOCUMENT, &mut rng)) {
        let ours = Document::parse(&text).ok().map(|document| serde_json::from_str(&print(document.root())).unwrap());
        assert_eq!(ours, serde_json::from_slice::<serde_json::Value>(&text).ok(), "{}", text.escape_ascii());
    }
}

#[test]
fn a_mutated_path_is_refused_or_finds_values_that_can_be_removed() {
    let (mut rng, original, mut matched) = (Rng::with_seed(2), parse(DOCUMENT), 0);
    for round in 0..3 * fuzz_rounds() {
        let Ok(path) = Path::parse(&mutate(PATHS[round % PATHS.len()], &mut rng)) else { continue };
        let mut matches = path.locate(original.root(), &mut Work::default()).unwrap();
        assert!(matches.len() <= 1 || !path.is_single());
        Match::keep_outermost(&mut matches);
        let (mut document, mut edits) = (original.clone(), Edits::with_room(0));
        matches.iter().for_each(|found| edits.remove(found));
        let is_changed = !edits.is_empty();
        document.apply(edits);
        assert_eq!(print(document.root()).len() < print(original.root()).len(), is_changed);
        matched += usize::from(is_changed);
    }
    assert!(matched > fuzz_rounds() / 20);
}
