//! Gives memory back to the system when much of it is resident but unused: when to do so, and at what pace.

use std::time::{Duration, Instant};

use redshank_config::Config;
use redshank_engine::{Engine, Origin};
use redshank_store::{Mover, PartitionId, Progress, memory};
use tokio::time::sleep;

use crate::{persistence::Snapshots, process, runtime::Runtime, workers::Workers};

const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// Clients are let in after this long.
const SLICE: Duration = Duration::from_micros(500);

/// Runs for ever, on the first worker.
pub async fn run(Runtime { engine, .. }: Runtime, snapshots: &Snapshots, workers: &Workers) {
    // Only waste beyond what the last pass left counts, so memory that cannot move is not tried again and again.
    let mut lasting = 0;
    loop {
        sleep(CHECK_PERIOD).await;
        // A snapshot has its own need of memory, which passes.
        snapshots.idle().await;
        lasting = waste().min(lasting);
        let is_due = || is_worth_a_pass(&engine.settings(), waste().saturating_sub(lasting));
        if is_due() {
            workers.purge().await;
        }
        if is_due() && pass(engine, workers).await {
            lasting = waste();
        }
    }
}

fn waste() -> u64 {
    process::resident_memory().unwrap_or(0).saturating_sub(memory::used()) as u64
}

fn is_worth_a_pass(config: &Config, waste: u64) -> bool {
    let share = memory::used() as u64 / 100 * config.active_defrag_threshold_lower;
    config.activedefrag && waste >= config.active_defrag_ignore_bytes.max(share)
}

/// Tells whether it came to the end, which it does unless it is turned off.
async fn pass(engine: &Engine, workers: &Workers) -> bool {
    let (mut session, mut mover) = (engine.internal_session(Some(0), Origin::Server), Mover::default());
    loop {
        let mut started = Instant::now();
        for id in PartitionId::all() {
            let mut progress = Some(Progress::default());
            while let Some(at) = progress {
                progress = engine.defragment(&mut session, id, at, &mut mover);
                let spent = started.elapsed();
                if spent >= SLICE {
                    let share = engine.settings().active_defrag_cycle_max;
                    // A longer time was spent waiting for a lock.
                    sleep(spent.min(4 * SLICE) * (100 - share) / share).await;
                    if !engine.settings().activedefrag {
                        return false;
                    }
                    started = Instant::now();
                }
            }
        }
        workers.purge().await;
        if !mover.next_walk() {
            return true;
        }
    }
}
