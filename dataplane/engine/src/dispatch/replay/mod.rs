//! Replays a primary's stream or an AOF on several threads.
//!
//! The replaying thread takes the whole keyspace for a *stretch* of a few thousand writes, and lends it to helpers. Writes
//! that share a key run in the log's order, and others in any. Only then do the file and the stream get the stretch, in
//! its order. So no reader, file or offset shows anything but a point of the log.

mod group;
mod plan;

use std::sync::{
    OnceLock,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};
use redshank_config::KeyspaceEvents;
use redshank_resp::{Batch, Reply};
use redshank_store::{Drift, Loan, memory};

use self::{
    group::{Record, Work},
    plan::Stretch,
};
use crate::{Context, Engine, Flow, Session, State, command::Flags, shard::Shard, stats::Gauge};

/// One thread reads and sorts the log, and cannot keep more than this many busy.
pub const MOST_THREADS: usize = 8;
/// A shorter stretch is not worth waking a helper for.
const LEAST_REQUESTS: usize = 256;
/// With several for each thread, one that starts late takes fewer.
const GROUPS_FOR_EACH_THREAD: usize = 8;

/// The helpers start when there is first enough to do, and end with it.
#[derive(Default)]
pub struct Replayer {
    helpers: Option<ThreadPool>,
    /// How many more requests run alone before the next look for a stretch.
    alone: usize,
}

impl Replayer {
    /// Like [`Engine::run`], for a session whose origin is a log. It writes the replies of only some of the requests.
    pub fn run(
        &mut self,
        engine: &Engine,
        session: &mut Session,
        (batch, input): (&Batch, &[u8]),
        next: &mut usize,
        out: &mut Reply,
    ) -> Flow {
        let first = *next;
        if engine.workers > 1 && self.alone == 0 && batch.len() - first >= LEAST_REQUESTS {
            *next += self.run_stretch(Context::new(engine, session), batch, input, first);
        }
        if *next > first {
            return Flow::Continue;
        }
        // A stretch cannot begin inside a transaction, so these requests stop at the end of one.
        let is_exec = |&at: &usize| batch.request(at, input).get(0).is_some_and(|it| it.eq_ignore_ascii_case(b"EXEC"));
        let is_near = engine.workers > 1 && self.alone == 0 && session.in_transaction();
        let exec = (first..batch.len()).take(if is_near { LEAST_REQUESTS } else { 0 }).find(is_exec);
        let flow = engine.run_some(session, (batch, input), next, exec.map_or(batch.len(), |at| at + 1), out);
        self.alone = self.alone.saturating_sub(*next - first);
        flow
    }

    /// Tells how many requests it has run.
    fn run_stretch(&mut self, mut cx: Context, batch: &Batch, input: &[u8], first: usize) -> usize {
        if !cx.may_replay_in_any_order() {
            return 0;
        }
        let (mut stretch, threads) = (Stretch::find(&cx, batch, input, first), cx.engine.workers.min(MOST_THREADS));
        let count = stretch.steps.len();
        let Some(helpers) = (count >= LEAST_REQUESTS).then(|| self.helpers(threads - 1)).flatten() else {
            self.alone = count + 1;
            return 0;
        };
        let groups = stretch.divide(threads.next_power_of_two() * GROUPS_FOR_EACH_THREAD);
        if !(cx.lock_everything() && cx.may_replay_in_any_order()) {
            return 0;
        }
        let records = cx.replay_groups(helpers, Work { stretch: &stretch, batch, input, first }, &groups);
        cx.end_stretch(&stretch, &records);
        cx.forward(&input[batch.start_of(first)..batch.start_of(first + count)]);
        cx.seal();
        cx.access.give_way();
        cx.session.publish(cx.now());
        count
    }

    fn helpers(&mut self, count: usize) -> Option<&ThreadPool> {
        if self.helpers.is_none() {
            let builder = ThreadPoolBuilder::new().num_threads(count).thread_name(|index| format!("replay-{index}"));
            self.helpers = builder.exit_handler(|_| memory::settle()).build().ok();
        }
        self.helpers.as_ref()
    }
}

impl<'e> Context<'e> {
    /// Whether a replayed request would be admitted, and no client would hear of each write as it happens.
    fn may_replay_in_any_order(&mut self) -> bool {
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

    fn replay_groups(&mut self, helpers: &ThreadPool, work: Work<'_, 'e>, groups: &[Vec<usize>]) -> Vec<Record> {
        let (engine, is_filed) = (self.engine, self.is_filing());
        let (records, taken) = (Vec::from_iter(groups.iter().map(|_| OnceLock::new())), AtomicUsize::new(0));
        let sessions = (0..=helpers.current_num_threads()).map(|thread| self.session.helper(engine, thread));
        let sessions = Vec::from_iter(sessions.map(Mutex::new));
        // The totals get the whole stretch at once.
        let counts = Mutex::<Drift>::default();
        let help = |thread: usize, loan: &Loan<Shard>| {
            let mut session = sessions[thread].lock();
            let mut cx = Context::new(engine, &mut session);
            (cx.access, cx.stats) = (loan.access(), engine.stats.of_replay(thread));
            loop {
                let group = taken.fetch_add(1, Relaxed);
                let Some(units) = groups.get(group) else { break };
                records[group].get_or_init(|| cx.replay_group(work, units, is_filed));
            }
            Drift::take_noted(|db, change| counts.lock().add(db, change));
        };
        self.access.lend(|loan| {
            helpers.in_place_scope(|scope| {
                (1..sessions.len()).for_each(|thread| scope.spawn(move |_| help(thread, loan)));
                help(0, loan);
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

    /// Logs the stretch in its order, and counts the requests that had no handler run.
    fn end_stretch(&mut self, stretch: &Stretch, records: &[Record]) {
        if self.is_filing() {
            let mut rests = Vec::from_iter(records.iter().map(|it| (&it.bytes[..], it.lengths.iter())));
            for unit in &stretch.units {
                let (bytes, lengths) = &mut rests[unit.group];
                let own = lengths.next().and_then(|&length| bytes.split_off(..length));
                self.effects.add_for_file(unit.db, own.expect("each unit has a record"));
            }
        }
        self.commit();
        for step in stretch.steps.iter().filter(|step| !step.command.has(Flags::WRITE)) {
            self.stats.record_call(step.command.id, 0, false, false);
            self.session.commands += 1;
        }
        self.engine.stats.replayed_in_parallel.fetch_add(stretch.steps.len() as u64, Relaxed);
        (self.session.db, self.session.last_command) = (stretch.db, stretch.steps.last().map(|step| step.command.id));
    }
}
