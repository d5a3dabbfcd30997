//! Managed members, with the test in the operator's place. No member's name resolves, so all of this needs no DNS.

use std::fs;

use nix::sys::signal::Signal;
use redshank_proto::v1::{self as api, Role};
use tonic::Code;

use super::{QUICK, SERVER_OPTIONS, failovers::count_through, field};
use crate::harness::{
    Client, Value,
    admin::{Managed, signed},
    wait_until,
};

const PASSWORD: &str = "hunter2";

/// Its label is too long for DNS, so no query is even sent.
fn name(port: u16) -> String {
    format!("member-{port}-{}", "x".repeat(60))
}

fn join(member: &mut Managed, deployment: &str) {
    let options =
        ["--deployment-id", deployment, "--member-name", &name(member.server.port), "--requirepass", PASSWORD];
    member.server.arguments.extend(options.map(String::from));
}

fn try_client(member: &Managed) -> Option<Client> {
    let mut client = Client::try_connect(member.server.port).ok()?;
    client.try_run(&format!("AUTH {PASSWORD}")).ok().map(|_| client)
}

fn run(member: &Managed, line: &str) -> Value {
    try_client(member).unwrap().run(line)
}

struct Deployment {
    servers: Vec<Managed>,
    sentinels: Vec<Managed>,
}

impl Deployment {
    /// Its members run and know each other, and have no roles.
    fn start(options: &[&str]) -> Self {
        let server = |_| {
            let mut member = Managed::prepare(&[SERVER_OPTIONS, &["--threads", "1"], options].concat());
            join(&mut member, "ours");
            member.server.start();
            member
        };
        Self::around((0..3).map(server).collect())
    }

    fn around(servers: Vec<Managed>) -> Self {
        let first = servers[0].server.port;
        let sentinel = |_| {
            let mut member = Managed::prepare(&["--sentinel-state-file", "state"]);
            join(&mut member, "ours");
            member.server.arguments.splice(..0, ["sentinel.conf".into(), "--sentinel".into()]);
            fs::write(member.server.path("sentinel.conf"), format!("sentinel monitor m {} {first} 2\n", name(first)))
                .unwrap();
            member
        };
        let mut deployment = Self { servers, sentinels: (0..3).map(sentinel).collect() };
        (0..3).for_each(|index| deployment.start_sentinel(index));
        deployment.send_roster();
        deployment
    }

    fn start_sentinel(&mut self, index: usize) {
        self.sentinels[index].server.start();
        assert_eq!(run(&self.sentinels[index], QUICK), "OK");
    }

    fn send_roster(&self) {
        let list = |members: &[Managed]| {
            let entry = |port: u16| api::Member { host: name(port), ip: "127.0.0.1".into(), port: port.into() };
            members.iter().map(|member| entry(member.server.port)).collect()
        };
        let roster = api::SetRosterRequest {
            revision: "1".into(),
            servers: list(&self.servers),
            sentinels: list(&self.sentinels),
        };
        for member in self.servers.iter().chain(&self.sentinels) {
            member.call(async |mut admin| admin.set_roster(signed(roster.clone())).await).unwrap();
        }
    }

    fn try_to_appoint(&self, index: usize) -> Result<u64, tonic::Status> {
        let (primary, run_id) = (name(self.servers[index].server.port), self.servers[index].status_now().run_id);
        let request = signed(api::AppointRequest { group: "m".into(), primary, run_id, above_epoch: 40 });
        self.sentinels[0].call(async |mut admin| admin.appoint(request).await).map(|reply| reply.config_epoch)
    }

    fn appoint(&self, index: usize) {
        wait_until("it is appointed", || self.try_to_appoint(index).is_ok_and(|epoch| epoch > 40));
        self.wait_for_order(index);
    }

    fn named_by(&self, sentinel: usize) -> Option<usize> {
        let reply =
            Some(run(&self.sentinels[sentinel], "SENTINEL GET-MASTER-ADDR-BY-NAME m")).filter(|it| !it.is_null())?;
        self.servers.iter().position(|it| reply.items()[0] == &*name(it.server.port))
    }

    fn wait_for_successor(&self, old: usize) -> usize {
        wait_until("another is named", || self.named_by(0) != Some(old));
        self.named_by(0).unwrap()
    }

    /// Until all sentinels name this primary and could promote each other server, and those follow it.
    fn wait_for_order(&self, primary: usize) {
        let host = name(self.servers[primary].server.port);
        for sentinel in &self.sentinels {
            wait_until("a sentinel sees order", || {
                let group = sentinel.status_now().groups.remove(0);
                group.primary == host
                    && !group.primary_down
                    && group.has_quorum
                    && group.replicas.iter().all(|it| it.promotable)
            });
        }
        for (_, replica) in self.servers.iter().enumerate().filter(|(index, _)| *index != primary) {
            wait_until("a replica follows", || {
                replica.status_now().replication.is_some_and(|it| it.primary == host && it.linked)
            });
        }
    }

