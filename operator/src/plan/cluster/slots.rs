//! Who owns which slot, and which move brings that nearer to even. It has no memory of earlier moves, so a rebalance
//! carries on from wherever a crash has left it.

use std::{cmp::Reverse, collections::BTreeMap};

use redshank_proto::v1::SlotRange;

pub const SLOTS: u32 = 16384;
/// Memory is even when the fullest shard and the emptiest differ by no more than this share of the mean.
const TOLERANCE: u64 = 10;

/// The slots of each shard, in order.
pub type Holdings = BTreeMap<u32, Vec<u32>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    pub from: u32,
    pub to: u32,
    pub slots: Vec<u32>,
}

pub fn each(ranges: &[SlotRange]) -> impl Iterator<Item = u32> {
    ranges.iter().flat_map(|range| range.first..=range.last.min(SLOTS - 1))
}

pub fn count(ranges: &[SlotRange]) -> u32 {
    ranges.iter().map(|range| (range.last.min(SLOTS - 1) + 1).saturating_sub(range.first)).sum()
}

pub fn ranges(slots: &[u32]) -> Vec<SlotRange> {
    let runs = slots.chunk_by(|slot, next| slot + 1 == *next);
    runs.map(|run| SlotRange { first: run[0], last: run[run.len() - 1] }).collect()
}

/// How many slots each shard has above its share, or below it. Shards from `shards` on have no share. The slots that
/// do not divide evenly stay with shards that have them already.
pub fn surplus(holdings: &Holdings, shards: u32) -> BTreeMap<u32, i64> {
    let (share, held) = (i64::from(SLOTS / shards), |shard| holdings.get(&shard).map_or(0, Vec::len) as i64);
    let mut staying: Vec<_> = (0..shards).collect();
    staying.sort_by_key(|shard| held(*shard) <= share);
    let staying =
        (0..).zip(staying).map(|(rank, shard)| (shard, held(shard) - share - i64::from(rank < SLOTS % shards)));
    staying.chain(holdings.range(shards..).map(|(shard, _)| (*shard, held(*shard)))).collect()
}

/// The fewest slots that must still move.
pub fn misplaced(holdings: &Holdings, shards: u32) -> u32 {
    surplus(holdings, shards).into_values().filter(|surplus| *surplus > 0).sum::<i64>() as u32
}

/// A slot only ever goes from a shard above its share to one below it, so none moves twice.
pub fn next_by_count(holdings: &Holdings, shards: u32, most: u32) -> Option<Move> {
    let surplus = surplus(holdings, shards);
    let (&from, &spare) = surplus.iter().rev().find(|(_, surplus)| **surplus > 0)?;
    // A shard with no slots has no vote and cannot fail over, so each gets some first.
    let is_empty = |shard: &u32| holdings.get(shard).is_none_or(Vec::is_empty);
    let (&to, &lack) = surplus.iter().filter(|(_, surplus)| **surplus < 0).min_by_key(|(shard, _)| !is_empty(shard))?;
    let (held, length) = (&holdings[&from], spare.min(-lack).min(most.into()) as usize);
    Some(Move { from, to, slots: held[held.len() - length..].to_vec() })
}

