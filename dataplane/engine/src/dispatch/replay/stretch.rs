//! Runs a stretch on the helpers, and logs it.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rayon_core::ThreadPool;
use redshank_config::KeyspaceEvents;
use redshank_store::{Drift, Loan};

use super::{
    group::{Record, Window, Work},
    plan::Stretch,
};
use crate::{Context, State, command::Flags, shard::Shard, stats::Gauge};

/// How long the lender looks for the helpers to end before it sleeps. Waking it would take as long as a group does.
const SPIN: Duration = Duration::from_micros(100);

impl Context<'_> {
    /// Whether a replayed request would be admitted, and no client would hear of each write as it happens.
    pub(super) fn may_replay_in_any_order(&mut self) -> bool {
        const UNHEARD: KeyspaceEvents = KeyspaceEvents::KEYSPACE
            .union(KeyspaceEvents::KEYEVENT)
            .union(KeyspaceEvents::EXPIRED)
            .union(KeyspaceEvents::EVICTED)
            .union(KeyspaceEvents::KEY_MISS);
        self.session.refresh(self.engine);
        let (state, session, stats) = (self.engine.state(), &*self.session, &self.engine.stats);
        let is_due =
            if state.contains(State::LOADING) { session.audience.is_empty() } else { session.to_forward.is_some() };
        is_due
            && !session.in_transaction()
            && !session.peer.is_killed()
            && !state.intersects(State::MONITORED | State::BROADCASTING | State::WATCHING_KEYS)
            && UNHEARD.contains(session.settings.notify_keyspace_events)
            && stats.gauge(Gauge::BlockingKeys) + stats.gauge(Gauge::TrackedKeys) == 0
    }

    /// Everything must be held, and is released. This thread does `beside` while the helpers begin.
    pub(super) fn replay_stretch(&mut self, helpers: &ThreadPool, work: Work, beside: impl FnOnce()) {
        let Work { stretch, batch, input, .. } = work;
        let records = self.replay_groups(helpers, work, beside);
        if work.is_filed {
            self.file_in_order(stretch, &records);
        }
        self.commit();
        let (first, count) = (stretch.start.request, stretch.commands.len());
        (self.session.db, self.session.last_command) = (stretch.db, stretch.commands.last().copied());
        self.forward(&input[batch.start_of(first)..batch.start_of(first + count)]);
        if count > stretch.units.len() {
            for &id in stretch.commands.iter().filter(|&&id| !self.engine.commands[id].has(Flags::WRITE)) {
                self.stats.record_call(id, 0, false, false);
                self.session.commands += 1;
            }
        }
        self.engine.stats.replayed_in_parallel.fetch_add(count as u64, Relaxed);
        self.seal();
        self.access.give_way();
        self.session.publish(self.now());
    }

    fn replay_groups(&mut self, helpers: &ThreadPool, work: Work, beside: impl FnOnce()) -> Vec<Record> {
        let (engine, threads) = (self.engine, helpers.current_num_threads() + 1);
        let records = Vec::from_iter(work.stretch.groups.iter().map(|_| OnceLock::new()));
        let sessions = Vec::from_iter((0..threads).map(|thread| Mutex::new(self.session.helper(engine, thread))));
        let (taken, working) = (AtomicUsize::new(0), AtomicUsize::new(threads));
        // The totals get the whole stretch at once.
        let counts = Mutex::<Drift>::default();
        let help = |thread: usize, loan: &Loan<Shard>| {
            let (mut session, mut window) = (sessions[thread].lock(), Window::default());
            let mut cx = Context::new(engine, &mut session);
            (cx.access, cx.stats) = (loan.access(), engine.stats.of_replay(thread));
            for group in std::iter::repeat_with(|| taken.fetch_add(1, Relaxed)).take_while(|&it| it < records.len()) {
                records[group].get_or_init(|| cx.replay_group(work, group, &mut window));
            }
            Drift::take_noted(|db, change| counts.lock().add(db, change));
        };
        self.access.lend(|loan| {
            let help = |thread| {
                help(thread, loan);
                working.fetch_sub(1, Relaxed);
            };
            helpers.in_place_scope(|scope| {
                (1..threads).for_each(|thread| scope.spawn(move |_| help(thread)));
                beside();
                help(0);
                let ended = Instant::now();
                while working.load(Relaxed) > 0 && ended.elapsed() < SPIN {
                    std::hint::spin_loop();
                }
            });
        });
        counts.into_inner().adopt();
        for helper in sessions.into_iter().map(Mutex::into_inner) {
            self.session.commands += helper.commands;
            self.session.failure = helper.failure.or(self.session.failure.take());
            if helper.has_written {
                self.note_sweep();
            }
        }
        records.into_iter().filter_map(OnceLock::into_inner).collect()
    }

    fn file_in_order(&mut self, stretch: &Stretch, records: &[Record]) {
        let mut rests = Vec::from_iter(records.iter().map(|it| (&it.bytes[..], it.lengths.iter())));
        for unit in &stretch.units {
            let (bytes, lengths) = &mut rests[unit.group];
            let own = lengths.next().and_then(|&length| bytes.split_off(..length));
            self.effects.add_for_file(unit.db, own.expect("each unit has a record"));
        }
    }
}
