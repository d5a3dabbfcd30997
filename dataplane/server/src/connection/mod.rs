//! One client's connection: reads requests, has the engine run them, and writes the replies.
//!
//! It goes on reading and running while replies wait to be sent, as a client may send a whole pipeline before it reads
//! anything. The limits on the query and output buffers bound both. It stops while its output waits for the watermark.

mod buffers;
mod queue;
mod stream;

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll, ready},
    time::Duration,
};

use buffers::{Input, Output};
use redshank_config::MemoryShare;
use redshank_engine::{
    Address, Blocked, Engine, FLUSH_AT, Flow, Session, Wait, WaitEnd,
    journal::NotDurable,
    stats::{Count, WorkerStats},
};
pub use stream::Accepted;
use tokio::{io::AsyncWriteExt, time::sleep};

use crate::{
    migration::Import,
    net::{Net, Stream, descriptors},
    replication,
    runtime::BUSY_RETRY,
};

/// A connection lets the worker's others in after running this many requests, or reading this many times.
const REQUESTS_IN_TURN: usize = 512;
const READS_IN_TURN: usize = 8;
const MAX_BUFFER_BEFORE_AUTH: usize = 1 << 20;
/// A writer is held up by a millisecond for each this many bytes that a snapshot has to catch up on.
const SNAPSHOT_BACKLOG_STEP: usize = 4 << 20;
/// Beyond this many, or this share of `maxmemory`, it waits until the snapshot has.
const MAX_SNAPSHOT_BACKLOG: usize = 64 << 20;
const SNAPSHOT_BACKLOG_SHARE: usize = 16;
/// How long a connection that is closing may go without taking any of its last replies.
const LINGER: Duration = Duration::from_secs(10);

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED Running in protected mode: no password is set, so only this machine may connect. Set \
    one with requirepass, or else turn protected-mode off if no stranger can reach this port.\r\n";

/// The connection has ended, by either side's doing.
struct Closed;

/// Why the connection stops running requests for now.
enum Stop {
    Flow(Flow),
    EndOfTurn,
    /// Its writes are too fast for a snapshot.
    Slowed,
}

type Clearance = Pin<Box<dyn Future<Output = Result<(), NotDurable>> + Send>>;

struct Connection<'a> {
    engine: &'static Engine,
    session: &'a mut Session,
    stats: &'static WorkerStats,
    stream: Stream,
    input: Input,
    output: Output,
    /// There while the output waits for the watermark. Nothing is added to the output meanwhile.
    clearance: Option<Clearance>,
    /// How much of the unsent output has passed the watermark.
    cleared: usize,
    /// What its buffers held after its last turn. It is kept only under `maxmemory-clients`.
    weight: usize,
}

pub async fn serve(engine: &'static Engine, net: &Net, worker: usize, accepted: Accepted) {
    let Ok(endpoints) = accepted.prepare(engine.settings().tcp_keepalive) else { return };
    let is_denied = is_protected_from(engine, &endpoints.remote);
    let mut session = engine.connect(worker, endpoints);
    let turn = session.is_none().then(descriptors::turn_to_refuse);
    if let Some(None) = turn {
        return accepted.turn_away();
    }
    match (accepted.open(&net.tls).await, &mut session) {
        (Err(error), _) => tracing::debug!("Cannot open a connection: {error}"),
        (Ok(stream), None) => refuse(stream, TOO_MANY).await,
        (Ok(stream), Some(_)) if is_denied => {
            engine.stats.add_shared(Count::RejectedConnections, 1);
            refuse(stream, PROTECTED).await;
        }
        (Ok(stream), Some(session)) => {
            session.peer.has_declined_tls.store(matches!(stream, Stream::Tcp(_)), Relaxed);
            engine.log_in_by_certificate(session, &stream.certified_names(engine.settings().tls_auth_clients_user));
            let (stats, input, output) = (engine.stats.worker(worker), Input::default(), Output::default());
            Connection { engine, session, stats, stream, input, output, clearance: None, cleared: 0, weight: 0 }
                .run()
                .await;
        }
    }
    while session.as_mut().is_some_and(|session| !engine.disconnect(session)) {
        sleep(BUSY_RETRY).await;
    }
}

