use std::collections::BTreeMap;

use fastrand::Rng;
use redshank_vector::{Algorithm, Among, Element, Index, Metric, Neighbour, Space, Stopped};

use crate::clustered;

const HNSW: Algorithm = Algorithm::Hnsw { m: 12, ef_construction: 64 };
const METRICS: [Metric; 3] = [Metric::L2, Metric::InnerProduct, Metric::Cosine];

fn floats(dimensions: usize, metric: Metric) -> Space {
    Space { dimensions, element: Element::Float32, metric }
}

/// An index beside a plain map of what it should hold.
struct Pair {
    index: Index,
    model: BTreeMap<u64, Vec<u8>>,
}

impl Pair {
    fn new(space: Space, algorithm: Algorithm) -> Self {
        Self { index: Index::new(space, algorithm), model: BTreeMap::new() }
    }

    fn built(space: Space, vectors: &[Vec<f64>]) -> Self {
        let mut pair = Self::new(space, HNSW);
        (0..).zip(vectors).for_each(|(label, vector)| pair.put(label, space.encode(vector).unwrap()));
        while pair.index.build_some() {}
        pair
    }

    fn put(&mut self, label: u64, vectors: Vec<u8>) {
        self.index.put(label, vectors.clone());
        if vectors.is_empty() {
            self.model.remove(&label)
        } else {
            self.model.insert(label, vectors)
        };
    }

    fn truth(&self, query: &[u8], among: Among) -> Vec<Neighbour> {
        let space = self.index.space();
        let is_wanted = |label| !matches!(among, Among::Labels(labels) if labels.binary_search(label).is_err());
        let least = |vectors: &[u8]| {
            vectors.chunks(space.size()).map(|blob| space.distance(query, blob)).fold(f64::NAN, f64::min)
        };
        let wanted = self.model.iter().filter(|(label, _)| is_wanted(label));
        let mut all: Vec<_> = wanted.map(|(&label, vectors)| Neighbour { label, distance: least(vectors) }).collect();
        all.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        all
    }

    fn nearest(&self, query: &[u8], count: usize, among: Among) -> Vec<Neighbour> {
        self.index.nearest(query, count, 40, among, &mut || true).unwrap()
    }

    fn recall(&self, queries: &[Vec<f64>], among: Among) -> f64 {
        let hits = queries.iter().map(|query| {
            let query = self.index.space().encode(query).unwrap();
            let (bar, found) = (self.truth(&query, among)[9].distance, self.nearest(&query, 10, among));
            assert_eq!(found.len(), 10);
            found.iter().filter(|found| found.distance <= bar).count()
        });
        hits.sum::<usize>() as f64 / (10 * queries.len()) as f64
    }
}

fn shown(found: &[Neighbour]) -> Vec<String> {
    found.iter().map(|found| format!("{} at {}", found.label, found.distance)).collect()
}

#[test]
fn an_index_equals_a_scan_after_any_changes() {
    for seed in 0..36 {
        let mut rng = Rng::with_seed(seed);
        let element = [Element::Float32, Element::Float64, Element::Float16, Element::BFloat16][rng.usize(..4)];
        let space = Space { dimensions: [2, 33][rng.usize(..2)], element, metric: METRICS[seed as usize % 3] };
        let mut pair = Pair::new(space, if seed % 2 == 0 { HNSW } else { Algorithm::Flat });
        let vector = |rng: &mut Rng| {
            let scales = [1.0, 1.0, 1.0, 1.0, 100.0, 0.0, 1e-25, 1e30, 1e200, 1e-200, f64::NAN, f64::INFINITY];
            let scale = scales[rng.usize(..scales.len())];
            let numbers: Vec<_> = (0..space.dimensions).map(|_| (rng.f64() - 0.5) * scale).collect();
            space.encode(&numbers).unwrap_or_else(|| vec![0; space.size()])
        };
        for _ in 0..300 {
            pair.put(rng.u64(..60), (0..rng.usize(..3)).flat_map(|_| vector(&mut rng)).collect());
            if rng.bool() {
                pair.index.build_some();
            }
            if rng.u8(..8) == 0 {
                let (query, count) = (vector(&mut rng), [1, 5, usize::MAX][rng.usize(..3)]);
                let labels: Vec<u64> = (0..80).filter(|_| rng.bool()).collect();
                let among = if rng.bool() { Among::All } else { Among::Labels(&labels) };
                let truth = pair.truth(&query, among);
                assert_eq!(
                    shown(&pair.nearest(&query, count, among)),
                    shown(&truth[..count.min(truth.len())]),
                    "seed {seed}"
                );

                let mut truth = pair.truth(&query, Among::All);
                let radius = truth.get(7).map_or(1.0, |seventh| seventh.distance);
                truth.retain(|found| found.distance <= radius);
                assert_eq!(
                    shown(&pair.index.within(&query, radius, 0.01, &mut || true).unwrap()),
                    shown(&truth),
                    "seed {seed}"
                );
                assert_eq!(pair.index.len(), pair.model.len());
            }
        }
    }
}

#[test]
fn recall_holds_under_filters_and_after_most_are_deleted() {
    for metric in METRICS {
        let mut rng = Rng::with_seed(2);
        let vectors = clustered(&mut rng, 4030, 48);
        let (queries, stored) = vectors.split_at(30);
        let mut pair = Pair::built(floats(48, metric), stored);
        assert!(pair.recall(queries, Among::All) >= 0.95, "{metric:?}");
        for step in [2, 100] {
            let labels: Vec<u64> = (0..4000).step_by(step).collect();
            assert!(pair.recall(queries, Among::Labels(&labels)) >= 0.95, "{metric:?}, 1 in {step}");
        }
        let full = pair.index.memory();
        (0..4000).filter(|label| label % 4 != 0).for_each(|label| pair.put(label, Vec::new()));
        assert!(pair.recall(queries, Among::All) >= 0.95, "{metric:?} after deletions");
        assert!(pair.index.memory() < full / 3);
        (0..4000).for_each(|label| pair.put(label, Vec::new()));
        while pair.index.build_some() {}
        assert!(pair.index.memory() < 1024, "{}", pair.index.memory());
    }
}

