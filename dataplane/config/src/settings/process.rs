//! How the server runs, and what it reports.

macro_rules! process { ($($earlier:tt)*) => { declare! { $($earlier)*
    "Process" {
        /// The number of workers. 0 is one for each CPU that the cgroup allows.
        threads: usize = ("threads", Int(0, 256), "0").fixed();
        /// How often in a second upkeep such as active expiry runs. A value out of range moves to the nearer bound.
        hz: u32 = ("hz", Clamped(1, 500), "10");
        /// Detaches from the terminal.
        daemonize: bool = ("daemonize", YesNo, "no").fixed();
        /// The service manager to tell when the server is ready.
        supervised: Supervised = ("supervised", choice::<Supervised>(), "no").fixed();
        /// A file to hold the process id.
        pidfile: Option<PathBuf> = ("pidfile", OptionalPath, "").fixed();
        /// The least weight of a logged message.
        loglevel: LogLevel = ("loglevel", choice::<LogLevel>(), "notice");
        /// The layout of a line of the log.
        log_format: LogFormat = ("log-format", choice::<LogFormat>(), "legacy");
        /// The layout of its time, which is in UTC.
        log_timestamp_format: LogTime = ("log-timestamp-format", choice::<LogTime>(), "legacy");
        /// The log's file. Empty is standard output.
        logfile: Option<PathBuf> = ("logfile", OptionalPath, "").fixed();
        /// Also sends the log to the system's, at `/dev/log`.
        syslog_enabled: bool = ("syslog-enabled", YesNo, "no").fixed();
        /// The program's name there.
        syslog_ident: String = ("syslog-ident", Label, "valkey").fixed();
        /// Its facility there.
        syslog_facility: SyslogFacility = ("syslog-facility", choice::<SyslogFacility>(), "local0").fixed();
        /// Sets the process's `oom_score_adj` by its role. `yes` and `relative` add to the score that it started with.
        oom_score_adj: OomScoring = ("oom-score-adj", choice::<OomScoring>(), "no");
        /// The scores of a primary and of a replica. The third is for a forked child, and there is none.
        oom_score_adj_values: Vec<i64> = ("oom-score-adj-values", OomScores, "0 200 800");
        /// The SHUTDOWN options that SIGTERM stands for.
        shutdown_on_sigterm: ShutdownFlags = ("shutdown-on-sigterm", ShutdownWords, "default");
        /// The SHUTDOWN options that SIGINT stands for.
        shutdown_on_sigint: ShutdownFlags = ("shutdown-on-sigint", ShutdownWords, "default");
    }

    "Scripts" {
        /// Milliseconds that a script may run before other clients get BUSY and can kill it. 0 is never.
        busy_reply_threshold: u64 = ("busy-reply-threshold", LONG_COUNT, "5000").or(&["lua-time-limit"]);
        /// The most memory that a Lua interpreter may use. 0 is no limit.
        lua_memory_limit: usize = ("lua-memory-limit", SIZE, "1gb");
    }

    "Slow and large commands" {
        /// Microseconds from which a command goes in the slow log. -1 turns the log off.
        commandlog_execution_slower_than: i64 =
            ("commandlog-execution-slower-than", Int(-1, LONG_MAX), "10000").or(&["slowlog-log-slower-than"]).written_by_old_name();
        /// The most entries in the slow log.
        commandlog_slow_execution_max_len: usize =
            ("commandlog-slow-execution-max-len", LONG_COUNT, "128").or(&["slowlog-max-len"]).written_by_old_name();
        /// The most arguments that an entry of these logs keeps.
        slowlog_entry_max_argc: usize = ("slowlog-entry-max-argc", Int(2, INT_MAX), "32");
        /// The most bytes that it keeps of each.
        slowlog_entry_max_string_len: usize = ("slowlog-entry-max-string-len", Size(1, LONG_MAX), "128");
        /// Bytes from which a request goes in the log of large requests. -1 turns the log off.
        commandlog_request_larger_than: i64 = ("commandlog-request-larger-than", Int(-1, LONG_MAX), "1048576");
        /// The most entries in the log of large requests.
        commandlog_large_request_max_len: usize = ("commandlog-large-request-max-len", LONG_COUNT, "128");
        /// Bytes from which a reply goes in the log of large replies. -1 turns the log off.
        commandlog_reply_larger_than: i64 = ("commandlog-reply-larger-than", Int(-1, LONG_MAX), "1048576");
        /// The most entries in the log of large replies.
        commandlog_large_reply_max_len: usize = ("commandlog-large-reply-max-len", LONG_COUNT, "128");
        /// Milliseconds from which LATENCY records an event. 0 records none.
        latency_monitor_threshold: u64 = ("latency-monitor-threshold", LONG_COUNT, "0");
        /// Keeps a latency histogram for each command.
        latency_tracking: bool = ("latency-tracking", YesNo, "yes");
        /// The percentiles in `INFO latencystats`.
        latency_tracking_info_percentiles: Vec<f64> = ("latency-tracking-info-percentiles", Percentiles, "50 99 99.9");
    }
} } }
