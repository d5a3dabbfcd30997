//! Settings of Valkey and Redis that mean nothing here. Their values are checked and kept, and have no effect.

use super::Subject;
use crate::setting::setting;
use crate::syntax::*;

pub const IGNORED: &[Subject] = &[
    Subject {
        title: "`threads` workers do their own I/O and run commands",
        settings: &[
            setting("io-threads", &Int(1, 256), "1"),
            setting("io-threads-do-reads", &YesNo, "no"),
            setting("io-threads-always-active", &YesNo, "no").hidden(),
            setting("events-per-io-thread", &COUNT, "2").hidden(),
            setting("min-io-threads-avoid-copy-reply", &COUNT, "7").hidden(),
            setting("min-string-size-avoid-copy-reply", &COUNT, "16384").hidden(),
            setting("min-string-size-avoid-copy-reply-threaded", &COUNT, "65536").hidden(),
            setting("lookahead", &Int(1, INT_MAX), "16"),
            setting("prefetch-batch-max-size", &Int(0, 128), "16"),
            setting("max-new-connections-per-cycle", &Int(1, 1000), "10"),
            setting("max-new-tls-connections-per-cycle", &Int(1, 1000), "1"),
            setting("server-cpulist", &TEXT, "").fixed().or(&["server_cpulist"]).written_by_old_name(),
            setting("bio-cpulist", &TEXT, "").fixed().or(&["bio_cpulist"]).written_by_old_name(),
        ],
    },
    Subject {
        title: "tables, expiry and eviction pace themselves",
        settings: &[
            setting("activerehashing", &YesNo, "yes"),
            setting("active-expire-effort", &Int(1, 10), "1"),
            setting("dynamic-hz", &YesNo, "yes"),
            setting("maxmemory-eviction-tenacity", &Int(0, 100), "10"),
        ],
    },
    Subject {
        title: "defragmentation has one pace, and lists are not compressed",
        settings: &[
            setting("active-defrag-cycle-min", &Int(1, 99), "1"),
            setting("active-defrag-cycle-us", &Int(0, 100_000), "500"),
            setting("active-defrag-max-scan-fields", &Int(1, LONG_MAX), "1000"),
            setting("active-defrag-threshold-upper", &Int(0, 1000), "100"),
            setting("jemalloc-bg-thread", &YesNo, "yes"),
            setting("list-compress-depth", &COUNT, "0"),
        ],
    },
    Subject {
        title: "an array's chunks have one form and one size",
        settings: &[
            setting("array-slice-size", &Int(256, 65_536), "4096"),
            setting("array-sparse-kmax", &Int(0, 256), "10"),
            setting("array-sparse-kmin", &Int(0, 256), "5"),
        ],
    },
    Subject {
        title: "saving does not fork and loading has its own thread",
        settings: &[
            setting("bgsave-cpulist", &TEXT, "").fixed().or(&["bgsave_cpulist"]).written_by_old_name(),
            setting("disable-thp", &YesNo, "yes").fixed(),
            setting("rdb-save-incremental-fsync", &YesNo, "yes"),
            setting("rdb-key-save-delay", &Int(INT_MIN, INT_MAX), "0").hidden(),
            setting("key-load-delay", &Int(INT_MIN, INT_MAX), "0").hidden(),
            setting("loading-process-events-interval-bytes", &Int(1024, INT_MAX), "2097152").hidden(),
        ],
    },
    Subject {
        title: "dumps and payloads are always checked in full",
        settings: &[
            setting("sanitize-dump-payload", &OneOf(&["no", "yes", "clients"]), "no"),
            setting("rdb-version-check", &OneOf(&["strict", "relaxed"]), "strict"),
        ],
    },
    Subject {
        title: "a rewrite always makes an RDB base, syncs it as it goes, and removes the files that it replaces",
        settings: &[
            setting("aof-disable-auto-gc", &YesNo, "no").hidden(),
            setting("aof-rewrite-cpulist", &TEXT, "").fixed().or(&["aof_rewrite_cpulist"]).written_by_old_name(),
            setting("aof-rewrite-incremental-fsync", &YesNo, "yes"),
            setting("aof-use-rdb-preamble", &YesNo, "yes"),
        ],
    },
    Subject {
        title: "a replica has one plain TCP link with no delay, leaves no file of a sync, frees its old data before it loads, and carries on when its disk fails",
        settings: &[
            setting("dual-channel-replication-enabled", &YesNo, "no"),
            setting("rdb-del-sync-files", &YesNo, "no"),
            setting("repl-disable-tcp-nodelay", &YesNo, "no"),
            setting("repl-rdb-channel", &YesNo, "yes").hidden(),
            setting("replica-full-sync-buffer-limit", &SIZE, "0"),
            setting("repl-mptcp", &YesNo, "no").fixed(),
            setting("replica-ignore-disk-write-errors", &YesNo, "no"),
            setting("replica-lazy-flush", &YesNo, "yes").or(&["slave-lazy-flush"]),
        ],
    },
    Subject {
        title: "a slot move picks its own moment to pause writes",
        settings: &[
            setting("slot-migration-max-failover-repl-bytes", &Size(-1, LONG_MAX), "0"),
            setting("cluster-slot-migration-handoff-max-lag-bytes", &SIZE, "1048576"),
            setting("cluster-slot-migration-write-pause-timeout", &LONG_COUNT, "10000"),
            setting("cluster-slot-migration-sync-buffer-drain-timeout", &LONG_COUNT, "60000").hidden(),
        ],
    },
    Subject {
        title: "INFO and CLUSTER lack the reports of Redis that they feed",
        settings: &[
            setting("cluster-compatibility-sample-ratio", &Int(0, 100), "0"),
            setting("cluster-slot-migration-max-archived-tasks", &Int(1, INT_MAX), "32").hidden(),
            setting("key-memory-histograms", &YesNo, "no"),
        ],
    },
    Subject {
        title: "they tune OpenSSL, which is not used",
        settings: &[
            setting("tls-ciphers", &TEXT, ""),
            setting("tls-ciphersuites", &TEXT, ""),
            setting("tls-dh-params-file", &TEXT, ""),
            setting("tls-prefer-server-ciphers", &YesNo, "no"),
        ],
    },
    Subject {
        title: "the log and the process title have one form",
        settings: &[
            setting("always-show-logo", &YesNo, "no").fixed(),
            setting("hide-user-data-from-log", &YesNo, "yes"),
            setting("ignore-warnings", &TEXT, ""),
            setting("proc-title-template", &TEXT, "{title} {listen-addr} {server-mode}"),
            setting("set-proc-title", &YesNo, "yes").fixed(),
        ],
    },
    Subject {
        title: "they steer the debugging aids of Valkey and Redis",
        settings: &[
            setting("crash-log-enabled", &YesNo, "yes"),
            setting("crash-memcheck-enabled", &YesNo, "yes"),
            setting("debug-context", &TEXT, "").hidden(),
            setting("enable-debug-assert", &YesNo, "no").fixed().hidden(),
            setting("use-exit-on-panic", &YesNo, "no").hidden(),
            setting("watchdog-period", &COUNT, "0").hidden(),
        ],
    },
    Subject {
        title: "there are no modules, no RDMA and no second identity",
        settings: &[
            setting("enable-module-command", &OneOf(&["no", "yes", "local"]), "no").fixed(),
            setting("extended-redis-compatibility", &YesNo, "no"),
            setting("rdma-bind", &WORDS, ""),
            setting("rdma-completion-vector", &Int(-1, 1024), "-1").fixed(),
            setting("rdma-rx-size", &Size(64 << 10, 16 << 20), "1048576").fixed(),
            setting("vset-force-single-threaded-execution", &YesNo, "no"),
        ],
    },
    Subject {
        title: "Valkey and Redis have retired them too",
        settings: &[
            setting("list-max-ziplist-entries", &TEXT, "").file_only(),
            setting("list-max-ziplist-value", &TEXT, "").file_only(),
            setting("lua-replicate-commands", &YesNo, "yes").file_only(),
        ],
    },
];
