//! Waiting for replicas and for the disk: WAIT, WAITAOF, and a primary that is about to stop.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use redshank_engine::{Args, Blocked, Context, Engine, Error, Flow, LateReply, Peer, Result, State, WaitEnd};
use redshank_node::Offset;
use redshank_resp::Reply;

use super::{
    Downstream, Replica, Replication,
    waiters::{Demand, Depth},
};

/// How often it is asked anew which replicas need not be waited for.
const REVIEW_EVERY: Duration = Duration::from_millis(50);

impl Replication {
    /// Waits until a condition on the replicas and the node holds.
    pub(super) async fn until(&self, holds: impl Fn(&Downstream) -> bool) {
        let mut status = self.node.watch();
        loop {
            let acknowledged = self.acknowledged.notified();
            status.mark_unchanged();
            if holds(&self.downstream.lock()) {
                return;
            }
            tokio::select! { () = acknowledged => {}, _ = status.changed() => {} }
        }
    }

    /// Has the replicas acknowledge `offset` as soon as they have it, and not only at their next second.
    pub(super) fn ask_for_acks(&self, offset: Offset) {
        let mut downstream = self.downstream.lock();
        if !downstream.replicas.is_empty() && downstream.acks_asked_at <= offset {
            self.engine.journal.tell_replicas(&["REPLCONF", "GETACK", "*"]);
            downstream.acks_asked_at = self.engine.journal.end().offset();
        }
    }

    /// Waits until every replica that is online has all that has been written so far, unless it `is_excused`.
    pub async fn let_replicas_catch_up(&self, is_excused: impl Fn(&Replica) -> bool) {
        self.let_nodes_catch_up(Vec::new, is_excused).await;
    }

    /// The same, and the nodes of the cluster with the `required` ids must be among those that have it.
    pub async fn let_nodes_catch_up(&self, required: impl Fn() -> Vec<String>, is_excused: impl Fn(&Replica) -> bool) {
        let end = self.engine.journal.end().offset();
        let is_behind =
            |it: &Arc<Replica>| it.is_online() && !it.greeting.is_silent && !it.has_applied(end) && !is_excused(it);
        loop {
            let (acknowledged, replicas) = (self.acknowledged.notified(), self.downstream.lock().replicas.clone());
            let has_it =
                |id: &String| replicas.iter().any(|it| it.greeting.node_id.as_ref() == Some(id) && it.has_applied(end));
            if !replicas.iter().any(is_behind) && required().iter().all(has_it) {
                return;
            }
            self.ask_for_acks(end);
            let _ = tokio::time::timeout(REVIEW_EVERY, acknowledged).await;
        }
    }

    /// Lets the sentinels, who see that it is leaving, move a primary's role to a replica. It waits `patience` at most.
    pub async fn await_successor(&self, patience: Duration) {
        let is_over = |downstream: &Downstream| {
            let has_heir = self.node.status().is_primary() && downstream.replicas.iter().any(|it| it.is_online());
            downstream.failover.is_none() && !has_heir
        };
        if self.net.members.is_watched(self.engine)
            && tokio::time::timeout(patience, self.until(is_over)).await.is_err()
        {
            tracing::warn!("No replica has taken over within shutdown-timeout");
        }
    }
}

/// The end of a client's last write. Offsets begin anew when the data is replaced.
fn written_to(cx: &Context) -> Offset {
    cx.session.written_to.offset().min(cx.engine.journal.end().offset())
}

/// Shows a client as blocked for as long as it lives.
struct Waiting(&'static Engine, Arc<Peer>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.1.set_blocked(self.0, None);
    }
}

/// Answers with `counts` once they reach `wanted`, or the time is up. The last count is of the replicas that have
/// the stream to `offset`, at this `depth`.
fn wait_for<const N: usize>(
    cx: &mut Context,
    out: &mut Reply,
    wanted: [i64; N],
    depth: Depth,
    offset: Offset,
    timeout: Option<Duration>,
    counts: impl Fn(&Replication) -> [usize; N] + Send + Sync + 'static,
) {
    let replication = cx.owner::<Replication>();
    let suffice = move |counts: [usize; N]| counts.iter().zip(wanted).all(|(&count, wanted)| count as i64 >= wanted);
    let write = |out: &mut Reply, counts: [usize; N]| {
        (N > 1).then(|| out.array(N));
        counts.into_iter().for_each(|count| out.count(count));
    };
    if suffice(counts(replication)) || !cx.can_block() {
        return write(out, counts(replication));
    }
    let demand = Demand { depth, replicas: usize::try_from(wanted[N - 1]).unwrap_or(0), offset };
    replication.ask_for_acks(demand.offset);
    cx.session.peer.set_blocked(cx.engine, Some(Blocked::Waiting));
    let (waiting, mut progress) =
        (Waiting(replication.engine, cx.session.peer.clone()), replication.disk.aof.progress());
    cx.then(Flow::Await(Box::pin(async move {
        let reached = async {
            loop {
                let ticket = replication.waiters.join(demand);
                match counts(replication) {
                    counts if suffice(counts) => return,
                    counts if counts[N - 1] < demand.replicas => ticket.woken().await,
                    _ => _ = progress.changed().await,
                }
            }
        };
        // The connection's task, which runs this, is woken when the client is unblocked.
        let unblocked = poll_fn(|_| waiting.1.wait_end().map_or(Poll::Pending, Poll::Ready));
        let end = tokio::select! {
            _ = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), reached) => WaitEnd::Timeout,
            end = unblocked => end,
        };
        let counts = counts(replication);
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
    let (wanted, timeout, offset) = (args.int()?, args.timeout_in_millis(cx)?, written_to(cx));
    let count = move |replication: &Replication| {
        [replication.downstream.lock().replicas.iter().filter(|it| it.has_applied(offset)).count()]
    };
    wait_for(cx, out, [wanted], Depth::Applied, offset, timeout, count);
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
    let (mark, offset) = (cx.session.written_to.mark(), written_to(cx));
    let counts = move |replication: &Replication| {
        let is_on_disk = replication.disk.aof.durable().is_some_and(|synced| synced.mark() >= mark);
        let replicas = &replication.downstream.lock().replicas;
        [usize::from(is_on_disk), replicas.iter().filter(|replica| Depth::Synced.of(replica) >= Some(offset)).count()]
    };
    wait_for(cx, out, [local, replicas], Depth::Synced, offset, timeout, counts);
    Ok(())
}
