//! A sentinel's commands and its file, beside Valkey's.

use std::fs;

use super::{Group, field, launch, names, prepare_sentinel};
use crate::harness::{Client, Program, Server, free_port, redshank, wait_until};

const IDS: [&str; 2] = ["aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"];

#[test]
fn replies_and_errors_are_valkeys() {
    let (ours, Some(valkey)) = (Program::redshank(), Program::valkey()) else { return };
    let group = Group::start(&[&ours; 2], &[&ours, &valkey], "");
    let both = |line: &str| [0, 1].map(|index| group.sentinels[index].client().pipeline(["HELLO 3", line]).remove(1));
    let [ours, theirs] = both("SENTINEL MASTER m");
    assert_eq!(names(&ours), names(&theirs));
    for line in ["SENTINEL PRIMARIES", "SENTINEL SLAVES m", "SENTINEL SENTINELS m"] {
        let [ours, theirs] = both(line);
        assert_eq!(names(&ours.items()[0]), names(&theirs.items()[0]), "{line}");
    }
    assert_eq!(group.sentinels[0].run("INFO sentinel"), group.sentinels[1].run("INFO sentinel"));
    let [ours, theirs] = both("HELLO 3");
    assert_eq!((names(&ours), field(&ours, "mode")), (names(&theirs), "sentinel".into()));
    let subcommands = format!(
        "master x; set m foo 1; set m quorum 0; set m quorum; set m down-after-milliseconds x; set x quorum 1; \
         set m notification-script /x; set m parallel-syncs 2 failover-timeout 9000; monitor m 127.0.0.1 1 1; \
         monitor n foo 1 1; monitor n 127.0.0.1 x 1; monitor n 127.0.0.1 1 0; monitor n 127.0.0.1 1 x; \
         monitor n 127.0.0.1 {0} 2; get-master-addr-by-name n; ckquorum n; failover n; remove n; remove n; ckquorum m; \
         config set foo 1; config set announce-port x; config set announce-port; config foo x; config get *; \
         config set announce-port 1 announce-port 2; config set loglevel warning resolve-hostnames yes; config get *; \
         failover m x; failover x; simulate-failure help; simulate-failure x; debug foo 1; debug ping-period x; debug; \
         get-master-addr-by-name x; get-primary-addr-by-name m; reset x*; foo; pending-scripts; flushconfig; \
         is-master-down-by-addr 127.0.0.1 {1} 0 *; is-master-down-by-addr 127.0.0.1 {0} 5 {2}; \
         is-master-down-by-addr 127.0.0.1 {1} 5 {2}; is-master-down-by-addr 127.0.0.1 {1} 5 {3}; \
         is-master-down-by-addr 127.0.0.1 {1} x *",
        free_port(),
        group.servers[0].port,
        IDS[0],
        IDS[1],
    );
    let others = ["ROLE", "PUBLISH a b", "PUBLISH __sentinel__:hello nonsense", "GET a", "CONFIG GET port", "PING"];
    for line in subcommands.split("; ").map(|rest| format!("SENTINEL {rest}")).chain(others.map(String::from)) {
        let [ours, theirs] = both(&line);
        assert_eq!(ours, theirs, "{line}");
    }
}

pub fn lone_sentinel(file: &str) -> Server {
    let mut sentinel = prepare_sentinel(&Program::redshank(), file, &[]);
    launch(&mut sentinel);
    sentinel
}

#[test]
fn a_vote_outlasts_a_kill_and_none_is_given_that_cannot_be_saved() {
    let port = free_port();
    let mut sentinel = lone_sentinel(&format!("# Mine\r\nsentinel monitor m 127.0.0.1 {port} 2\r\n"));
    let ask = |sentinel: &Server, epoch, id| {
        let reply = sentinel.run(&format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} {epoch} {id}"));
        (reply.items()[1].to_string(), reply.items()[2].int())
    };
    let id = sentinel.run("SENTINEL MYID");
    assert_eq!(ask(&sentinel, 7, IDS[0]), (IDS[0].into(), 7));
    sentinel.kill();
    launch(&mut sentinel);
    assert_eq!((ask(&sentinel, 7, IDS[1]), sentinel.run("SENTINEL MYID")), (("*".into(), 7), id));
    let file = sentinel.path("sentinel.conf");
    assert!(fs::read_to_string(&file).unwrap().starts_with("# Mine\r\n"));

    fs::remove_file(&file).and_then(|()| fs::create_dir(&file)).unwrap();
    assert_eq!(ask(&sentinel, 8, IDS[1]), ("*".into(), 7));
    assert!(sentinel.run("SENTINEL FLUSHCONFIG").is_error());
    fs::remove_dir(&file).unwrap();
    assert_eq!(sentinel.run("SENTINEL FLUSHCONFIG"), "OK");
    assert_eq!(ask(&sentinel, 8, IDS[0]), (IDS[1].into(), 8));
}

