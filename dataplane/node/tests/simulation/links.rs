//! Both ends of replication, and the connections between them.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
};

use redshank_config::HostPort;
use redshank_node::{Generation, HistoryId, LinkState, Offset, Point, Source};

use crate::{
    loads::{Loader, Progress},
    referee::{Fault, Keys, Sight},
    server::Server,
    world::SERVERS,
};

enum Message {
    Continue(HistoryId),
    FullSync(Point, Keys),
    EndOfSnapshot,
    Write(u64),
}

/// What a primary has sent. It can still be read once the primary has dropped its end.
type Wire = Rc<RefCell<VecDeque<Message>>>;

fn is_open(wire: &Wire) -> bool {
    Rc::strong_count(wire) == 2
}

/// A PSYNC.
struct Call {
    point: Option<Point>,
    wire: Wire,
}

#[derive(Default)]
pub struct Network {
    calls: [RefCell<Vec<Call>>; SERVERS],
    is_mended: Cell<bool>,
}

impl Network {
    pub fn drop_calls(&self, to: usize) {
        self.calls[to].take();
    }

    pub fn mend(&self) {
        self.is_mended.set(true);
    }

    pub fn has_faults(&self) -> bool {
        !self.is_mended.get()
    }
}

pub struct Link {
    generation: Generation,
    primary: usize,
    is_stopped: bool,
    attempt: Option<(Wire, Phase)>,
}

enum Phase {
    Asking,
    Loading(Loader),
    Streaming,
}

impl Link {
    pub fn new(generation: Generation, primary: HostPort) -> Self {
        Self { generation, primary: primary.port.into(), is_stopped: false, attempt: None }
    }

    pub fn stop(&mut self) {
        self.is_stopped = true;
    }
}

pub struct Feed {
    wire: Wire,
    /// How far it has been sent, unless it waits for a snapshot to begin.
    sent: Option<Offset>,
    is_in_snapshot: bool,
}

impl Server {
    pub fn step_link(&mut self) {
        let Some(index) = self.rng.choice(0..self.links.len()) else { return };
        let (generation, is_stopped) = (self.links[index].generation, self.links[index].is_stopped);
        let attempt = match self.links[index].attempt.take() {
            Some((wire, phase)) => self.go_on(generation, is_stopped, &wire, phase).map(|phase| (wire, phase)),
            None if is_stopped => return drop(self.links.swap_remove(index)),
            None => {
                self.change(|node, _| node.link_changed(generation, LinkState::Connecting));
                let call = Call { point: self.point(), wire: Wire::default() };
                let attempt = (call.wire.clone(), Phase::Asking);
                self.network.calls[self.links[index].primary].borrow_mut().push(call);
                Some(attempt)
            }
        };
        if attempt.is_none() {
            self.change(|node, _| node.link_changed(generation, LinkState::Down));
        }
        self.links[index].attempt = attempt;
    }

    /// `None` ends the attempt.
    fn go_on(&mut self, link: Generation, is_stopped: bool, wire: &Wire, phase: Phase) -> Option<Phase> {
        let is_dry = wire.borrow().is_empty();
        match phase {
            Phase::Loading(loader) if is_dry && !is_open(wire) => {
                self.break_load(&loader);
                None
            }
            Phase::Loading(mut loader) => match self.advance(&mut loader, !is_dry) {
                Progress::Going => Some(Phase::Loading(loader)),
                Progress::Failed => None,
                Progress::Loaded => {
                    self.referee.see(Sight::FullSync);
                    wire.borrow_mut().pop_front().map(|_| Phase::Streaming)
                }
            },
            Phase::Streaming if is_stopped => None,
            Phase::Streaming if self.is_paused() => Some(phase),
            _ if is_dry => is_open(wire).then_some(phase),
            _ => {
                let message = wire.borrow_mut().pop_front()?;
                self.receive(link, message)
            }
        }
    }

    fn receive(&mut self, link: Generation, message: Message) -> Option<Phase> {
        match message {
            Message::Continue(id) => {
                self.change(|node, at| node.resume(link, Some(id), at)).ok()?;
                self.referee.see(Sight::PartialSync);
            }
            Message::FullSync(point, keys) => {
                self.change(|node, _| node.link_changed(link, LinkState::Syncing));
                return self.begin_load(Source::FullSync(link), keys, Some(point)).map(Phase::Loading);
            }
            Message::Write(write) => self.apply(write, true),
            Message::EndOfSnapshot => unreachable!("the loader takes it"),
        }
        Some(Phase::Streaming)
    }

    /// CLIENT KILL TYPE master. A write that is being applied is finished.
    pub fn kill_link(&mut self) {
        let Some(index) = self.links.iter().position(|link| !link.is_stopped) else { return };
        match self.links[index].attempt.take() {
            Some((_, Phase::Loading(loader))) => _ = self.break_load(&loader),
            Some((wire, Phase::Streaming)) if !self.is_paused() => {
                if let Some(Message::Write(write)) = wire.borrow_mut().pop_front() {
                    self.apply(write, self.referee.fault != Some(Fault::KilledLinkSkipsOffset));
                }
            }
            _ => {}
        }
        let link = self.links[index].generation;
        self.change(|node, _| node.link_changed(link, LinkState::Down));
    }

    pub fn step_feeds(&mut self) {
        let calls = self.network.calls[self.index].take();
        calls.into_iter().for_each(|call| self.enlist(call));
        let (stream, is_cleared) = (&self.stream, self.writer.is_cleared());
        self.feeds.retain_mut(|feed| {
            if let (Some(sent), false, true) = (feed.sent, feed.is_in_snapshot, is_cleared) {
                let Some(writes) = stream.after(sent) else { return false };
                feed.wire.borrow_mut().extend(writes.iter().copied().map(Message::Write));
                feed.sent = Some(stream.end());
            }
            is_open(&feed.wire)
        });
    }

    fn enlist(&mut self, Call { point, wire }: Call) {
        let (history, was_streamed) = (self.node.history().clone(), self.node.is_streamed());
        if !self.node.can_feed() || self.change(|node, at| node.keep_stream(at)).is_err() {
            return;
        }
        let shared = point.filter(|point| was_streamed && history.shares(&point.id, point.offset));
        let sent = shared.map(|point| point.offset).filter(|offset| self.stream.after(*offset).is_some());
        wire.borrow_mut().extend(sent.map(|_| Message::Continue(history.id)));
        self.feeds.push(Feed { wire, sent, is_in_snapshot: false });
    }

    pub fn has_applicants(&self) -> bool {
        self.node.is_streamed() && self.feeds.iter().any(|feed| feed.sent.is_none())
    }

    pub fn grant_full_sync(&mut self) {
        let point = self.point().expect("the stream is kept for applicants");
        for feed in self.feeds.iter_mut().filter(|feed| feed.sent.is_none()) {
            feed.wire.borrow_mut().push_back(Message::FullSync(point.clone(), self.keys.clone()));
            (feed.sent, feed.is_in_snapshot) = (Some(point.offset), true);
        }
    }

    pub fn end_full_sync(&mut self, is_whole: bool) {
        self.feeds.retain(|feed| is_whole || !feed.is_in_snapshot);
        for feed in self.feeds.iter_mut().filter(|feed| feed.is_in_snapshot) {
            feed.wire.borrow_mut().push_back(Message::EndOfSnapshot);
            feed.is_in_snapshot = false;
        }
    }
}
