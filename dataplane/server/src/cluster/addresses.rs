//! Where to dial a node. Names are looked up in the background, so no dial waits for DNS.

use std::{
    collections::HashMap,
    net::{IpAddr, ToSocketAddrs},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_cluster::Dial;

use super::Bus;

/// The least time between two lookups of a name.
const REFRESH: Duration = Duration::from_millis(500);
/// A name that has not been asked for in this long is dropped.
const KEEP: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Lookups(Mutex<HashMap<String, Lookup>>);

struct Lookup {
    addresses: Vec<IpAddr>,
    /// When the last one ended, unless one is running.
    ended: Option<Instant>,
}

impl Bus {
    /// Successive attempts go through the latest hint, the node's last address, and what DNS has given.
    pub(super) fn address_for(&'static self, dial: &Dial) -> Option<IpAddr> {
        let last = dial.ip.parse().ok();
        // cluster-announce-ip can be a name too.
        let name = if dial.name.is_empty() && last.is_none() { &dial.ip } else { &dial.name };
        let mut candidates: Vec<_> = self.parts.net.members.last_address(name).into_iter().chain(last).collect();
        if !name.is_empty() && (dial.attempt > 0 || last.is_none()) {
            candidates.extend(self.looked_up(name));
        }
        let mut distinct = Vec::new();
        candidates.into_iter().for_each(|ip| distinct.extend((!distinct.contains(&ip)).then_some(ip)));
        distinct.get(dial.attempt.checked_rem(distinct.len())?).copied()
    }

    fn looked_up(&'static self, name: &str) -> Vec<IpAddr> {
        let mut lookups = self.lookups.0.lock();
        lookups.retain(|_, lookup| lookup.ended.is_none_or(|at| at.elapsed() < KEEP));
        let is_due = lookups.get(name).is_none_or(|lookup| lookup.ended.is_some_and(|at| at.elapsed() >= REFRESH));
        let lookup = lookups.entry(name.into()).or_insert(Lookup { addresses: Vec::new(), ended: None });
        if is_due {
            lookup.ended = None;
            let name = name.to_owned();
            self.thread.spawn_blocking(move || {
                let addresses = (name.as_str(), 0).to_socket_addrs().into_iter().flatten().map(|it| it.ip()).collect();
                self.lookups.0.lock().insert(name, Lookup { addresses, ended: Some(Instant::now()) });
            });
        }
        lookup.addresses.clone()
    }
}
