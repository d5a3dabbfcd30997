//! Drives both sides through crashes, broken connections, delays and other nodes' epochs, under a writer.
//!
//! The data is the number of writes that it includes. The rest of the cluster is one record of who owns the slot. A live
//! node exchanges news with it within [`SPREAD`], and a restarted one serves nothing at first, as the bus provides.

use std::time::Duration;

use fastrand::Rng;

use super::{
    Answer, Call, Outcome, SPREAD,
    source::{self, Share, Source},
    target::{self, Target},
};

const TICK: Duration = Duration::from_millis(25);
const NODE_TIMEOUT: Duration = Duration::from_secs(1);
const WRITE_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    epoch: u64,
    is_targets: bool,
}

/// What both sides have. The claim and `disk` outlive a crash.
#[derive(Default)]
struct Node {
    claim: Claim,
    epoch: u64,
    memory: Option<u64>,
    disk: Option<u64>,
    is_held: bool,
    down_since: Option<Duration>,
    started: Duration,
    gossips_at: Duration,
}

#[derive(Default)]
struct World {
    now: Duration,
    rest: Claim,
    rest_epoch: u64,
    acknowledged: u64,
    source: Node,
    target: Node,
    /// The source's machine, and the action that it is in.
    export: Option<(Source, source::Action)>,
    record: Option<u64>,
    sees_target_lost: bool,
    import: Option<Target>,
    releases_at: Option<Duration>,
    is_connected: bool,
    /// A commit that the source has given up waiting for, and that may still arrive.
    stray_commit: Option<u64>,
    outcomes: Vec<Outcome>,
    fences: usize,
}

impl World {
    fn source_facts(&self, rng: &mut Rng, has_faults: bool) -> source::Facts {
        source::Facts {
            now: self.now - self.source.started,
            share: if self.source.claim.is_targets { Share::Given } else { Share::All },
            target_is_lost: self.sees_target_lost,
            is_paused: has_faults && rng.u8(..10) == 0,
            epoch: self.source.epoch,
            lag: rng.usize(..2 << 20),
            stop: (has_faults && rng.u8(..40) == 0).then_some(Outcome::Cancelled),
            node_timeout: NODE_TIMEOUT,
        }
    }

    /// Gives the target an event, and returns its answer.
    fn tell_target(&mut self, event: target::Event) -> Option<Answer> {
        let facts = target::Facts { epoch: self.target.epoch, obstacle: None, hindrance: None };
        match self.import.as_mut()?.step(event, &facts) {
            target::Action::Continue => None,
            target::Action::Secure => {
                self.target.disk = self.target.memory;
                Some(Answer::Synced(self.target.epoch))
            }
            target::Action::Claim => {
                self.target.epoch += 1;
                (self.target.claim, self.target.is_held) = (Claim { epoch: self.target.epoch, is_targets: true }, true);
                Some(Answer::Taken)
            }
            target::Action::End { lingers, .. } => {
                (self.import, self.is_connected) = (None, false);
                self.releases_at = Some(self.now + if lingers { SPREAD } else { Duration::ZERO });
                None
            }
        }
    }

    fn call(&mut self, call: Call) -> Option<Answer> {
        match call {
            _ if self.target.down_since.is_some() => None,
            Call::Begin if self.import.is_some() || self.releases_at.is_some() || self.target.claim.is_targets => None,
            Call::Begin => {
                (self.import, self.is_connected, self.stray_commit) = (Some(Target::default()), true, None);
                Some(Answer::Ready)
            }
            Call::Ask => {
                self.tell_target(target::Event::Broken(super::Fault::SourceLostConnection));
                Some(if self.target.claim.is_targets { Answer::Taken } else { Answer::Declined })
            }
            _ if !self.is_connected => None,
            call => {
                if call == Call::Sync && self.import.as_mut().is_some_and(Target::receive) {
                    self.target.memory = self.source.memory;
                }
                self.tell_target(target::Event::Call(call))
            }
        }
    }

    /// Completes the source's action, and has it choose the next.
    fn run_source(&mut self, rng: &mut Rng, has_faults: bool) {
        let Some((mut machine, action)) = self.export.take() else { return };
        let broken = source::Event::Broken(super::Fault::TargetHungUp);
        let event = match action {
            source::Action::Call(call) => match if has_faults { rng.u8(..12) } else { u8::MAX } {
                fault @ (0 | 1) => {
                    match call {
                        Call::Commit(limit) if fault == 0 && self.is_connected => self.stray_commit = Some(limit),
                        _ => _ = self.call(call),
                    }
                    self.is_connected = false;
                    broken
                }
                _ => self.call(call).map_or(broken, source::Event::Answer),
            },
            source::Action::Copy | source::Action::Wait => source::Event::Done,
            source::Action::Hold => {
                self.source.is_held = true;
                source::Event::Done
            }
            source::Action::Record(limit) => {
                self.record = Some(limit);
                source::Event::Done
            }
            source::Action::Fence(_) if self.source.claim.is_targets || !self.sees_target_lost => broken,
            source::Action::Fence(limit) => {
                self.source.epoch = self.source.epoch.max(limit) + 1;
                self.source.claim = Claim { epoch: self.source.epoch, is_targets: false };
                self.fences += 1;
                self.gossip(false);
                source::Event::Done
            }
            source::Action::End(outcome) => {
                if outcome == Outcome::Success {
                    self.call(Call::Done);
                }
                (self.record, self.source.is_held, self.is_connected) = (None, false, false);
                return self.outcomes.push(outcome);
            }
        };
        let action = machine.step(event, &self.source_facts(rng, has_faults));
        self.export = Some((machine, action));
    }