#[test]
fn recall_holds_for_vectors_that_rounding_cannot_tell_apart() {
    let mut vectors = clustered(&mut Rng::with_seed(3), 2020, 40);
    vectors.iter_mut().flatten().for_each(|number| *number += 1000.0);
    for metric in [Metric::L2, Metric::Cosine] {
        assert!(
            Pair::built(floats(40, metric), &vectors[20..]).recall(&vectors[..20], Among::All) >= 0.95,
            "{metric:?}"
        );
    }
}

#[test]
fn inner_products_find_long_vectors_among_short_ones() {
    let mut rng = Rng::with_seed(4);
    let mut vectors = clustered(&mut rng, 4030, 48);
    for vector in &mut vectors {
        let scale = 0.2 + 3.0 * rng.f64().powi(3);
        vector.iter_mut().for_each(|number| *number *= scale);
    }
    let recall = Pair::built(floats(48, Metric::InnerProduct), &vectors[30..]).recall(&vectors[..30], Among::All);
    assert!(recall >= 0.95, "{recall}");
}

#[test]
fn equal_and_senseless_vectors_hide_nothing() {
    let mut vectors = clustered(&mut Rng::with_seed(5), 6020, 32);
    let common = vectors[20].clone();
    for (at, vector) in vectors.iter_mut().enumerate().skip(20) {
        match at % 20 {
            0 => vector.clone_from(&common),
            1 => vector.fill(0.0),
            2 => vector[3] = f64::NAN,
            3 => vector[5] = f64::NEG_INFINITY,
            _ => {}
        }
    }
    let space = floats(32, Metric::Cosine);
    let pair = Pair::built(space, &vectors[20..]);
    assert!(pair.recall(&vectors[..20], Among::All) >= 0.9);
    let found = pair.nearest(&space.encode(&common).unwrap(), 300, Among::All);
    assert_eq!(found.iter().filter(|found| found.distance == 0.0).count(), 300);
}

#[test]
fn a_range_finds_what_a_scan_does() {
    let vectors = clustered(&mut Rng::with_seed(6), 4010, 32);
    let space = floats(32, Metric::L2);
    let pair = Pair::built(space, &vectors[10..]);
    for (query, count) in vectors[..10].iter().zip([1, 5, 20, 100, 1000].into_iter().cycle()) {
        let query = space.encode(query).unwrap();
        let truth = &pair.truth(&query, Among::All)[..count];
        let found = pair.index.within(&query, truth[count - 1].distance, 0.01, &mut || true).unwrap();
        assert_eq!(shown(&found), shown(truth));
    }
}

#[test]
fn a_label_with_many_vectors_takes_one_place() {
    let vectors = clustered(&mut Rng::with_seed(7), 3000, 8);
    let space = floats(8, Metric::L2);
    let mut pair = Pair::built(space, &vectors);
    let near =
        |step: i32| space.encode(&Vec::from_iter(vectors[0].iter().map(|number| number + f64::from(step) / 1e4)));
    pair.put(9999, (0..100).flat_map(|step| near(step).unwrap()).collect());
    while pair.index.build_some() {}
    let query = near(50).unwrap();
    assert_eq!(shown(&pair.nearest(&query, 10, Among::All)), shown(&pair.truth(&query, Among::All)[..10]));
}

#[test]
fn a_long_query_can_be_stopped_and_holds_no_builder_up() {
    let space = floats(2, Metric::L2);
    let index = Index::new(space, Algorithm::Flat);
    (0..20_000).for_each(|label| index.put(label, space.encode(&[label as f64, 0.0]).unwrap()));
    let query = space.encode(&[0.0, 0.0]).unwrap();
    assert_eq!(index.nearest(&query, 1, 1, Among::All, &mut || false).err(), Some(Stopped));
    while index.build_some() {}
    assert_eq!(index.within(&query, 1.0, 0.0, &mut || false).err(), Some(Stopped));

    let mut remove_the_nearest = || {
        index.put(0, Vec::new());
        !index.build_some()
    };
    assert_eq!(index.nearest(&query, 1, 1, Among::All, &mut remove_the_nearest).unwrap()[0].label, 0);
    assert_eq!(index.nearest(&query, 1, 1, Among::All, &mut || true).unwrap()[0].label, 1);
}

#[test]
fn threads_that_write_build_and_ask_at_once_see_their_own_writes() {
    let space = floats(32, Metric::L2);
    let index = Index::new(space, HNSW);
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let index = &index;
            scope.spawn(move || {
                let mut rng = Rng::with_seed(thread);
                for vector in clustered(&mut rng, 400, 32) {
                    let (label, blob) = (thread * 100 + rng.u64(..100), space.encode(&vector).unwrap());
                    index.put(label, blob.clone());
                    if rng.bool() {
                        index.build_some();
                    }
                    let found = index.nearest(&blob, 1, 1000, Among::All, &mut || true).unwrap();
                    assert_eq!((found[0].label, found[0].distance), (label, 0.0));
                }
            });
        }
    });
    while index.build_some() {}
    assert_eq!(index.unlinked(), 0);
}
