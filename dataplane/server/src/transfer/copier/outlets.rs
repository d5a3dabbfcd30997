//! The way to the destination's primaries. Requests are gathered for each, and sent while it works on the last lot.

use std::{io, sync::Arc, time::Duration};

use redshank_config::HostPort;
use redshank_engine::{Engine, cluster::Health};
use redshank_resp::{Answer, encode_request};
use redshank_store::{DbIndex, SLOTS, Slot, SlotSet};

use super::{attempt::Attempt, fault::Fault, wire::Wire};
use crate::transfer::intake::{Call, LASTING};

/// A primary's requests are sent once they come to this many bytes.
const SEND_AT: usize = 256 * 1024;
/// A call can wait for a dump or a rewrite. A primary that is dead is noticed by [`QUICK`] calls beside it.
pub const PATIENT: Duration = Duration::from_secs(540);
pub const QUICK: Duration = Duration::from_secs(15);

#[derive(PartialEq, Eq)]
pub struct Primary {
    id: String,
    /// Unless it is this process.
    address: Option<HostPort>,
    pub slots: SlotSet,
}

#[derive(PartialEq, Eq)]
pub struct Destination {
    /// This process comes last, as a call to it is not only sent but carried out.
    pub primaries: Vec<Primary>,
    /// For each slot, a place among them.
    owners: Vec<u16>,
}

impl Destination {
    pub fn of(engine: &Engine) -> Result<Self, Fault> {
        if !engine.is_clustered() {
            let own = Primary { id: String::new(), address: None, slots: Slot::all().collect() };
            return Ok(Self { primaries: vec![own], owners: vec![0; SLOTS] });
        }
        let map = engine.slot_map();
        let mut members: Vec<u16> = map.owners.iter().copied().collect::<Option<_>>().ok_or(Fault::DestinationDown)?;
        members.sort_unstable();
        members.dedup();
        members.sort_by_key(|&member| (member == map.myself, map.member(member).map(|it| &it.id)));
        let primary = |&member: &u16| {
            let listed = map.member(member)?;
            let address = HostPort { host: listed.address.0.clone(), port: listed.address.1 };
            let slots = Slot::all().filter(|slot| map.owners[slot.index()] == Some(member)).collect();
            Some(Primary { id: listed.id.clone(), address: (member != map.myself).then_some(address), slots })
        };
        let primaries: Vec<_> = members.iter().map(primary).collect::<Option<_>>().ok_or(Fault::DestinationDown)?;
        let mut owners = vec![0; SLOTS];
        for (place, primary) in (0..).zip(&primaries) {
            primary.slots.iter().for_each(|slot| owners[slot.index()] = place);
        }
        Ok(Self { primaries, owners })
    }

    pub fn owner(&self, key: &[u8]) -> usize {
        self.owners[Slot::of(key).index()].into()
    }

    pub fn require_current(&self, engine: &Engine) -> Result<(), Fault> {
        if Self::of(engine)? == *self { Ok(()) } else { Err(Fault::DestinationChanged) }
    }

    pub fn require_up(engine: &Engine) -> Result<(), Fault> {
        let is_up = !engine.is_clustered() || engine.slot_map().health == Health::Up;
        is_up.then_some(()).ok_or(Fault::DestinationDown)
    }
}

#[derive(Default)]
struct Outlet {
    requests: Vec<u8>,
    /// What they have selected.
    db: Option<DbIndex>,
    wire: Option<Wire>,
    is_unanswered: bool,
}

/// One thread's. Primaries are named by their places in the [`Destination`].
pub struct Outlets {
    attempt: Arc<Attempt>,
    patience: Duration,
    outlets: Vec<Outlet>,
}

impl Outlets {
    pub fn new(attempt: &Arc<Attempt>, patience: Duration) -> Self {
        let outlets = attempt.destination.primaries.iter().map(|_| Outlet::default()).collect();
        Self { attempt: attempt.clone(), patience, outlets }
    }

    pub fn places(&self) -> std::ops::Range<usize> {
        0..self.outlets.len()
    }

    pub fn owner(&self, key: &[u8]) -> usize {
        self.attempt.destination.owner(key)
    }

    /// `write` adds whole requests, which run in `db`.
    pub fn add_with(&mut self, to: usize, db: DbIndex, write: impl FnOnce(&mut Vec<u8>)) -> Result<(), Fault> {
        let outlet = &mut self.outlets[to];
        if outlet.db.replace(db) != Some(db) {
            encode_request(&mut outlet.requests, ["SELECT", &db.0.to_string()].iter());
        }
        write(&mut outlet.requests);
        if outlet.requests.len() >= SEND_AT { self.flush(to) } else { Ok(()) }
    }

