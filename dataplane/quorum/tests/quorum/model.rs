//! Every order of events in a shard of three, up to a few of each kind. Between those, calls are answered and logs copied
//! as often as may be, or never.

use redshank_quorum::{simulation::*, *};
use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::{blank_hosts, founded, number};

const HOSTS: usize = 3;
const PROMISE: &str = "no client sees a write undone or missing";
const PROGRESS: &str = "a write is revealed under a new term or roster";

/// How many more of each event there may be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Budget {
    elections: u8,
    writes: u8,
    /// Each lets a lease's time pass.
    waits: u8,
    restarts: u8,
    lost_states: u8,
    /// Each holds a call or an answer back, which can then arrive at any time, or never.
    delays: u8,
    /// Terms that a candidate asks for with no election.
    rounds: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Late {
    Call(Call),
    Report(Report),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    hosts: Vec<Host>,
    referee: Referee,
    now: Time,
    late: Option<Late>,
    /// The terms that have been paid for with a round.
    asked: Vec<Term>,
    left: Budget,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Elect(usize),
    Write(usize),
    Wait,
    Restart(usize),
    LoseState(usize),
    /// From the first host to the second.
    Call(usize, usize),
    Copy(usize, usize),
    DelayCall(usize),
    DelayAnswer(usize, usize),
    Arrive(usize),
}

struct Check {
    start: Vec<Host>,
    budget: Budget,
}

fn spend(left: &mut u8) -> Option<u8> {
    *left = left.checked_sub(1)?;
    Some(*left)
}

fn call_of(host: &Host, asked: &mut Vec<Term>, left: &mut Budget) -> Option<Call> {
    let call = host.member.call()?;
    if call.purpose == Purpose::Fence && call.term.round > 0 && !asked.contains(&call.term) {
        spend(&mut left.rounds)?;
        asked.push(call.term);
    }
    Some(call)
}

impl State {
    /// Gives nothing if the event cannot happen.
    fn apply(&mut self, event: Event) -> Option<()> {
        let Self { hosts, left, now, late, asked, .. } = self;
        match event {
            Event::Elect(host) => spend(&mut left.elections).map(|_| hosts[host].with(|it| it.elect(Epoch(0))))?,
            Event::Write(host) => spend(&mut left.writes).map(|number| hosts[host].write(number.into()))?,
            Event::Wait => {
                *now = spend(&mut left.waits).map(|_| *now + LEASE)?;
                hosts.iter_mut().for_each(|host| host.advance(*now));
            }
            Event::Restart(host) | Event::LoseState(host) => {
                let was_leading = hosts[host].member.is_leading();
                match event {
                    Event::Restart(_) => spend(&mut left.restarts).map(|_| hosts[host].restart(*now))?,
                    _ => hosts[host].lose_state(MemberId(10 + u64::from(spend(&mut left.lost_states)?)), *now),
                }
                was_leading.then(|| hosts[host].with(Member::resume));
            }
            Event::Call(from, to) | Event::DelayAnswer(from, to) => {
                let call = call_of(&hosts[from], asked, left)?;
                let report = hosts[to].answer(&call, true)?;
                match event {
                    Event::Call(..) => hosts[from].with(|it| it.hear_report(report)),
                    _ => *late = spend(&mut left.delays).map(|_| Late::Report(report)),
                }
            }
            Event::Copy(from, to) => {
                let history = hosts[from].history.clone();
                hosts[to].copy(&history).then_some(())?;
            }
            Event::DelayCall(host) => {
                *late = Some(Late::Call(spend(&mut left.delays).and(call_of(&hosts[host], asked, left))?))
            }
            Event::Arrive(host) => match late.take()? {
                Late::Call(call) => _ = hosts[host].answer(&call, true),
                Late::Report(report) => hosts[host].with(|it| it.hear_report(report)),
            },
        }
        self.hosts.iter_mut().for_each(Host::sync);
        // The first pass finds what is revealed, and the second a primary that lacks it.
        self.hosts.iter().chain(&self.hosts).for_each(|host| self.referee.inspect(host));
        Some(())
    }
}

