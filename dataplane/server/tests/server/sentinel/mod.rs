//! Sentinels and their servers as real processes.
//!
//! A busy machine must cause no failover of its own, so a group is slow to give up on its primary until a test ends it.

pub mod commands;
mod failovers;
mod managed;
mod quorum;
mod stalls;
mod upgrade;

use std::{fs, iter};

use crate::harness::{Client, Program, Server, Value, wait_until};

const SERVER_OPTIONS: &[&str] = &["--repl-diskless-sync-delay", "0", "--hz", "100"];
const QUICK: &str = "SENTINEL DEBUG tilt-trigger 600000 publish-period 300 info-period 300";

/// A sentinel that has its file, and is not running yet.
fn prepare_sentinel(program: &Program, file: &str, options: &[&str]) -> Server {
    let mut sentinel = program.prepare(options);
    sentinel.arguments.splice(..0, ["sentinel.conf".into(), "--sentinel".into()]);
    fs::write(sentinel.path("sentinel.conf"), file).unwrap();
    sentinel
}

fn launch(sentinel: &mut Server) {
    sentinel.spawn(|_| {});
    wait_until("the sentinel listens", || {
        assert!(sentinel.is_running(), "the sentinel exited");
        Client::try_connect(sentinel.port).is_ok() && sentinel.log().contains("Sentinel ID is")
    });
}

/// One field of a reply that is a flat map.
fn field(map: &Value, name: &str) -> String {
    map.items().chunks(2).find(|pair| pair[0] == name).map(|pair| pair[1].to_string()).unwrap_or_default()
}

/// Valkey's sentinels keep `master_down` after a failover.
fn lasting_flags(instance: &Value) -> String {
    field(instance, "flags").replace(",master_down", "")
}

fn names(map: &Value) -> Vec<String> {
    map.items().iter().step_by(2).map(Value::to_string).collect()
}

/// The group `m`, whose first primary is server 0.
struct Group {
    servers: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Group {
    /// `lines` are added to each sentinel's file.
    fn start(servers: &[&Program], sentinels: &[&Program], lines: &str) -> Self {
        Self::start_with(servers, &[], sentinels, lines)
    }

    fn start_with(servers: &[&Program], options: &[&str], sentinels: &[&Program], lines: &str) -> Self {
        let options = &[SERVER_OPTIONS, options].concat()[..];
        let primary = servers[0].start(options);
        let port = primary.port.to_string();
        let replica = |program: &&Program| program.start(&[options, &["--replicaof", "127.0.0.1", &port]].concat());
        let servers: Vec<_> = iter::once(primary).chain(servers[1..].iter().map(replica)).collect();
        let file = format!("sentinel monitor m 127.0.0.1 {port} {}\n{lines}", sentinels.len() / 2 + 1);
        let mut group =
            Self { servers, sentinels: sentinels.iter().map(|it| prepare_sentinel(it, &file, &[])).collect() };
        (0..sentinels.len()).for_each(|index| group.start_sentinel(index));
        group.wait_until_all_know(0);
        group
    }

    fn start_sentinel(&mut self, index: usize) {
        launch(&mut self.sentinels[index]);
        assert_eq!(self.sentinels[index].run(QUICK), "OK");
    }

    /// Until every sentinel names this primary, sees all the other servers linked to it, and knows every sentinel.
    fn wait_until_all_know(&self, primary: usize) {
        let port = self.servers[primary].port.to_string();
        let is_linked = |it: &&Value| field(it, "master-link-status") == "ok" && field(it, "master-port") == port;
        for sentinel in &self.sentinels {
            wait_until("a sentinel knows the whole group", || {
                let replies =
                    sentinel.client().pipeline(["SENTINEL MASTER m", "SENTINEL REPLICAS m", "SENTINEL SENTINELS m"]);
                let count = |list: &Value, flags| list.items().iter().filter(|it| lasting_flags(it) == flags).count();
                (field(&replies[0], "port"), field(&replies[0], "flags")) == (port.clone(), "master".into())
                    && replies[1].items().iter().filter(is_linked).count() == self.servers.len() - 1
                    && count(&replies[1], "slave") == self.servers.len() - 1
                    && count(&replies[2], "sentinel") == self.sentinels.len() - 1
            });
        }
    }

    fn named_by(&self, sentinel: usize) -> usize {
        let port = self.sentinels[sentinel].run("SENTINEL GET-MASTER-ADDR-BY-NAME m").items()[1].int();
        self.servers.iter().position(|server| i64::from(server.port) == port).unwrap()
    }

    fn set(&self, options: &str) {
        self.sentinels.iter().for_each(|sentinel| assert_eq!(sentinel.run(&format!("SENTINEL SET m {options}")), "OK"));
    }

    /// Gives a replica the priority 0, and waits until every sentinel knows that.
    fn rule_out(&self, replica: usize) {
        assert_eq!(self.servers[replica].run("CONFIG SET replica-priority 0"), "OK");
        let port = self.servers[replica].port.to_string();
        let is_ruled_out = |it: &Value| field(it, "port") == port && field(it, "slave-priority") == "0";
        for sentinel in &self.sentinels {
            wait_until("a sentinel knows the priority", || {
                sentinel.run("SENTINEL REPLICAS m").items().iter().any(is_ruled_out)
            });
        }
    }

    /// Freezes the primary, and returns its successor once every sentinel names that.
    fn lose(&self, primary: usize) -> usize {
        self.servers[primary].freeze();
        self.await_successor(primary)
    }

    fn await_successor(&self, primary: usize) -> usize {
        self.set("down-after-milliseconds 700 failover-timeout 4000");
        wait_until("all name one new primary", || {
            let named: Vec<_> = (0..self.sentinels.len()).map(|sentinel| self.named_by(sentinel)).collect();
            named.iter().all(|&it| it != primary && it == named[0])
        });
        self.set("down-after-milliseconds 30000");
        self.named_by(0)
    }
}
