//! Four servers that follow each other in any shape. Several can be primaries for a while, and take different writes.

use std::iter::successors;

use fastrand::Rng;

use super::{Copies, Scenario, nodes::Nodes, upsets::pick};
use crate::harness::{Program, Server};

pub struct Replicated;

/// What a node says of itself.
struct Standing {
    upstream: Option<usize>,
    is_linked: bool,
    is_failing_over: bool,
}

fn standing(nodes: &Nodes, at: usize) -> Option<Standing> {
    let info = nodes.ask(at, "INFO replication")?.to_string();
    let field = |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Some(Standing {
        upstream: field("master_port").and_then(|port| nodes.at_port(port)),
        is_linked: field("master_link_status") == Some("up"),
        is_failing_over: field("master_failover_state") != Some("no-failover"),
    })
}

fn primaries(nodes: &Nodes) -> Vec<usize> {
    nodes.running().into_iter().filter(|&at| standing(nodes, at).is_some_and(|it| it.upstream.is_none())).collect()
}

fn follow(nodes: &mut Nodes, at: usize, upstream: usize) {
    nodes.tell(at, &format!("REPLICAOF 127.0.0.1 {}", nodes.port(upstream)));
}

fn any_other(nodes: &Nodes, at: usize, rng: &mut Rng) -> usize {
    (at + rng.usize(1..nodes.count())) % nodes.count()
}

impl Scenario for Replicated {
    const NAME: &str = "replicated";

    fn start(options: &[&str]) -> Vec<Server> {
        let servers: Vec<_> = (0..4).map(|_| Program::redshank().start(options)).collect();
        for (at, upstream) in [(1, 0), (2, 0), (3, 2)] {
            assert_eq!(servers[at].run(&format!("REPLICAOF 127.0.0.1 {}", servers[upstream].port)), "OK");
        }
        servers
    }

    fn rearrange(nodes: &mut Nodes, rng: &mut Rng) {
        let Some(at) = nodes.any_running(rng) else { return };
        let Some(primary) = rng.choice(primaries(nodes)) else { return nodes.tell(at, "REPLICAOF NO ONE") };
        let target = format!("TO 127.0.0.1 {}", nodes.port(any_other(nodes, primary, rng)));
        match rng.u8(..10) {
            0 => nodes.tell(at, "REPLICAOF NO ONE"),
            // As a sentinel would.
            1 | 2 => {
                nodes.tell(at, "REPLICAOF NO ONE");
                nodes.running().into_iter().filter(|&other| other != at).for_each(|other| follow(nodes, other, at));
            }
            3..7 => follow(nodes, at, any_other(nodes, at, rng)),
            _ => {
                let forced = format!("{target} FORCE TIMEOUT 50");
                let to_target = format!("{target} TIMEOUT 1000");
                let options = pick(rng, &["TIMEOUT 1000", "TIMEOUT 1000", &to_target, &forced]);
                nodes.tell(primary, &format!("FAILOVER {options}"));
                if rng.u8(..5) == 0 {
                    nodes.tell(primary, "FAILOVER ABORT");
                }
            }
        }
    }

    fn options_at_restart(nodes: &Nodes, at: usize, rng: &mut Rng) -> String {
        if primaries(nodes).is_empty() {
            return String::new();
        }
        format!("--replicaof 127.0.0.1 {}", nodes.port(any_other(nodes, at, rng)))
    }

    fn settle(nodes: &mut Nodes) -> Result<Vec<Copies>, String> {
        let standings: Option<Vec<_>> = (0..nodes.count()).map(|at| standing(nodes, at)).collect();
        let standings = standings.ok_or("a node does not answer")?;
        if let Some(at) = standings.iter().position(|it| it.is_failing_over) {
            return Err(format!("the FAILOVER of {} goes on", nodes.port(at)));
        }
        let Some(primary) = standings.iter().position(|it| it.upstream.is_none()) else {
            nodes.tell(0, "REPLICAOF NO ONE");
            return Err("there is no primary".into());
        };
        // In a ring this is some node of the ring.
        let head =
            |at: usize| successors(Some(at), |&at| standings[at].upstream).take(standings.len()).last().unwrap_or(at);
        if let Some(stray) = (0..nodes.count()).map(head).find(|&head| head != primary) {
            follow(nodes, stray, primary);
            return Err(format!("{} does not follow {}", nodes.port(stray), nodes.port(primary)));
        }
        let replicas = (0..nodes.count()).filter(|&at| at != primary);
        match replicas.clone().find(|&at| !standings[at].is_linked) {
            Some(at) => Err(format!("the link of {} is down", nodes.port(at))),
            None => Ok(vec![[primary].into_iter().chain(replicas).collect()]),
        }
    }
}
