//! One run of a server's process: the node, and what carries out its actions.

use std::rc::Rc;

use redshank_config::HostPort;
use redshank_node::{Action, Data, Moment, Node, Offset, Point, Policy, Provenance, Purpose, Stage, Standing};

use crate::{
    exit::Exit,
    links::{Feed, Link, Network},
    loads::{Loader, Reload},
    log::{LogFiles, Writer},
    referee::{Keys, Referee, Sight, Violation},
    snapshots::Snapshots,
};

const BACKLOG: usize = 24;

/// What outlasts the process.
#[derive(Clone, Default)]
pub struct Disk {
    pub dump: Option<(Keys, Option<Point>)>,
    pub log: Option<LogFiles>,
    pub era: Option<Provenance>,
    pub is_failing: bool,
    pub is_stalled: bool,
}

/// The end of the replication stream. An offset counts writes.
#[derive(Default)]
pub struct Stream {
    start: u64,
    writes: Vec<u64>,
}

impl Stream {
    pub fn end(&self) -> Offset {
        Offset(self.start + self.writes.len() as u64)
    }

    /// The writes after this offset, if it has them all.
    pub fn after(&self, offset: Offset) -> Option<&[u64]> {
        self.writes.get(offset.0.checked_sub(self.start)? as usize..)
    }

    fn push(&mut self, write: u64) {
        self.writes.push(write);
        if self.writes.len() > BACKLOG {
            self.writes.remove(0);
            self.start += 1;
        }
    }
}

pub struct Server {
    pub index: usize,
    pub referee: Rc<Referee>,
    pub network: Rc<Network>,
    pub rng: fastrand::Rng,
    pub node: Node,
    pub disk: Disk,
    pub keys: Keys,
    /// The keys are only a part of some dataset. The model knows this without asking the node.
    pub is_half_loaded: bool,
    pub stream: Stream,
    pub writer: Writer,
    pub snapshots: Snapshots,
    /// Those that the node has given up stay for a while, and go on sending it events.
    pub links: Vec<Link>,
    pub feeds: Vec<Feed>,
    pub loaders: Vec<Loader>,
    pub reload: Option<Reload>,
    pub exit: Exit,
}

pub fn address(index: usize) -> HostPort {
    HostPort { host: "server".into(), port: index as u16 }
}

impl Server {
    pub fn boot(
        index: usize,
        (policy, primary): (Policy, Option<HostPort>),
        disk: Disk,
        (referee, network): (Rc<Referee>, Rc<Network>),
        mut rng: fastrand::Rng,
    ) -> Self {
        let mut server = Self {
            index,
            referee,
            network,
            node: Node::new(policy, rng.u64(..)),
            rng,
            disk,
            keys: Keys::new(),
            is_half_loaded: true,
            stream: Stream::default(),
            writer: Writer::default(),
            snapshots: Snapshots::default(),
            links: Vec::new(),
            feeds: Vec::new(),
            loaders: Vec::new(),
            reload: None,
            exit: Exit::default(),
        };
        server.load_at_start(primary);
        server
    }

    /// Gives the node an event, and carries out what follows. The wall clock is anywhere.
    pub fn change<R>(&mut self, event: impl FnOnce(&mut Node, Moment) -> R) -> R {
        let at = Moment { offset: self.stream.end(), unix_millis: self.rng.u64(..1 << 40) };
        let result = event(&mut self.node, at);
        for action in self.node.take_actions() {
            self.referee.tell(format_args!("  {}: {action:?}", self.index));
            self.perform(action);
        }
        if self.node.is_primary() && self.node.load().is_none() && self.keys.is_empty() {
            self.is_half_loaded = false;
        }
        self.writer.commit.gate = self.node.gate();
        self.writer.commit.has_failed = self.node.log().failure().is_some();
        result
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::ClearData => {
                self.keys.clear();
                self.is_half_loaded = true;
            }
            Action::RestartStream(offset, _) => self.stream = Stream { start: offset.0, writes: Vec::new() },
            Action::EndLog => self.writer.end_log(),
            Action::VoidWrites => self.void_writes(),
            Action::CancelSnapshots => self.snapshots.cancel(|_| true),
            Action::RefreshDump => {
                self.snapshots.cancel(|purpose| purpose == Purpose::Dump);
                self.snapshots.wants_dump |= self.node.policy().has_save_points;
            }
            Action::Connect(link, primary) => self.links.push(Link::new(link, primary)),
            Action::Disconnect => self.links.iter_mut().for_each(Link::stop),
            Action::DropReplicas => self.feeds.clear(),
            Action::Leave(id, stage) => self.enter_stage(id, stage),
            Action::Stay(_) => {
                self.referee.see(Sight::RefusedExit);
                self.exit.call_off();
            }
            Action::Abort => self.abort(),
            Action::Stand { .. } | Action::Yield => unreachable!("there is no quorum here"),
            Action::WakeWaiters | Action::ReselectDatabase | Action::DismissWaiters | Action::DropClients => {}
        }
    }

    pub fn point(&self) -> Option<Point> {
        self.node.is_streamed().then(|| Point { id: self.node.history().id.clone(), offset: self.stream.end(), db: 0 })
    }

    pub fn is_paused(&self) -> bool {
        self.reload.is_some() || self.node.leaving().is_some_and(|leaving| leaving.stage > Stage::AwaitingSuccessor)
    }

    /// A client's write, which is refused where the server would refuse it.
    pub fn write(&mut self) {
        let is_open = self.node.is_primary() && self.node.load().is_none() && self.node.log().failure().is_none();
        if is_open && !self.is_paused() {
            let write = self.rng.u64(..);
            self.apply(write, true);
            self.hold_reply();
        }
    }

    pub fn apply(&mut self, write: u64, is_counted: bool) {
        self.referee.require(!self.is_half_loaded, Violation::HalfLoadedDataRead);
        self.keys.push(write);
        if self.node.is_streamed() && is_counted {
            self.stream.push(write);
        }
        if self.node.log().id().is_some() {
            self.writer.journal(write);
        }
    }

    /// One step of one of its threads.
    pub fn step(&mut self) {
        match self.rng.u8(..8) {
            0 => self.step_loader(),
            1 | 2 => self.step_writer(),
            3 => self.step_snapshots(),
            4 | 5 => self.step_link(),
            6 => self.step_feeds(),
            _ => {
                self.step_reload();
                self.step_exit();
                let provenance = self.node.provenance_of_files().filter(|_| self.node.policy().is_managed);
                self.disk.era = provenance.or(self.disk.era);
            }
        }
    }

    /// Lets out the replies that may go, and shows the referee what the server says of itself.
    pub fn report(&mut self) {
        self.release_replies();
        if matches!(self.node.data(), Data::Reloading(..)) {
            return;
        }
        if let Some(Point { id, offset, .. }) = self.point() {
            self.referee.hear_claim(&id, offset, &self.keys);
        }
        let is_managed_replica = self.node.policy().is_managed && self.node.upstream().is_some();
        let seems_fit = self.node.is_linked() || (is_managed_replica && self.node.standing() == Standing::Ready);
        self.referee.require(!(seems_fit && self.is_half_loaded), Violation::HalfLoadedDataRead);
    }
}
