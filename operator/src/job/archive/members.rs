//! Finds the servers and their roles, with no help from the operator. Each is asked apart, so a dead one delays no other.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use redshank_archive::Shard;
use redshank_proto::v1::{Role, Status};
use tokio::{
    net::lookup_host,
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::Subject;
use crate::{
    admin::{Admin, AdminError},
    api::Topology,
    job::{Result, Task, credentials},
    names::ADMIN_PORT,
};

const PERIOD: Duration = Duration::from_secs(1);
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
const LOOKUP: Duration = Duration::from_secs(3);

/// A server that has answered.
#[derive(Clone)]
pub struct Member {
    pub address: SocketAddr,
    pub pod: String,
    pub shard: Shard,
    pub role: Role,
    pub era: u64,
    pub memory: u64,
    run_id: String,
}

pub struct Members<'a> {
    task: &'a Task,
    subject: &'a Subject,
    /// The addresses that are being asked.
    asked: RefCell<BTreeSet<SocketAddr>>,
    answering: RefCell<BTreeMap<SocketAddr, Member>>,
    /// Why the last that refused to answer did.
    refusal: RefCell<Option<String>>,
    hurry: Notify,
}

impl<'a> Members<'a> {
    pub fn new(task: &'a Task, subject: &'a Subject) -> Self {
        let (asked, answering, refusal) = Default::default();
        Self { task, subject, asked, answering, refusal, hurry: Notify::new() }
    }

    pub fn all(&self) -> Vec<Member> {
        self.answering.borrow().values().cloned().collect()
    }

    /// The newest era first.
    pub fn of(&self, shard: &str, role: Role) -> Vec<Member> {
        let answering = self.answering.borrow();
        let mut found: Vec<_> =
            answering.values().filter(|it| it.shard.id == shard && it.role == role).cloned().collect();
        found.sort_by_key(|member| std::cmp::Reverse(member.era));
        found
    }

    /// Has all asked again soon, as a failover may be under way.
    pub fn hurry(&self) {
        self.hurry.notify_waiters();
    }

    /// A connection of its own, with the token and the authorities as they are now.
    pub fn connect(&self, address: SocketAddr, is_patient: bool) -> Result<Admin> {
        let (token, trust) = credentials(self.task)?;
        let connect = if is_patient { Admin::patient } else { Admin::new };
        connect(address, &token, trust.as_ref()).map_err(|error| error.to_string())
    }

    pub async fn watch(&self, note: impl Fn(Option<String>)) -> Infallible {
        let mut asking = FuturesUnordered::new();
        loop {
            let found = beside(&mut asking, self.look_up()).await;
            asking.extend(found.into_iter().filter(|it| self.asked.borrow_mut().insert(*it)).map(|it| self.ask(it)));
            beside(&mut asking, sleep(PERIOD)).await;
            let cause = self.refusal.take().unwrap_or_else(|| "none answers".to_owned());
            let is_lost = self.answering.borrow().is_empty();
            note(is_lost.then(|| format!("no server is found at {}: {cause}", self.subject.members)));
        }
    }

    /// DNS can be half a minute old, so the nodes of a cluster are also learnt from one of them.
    async fn look_up(&self) -> BTreeSet<SocketAddr> {
        let mut found: BTreeSet<_> = self.answering.borrow().keys().copied().collect();
        for name in self.subject.members.split(',') {
            let name = if name.contains(':') { name.to_owned() } else { format!("{name}:{ADMIN_PORT}") };
            found.extend(timeout(LOOKUP, lookup_host(name)).await.into_iter().flatten().flatten());
        }
        let source = self.all().into_iter().find(|it| it.role == Role::Primary && it.address.port() == ADMIN_PORT);
        if let Some(source) = source.filter(|_| self.subject.topology == Topology::Cluster)
            && let Ok(admin) = self.connect(source.address, false)
            && let Ok(view) = admin.cluster().await
        {
            let addresses = view.nodes.iter().filter(|node| node.connected).filter_map(|it| it.ip.parse().ok());
            found.extend(addresses.map(|ip: IpAddr| SocketAddr::new(ip, ADMIN_PORT)));
        }
        found
    }

    /// Ends when the server does not answer. It is asked again if its address is still found.
    async fn ask(&self, address: SocketAddr) {
        let Err(cause) = self.keep_asking(address).await;
        self.refusal.replace(Some(cause));
        self.answering.borrow_mut().remove(&address);
        self.asked.borrow_mut().remove(&address);
    }

    async fn keep_asking(&self, address: SocketAddr) -> Result<Infallible> {
        let (admin, blame) = (self.connect(address, false)?, |error| format!("{address}: {error}"));
        loop {
            let started = Instant::now();
            let member = self.describe(address, &admin, admin.status().await.map_err(blame)?).await.map_err(blame)?;
            self.answering.borrow_mut().insert(address, member);
            let _ = timeout(PERIOD, self.hurry.notified()).await;
            sleep(SHORTEST_PERIOD.saturating_sub(started.elapsed())).await;
        }
    }

    async fn describe(&self, address: SocketAddr, admin: &Admin, status: Status) -> Result<Member, AdminError> {
        let (role, era) = (status.role(), status.replication.as_ref().map_or(0, |it| it.era));
        let known = self.answering.borrow().get(&address).cloned();
        let shard = match known.filter(|it| (it.role, it.era, &it.run_id) == (role, era, &status.run_id)) {
            Some(known) => known.shard,
            None if self.subject.topology != Topology::Cluster => Shard::default(),
            None => {
                let view = admin.cluster().await?;
                let me = view.nodes.into_iter().find(|node| node.id == view.my_id).unwrap_or_default();
                // A pod is named NAME-SHARD-ORDINAL.
                let number = status.hostname.rsplit('-').nth(1).and_then(|number| number.parse().ok());
                Shard { id: me.shard_id, number: number.unwrap_or_default() }
            }
        };
        Ok(Member {
            address,
            pod: status.hostname,
            shard,
            role,
            era,
            memory: status.used_memory_bytes,
            run_id: status.run_id,
        })
    }
}

/// Does `work`, and runs the tasks meanwhile.
pub async fn beside<T>(tasks: &mut FuturesUnordered<impl Future<Output = ()>>, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        tokio::select! {
            outcome = &mut work => return outcome,
            Some(()) = tasks.next() => {}
        }
    }
}
