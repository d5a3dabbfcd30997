//! What a cluster's changes take: the failover of a primary that has frozen, and the atomic move of all keys.

use std::collections::HashMap;
use std::net::{Ipv4Addr, TcpListener};
use std::time::Instant;

use anyhow::{Result, bail, ensure};

use crate::durability::QUORUM;
use crate::server::Server;
use crate::timed::{POLL_PERIOD, Start, TimedRow, await_any_quorum, freeze, until};

pub const CLUSTER: [TimedRow; 3] = [
    TimedRow {
        name: "Cluster: writes resume after a primary freezes",
        measure: failover::<1>,
        own_options: &[],
        limit: None,
    },
    TimedRow {
        name: "Cluster with a quorum: writes resume",
        measure: failover::<2>,
        own_options: QUORUM,
        limit: Some(1.5),
    },
    TimedRow { name: "Cluster: atomic move of all keys", measure: atomic_move, own_options: &[], limit: None },
];

/// A node for each range of slots, which may be empty.
fn form(start: Start, ranges: &[&[&str]], node_timeout: &str) -> Result<Vec<Server>> {
    let mut nodes = Vec::<Server>::new();
    for (number, range) in ranges.iter().enumerate() {
        let bus = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port().to_string();
        let options = [
            ["--cluster-enabled", "yes"],
            ["--cluster-port", &bus],
            ["--cluster-node-timeout", node_timeout],
            ["--cluster-allow-replica-migration", "no"],
            ["--repl-diskless-sync-delay", "0"],
        ];
        let node = start(number, options.as_flattened())?;
        node.ask(&["CLUSTER", "SET-CONFIG-EPOCH", &(number + 1).to_string()])?;
        if !range.is_empty() {
            node.ask(&[&["CLUSTER", "ADDSLOTSRANGE"], *range].concat())?;
        }
        if let Some(first) = nodes.first() {
            first.ask(&["CLUSTER", "MEET", "127.0.0.1", &node.port.to_string(), &bus])?;
        }
        nodes.push(node);
    }
    for node in &nodes {
        until("the cluster has formed", || {
            let known = node.ask(&["CLUSTER", "NODES"])?;
            Ok(known.matches("master").count() == nodes.len() && node.ask(&["CLUSTER", "INFO"])?.contains("state:ok"))
        })?;
    }
    Ok(nodes)
}

/// From SIGSTOP to the first write that a replica accepts, at a node timeout of one second.
fn failover<const REPLICAS: usize>(start: Start, _: usize) -> Result<f64> {
    let primaries: [&[&str]; 3] = [&["0", "5460"], &["5461", "10922"], &["10923", "16383"]];
    let nodes = form(start, &[&primaries[..], &[&[][..]; REPLICAS]].concat(), "1000")?;
    let (primary, replicas) = (&nodes[0], &nodes[3..]);
    let id = primary.ask(&["CLUSTER", "MYID"])?;
    replicas.iter().try_for_each(|replica| replica.ask(&["CLUSTER", "REPLICATE", &id]).map(drop))?;
    replicas.iter().try_for_each(|it| it.wait_for_info("master_link_status", "up", POLL_PERIOD, || Ok(())))?;
    await_any_quorum(primary)?;
    primary.ask(&["SET", "b", "1"])?;
    for node in &nodes {
        until("all know the replicas", || Ok(node.ask(&["CLUSTER", "NODES"])?.matches("slave").count() == REPLICAS))?;
    }
    let mut writers = replicas.iter().map(Server::connect).collect::<Result<Vec<_>>>()?;
    freeze(primary)?;
    let is_taken = |writer: &mut redis::Connection| redis::cmd("SET").arg(&["b", "2"]).exec(writer).is_ok();
    until("a replica takes a write", || Ok(writers.iter_mut().any(is_taken)))
}

/// From CLUSTER MIGRATESLOTS until the source reports success.
fn atomic_move(start: Start, keys: usize) -> Result<f64> {
    let nodes = form(start, &[&["0", "16383"], &[]], "15000")?;
    let (source, target) = (&nodes[0], &nodes[1]);
    source.fill("SET __rand_int__ VALUE", keys)?;
    let (id, mut watcher, started) = (target.ask(&["CLUSTER", "MYID"])?, source.connect()?, Instant::now());
    source.ask(&["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", "0", "16383", "NODE", &id])?;
    until("the move has ended", || {
        let moves: Vec<HashMap<String, String>> = redis::cmd("CLUSTER").arg("GETSLOTMIGRATIONS").query(&mut watcher)?;
        match moves.first().and_then(|latest| latest.get("state")).map(String::as_str) {
            Some("failed") => bail!("the move failed: {moves:?}"),
            state => Ok(state == Some("success")),
        }
    })?;
    let seconds = started.elapsed().as_secs_f64();
    ensure!(target.ask(&["DBSIZE"])? == keys.to_string(), "the target does not have all the keys");
    Ok(seconds)
}