#[test]
fn each_kind_of_sentinel_starts_from_the_file_that_the_other_wrote() {
    let (ours, Some(valkey)) = (Program::redshank(), Program::valkey()) else { return };
    let mut group = Group::start(&[&ours; 2], &[&ours, &valkey], "sentinel parallel-syncs m 4\n");
    group.lose(0);
    for (sentinel, program) in group.sentinels.iter_mut().zip([valkey, ours]) {
        let state = |sentinel: &Server| {
            let primary = sentinel.run("SENTINEL MASTER m");
            let fields =
                ["port", "config-epoch", "num-slaves", "num-other-sentinels", "parallel-syncs", "failover-timeout"];
            (sentinel.run("SENTINEL MYID"), fields.map(|name| field(&primary, name)))
        };
        wait_until("the failover is over", || field(&sentinel.run("SENTINEL MASTER m"), "flags") == "master");
        let before = state(sentinel);
        sentinel.terminate();
        sentinel.program = program;
        launch(sentinel);
        assert_eq!(state(sentinel), before);
    }
}

#[test]
fn a_bad_start_is_refused_with_its_cause() {
    let refusal = |file| prepare_sentinel(&Program::redshank(), file, &[]).fail_to_start();
    assert!(
        refusal("\nsentinel auth-pass m hunter2").contains("sentinel.conf:2: sentinel: no `sentinel monitor` line")
    );
    assert!(
        refusal("sentinel monitor m 127.0.0.1 1 1\nsentinel notification-script m absent").contains("not executable")
    );
    assert!(Program::redshank().prepare(&["--sentinel"]).fail_to_start().contains("needs a configuration file"));
    assert!(
        Program::redshank().prepare(&["--sentinel", "myid", IDS[0]]).fail_to_start().contains("start with --sentinel")
    );
    assert!(redshank(&[]).run("SENTINEL MASTERS").is_error());
}

#[test]
fn a_server_that_is_known_by_name_and_by_address_is_one_server() {
    let primary = redshank(super::SERVER_OPTIONS);
    let replica = redshank(&["--replicaof", "localhost", &primary.port.to_string()]);
    let sentinel = lone_sentinel(&format!(
        "sentinel resolve-hostnames yes\nsentinel monitor m 127.0.0.1 {0} 1\nsentinel known-replica m localhost {0}\n\
         sentinel known-replica m localhost {1}\nsentinel known-replica m 127.0.0.1 {1}",
        primary.port, replica.port
    ));
    wait_until("one replica is left", || field(&sentinel.run("SENTINEL MASTER m"), "num-slaves") == "1");
    assert_eq!(field(&sentinel.run("SENTINEL REPLICAS m").items()[0], "name"), format!("127.0.0.1:{}", replica.port));
}

#[test]
fn a_link_named_redis_sentinel_starts_one_also_as_a_daemon() {
    let mut starter = prepare_sentinel(&Program::redshank(), "daemonize yes\npidfile pid\n", &[]);
    starter.arguments.retain(|argument| argument != "--sentinel");
    std::os::unix::fs::symlink(&starter.program.0, starter.path("redis-sentinel")).unwrap();
    starter.program = Program(starter.path("redis-sentinel"));
    starter.spawn(|_| {});
    assert!(starter.wait_for_exit().success());
    wait_until("it listens", || Client::try_connect(starter.port).is_ok());
    let mut client = starter.client();
    let role = client.run("ROLE");
    client.send("SHUTDOWN NOSAVE");
    assert!(client.is_closed());
    assert_eq!(role, "[sentinel, []]");
}
