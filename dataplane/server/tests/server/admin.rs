//! The HTTP port and the gRPC admin API.

use std::{fs, io::Read, net::TcpStream, process::Command};

use redshank_proto::v1::{self as api, Phase};
use tonic::Code;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::harness::{
    PATIENCE,
    admin::{Managed, TOKEN, signed, with_header},
    redshank, wait_until,
};

#[test]
fn metrics_count_what_clients_did() {
    let managed = Managed::start(&["--threads", "2", "--maxmemory", "100mb"]);
    managed.server.client().pipeline(["SELECT 3", "SET a x EX 1000", "SET b 1", "GET a", "GET c", "INCR a", "GET"]);
    let expected = [
        ("redis_up", 1),
        ("redshank_threads", 2),
        ("redis_memory_max_bytes", 100 << 20),
        ("redis_rdb_last_bgsave_status", 1),
        ("redis_rdb_changes_since_last_save", 2),
        ("redis_keyspace_misses_total", 1),
        (r#"redis_db_keys{db="db0"}"#, 0),
        (r#"redis_db_keys{db="db3"}"#, 2),
        (r#"redis_db_keys_expiring{db="db3"}"#, 1),
        (r#"redis_errors_total{err="ERR"}"#, 2),
        (r#"redis_commands_total{cmd="set"}"#, 2),
        (r#"redis_commands_failed_calls_total{cmd="incr"}"#, 1),
        (r#"redis_commands_rejected_calls_total{cmd="get"}"#, 1),
        (r#"redis_commands_latencies_usec_count{cmd="get"}"#, 2),
        (r#"redis_commands_latencies_usec_bucket{cmd="get",le="17179869.184"}"#, 2),
    ];
    for (series, value) in expected {
        assert_eq!(managed.metric(series), Some(value.into()), "{series}");
    }
}

/// It also fails when a field of INFO that a metric comes from is renamed.
#[test]
#[cfg(target_os = "linux")]
fn the_manual_lists_exactly_the_metrics_that_there_are() {
    // The middle of a chain has the metrics of a primary and of a replica.
    let primary = redshank(&[]);
    let managed = Managed::start(&["--appendonly", "yes", "--replicaof", "127.0.0.1", &primary.port.to_string()]);
    let _replica = redshank(&["--replicaof", "127.0.0.1", &managed.server.port.to_string()]);
    managed.server.wait_for_info("master_link_status", "up");
    managed.server.wait_for_info("connected_slaves", "1");
    let link = format!(r#"redis_master_link_up{{master_host="127.0.0.1",master_port="{}"}}"#, primary.port);
    assert_eq!(managed.metric(&link), Some(1.0));
    managed.server.client().pipeline(["PING", "GET"]);
    let node =
        Managed::start(&["--cluster-enabled", "yes", "--cluster-port", &crate::harness::free_port().to_string()]);
    assert_eq!(node.metric("redis_cluster_state"), Some(0.0));
    let mut sentinel = Managed::prepare(&[]);
    sentinel.server.arguments.splice(..0, ["sentinel.conf".into(), "--sentinel".into()]);
    let line = format!("sentinel monitor m 127.0.0.1 {} 1", primary.port);
    std::fs::write(sentinel.server.path("sentinel.conf"), line).unwrap();
    sentinel.server.spawn(|_| {});
    crate::harness::wait_until("the sentinel serves", || sentinel.metric("redis_sentinel_masters").is_some());
    let leader = Managed::start(crate::quorum::OPTIONS);
    let port = leader.server.port.to_string();
    let _members = [(); 2].map(|()| redshank(&[crate::quorum::OPTIONS, &["--replicaof", "127.0.0.1", &port]].concat()));
    crate::quorum::wait_until_whole(&leader.server, 3);
    leader.server.run("SET key value");
    let page = [&managed, &node, &sentinel, &leader].map(|it| it.get("/metrics").1).concat();
    let manual = include_str!("../../../../docs/monitoring.md");
    let (manual, _archivers) = manual.split_once("An [archiver]").unwrap();
    let mut served: Vec<_> = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let rows = manual.lines().filter(|line| line.starts_with("| `redis_") || line.starts_with("| `redshank_"));
    let cells = rows.filter_map(|line| line.split('|').nth(1));
    let mut listed: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    served.sort_unstable();
    served.dedup();
    listed.sort_unstable();
    assert_eq!(served, listed);
}

#[test]
fn a_scripts_error_code_stays_inside_its_label() {
    let managed = Managed::start(&[]);
    managed.server.client().call(&["EVAL", r#"return {err = 'A"}\\ b'}"#, "0"]);
    assert_eq!(managed.metric(r#"redis_errors_total{err="A\"}\\"}"#), Some(1.0));
}

#[test]
fn bad_requests_and_idle_connections_do_not_starve_a_probe() {
    let managed = Managed::start(&[]);
    assert_eq!(managed.get("/other").0, 404);
    assert_eq!(managed.exchange(b"POST /metrics HTTP/1.1\r\n\r\n").unwrap().0, 405);
    assert_eq!(managed.exchange(b"*1\r\n$4\r\nPING\r\n").unwrap().0, 400);
    assert_ne!(managed.get(&format!("/livez?{}", "x".repeat(100_000))).0, 200);
    let mut idle: Vec<_> = (0..100).map(|_| TcpStream::connect(("127.0.0.1", managed.http)).unwrap()).collect();
    assert_eq!(managed.get("/livez"), (200, "ok\n".into()));
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[tokio::test]
async fn all_but_save_is_answered_while_the_dump_loads() {
    let mut managed = Managed::start(&[]);
    managed.server.client().pipeline(["SET key value", "SAVE"]);
    managed.server.kill();
    // A pipe in the dump's place keeps the server loading until the test fills it.
    let path = managed.server.path("dump.rdb");
    let dump = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    managed.server.spawn(|_| {});
    wait_until("it is live", || managed.get("/livez").0 == 200);

    assert_eq!(managed.get("/readyz"), (503, "loading\n".into()));
    assert_eq!(managed.metric("redis_loading_dump_file"), Some(1.0));
    assert_eq!(managed.health().await, ServingStatus::NotServing);
    assert_eq!(managed.admin().save(signed(api::SaveRequest {})).await.unwrap_err().code(), Code::Unavailable);
    let mut updates = managed.admin().watch_status(signed(api::WatchStatusRequest {})).await.unwrap().into_inner();
    assert_eq!(updates.message().await.unwrap().unwrap().status.unwrap().phase(), Phase::Loading);

    fs::write(&path, dump).unwrap();
    let status = loop {
        let update = tokio::time::timeout(PATIENCE, updates.message()).await.unwrap();
        let status = update.unwrap().unwrap().status.unwrap();
        if status.phase() != Phase::Loading {
            break status;
        }
    };
    assert_eq!((status.phase(), status.keys), (Phase::Serving, Some(1)));
    assert_eq!(managed.get("/readyz").0, 200);
    assert_eq!(managed.health().await, ServingStatus::Serving);
}

#[tokio::test]
async fn a_script_that_never_ends_holds_up_no_scrape() {
    for threshold in ["1", "3600000"] {
        let managed = Managed::start(&["--threads", "1", "--busy-reply-threshold", threshold]);
        let mut client = managed.server.client();
        client.call(&["SET", "key", "value"]);
        client.send(r#"EVAL "redis.call('SET', 'unfinished', 1) while true do end" 0"#);
        wait_until("the script runs", || managed.metric(r#"redis_commands_total{cmd="set"}"#) == Some(2.0));
        assert_eq!(managed.metric(r#"redis_db_keys{db="db0"}"#), Some(1.0));
        assert!(managed.metric("redis_memory_used_bytes").unwrap() > 0.0);
        assert_eq!((managed.get("/livez").0, managed.status().await.keys), (200, Some(1)));
    }
}

#[tokio::test]
async fn every_call_but_health_needs_the_token() {
    let managed = Managed::start(&[]);
    for header in ["", "Bearer ", TOKEN, "Bearer the-admin-toke", "Bearer the-admin-tokens", "Basic  the-admin-token"] {
        let refusal = managed.admin().save(with_header(api::SaveRequest {}, header)).await.unwrap_err();
        assert_eq!(refusal.code(), Code::Unauthenticated, "{header}");
    }
    assert_eq!(managed.admin().get_status(api::GetStatusRequest {}).await.unwrap_err().code(), Code::Unauthenticated);
    assert!(!managed.server.path("dump.rdb").exists());
    assert_eq!(managed.status().await.run_id, managed.server.info("run_id"));
    assert!(!managed.server.log().contains(TOKEN));
}

#[tokio::test]
async fn strangers_cannot_displace_a_connection_that_has_shown_the_token() {
    let managed = Managed::start(&[]);
    let mut updates = managed.admin().watch_status(signed(api::WatchStatusRequest {})).await.unwrap().into_inner();
    updates.message().await.unwrap();
    let mut idle: Vec<_> = (0..100).map(|_| TcpStream::connect(("127.0.0.1", managed.grpc)).unwrap()).collect();
    idle[0].set_read_timeout(Some(PATIENCE)).unwrap();
    idle[0].read_to_end(&mut Vec::new()).unwrap();
    // A shutdown that cannot save changes the phase, and leaves the server running.
    fs::create_dir(managed.server.path("dump.rdb")).unwrap();
    assert!(managed.server.run("SHUTDOWN SAVE").is_error());
    assert!(updates.message().await.unwrap().is_some());
}

#[tokio::test]
async fn a_watcher_learns_of_each_change_of_role() {
    let (managed, primary) = (Managed::start(&[]), redshank(&[]));
    let mut updates = managed.admin().watch_status(signed(api::WatchStatusRequest {})).await.unwrap().into_inner();
    let mut next = async || tokio::time::timeout(PATIENCE, updates.message()).await.unwrap().unwrap().unwrap().status;
    assert_eq!(next().await.unwrap().role(), api::Role::Primary);
    for (target, role) in
        [(format!("127.0.0.1 {}", primary.port), api::Role::Replica), ("NO ONE".into(), api::Role::Primary)]
    {
        assert_eq!(managed.server.run(&format!("REPLICAOF {target}")), "OK");
        while next().await.unwrap().role() != role {}
    }
}

#[tokio::test]
async fn reflection_lists_the_services() {
    let managed = Managed::start(&[]);
    let list =
        ServerReflectionRequest { message_request: Some(MessageRequest::ListServices("".into())), host: "".into() };
    let mut client = ServerReflectionClient::new(managed.channel());
    let mut replies = client.server_reflection_info(signed(tokio_stream::once(list))).await.unwrap().into_inner();
    let reply = replies.message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = reply else { panic!("{reply:?}") };
    for name in ["redshank.admin.v1.Admin", "grpc.health.v1.Health"] {
        assert!(list.service.iter().any(|service| service.name == name), "{list:?}");
    }
}

#[tokio::test]
async fn a_configuration_is_checked_and_not_applied() {
    let managed = Managed::start(&[]);
    let check = async |text: &str| {
        managed.admin().check_config(signed(api::CheckConfigRequest { text: text.into(), users: String::new() })).await
    };
    let problems = check("maxclients 7\nhz fast\ninclude token\n").await.unwrap().into_inner().problems;
    let blamed: Vec<_> = problems.iter().map(|problem| (problem.line, problem.setting.as_str())).collect();
    assert_eq!(blamed, [(2, "hz"), (3, "include")]);
    assert_eq!(check("maxclients 7\n").await.unwrap().into_inner().problems, []);
    assert_ne!(managed.server.info("maxclients"), "7");
    assert_eq!(check(&"#".repeat(2 << 20)).await.unwrap_err().code(), Code::OutOfRange);
}

#[tokio::test]
async fn save_answers_when_the_data_is_on_disk_or_says_why_it_is_not() {
    let mut managed = Managed::start(&[]);
    managed.server.run("SET key value");
    fs::create_dir(managed.server.path("dump.rdb")).unwrap();
    let failure = managed.admin().save(signed(api::SaveRequest {})).await.unwrap_err();
    assert_eq!(failure.code(), Code::Internal);
    let persistence = managed.status().await.persistence.unwrap();
    assert_eq!((persistence.last_save_error.as_str(), persistence.unsaved_changes), (failure.message(), 1));

    fs::remove_dir(managed.server.path("dump.rdb")).unwrap();
    let saved = managed.admin().save(signed(api::SaveRequest {})).await.unwrap().into_inner();
    assert_eq!(saved.persistence.unwrap().unsaved_changes, 0);
    managed.server.kill();
    managed.server.start();
    assert_eq!(managed.server.run("GET key"), "value");
}

#[test]
fn a_bad_token_or_a_taken_port_stops_the_start() {
    let mut managed = Managed::prepare(&[]);
    for token in ["\n", "two words"] {
        fs::write(managed.server.path("token"), token).unwrap();
        assert!(managed.server.fail_to_start().contains("admin-token-file: the token must be"));
    }
    fs::write(managed.server.path("token"), TOKEN).unwrap();
    let _taken = std::net::TcpListener::bind(("127.0.0.1", managed.http)).unwrap();
    assert!(managed.server.fail_to_start().contains("http-port: "));
}

#[test]
fn a_new_version_of_the_file_is_applied_whole_or_not_at_all() {
    let mut managed = Managed::prepare(&["--maxclients", "77"]);
    managed.server.arguments.insert(0, "redis.conf".into());
    fs::write(managed.server.path("redis.conf"), "maxmemory 1gb\ntimeout 50\n").unwrap();
    managed.server.start();
    let apply = |text: &str| {
        let request = signed(api::ApplyConfigRequest { text: text.into() });
        managed.call(async |mut admin| admin.apply_config(request).await).unwrap()
    };
    let state = || {
        (managed.server.run("CONFIG GET maxmemory timeout maxclients").to_string(), managed.status_now().config_digest)
    };
    let before = state();
    assert_eq!(apply("maxmemory 2gb\ndatabases 3\n").need_restart, ["databases"]);
    assert_eq!(apply("maxmemory 2gb\ntimeout soon\n").problems[0].line, 2);
    assert_eq!(apply("maxmemory 2gb\nsentinel monitor m\n").problems[0].setting, "sentinel");
    assert_eq!(state(), before);
    assert_eq!(apply(""), api::ApplyConfigResponse::default());
    let empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    assert_eq!(state(), ("[maxclients, 77, maxmemory, 0, timeout, 0]".into(), empty.into()));
}

#[test]
fn a_client_s_change_to_a_setting_of_the_file_is_reported_and_put_back() {
    let mut managed = Managed::prepare(&["--timeout", "70"]);
    managed.server.arguments.insert(0, "redis.conf".into());
    fs::write(managed.server.path("redis.conf"), "appendonly yes\ntimeout 50\n  SLAVE-PRIORITY 100\n").unwrap();
    managed.server.start();
    assert_eq!(managed.status_now().changed_settings, [""; 0]);
    assert_eq!(managed.server.run("CONFIG SET appendonly no replica-priority 5 maxmemory 1gb"), "OK");
    let text = "appendonly yes\ntimeout 50\nreplica-priority 100\nmaxclients 9\n".into();
    managed.call(async |mut admin| admin.apply_config(signed(api::ApplyConfigRequest { text })).await).unwrap();
    assert_eq!(managed.status_now().changed_settings, ["appendonly", "replica-priority"]);

    managed.call(async |mut admin| admin.restore_settings(signed(api::RestoreSettingsRequest {})).await).unwrap();
    let value = |name| managed.server.run(&format!("CONFIG GET {name}")).items()[1].to_string();
    let values = ["appendonly", "replica-priority", "timeout", "maxmemory"].map(value);
    assert_eq!(values, ["yes", "100", "70", "1073741824"]);
    assert_eq!(managed.status_now().changed_settings, [""; 0]);
}

#[test]
fn the_settings_with_which_a_copy_has_stopped_the_writes_are_not_put_back() {
    let mut managed = Managed::prepare(&[]);
    managed.server.arguments.insert(0, "redis.conf".into());
    fs::write(managed.server.path("redis.conf"), "min-replicas-to-write 0\nmin-replicas-max-lag 5\n").unwrap();
    managed.server.start();
    managed.server.run("CONFIG SET min-replicas-max-lag 10 min-replicas-to-write 1000000");
    managed.call(async |mut admin| admin.restore_settings(signed(api::RestoreSettingsRequest {})).await).unwrap();
    assert!(managed.server.run("SET key value").to_string().starts_with("-NOREPLICAS"));
    assert_eq!(managed.status_now().changed_settings, [""; 0]);
}

#[test]
fn the_top_has_the_biggest_keys_of_every_database_and_the_slowest_commands() {
    let managed = Managed::start(&["--slowlog-log-slower-than", "50000"]);
    let requests =
        ["DEBUG POPULATE 5000", "SETRANGE big 90000 x", "SELECT 3", "SETRANGE bigger 900000 x", "DEBUG SLEEP 0.5"];
    managed.server.client().pipeline(requests);
    let top = |count| managed.call(async |mut admin| admin.get_top(signed(api::GetTopRequest { count })).await);
    let api::GetTopResponse { commands, keys } = top(2).unwrap();
    let found: Vec<_> = keys.iter().map(|it| (&it.key[..], it.database, &*it.kind)).collect();
    assert_eq!(found, [(&b"bigger"[..], 3, "string"), (b"big", 0, "string")]);
    assert!(keys[0].memory_bytes > 900_000);
    assert!(commands.iter().any(|it| it.arguments[1] == b"SLEEP" && it.microseconds >= 500_000));
    assert_eq!((top(0).unwrap().keys.len(), top(1001).unwrap_err().code()), (0, Code::InvalidArgument));
}

#[test]
fn hot_keys_are_found_beside_a_users_own_watch() {
    let managed = Managed::start(&[]);
    managed.server.run("HOTKEYS START METRICS 1 CPU");
    let hot = |milliseconds| {
        let request = api::GetHotKeysRequest { count: 1, milliseconds };
        managed.call(async |mut admin| admin.get_hot_keys(signed(request)).await)
    };
    let (port, is_done) = (managed.server.port, std::sync::atomic::AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = crate::harness::Client::connect(port);
            wait_until("it is found", || {
                client.run("GET hot").is_null() && is_done.load(std::sync::atomic::Ordering::SeqCst)
            });
        });
        wait_until("it is found", || hot(100).unwrap().keys.iter().any(|it| it.key == b"hot" && it.microseconds > 0));
        is_done.store(true, std::sync::atomic::Ordering::SeqCst);
    });
    assert_eq!(hot(60_001).unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(managed.server.run("HOTKEYS STOP"), "OK");
}
