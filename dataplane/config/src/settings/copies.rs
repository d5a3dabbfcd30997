//! The copies that follow every write: the append-only file, and replicas.

macro_rules! copies { ($($earlier:tt)*) => { declare! { $($earlier)*
    "Append-only file" {
        /// Logs every write, and loads the log in place of the dump at start.
        appendonly: bool = ("appendonly", YesNo, "no");
        /// When the log is synced to disk. With `always`, a write is answered only after that.
        appendfsync: Fsync = ("appendfsync", choice::<Fsync>(), "everysec");
        /// The log's folder, inside `dir`.
        appenddirname: PathBuf = ("appenddirname", FileName("appenddirname"), "appendonlydir").fixed();
        /// What the names of the log's files begin with.
        appendfilename: PathBuf = ("appendfilename", FileName("appendfilename"), "appendonly.aof").fixed();
        /// Cuts off a last command that was only partly written. With `no`, that stops the start.
        aof_load_truncated: bool = ("aof-load-truncated", YesNo, "yes");
        /// Notes the time in the log, once a second.
        aof_timestamp_enabled: bool = ("aof-timestamp-enabled", YesNo, "no");
        /// Rewrites the log when it has grown by this share since the last rewrite. 0 never does.
        auto_aof_rewrite_percentage: u64 = ("auto-aof-rewrite-percentage", COUNT, "100");
        /// A smaller log is not rewritten for its growth.
        auto_aof_rewrite_min_size: u64 = ("auto-aof-rewrite-min-size", SIZE, "67108864");
        /// Skips the syncs of `everysec` while a snapshot is written.
        no_appendfsync_on_rewrite: bool = ("no-appendfsync-on-rewrite", YesNo, "no");
    }

    "Replication" {
        /// The primary to follow. The command REPLICAOF changes it.
        replicaof: Option<HostPort> = ("replicaof", Primary, "").fixed().or(&["slaveof"]);
        /// The password for the primary.
        primaryauth: Secret = ("primaryauth", Password, "").secret().or(&["masterauth"]).written_by_old_name();
        /// A file that holds it instead, less one trailing newline. It is read at each connection.
        primaryauth_file: Option<PathBuf> = ("primaryauth-file", OptionalPath, "").fixed();
        /// The user for the primary, if not the default one.
        primaryuser: Secret = ("primaryuser", Password, "").secret().or(&["masteruser"]).written_by_old_name();
        /// Refuses clients' writes on a replica.
        replica_read_only: bool = ("replica-read-only", YesNo, "yes").or(&["slave-read-only"]);
        /// Answers reads on a replica that has no link to its primary.
        replica_serve_stale_data: bool = ("replica-serve-stale-data", YesNo, "yes").or(&["slave-serve-stale-data"]);
        /// Shown in INFO, for Sentinel. The lowest is promoted first, and 0 never.
        replica_priority: u32 = ("replica-priority", COUNT, "100").or(&["slave-priority"]);
        /// Shown in INFO, for Sentinel, which hides a replica that is not announced.
        replica_announced: bool = ("replica-announced", YesNo, "yes");
        /// The address that the primary is to list for this replica.
        replica_announce_ip: String = ("replica-announce-ip", Label, "").or(&["slave-announce-ip"]);
        /// The port that the primary is to list for this replica.
        replica_announce_port: u16 = ("replica-announce-port", PORT, "0").or(&["slave-announce-port"]);
        /// How much of the stream is kept for a replica that reconnects.
        repl_backlog_size: usize = ("repl-backlog-size", Size(1, LONG_MAX), "10485760");
        /// The seconds after which a primary with no replicas frees the backlog. 0 never does.
        repl_backlog_ttl: u64 = ("repl-backlog-ttl", LONG_COUNT, "3600");
        /// Has a primary note the time in its replication stream, which an archive needs.
        repl_timestamp_enabled: bool = ("repl-timestamp-enabled", YesNo, "no");
        /// Sends a full sync as it is made. With `no`, it is first written to a temporary file.
        repl_diskless_sync: bool = ("repl-diskless-sync", YesNo, "yes");
        /// The seconds that a diskless full sync waits for more replicas to share it.
        repl_diskless_sync_delay: u64 = ("repl-diskless-sync-delay", COUNT, "5");
        /// With this many replicas waiting, it begins at once. 0 waits for any number.
        repl_diskless_sync_max_replicas: usize = ("repl-diskless-sync-max-replicas", COUNT, "0");
        /// Where a replica that has data keeps a full sync until it is whole: on disk, in memory with `swapdb`, or
        /// with `flush-before-load` nowhere, so that a failed sync loses the old data.
        repl_diskless_load: DisklessLoad =
            ("repl-diskless-load", Aliased(choice::<DisklessLoad>(), "flushdb", "flush-before-load"), "disabled");
        /// The seconds between a primary's pings.
        repl_ping_replica_period: u64 =
            ("repl-ping-replica-period", Int(1, INT_MAX), "10").or(&["repl-ping-slave-period"]);
        /// The seconds of silence after which either side drops the link.
        repl_timeout: u64 = ("repl-timeout", Int(1, INT_MAX), "60");
        /// With `quorum`, a write is revealed only once a majority of the shard's members have it.
        durability: Durability = ("durability", choice::<Durability>(), "async");
        /// The milliseconds for which a member's answer lets a primary serve. A failover takes at least this long.
        quorum_lease: u64 = ("quorum-lease", Int(100, 600_000), "1000");
        /// The milliseconds without a commit after which the clients that wait for one are disconnected.
        quorum_timeout: u64 = ("quorum-timeout", Int(100, 600_000), "5000");
        /// Refuses writes with fewer good replicas than this.
        min_replicas_to_write: usize = ("min-replicas-to-write", COUNT, "0").or(&["min-slaves-to-write"]);
        /// A replica is good for this many seconds after an acknowledgement. 0 turns the check off.
        min_replicas_max_lag: u64 = ("min-replicas-max-lag", COUNT, "10").or(&["min-slaves-max-lag"]);
        /// The seconds that a shutdown waits for replicas to catch up.
        shutdown_timeout: u64 = ("shutdown-timeout", COUNT, "10");
        /// Leaves expiry and eviction to a tool that copies data in, as a replica leaves them to its primary.
        import_mode: bool = ("import-mode", YesNo, "no");
        /// Connects to the primary with TLS.
        tls_replication: bool = ("tls-replication", YesNo, "no");
        /// The certificate to show the primary, if not `tls-cert-file`.
        tls_client_cert_file: Option<PathBuf> = ("tls-client-cert-file", OptionalPath, "");
        /// Its key.
        tls_client_key_file: Option<PathBuf> = ("tls-client-key-file", OptionalPath, "");
        /// That key's password, if it is encrypted.
        tls_client_key_file_pass: Secret = ("tls-client-key-file-pass", Password, "").secret();
    }
} } }
