//! The target of an atomic move: the source's connection, whose requests are replayed into slots that are still hidden.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use redshank_engine::{Context, Flow, Held, Origin, Session, State, cluster::Health, command::Flags, now};
use redshank_quorum::Term;
use redshank_resp::{Batch, Parser, Reply, Request, number::parse_int};
use redshank_store::{Slot, SlotSet};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, timeout},
};

use super::{
    Migration,
    deeds::Deeds,
    job::{Job, Report},
    protocol::{
        Answer, Call, Fault, Outcome, SPREAD,
        target::{Action, Event, Facts, Target},
    },
};
use crate::{net::Stream, runtime::BUSY_RETRY};

const READ_SIZE: usize = 64 * 1024;
/// Nothing is read while the AOF or a snapshot is this far behind, and the replicas may be twice as far.
const MAX_BACKLOG: usize = 16 << 20;
/// How often the map is looked at, and a replica that has just synced is told what is staged.
const REVIEW_EVERY: Duration = Duration::from_millis(200);

/// What `CLUSTER SYNCSLOTS BEGIN` hands to the connection. Dropping it ends the job.
pub struct Import {
    migration: &'static Migration,
    job: Arc<Job>,
    source: String,
    slots: SlotSet,
    machine: Target,
    /// The engine's count when the slots were staged.
    flushes: Option<u64>,
    outcome: Outcome,
    /// Under a quorum, the move lasts no longer than this.
    term: Option<Term>,
}

#[derive(Default)]
struct Input {
    bytes: Vec<u8>,
    parser: Parser,
    batch: Batch,
    /// The bytes that have been applied since the replicas last caught up.
    unconfirmed: usize,
}

impl Drop for Import {
    fn drop(&mut self) {
        let (migration, job, slots, outcome) =
            (self.migration, self.job.clone(), self.slots.clone(), self.outcome.clone());
        migration.runtime.control.spawn(migration.runtime.when_exclusive(move |held| {
            held.abandon_slots(&slots);
            held.hold_slots(&slots, false);
            job.finish(&outcome);
        }));
    }
}

impl Import {
    pub fn new(migration: &'static Migration, job: Arc<Job>) -> Self {
        let Report { source, slots, .. } = job.report.lock().clone();
        let outcome = Outcome::Failed(Fault::SourceHungUp);
        let term = migration.replication.quorum.term();
        Self { migration, job, source, slots, machine: Target::default(), flushes: None, outcome, term }
    }

    pub async fn serve(mut self, mut stream: Stream, session: &mut Session) {
        session.origin = Origin::Replay;
        let peer = session.peer.clone();
        let killed = poll_fn(|cx| {
            peer.take_signal(cx.waker());
            if peer.is_killed() { Poll::Ready(()) } else { Poll::Pending }
        });
        let mut action = tokio::select! {
            ended = self.converse(&mut stream, session) => ended,
            () = killed => Err(Fault::TargetHungUp),
        }
        .unwrap_or_else(|cause| self.machine.step(Event::Broken(cause), &self.facts()));
        if let Action::End { outcome, lingers } = &mut action {
            std::mem::swap(&mut self.outcome, outcome);
            if let Outcome::Failed(cause) = &self.outcome {
                let mut reply = Reply::default();
                reply.error(format!("ERR {cause}").as_bytes());
                let _ = timeout(SPREAD, send(&mut stream, reply.as_bytes())).await;
            }
            if *lingers {
                sleep(SPREAD).await;
            }
        }
    }

    fn facts(&self) -> Facts {
        let (engine, map) = (self.migration.engine, self.migration.engine.slot_map());
        let is_the_sources = |slot| map.owner(slot).is_some_and(|owner| owner.id == self.source) && !map.is_open(slot);
        let obstacle = match self.job.stopped() {
            Some(Outcome::Failed(cause)) => Some(cause),
            _ if engine.state().contains(State::REPLICA) => Some(Fault::TargetIsReplica),
            _ if self.migration.replication.quorum.term() != self.term => Some(Fault::NoMajority),
            _ if self.flushes.is_some_and(|then| then != engine.flushes()) => Some(Fault::TargetFlushed),
            _ if !self.slots.iter().all(is_the_sources) => Some(Fault::SlotsLeftSource),
            _ => None,
        };
        let hindrance = match engine.state() {
            _ if map.health != Health::Up => Some(Fault::ClusterIsDown),
            state if state.intersects(State::PAUSED | State::WRITES_REFUSED) => Some(Fault::TargetTakesNoWrites),
            // A new epoch would also take back the slots that it is giving away.
            _ if self.migration.is_handing_over() => Some(Fault::TargetIsHandingOver),
            _ => None,
        };
        Facts { epoch: map.current_epoch, obstacle, hindrance }
    }

