//! The table against a plain set, with hashes that the test chooses.

use std::collections::BTreeSet;

use super::*;

impl Item for u64 {
    fn prefetch(&self) {}
}

fn own(item: &u64) -> u64 {
    *item
}

#[derive(Default)]
struct Checked {
    table: Table<u64>,
    model: BTreeSet<u64>,
}

impl Checked {
    fn insert(&mut self, item: u64) {
        assert_eq!(self.table.find(item, |&other| other == item).is_some(), self.model.contains(&item));
        if self.model.insert(item) {
            let place = self.table.insert(item, item, own);
            assert_eq!(self.table[place], item);
        }
    }

    fn remove_near(&mut self, hash: u64) -> Option<u64> {
        let item = *self.model.range(hash..).next().or(self.model.first())?;
        let place = self.table.find(item, |&other| other == item).unwrap();
        assert_eq!(self.table.remove(place, item, own), item);
        self.model.take(&item)
    }

    fn check(&self) {
        assert_eq!(self.table.len(), self.model.len());
        assert_eq!(self.table.iter().copied().collect::<BTreeSet<_>>(), self.model);
    }
}

#[test]
fn it_agrees_with_a_set_through_growth_and_shrinking() {
    for seed in 0..6 {
        fastrand::seed(seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        // Some seeds crowd the hashes into a small part of their range.
        let crowding = [0, 0, 0, 3, 12, 40][seed as usize];
        let mut checked = Checked::default();
        for insert_chance in [90, 50, 10, 80, 0] {
            for _ in 0..rng.usize(2000..8000) {
                let hash = rng.u64(..) >> crowding;
                if rng.u8(..100) < insert_chance {
                    checked.insert(hash);
                } else {
                    checked.remove_near(hash);
                }
            }
            checked.check();
        }
    }
}

#[test]
fn a_scan_meets_each_lasting_item_once_while_the_table_changes_size() {
    for seed in 0..8 {
        fastrand::seed(seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut checked = Checked::default();
        (0..rng.usize(1..6000)).for_each(|_| checked.insert(rng.u64(..)));
        let (mut lasting, mut seen) = (checked.model.clone(), BTreeSet::new());
        let mut cursor = Some(Cursor::START);
        while let Some(at) = cursor {
            let range = checked.table.step(Cursor::from_number(at.number()), 20);
            checked.table.visit(&range, own, |&item, _| assert!(seen.insert(item)));
            cursor = Cursor::after(&range);
            for _ in 0..30 {
                if seed % 2 == 0 {
                    checked.insert(rng.u64(..));
                } else if let Some(removed) = checked.remove_near(rng.u64(..)) {
                    lasting.remove(&removed);
                }
            }
        }
        assert!(lasting.is_subset(&seen), "seed {seed}");
    }
}

#[test]
fn a_cursor_is_about_as_small_as_the_table() {
    for (len, count) in [(2, 1), (20, 10), (1000, 1), (50_000, 1), (50_000, 700)] {
        let (mut rng, mut checked) = (fastrand::Rng::with_seed(len), Checked::default());
        (0..len).for_each(|_| checked.insert(rng.u64(..)));
        let cursors = std::iter::successors(Some(Cursor::START), |at| Cursor::after(&checked.table.step(*at, count)));
        let highest = cursors.map(Cursor::number).max().unwrap();
        assert!(highest < 4 * len, "{highest} among {len} items");
    }
}

#[test]
fn memory_follows_the_number_of_items() {
    let (mut rng, mut checked) = (fastrand::Rng::with_seed(1), Checked::default());
    (0..50_000).for_each(|_| checked.insert(rng.u64(..)));
    assert!(checked.table.segments.iter().all(|segment| segment.buckets.len() <= MAX_BUCKETS));
    let full = checked.table.memory();
    (0..49_900).for_each(|_| _ = checked.remove_near(rng.u64(..)));
    assert!(checked.table.memory() < full / 100, "{} of {full}", checked.table.memory());
}

#[test]
fn the_bytes_for_each_item_stay_level_as_it_grows() {
    fastrand::seed(1);
    let (mut table, mut shares) = (Table::default(), Vec::new());
    for len in 1..=400_000 {
        let item = fastrand::u64(..);
        table.insert(item, item, own);
        if len >= 100_000 && len % 5000 == 0 {
            // A bucket of pointers is 64 bytes.
            shares.push(table.buckets as f64 * 64.0 / f64::from(len));
        }
    }
    assert!(shares.iter().all(|share| (12.0..13.0).contains(share)), "{shares:.1?}");
}

#[test]
fn samples_of_neighbours_reach_every_item_and_repeat_none() {
    fastrand::seed(1);
    let (mut checked, mut reached) = (Checked::default(), BTreeSet::new());
    (0..3000).for_each(|_| checked.insert(fastrand::u64(..)));
    for _ in 0..20_000 {
        let sample: BTreeSet<_> = checked.table.sample(5).copied().collect();
        assert_eq!(sample.len(), 5);
        reached.extend(sample);
    }
    assert_eq!(reached, checked.model);
}

#[test]
fn every_item_is_sampled_about_equally() {
    fastrand::seed(1);
    let mut checked = Checked::default();
    (0..3000).for_each(|index| checked.insert(fastrand::u64(..) >> (index % 3)));
    let mut counts = std::collections::BTreeMap::<u64, u32>::new();
    (0..300_000).for_each(|_| *counts.entry(*checked.table.random().unwrap()).or_default() += 1);
    assert_eq!(counts.len(), 3000);
    assert!(counts.values().all(|count| (50..160).contains(count)));
}