pub fn is_protected_from(engine: &Engine, remote: &Address) -> bool {
    !remote.is_local() && engine.settings().protected_mode && engine.acl.default_account().user().has_no_password()
}

async fn refuse(mut stream: Stream, error: &str) {
    if stream.write_all(error.as_bytes()).await.is_ok() {
        let _ = Box::pin(tokio::time::timeout(LINGER, stream.shutdown())).await;
    }
}

impl Connection<'_> {
    async fn run(mut self) {
        loop {
            let outcome = match poll_fn(|cx| self.poll_requests(cx)).await {
                Ok(Stop::EndOfTurn) => {
                    tokio::task::yield_now().await;
                    Ok(())
                }
                // These are boxed, so that the task of a connection that never waits stays small.
                Ok(Stop::Flow(Flow::Takeover(heir))) => return Box::pin(self.hand_to(heir)).await,
                Ok(stop) => Box::pin(self.wait_out(stop)).await,
                Err(closed) => Err(closed),
            };
            if let Err(Closed) = outcome {
                return;
            }
        }
    }

    async fn hand_to(mut self, heir: Box<dyn std::any::Any + Send>) {
        if self.release_replies().await.is_ok() && self.send_all().await.is_ok() {
            match heir.downcast::<Import>() {
                Ok(import) => import.serve(self.stream, self.session).await,
                Err(replica) => replication::serve(self.stream, replica).await,
            }
        }
    }

    async fn wait_out(&mut self, stop: Stop) -> Result<(), Closed> {
        self.release_replies().await?;
        match stop {
            Stop::EndOfTurn | Stop::Slowed | Stop::Flow(Flow::Continue) => Ok(()),
            Stop::Flow(Flow::Close | Flow::Takeover(_)) => self.close().await,
            Stop::Flow(Flow::Blocked(wait)) => {
                self.wait_for_keys(wait).await?;
                if self.session.peer.is_closing() { self.close().await } else { Ok(()) }
            }
            Stop::Flow(Flow::Paused) => self.wait_for_pause().await,
            Stop::Flow(Flow::Await(reply)) => {
                let write = self.while_blocked(reply).await?;
                write(self.output.reply());
                if self.session.peer.is_closing() { self.close().await } else { Ok(()) }
            }
        }
    }

    async fn close(&mut self) -> Result<(), Closed> {
        self.send_all().await?;
        let _ = tokio::time::timeout(LINGER, self.stream.shutdown()).await;
        Err(Closed)
    }

    #[inline]
    fn poll_requests(&mut self, cx: &mut Context) -> Poll<Result<Stop, Closed>> {
        let polled = self.poll_until_stopped(cx);
        self.settle();
        polled
    }

    #[inline]
    fn poll_until_stopped(&mut self, cx: &mut Context) -> Poll<Result<Stop, Closed>> {
        self.heed_signals(cx)?;
        if self.clearance.is_some() {
            ready!(self.poll_send(cx))?;
        }
        let mut work = 0;
        loop {
            if let Some(flow) = self.run_requests(&mut work) {
                return Poll::Ready(Ok(Stop::Flow(flow)));
            }
            if self.outpaces_snapshot() {
                return Poll::Ready(Ok(Stop::Slowed));
            }
            ready!(self.poll_send(cx))?;
            if work >= REQUESTS_IN_TURN {
                return Poll::Ready(Ok(Stop::EndOfTurn));
            }
            if !ready!(self.poll_read(cx))? {
                return Poll::Ready(Ok(Stop::Flow(Flow::Close)));
            }
            work += REQUESTS_IN_TURN / READS_IN_TURN;
        }
    }

    /// Runs the requests that have arrived, until the turn's `work` is done or one of them needs something else.
    #[inline]
    fn run_requests(&mut self, work: &mut usize) -> Option<Flow> {
        let engine = self.engine;
        while *work < REQUESTS_IN_TURN {
            let (batch, bytes, next) = match self.input.ready(|| self.session.limits(engine)) {
                Ok(requests) => requests?.parts(),
                Err(error) => {
                    let text = format!("ERR Protocol error: {error}");
                    engine.stats.record_error(text.as_bytes());
                    self.output.reply().error(text.as_bytes());
                    return Some(Flow::Close);
                }
            };
            let (first, reply) = (*next, self.output.reply());
            match engine.run(self.session, batch, bytes, next, reply) {
                Flow::Continue if reply.len() >= FLUSH_AT => *work = REQUESTS_IN_TURN,
                Flow::Continue => *work += *next - first,
                flow => return Some(flow),
            }
        }
        None
    }

    /// Collects what other threads have sent, and has this task woken when they send more.
    #[inline]
    fn heed_signals(&mut self, cx: &mut Context) -> Result<(), Closed> {
        let peer = &self.session.peer;
        if peer.take_signal(cx.waker()) && self.clearance.is_none() {
            peer.collect_mail(self.output.reply());
        }
        if peer.is_killed() { Err(Closed) } else { Ok(()) }
    }

    /// Reads once, and tells whether the client may send more.
    #[inline]
    fn poll_read(&mut self, cx: &mut Context) -> Poll<Result<bool, Closed>> {
        let read = ready!(self.input.poll_read(cx, &mut self.stream)).map_err(|_| Closed)?;
        let peer = &self.session.peer;
        self.stats.add(Count::Reads, 1);
        self.stats.add(Count::BytesIn, read as u64);
        peer.bytes_in.store(peer.bytes_in.load(Relaxed) + read as u64, Relaxed);
        let held = self.input.size() + self.session.queued_bytes();
        if held > MAX_BUFFER_BEFORE_AUTH
            && (held > self.session.settings().client_query_buffer_limit || self.session.needs_auth())
        {
            let (id, address) = (self.session.peer.id.0, &self.session.peer.endpoints.remote);
            tracing::warn!("Closing client {id} at {address}: it is over client-query-buffer-limit");
            self.stats.add(Count::QueryLimitDisconnections, 1);
            return Poll::Ready(Err(Closed));
        }
        Poll::Ready(Ok(read > 0))
    }

    /// Waits for the watermark, and then sends what the socket will take. Tells whether that was everything.
    /// No byte reaches a client but through here.
    #[inline]
    fn poll_send(&mut self, cx: &mut Context) -> Poll<Result<bool, Closed>> {
        let has_news = self.output.unsent() > self.cleared || self.session.has_written;
        if self.clearance.is_some() || (has_news && !self.engine.may_send(&self.session.peer)) {
            ready!(self.poll_clearance(cx)).map_err(|NotDurable| Closed)?;
        }
        self.session.has_written = false;
        let flushed = self.flush(cx);
        self.cleared = self.output.unsent();
        Poll::Ready(flushed)
    }

    fn poll_clearance(&mut self, cx: &mut Context) -> Poll<Result<(), NotDurable>> {
        let (engine, session) = (self.engine, &*self.session);
        let clearance = self.clearance.get_or_insert_with(|| {
            let (peer, has_written) = (session.peer.clone(), session.has_written);
            Box::pin(async move {
                // The worker's other connections run first, so that one write and one sync serve them all.
                tokio::task::yield_now().await;
                engine.clearance(&peer, has_written).await
            })
        });
        let outcome = ready!(clearance.as_mut().poll(cx));
        self.clearance = None;
        session.peer.signal_if_mail();
        Poll::Ready(outcome)
    }

    #[inline]
    fn flush(&mut self, cx: &mut Context) -> Result<bool, Closed> {
        let (peer, stats, limits) =
            (&self.session.peer, self.stats, &self.session.settings().client_output_buffer_limit);
        if self.output.unsent() > 0 {
            peer.report_unsent(self.engine, limits, self.output.unsent());
        }
        if peer.is_killed() || (self.output.unsent() > MAX_BUFFER_BEFORE_AUTH && self.session.needs_auth()) {
            return Err(Closed);
        }
        let flushed = self.output.poll_flush(cx, &mut self.stream, |written| {
            stats.add(Count::Writes, 1);
            stats.add(Count::BytesOut, written as u64);
            peer.bytes_out.store(peer.bytes_out.load(Relaxed) + written as u64, Relaxed);
        });
        peer.report_unsent(self.engine, limits, self.output.unsent());
        Ok(flushed.map_err(|_| Closed)?.is_ready())
    }

    /// Ends a turn on the worker.
    #[inline]
    fn settle(&mut self) {
        self.session.peer.report_buffers(self.input.size(), self.output.lent());
        self.input.release();
        self.output.release();
        if self.session.settings().maxmemory_clients != MemoryShare::Unlimited {
            self.report_growth();
        }
    }

    #[cold]
    fn report_growth(&mut self) {
        let weight =
            self.input.size() + self.output.unsent() + self.session.queued_bytes() + self.session.peer.name_bytes();
        if let growth @ 1.. = weight.saturating_sub(std::mem::replace(&mut self.weight, weight)) {
            self.engine.note_client_growth(growth);
        }
    }

    #[inline]
    fn outpaces_snapshot(&self) -> bool {
        self.session.has_written && self.engine.backlog.bytes() > SNAPSHOT_BACKLOG_STEP
    }

    /// Waits until the replies so far may be sent, and begins to send them.
    async fn release_replies(&mut self) -> Result<(), Closed> {
        let engine = self.engine;
        while self.outpaces_snapshot() {
            let limit = match self.session.settings().maxmemory as usize {
                0 => MAX_SNAPSHOT_BACKLOG,
                memory => (memory / SNAPSHOT_BACKLOG_SHARE).clamp(SNAPSHOT_BACKLOG_STEP, MAX_SNAPSHOT_BACKLOG),
            };
            let behind = engine.backlog.bytes().min(limit);
            sleep(Duration::from_millis((behind / SNAPSHOT_BACKLOG_STEP) as u64)).await;
            if engine.backlog.bytes() <= limit || self.session.peer.is_killed() {
                break;
            }
        }
        poll_fn(|cx| {
            self.heed_signals(cx)?;
            self.poll_send(cx).map_ok(drop)
        })
        .await
    }

    /// Waits for something while it sends earlier replies and notices if the client leaves. No request runs.
    async fn while_blocked<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Closed> {
        let mut event = pin!(event);
        poll_fn(|cx| {
            let polled = (|| {
                self.heed_signals(cx)?;
                ready!(self.poll_send(cx))?;
                if let Poll::Ready(outcome) = event.as_mut().poll(cx) {
                    return Poll::Ready(Ok(outcome));
                }
                while ready!(self.poll_read(cx))? {}
                Poll::Ready(Err(Closed))
            })();
            self.settle();
            polled
        })
        .await
    }

    async fn wait_for_keys(&mut self, wait: Wait) -> Result<(), Closed> {
        let peer = self.session.peer.clone();
        // Whatever ends the wait also signals the peer, which wakes this task.
        let ended = poll_fn(|_| peer.wait_end().map_or(Poll::Pending, Poll::Ready));
        let outcome = match wait.timeout() {
            Some(timeout) => self
                .while_blocked(tokio::time::timeout(timeout, ended))
                .await
                .map(|end| end.unwrap_or(WaitEnd::Timeout)),
            None => self.while_blocked(ended).await,
        };
        let end = *outcome.as_ref().unwrap_or(&WaitEnd::Timeout);
        while !self.engine.end_wait(self.session, &wait, end, self.output.reply()) {
            sleep(BUSY_RETRY).await;
        }
        outcome?;
        self.release_replies().await
    }

    async fn wait_for_pause(&mut self) -> Result<(), Closed> {
        let engine = self.engine;
        let (ended, Some(pause)) = (engine.pause_ended(), engine.current_pause()) else { return Ok(()) };
        let remaining = Duration::from_millis((pause.until.0 - redshank_engine::now().0).max(1) as u64);
        self.session.peer.set_blocked(engine, Some(Blocked::Paused));
        let outcome = self.while_blocked(tokio::time::timeout(remaining, ended)).await;
        self.session.peer.set_blocked(engine, None);
        outcome.map(drop)
    }

    /// Sends all the replies, for as long as the client keeps taking them.
    async fn send_all(&mut self) -> Result<(), Closed> {
        loop {
            let before = self.output.unsent();
            let flush = poll_fn(|cx| {
                self.heed_signals(cx)?;
                if ready!(self.poll_send(cx))? { Poll::Ready(Ok(())) } else { Poll::Pending }
            });
            match tokio::time::timeout(LINGER, flush).await {
                Ok(outcome) => return outcome,
                Err(_) if self.output.unsent() < before => {}
                Err(_) => return Err(Closed),
            }
        }
    }
}
