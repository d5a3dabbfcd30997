//! Failovers and switchovers, among our own processes and with Valkey's.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
    thread,
};

use nix::sys::signal::Signal;

use super::{Group, QUICK, SERVER_OPTIONS, field, launch, prepare_sentinel};
use crate::{
    harness::{Client, Program, Value, free_port, redshank, wait_until},
    tls::Authority,
};

/// The primary is lost, its successor takes writes, and the old one returns as a replica.
fn survive_a_loss(servers: &Program, sentinels: [&Program; 3]) {
    let group = Group::start(&[servers; 3], &sentinels, "");
    assert_eq!(group.servers[0].client().pipeline(["SET old 1", "WAIT 2 0"])[1], "2");
    let mut events = group.sentinels[0].client();
    events.run("SUBSCRIBE +switch-master");
    let new = group.lose(0);
    let ports = [0, new].map(|index| group.servers[index].port);
    assert_eq!(events.read().items()[2].to_string(), format!("m 127.0.0.1 {} 127.0.0.1 {}", ports[0], ports[1]));
    assert_eq!(group.servers[new].run("SET new 1"), "OK");
    group.servers[0].signal(Signal::SIGCONT);
    group.wait_until_all_know(new);
    group.servers.iter().for_each(|it| wait_until("it has both keys", || it.run("EXISTS old new") == "2"));
}

#[test]
fn our_sentinels_fail_over_our_servers() {
    survive_a_loss(&Program::redshank(), [&Program::redshank(); 3]);
}

#[test]
fn clients_are_given_the_addresses_that_are_set_for_them() {
    let redshank = Program::redshank();
    let mut group = Group::start(&[&redshank; 2], &[&redshank], "");
    let [old, new] = [0, 1].map(|index| group.servers[index].port);
    let addresses = format!("127.0.0.1 {old} old.example 1 127.0.0.1 {new} new.example 2");
    group.sentinels[0].terminate();
    group.sentinels[0].arguments.extend(["--sentinel-client-addresses".into(), addresses]);
    group.start_sentinel(0);

    let (sentinel, mut events) = (&group.sentinels[0], group.sentinels[0].client());
    assert_eq!(sentinel.run("SENTINEL GET-MASTER-ADDR-BY-NAME m"), "[old.example, 1]");
    assert_eq!(field(&sentinel.run("SENTINEL MASTER m"), "ip"), "old.example");
    wait_until("the replica is described", || {
        let (replicas, names) = (sentinel.run("SENTINEL REPLICAS m"), ["name", "ip", "port", "master-host"]);
        names.map(|name| field(&replicas.items()[0], name)) == ["new.example:2", "new.example", "2", "old.example"]
    });
    events.run("SUBSCRIBE +switch-master");
    wait_until("it fails over", || sentinel.run("SENTINEL FAILOVER m") == "OK");
    assert_eq!(events.read().items()[2], "m old.example 1 new.example 2");
}

#[test]
fn our_sentinels_fail_over_valkey() {
    Program::valkey().into_iter().for_each(|valkey| survive_a_loss(&valkey, [&Program::redshank(); 3]));
}

#[test]
fn valkeys_sentinels_fail_over_our_servers() {
    Program::valkey().into_iter().for_each(|valkey| survive_a_loss(&Program::redshank(), [&valkey; 3]));
}

#[test]
fn redis_8s_sentinels_fail_over_our_servers() {
    Program::redis_8().into_iter().for_each(|redis| survive_a_loss(&Program::redshank(), [&redis; 3]));
}

/// Both of two sentinels must vote, and each kind gets to lead.
#[test]
fn a_mixed_quorum_elects_either_kind() {
    let (ours, Some(valkey)) = (Program::redshank(), Program::valkey()) else { return };
    let group = Group::start(&[&ours, &valkey], &[&ours, &valkey], "");
    for (leader, new) in [(0, 1), (1, 0)] {
        wait_until("it takes the request", || group.sentinels[leader].run("SENTINEL FAILOVER m COORDINATED") == "OK");
        group.wait_until_all_know(new);
        assert!(group.sentinels[leader].log().contains("+elected-leader"));
    }
    assert_eq!(group.lose(0), 1);
}

/// Counts up on whichever server a sentinel names, until told to stop. Every count must be the one after the last.
pub(super) fn count_through(primary: impl Fn() -> Option<Client> + Sync, during: impl FnOnce(&dyn Fn())) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, acknowledged) = (AtomicBool::new(false), AtomicI64::new(0));
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            while !is_over.load(Relaxed) {
                let mut client = primary();
                while let Some(Ok(count @ Value::Line(b':', _))) = client.as_mut().map(|it| it.try_run("INCR count"))
                    && !is_over.load(Relaxed)
                {
                    let last = acknowledged.swap(count.int(), Relaxed);
                    assert!(count.int() > last, "the count went from {last} to {count}");
                }
            }
        });
        let _stop = Stop(&is_over);
        during(&|| {
            let wanted = acknowledged.load(Relaxed) + 50;
            wait_until("more writes are acknowledged", || acknowledged.load(Relaxed) >= wanted || writer.is_finished());
        });
    });
}

#[test]
fn switchovers_under_writes_lose_nothing_and_drop_the_old_primarys_clients() {
    let ours = Program::redshank();
    let group = Group::start(&[&ours; 3], &[&ours; 3], "");
    count_through(
        || Client::try_connect(group.servers[group.named_by(0)].port).ok(),
        |more_writes| {
            for sentinel in 0..3 {
                let old = group.named_by(sentinel);
                let mut idle = group.servers[old].client();
                idle.run("PING");
                more_writes();
                wait_until("it takes the request", || {
                    group.sentinels[sentinel].run("SENTINEL FAILOVER m COORDINATED") == "OK"
                });
                assert!(idle.is_closed());
                group.wait_until_all_know(group.named_by(sentinel));
                assert_ne!(group.named_by(sentinel), old);
            }
            more_writes();
        },
    );
    assert_eq!(
        group.servers.iter().map(|server| server.client().info("sync_full")).collect::<Vec<_>>(),
        ["2", "0", "0"]
    );
}

