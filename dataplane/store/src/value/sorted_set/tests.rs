//! Sorted sets against a sorted vector. Branches are narrow under test, so that small trees are deep.

use fastrand::Rng;

use super::*;

type Model = Vec<(f64, Vec<u8>)>;

fn random_score(rng: &mut Rng, style: u64, step: usize) -> f64 {
    match style {
        0 => 7.0,
        1 => step as f64,
        2 => -(step as f64),
        3 => f64::from(rng.i8(-3..3)),
        _ if rng.u8(..8) == 0 => [f64::INFINITY, f64::NEG_INFINITY, 0.0, -0.0, 5e-324, f64::MAX][rng.usize(..6)],
        _ => (rng.f64() - 0.5) * 1e6,
    }
}

fn plain(members: ScoredIter) -> Model {
    members.map(|scored| (scored.score, scored.member.to_vec())).collect()
}

fn check_reads(set: &SortedSet, model: &Model, rng: &mut Rng, score: f64, member: &[u8]) {
    let rank = model.iter().position(|(_, other)| other == member);
    assert_eq!(set.rank(member), rank.map(|rank| (rank, model[rank].0)));
    assert_eq!(set.count_below_score(score, false), model.partition_point(|(other, _)| *other < score));
    assert_eq!(set.count_below_score(score, true), model.partition_point(|(other, _)| *other <= score));
    if model.is_sorted_by_key(|(_, member)| member) {
        assert_eq!(set.count_below_member(member, false), model.partition_point(|(_, other)| **other < *member));
        assert_eq!(set.count_below_member(member, true), model.partition_point(|(_, other)| **other <= *member));
    }
    let (start, len) = (rng.usize(..=model.len()), rng.usize(..150));
    let mut expected: Model = model.iter().skip(start).take(len).cloned().collect();
    assert_eq!(plain(set.range(start..start + len, End::Front)), expected);
    expected.reverse();
    assert_eq!(plain(set.range(start..start + len, End::Back)), expected);
}

#[test]
fn it_behaves_as_a_sorted_vector() {
    for seed in 0..10 {
        let (mut rng, mut set, mut model) = (Rng::with_seed(seed), SortedSet::default(), Model::new());
        let (names, steps) = if seed < 5 { (20_000, 8000) } else { (100, 1000) };
        for step in 0..steps {
            let (score, name) = (random_score(&mut rng, seed % 5, step), rng.usize(..names));
            let member = format!("{}{name}", "member".repeat(name % 3)).into_bytes();
            if step % 16 == 0 {
                check_reads(&set, &model, &mut rng, score, &member);
            }
            let old = model.iter().position(|(_, other)| *other == member).map(|rank| model.remove(rank).0);
            if rng.u8(..10) == 0 {
                assert_eq!(set.remove(&member), old.is_some());
                continue;
            }
            assert_eq!(set.set(&member, score, &Thresholds::default()), old);
            model.insert(model.partition_point(|(a, b)| (*a, b) < (score, &member)), (score, member));
            if step > steps * 2 / 3 {
                let start = [0, model.len() - 1, rng.usize(..model.len())][rng.usize(..3)];
                let end = start + rng.usize(..10);
                set.remove_ranks(start..end);
                model.drain(start..end.min(model.len()));
            }
            assert_eq!(set.len(), model.len());
            if step % 1000 == 999 {
                assert_eq!(plain(set.clone().iter()), model, "seed {seed}");
            }
        }
        assert_eq!(set.encoding(), if seed < 5 { "skiplist" } else { "listpack" });
    }
}

#[test]
fn the_tree_takes_under_fifteen_bytes_for_a_member_in_any_order() {
    const LEN: usize = 100_000;
    for style in [1, 2, 4] {
        let (mut rng, mut set) = (Rng::with_seed(1), SortedSet::default());
        for step in 0..LEN {
            set.set(format!("{step:012}").as_bytes(), random_score(&mut rng, style, step), &Thresholds::default());
        }
        let tree = set.memory() - set.fields().unwrap().memory();
        assert!(tree < 15 * LEN, "style {style} takes {tree} bytes");
    }
}

#[test]
fn one_that_is_built_at_once_can_be_read_and_changed() {
    for (seed, len) in [0, 1, 59, 60, 413, 414, 3000, 4000, 500, 200].into_iter().enumerate() {
        let (mut rng, style) = (Rng::with_seed(seed as u64), seed as u64 % 5);
        let mut model: Model =
            (0..len).map(|at| (random_score(&mut rng, style, at), format!("m{at}").into())).collect();
        let members: Vec<_> = model.iter().map(|(score, member)| Scored { member, score: *score }).collect();
        let (mut builder, mut repeating) = (SortedSetBuilder::default(), SortedSetBuilder::default());
        assert!(builder.extend(&members) && repeating.extend(&members));
        assert_eq!(repeating.extend(&members), len == 0);
        let mut set = builder.finish();
        model.sort_by(|one, other| one.partial_cmp(other).unwrap());
        assert_eq!(plain(set.iter()), model);
        while !model.is_empty() {
            let (score, member) = model.remove(rng.usize(..model.len()));
            assert!(set.remove(&member));
            if rng.bool() {
                assert_eq!(set.set(&member, -score, &Thresholds::default()), None);
                model.insert(model.partition_point(|(a, b)| (*a, b) < (-score, &member)), (-score, member.clone()));
            }
            if rng.u8(..32) == 0 {
                check_reads(&set, &model, &mut rng, score, &member);
            }
        }
        assert!(set.is_empty());
    }
}