impl Model for Check {
    type State = State;
    type Action = Event;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            hosts: self.start.clone(),
            referee: Referee::default(),
            now: Time(0),
            late: None,
            asked: Vec::new(),
            left: self.budget,
        }]
    }

    fn actions(&self, state: &State, events: &mut Vec<Event>) {
        let (left, mut offer) = (state.left, |event, is_possible: bool| events.extend(is_possible.then_some(event)));
        offer(Event::Wait, left.waits > 0);
        for (index, host) in state.hosts.iter().enumerate() {
            let is_calling = host.member.call().is_some();
            offer(Event::Elect(index), left.elections > 0 && !host.member.is_leading());
            offer(Event::Write(index), left.writes > 0 && host.is_serving());
            offer(Event::Restart(index), left.restarts > 0);
            offer(Event::LoseState(index), left.lost_states > 0);
            offer(Event::DelayCall(index), left.delays > 0 && is_calling);
            offer(Event::Arrive(index), state.late.is_some());
            for other in (0..HOSTS).filter(|other| *other != index) {
                offer(Event::Call(index, other), is_calling);
                offer(Event::DelayAnswer(index, other), left.delays > 0 && is_calling);
                let is_source = host.member.source() == Some(&Shard::name_of(other));
                offer(Event::Copy(other, index), is_source || state.hosts[other].member.is_leading());
            }
        }
    }

    fn next_state(&self, state: &State, event: Event) -> Option<State> {
        let mut next = state.clone();
        next.apply(event).map(|()| next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let has_progressed = |check: &Self, state: &State| {
            let is_new = |host: &Host| host.history.charters.len() > check.start[0].history.charters.len();
            state.hosts.iter().any(|host| host.is_serving() && is_new(host) && !host.revealed().is_empty())
        };
        vec![
            Property::always(PROMISE, |_, state: &State| state.referee.violation.is_none()),
            Property::sometimes(PROGRESS, has_progressed),
        ]
    }
}

fn explore(start: Vec<Host>, budget: Budget) -> impl Checker<Check> {
    Check { start, budget }.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join()
}

fn assert_holds(start: Vec<Host>, budget: Budget) {
    let checker = explore(start, budget);
    assert_eq!(checker.discovery(PROMISE).map(|path| path.into_actions()), None, "with {budget:?}");
    assert!(checker.discovery(PROGRESS).is_some(), "nothing happens with {budget:?}");
    println!("{} states with {budget:?}", checker.unique_state_count());
}

const FAILOVER: Budget =
    Budget { elections: 1, writes: 1, waits: 1, restarts: 0, lost_states: 0, delays: 0, rounds: 0 };
const LOST_STATE: Budget = Budget { waits: 0, lost_states: 1, ..FAILOVER };

#[test]
fn no_order_of_events_breaks_the_promise() {
    let mut budgets = vec![FAILOVER, LOST_STATE];
    if number("REDSHANK_SEEDS").is_some() {
        budgets.extend([
            Budget { writes: 2, ..FAILOVER },
            Budget { rounds: 1, ..FAILOVER },
            Budget { restarts: 1, ..FAILOVER },
            Budget { delays: 1, waits: 0, ..FAILOVER },
            Budget { elections: 2, waits: 0, ..FAILOVER },
        ]);
    }
    budgets.into_iter().for_each(|budget| assert_holds(founded(HOSTS, None), budget));
}

#[test]
fn two_founders_make_one_shard() {
    assert_holds(blank_hosts(HOSTS, None), Budget { elections: 2, writes: 1, ..Budget::default() });
}

fn assert_caught(flaw: Flaw, budget: Budget) {
    let path = explore(founded(HOSTS, Some(flaw)), budget).discovery(PROMISE).expect("no order of events catches it");
    println!("{flaw:?} is caught: {:?}", path.last_state().referee.violation);
}

#[test]
fn it_fails_without_the_fence() {
    assert_caught(Flaw::NoFence, FAILOVER);
}

#[test]
fn it_fails_without_the_lease() {
    assert_caught(Flaw::NoLease, FAILOVER);
}

#[test]
fn it_fails_if_a_successor_does_not_wait() {
    assert_caught(Flaw::NoWait, FAILOVER);
}

#[test]
fn it_fails_if_an_empty_member_counts() {
    assert_caught(Flaw::EmptyMemberCounts, LOST_STATE);
}
