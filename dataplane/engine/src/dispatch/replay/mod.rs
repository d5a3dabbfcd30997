//! Replays a primary's stream or an AOF on several threads.
//!
//! The replaying thread takes the whole keyspace for a *stretch* of up to two thousand writes, and lends it to helpers.
//! Writes that share a key run in the log's order, and others in any. Only then do the file and the stream get the
//! stretch, in its order. So no reader, file or offset shows anything but a point of the log.

mod group;
mod plan;
mod stretch;

use rayon_core::{ThreadPool, ThreadPoolBuilder};
use redshank_resp::{Batch, Parser, ProtocolError, Reply};
use redshank_store::memory;

use self::{
    group::Work,
    plan::{MOST_REQUESTS, Start, Stretch},
};
use crate::{Context, Engine, Flow, PauseReason, Session};

/// One thread reads and sorts the log, and cannot keep more than this many busy.
pub const MOST_THREADS: usize = 8;
/// A shorter stretch is not worth waking a helper for.
const LEAST_REQUESTS: usize = 256;
/// With several for each thread, one that starts late takes fewer.
const GROUPS_FOR_EACH_THREAD: usize = 16;

/// Runs the requests of a session whose origin is a log. Its helpers start when there is first enough to do, and end with it.
#[derive(Default)]
pub struct Replayer {
    helpers: Option<ThreadPool>,
    /// How many more requests run alone before the next look for a stretch.
    alone: usize,
    parser: Parser,
    batches: [Batch; 2],
    replies: Reply,
}

/// What is done about the next batch while the helpers work on this one.
type LookAhead<'a> = &'a mut dyn FnMut(&Stretch);

impl Replayer {
    /// Runs the whole requests at the start of `input`, and tells how many bytes they took. The next call's input must
    /// begin after those. It stops early if the session is killed.
    pub fn run_input(
        &mut self,
        engine: &Engine,
        session: &mut Session,
        mut input: &mut [u8],
        mut wait: impl FnMut(),
    ) -> Result<usize, ProtocolError> {
        let (limits, length) = (session.limits(engine), input.len());
        let (mut parser, [mut batch, mut next_batch]) =
            (std::mem::take(&mut self.parser), std::mem::take(&mut self.batches));
        let (mut parsed, mut planned) = (parser.parse(input, limits, MOST_REQUESTS, &mut batch), None);
        loop {
            let own = input.split_off_mut(..batch.consumed()).expect("the batch is of this input");
            let (has_more, mut ahead) = (parsed.is_ok() && batch.len() == MOST_REQUESTS, None);
            let mut look_ahead = |stretch: &Stretch| {
                if has_more && ahead.is_none() {
                    let parsed = parser.parse(input, limits, MOST_REQUESTS, &mut next_batch);
                    // What is left of this batch is most likely the beginning of a transaction.
                    let is_cut = stretch.start.request + stretch.commands.len() < batch.len();
                    let request = if is_cut { after_exec((&next_batch, input), 0) } else { Some(0) };
                    let start = request.map(|request| Start { request, db: stretch.db });
                    ahead =
                        Some((parsed, start.map(|it| Stretch::find(engine, (&next_batch, input), it, groups(engine)))));
                }
            };
            self.run_planned(engine, session, (&batch, own), planned, &mut look_ahead, &mut wait);
            if !has_more || session.peer.is_killed() {
                (self.parser, self.batches) = (parser, [batch, next_batch]);
                return parsed.map(|()| length - input.len());
            }
            (parsed, planned) =
                ahead.unwrap_or_else(|| (parser.parse(input, limits, MOST_REQUESTS, &mut next_batch), None));
            std::mem::swap(&mut batch, &mut next_batch);
        }
    }

    /// Runs a batch, unless the session is killed. `wait` is called whenever a request cannot run yet.
    pub fn run(&mut self, engine: &Engine, session: &mut Session, batch: (&Batch, &[u8]), mut wait: impl FnMut()) {
        self.run_planned(engine, session, batch, None, &mut |_| (), &mut wait);
    }

    fn run_planned(
        &mut self,
        engine: &Engine,
        session: &mut Session,
        (batch, input): (&Batch, &[u8]),
        mut planned: Option<Stretch>,
        look_ahead: LookAhead,
        wait: &mut dyn FnMut(),
    ) {
        let mut next = 0;
        while next < batch.len() && !session.peer.is_killed() {
            if session.to_forward.is_some() && engine.is_paused_for(PauseReason::Reload) {
                wait();
                continue;
            }
            let (first, may_share) = (next, engine.workers > 1 && self.alone == 0);
            if may_share && batch.len() - first >= LEAST_REQUESTS {
                let start = Start { request: first, db: session.db };
                let planned = planned.take_if(|stretch| stretch.start == start);
                next += self.run_stretch(Context::new(engine, session), (batch, input), start, planned, look_ahead);
            }
            if next == first {
                // A stretch cannot begin inside a transaction, so these requests stop at the end of one.
                let end = (may_share && session.in_transaction()).then(|| after_exec((batch, input), first)).flatten();
                let flow =
                    engine.run_some(session, (batch, input), &mut next, end.unwrap_or(batch.len()), &mut self.replies);
                self.replies.truncate(0);
                self.alone = self.alone.saturating_sub(next - first);
                if let Flow::Paused = flow {
                    wait();
                }
            }
        }
    }

    /// Tells how many requests it has run.
    fn run_stretch(
        &mut self,
        mut cx: Context,
        (batch, input): (&Batch, &[u8]),
        start: Start,
        planned: Option<Stretch>,
        look_ahead: LookAhead,
    ) -> usize {
        if !cx.may_replay_in_any_order() {
            return 0;
        }
        let stretch = planned.unwrap_or_else(|| Stretch::find(cx.engine, (batch, input), start, groups(cx.engine)));
        let count = stretch.commands.len();
        let Some(helpers) = (count >= LEAST_REQUESTS).then(|| self.helpers(cx.engine)).flatten() else {
            self.alone = count + 1;
            return 0;
        };
        if !(cx.lock_everything() && cx.may_replay_in_any_order()) {
            return 0;
        }
        let work = Work { stretch: &stretch, batch, input, is_filed: cx.is_filing() };
        cx.replay_stretch(helpers, work, || look_ahead(&stretch));
        count
    }

    fn helpers(&mut self, engine: &Engine) -> Option<&ThreadPool> {
        if self.helpers.is_none() {
            let builder = ThreadPoolBuilder::new().num_threads(engine.workers.min(MOST_THREADS) - 1);
            let builder = builder.thread_name(|index| format!("replay-{index}")).exit_handler(|_| memory::settle());
            self.helpers = builder.build().ok();
        }
        self.helpers.as_ref()
    }
}

fn groups(engine: &Engine) -> usize {
    engine.workers.min(MOST_THREADS).next_power_of_two() * GROUPS_FOR_EACH_THREAD
}

/// The request after an EXEC that comes soon.
fn after_exec((batch, input): (&Batch, &[u8]), from: usize) -> Option<usize> {
    let is_exec = |&at: &usize| batch.request(at, input).get(0).is_some_and(|it| it.eq_ignore_ascii_case(b"EXEC"));
    (from..batch.len()).take(LEAST_REQUESTS).find(is_exec).map(|at| at + 1)
}