    pub fn add(&mut self, to: usize, db: DbIndex, words: &[&[u8]]) -> Result<(), Fault> {
        self.add_with(to, db, |requests| encode_request(requests, words.iter()))
    }

    fn flush(&mut self, to: usize) -> Result<(), Fault> {
        let outlet = &mut self.outlets[to];
        match outlet.db.take() {
            Some(_) => {
                let requests = std::mem::take(&mut outlet.requests);
                self.send(to, Call::Apply(requests)).map(drop)
            }
            None => Ok(()),
        }
    }

    /// Returns once every primary has applied all that was added.
    pub fn settle(&mut self) -> Result<(), Fault> {
        self.places().try_for_each(|to| self.flush(to))?;
        self.places().try_for_each(|to| self.await_answer(to).map(drop))
    }

    /// Has all the primaries for which there is a call carry it out at once, after all that was added.
    pub fn call_each(&mut self, call: impl Fn(&Primary) -> Option<Call>) -> Result<(), Fault> {
        self.settle()?;
        let attempt = self.attempt.clone();
        for (to, primary) in attempt.destination.primaries.iter().enumerate() {
            call(primary).map(|call| self.send(to, call)).transpose()?;
        }
        self.settle()
    }

    /// Runs requests after all that was added for the primary, and gives their replies.
    pub fn ask(&mut self, to: usize, db: DbIndex, requests: &[Vec<&[u8]>]) -> Result<Vec<Answer>, Fault> {
        let mut bytes = super::wire::request(&["SELECT", &db.0.to_string()]);
        requests.iter().for_each(|words| encode_request(&mut bytes, words.iter()));
        self.flush(to)?;
        let replies = match self.send(to, Call::Ask(bytes))? {
            Some(replies) => replies,
            None => self.await_answer(to)?,
        };
        let (mut rest, mut answers) = (&replies[..], Vec::new());
        while let Ok(Some((answer, length))) = Answer::parse(rest) {
            answers.push(answer);
            rest = &rest[length..];
        }
        if answers.len() == requests.len() + 1 { Ok(answers.split_off(1)) } else { Err(self.bad_reply(to)) }
    }

    pub fn bad_reply(&self, to: usize) -> Fault {
        self.fault(to, "its reply cannot be read", false)
    }

    fn fault(&self, to: usize, cause: impl ToString, is_lasting: bool) -> Fault {
        let address = self.attempt.destination.primaries[to].address.as_ref();
        let name = address.map_or("at this server".into(), HostPort::to_string);
        Fault::Destination { name, cause: cause.to_string(), is_lasting }
    }

    /// Gives the answer if there is one at once.
    fn send(&mut self, to: usize, call: Call) -> Result<Option<Vec<u8>>, Fault> {
        let attempt = self.attempt.clone();
        let Some(address) = &attempt.destination.primaries[to].address else {
            let served = attempt.copier.intake.serve(&attempt.name, call);
            return served.map(Some).map_err(|error| self.fault(to, &error, error.is_lasting()));
        };
        self.await_answer(to)?;
        let sent = self.wire_to(to, address).and_then(|wire| wire.send(&call.encode(&attempt.name)));
        sent.map_err(|error| self.fault(to, error, false))?;
        self.outlets[to].is_unanswered = true;
        Ok(None)
    }

    fn wire_to(&mut self, to: usize, address: &HostPort) -> io::Result<&mut Wire> {
        let (attempt, net) = (self.attempt.clone(), self.attempt.copier.net);
        // The primary may close a connection that has been idle for `timeout`.
        let timeout = Duration::from_secs(attempt.copier.runtime.engine.settings().timeout);
        let kept = self.outlets[to].wire.take().filter(|wire| timeout.is_zero() || wire.idle() < timeout / 2);
        let open = || {
            let route = net.to_peer(&address.host, address.port, net.own_access());
            Wire::open(route, self.patience, Arc::new(move || !attempt.is_over()))
        };
        let wire = kept.map_or_else(open, Ok)?;
        Ok(self.outlets[to].wire.insert(wire))
    }

    fn await_answer(&mut self, to: usize) -> Result<Vec<u8>, Fault> {
        let outlet = &mut self.outlets[to];
        let (true, Some(wire)) = (std::mem::take(&mut outlet.is_unanswered), &mut outlet.wire) else {
            return Ok(Vec::new());
        };
        match wire.answer() {
            Ok(Answer::Bulk(replies)) => Ok(replies),
            Ok(Answer::Error(text)) => match text.split_once(' ') {
                Some((code @ (LASTING | "ERR"), cause)) => Err(self.fault(to, cause, code == LASTING)),
                _ => Err(self.fault(to, text, false)),
            },
            Ok(_) => Err(self.bad_reply(to)),
            Err(error) => Err(self.fault(to, error, false)),
        }
    }
}