#[test]
fn scripts_are_told_of_a_forced_failover_and_one_that_fails_is_run_again() {
    let folder = tempfile::tempdir().unwrap();
    let (script, output) = (folder.path().join("script"), folder.path().join("script.out"));
    let text =
        "#!/bin/sh\nif [ $1 = m ] && mkdir $0.tried 2>/dev/null; then exit 1; fi\nprintf '%s|' \"$@\" >>$0.out\n";
    fs::write(&script, text).unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    let lines =
        ["notification", "client-reconfig"].map(|kind| format!("sentinel {kind}-script m {}\n", script.display()));
    let ours = Program::redshank();
    let group = Group::start(&[&ours; 2], &[&ours], &lines.concat());
    assert_eq!(
        group.sentinels[0].client().pipeline(["SENTINEL DEBUG script-retry-delay 10", "SENTINEL FAILOVER m"]),
        ["OK"; 2]
    );
    let [from, to] = [0, 1].map(|index| group.servers[index].port);
    for told in [
        format!("+switch-master|m 127.0.0.1 {from} 127.0.0.1 {to}|"),
        format!("m|leader|start|127.0.0.1|{from}|127.0.0.1|{to}|"),
    ] {
        wait_until(&told, || fs::read_to_string(&output).is_ok_and(|text| text.contains(&told)));
    }
    group.wait_until_all_know(1);
}

#[test]
fn several_groups_fail_over_apart() {
    let pairs = [(); 2].map(|()| {
        let primary = redshank(SERVER_OPTIONS);
        let replica = redshank(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
        replica.wait_for_info("master_link_status", "up");
        assert_eq!(primary.client().pipeline(["SET key 1", "WAIT 1 0"])[1], "1");
        (primary, replica)
    });
    let file = format!(
        "sentinel monitor a 127.0.0.1 {} 1\nsentinel monitor b 127.0.0.1 {} 1",
        pairs[0].0.port, pairs[1].0.port
    );
    let mut sentinel = prepare_sentinel(&Program::redshank(), &file, &[]);
    launch(&mut sentinel);
    sentinel.run(QUICK);
    wait_until("it knows the replica", || sentinel.run("SENTINEL REPLICAS b").items().len() == 1);
    pairs[1].0.freeze();
    sentinel.run("SENTINEL SET b down-after-milliseconds 300");
    let port = |group| field(&sentinel.run(&format!("SENTINEL MASTER {group}")), "port");
    wait_until("b has failed over", || port("b") == pairs[1].1.port.to_string());
    assert_eq!(port("a"), pairs[0].0.port.to_string());
}

#[test]
fn a_failover_works_with_tls_passwords_a_user_host_names_and_a_renamed_command() {
    let (authority, ours, ports) = (Authority::new(), Program::redshank(), [(); 4].map(|()| free_port().to_string()));
    let tls = |index: usize| {
        let files = ["--tls-cert-file", "tls.crt", "--tls-key-file", "tls.key", "--tls-ca-cert-file", "ca.crt"];
        [&files[..], &["--tls-replication", "yes", "--tls-port", &ports[index], "--requirepass", "hunter1"]].concat()
    };
    let user = "watch on >hunter2 &__sentinel__:hello +slaveof +ping +subscribe +config|rewrite +publish +info +client";
    let mut servers = [0, 1].map(|index| {
        let options = ["--user", user, "--primaryauth", "hunter1", "--rename-command", "slaveof", "hunter3"];
        ours.prepare(&[SERVER_OPTIONS, &tls(index), &options, &["--replica-announce-ip", "localhost"]].concat())
    });
    servers[1].arguments.extend(["--replicaof", "localhost", &ports[0]].map(String::from));
    let file = format!(
        "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\nsentinel announce-ip localhost\n\
         sentinel monitor m localhost {} 2\nsentinel auth-user m watch\nsentinel auth-pass m hunter2\n\
         sentinel rename-command m slaveof hunter3\n",
        ports[0]
    );
    let mut sentinels = [2, 3].map(|index| prepare_sentinel(&ours, &file, &tls(index)));
    servers.iter().chain(&sentinels).for_each(|process| authority.equip(process));
    servers.iter_mut().for_each(|server| server.start());
    sentinels.iter_mut().for_each(launch);
    let ask = |index: usize, line: &str| sentinels[index].client().pipeline(["AUTH hunter1", line]).remove(1);
    (0..2).for_each(|index| assert_eq!(ask(index, QUICK), "OK"));
    for index in 0..2 {
        wait_until("it knows the group", || {
            let is_linked =
                ask(index, "SENTINEL REPLICAS m").items().iter().any(|it| field(it, "master-link-status") == "ok");
            is_linked && field(&ask(index, "SENTINEL MASTER m"), "num-other-sentinels") == "1"
        });
    }
    servers[0].kill();
    (0..2)
        .for_each(|index| assert_eq!(ask(index, "SENTINEL SET m down-after-milliseconds 700 auth-pass hunter2"), "OK"));
    let successor = format!("[localhost, {}]", ports[1]);
    wait_until("both name the replica", || {
        (0..2).all(|index| ask(index, "SENTINEL GET-MASTER-ADDR-BY-NAME m") == &*successor)
    });
    assert!(sentinels.iter().all(|sentinel| !sentinel.log().contains("hunter")));
}
