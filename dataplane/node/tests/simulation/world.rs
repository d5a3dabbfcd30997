//! Three servers under random commands and faults. Then all is mended, and they must agree and stop.

use std::rc::Rc;

use redshank_config::{Fsync, ShutdownFlags as Flags};
use redshank_node::{Demotion, Policy, Source};

use crate::{
    links::Network,
    referee::{Fault, Referee, Violation},
    server::{Disk, Server, address},
};

pub const SERVERS: usize = 3;
const STEPS: usize = 3000;
/// Far more steps than any shutdown or sync needs.
const PATIENCE: usize = 20_000;

#[derive(Clone, Copy, Debug)]
enum Upset {
    Follow(usize, Demotion),
    Promote,
    KillLink,
    KillReplicas,
    DropStream,
    DisownHistory,
    Load(Source),
    Reload,
    Save,
    Rewrite,
    StalledBackup,
    Configure(Policy),
    MoveLog,
    Disk { is_failing: bool, is_stalled: bool },
    Stop(Flags),
    AbortStop,
    Crash { loses_power: bool },
}

struct World {
    rng: fastrand::Rng,
    referee: Rc<Referee>,
    network: Rc<Network>,
    servers: Vec<Server>,
}

pub fn run(seed: u64, fault: Option<Fault>, is_verbose: bool) -> Rc<Referee> {
    let referee = Rc::new(Referee::new(fault, is_verbose));
    let mut world = World::new(fastrand::Rng::with_seed(seed), referee.clone());
    // Some runs are calm enough for long chains of events, and some interrupt everything.
    let calm = world.rng.usize(8..80);
    for _ in 0..STEPS {
        let index = world.rng.usize(..SERVERS);
        match (world.rng.usize(..calm), world.rng.u8(..6)) {
            _ if referee.violation().is_some() => return referee,
            (0, _) => world.upset(index),
            (_, 0) => world.servers[index].write(),
            _ => world.servers[index].step(),
        }
        world.review(index);
    }
    world.settle();
    world.stop_all();
    referee
}

impl World {
    fn new(rng: fastrand::Rng, referee: Rc<Referee>) -> Self {
        let mut world = Self { rng, referee, network: Rc::default(), servers: Vec::new() };
        let (is_managed, is_clustered) = (world.rng.bool(), world.rng.bool());
        for index in 0..SERVERS {
            let settings = (world.policy(is_managed, is_clustered), (index > 0).then(|| address(0)));
            let shared = (world.referee.clone(), world.network.clone());
            world.servers.push(Server::boot(index, settings, Disk::default(), shared, world.rng.fork()));
        }
        world
    }

    fn policy(&mut self, is_managed: bool, is_clustered: bool) -> Policy {
        let fsync = if self.rng.bool() { Fsync::Always } else { Fsync::EverySecond };
        let (keeps_log, has_save_points) = (self.rng.u8(..4) > 0, self.rng.bool());
        let serves_stale_data = self.rng.bool();
        Policy { is_managed, is_clustered, keeps_log, fsync, has_save_points, serves_stale_data, has_quorum: false }
    }

    fn pick_upset(&mut self, index: usize) -> Upset {
        let (policy, other) = (self.servers[index].node.policy(), (index + self.rng.usize(1..SERVERS)) % SERVERS);
        let flags = [Flags::empty(), Flags::empty(), Flags::NOW, Flags::SAVE, Flags::NOSAVE, Flags::FORCE];
        match self.rng.u8(..30) {
            0..4 => Upset::Follow(other, Demotion::Ordered),
            4 => Upset::Follow(other, Demotion::Handover),
            5..9 => Upset::Promote,
            9 | 10 => Upset::KillLink,
            11 => Upset::KillReplicas,
            12 if self.rng.bool() => Upset::DropStream,
            12 => Upset::DisownHistory,
            13 => Upset::Load(Source::Admin),
            14 => Upset::Load(Source::Files { clears: self.rng.bool() }),
            15 | 16 => Upset::Reload,
            17 => Upset::Save,
            18 if self.rng.u8(..4) == 0 => Upset::MoveLog,
            18 => Upset::Rewrite,
            19 => Upset::StalledBackup,
            20 | 21 => Upset::Configure(self.policy(policy.is_managed, policy.is_clustered)),
            22..26 => Upset::Disk { is_failing: self.rng.u8(..5) == 0, is_stalled: self.rng.u8(..5) == 0 },
            26 | 27 => Upset::Stop(flags[self.rng.usize(..flags.len())]),
            28 => Upset::AbortStop,
            _ => Upset::Crash { loses_power: self.rng.bool() },
        }
    }