    fn write(&self, primary: usize, key: &str, replicas: usize) {
        let replies = try_client(&self.servers[primary])
            .unwrap()
            .pipeline([format!("SET {key} 1"), format!("WAIT {replicas} 0")]);
        assert_eq!(replies[0], "OK");
    }

    #[track_caller]
    fn assert_all_have(&self, keys: &str) {
        let count = keys.split(' ').count().to_string();
        self.servers.iter().for_each(|it| assert_eq!(run(it, &format!("EXISTS {keys}")), &*count));
    }
}

#[test]
fn members_serve_nothing_until_one_is_appointed() {
    let deployment = Deployment::start(&[]);
    let (server, sentinel) = (&deployment.servers[0], &deployment.sentinels[1]);
    assert_eq!((server.status_now().role(), sentinel.status_now().role()), (Role::Unassigned, Role::Sentinel));
    assert_eq!((server.get("/readyz").0, sentinel.get("/readyz").0, deployment.named_by(1)), (503, 503, None));
    for (line, code) in [("SET a 1", "-READONLY"), ("GET a", "-MASTERDOWN"), ("PSYNC ? -1", "-MASTERDOWN")] {
        assert!(run(server, line).to_string().starts_with(code), "{line}");
    }
    deployment.appoint(2);
    assert_eq!((server.get("/readyz").0, sentinel.get("/readyz").0), (200, 200));
    assert_eq!(deployment.try_to_appoint(0).unwrap_err().code(), Code::FailedPrecondition);
    assert_eq!(sentinel.metric("redis_sentinel_masters"), Some(1.0));
    let files =
        ["state", "sentinel.conf", "output.log"].map(|file| fs::read_to_string(sentinel.server.path(file)).unwrap());
    assert!(!files.concat().contains(PASSWORD) && files[1].lines().count() == 1);

    let mut misled = try_client(server).unwrap();
    assert!(misled.run("EVAL 'return redis.call(\"SET\", \"a\", 1)' 0").to_string().starts_with("-READONLY"));
    assert!(misled.is_closed());
}

#[test]
fn a_primary_that_restarts_empty_wipes_no_replica_and_a_sentinel_that_does_learns_again() {
    let mut deployment = Deployment::start(&[]);
    deployment.appoint(0);
    deployment.write(0, "old", 2);
    deployment.servers[0].server.kill();
    deployment.servers[0].server.start();
    let new = deployment.wait_for_successor(0);
    deployment.wait_for_order(new);
    deployment.assert_all_have("old");

    let id = run(&deployment.sentinels[0], "SENTINEL MYID");
    deployment.sentinels[0].server.kill();
    fs::remove_file(deployment.sentinels[0].server.path("state")).unwrap();
    deployment.start_sentinel(0);
    wait_until("it has learnt", || deployment.named_by(0) == Some(new));
    assert_eq!(run(&deployment.sentinels[0], "SENTINEL MYID"), id);
}

#[test]
fn a_primary_hands_over_on_request_and_on_sigterm_and_loses_no_write() {
    let deployment = Deployment::start(&[]);
    deployment.appoint(0);
    let hosts: Vec<_> = deployment.servers.iter().map(|it| name(it.server.port)).collect();
    let switch = || {
        let request =
            signed(api::SwitchoverRequest { group: "m".into(), from: hosts[0].clone(), to: hosts[2].clone() });
        deployment.sentinels[1].call(async |mut admin| admin.switchover(request).await).unwrap().primary
    };
    count_through(
        || try_client(&deployment.servers[deployment.named_by(0)?]),
        |more_writes| {
            let mut idle = try_client(&deployment.servers[0]).unwrap();
            more_writes();
            assert_eq!([switch(), switch()], [hosts[2].as_str(); 2]);
            assert!(idle.is_closed());
            deployment.wait_for_order(2);
            more_writes();
            deployment.servers[2].server.signal(Signal::SIGTERM);
            deployment.wait_for_successor(2);
            more_writes();
        },
    );
    wait_until("it has stopped", || deployment.servers[2].server.log().contains("bye bye"));
    assert!(!deployment.servers[2].server.log().contains("No replica has taken over"));
}

#[test]
fn a_stranger_at_a_members_address_gets_no_password_no_vote_and_no_replica() {
    let mut deployment = Deployment::start(&[]);
    deployment.appoint(0);
    deployment.write(0, "old", 2);
    // Each has the member's name and password, so that only the deployment tells them apart.
    for member in [&mut deployment.servers[0], &mut deployment.sentinels[2]] {
        member.server.kill();
        join(member, "theirs");
        let _ = fs::remove_file(member.server.path("state"));
    }
    let mut stranger = deployment.servers.remove(0);
    stranger.server.start();
    assert_eq!(run(&stranger, "REPLICAOF NO ONE"), "OK");
    deployment.start_sentinel(2);
    (0..2).for_each(|index| {
        assert_eq!(run(&deployment.sentinels[index], "SENTINEL SET m down-after-milliseconds 700"), "OK")
    });
    wait_until("a replica is named", || deployment.named_by(0).is_some());
    deployment.assert_all_have("old");
    assert_eq!(try_client(&stranger).unwrap().info("sync_full"), "0");
    assert!(!run(&stranger, "CLIENT LIST").to_string().contains("sentinel-"));
    assert_eq!((deployment.named_by(2), deployment.sentinels[2].status_now().groups[0].current_epoch), (None, 0));
    assert!(field(&run(&deployment.sentinels[0], "SENTINEL MASTER m"), "config-epoch").parse::<u64>().unwrap() > 41);
}

