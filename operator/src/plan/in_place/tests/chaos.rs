//! Seeded accidents at random steps. A failure names its seed.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::json;

use super::*;
use crate::{api::RedshankStatus, manifest::Kind, verdicts::Verdicts};

/// A linear congruential generator, so that a seed means the same for good.
struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }
}

impl Drill {
    fn upset(&mut self, dice: &mut Dice) {
        let servers = self.world.seen.pods.keys().filter(|seat| seat.set != Set::Sentinels);
        let seats: Vec<_> = servers.copied().collect();
        let seat = seats[dice.below(seats.len())];
        let is_replica = self.world.member(seat).role() == Some(Role::Replica);
        let has_quorum = self.world.member(seat).quorum().is_some();
        match dice.below(60) {
            // The operator dies between a step and its status.
            0..6 => {
                let status = self.world.status.clone();
                self.world.reconcile();
                (self.world.status, self.world.seen.verdicts) = (status, Verdicts::default());
            }
            6..8 => self.world.status = RedshankStatus::default(),
            8 => self.world.seen.restores.iter_mut().for_each(|restore| restore.status = None),
            9..15 => self.end_job(false),
            15 => self.world.seen.restore_job = None,
            16 if dice.below(4) == 0 => self.end_backups(RedshankBackup::FAILED),
            17 if dice.below(8) == 0 => self.world.seen.restores.clear(),
            18 if self.stage().is_some_and(RestoreStage::is_closed) => {
                self.world.seen.objects.remove(&(Kind::ConfigMap, names().config()));
                while self.world.seen.published_config(&names()).is_none() {
                    self.world.reconcile();
                }
            }
            44..50 if is_replica && !has_quorum && self.world.ring.is_empty() => self.world.elect(seat),
            44..50 if is_replica && !has_quorum => self.world.promote(seat),
            19..22 if is_replica || seats.len() == 1 => self.world.start(seat, crate::observe::Health::Serving),
            22..44 => {
                self.end_job(true);
                self.end_backups(RedshankBackup::COMPLETE);
            }
            _ => {}
        }
        self.check();
    }
}

fn play(seed: u64) -> Data {
    let specs = [
        json!({}),
        json!({"topology": "Sentinel"}),
        json!({"topology": "Cluster", "shards": 2}),
        json!({"topology": "Sentinel", "durability": "Quorum"}),
    ];
    let (mut drill, mut dice) = (Drill::of(specs[seed as usize % specs.len()].clone()), Dice(seed));
    for _ in 0..150 {
        if drill.stage().is_none()
            && drill.world.seen.restores.iter().all(|it| it.has_ended())
            && drill.held().is_some()
        {
            break;
        }
        // Two at once can be a load, and a failover to a replica that has yet to get it.
        (0..=dice.below(2)).for_each(|_| drill.upset(&mut dice));
        drill.tick();
    }
    let data = drill.finish();
    if !drill.world.seen.restores.is_empty() {
        let expected = if data == Data::New { InPlacePhase::Complete } else { InPlacePhase::Failed };
        assert_eq!(drill.phase("undo"), Some(expected));
    }
    assert!(drill.preserved.len() <= 1 && drill.preserved.values().all(|data| *data == Data::Old));
    data
}

#[test]
fn no_accident_shows_half_the_data_or_reports_the_wrong_outcome() {
    let seeds = std::env::var("REDSHANK_RESTORE_SEEDS").map_or(24, |count| count.parse().unwrap());
    let outcomes: Vec<_> = (0..seeds)
        .map(|seed| catch_unwind(AssertUnwindSafe(|| play(seed))).unwrap_or_else(|_| panic!("seed {seed}")))
        .collect();
    assert!(outcomes.contains(&Data::New) && outcomes.contains(&Data::Old), "{outcomes:?}");
}
