//! A live copy of a server outside the deployment, and the cut-over that ends it.
//!
//! The copy itself is ordinary replication. This finds the source, measures the lag, and keeps the source's password out
//! of the settings. None of it outlasts the process, so a restart can never go back to a source that has been left.

use std::{io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use redshank_config::{HostPort, Secret};
use redshank_engine::Held;
use redshank_node::{HistoryId, Offset};
use redshank_proto::v1::{self as api, CutOverMode};
use redshank_resp::Answer;
use redshank_sentinel::Credentials;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::may_load;
use crate::{
    net::{Access, Connection, Net, tls},
    node::Node,
    replication::Replication,
};

const INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
const GLANCE: Duration = Duration::from_millis(5);

struct Source {
    endpoints: Vec<HostPort>,
    /// The name by which sentinels know it, if the endpoints are theirs.
    group: Option<String>,
    access: Access,
    sentinel_access: Access,
}

pub struct LiveCopy {
    node: &'static Node,
    net: &'static Net,
    replication: &'static Replication,
    source: Mutex<Option<Arc<Source>>>,
    report: Mutex<Option<api::LiveCopy>>,
    /// Held while the source is looked up or left, so that one does not undo the other.
    turn: tokio::sync::Mutex<()>,
}

impl Source {
    fn read(request: api::FollowRequest) -> Result<Self, Status> {
        let address = |it: &api::Endpoint| HostPort::new(it.host.as_bytes(), it.port.try_into().ok()?);
        let endpoints = request.endpoints.iter().map(address).collect::<Option<Vec<_>>>().filter(|it| !it.is_empty());
        let group = Some(request.group).filter(|group| !group.is_empty());
        // Sentinels tend to name a server by its address, which no certificate bears.
        let tls = (!request.authorities.is_empty()).then(|| tls::outside_config(&request.authorities, group.is_none()));
        let tls = tls.transpose().map_err(Status::invalid_argument)?;
        let login = Credentials { user: Secret::new(request.user), password: Secret::new(request.password) };
        let sentinel_login = Credentials { user: Secret::default(), password: Secret::new(request.sentinel_password) };
        Ok(Self {
            endpoints: endpoints.ok_or(Status::invalid_argument("an endpoint's host or port is not valid"))?,
            group,
            access: Access { login, tls: tls.clone() },
            sentinel_access: Access { login: sentinel_login, tls },
        })
    }

    /// Asks the sentinels in turn, if there are any.
    async fn locate(&self, net: &Net) -> io::Result<HostPort> {
        let Some(group) = &self.group else { return Ok(self.endpoints[0].clone()) };
        let mut outcome = Err(io::Error::other("there is no sentinel"));
        for sentinel in &self.endpoints {
            let ask = async {
                let mut connection = connect(net, sentinel, &self.sentinel_access).await?;
                let address = match &call(&mut connection, &["SENTINEL", "get-master-addr-by-name", group]).await? {
                    Answer::Array(words) if let [Answer::Bulk(host), Answer::Bulk(port)] = &words[..] => {
                        String::from_utf8_lossy(port).parse().ok().and_then(|port| HostPort::new(host, port))
                    }
                    _ => None,
                };
                address.ok_or_else(|| io::Error::other(format!("it knows no group {group}")))
            };
            outcome = ask.await.map_err(|error| io::Error::other(format!("sentinel {sentinel}: {error}")));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// A node of a cluster has only some of the keys. It is asked with the one command that needs no permission.
    async fn vet(&self, net: &Net, address: HostPort) -> io::Result<HostPort> {
        let mut connection = connect(net, &address, &self.access).await?;
        let Answer::Array(facts) = timeout(PATIENCE, connection.call(&["HELLO", "2"])).await?? else {
            return Ok(address);
        };
        if facts.chunks(2).any(
            |pair| matches!(pair, [Answer::Bulk(name), Answer::Bulk(mode)] if name == b"mode" && mode == b"cluster"),
        ) {
            return Err(io::Error::other(format!(
                "{address} is a node of a cluster, and has only some of its keys. Restore a dump of each shard instead"
            )));
        }
        Ok(address)
    }
}

/// The settings that stop a source's writes. A pause would not do: it also blocks the hellos of sentinels, which would then
/// fail over to a server that takes writes.
pub const FENCE: [(&str, &str); 2] = [("min-replicas-max-lag", "10"), ("min-replicas-to-write", "1000000")];

async fn connect(net: &Net, to: &HostPort, access: &Access) -> io::Result<Connection> {
    Ok(net.to_peer(&to.host, to.port, access.clone()).connect().await?)
}

async fn call(connection: &mut Connection, words: &[&str]) -> io::Result<Answer> {
    match timeout(PATIENCE, connection.call(words)).await?? {
        Answer::Error(error) => Err(io::Error::other(format!("it answered {} with {error}", words[0]))),
        answer => Ok(answer),
    }
}

/// Where a source is in its history.
struct Position {
    is_primary: bool,
    id: Option<HistoryId>,
    offset: Offset,
}

async fn position(connection: &mut Connection) -> io::Result<Position> {
    let Answer::Bulk(text) = call(connection, &["INFO", "replication"]).await? else {
        return Err(io::Error::other("its INFO is not text"));
    };
    let text = String::from_utf8_lossy(&text);
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    let offset = field("master_repl_offset:").and_then(|offset| offset.parse().ok()).map(Offset);
    Ok(Position {
        is_primary: field("role:") == Some("master"),
        id: field("master_replid:").and_then(|id| HistoryId::parse(id.as_bytes())),
        offset: offset.ok_or(io::Error::other("its INFO has no offset"))?,
    })
}

impl LiveCopy {
    pub fn new(node: &'static Node, net: &'static Net, replication: &'static Replication) -> Self {
        Self { node, net, replication, source: Mutex::default(), report: Mutex::default(), turn: <_>::default() }
    }

    fn source(&self) -> Option<Arc<Source>> {
        self.source.lock().clone()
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
        let error = Some(report.error).filter(|error| !error.is_empty()).or_else(|| self.replication.link_error());
        let error = error.filter(|_| !linked).unwrap_or_default();
        Some(api::LiveCopy { linked, lag_bytes: report.lag_bytes.filter(|_| linked), error, ..report })
    }

    pub async fn follow(&'static self, request: api::FollowRequest) -> Result<(), Status> {
        let _turn = self.turn.lock().await;
        may_load(self.node)?;
        let policy = self.node.status().policy();
        if policy.is_managed || policy.is_clustered {
            return Err(Status::failed_precondition("a managed member or a node of a cluster cannot follow"));
        }
        if self.report.lock().as_ref().is_some_and(|report| report.revision == request.revision) {
            return Ok(());
        }
        let report = api::LiveCopy { revision: request.revision.clone(), ..api::LiveCopy::default() };
        let source = Arc::new(Source::read(request)?);
        (*self.source.lock(), *self.report.lock()) = (Some(source.clone()), Some(report));
        self.node.runtime.control.spawn(self.track(source));
        Ok(())
    }

    async fn track(&self, source: Arc<Source>) {
        let (mut followed, mut connection) = (None, None);
        while self.is_following(&source) {
            let located = match source.locate(self.net).await {
                Ok(address) if followed.as_ref() != Some(&address) => source.vet(self.net, address).await,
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
            *self.report.lock() = None;
        }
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
        if self.report.lock().is_none() {
            return Err(Status::failed_precondition("it follows no server"));
        }
        if let Some(source) = self.source() {
            if mode != CutOverMode::Force {
                let caught_up = self.catch_up(&source, mode != CutOverMode::CatchUp).await;
                caught_up.map_err(|error| Status::failed_precondition(error.to_string()))?;
            }
            let leave = |held: &mut Held| {
                let status = self.node.status();
                let is_whole = status.upstream().is_some_and(|link| link.has_linked) && status.require_whole().is_ok();
                is_whole.then(|| self.leave(held))
            };
            self.node
                .runtime
                .when_exclusive(leave)
                .await
                .ok_or(Status::failed_precondition("it does not have a whole copy"))?;
        }
        secure.await?;
        self.update(|report| report.cut_over = true);
        self.node.announce();
        Ok(())
    }

    /// Waits until this server has all that the source has. If that fails, a source that was stopped takes writes again.
    async fn catch_up(&self, source: &Source, stops_writes: bool) -> io::Result<()> {
        let address = source.locate(self.net).await?;
        if !self.node.status().is_linked() {
            return Err(io::Error::other(format!("there is no link to {address}")));
        }
        let connection = &mut connect(self.net, &address, &source.access).await?;
        let mut undo = Vec::new();
        let outcome = async {
            for (name, value) in FENCE.into_iter().filter(|_| stops_writes) {
                let Answer::Array(pair) = call(connection, &["CONFIG", "GET", name]).await? else { continue };
                undo.extend(if let [_, Answer::Bulk(old)] = &pair[..] { Some((name, old.clone())) } else { None });
                call(connection, &["CONFIG", "SET", name, value]).await?;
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
            timeout(PATIENCE, arrival).await.map_err(|_| io::Error::other("the copy did not catch up within 10 s"))
        }
        .await;
        for (name, old) in undo.iter().rev().filter(|_| outcome.is_err()) {
            let _ = call(connection, &["CONFIG", "SET", name, &String::from_utf8_lossy(old)]).await;
        }
        outcome
    }
}
