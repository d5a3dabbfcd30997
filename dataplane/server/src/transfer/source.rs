//! The servers outside the deployment that a live copy is made from, and how to reach and question them.

use std::{io, time::Duration};

use redshank_config::{HostPort, Secret};
use redshank_node::{HistoryId, Offset};
use redshank_proto::v1 as api;
use redshank_resp::Answer;
use redshank_sentinel::Credentials;
use tokio::time::timeout;
use tonic::Status;

use crate::net::{Access, Connection, Net, tls};

pub const PATIENCE: Duration = Duration::from_secs(10);

/// The settings that stop a source's writes. A pause would not do: it also blocks the hellos of sentinels, which would then
/// fail over to a server that takes writes.
pub const FENCE: [(&str, &str); 2] = [("min-replicas-max-lag", "10"), ("min-replicas-to-write", "1000000")];

pub struct Source {
    pub endpoints: Vec<HostPort>,
    /// The name by which sentinels know it, if the endpoints are theirs.
    pub group: Option<String>,
    /// For what [`Source::locate`] gives.
    pub access: Access,
    /// For the nodes that a cluster lists, and the replicas that a primary does.
    pub node_access: Access,
    sentinel_access: Access,
}

impl Source {
    pub fn read(request: api::FollowRequest) -> Result<Self, Status> {
        let address = |it: &api::Endpoint| HostPort::new(it.host.as_bytes(), it.port.try_into().ok()?);
        let endpoints = request.endpoints.iter().map(address).collect::<Option<Vec<_>>>().filter(|it| !it.is_empty());
        let group = Some(request.group).filter(|group| !group.is_empty());
        // Sentinels and clusters tend to name a server by its address, which no certificate bears.
        let trust = |checks_name| {
            let tls = (!request.authorities.is_empty()).then(|| tls::outside_config(&request.authorities, checks_name));
            tls.transpose().map_err(Status::invalid_argument)
        };
        let tls = trust(group.is_none())?;
        let login = Credentials { user: Secret::new(request.user), password: Secret::new(request.password) };
        let sentinel_login = Credentials { user: Secret::default(), password: Secret::new(request.sentinel_password) };
        Ok(Self {
            endpoints: endpoints.ok_or(Status::invalid_argument("an endpoint's host or port is not valid"))?,
            group,
            node_access: Access { login: login.clone(), tls: trust(false)? },
            access: Access { login, tls: tls.clone() },
            sentinel_access: Access { login: sentinel_login, tls },
        })
    }

    /// Asks the sentinels in turn, if there are any.
    pub async fn locate(&self, net: &Net) -> io::Result<HostPort> {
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

    /// A node of a cluster has only some of the keys. HELLO needs no permission, but Redis 5 lacks it.
    pub async fn is_cluster(&self, net: &Net, address: &HostPort) -> io::Result<bool> {
        let mut connection = connect(net, address, &self.access).await?;
        let cluster = [b"mode".to_vec(), b"cluster".to_vec()].map(Answer::Bulk);
        match timeout(PATIENCE, connection.call(&["HELLO", "2"])).await?? {
            Answer::Array(facts) => Ok(facts.chunks(2).any(|pair| pair == cluster)),
            Answer::Error(_) => match timeout(PATIENCE, connection.call(&["INFO", "cluster"])).await?? {
                Answer::Bulk(text) => Ok(String::from_utf8_lossy(&text).contains("cluster_enabled:1")),
                Answer::Error(error) if error.starts_with("NOAUTH") => {
                    Err(io::Error::other(format!("it answered INFO with {error}")))
                }
                _ => Ok(false),
            },
            _ => Ok(false),
        }
    }
}

pub async fn connect(net: &Net, to: &HostPort, access: &Access) -> io::Result<Connection> {
    Ok(net.to_peer(&to.host, to.port, access.clone()).outside().connect().await?)
}

pub async fn call(connection: &mut Connection, words: &[&str]) -> io::Result<Answer> {
    match timeout(PATIENCE, connection.call(words)).await?? {
        Answer::Error(error) => Err(io::Error::other(format!("it answered {} with {error}", words[0]))),
        answer => Ok(answer),
    }
}

/// Where a source is in its history.
pub struct Position {
    pub is_primary: bool,
    pub id: Option<HistoryId>,
    pub offset: Offset,
    /// Those that are connected to it, and have named a port.
    pub replicas: Vec<HostPort>,
}

impl Position {
    pub const REQUEST: &[&str] = &["INFO", "replication"];

    pub fn read(answer: Answer) -> io::Result<Self> {
        let Answer::Bulk(text) = answer else { return Err(io::Error::other("its INFO is not text")) };
        let text = String::from_utf8_lossy(&text);
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
        let offset = field("master_repl_offset:").and_then(|offset| offset.parse().ok()).map(Offset);
        Ok(Self {
            is_primary: field("role:") == Some("master"),
            id: field("master_replid:").and_then(|id| HistoryId::parse(id.as_bytes())),
            offset: offset.ok_or(io::Error::other("its INFO has no offset"))?,
            replicas: text.lines().filter_map(listed_replica).collect(),
        })
    }
}

/// Reads a line such as `slave0:ip=10.0.0.2,port=6379,state=online`.
fn listed_replica(line: &str) -> Option<HostPort> {
    let (_, facts) = line.strip_prefix("slave")?.split_once(':')?;
    let fact = |name| facts.split(',').find_map(|fact| fact.strip_prefix(name));
    HostPort::new(fact("ip=")?.as_bytes(), fact("port=")?.parse().ok().filter(|port| *port != 0)?)
}

pub async fn position(connection: &mut Connection) -> io::Result<Position> {
    Position::read(call(connection, Position::REQUEST).await?)
}
