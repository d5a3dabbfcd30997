//! Cluster mode.

macro_rules! cluster { ($($earlier:tt)*) => { declare! { $($earlier)*
    "Cluster" {
        /// Makes the server a node of a [cluster](cluster.md).
        cluster_enabled: bool = ("cluster-enabled", YesNo, "no").fixed();
        /// Where the node keeps its id and what it knows of the others. No two nodes can share it.
        cluster_config_file: Option<PathBuf> = ("cluster-config-file", OptionalPath, "nodes.conf").fixed();
        /// With `sync`, a node that cannot write that file exits. With `best-effort` it goes on, but does not vote
        /// or take a move of slots.
        cluster_config_save_behavior: ConfigSaving = ("cluster-config-save-behavior", choice::<ConfigSaving>(), "sync");
        /// The number of databases, in place of `databases`.
        cluster_databases: usize = ("cluster-databases", Int(1, INT_MAX), "1").fixed();
        /// The port of the bus. 0 is the client port plus 10,000.
        cluster_port: u16 = ("cluster-port", PORT, "0").fixed();
        /// Uses TLS on the bus, with certificates on both sides.
        tls_cluster: bool = ("tls-cluster", YesNo, "no");
        /// The milliseconds of silence after which a node is suspected to have failed.
        cluster_node_timeout: u64 = ("cluster-node-timeout", LONG_COUNT, "15000");
        /// The most milliseconds between pings to a node. 0 is half of `cluster-node-timeout`.
        cluster_ping_interval: u64 = ("cluster-ping-interval", LONG_COUNT, "0").hidden();
        /// The share of the nodes that each ping tells of.
        cluster_message_gossip_perc: usize = ("cluster-message-gossip-perc", Int(1, 100), "10").hidden();
        /// Closes a link of the bus that has this much unsent. 0 is 1 GB.
        cluster_link_sendbuf_limit: u64 = ("cluster-link-sendbuf-limit", Size(0, ULONG_MAX), "0");
        /// Refuses all keys while any slot has no live owner.
        cluster_require_full_coverage: bool = ("cluster-require-full-coverage", YesNo, "yes");
        /// Answers reads of its own slots while the cluster is down.
        cluster_allow_reads_when_down: bool = ("cluster-allow-reads-when-down", YesNo, "no");
        /// Serves the shard channels of its own slots while the cluster is down.
        cluster_allow_pubsubshard_when_down: bool = ("cluster-allow-pubsubshard-when-down", YesNo, "yes");
        /// Keeps a replica from standing for election, unless CLUSTER FAILOVER asks.
        cluster_replica_no_failover: bool =
            ("cluster-replica-no-failover", YesNo, "no").or(&["cluster-slave-no-failover"]);
        /// A replica does not stand if its link had been down for this many node timeouts. 0 lets it stand always.
        cluster_replica_validity_factor: u64 =
            ("cluster-replica-validity-factor", COUNT, "10").or(&["cluster-slave-validity-factor"]);
        /// The milliseconds after which CLUSTER FAILOVER is given up.
        cluster_manual_failover_timeout: u64 = ("cluster-manual-failover-timeout", Int(1, INT_MAX), "5000");
        /// Lets a spare replica move to a primary that has lost its own, and a primary that loses its last slot follow
        /// the new owner. A managed node does neither.
        cluster_allow_replica_migration: bool = ("cluster-allow-replica-migration", YesNo, "yes");
        /// The working replicas that a primary must keep when one moves away.
        cluster_migration_barrier: usize = ("cluster-migration-barrier", COUNT, "1");
        /// The seconds for which gossip cannot bring back a node after CLUSTER FORGET.
        cluster_blacklist_ttl: i64 = ("cluster-blacklist-ttl", Int(-1, LONG_MAX), "60");
        /// What redirects and CLUSTER SLOTS name a node by.
        cluster_preferred_endpoint_type: EndpointType =
            ("cluster-preferred-endpoint-type", choice::<EndpointType>(), "ip");
        /// The address at which other nodes are to reach this one.
        cluster_announce_ip: String = ("cluster-announce-ip", Announced::Address, "");
        /// The client port to announce. 0 is `port`.
        cluster_announce_port: u16 = ("cluster-announce-port", PORT, "0");
        /// The TLS port to announce. 0 is `tls-port`.
        cluster_announce_tls_port: u16 = ("cluster-announce-tls-port", PORT, "0");
        /// The bus port to announce. 0 is the real one.
        cluster_announce_bus_port: u16 = ("cluster-announce-bus-port", PORT, "0");
        /// The host name to give to clients. On a managed node it defaults to `member-name`.
        cluster_announce_hostname: String = ("cluster-announce-hostname", Announced::Hostname, "");
        /// A name for this node in other nodes' logs.
        cluster_announce_human_nodename: String = ("cluster-announce-human-nodename", Announced::Nickname, "");
        /// The address to give to clients that came by IPv4, if not the one that nodes use.
        cluster_announce_client_ipv4: String = ("cluster-announce-client-ipv4", Announced::Ipv4, "");
        /// The same, for IPv6.
        cluster_announce_client_ipv6: String = ("cluster-announce-client-ipv6", Announced::Ipv6, "");
        /// The port to give to clients, if not the one that nodes use.
        cluster_announce_client_port: u16 = ("cluster-announce-client-port", PORT, "0");
        /// The same, for TLS.
        cluster_announce_client_tls_port: u16 = ("cluster-announce-client-tls-port", PORT, "0");
        /// Counts time and traffic for each slot, for CLUSTER SLOT-STATS.
        cluster_slot_stats_enabled: bool = ("cluster-slot-stats-enabled", SlotMeasures, "no");
        /// The bytes a second at which each move of slots sends its snapshot. 0 is no limit.
        cluster_slot_migration_max_rate: usize = ("cluster-slot-migration-max-rate", Size(0, LONG_MAX), "0");
        /// How many finished moves CLUSTER GETSLOTMIGRATIONS lists.
        cluster_slot_migration_log_max_len: usize = ("cluster-slot-migration-log-max-len", LONG_COUNT, "1000");
    }
} } }
