//! FAILOVER: a primary pauses its writes, lets a replica catch up, and changes places with it.

use std::time::Duration;

use redshank_config::HostPort;
use redshank_engine::{Args, Context, Error, PauseMode, PauseReason, Result, State};
use redshank_resp::Reply;
use redshank_store::Millis;
use tokio::{sync::oneshot, task::AbortHandle};

use super::{Roles, clustered::refuse_in_cluster, replica::Replica};
use crate::server::Server;

pub struct Failover {
    task: AbortHandle,
    /// This server has become a replica, and has asked the other to take over.
    has_stepped_down: bool,
}

impl Roles {
    pub(super) fn failover_state(&self) -> &'static str {
        match &self.failover {
            None => "no-failover",
            Some(failover) if failover.has_stepped_down => "failover-in-progress",
            Some(_) => "waiting-for-sync",
        }
    }
}

#[derive(Default)]
struct Options {
    target: Option<HostPort>,
    timeout: Option<Duration>,
    force: bool,
}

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
    let server = Server::of(cx.engine);
    out.ok();
    if args.len() == 1 && args.accept("ABORT") {
        return end(server, cx, Some("FAILOVER ABORT"))
            .then_some(())
            .ok_or(Error::fixed("ERR No failover in progress."));
    }
    let (options, mut roles) = (Options::read(args)?, server.replication.roles.lock());
    let target = roles.replicas.iter().find(|replica| options.allows(replica));
    let refusals = [
        (roles.failover.is_some(), Error::fixed("ERR FAILOVER already in progress.")),
        (!roles.is_primary(), Error::fixed("ERR FAILOVER is not valid when server is a replica.")),
        (roles.replicas.is_empty(), Error::fixed("ERR FAILOVER requires connected replicas.")),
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
    roles.failover =
        Some(Failover { task: server.control.spawn(run(server, options)).abort_handle(), has_stepped_down: false });
    Ok(())
}

async fn run(server: &'static Server, options: Options) {
    let failure = hand_over(server, &options).await.err();
    server.when_exclusive(|cx| end(server, cx, failure)).await;
}

async fn hand_over(server: &'static Server, options: &Options) -> Result<(), &'static str> {
    let (engine, replication) = (server.engine, &server.replication);
    // A transaction that FAILOVER was part of has ended by now.
    let end = server.when_exclusive(|_| engine.journal.end().stream).await;
    replication.ask_for_acks(engine, end);
    let caught_up = |roles: &Roles| {
        roles.replicas.iter().find(|it| options.allows(it) && it.has_applied(end)).map(|it| address(it))
    };
    let _ = tokio::time::timeout(
        options.timeout.unwrap_or(Duration::MAX),
        replication.until(|roles| caught_up(roles).is_some()),
    )
    .await;
    let target = caught_up(&replication.roles.lock()).or(options.target.clone().filter(|_| options.force));
    let target = target.ok_or("no replica caught up before the timeout")?;
    let (handover, accepted) = oneshot::channel();
    let mut handover = Some(handover);
    let step_down = |cx: &mut Context| {
        if replication.roles.lock().failover.as_mut().map(|failover| failover.has_stepped_down = true).is_some() {
            tracing::info!("Failing over to {target}");
            replication.follow(server, cx, Some(target.clone()), handover.take());
        }
    };
    server.when_exclusive(step_down).await;
    accepted.await.map_err(|_| "the replica did not take over")
}

/// Lets the paused clients go on, and tells whether there was a failover. After a failure this server is the primary.
fn end(server: &'static Server, cx: &mut Context, failure: Option<&str>) -> bool {
    let Some(failover) = server.replication.roles.lock().failover.take() else { return false };
    failover.task.abort();
    if let Some(cause) = failure {
        tracing::warn!("The failover is abandoned: {cause}");
        if cx.engine.state().contains(State::REPLICA) {
            server.replication.follow(server, cx, None, None);
        }
    } else if cx.settings().is_run_by_sentinels() {
        server.net.members.drop_clients(cx);
    }
    cx.engine.unpause(PauseReason::Failover);
    server.replication.acknowledged.notify_waiters();
    true
}
