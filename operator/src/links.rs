//! A standing connection to each member. It watches the member's status, and asks for a reconcile at every change.
//!
//! It also remembers that a member is silent, so that a reconcile does not wait for a pod on a dead node while a
//! failover's labels are due.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures::{StreamExt, channel::mpsc::UnboundedSender, stream::FuturesUnordered};
use redshank_proto::v1::Status;
use tokio::{
    sync::{Notify, watch},
    task::JoinHandle,
};

use crate::{
    admin::{Admin, AdminError, Trust},
    names::{ADMIN_PORT, Names},
    observe::Member,
};

const RECONNECT: Duration = Duration::from_millis(500);

/// The namespace and the name of a resource.
pub type Key = (String, String);
/// A deployment's links, by the names of their pods.
pub type Lines = BTreeMap<String, Arc<Link>>;

/// The pod's UID, its address, the token and the authorities. A change to any of them needs a new link.
type Target = (String, IpAddr, Vec<u8>, Option<Trust>);

pub struct Links {
    open: Mutex<HashMap<Key, Lines>>,
    changed: UnboundedSender<Key>,
}

pub struct Link {
    pub admin: Admin,
    target: Target,
    fault: watch::Receiver<Option<AdminError>>,
    news: Arc<Notify>,
    watcher: JoinHandle<()>,
}

impl Links {
    pub fn new(changed: UnboundedSender<Key>) -> Self {
        Self { open: Mutex::default(), changed }
    }

    /// Keeps a link to each of these pods that has an address, and closes the deployment's others.
    pub fn tend<'a>(
        &self,
        names: &Names,
        pods: impl Iterator<Item = &'a Member>,
        token: &[u8],
        trust: Option<&Trust>,
    ) -> Lines {
        let key = (names.namespace.clone(), names.name.clone());
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        let mut old = open.remove(&key).unwrap_or_default();
        let link = |pod: &Member| {
            let target = (pod.uid().to_owned(), pod.ip?, token.to_vec(), trust.cloned());
            let kept = old.remove(pod.name()).filter(|link| link.target == target);
            Some((pod.name().to_owned(), kept.or_else(|| self.connect(&key, target))?))
        };
        let lines: Lines = pods.filter_map(link).collect();
        open.insert(key, lines.clone());
        lines
    }

    pub fn forget(&self, key: &Key) {
        self.open.lock().unwrap_or_else(PoisonError::into_inner).remove(key);
    }

    fn connect(&self, key: &Key, target: Target) -> Option<Arc<Link>> {
        let admin = Admin::new(SocketAddr::new(target.1, ADMIN_PORT), &target.2, target.3.as_ref()).ok()?;
        let (report, fault) = watch::channel(None);
        let (changed, key) = (self.changed.clone(), key.clone());
        let news = Arc::new(Notify::new());
        let herald = news.clone();
        let watcher = tokio::spawn(follow(admin.clone(), report, move || {
            herald.notify_one();
            let _ = changed.unbounded_send(key.clone());
        }));
        Some(Arc::new(Link { admin, target, fault, news, watcher }))
    }
}

/// Returns once a member's status has changed since this last returned for it.
pub async fn news(lines: &Lines) {
    lines.values().map(|link| link.news.notified()).collect::<FuturesUnordered<_>>().next().await;
}

impl Link {
    /// Asks afresh, since a watch does not tell of offsets.
    pub async fn status(&self) -> Result<Status, AdminError> {
        let mut fault = self.fault.clone();
        let broken = async move { fault.wait_for(Option::is_some).await.ok().and_then(|fault| fault.clone()) };
        tokio::select! {
            biased;
            Some(fault) = broken => Err(fault),
            answer = self.admin.status() => answer,
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.watcher.abort();
    }
}

async fn follow(admin: Admin, report: watch::Sender<Option<AdminError>>, wake: impl Fn()) {
    loop {
        let fault = match admin.watch().await {
            Ok(mut changes) => {
                while let Ok(Some(_)) = changes.message().await {
                    report.send_replace(None);
                    wake();
                }
                AdminError::Unavailable
            }
            Err(AdminError::Token) => AdminError::Token,
            Err(_) => AdminError::Unavailable,
        };
        if report.send_replace(Some(fault.clone())) != Some(fault) {
            wake();
        }
        tokio::time::sleep(RECONNECT).await;
    }
}
