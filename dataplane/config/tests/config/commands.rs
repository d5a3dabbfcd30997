use std::collections::HashSet;

use redshank_config::{Config, EvictionPolicy, KeyspaceEvents, is_secret};

use crate::{set, start, value};

#[test]
fn values_read_back_in_their_normal_form() {
    for (name, given, shown) in [
        ("maxmemory", "1Kb", "1024"),
        ("maxmemory", "2g", "2000000000"),
        ("maxmemory", "18446744073709551615", "18446744073709551615"),
        ("HZ", "9999", "500"),
        ("hz", "0", "1"),
        ("lua-time-limit", "7", "7"),
        ("maxmemory-policy", "ALLKEYS-lru", "allkeys-lru"),
        ("notify-keyspace-events", "KEA", "AKE"),
        ("notify-keyspace-events", "AKEnm", "AnKEm"),
        ("notify-keyspace-events", "ndmtEKexzhsl$", "$lshzxetdnKEm"),
        ("shutdown-on-sigint", "force now default save", "save now force"),
        ("latency-tracking-info-percentiles", "50.0 1.23456789 0", "50 1.234568 0"),
        (
            "client-output-buffer-limit",
            "replica 1mb 1k 1",
            "normal 0 0 0 slave 1048576 1000 1 pubsub 33554432 8388608 60",
        ),
        ("tls-protocols", "tlsv1.3 TLSv1.2", "TLSv1.2 TLSv1.3"),
        ("save", "", ""),
        ("maxmemory-clients", "5%", "5%"),
        ("maxmemory-clients", "1mb", "1048576"),
        ("repl-diskless-load", "flushdb", "flush-before-load"),
        ("cluster-slot-stats-enabled", "cpu net", "yes"),
        ("repl-backlog-size", "1mb", "1048576"),
    ] {
        assert_eq!(value(&set(&Config::default(), name, given).unwrap(), name), shown, "{name} {given}");
    }
}

#[test]
fn bad_values_are_refused_with_the_cause() {
    for (name, given, cause) in [
        ("port", "99999", "argument must be between 0 and 65535 inclusive"),
        ("hz", "+1", "argument couldn't be parsed into an integer"),
        ("maxmemory", "-1", "argument must be a memory value"),
        ("maxmemory", "", "argument must be a memory value"),
        ("maxmemory", "99999999999gb", "argument must be a memory value"),
        ("save", "0 1", "Invalid save parameters"),
        ("save", "1", "Invalid save parameters"),
        ("databases", "1", "can't set immutable config"),
        ("DIR", "/", "can't set protected config"),
        ("activedefrag", "1", "argument must be 'yes' or 'no'"),
        ("maxmemory", "100Mi", "argument must be a memory value; did you mean 100mb?"),
        ("maxmemory", "1.5 GB", "argument must be a memory value; did you mean 1536mb?"),
        ("maxmemory", "2T", "argument must be a memory value; did you mean 2000g?"),
        ("maxmemory-clients", "1GiB", "argument must be a memory or percent value; did you mean 1gb?"),
        ("maxmemory-clients", "101%", "percentage argument must be less or equal to 100"),
        ("bind-source-addr", "here", "argument must be an IP address"),
        ("notify-keyspace-events", "KShT", "Redshank sends no events about a hash's fields; leave out 'S'"),
        ("cluster-slot-stats-enabled", "cpu mem", "Redshank does not count a slot's memory; leave out 'mem'"),
        (
            "aof-load-corrupt-tail-max-size",
            "4096",
            "Redshank cuts damage off a log only with `redshank check --fix`; leave this at '0'",
        ),
        ("availability-zone", "a\r\nrole:x", "argument must be UTF-8 text without control characters"),
        ("tls-port", "1", "it needs tls-cert-file and tls-key-file"),
    ] {
        let wanted = format!("CONFIG SET failed (possibly related to argument '{name}') - {cause}");
        assert_eq!(set(&Config::default(), name, given), Err(wanted));
    }
    for name in ["nope", "include", "loadmodule"] {
        let wanted = format!("Unknown option or number of arguments for CONFIG SET - '{name}'");
        assert_eq!(set(&Config::default(), name, "1"), Err(wanted));
    }
}

#[test]
fn several_pairs_change_typed_fields_together() {
    let pairs: [(&[u8], &[u8]); 4] = [
        (b"maxmemory-policy", b"volatile-ttl"),
        (b"notify-keyspace-events", b"Kx"),
        (b"dbfilename", b"a.rdb"),
        (b"io-threads", b"4"),
    ];
    let changed = Config::default().with_changes(&pairs, true).unwrap();
    assert_eq!(changed.config.maxmemory_policy, EvictionPolicy::VolatileTtl);
    assert_eq!(changed.config.notify_keyspace_events, KeyspaceEvents::KEYSPACE | KeyspaceEvents::EXPIRED);
    assert_eq!(changed.config.dbfilename.to_str(), Some("a.rdb"));
    assert!(matches!(&changed.notices[..], [notice] if notice.ends_with(": io-threads")));

    let twice = Config::default().with_changes(&[(b"hz", b"x"), (b"HZ", b"2")], false).unwrap_err();
    assert!(twice.to_string().ends_with("'HZ') - duplicate parameter"));
    assert!(Config::default().with_changes(&[(b"dbfilename", b"../a.rdb")], true).is_err());
}

#[test]
fn patterns_match_old_names_and_skip_hidden_ones() {
    let config = Config::default();
    let names = |pattern: &str| config.get(pattern.as_bytes()).into_iter().map(|pair| pair.0).collect::<Vec<_>>();
    assert_eq!(names("HASH-max-*-entries"), ["hash-max-listpack-entries", "hash-max-ziplist-entries"]);
    assert_eq!(names("key-load*"), [""; 0]);
    assert_eq!(names("key-load-delay"), ["key-load-delay"]);
    assert_eq!(names("*").len(), names("*").into_iter().collect::<HashSet<_>>().len());
}

#[test]
fn every_setting_accepts_its_own_default() {
    let default = start(&[]).unwrap().config;
    for (name, value) in default.get(b"*") {
        let config = start(&[&format!("--{name}"), str::from_utf8(&value).unwrap()]).unwrap().config;
        assert_eq!(config, default, "{name}");
    }
}

#[test]
fn secrets_stay_out_of_debug_output() {
    let args = ["--requirepass", "zq1", "--masterauth", "zq1", "--user", "a", ">zq1", "--rename-command", "get", "zq1"];
    let shown = format!("{:?}", start(&args).unwrap());
    assert!(!shown.contains("zq1") && !shown.contains("122, 113"), "{shown}");
    assert!(is_secret("RequirePass") && is_secret(b"masterauth") && !is_secret("port"));
}
