//! A live copy of a server outside the deployment, and the cut-over that ends it.
//!
//! The copy itself is ordinary replication. This finds the source, measures the lag, and keeps the source's password out
//! of the settings. None of it outlasts the process, so a restart can never go back to a source that has been left.

use std::{io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use redshank_config::{HostPort, Secret};
use redshank_engine::{Context, State};
use redshank_proto::v1::{self as api, CutOverMode};
use redshank_resp::Answer;
use redshank_sentinel::Credentials;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{may_load, secure};
use crate::{
    net::{Access, Connection, tls},
    server::Server,
};

const INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
const GLANCE: Duration = Duration::from_millis(5);

pub struct Source {
    endpoints: Vec<HostPort>,
    /// The name by which sentinels know it, if the endpoints are theirs.
    group: Option<String>,
    pub access: Access,
    sentinel_access: Access,
}

#[derive(Default)]
pub struct LiveCopy {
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
    async fn locate(&self, server: &Server) -> io::Result<HostPort> {
        let Some(group) = &self.group else { return Ok(self.endpoints[0].clone()) };
        let mut outcome = Err(io::Error::other("there is no sentinel"));
        for sentinel in &self.endpoints {
            let ask = async {
                let mut connection = connect(server, sentinel, &self.sentinel_access).await?;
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
}

async fn connect(server: &Server, to: &HostPort, access: &Access) -> io::Result<Connection> {
    Ok(server.net.to_peer(&to.host, to.port, access.clone()).connect().await?)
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
    id: String,
    offset: u64,
}

async fn position(connection: &mut Connection) -> io::Result<Position> {
    let Answer::Bulk(text) = call(connection, &["INFO", "replication"]).await? else {
        return Err(io::Error::other("its INFO is not text"));
    };
    let text = String::from_utf8_lossy(&text);
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    let offset = field("master_repl_offset:").and_then(|offset| offset.parse().ok());
    Ok(Position {
        is_primary: field("role:") == Some("master"),
        id: field("master_replid:").unwrap_or_default().into(),
        offset: offset.ok_or(io::Error::other("its INFO has no offset"))?,
    })
}

impl LiveCopy {
    pub fn source(&self) -> Option<Arc<Source>> {
        self.source.lock().clone()
    }

    fn is_following(&self, source: &Arc<Source>) -> bool {
        self.source().is_some_and(|current| Arc::ptr_eq(&current, source))
    }

    fn update(&self, change: impl FnOnce(&mut api::LiveCopy)) {
        self.report.lock().as_mut().map(change);
    }

    pub fn note_error(&self, error: String) {
        self.update(|report| report.error = error);
    }

    pub fn describe(&self, server: &Server) -> Option<api::LiveCopy> {
        let linked = self.source().is_some() && server.replication.progress(server.engine).is_linked;
        let report = self.report.lock().clone()?;
        let error = if linked { String::new() } else { report.error };
        Some(api::LiveCopy { linked, lag_bytes: report.lag_bytes.filter(|_| linked), error, ..report })
    }

    pub async fn follow(&'static self, server: &'static Server, request: api::FollowRequest) -> Result<(), Status> {
        let _turn = self.turn.lock().await;
        may_load(server)?;
        if server.engine.settings().is_managed() || server.engine.is_clustered() {
            return Err(Status::failed_precondition("a managed member or a node of a cluster cannot follow"));
        }
        if self.report.lock().as_ref().is_some_and(|report| report.revision == request.revision) {
            return Ok(());
        }
        let report = api::LiveCopy { revision: request.revision.clone(), ..api::LiveCopy::default() };
        let source = Arc::new(Source::read(request)?);
        (*self.source.lock(), *self.report.lock()) = (Some(source.clone()), Some(report));
        server.control.spawn(self.track(server, source));
        Ok(())
    }

    async fn track(&self, server: &'static Server, source: Arc<Source>) {
        let (mut followed, mut connection) = (None, None);
        while self.is_following(&source) {
            match source.locate(server).await {
                Ok(address) if followed.as_ref() != Some(&address) => {
                    let _turn = self.turn.lock().await;
                    server.when_exclusive(|cx| self.point_at(cx, &source, &address)).await;
                    (followed, connection) = (Some(address), None);
                }
                Ok(_) => {}
                Err(error) => self.note_error(error.to_string()),
            }
            if let (None, Some(address)) = (&connection, &followed) {
                connection = connect(server, address, &source.access).await.ok();
            }
            let ahead = match &mut connection {
                Some(connection) => position(connection).await.ok(),
                None => None,
            };
            connection.take_if(|_| ahead.is_none());
            let own = server.replication.progress(server.engine).offset;
            self.update(|report| report.lag_bytes = ahead.map(|ahead| ahead.offset.saturating_sub(own)));
            sleep(INTERVAL).await;
        }
    }

    fn point_at(&self, cx: &mut Context, source: &Arc<Source>, address: &HostPort) {
        if self.is_following(source) {
            tracing::info!("Copying from {address}, as the admin API asks");
            self.update(|report| report.source = address.to_string());
            Server::of(cx.engine).replication.redirect(cx, Some(address.clone()));
        }
    }

    /// Everything must be held.
    pub fn reconfigure(&self, cx: &mut Context) {
        if !cx.engine.settings().admin_load {
            self.leave(cx);
            *self.report.lock() = None;
        }
    }

    fn leave(&self, cx: &mut Context) {
        if self.source.lock().take().is_some() {
            tracing::info!("The live copy has ended, and this server takes writes");
            Server::of(cx.engine).replication.redirect(cx, None);
        }
    }

    pub async fn cut_over(&'static self, server: &'static Server, mode: CutOverMode) -> Result<(), Status> {
        let _turn = self.turn.lock().await;
        if self.report.lock().is_none() {
            return Err(Status::failed_precondition("it follows no server"));
        }
        if let Some(source) = self.source() {
            if mode != CutOverMode::Force {
                let caught_up = catch_up(server, &source, mode != CutOverMode::CatchUp).await;
                caught_up.map_err(|error| Status::failed_precondition(error.to_string()))?;
            }
            let leave = |cx: &mut Context| {
                let is_whole = server.replication.has_ever_linked() && !cx.engine.state().contains(State::LOADING);
                is_whole.then(|| self.leave(cx))
            };
            server.when_exclusive(leave).await.ok_or(Status::failed_precondition("it does not have a whole copy"))?;
        }
        secure(server).await?;
        self.update(|report| report.cut_over = true);
        server.announce_status();
        Ok(())
    }
}

/// Waits until this server has all that the source has. If that fails, a source that was stopped takes writes again.
async fn catch_up(server: &Server, source: &Source, stops_writes: bool) -> io::Result<()> {
    let address = source.locate(server).await?;
    if !server.replication.progress(server.engine).is_linked {
        return Err(io::Error::other(format!("there is no link to {address}")));
    }
    let connection = &mut connect(server, &address, &source.access).await?;
    // A pause would not do: it also blocks the hellos of sentinels, which would then fail over to a server that takes writes.
    let fence = [("min-replicas-max-lag", "10"), ("min-replicas-to-write", "1000000")];
    let mut undo = Vec::new();
    let outcome = async {
        for (name, value) in fence.into_iter().filter(|_| stops_writes) {
            let Answer::Array(pair) = call(connection, &["CONFIG", "GET", name]).await? else { continue };
            undo.extend(if let [_, Answer::Bulk(old)] = &pair[..] { Some((name, old.clone())) } else { None });
            call(connection, &["CONFIG", "SET", name, value]).await?;
        }
        let goal = position(connection).await?;
        if !goal.is_primary {
            return Err(io::Error::other(format!("{address} is a replica, and may lack writes")));
        }
        let has_arrived = || {
            server
                .replication
                .point(server.engine)
                .is_some_and(|it| it.id.to_string() == goal.id && it.offset >= goal.offset)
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
