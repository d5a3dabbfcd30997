//! Lists against a plain deque.

use std::collections::VecDeque;

use fastrand::Rng;
use redshank_store::value::{Contents, End, List, ListBuilder, Thresholds};

type Model = VecDeque<Vec<u8>>;

fn change(list: &mut List, model: &mut Model, rng: &mut Rng, thresholds: &Thresholds) {
    let len = if rng.u16(..500) == 0 { 70_000 } else { [0, 1, 5, 127, 128, 900][rng.usize(..6)] };
    let (element, index) = (vec![rng.u8(..4); len], rng.usize(..=model.len()));
    let end = if rng.bool() { End::Front } else { End::Back };
    match rng.u8(..20) {
        0..3 => {
            let count = if rng.u8(..60) == 0 { index + 1 } else { rng.usize(..3) };
            list.trim(end, count, thresholds);
            (0..count).for_each(|_| _ = if end == End::Front { model.pop_front() } else { model.pop_back() });
        }
        3 | 4 => {
            list.set(index, &element, thresholds);
            model.get_mut(index).map(|old| *old = element).unwrap_or_default();
        }
        5..8 => {
            list.insert(index, &element, thresholds);
            model.insert(index, element);
        }
        8 => {
            let mut copies: Vec<_> = (0..model.len()).filter(|index| model[*index] == element).collect();
            let most = if rng.u8(..4) == 0 { rng.usize(15..20) } else { rng.usize(..6) };
            copies = if end == End::Front {
                copies.into_iter().take(most).rev().collect()
            } else {
                copies.into_iter().rev().take(most).collect()
            };
            assert_eq!(list.remove(&element, end, most, thresholds), copies.len());
            copies.into_iter().for_each(|index| _ = model.remove(index));
        }
        _ => {
            list.push(end, &element, thresholds);
            if end == End::Front { model.push_front(element) } else { model.push_back(element) }
        }
    }
}

#[test]
fn it_behaves_as_a_deque_and_its_clones_stay_as_they_were() {
    for (seed, list_max_listpack_size) in [-5, -2, -1, 0, 1, 4, 128].into_iter().enumerate() {
        let thresholds = Thresholds { list_max_listpack_size, ..Thresholds::default() };
        let (mut rng, mut list, mut model) = (Rng::with_seed(seed as u64), List::default(), Model::new());
        for _ in 0..60 {
            let (clone, before) = (list.clone(), model.clone());
            (0..50).for_each(|_| change(&mut list, &mut model, &mut rng, &thresholds));
            assert!(clone.iter().eq(&before));
            if rng.u8(..4) == 0 {
                let mut builder = ListBuilder::new(&thresholds);
                list.iter().for_each(|element| builder.push(element));
                list = builder.finish();
                assert!(builder.finish().is_empty());
            }
            let skip = rng.usize(..=model.len());
            assert_eq!(list.len(), model.len());
            assert!(list.iter_from(End::Front, skip).eq(model.iter().skip(skip)));
            assert!(list.iter_from(End::Back, skip).eq(model.iter().rev().skip(skip)));
            assert!(list.memory() >= model.iter().map(Vec::len).sum());
        }
    }
}

#[test]
fn it_converts_past_the_limit_and_back_at_half() {
    let (thresholds, mut list) = (Thresholds { list_max_listpack_size: 8, ..Thresholds::default() }, List::default());
    for len in 1..=9 {
        list.push(End::Back, b"x", &thresholds);
        assert_eq!(list.encoding(), if len > 8 { "quicklist" } else { "listpack" });
    }
    for len in (1..9).rev() {
        list.trim(End::Front, 1, &thresholds);
        assert_eq!(list.encoding(), if len > 4 { "quicklist" } else { "listpack" });
    }
}

#[test]
fn a_long_list_wastes_little() {
    let mut list = List::default();
    (0..100_000).for_each(|_| list.push(End::Front, &[1; 32], &Thresholds::default()));
    assert!(list.memory() < 35 * list.len());
    assert!(size_of::<List>() <= 8);
}
