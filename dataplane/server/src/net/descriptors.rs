//! Shares the process's file descriptors, so that sockets can never take those that a save or `nodes.conf` needs.
//!
//! The system gives out the lowest free number, so a new socket's number tells how many are open at least, whoever
//! holds them. Each [`Use`] stays a margin below the limit, and the numbers above all margins are left to files.

use std::{io, os::fd::AsRawFd, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use redshank_config::Config;
use tokio::sync::{Semaphore, SemaphorePermit};

/// A worker's runtime holds its poller twice, a waker, and the pipe of signals.
const FOR_A_WORKER: u64 = 4;
/// The standard streams, the listeners, the other runtimes and the open logs.
const FOR_THE_REST: u64 = 40;
/// Asked for beyond the clients, if the system has that many: the links of the largest cluster, and its strangers.
const FOR_LINKS: u64 = 10_240;
/// Below this limit the margins shrink with it, or they would leave nothing.
const SMALL_LIMIT: u64 = 512;
const MAX_REFUSALS: usize = 64;

/// What a socket is for. Clients are refused first, and probes last.
#[derive(Clone, Copy)]
pub enum Use {
    Client,
    /// To or from another server, apart from a replica's, which arrives as a client.
    Link,
    Admin,
}

impl Use {
    /// The first number that it may not have.
    fn ceiling(self, limit: u64) -> u64 {
        let margin = match self {
            Self::Client => 128,
            Self::Link => 64,
            Self::Admin => 48,
        };
        limit - margin * limit.min(SMALL_LIMIT) / SMALL_LIMIT
    }

    /// After an error, the socket must be closed at once.
    pub fn admit(self, socket: &impl AsRawFd) -> io::Result<()> {
        match getrlimit(Resource::RLIMIT_NOFILE) {
            Ok((limit, _)) if socket.as_raw_fd() as u64 >= self.ceiling(limit) => {
                Err(io::Error::other(format!("too few of {limit} open files are left; raise `ulimit -n`")))
            }
            _ => Ok(()),
        }
    }
}

/// Telling a client that there is no room can take a handshake that it never ends, so only a few are told at a time.
pub fn turn_to_refuse() -> Option<SemaphorePermit<'static>> {
    static TURNS: Semaphore = Semaphore::const_new(MAX_REFUSALS);
    TURNS.try_acquire().ok()
}

/// Raises the limit on open files, and returns how many of `maxclients` fit beside the workers.
pub fn make_room_for_clients(config: &Config) -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return config.maxclients };
    let cpus = || thread::available_parallelism().map_or(1, usize::from);
    let workers = if config.threads == 0 { cpus() } else { config.threads };
    let (wanted, own) = (config.maxclients, FOR_THE_REST + FOR_A_WORKER * workers as u64);
    // Some systems refuse less than their hard limit.
    let asked = [FOR_LINKS, SMALL_LIMIT].map(|spare| (wanted as u64 + own + spare).min(hard));
    let is_granted = |&limit: &u64| limit > soft && setrlimit(Resource::RLIMIT_NOFILE, limit, hard).is_ok();
    let limit = asked.into_iter().find(is_granted).unwrap_or(soft);
    let fitting = Use::Client.ceiling(limit).saturating_sub(own).clamp(1, wanted as u64) as usize;
    if fitting < wanted {
        tracing::warn!(
            "Only {fitting} of the {wanted} clients of maxclients fit in {limit} open files. Raise `ulimit -n`."
        );
    }
    fitting
}
