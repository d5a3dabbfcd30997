//! FAILOVER: a primary pauses its writes, lets a replica catch up, and changes places with it.

use std::time::Duration;

use redshank_config::HostPort;
use redshank_engine::{Args, Context, Error, Held, PauseMode, PauseReason, Result};
use redshank_node::Demotion;
use redshank_resp::Reply;
use redshank_store::Millis;
use tokio::{sync::oneshot, task::AbortHandle};

use super::{Downstream, Replication, commands::refuse_in_cluster, replica::Replica};

pub struct Failover {
    task: AbortHandle,
    /// This server has become a replica, and has asked the other to take over.
    has_stepped_down: bool,
}

impl Downstream {
    pub(super) fn failover_state(&self) -> &'static str {
        match &self.failover {
            None => "no-failover",
            Some(failover) if failover.has_stepped_down => "failover-in-progress",
            Some(_) => "waiting-for-sync",
        }
    }
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Abandoned {
    #[error("FAILOVER ABORT")]
    Aborted,
    #[error("no replica caught up before the timeout")]
    NoneCaughtUp,
    #[error("the replica did not take over")]
    Declined,
}

#[derive(Default)]
struct Options {
    target: Option<HostPort>,
    timeout: Option<Duration>,
    force: bool,
}

/// Valkey and Redis acknowledge that request's own bytes only at their next second, which is not worth the wait.
const LAST_BYTES_PATIENCE: Duration = Duration::from_millis(250);

const NOT_A_REPLICA: Error = Error::fixed("ERR FAILOVER target HOST and PORT is not a replica.");

impl Options {
    fn read(mut args: Args) -> Result<Self> {
        let mut options = Self::default();
        while let Some(word) = args.option() {
            match &*word {
                b"TO" if options.target.is_none() => {
                    let (host, port) = (args.bytes()?, args.int()?);
                    options.target =
                        Some(u16::try_from(port).ok().and_then(|port| HostPort::new(host, port)).ok_or(NOT_A_REPLICA)?);
                }
                b"TIMEOUT" if options.timeout.is_none() => {
                    let millis = u64::try_from(args.int()?).ok().filter(|&millis| millis > 0);
                    options.timeout = Some(Duration::from_millis(
                        millis.ok_or(Error::fixed("ERR FAILOVER timeout must be greater than 0"))?,
                    ));
                }
                b"FORCE" if !options.force => options.force = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn allows(&self, replica: &Replica) -> bool {
        self.target.as_ref().is_none_or(|target| *target == address(replica))
    }
}

fn address(replica: &Replica) -> HostPort {
    HostPort { host: replica.host(), port: replica.greeting.port }
}

pub fn failover(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    refuse_in_cluster(cx, "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.")?;
    let replication = cx.owner::<Replication>();
    out.ok();
    if args.len() == 1 && args.accept("ABORT") {
        return replication
            .end_failover(&mut cx.held(), Some(Abandoned::Aborted))
            .then_some(())
            .ok_or(Error::fixed("ERR No failover in progress."));
    }
    let (options, mut downstream) = (Options::read(args)?, replication.downstream.lock());
    let target = downstream.replicas.iter().find(|replica| options.allows(replica));
    let refusals = [
        (downstream.failover.is_some(), Error::fixed("ERR FAILOVER already in progress.")),
        (!replication.node.status().is_primary(), Error::fixed("ERR FAILOVER is not valid when server is a replica.")),
        (downstream.replicas.is_empty(), Error::fixed("ERR FAILOVER requires connected replicas.")),
        (
            options.force && (options.timeout.is_none() || options.target.is_none()),
            Error::fixed("ERR FAILOVER with force option requires both a timeout and target HOST and IP."),
        ),
        (target.is_none(), NOT_A_REPLICA),
        (
            options.target.is_some() && !target.is_some_and(|it| it.is_online()),
            Error::fixed("ERR FAILOVER target replica is not online."),
        ),
    ];
    refusals.into_iter().try_for_each(|(applies, error)| if applies { Err(error) } else { Ok(()) })?;
    cx.engine.pause(PauseReason::Failover, PauseMode::Writes, Millis::NEVER);
    let task = replication.runtime.control.spawn(replication.fail_over(options)).abort_handle();
    downstream.failover = Some(Failover { task, has_stepped_down: false });
    Ok(())
}

impl Replication {
    async fn fail_over(&self, options: Options) {
        let failure = self.hand_over(&options).await.err();
        self.runtime.when_exclusive(|held| self.end_failover(held, failure)).await;
    }

    async fn hand_over(&self, options: &Options) -> Result<(), Abandoned> {
        // A transaction that FAILOVER was part of has ended by now.
        let end = self.runtime.when_exclusive(|held| held.engine.journal.end().offset()).await;
        self.ask_for_acks(end);
        let asked = self.engine.journal.end().offset();
        let caught_up = |downstream: &Downstream| {
            downstream
                .replicas
                .iter()
                .find(|it| it.greeting.port != 0 && options.allows(it) && it.has_applied(end))
                .map(|it| address(it))
        };
        let patience = options.timeout.unwrap_or(Duration::MAX);
        let _ = tokio::time::timeout(patience, self.until(|downstream| caught_up(downstream).is_some())).await;
        let target = caught_up(&self.downstream.lock()).or(options.target.clone().filter(|_| options.force));
        let target = target.ok_or(Abandoned::NoneCaughtUp)?;
        // Without the request for acknowledgements too, it would have less than this server, and send it a full sync.
        let has_all = |downstream: &Downstream| {
            !downstream.replicas.iter().any(|it| address(it) == target && it.has_applied(end) && !it.has_applied(asked))
        };
        let _ = tokio::time::timeout(LAST_BYTES_PATIENCE, self.until(has_all)).await;
        let (handover, accepted) = oneshot::channel();
        let mut handover = Some(handover);
        let step_down = move |held: &mut Held| {
            if self.downstream.lock().failover.as_mut().map(|failover| failover.has_stepped_down = true).is_some() {
                tracing::info!("Failing over to {target}");
                self.upstream.lock().handover = handover.take();
                let _ = self.node.change(held, |machine, at| machine.follow(target.clone(), Demotion::Handover, at));
                self.upstream.lock().handover = None;
            }
        };
        self.runtime.when_exclusive(step_down).await;
        accepted.await.map_err(|_| Abandoned::Declined)
    }

    /// Lets the paused clients go on, and tells whether there was a failover. After a failure this server is the primary.
    fn end_failover(&self, held: &mut Held, failure: Option<Abandoned>) -> bool {
        let Some(failover) = self.downstream.lock().failover.take() else { return false };
        failover.task.abort();
        if let Some(cause) = failure {
            tracing::warn!("The failover is abandoned: {cause}");
            if !self.node.status().is_chosen() {
                let _ = self.follow(held, None);
            }
        } else if held.settings().is_run_by_sentinels() {
            self.net.members.drop_clients(held);
        }
        self.engine.unpause(PauseReason::Failover);
        self.acknowledged.notify_waiters();
        true
    }
}
