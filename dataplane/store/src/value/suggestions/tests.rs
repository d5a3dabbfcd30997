use std::collections::BTreeMap;

use fastrand::Rng;

use super::completion::weigh;
use super::*;

/// By folded text and text: the score and the payload.
type Model = BTreeMap<(String, String), (f32, Vec<u8>)>;

fn word(rng: &mut Rng, longest: usize) -> String {
    (0..rng.usize(..=longest)).map(|_| ['a', 'b', 'B', 'c', 'é', 'É', '\0'][rng.usize(..7)]).collect()
}

fn listed(model: &Model) -> impl Iterator<Item = Suggestion<'_>> {
    model.iter().map(|((_, text), (score, payload))| Suggestion { text: text.as_bytes(), score: *score, payload })
}

/// The fewest edits that make `prefix` a prefix of `text`.
fn edits(prefix: &[char], text: &[char]) -> usize {
    match (prefix, text) {
        ([], _) | (_, []) => prefix.len(),
        ([a, prefix @ ..], [b, text @ ..]) if a == b => edits(prefix, text),
        _ => 1 + edits(&prefix[1..], text).min(edits(prefix, &text[1..])).min(edits(&prefix[1..], &text[1..])),
    }
}

fn by_scanning<'a>(model: &'a Model, prefix: &str, fuzzy: bool) -> Vec<Suggestion<'a>> {
    let prefix = prefix.to_lowercase();
    let characters = |text: &str| text.chars().collect::<Vec<_>>();
    let mut found = Vec::new();
    for ((folded, _), suggestion) in model.keys().zip(listed(model)) {
        let edits = edits(&characters(&prefix), &characters(folded));
        if edits <= usize::from(fuzzy) {
            let score = if *folded == prefix { i32::MAX as f32 } else { suggestion.score };
            found
                .push(Suggestion { score: weigh(score, edits > 0, folded.len().abs_diff(prefix.len())), ..suggestion });
        }
    }
    found.sort_by(|a, b| b.score.total_cmp(&a.score));
    found
}

#[test]
fn a_dictionary_and_its_clones_agree_with_a_scan_of_a_plain_map() {
    let mut rng = Rng::with_seed(18);
    let (mut dictionary, mut model, mut clones) = (Suggestions::default(), Model::new(), Vec::new());
    for step in 0..6000 {
        let text = word(&mut rng, 4);
        let key = (text.to_lowercase(), text.clone());
        if rng.usize(..6000) < step {
            assert_eq!(dictionary.remove(text.as_bytes()), model.remove(&key).is_some());
        } else {
            let (score, payload) = (f32::from(rng.i8(-1..4)), vec![b'p'; rng.usize(..3)]);
            if dictionary.set(Suggestion { text: text.as_bytes(), score, payload: &payload }).unwrap() {
                model.insert(key, (score, payload));
            }
        }
        assert_eq!(dictionary.count(), model.len());
        if step % 10 == 0 {
            let (prefix, fuzzy, count) = (word(&mut rng, 4), rng.bool(), [1, 5, 10_000][rng.usize(..3)]);
            let mut expected = by_scanning(&model, &prefix, fuzzy);
            expected.truncate(count);
            assert_eq!(dictionary.complete(prefix.as_bytes(), fuzzy, count), expected, "{prefix:?}, fuzzy: {fuzzy}");
        }
        if step % 500 == 0 {
            clones.push((dictionary.clone(), model.clone()));
        }
    }
    assert!(clones.iter().any(|(clone, _)| clone.0.chunks.len() > 8));
    assert!(clones.iter().all(|(clone, model)| clone.iter().eq(listed(model))));
    assert!(listed(&model).all(|suggestion| dictionary.remove(suggestion.text)));
    assert_eq!((dictionary.0.chunks.len(), dictionary.0.shareable), (0, 0));
}

#[test]
fn a_change_copies_one_chunk_of_those_that_a_clone_shares() {
    let mut dictionary = Suggestions::default();
    for number in 0..5000 {
        dictionary.set(Suggestion { text: number.to_string().as_bytes(), score: 1.0, payload: b"" }).unwrap();
    }
    let clone = dictionary.clone();
    dictionary.set(Suggestion { text: b"2500", score: 2.0, payload: b"" }).unwrap();
    assert_eq!(clone.0.chunks.iter().filter(|chunk| Arc::strong_count(chunk) == 1).count(), 1);
}
