//! One move of slots as this node sees it: what is reported, and the means to stop it.

use std::{
    net::{Shutdown, TcpStream},
    sync::Arc,
};

use parking_lot::Mutex;
use redshank_engine::{Peer, journal::Reader, now};
use redshank_store::{Millis, SlotSet};

use super::protocol::{Outcome, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Export,
    Import,
}

#[derive(Clone, Debug)]
pub struct Report {
    /// Both sides use the same one.
    pub name: String,
    pub direction: Direction,
    pub slots: SlotSet,
    pub source: String,
    pub target: String,
    pub state: Step,
    /// Why it failed.
    pub message: String,
    pub created: Millis,
    pub updated: Millis,
    /// When the other side last answered or sent.
    pub heard: Millis,
    /// The keys in the snapshot, and how many of them have been sent. Only the source counts them.
    pub keys_total: u64,
    pub keys_sent: u64,
    pub bytes_sent: u64,
    /// The bytes of changes that wait to be sent.
    pub lag: usize,
}

impl Report {
    pub fn is_finished(&self) -> bool {
        matches!(self.state, Step::Succeeded | Step::Failed | Step::Cancelled)
    }
}

/// What must be let go of for a job to notice that it has been stopped.
#[derive(Default)]
pub struct Handles {
    pub socket: Option<TcpStream>,
    pub peer: Option<Arc<Peer>>,
    /// The source's place in the replication stream.
    pub reader: Option<Reader>,
}

pub struct Job {
    pub report: Mutex<Report>,
    pub handles: Mutex<Handles>,
    stop: Mutex<Option<Outcome>>,
}

impl Job {
    pub fn new(name: String, direction: Direction, slots: SlotSet, [source, target]: [String; 2]) -> Arc<Self> {
        let created = now();
        let report = Report {
            name,
            direction,
            slots,
            source,
            target,
            state: Step::Connecting,
            message: String::new(),
            created,
            updated: created,
            heard: created,
            keys_total: 0,
            keys_sent: 0,
            bytes_sent: 0,
            lag: 0,
        };
        Arc::new(Self { report: Mutex::new(report), handles: Mutex::default(), stop: Mutex::default() })
    }

    pub fn set_state(&self, state: Step) {
        let mut report = self.report.lock();
        if std::mem::replace(&mut report.state, state) != state {
            report.updated = now();
        }
    }

    /// Asks it to end like this. It does so unless the handover has gone too far.
    pub fn stop(&self, outcome: Outcome) {
        self.stop.lock().get_or_insert(outcome);
        let handles = self.handles.lock();
        handles.socket.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        handles.peer.iter().for_each(|peer| peer.kill());
    }

    pub fn stopped(&self) -> Option<Outcome> {
        self.stop.lock().clone()
    }

    pub fn finish(&self, outcome: &Outcome) {
        *self.handles.lock() = Handles::default();
        let (state, message) = match outcome {
            Outcome::Success => (Step::Succeeded, String::new()),
            Outcome::Cancelled => (Step::Cancelled, String::new()),
            Outcome::Failed(cause) => (Step::Failed, cause.to_string()),
        };
        let mut report = self.report.lock();
        (report.state, report.updated, report.lag) = (state, now(), 0);
        report.message = message.replace(char::is_control, " ");
        let Report { slots, source, target, message, .. } = &*report;
        let state = state.name();
        let because = if message.is_empty() { "" } else { ": " };
        tracing::info!("The move of slots {slots} from {source} to {target} has ended as {state}{because}{message}");
    }
}