/// The old primary has the most writes, and the least recent.
#[test]
fn after_a_cold_start_from_dumps_or_logs_the_newest_copy_shows_as_such() {
    for options in [["--save", "3600 1"], ["--appendonly", "yes"]] {
        let mut deployment = Deployment::start(&options);
        deployment.appoint(0);
        deployment.write(0, "old", 2);
        let eras = |deployment: &Deployment, wanted: [usize; 3]| {
            let era = |index: usize| deployment.servers[index].status_now().replication.unwrap().era.to_string();
            let recorded = |index: usize| fs::read_to_string(deployment.servers[index].server.path("redshank.era"));
            wait_until("eras are recorded", || {
                (0..3).all(|it| recorded(it).is_ok_and(|text| text.starts_with(&era(wanted[it]))))
            });
        };
        eras(&deployment, [0; 3]);
        deployment.sentinels.iter_mut().for_each(|sentinel| sentinel.server.kill());
        assert_eq!(run(&deployment.servers[1], "REPLICAOF NO ONE"), "OK");
        deployment.write(1, "new", 0);
        deployment.write(0, &"doomed".repeat(1000), 1);
        eras(&deployment, [0, 1, 0]);
        for index in 0..3 {
            deployment.servers[index].server.terminate();
            deployment.servers[index].server.start();
            fs::remove_file(deployment.sentinels[index].server.path("state")).unwrap();
        }
        let age = |&index: &usize| {
            deployment.servers[index].status_now().replication.map(|it| (it.era, it.offset, it.was_primary))
        };
        assert_eq!((0..3).max_by_key(age), Some(1));
        assert!(age(&0) > age(&2));
        (0..3).for_each(|index| deployment.start_sentinel(index));
        deployment.send_roster();
        deployment.appoint(1);
        deployment.assert_all_have("old new");
    }
}

#[test]
fn a_running_server_joins_a_deployment_as_its_primary() {
    let mut servers = [(); 2].map(|()| Managed::prepare(&[SERVER_OPTIONS, &["--requirepass", PASSWORD]].concat()));
    join(&mut servers[1], "ours");
    servers.iter_mut().for_each(|member| member.server.start());
    let mut client = try_client(&servers[0]).unwrap();
    client.run("SET old 1");
    let text = format!("deployment-id ours\nmember-name {}", name(servers[0].server.port));
    servers[0].call(async |mut admin| admin.apply_config(signed(api::ApplyConfigRequest { text })).await).unwrap();
    let deployment = Deployment::around(servers.into());
    deployment.appoint(0);
    deployment.assert_all_have("old");
    assert_eq!(client.run("SET new 1"), "OK");
}

/// glibc reads the file that `HOSTALIASES` names before it asks DNS, and a pipe with no writer never lets it finish.
#[test]
fn a_failover_goes_ahead_while_every_lookup_hangs() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("aliases");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let mut deployment = Deployment::start(&[]);
    for member in deployment.servers.iter_mut().chain(&mut deployment.sentinels) {
        member.server.kill();
        member.server.spawn(|command| _ = command.env("HOSTALIASES", &pipe));
        member.server.wait_until_ready();
    }
    deployment.sentinels.iter().for_each(|sentinel| assert_eq!(run(sentinel, QUICK), "OK"));
    deployment.send_roster();
    deployment.appoint(0);
    deployment.write(0, "old", 2);
    deployment.servers.remove(0);
    let set = |sentinel| assert_eq!(run(sentinel, "SENTINEL SET m down-after-milliseconds 700"), "OK");
    deployment.sentinels.iter().for_each(set);
    wait_until("a replica is named", || deployment.named_by(0).is_some());
    deployment.write(deployment.named_by(0).unwrap(), "new", 1);
    deployment.assert_all_have("old new");
}

#[test]
fn a_replica_is_live_but_neither_ready_nor_promotable_until_its_sync_ends() {
    let deployment = Deployment::start(&["--repl-diskless-sync-delay", "3600"]);
    wait_until("it is appointed", || deployment.try_to_appoint(0).is_ok());
    let replica = &deployment.servers[1];
    wait_until("it follows", || replica.status_now().role() == Role::Replica);
    assert_eq!((replica.get("/livez").0, replica.get("/readyz").0), (200, 503));
    assert!(run(&deployment.sentinels[0], "SENTINEL FAILOVER m").to_string().starts_with("-NOGOODSLAVE"));
    run(&deployment.servers[0], "CONFIG SET repl-diskless-sync-delay 0");
    deployment.wait_for_order(0);
    assert_eq!(replica.get("/readyz").0, 200);
}
