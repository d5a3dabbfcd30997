//! A live copy of servers outside the deployment, and the cut-over that ends it.
//!
//! From one server into one, the copy is ordinary replication. This finds the source, measures the lag, and keeps the
//! source's password out of the settings. With a cluster on either side it leaves the work to a [`Copier`]. None of it
//! outlasts the process, so a restart can never go back to a source that has been left.

use std::{io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use redshank_config::HostPort;
use redshank_engine::Held;
use redshank_proto::v1::{self as api, CutOverMode};
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{
    copier::Copier,
    fence::Fence,
    intake::Intake,
    may_load,
    source::{PATIENCE, Source, connect, position},
};
use crate::{net::Net, node::Node, replication::Replication};

const INTERVAL: Duration = Duration::from_secs(1);
const GLANCE: Duration = Duration::from_millis(5);

pub struct LiveCopy {
    node: &'static Node,
    net: &'static Net,
    replication: &'static Replication,
    intake: &'static Intake,
    /// What this server is a replica of, or is about to be.
    source: Mutex<Option<Arc<Source>>>,
    /// In place of that.
    copier: Mutex<Option<Arc<Copier>>>,
    report: Mutex<Option<api::LiveCopy>>,
    fence: Arc<tokio::sync::Mutex<Fence>>,
    /// Held while the source is looked up or left, so that one does not undo the other.
    turn: tokio::sync::Mutex<()>,
}

impl LiveCopy {
    pub fn new(
        node: &'static Node,
        net: &'static Net,
        replication: &'static Replication,
        intake: &'static Intake,
    ) -> Self {
        let (source, copier, report, turn) = Default::default();
        let fence = Fence::new(net, node.runtime.engine.run_id.clone());
        Self { node, net, replication, intake, source, copier, report, fence, turn }
    }

    fn source(&self) -> Option<Arc<Source>> {
        self.source.lock().clone()
    }

    fn copier(&self) -> Option<Arc<Copier>> {
        self.copier.lock().clone()
    }

    fn stop_copier(&self) {
        self.copier.lock().take().into_iter().for_each(|copier| copier.stop());
    }

    /// Has a copier take the place of this server's own link.
    fn start_copier(&self, held: &mut Held, source: &Arc<Source>) {
        if self.is_following(source) {
            *self.source.lock() = None;
            if !held.engine.is_clustered() && !self.node.status().is_primary() {
                self.replication.set_outside_access(None);
                let _ = self.replication.follow(held, None);
            }
            *self.copier.lock() = Some(Copier::start(self.node, self.net, self.intake, source.clone()));
        }
    }

    fn is_following(&self, source: &Arc<Source>) -> bool {
        self.source().is_some_and(|current| Arc::ptr_eq(&current, source))
    }

    fn update(&self, change: impl FnOnce(&mut api::LiveCopy)) {
        self.report.lock().as_mut().map(change);
    }

    fn note_error(&self, error: String) {
        self.update(|report| report.error = error);
    }

    pub fn describe(&self) -> Option<api::LiveCopy> {
        let linked = self.source().is_some() && self.node.status().is_linked();
        let report = self.report.lock().clone()?;
        if let Some(copier) = self.copier() {
            return Some(api::LiveCopy { revision: report.revision, cut_over: report.cut_over, ..copier.describe() });
        }
        let error = Some(report.error).filter(|error| !error.is_empty()).or_else(|| self.replication.link_error());
        let error = error.filter(|_| !linked).unwrap_or_default();
        Some(api::LiveCopy { linked, lag_bytes: report.lag_bytes.filter(|_| linked), error, ..report })
    }

    pub async fn follow(&'static self, request: api::FollowRequest) -> Result<(), Status> {
        let _turn = self.turn.lock().await;
        may_load(self.node)?;
        let policy = self.node.status().policy();
        if policy.is_managed && !policy.is_clustered {
            return Err(Status::failed_precondition("a member that sentinels run cannot follow"));
        }
        if self.report.lock().as_ref().is_some_and(|report| report.revision == request.revision) {
            return Ok(());
        }
        if self.report.lock().as_ref().is_some_and(|report| report.cut_over) {
            let refusal = "a copy has been cut over here; to replace its data, turn admin-load off and on again";
            return Err(Status::failed_precondition(refusal));
        }
        let report = api::LiveCopy { revision: request.revision.clone(), ..api::LiveCopy::default() };
        let source = Arc::new(Source::read(request)?);
        self.stop_copier();
        (*self.source.lock(), *self.report.lock()) = (Some(source.clone()), Some(report));
        if policy.is_clustered {
            self.node.runtime.when_exclusive(|held| self.start_copier(held, &source)).await;
        } else {
            self.node.runtime.control.spawn(self.track(source));
        }
        Ok(())
    }

    async fn track(&self, source: Arc<Source>) {
        let (mut followed, mut connection) = (None, None);
        while self.is_following(&source) {
            let located = match source.locate(self.net).await {
                Ok(address) if followed.as_ref() != Some(&address) => match source.is_cluster(self.net, &address).await
                {
                    Ok(true) => {
                        let _turn = self.turn.lock().await;
                        return self.node.runtime.when_exclusive(|held| self.start_copier(held, &source)).await;
                    }
                    is_cluster => is_cluster.map(|_| address),
                },
                known => known,
            };
            self.note_error(located.as_ref().err().map(io::Error::to_string).unwrap_or_default());
            match located {
                Ok(address) if followed.as_ref() != Some(&address) => {
                    let _turn = self.turn.lock().await;
                    let is_followed =
                        self.node.runtime.when_exclusive(|held| self.point_at(held, &source, &address)).await;
                    (followed, connection) = (is_followed.then_some(address), None);
                }
                Ok(_) | Err(_) => {}
            }
            if let (None, Some(address)) = (&connection, &followed) {
                connection = connect(self.net, address, &source.access).await.ok();
            }
            let ahead = match &mut connection {
                Some(connection) => position(connection).await.ok(),
                None => None,
            };
            connection.take_if(|_| ahead.is_none());
            let own = self.replication.progress().offset;
            self.update(|report| report.lag_bytes = ahead.map(|ahead| ahead.offset.past(own)));
            sleep(INTERVAL).await;
        }
    }

    /// Tells whether the node now follows it.
    fn point_at(&self, held: &mut Held, source: &Arc<Source>, address: &HostPort) -> bool {
        if !self.is_following(source) {
            return false;
        }
        tracing::info!("Copying from {address}, as the admin API asks");
        self.update(|report| report.source = address.to_string());
        self.replication.set_outside_access(Some(source.access.clone()));
        self.replication.follow(held, Some(address.clone())).is_ok()
    }

    pub fn reconfigure(&self, held: &mut Held) {
        if !held.engine.settings().admin_load {
            self.leave(held);
            self.stop_copier();
            self.intake.end(held);
            *self.report.lock() = None;
        }
        self.copier().into_iter().for_each(|copier| copier.reconfigure());
    }

    fn leave(&self, held: &mut Held) {
        if self.source.lock().take().is_some() {
            tracing::info!("The live copy has ended, and this server takes writes");
            self.replication.set_outside_access(None);
            let _ = self.replication.follow(held, None);
        }
    }

    /// `secure` puts the data on disk.
    pub async fn cut_over(
        &self,
        mode: CutOverMode,
        secure: impl Future<Output = Result<(), Status>>,
    ) -> Result<(), Status> {
        let _turn = self.turn.lock().await;
        let is_over = self.report.lock().as_ref().map(|report| report.cut_over);
        let is_over = is_over.ok_or(Status::failed_precondition("it follows no server"))?;
        let (copier, mut fence) = (self.copier(), self.fence.clone().lock_owned().await);
        let outcome = match copier.clone() {
            Some(_) if is_over => Ok(()),
            Some(copier) => {
                let work = move || (copier.cut_over(mode, &mut fence).map_err(|fault| fault.to_string()), fence);
                let outcome;
                (outcome, fence) =
                    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))?;
                outcome
            }
            None => self.stop_following(mode, &mut fence).await.map_err(|error| error.to_string()),
        };
        if let Err(cause) = outcome {
            return Err(Status::failed_precondition(match Fence::lift(fence).await.join(", ") {
                none if none.is_empty() => cause,
                fenced => format!("{cause}. These may still refuse writes, until a retry reaches them: {fenced}"),
            }));
        }
        fence.keep();
        if copier.is_none() {
            secure.await?;
        }
        self.update(|report| report.cut_over = true);
        self.node.announce();
        Ok(())
    }

    async fn stop_following(&self, mode: CutOverMode, fence: &mut Fence) -> io::Result<()> {
        if let Some(source) = self.source() {
            if mode != CutOverMode::Force {
                self.catch_up(&source, (mode != CutOverMode::CatchUp).then_some(fence)).await?;
            }
            let leave = |held: &mut Held| {
                let status = self.node.status();
                let is_whole = status.upstream().is_some_and(|link| link.has_linked) && status.require_whole().is_ok();
                is_whole.then(|| self.leave(held))
            };
            self.node.runtime.when_exclusive(leave).await.ok_or(io::Error::other("it does not have a whole copy"))?;
        }
        Ok(())
    }

    /// Waits until this server has all that the source has. With a fence, it stops the source's writes first.
    async fn catch_up(&self, source: &Source, fence: Option<&mut Fence>) -> io::Result<()> {
        let address = source.locate(self.net).await?;
        if !self.node.status().is_linked() {
            return Err(io::Error::other(format!("there is no link to {address}")));
        }
        let connection = &mut connect(self.net, &address, &source.access).await?;
        if let Some(fence) = fence {
            fence.raise_on_replicas(&position(connection).await?.replicas, &source.node_access).await;
            fence.raise(&address, &source.access).await?;
        }
        let goal = position(connection).await?;
        if !goal.is_primary {
            return Err(io::Error::other(format!("{address} is a replica, and may lack writes")));
        }
        let has_arrived = || {
            let status = self.node.status();
            goal.id.as_ref() == Some(&status.history().id)
                && status.is_streamed()
                && self.node.offset(&status) >= goal.offset
        };
        let arrival = async {
            while !has_arrived() {
                sleep(GLANCE).await;
            }
        };
        timeout(PATIENCE, arrival).await.map_err(|_| io::Error::other("the copy did not catch up within 10 s"))?;
        let (named, now) = (source.locate(self.net).await?, position(connection).await?);
        if named != address || !now.is_primary || now.id != goal.id {
            return Err(io::Error::other(format!("{address} is no longer the primary, and may lack writes")));
        }
        Ok(())
    }
}
