//! Waiting for replicas and for the disk: WAIT, WAITAOF, and a primary that is about to stop.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use redshank_engine::{Args, Blocked, Context, Engine, Error, Flow, LateReply, Peer, Result, State, WaitEnd};
use redshank_resp::Reply;

use super::{Replication, Roles};
use crate::server::Server;

impl Replication {
    /// Waits until a condition on the replicas holds.
    pub(super) async fn until(&self, holds: impl Fn(&Roles) -> bool) {
        loop {
            let changed = self.acknowledged.notified();
            if holds(&self.roles.lock()) {
                return;
            }
            changed.await;
        }
    }

    /// Has the replicas acknowledge `offset` as soon as they have it, and not only at their next second.
    pub(super) fn ask_for_acks(&self, engine: &Engine, offset: u64) {
        let mut roles = self.roles.lock();
        if roles.upstream.is_none() && !roles.replicas.is_empty() && roles.acks_asked_at <= offset {
            engine.journal.tell_replicas(&["REPLCONF", "GETACK", "*"]);
            roles.acks_asked_at = engine.journal.end().stream;
        }
    }

    /// Waits until every replica that is online has all that has been written so far.
    pub async fn let_replicas_catch_up(&self, engine: &Engine) {
        let end = engine.journal.end().stream;
        let all_have_it = |roles: &Roles| {
            roles.replicas.iter().all(|it| !it.is_online() || it.greeting.is_silent || it.has_applied(end))
        };
        if !all_have_it(&self.roles.lock()) {
            self.ask_for_acks(engine, end);
            self.until(all_have_it).await;
        }
    }
}

/// Shows a client as blocked for as long as it lives.
struct Waiting(&'static Engine, Arc<Peer>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.1.set_blocked(self.0, None);
    }
}

/// Answers with `counts` once they reach `wanted`, or the time is up.
fn wait_for<const N: usize>(
    cx: &mut Context,
    out: &mut Reply,
    wanted: [i64; N],
    timeout: Option<Duration>,
    counts: impl Fn(&Server) -> [usize; N] + Send + Sync + 'static,
) {
    let server = Server::of(cx.engine);
    let suffice = move |counts: [usize; N]| counts.iter().zip(wanted).all(|(&count, wanted)| count as i64 >= wanted);
    let write = |out: &mut Reply, counts: [usize; N]| {
        (N > 1).then(|| out.array(N));
        counts.into_iter().for_each(|count| out.count(count));
    };
    if suffice(counts(server)) || !cx.can_block() {
        return write(out, counts(server));
    }
    server.replication.ask_for_acks(cx.engine, cx.session.written_to.stream);
    cx.session.peer.set_blocked(cx.engine, Some(Blocked::Waiting));
    let (waiting, mut progress) = (Waiting(server.engine, cx.session.peer.clone()), server.aof.progress());
    cx.then(Flow::Await(Box::pin(async move {
        let reached = async {
            loop {
                let acknowledged = server.replication.acknowledged.notified();
                if suffice(counts(server)) {
                    return;
                }
                tokio::select! { () = acknowledged => {}, _ = progress.changed() => {} }
            }
        };
        // The connection's task, which runs this, is woken when the client is unblocked.
        let unblocked = poll_fn(|_| waiting.1.wait_end().map_or(Poll::Pending, Poll::Ready));
        let end = tokio::select! {
            _ = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), reached) => WaitEnd::Timeout,
            end = unblocked => end,
        };
        let counts = counts(server);
        Box::new(move |out: &mut Reply| match end.error() {
            Some(error) => out.error(error.as_bytes()),
            None => write(out, counts),
        }) as LateReply
    })));
}

pub fn wait(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if cx.engine.state().contains(State::REPLICA) {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that if a replica is configured to be \
             writable (which is not the default) writes to replicas are just local and are not propagated.",
        ));
    }
    let (wanted, timeout, offset) = (args.int()?, args.timeout_in_millis(cx)?, cx.session.written_to.stream);
    let count = move |server: &Server| {
        [server.replication.roles.lock().replicas.iter().filter(|it| it.has_applied(offset)).count()]
    };
    wait_for(cx, out, [wanted], timeout, count);
    Ok(())
}

pub fn waitaof(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (local, replicas, timeout) = (args.int_in(0..=1)?, args.size()? as i64, args.timeout_in_millis(cx)?);
    if cx.engine.state().contains(State::REPLICA) {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local \
             and are not propagated.",
        ));
    }
    if local > 0 && !cx.settings().appendonly {
        return Err(Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled."));
    }
    let written = cx.session.written_to;
    let counts = move |server: &Server| {
        let is_on_disk = server.aof.durable().is_some_and(|synced| synced.file >= written.file);
        let replicas = &server.replication.roles.lock().replicas;
        [usize::from(is_on_disk), replicas.iter().filter(|replica| replica.has_synced(written.stream)).count()]
    };
    wait_for(cx, out, [local, replicas], timeout, counts);
    Ok(())
}