/// Every move makes the shards more even, so it ends, even where one slot outweighs a whole share.
pub fn next_by_memory(holdings: &Holdings, bytes: &BTreeMap<u32, u64>, shards: u32, most: u32) -> Option<Move> {
    // An empty slot weighs a little, for the keys that it may get.
    let least = bytes.values().sum::<u64>() / u64::from(SLOTS) / 10 + 1;
    let weight = |slot: &u32| bytes.get(slot).unwrap_or(&0) + least;
    let load = |shard: &u32| holdings.get(shard).into_iter().flatten().map(weight).sum::<u64>();
    let mean = holdings.keys().map(load).sum::<u64>() / u64::from(shards);
    let leaving = holdings.range(shards..).find(|(_, slots)| !slots.is_empty()).map(|(shard, _)| *shard);
    let to = (0..shards).min_by_key(load)?;
    let mut donors: Vec<_> = leaving.map_or_else(|| (0..shards).collect(), |shard| vec![shard]);
    donors.sort_by_cached_key(|shard| Reverse(load(shard)));

    donors.into_iter().find_map(|from| {
        let gap = load(&from).saturating_sub(load(&to));
        if leaving.is_none() && gap <= mean / TOLERANCE {
            return None;
        }
        let mut heaviest_first = holdings.get(&from)?.clone();
        heaviest_first.sort_by_key(|slot| Reverse(weight(slot)));
        let mut room = if leaving.is_some() { mean.saturating_sub(load(&to)) } else { gap / 2 };
        let mut fits = |slot: &u32| room.checked_sub(weight(slot)).map(|left| room = left).is_some();
        let mut slots: Vec<_> = heaviest_first.iter().copied().filter(|slot| fits(slot)).take(most as usize).collect();
        if slots.is_empty() {
            slots.push(*heaviest_first.last().filter(|slot| leaving.is_some() || weight(slot) < gap)?);
        }
        slots.sort_unstable();
        Some(Move { from, to, slots })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn even(shards: u32) -> Holdings {
        (0..shards).map(|shard| (shard, (SLOTS * shard / shards..SLOTS * (shard + 1) / shards).collect())).collect()
    }

    /// Makes every move, and returns how many slots moved.
    fn rebalance(holdings: &mut Holdings, next: impl Fn(&Holdings) -> Option<Move>) -> u32 {
        let mut moved = 0;
        while let Some(Move { from, to, slots }) = next(holdings) {
            holdings.get_mut(&from).unwrap().retain(|slot| slots.binary_search(slot).is_err());
            moved += slots.len() as u32;
            holdings.entry(to).or_default().extend(slots);
            holdings.get_mut(&to).unwrap().sort_unstable();
            assert!(moved < 4 * SLOTS, "it never ends");
        }
        moved
    }

    #[test]
    fn memory_is_evened_out_around_a_slot_that_outweighs_a_share() {
        let mut bytes: BTreeMap<u32, u64> = (0..3000).map(|slot| (slot, 1000)).collect();
        bytes.insert(7, 50_000_000);
        let mut holdings = even(3);
        rebalance(&mut holdings, |holdings| next_by_memory(holdings, &bytes, 3, 4096));
        assert_eq!(holdings[&0], [7]);
        assert!(holdings.values().all(|slots| !slots.is_empty()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 16, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_change_of_size_ends_within_one_of_even_by_the_fewest_moves(old in 3..12u32, new in 3..12u32, most in 200..3000u32) {
            let mut holdings = even(old);
            let (before, foreseen) = (holdings.clone(), misplaced(&holdings, new));
            let moved = rebalance(&mut holdings, |holdings| next_by_count(holdings, new, most));
            let held = |holdings: &Holdings, shard| holdings.get(&shard).map_or(0, Vec::len) as u32;
            prop_assert!((0..new).all(|shard| (SLOTS / new..=SLOTS.div_ceil(new)).contains(&held(&holdings, shard))));
            prop_assert!((new..old).all(|shard| held(&holdings, shard) == 0));
            let gained: u32 = (0..new).map(|shard| held(&holdings, shard).saturating_sub(held(&before, shard))).sum();
            prop_assert_eq!((moved, moved), (gained, foreseen));
        }

        #[test]
        fn skewed_memory_ends_even_and_shards_that_leave_end_empty(old in 3..6u32, new in 3..6u32, crowded in 500..5000u32) {
            let bytes: BTreeMap<u32, u64> = (0..crowded).map(|slot| (slot, u64::from(slot % 97 + 1) << 10)).collect();
            let mut holdings = even(old);
            rebalance(&mut holdings, |holdings| next_by_memory(holdings, &bytes, new, 4096));
            let used = |shard| holdings[&shard].iter().filter_map(|slot| bytes.get(slot)).sum::<u64>();
            prop_assert!((0..new).all(|shard| used(shard) < bytes.values().sum::<u64>() / u64::from(new) * 5 / 4));
            prop_assert!((new..old).all(|shard| holdings[&shard].is_empty()));
        }
    }
}
