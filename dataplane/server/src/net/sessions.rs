//! The resumption of TLS sessions: by tickets, which clients keep, or by id for a TLS 1.2 client that takes none.
//!
//! The tickets' key and the sessions belong to one configuration, so none outlives a change of the TLS files or
//! settings. A resumed session shows no certificate and is given new tickets, so all end together now and then.

use std::{
    collections::{HashMap, VecDeque},
    fmt,
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use redshank_config::Config;
use rustls::{
    ServerConfig,
    server::{NoServerSessionStorage, ProducesTickets, StoresServerSessions},
};

/// The seconds after which every client must show its certificate again, unless the timeout is longer.
const LEAST_ERA: u64 = 3600;
/// The library renews the tickets' key this often.
const MOST_TIMEOUT: u64 = 6 * 3600;

/// Milliseconds since the configuration was made.
type Age = u64;

struct Sessions {
    began: Instant,
    /// In seconds.
    timeout: u64,
    tickets: Arc<dyn ProducesTickets>,
    capacity: usize,
    cache: Mutex<Cache>,
}

#[derive(Default)]
struct Cache {
    by_id: HashMap<Vec<u8>, Vec<u8>>,
    /// From the oldest.
    order: VecDeque<(Age, Vec<u8>)>,
}

/// Has a server resume sessions as the `tls-session-*` settings say.
pub fn configure(server: &mut ServerConfig, config: &Config) -> Result<(), rustls::Error> {
    if !config.tls_session_caching || config.tls_session_cache_timeout == 0 {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        return Ok(());
    }
    let sessions = Arc::new(Sessions::new(config.tls_session_cache_timeout, config.tls_session_cache_size)?);
    (server.session_storage, server.ticketer) = (sessions.clone(), sessions);
    Ok(())
}

impl Sessions {
    fn new(timeout: u64, size: usize) -> Result<Self, rustls::Error> {
        Ok(Self {
            began: Instant::now(),
            timeout: timeout.min(MOST_TIMEOUT),
            tickets: rustls::crypto::ring::Ticketer::new()?,
            capacity: if size == 0 { usize::MAX } else { size },
            cache: Mutex::default(),
        })
    }

    fn age(&self) -> Age {
        self.began.elapsed().as_millis() as Age
    }

    fn is_current(&self, issued: Age, now: Age) -> bool {
        let era = self.timeout.max(LEAST_ERA) * 1000;
        now.saturating_sub(issued) < self.timeout * 1000 && issued / era == now / era
    }

    /// The cache, without the sessions that have ended or that leave no `room`.
    fn cache(&self, room: usize) -> parking_lot::MutexGuard<'_, Cache> {
        let mut cache = self.cache.lock();
        let now = self.age();
        while let Some(&(issued, _)) = cache.order.front()
            && (!self.is_current(issued, now) || cache.order.len() > self.capacity - room)
            && let Some((_, id)) = cache.order.pop_front()
        {
            cache.by_id.remove(&id);
        }
        cache
    }
}

impl ProducesTickets for Sessions {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        self.timeout as u32
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        self.tickets.encrypt(&[session, &self.age().to_be_bytes()].concat())
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let mut session = self.tickets.decrypt(ticket)?;
        let issued = Age::from_be_bytes(*session.last_chunk()?);
        session.truncate(session.len() - size_of::<Age>());
        self.is_current(issued, self.age()).then_some(session)
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let mut cache = self.cache(1);
        cache.order.push_back((self.age(), id.clone()));
        cache.by_id.insert(id, session);
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.cache(0).by_id.get(id).cloned()
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.cache(0).by_id.remove(id)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// It shows no secret.
impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions").finish_non_exhaustive()
    }
}

#[test]
fn a_session_ends_at_its_timeout_and_with_its_era() {
    let sessions = Sessions::new(300, 0).unwrap();
    let spans = [(0, 299_999), (0, 300_000), (3_500_000, 3_599_999), (3_500_000, 3_600_000)];
    assert_eq!(spans.map(|(issued, now)| sessions.is_current(issued, now)), [true, false, true, false]);
}
