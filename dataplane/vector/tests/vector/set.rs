use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use fastrand::Rng;
use redshank_vector::set::{Filter, Quantization, Record, Restorer, Search, Set, Shape, TooMuchWork, count_parted};

use crate::clustered;

const QUANTIZATIONS: [Quantization; 3] = [Quantization::Float32, Quantization::Int8, Quantization::Binary];

fn empty(quantization: Quantization, dimensions: usize, m: usize) -> Set {
    Set::new(Shape { dimensions, quantization, m, projection: None })
}

fn vectors(seed: u64, count: usize) -> Vec<Vec<f32>> {
    let narrow = |vector: Vec<f64>| vector.into_iter().map(|number| number as f32).collect();
    clustered(&mut Rng::with_seed(seed), count, 40).into_iter().map(narrow).collect()
}

fn filled(quantization: Quantization, vectors: &[Vec<f32>]) -> Set {
    let mut set = empty(quantization, 40, 16);
    for (number, vector) in vectors.iter().enumerate() {
        set.insert(number.to_string().as_bytes(), vector, 100);
        set.set_attributes(number.to_string().as_bytes(), format!(r#"{{"n": {number}}}"#).as_bytes());
    }
    set
}

/// A restorer checks that every link has its way back.
fn restored(set: &Set) -> Set {
    let mut restorer = Restorer::new(set.shape().clone()).unwrap();
    for item in set.iter() {
        let ids = |layer| item.links(layer).iter().map(|&link| u64::from(link) * 7).collect();
        let layers: Vec<_> = (0..=item.level()).map(ids).collect();
        let (name, attributes, id) = (item.name(), item.attributes().unwrap_or(b""), item.number() as u64 * 7);
        restorer.push(Record { name, attributes, embedding: item.embedding(), id, layers: &layers }).unwrap();
    }
    restorer.finish().unwrap()
}

fn assert_each_layer_is_in_one_piece(set: &Set) {
    assert_eq!(set.iter().map(|item| item.level()).max().unwrap_or(0), set.top_level());
    for layer in 0..=set.top_level() {
        let mut unreached: BTreeSet<_> =
            set.iter().filter(|item| item.level() >= layer).map(|item| item.number()).collect();
        let mut frontier = Vec::from_iter(unreached.pop_first());
        while let Some(number) = frontier.pop() {
            let links = set.at(number).unwrap().links(layer);
            assert!(links.len() <= 4 * set.shape().m);
            frontier.extend(links.iter().map(|&link| link as usize).filter(|link| unreached.remove(link)));
        }
        assert_eq!(unreached.len(), 0, "layer {layer}");
    }
}

fn contents(set: &Set) -> Vec<(Vec<u8>, Vec<u8>)> {
    set.range(Bound::Unbounded).map(|item| (item.name().into(), item.attributes().unwrap_or(b"").into())).collect()
}

#[test]
fn a_set_follows_a_map_and_its_clones_do_not() {
    for seed in 0..9 {
        let mut rng = Rng::with_seed(seed);
        let dimensions = [1, 3, 33][seed as usize / 3];
        let mut set = empty(QUANTIZATIONS[seed as usize % 3], dimensions, 4);
        let mut model = BTreeMap::<Vec<u8>, Vec<u8>>::new();
        let mut earlier = (set.clone(), Vec::new());
        for step in 0..6000 {
            let name = rng.u32(..900).to_string().into_bytes();
            let removals = if step < 3000 { 2 } else { 9 };
            if rng.u8(..10) < removals {
                assert_eq!(set.remove(&name), model.remove(&name).is_some());
            } else if rng.u8(..4) == 0 {
                let attributes = vec![b'x'; rng.usize(..3)];
                assert_eq!(set.set_attributes(&name, &attributes), model.contains_key(&name));
                model.entry(name).and_modify(|old| *old = attributes);
            } else {
                let scale = [1.0, 1.0, 1.0, 1.0, 1.0, 0.0, f32::NAN, f32::INFINITY, 1e-44][rng.usize(..9)];
                let vector: Vec<_> = (0..dimensions).map(|_| f32::from(rng.i8(-2..3)) * scale).collect();
                assert_eq!(set.insert(&name, &vector, rng.usize(1..30)), !model.contains_key(&name));
                model.entry(name).or_default();
            }
            if step % 300 == 0 {
                assert_eq!(contents(&earlier.0), earlier.1);
                earlier = (set.clone(), model.clone().into_iter().collect());
                assert_eq!(contents(&set), earlier.1);
                assert_eq!(set.with_attributes(), model.values().filter(|attributes| !attributes.is_empty()).count());
                let after_5 = model.keys().find(|name| name[..] > b"5"[..]).map(Vec::as_slice);
                assert_eq!(set.range(Bound::Excluded(b"5")).next().map(|item| item.name()), after_5);
                assert_each_layer_is_in_one_piece(&set);
                assert_eq!(restored(&set).memory() > 0, !set.is_empty());
                let found = set.similar(&vec![1.0; dimensions], Search { count: 3, ef: 3, ..Search::default() });
                assert_eq!(found.unwrap().len(), set.len().min(3));
            }
        }
        model.keys().for_each(|name| assert!(set.remove(name)));
        assert_eq!(set.memory(), 0);
    }
}

fn recall(set: &Set, queries: &[Vec<f32>], filter: Option<&Filter>) -> f64 {
    let search = Search { ef: 40, filter, ..Search::default() };
    let hits = queries.iter().map(|query| {
        let bar = set.similar(query, Search { is_exhaustive: true, ..search }).unwrap()[9].1;
        set.similar(query, search).unwrap().iter().filter(|(_, distance)| *distance <= bar).count()
    });
    hits.sum::<usize>() as f64 / (10 * queries.len()) as f64
}

#[test]
fn recall_holds_under_a_filter_after_a_reload_and_after_deletions() {
    let vectors = vectors(1, 3030);
    let (queries, stored) = vectors.split_at(30);
    let filter = Filter::parse(b".n % 20 == 0").unwrap();
    for quantization in QUANTIZATIONS {
        let mut set = restored(&filled(quantization, stored));
        assert!(recall(&set, queries, None) >= 0.95, "{quantization:?}");
        assert!(recall(&set, queries, Some(&filter)) >= 0.95, "{quantization:?}");
        (0..3000).step_by(2).for_each(|number| assert!(set.remove(number.to_string().as_bytes())));
        assert!(recall(&set, queries, None) >= 0.95, "{quantization:?}");
    }
}

#[test]
fn a_search_past_its_limit_of_work_is_refused() {
    let vectors = vectors(2, 2000);
    let set = filled(Quantization::Int8, &vectors);
    let search = Search { ef: 10, max_work: 150_000, ..Search::default() };
    let filter = Filter::parse(format!(".n in [{}]", "-1,".repeat(1000)).as_bytes()).unwrap();
    assert!(set.similar(&vectors[0], search).is_ok());
    assert_eq!(set.similar(&vectors[0], Search { is_exhaustive: true, ..search }).err(), Some(TooMuchWork));
    assert_eq!(set.similar(&vectors[0], Search { filter: Some(&filter), ..search }).err(), Some(TooMuchWork));
}

#[test]
fn a_change_parts_with_little_of_what_a_clone_shares() {
    let mut set = filled(Quantization::Int8, &vectors(3, 3000));
    assert_eq!(count_parted(|| set.set_attributes(b"1", b"x")), (true, 0));
    let clone = set.clone();
    let (_, parted) = count_parted(|| set.set_attributes(b"2", b"x"));
    assert!((1..clone.memory() / 20).contains(&parted), "{parted}");
    let (_, rest) = count_parted(|| clone.iter().for_each(|item| assert!(set.remove(item.name()))));
    assert!((parted + rest).abs_diff(clone.memory()) < clone.memory() / 5, "{rest} of {}", clone.memory());
}