    /// Returns the machine's `End`, or what broke.
    async fn converse(&mut self, stream: &mut Stream, session: &mut Session) -> Result<Action, Fault> {
        let (migration, mut changes) = (self.migration, self.migration.engine.slot_changes());
        while migration.engine.is_discarding(&self.slots) {
            self.facts().obstacle.map_or(Ok(()), Err)?;
            let _ = timeout(REVIEW_EVERY, changes.changed()).await;
        }
        let (mut input, mut answer, mut review_at) = (Input::default(), Some(Answer::Ready), Instant::now());
        let (mut heard, mut call) = (Instant::now(), None);
        loop {
            let is_review = Instant::now() >= review_at;
            let action = match call.map(Event::Call).or(is_review.then_some(Event::Review)) {
                Some(event) => migration.runtime.when_exclusive(|held| self.decide(held, event.clone())).await?,
                None => Action::Continue,
            };
            review_at = if is_review { Instant::now() + REVIEW_EVERY } else { review_at };
            self.job.set_state(self.machine.state());
            match action {
                Action::Continue => {}
                Action::Secure => {
                    migration.disk.aof.secure().await.map_err(|cause| Fault::Aof(cause.to_string()))?;
                    match self.term {
                        Some(_) => {
                            migration.replication.quorum.commits().await.then_some(()).ok_or(Fault::NoMajority)?
                        }
                        None => migration.let_replicas_catch_up().await,
                    }
                    migration.cluster.try_disk().await;
                    answer = Some(Answer::Synced(migration.engine.slot_map().current_epoch));
                }
                Action::Claim => {
                    if self.term.is_some() {
                        self.claim_once_committed().await.inspect_err(|_| self.machine = Target::Secured)?;
                    }
                    migration.cluster.flush().await;
                    answer = Some(Answer::Taken);
                }
                Action::End { .. } => return Ok(action),
            }
            if let Some(answer) = answer.take() {
                send(stream, format!("+{}\r\n", answer.text()).as_bytes()).await?;
                heard = Instant::now();
            }
            input.bytes.reserve(READ_SIZE);
            let mut limited = (&mut *stream).take(READ_SIZE as u64);
            call = match timeout(REVIEW_EVERY, limited.read_buf(&mut input.bytes)).await {
                Err(_) if heard.elapsed() < self.patience() => None,
                Err(_) => return Err(Fault::SourceIsSilent),
                Ok(Ok(0) | Err(_)) => return Err(Fault::SourceHungUp),
                Ok(Ok(read)) => {
                    let call = self.apply(&mut input, read, session).await?;
                    heard = Instant::now();
                    call
                }
            };
        }
    }

    fn patience(&self) -> Duration {
        let settings = self.migration.engine.settings();
        match self.machine {
            Target::Claimed => Duration::from_millis(settings.cluster_node_timeout),
            _ => Duration::from_secs(settings.repl_timeout),
        }
    }

    /// Takes a step with everything held, so that nothing comes between the facts and a claim.
    fn decide(&mut self, held: &mut Held, event: Event) -> Result<Action, Fault> {
        let (before, facts) = (self.machine, self.facts());
        let action = self.machine.step(event, &facts);
        if action == Action::Claim && self.term.is_some() {
            held.hold_slots(&self.slots, true);
            let name = self.job.report.lock().name.clone();
            Deeds::change(held, |deeds| deeds.accept(&name, &self.slots));
        } else if action == Action::Claim {
            held.hold_slots(&self.slots, true);
            let claimed = self.migration.cluster.claim(held, &self.slots.iter().collect::<Vec<_>>(), 0);
            claimed.inspect_err(|_| self.machine = before)?;
        } else if action == Action::Continue && self.machine != Target::Claimed {
            // A pause is there to let the replicas' offsets meet, so they are not reminded then.
            if self.flushes.is_none() || !held.engine.state().contains(State::PAUSED) {
                held.stage_slots(&self.slots);
            }
            self.flushes.get_or_insert(held.engine.flushes());
        }
        Ok(action)
    }

