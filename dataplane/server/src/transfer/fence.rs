//! Stops the writes of a source's servers for a cut-over, and lets them go on after one that has failed.
//!
//! A server's old settings are remembered from before the first change until they are back or a cut-over has succeeded,
//! so no later try can take the fence for them.

use std::{io, sync::Arc, time::Duration};

use redshank_config::HostPort;
use redshank_resp::Answer;
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::source::{FENCE, call, connect};
use crate::net::{Access, Net};

/// For all that is asked of one server.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Fence {
    net: &'static Net,
    own_run_id: String,
    servers: Vec<Fenced>,
    is_retrying: bool,
}

/// A server whose settings may have been changed.
#[derive(Clone)]
struct Fenced {
    address: HostPort,
    access: Access,
    /// It tells a server that has come to be known by another address.
    run_id: Option<String>,
    old: Vec<(&'static str, String)>,
}

impl Fence {
    /// A cut-over holds the lock throughout, so that no retry lifts the fence that it counts on.
    pub fn new(net: &'static Net, own_run_id: String) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self { net, own_run_id, servers: Vec::new(), is_retrying: false }))
    }

    pub async fn raise(&mut self, address: &HostPort, access: &Access) -> io::Result<()> {
        timeout(PATIENCE, self.change(address, access)).await?
    }

    /// A replica that is promoted later must not take writes either. One that is down cannot be told.
    pub async fn raise_on_replicas(&mut self, replicas: &[HostPort], access: &Access) {
        for replica in replicas {
            if let Err(error) = self.raise(replica, access).await {
                tracing::warn!("The source's replica {replica} may take writes if it is promoted: {error}");
            }
        }
    }

    async fn change(&mut self, address: &HostPort, access: &Access) -> io::Result<()> {
        let connection = &mut connect(self.net, address, access).await?;
        let run_id = read_run_id(call(connection, &["INFO", "server"]).await?);
        // This server can be among the source's replicas.
        if run_id.as_ref() == Some(&self.own_run_id) {
            return Ok(());
        }
        let is_it = |it: &Fenced| it.address == *address || (run_id.is_some() && it.run_id == run_id);
        let old = self.servers.iter().position(is_it).map(|at| self.servers.remove(at).old).unwrap_or_default();
        let server = self.servers.push_mut(Fenced { address: address.clone(), access: access.clone(), run_id, old });
        for (name, value) in FENCE {
            let remembered = server.old.len();
            if server.old.iter().all(|(known, _)| *known != name)
                && let Answer::Array(pair) = call(connection, &["CONFIG", "GET", name]).await?
                && let [_, Answer::Bulk(old)] = &pair[..]
            {
                server.old.push((name, String::from_utf8_lossy(old).into_owned()));
            }
            // Only a refusal shows that nothing has changed.
            if let Answer::Error(error) = connection.call(&["CONFIG", "SET", name, value]).await? {
                server.old.truncate(remembered);
                return Err(io::Error::other(format!("it answered CONFIG with {error}")));
            }
        }
        Ok(())
    }

    /// After a cut-over, the servers stay as they are.
    pub fn keep(&mut self) {
        for server in self.servers.drain(..).filter(|server| !server.old.is_empty()) {
            tracing::info!("The source's server {} is left refusing writes; it had {:?}", server.address, server.old);
        }
    }

    /// Sets the old values back. Gives the servers where that has failed, which are tried again until it does not.
    pub async fn lift(mut fence: OwnedMutexGuard<Self>) -> Vec<String> {
        fence.try_lifting().await;
        if !fence.servers.is_empty() && !std::mem::replace(&mut fence.is_retrying, true) {
            tokio::spawn(Self::retry(OwnedMutexGuard::mutex(&fence).clone()));
        }
        fence.servers.iter().map(|server| server.address.to_string()).collect()
    }

    async fn retry(shared: Arc<Mutex<Self>>) {
        loop {
            sleep(RETRY_EVERY).await;
            let mut fence = shared.lock().await;
            fence.try_lifting().await;
            if fence.servers.is_empty() {
                fence.is_retrying = false;
                return;
            }
        }
    }

    /// All at once, so that a server which is stalled delays no other.
    async fn try_lifting(&mut self) {
        let (net, mut tries) = (self.net, JoinSet::new());
        for server in self.servers.drain(..).filter(|server| !server.old.is_empty()) {
            tries.spawn(async move {
                let outcome = timeout(PATIENCE, server.set_back(net)).await;
                (!matches!(outcome, Ok(Ok(())))).then_some(server)
            });
        }
        self.servers = tries.join_all().await.into_iter().flatten().collect();
        self.servers.sort_by_key(|server| server.address.to_string());
    }
}

impl Fenced {
    async fn set_back(&self, net: &Net) -> io::Result<()> {
        let connection = &mut connect(net, &self.address, &self.access).await?;
        for (name, old) in self.old.iter().rev() {
            call(connection, &["CONFIG", "SET", name, old]).await?;
        }
        tracing::info!("The source's server {} has its settings back, after a cut-over that failed", self.address);
        Ok(())
    }
}

fn read_run_id(info: Answer) -> Option<String> {
    let Answer::Bulk(text) = info else { return None };
    String::from_utf8_lossy(&text).lines().find_map(|line| line.strip_prefix("run_id:")).map(str::to_owned)
}
