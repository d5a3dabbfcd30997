//! The administration that any topology gets.

use fastrand::Rng;

use super::{
    Scenario,
    nodes::{Life, Nodes},
};

/// Each with the values that it is given, at the start and through CONFIG SET.
const SETTINGS: &[(&str, &[&str])] = &[
    ("--appendonly", &["yes", "yes", "no"]),
    ("--appendfsync", &["always", "everysec", "no"]),
    ("--auto-aof-rewrite-min-size", &["100kb", "64mb"]),
    ("--save", &["", "1 1", "3600 1"]),
    ("--repl-diskless-sync", &["yes", "no"]),
    ("--repl-diskless-load", &["disabled", "on-empty-db", "swapdb", "flush-before-load"]),
    ("--repl-backlog-size", &["16kb", "1mb", "64mb", "64mb"]),
];

/// The cap on strings keeps a damaged request from making a huge one.
const FIXED_OPTIONS: &str = "--repl-diskless-sync-delay 0 --shutdown-timeout 1 --hz 100 --proto-max-bulk-len 1mb";

/// Each with how often it is drawn, relative to the others.
const COMMANDS: &[(usize, &str)] = &[
    (4, "BGSAVE"),
    (2, "BGSAVE SCHEDULE"),
    (1, "BGSAVE CANCEL"),
    (2, "SAVE"),
    (6, "BGREWRITEAOF"),
    (5, "DEBUG RELOAD"),
    (4, "CLIENT KILL TYPE master"),
    (4, "CLIENT KILL TYPE replica"),
    (2, "CLIENT KILL TYPE normal"),
    (2, "CLIENT PAUSE 200 WRITE"),
    (1, "DEBUG SLEEP 0.2"),
    (1, "FLUSHALL ASYNC"),
    (1, "FLUSHDB"),
    (1, "SWAPDB 0 1"),
];

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn first_options(rng: &mut Rng) -> Vec<&'static str> {
    let threads = ["--threads", pick(rng, &["2", "4"])];
    let drawn = SETTINGS.iter().flat_map(|(name, values)| [*name, pick(rng, values)]);
    FIXED_OPTIONS.split(' ').chain(threads).chain(drawn).collect()
}

pub fn send_command(nodes: &mut Nodes, rng: &mut Rng) {
    let Some(at) = nodes.any_running(rng) else { return };
    let line = if rng.u8(..3) == 0 {
        // The log is turned on and off more often than the rest changes.
        let (option, values) = if rng.u8(..3) == 0 { SETTINGS[0] } else { pick(rng, SETTINGS) };
        format!("CONFIG SET {} '{}'", option.trim_start_matches('-'), pick(rng, values))
    } else {
        let weighed: Vec<_> = COMMANDS.iter().flat_map(|&(weight, line)| vec![line; weight]).collect();
        pick(rng, &weighed).into()
    };
    nodes.tell(at, &line);
}

/// Stops a node in some way, or brings back one that is away.
pub fn stop_or_resume<S: Scenario>(nodes: &mut Nodes, rng: &mut Rng) {
    let away = rng.choice((0..nodes.count()).filter(|&at| nodes.life(at) != Life::Running).collect::<Vec<_>>());
    let at = away.filter(|_| rng.bool()).unwrap_or_else(|| rng.usize(..nodes.count()));
    if nodes.life(at) != Life::Running {
        return resume::<S>(nodes, at, rng);
    }
    match rng.u8(..3) {
        0 => nodes.freeze(at),
        1 => nodes.kill(at),
        _ => nodes.terminate(at),
    }
    if nodes.life(at) == Life::Stopped && rng.bool() {
        resume::<S>(nodes, at, rng);
    }
}

pub fn resume<S: Scenario>(nodes: &mut Nodes, at: usize, rng: &mut Rng) {
    match nodes.life(at) {
        Life::Running => {}
        Life::Frozen => nodes.thaw(at),
        Life::Stopped => {
            let (log, role) = (pick(rng, &["yes", "yes", "no"]), S::options_at_restart(nodes, at, rng));
            nodes.restart(at, &format!("--appendonly {log} {role}"));
        }
    }
}