    fn gossip(&mut self, is_target: bool) {
        let has_failed = self.target.down_since.is_some_and(|since| self.now >= since + NODE_TIMEOUT);
        let node = if is_target { &mut self.target } else { &mut self.source };
        let was_owner = node.claim.is_targets == is_target;
        (self.rest, self.rest_epoch) = (self.rest.max(node.claim), self.rest_epoch.max(node.epoch));
        (node.claim, node.epoch) = (self.rest, self.rest_epoch);
        if was_owner && node.claim.is_targets != is_target {
            (node.memory, node.disk) = (None, None);
        }
        self.sees_target_lost = if is_target { self.sees_target_lost } else { has_failed };
    }

    fn crash(&mut self, is_target: bool) {
        let node = if is_target { &mut self.target } else { &mut self.source };
        node.down_since.get_or_insert(self.now);
        (node.memory, node.is_held, self.is_connected) = (node.disk, false, false);
        if is_target {
            (self.import, self.releases_at) = (None, None);
        } else {
            (self.export, self.sees_target_lost) = (None, false);
        }
    }

    fn run_node(&mut self, is_target: bool, rng: &mut Rng, has_faults: bool) {
        let (now, node) = (self.now, if is_target { &mut self.target } else { &mut self.source });
        if node.down_since.is_some() {
            if !has_faults || rng.u8(..60) == 0 {
                (node.down_since, node.started) = (None, now);
                if let Some(limit) = self.record.filter(|_| !is_target) {
                    let machine = Source::in_doubt(limit, super::Fault::SourceRestarted);
                    (node.is_held, self.export) = (true, Some((machine, source::Action::Wait)));
                }
            }
            return;
        }
        if node.claim.is_targets == is_target && !node.is_held && now >= node.started + WRITE_DELAY && rng.bool() {
            assert_eq!(node.memory, Some(self.acknowledged), "a node served without all the writes");
            self.acknowledged += 1;
            (node.memory, node.disk) = (Some(self.acknowledged), Some(self.acknowledged));
        }
        if now >= node.gossips_at {
            node.gossips_at = now + TICK * rng.u32(1..(SPREAD.as_millis() / TICK.as_millis()) as u32);
            self.gossip(is_target);
        }
    }

    fn tick(&mut self, rng: &mut Rng, has_faults: bool) {
        self.now += TICK;
        // Crashes come mostly in the handover, where they matter.
        let rarity = if self.source.is_held && self.target.down_since.is_none() { 12 } else { 300 };
        match if has_faults { rng.u32(..rarity) } else { u32::MAX } {
            0 => self.crash(true),
            1 if rng.bool() => self.crash(false),
            2 => self.rest_epoch += rng.u64(..12),
            _ => {}
        }
        if !self.is_connected && rng.u8(..6) == 0 {
            self.stray_commit.take().and_then(|limit| self.tell_target(target::Event::Call(Call::Commit(limit))));
            self.tell_target(target::Event::Broken(super::Fault::SourceHungUp));
        }
        if self.releases_at.take_if(|at| self.now >= *at).is_some() {
            self.target.is_held = false;
        }
        [false, true].into_iter().for_each(|is_target| self.run_node(is_target, rng, has_faults));
        let is_up = self.source.down_since.is_none();
        if is_up && self.export.is_none() && !self.source.claim.is_targets && rng.u8(..8) == 0 {
            self.export = Some((Source::new(), source::Action::Wait));
        }
        if is_up {
            self.run_source(rng, has_faults);
        }
    }
}

#[test]
fn whatever_fails_one_owner_has_every_write_and_the_move_ends_once_nothing_does() {
    let (mut fences, mut failures) = (0, 0);
    for seed in 0..std::env::var("REDSHANK_SEEDS").map_or(3000, |seeds| seeds.parse().unwrap()) {
        let source = Node { memory: Some(0), disk: Some(0), ..Node::default() };
        let (mut world, mut rng) = (World { source, ..World::default() }, Rng::with_seed(seed));
        let run = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            (0..900).for_each(|tick| world.tick(&mut rng, tick < 500));
            assert!([world.rest, world.source.claim, world.target.claim].iter().all(|claim| claim.is_targets));
            assert_eq!((world.source.memory, world.target.disk), (None, Some(world.acknowledged)));
            assert!(!world.source.is_held && !world.target.is_held && world.record.is_none());
        }));
        assert!(run.is_ok(), "seed {seed}");
        fences += world.fences;
        failures += world.outcomes.iter().filter(|outcome| **outcome != Outcome::Success).count();
    }
    assert!(fences > 20 && failures > 1000, "the faults must reach the hard cases: {fences}, {failures}");
}

#[test]
fn a_target_makes_no_claim_that_a_fence_would_not_overrule() {
    for (epoch, claims) in [(9, true), (10, false)] {
        let facts = target::Facts { epoch, obstacle: None, hindrance: None };
        let action = Target::Secured.step(target::Event::Call(Call::Commit(10)), &facts);
        assert_eq!(action == target::Action::Claim, claims);
    }
}