    /// If this fails and the deed stands all the same, the shard's primary makes the claim later.
    async fn claim_once_committed(&self) -> Result<(), Fault> {
        let Migration { runtime, replication, cluster, .. } = self.migration;
        replication.quorum.commits().await.then_some(()).ok_or(Fault::NoMajority)?;
        let claim = |held: &mut Held| {
            (replication.quorum.term() == self.term).then_some(()).ok_or(Fault::NoMajority)?;
            Ok(cluster.claim(held, &self.slots.iter().collect::<Vec<_>>(), 0)?)
        };
        runtime.when_exclusive(claim).await
    }

    /// Runs the requests that have arrived whole. A call comes last, as the source waits for its answer.
    async fn apply(&mut self, input: &mut Input, read: usize, session: &mut Session) -> Result<Option<Call>, Fault> {
        let (migration, engine, Input { bytes, parser, batch, unconfirmed }) =
            (self.migration, self.migration.engine, input);
        {
            let mut report = self.job.report.lock();
            (report.heard, report.bytes_sent) = (now(), report.bytes_sent + read as u64);
        }
        // A vector set, a JSON document or a Bloom filter comes in one request, however large it is.
        let settings = session.settings();
        if settings.maxmemory > 0 && bytes.len() > settings.client_query_buffer_limit.max(settings.maxmemory as usize) {
            return Err(Fault::RequestTooLarge);
        }
        parser
            .parse(bytes, session.limits(engine), usize::MAX, batch)
            .map_err(|error| Fault::Protocol(error.to_string()))?;
        let call = batch.len().checked_sub(1).and_then(|last| call_of(batch.request(last, bytes)));
        let data = batch.len() - usize::from(call.is_some());
        if data > 0 && !(self.machine.receive() && (0..data).all(|index| self.allows(&batch.request(index, bytes)))) {
            return Err(Fault::StrayRequest);
        }
        let (mut next, mut replies) = (0, Reply::default());
        while next < data {
            let is_behind = engine.backlog.bytes().max(engine.journal.file_backlog()) > MAX_BACKLOG;
            if is_behind || (engine.state().contains(State::PAUSED) && engine.current_pause().is_some()) {
                migration.disk.aof.wake();
                sleep(BUSY_RETRY).await;
                self.facts().obstacle.map_or(Ok(()), Err)?;
                continue;
            }
            if engine.state().contains(State::REPLICA) {
                return Err(Fault::TargetIsReplica);
            }
            if !Context::new(engine, session).make_room() {
                return Err(Fault::TargetIsFull);
            }
            if !matches!(engine.run(session, batch, bytes, &mut next, &mut replies), Flow::Continue) {
                sleep(BUSY_RETRY).await;
                self.facts().obstacle.map_or(Ok(()), Err)?;
            }
            if let Some(error) = session.failure.take() {
                return Err(Fault::RequestFailed(error.to_string()));
            }
            replies.truncate(0);
        }
        bytes.drain(..batch.consumed());
        migration.disk.aof.wake();
        *unconfirmed += read;
        if *unconfirmed > 2 * MAX_BACKLOG {
            *unconfirmed = 0;
            migration.let_replicas_catch_up().await;
        }
        tokio::task::yield_now().await;
        Ok(call)
    }

    fn allows(&self, request: &Request) -> bool {
        let command = self.migration.engine.commands.find_replayed(request);
        let Some(command) = command.filter(|command| command.accepts(request.len())) else { return false };
        let mut is_within = None;
        command.visit_keys(request, |key, _| *is_within.get_or_insert(true) &= self.slots.contains(Slot::of(key)));
        // A source of version 0.1 logs PFCOUNT, which is no write, for the count that it caches.
        let is_write = command.has(Flags::WRITE) || command.name == "pfcount";
        matches!(command.name, "select" | "ping") || (is_write && is_within == Some(true))
    }
}

async fn send(stream: &mut Stream, bytes: &[u8]) -> Result<(), Fault> {
    let sent = async { stream.write_all(bytes).await.and(stream.flush().await) };
    sent.await.map_err(|_| Fault::SourceHungUp)
}

fn call_of(request: Request) -> Option<Call> {
    match request.take(5).collect::<Vec<_>>()[..] {
        [b"CLUSTER", b"SYNCSLOTS", b"SYNC"] => Some(Call::Sync),
        [b"CLUSTER", b"SYNCSLOTS", b"COMMIT", limit] => Some(Call::Commit(parse_int(limit)?.try_into().ok()?)),
        [b"CLUSTER", b"SYNCSLOTS", b"DONE"] => Some(Call::Done),
        _ => None,
    }
}