    fn upset(&mut self, index: usize) {
        let upset = self.pick_upset(index);
        self.inflict(index, upset);
    }

    fn inflict(&mut self, index: usize, upset: Upset) {
        self.referee.tell(format_args!("{index}: {upset:?}"));
        let server = &mut self.servers[index];
        match upset {
            Upset::Follow(other, how) => _ = server.change(|node, at| node.follow(address(other), how, at)),
            Upset::Promote => _ = server.change(|node, at| node.promote(at)),
            Upset::KillLink => server.kill_link(),
            Upset::KillReplicas => server.feeds.clear(),
            Upset::DropStream => server.change(|node, at| node.drop_stream(at)),
            Upset::DisownHistory => server.change(|node, at| node.disown_history(at)),
            Upset::Load(source) => server.load(source),
            Upset::Reload => server.ask_for_reload(),
            Upset::Save => server.snapshots.wants_dump = true,
            Upset::Rewrite => server.snapshots.wants_rewrite = true,
            Upset::StalledBackup => server.snapshots.wants_backup = true,
            Upset::Configure(policy) => server.configure(policy),
            Upset::MoveLog => {
                server.exit.excuse();
                server.change(|node, at| node.move_log(at));
            }
            Upset::Disk { is_failing, is_stalled } => {
                (server.disk.is_failing, server.disk.is_stalled) = (is_failing, is_stalled);
            }
            Upset::Stop(flags) => server.change(|node, _| node.stop(flags)),
            Upset::AbortStop => _ = server.change(|node, _| node.abort_stop()),
            Upset::Crash { loses_power } => {
                server.disk.log.iter_mut().filter(|_| loses_power).for_each(|log| log.lose_power());
                self.restart(index);
            }
        }
    }

    /// It starts with the settings that it had, as after CONFIG REWRITE.
    fn restart(&mut self, index: usize) {
        self.referee.tell(format_args!("{index}: starts"));
        self.network.drop_calls(index);
        let Server { node, disk, .. } = &self.servers[index];
        let settings = (node.policy(), node.upstream().map(|upstream| upstream.primary.clone()));
        let shared = (self.referee.clone(), self.network.clone());
        self.servers[index] = Server::boot(index, settings, disk.clone(), shared, self.rng.fork());
    }

    fn review(&mut self, index: usize) {
        if self.servers[index].exit.is_gone { self.restart(index) } else { self.servers[index].report() }
    }

    /// Mends every fault, and has the first server lead the others.
    fn settle(&mut self) {
        self.network.mend();
        (0..SERVERS).for_each(|index| self.inflict(index, Upset::Disk { is_failing: false, is_stalled: false }));
        for step in 0..PATIENCE {
            let (index, node) = (step % SERVERS, &self.servers[step % SERVERS].node);
            let is_following = node.upstream().is_some_and(|upstream| upstream.primary == address(0));
            match index {
                _ if node.is_starting() => {}
                0 if !node.is_primary() => self.inflict(0, Upset::Promote),
                1.. if !is_following => self.inflict(index, Upset::Follow(0, Demotion::Ordered)),
                _ => {}
            }
            self.servers[index].step();
            self.review(index);
            if step >= SERVERS && self.servers.iter().all(|server| is_settled(server, &self.servers[0])) {
                return;
            }
        }
        self.referee.require(false, Violation::NeverSettles);
    }

    /// Each gets a signal while a reader has its snapshot, and with a write to save.
    fn stop_all(&mut self) {
        for index in 0..SERVERS {
            self.inflict(index, Upset::StalledBackup);
            (0..50).for_each(|_| self.servers[index].step());
            self.servers[index].write();
            self.inflict(index, Upset::Stop(Flags::empty()));
            let server = &mut self.servers[index];
            let has_ended = (0..PATIENCE).any(|_| {
                server.step();
                server.report();
                server.exit.is_gone
            });
            self.referee.require(has_ended, Violation::ShutdownHangs);
        }
    }
}

fn is_settled(server: &Server, primary: &Server) -> bool {
    let node = &server.node;
    let is_at_rest = node.leaving().is_none() && server.reload.is_none() && node.log().failure().is_none();
    is_at_rest && node.can_feed() && server.stream.end() == primary.stream.end() && server.keys == primary.keys
}
