//! One connection's place in the state machine: when to open it, and what each reply on it will answer.

use std::collections::VecDeque;

use crate::{Action, Epoch, LinkId, Moment, local::Local};

const FIRST_RETRY: u64 = 10;
/// No periodic request is added to this many unanswered ones.
const MAX_PENDING: usize = 100;

/// Why a request was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Ping,
    /// With the moment of asking, which the answer is no older than.
    Info(Moment),
    /// About the primary of that configuration, and with a request for a vote if there is an election.
    Opinion {
        config_epoch: Epoch,
        election: Option<Epoch>,
    },
    Handover,
    /// The reply does not matter, as INFO will show the outcome.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Closed { retry_at: Moment },
    Opening(LinkId),
    Open(LinkId),
}

pub(crate) struct Link {
    state: State,
    /// The pause before the next attempt, which grows until a link has proved to work.
    pause: u64,
    /// When it opened or last received anything.
    pub last_heard: Moment,
    pending: VecDeque<Purpose>,
}

impl Link {
    pub fn new() -> Self {
        let state = State::Closed { retry_at: Moment::default() };
        Self { state, pause: FIRST_RETRY, last_heard: Moment::default(), pending: VecDeque::new() }
    }

    pub fn is(&self, link: LinkId) -> bool {
        self.state == State::Opening(link) || self.state == State::Open(link)
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open(_))
    }

    pub fn has_room(&self) -> bool {
        self.is_open() && self.pending.len() < MAX_PENDING
    }

    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    pub fn awaits(&self, is_it: impl Fn(&Purpose) -> bool) -> bool {
        self.pending.iter().any(is_it)
    }

    /// Gives the id of a new attempt, if it is closed and the time for one has come.
    pub fn attempt(&mut self, local: &mut Local, group: u64) -> Option<LinkId> {
        matches!(self.state, State::Closed { retry_at } if local.has_reached(retry_at)).then(|| {
            let link = LinkId { group, serial: local.next_serial() };
            self.state = State::Opening(link);
            link
        })
    }

    pub fn opened(&mut self, now: Moment) {
        if let State::Opening(link) = self.state {
            (self.state, self.last_heard) = (State::Open(link), now);
        }
    }

    pub fn proved_to_work(&mut self) {
        self.pause = FIRST_RETRY;
    }

    /// Closes it, whoever began that. It is opened again after `longest_pause` at most.
    pub fn close(&mut self, local: &mut Local, longest_pause: u64) {
        if let State::Opening(link) | State::Open(link) = self.state {
            local.actions.push(Action::Close(link));
        }
        self.pause = self.pause.min(longest_pause);
        self.state = State::Closed { retry_at: local.now + self.pause };
        self.pause *= 2;
        self.pending.clear();
    }

    /// Does nothing unless it is open. `None` is for a request whose replies come as messages.
    pub fn send(&mut self, local: &mut Local, words: Vec<String>, purpose: Option<Purpose>) {
        if let State::Open(link) = self.state {
            self.pending.extend(purpose);
            local.actions.push(Action::Send { link, words });
        }
    }

    pub fn answered(&mut self, now: Moment) -> Option<Purpose> {
        self.last_heard = now;
        self.pending.pop_front()
    }
}
