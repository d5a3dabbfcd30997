//! What search needs of the server: threads for its background work, and connections to a cluster's other nodes.
//!
//! It is given the network. It changes no data itself.

use std::{
    collections::HashMap,
    io,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_engine::{Engine, Spreader, Unanswered, cluster::Member};

use crate::net::{DialError, Line, Net};

/// For each node.
const MOST_IDLE: usize = 16;
const LONGEST_IDLE: Duration = Duration::from_secs(60);
/// How often a wait for a node is reconsidered.
const GLANCE: Duration = Duration::from_millis(100);
const SHORTEST_WAIT: Duration = Duration::from_millis(1);

/// A node's id and address.
type Place = (String, (String, u16));

pub struct Search {
    engine: &'static Engine,
    net: &'static Net,
    /// Each with the time of its last use.
    idle: Mutex<HashMap<Place, Vec<(Line, Instant)>>>,
}

fn place_of(member: &Member) -> Place {
    (member.id.clone(), member.address.clone())
}

fn unreachable(cause: impl ToString) -> Unanswered {
    Unanswered::Unreachable(cause.to_string())
}

impl Search {
    pub fn new(engine: &'static Engine, net: &'static Net) -> Self {
        Self { engine, net, idle: Mutex::default() }
    }

    pub fn start(&'static self) -> io::Result<()> {
        let named = |name: &str| std::thread::Builder::new().name(name.into());
        named("indexes").spawn(|| {
            loop {
                self.engine.tend_indexes();
            }
        })?;
        let spread = || {
            let mut spreader = Spreader::default();
            loop {
                self.engine.spread_indexes(&mut spreader);
                self.idle.lock().retain(|_, lines| {
                    lines.retain(|(_, used)| used.elapsed() < LONGEST_IDLE);
                    !lines.is_empty()
                });
            }
        };
        if self.engine.is_clustered() {
            named("definitions").spawn(spread)?;
            named("dropping").spawn(|| {
                loop {
                    self.engine.drop_indexes();
                }
            })?;
        }
        Ok(())
    }

    /// See [`Host::ask`](redshank_engine::Host::ask).
    pub fn ask(
        &self,
        requests: &[(&Member, Vec<u8>)],
        patience: Duration,
        is_awaited: &dyn Fn(&Member) -> bool,
        meanwhile: &mut dyn FnMut(),
    ) -> Vec<Result<Vec<u8>, Unanswered>> {
        let deadline = Instant::now() + patience;
        let lines: Vec<_> = requests.iter().map(|(member, request)| self.send(member, request, deadline)).collect();
        meanwhile();
        requests
            .iter()
            .zip(lines)
            .map(|((member, _), line)| self.receive(member, line?, deadline, is_awaited))
            .collect()
    }

    fn send(&self, member: &Member, request: &[u8], deadline: Instant) -> Result<Line, Unanswered> {
        let kept =
            std::iter::from_fn(|| self.idle.lock().get_mut(&place_of(member))?.pop()).find(|(line, _)| line.is_open());
        let open = || {
            self.net
                .to_peer(&member.address.0, member.address.1, self.net.own_access())
                .with_optional_login()
                .open_line()
        };
        let mut line = kept.map_or_else(open, |(line, _)| Ok(line)).map_err(|error: DialError| unreachable(error))?;
        line.set_patience(time_until(deadline)).and_then(|()| line.send(request)).map_err(unreachable)?;
        Ok(line)
    }

    fn receive(
        &self,
        member: &Member,
        mut line: Line,
        deadline: Instant,
        is_awaited: &dyn Fn(&Member) -> bool,
    ) -> Result<Vec<u8>, Unanswered> {
        while line.stays_silent_for(time_until(deadline).min(GLANCE)) {
            if Instant::now() >= deadline || !is_awaited(member) {
                return Err(unreachable(DialError::TimedOut));
            }
        }
        let most = self.engine.settings().search_max_query_memory.saturating_add(1 << 20);
        let answer = line.set_patience(time_until(deadline)).and_then(|()| line.string(most));
        let answer = answer.map_err(|error| unreachable(DialError::from(error)))?;
        // A connection that has been refused may have failed to log in.
        if answer.is_ok() {
            let mut idle = self.idle.lock();
            let lines = idle.entry(place_of(member)).or_default();
            lines.extend((lines.len() < MOST_IDLE).then(|| (line, Instant::now())));
        }
        answer.map_err(|error| Unanswered::Refused(String::from_utf8_lossy(&error).into_owned()))
    }
}

fn time_until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now()).max(SHORTEST_WAIT)
}
