use fastrand::Rng;
use redshank_formats::*;
use redshank_store::{Value, value::VectorSet};
use redshank_vector::set::{Projection, Quantization, Search, Set, Shape};

use crate::damage::{fuzz_rounds, mutate};
use crate::model::Plain;

fn random_vector(rng: &mut Rng, dimensions: usize) -> Vec<f32> {
    (0..dimensions).map(|_| rng.f32() - 0.5).collect()
}

fn random_set(rng: &mut Rng, count: usize) -> Value {
    let dimensions = [1, 3, 32][rng.usize(..3)];
    let quantization = [Quantization::Float32, Quantization::Int8, Quantization::Binary][rng.usize(..3)];
    let projection = (dimensions < 4 && rng.bool()).then(|| Projection::new(4, dimensions));
    let mut set = Set::new(Shape { dimensions, quantization, m: 4, projection });
    for name in (0..count).map(|number| number.to_string()) {
        set.insert(name.as_bytes(), &random_vector(rng, dimensions), 10);
        set.set_attributes(name.as_bytes(), &b"{}"[..rng.usize(..=2)]);
    }
    VectorSet::from(set).into()
}

fn links(value: &Value) -> Vec<(usize, usize, u32)> {
    let Value::VectorSet(set) = value else { panic!("it is no vector set") };
    let mut links = Vec::new();
    for item in set.iter() {
        for layer in 0..=item.level() {
            links.extend(item.links(layer).iter().map(|&link| (item.number(), layer, link)));
        }
    }
    links.sort_unstable();
    links
}

#[track_caller]
fn assert_comes_back(value: &Value) {
    let again = restore(&dump(value.as_ref(), true).unwrap(), ReadOptions::default()).unwrap();
    assert_eq!(Plain::of(again.as_ref()), Plain::of(value.as_ref()));
    assert_eq!(links(&again), links(value));
}

#[test]
fn a_vector_set_comes_back_with_its_graph() {
    let mut rng = Rng::with_seed(1);
    (1..300).step_by(20).for_each(|count| assert_comes_back(&random_set(&mut rng, count)));
}

#[test]
fn a_mutated_vector_set_is_refused_or_can_be_used() {
    let (mut rng, options) = (Rng::with_seed(2), ReadOptions { verify_checksum: false, ..ReadOptions::default() });
    let payloads: Vec<_> = (1..20).map(|count| dump(random_set(&mut rng, count).as_ref(), false).unwrap()).collect();
    let mut accepted = 0;
    for _ in 0..fuzz_rounds() {
        let mut payload = rng.choice(&payloads).unwrap().clone();
        (0..rng.u8(1..3)).for_each(|_| mutate(&mut payload, &mut rng));
        let Ok(Value::VectorSet(mut set)) = restore(&payload, options) else { continue };
        accepted += 1;
        let vector = random_vector(&mut rng, set.shape().dimensions);
        set.edit(|set| (set.remove(b"0"), set.insert(b"new", &vector, 10), set.remove(b"2")));
        assert_eq!(set.similar(&vector, Search { count: 1, ef: 1, ..Search::default() }).unwrap().len(), 1);
        assert_comes_back(&set.into());
    }
    assert!(accepted > fuzz_rounds() / 20);
}
