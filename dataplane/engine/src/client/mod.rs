//! A client has two halves: the [`Session`] that its connection owns, and the [`Peer`] that other threads can reach.

mod description;
mod limits;
mod peer;
mod roll;
mod session;

use std::{
    collections::BTreeMap,
    fmt,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
pub(crate) use peer::Profile;
pub use peer::{Blocked, ClientClass, Peer};
pub use session::{Origin, Session};
pub(crate) use session::{ReplyMode, Transaction};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

#[derive(Clone, Debug, Default)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(String),
    /// The server itself.
    #[default]
    None,
}

impl Address {
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) | Self::None => true,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "{path}:0"),
            Self::None => Ok(()),
        }
    }
}

/// The two ends of a connection.
#[derive(Clone, Debug, Default)]
pub struct Endpoints {
    pub remote: Address,
    pub local: Address,
    pub descriptor: i32,
}

/// Everyone who is connected.
#[derive(Default)]
pub struct Clients {
    last_id: AtomicU64,
    peers: Mutex<BTreeMap<ClientId, Arc<Peer>>>,
    /// It is locked before `peers`.
    roll: Mutex<roll::Roll>,
    changed: roll::Changed,
    oversight: limits::Oversight,
}

impl Clients {
    /// Registers a client, unless there are already `most`.
    fn add(&self, endpoints: Endpoints, most: usize) -> Option<Arc<Peer>> {
        let mut peers = self.peers.lock();
        if peers.len() >= most {
            return None;
        }
        let peer = Arc::new(Peer::new(
            ClientId(self.last_id.fetch_add(1, Relaxed) + 1),
            endpoints,
            Some(self.changed.clone()),
        ));
        peers.insert(peer.id, peer.clone());
        Some(peer)
    }

    pub fn get(&self, id: ClientId) -> Option<Arc<Peer>> {
        self.peers.lock().get(&id).filter(|peer| !peer.is_killed()).cloned()
    }

    /// In the order in which they connected, without those that are being closed.
    pub fn all(&self) -> Vec<Arc<Peer>> {
        self.peers.lock().values().filter(|peer| !peer.is_killed()).cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.peers.lock().len()
    }
}
