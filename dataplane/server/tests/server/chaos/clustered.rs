//! Three shards of two nodes, which fail over and move slots. A cluster must find its order with no help.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{Copies, Scenario, nodes::Nodes, upsets::pick};
use crate::{
    cluster::{Cluster, Listed},
    harness::Server,
};

const OPTIONS: &str = "--cluster-node-timeout 2000 --cluster-manual-failover-timeout 1500 --cluster-databases 2 \
    --cluster-require-full-coverage no --cluster-allow-replica-migration no";

pub struct Clustered;

fn view(nodes: &Nodes, at: usize) -> Option<BTreeSet<Listed>> {
    Some(Listed::all(&nodes.ask(at, "CLUSTER NODES")?.to_string()))
}

fn is_primary(node: &Listed) -> bool {
    node.primary == "-"
}

/// Moves a part of one range, which is large enough that it often holds a slot that is being written.
fn move_slots(nodes: &mut Nodes, view: &BTreeSet<Listed>, rng: &mut Rng) -> Option<()> {
    let source = rng.choice(view.iter().filter(|it| !it.slots.is_empty()).collect::<Vec<_>>())?;
    let target = rng.choice(view.iter().filter(|it| is_primary(it) && it.id != source.id).collect::<Vec<_>>())?;
    let ends: Vec<u16> = rng.choice(&source.slots)?.split('-').map(|end| end.parse().unwrap()).collect();
    let middle = rng.u16(ends[0]..=ends[ends.len() - 1]);
    let (first, last) = pick(rng, &[(ends[0], middle), (middle, ends[ends.len() - 1])]);
    let at = nodes.at_port(&source.port).filter(|at| nodes.running().contains(at))?;
    nodes.tell(at, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {}", target.id));
    if rng.u8(..8) == 0 {
        nodes.tell(at, "CLUSTER CANCELSLOTMIGRATIONS");
    }
    Some(())
}

fn fail_over(nodes: &mut Nodes, view: &BTreeSet<Listed>, rng: &mut Rng) -> Option<()> {
    let replica = rng.choice(view.iter().filter(|it| !is_primary(it)).collect::<Vec<_>>())?;
    let at = nodes.at_port(&replica.port).filter(|at| nodes.running().contains(at))?;
    nodes.tell(at, &format!("CLUSTER FAILOVER {}", pick(rng, &["", "", "", "FORCE", "TAKEOVER"])));
    Some(())
}

fn is_moving(nodes: &Nodes, at: usize) -> Option<bool> {
    let moves = nodes.ask(at, "CLUSTER GETSLOTMIGRATIONS")?;
    let mut states = moves.items().iter().flat_map(|it| it.items().chunks(2)).filter(|pair| pair[0] == "state");
    Some(states.any(|pair| !["success", "failed", "cancelled"].contains(&&*pair[1].to_string())))
}

impl Scenario for Clustered {
    const NAME: &str = "clustered";

    fn start(options: &[&str]) -> Vec<Server> {
        Cluster::form(3, 1, &OPTIONS.split_whitespace().chain(options.iter().copied()).collect::<Vec<_>>()).nodes
    }

    fn rearrange(nodes: &mut Nodes, rng: &mut Rng) {
        if let Some(view) = nodes.any_running(rng).and_then(|at| view(nodes, at)) {
            let step = if rng.bool() { move_slots } else { fail_over };
            step(nodes, &view, rng);
        }
    }

    fn options_at_restart(_: &Nodes, _: usize, _: &mut Rng) -> String {
        String::new()
    }

    fn settle(nodes: &mut Nodes) -> Result<Vec<Copies>, String> {
        let first = view(nodes, 0).ok_or("the first node does not answer")?;
        for at in 0..nodes.count() {
            let (port, own) = (nodes.port(at), view(nodes, at));
            if own.as_ref() != Some(&first) {
                return Err(format!("{} sees {first:#?}\nand {port} sees {own:#?}", nodes.port(0)));
            }
            let info = nodes.ask(at, "CLUSTER INFO").map(|info| info.to_string()).unwrap_or_default();
            if !info.contains("cluster_state:ok") || !info.contains("cluster_slots_ok:16384") {
                return Err(format!("{port} says {info}and sees {first:#?}"));
            }
            if is_moving(nodes, at) != Some(false) {
                return Err(format!("{port} moves slots: {:?}", nodes.ask(at, "CLUSTER GETSLOTMIGRATIONS")));
            }
        }
        let shard = |primary: &Listed| {
            let members = [primary].into_iter().chain(first.iter().filter(|it| it.primary == primary.id));
            members.filter_map(|it| nodes.at_port(&it.port)).collect::<Copies>()
        };
        let shards: Vec<_> = first.iter().filter(|it| is_primary(it)).map(shard).collect();
        if shards.concat().len() != nodes.count() {
            return Err(format!("a replica follows no primary: {first:#?}"));
        }
        Ok(shards)
    }
}
