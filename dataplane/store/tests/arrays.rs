//! Arrays against a plain ordered map.

use std::collections::BTreeMap;

use fastrand::Rng;
use redshank_store::value::{Array, Contents, End};

type Model = BTreeMap<u64, Vec<u8>>;

/// Indexes crowd at both ends and in the middle, and a few lie anywhere.
fn any_index(rng: &mut Rng, crowd: u64) -> u64 {
    match rng.u8(..10) {
        0 => rng.u64(..=Array::MAX_INDEX) >> rng.u8(..64),
        1 => Array::MAX_INDEX - rng.u64(..crowd),
        2 => (1 << 63) - crowd / 2 + rng.u64(..crowd),
        _ => rng.u64(..crowd),
    }
}

fn change(array: &mut Array, model: &mut Model, rng: &mut Rng, crowd: u64, longest: usize) {
    let index = any_index(rng, crowd);
    let last = match rng.u16(..1000) {
        0 => any_index(rng, crowd),
        1..20 => index.saturating_add(rng.u64(..crowd / 4)),
        20..300 => index,
        _ => {
            let len = if rng.u8(..8) == 0 { rng.usize(..=longest) } else { rng.usize(..4) };
            let value = vec![rng.u8(..); len];
            return assert_eq!(array.set(index, &value), model.insert(index, value).is_none());
        }
    };
    let before = model.len();
    model.retain(|other, _| !(index..=last).contains(other));
    assert_eq!(array.remove(index..=last), before - model.len());
}

fn assert_same(array: &Array, model: &Model) {
    assert!(array.iter().eq(model.iter().map(|(index, value)| (*index, &value[..]))));
    assert_eq!((array.count(), array.end()), (model.len(), model.keys().last().map_or(0, |last| last + 1)));
    assert!(array.chunk_shapes().all(|chunk| chunk.elements <= Array::CHUNK_LEN));
    let bytes: usize = model.values().map(Vec::len).sum();
    assert!((bytes..=2 * bytes + 160 * model.len() + 200).contains(&array.memory()));
}

#[test]
fn it_behaves_as_an_ordered_map_and_its_clones_stay_as_they_were() {
    for seed in 0..18 {
        let (crowd, longest) = ([8, 200, 1500][seed % 3], [3, 300, 9000][seed / 3 % 3]);
        let (mut rng, mut array, mut model) = (Rng::with_seed(seed as u64), Array::default(), Model::new());
        for _ in 0..40 {
            let (clone, before) = (array.clone(), model.clone());
            (0..60).for_each(|_| change(&mut array, &mut model, &mut rng, crowd, longest));
            assert_same(&array, &model);
            assert_same(&clone, &before);

            let [one, other] = [(); 2].map(|()| any_index(&mut rng, crowd));
            let indexes = one.min(other)..=one.max(other);
            let wanted = model.range(indexes.clone()).map(|(index, value)| (*index, &value[..]));
            assert!(array.range(indexes.clone(), End::Front).eq(wanted.clone()));
            let mut visited = Vec::new();
            array.visit(indexes.clone(), End::Front, |value| visited.push(value));
            assert!(wanted.clone().map(|(_, value)| value).eq(visited));
            assert!(array.range(indexes.clone(), End::Back).eq(wanted.rev()));
            let places = indexes.clone().map(|index| model.get(&index).map(Vec::as_slice));
            assert!(indexes.clone().take(50).map(|index| array.get(index)).eq(places.clone().take(50)));
            assert!(array.places(indexes.clone(), End::Front).take(200).eq(places.clone().take(200)));
            assert!(array.places(indexes, End::Back).take(200).eq(places.rev().take(200)));
        }
        assert_eq!(array.remove(0..=u64::MAX), model.len());
        assert_eq!((array.is_void(), array.directory_len()), (true, 0));
    }
}

#[test]
fn it_stays_compact_in_whatever_order_it_is_filled_and_thinned() {
    const COUNT: u64 = 20_000;
    let mut shuffled = Vec::from_iter(0..COUNT);
    Rng::with_seed(1).shuffle(&mut shuffled);
    for order in [Vec::from_iter(0..COUNT), (0..COUNT).rev().collect(), shuffled] {
        for (step, most) in [(1, 16), (1 << 40, 22)] {
            let mut array = Array::default();
            order.iter().for_each(|index| _ = array.set(index * step, b"12345678"));
            assert!(array.memory() <= most * array.count(), "{} bytes", array.memory());
            order
                .iter()
                .filter(|index| *index % 100 != 0)
                .for_each(|index| _ = array.remove(index * step..=index * step));
            assert!(array.memory() <= 2 * most * array.count(), "{} bytes are left", array.memory());
        }
    }
}
