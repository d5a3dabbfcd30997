//! Who can connect, and how.

macro_rules! network { ($($earlier:tt)*) => { declare! { $($earlier)*
    "Listeners" {
        /// The addresses to listen on. `*` is all of IPv4 and `::*` all of IPv6. A leading `-` makes one optional.
        bind: Vec<BindAddress> = ("bind", Addresses, "* -::*");
        /// The TCP port for clients. 0 turns it off.
        port: u16 = ("port", PORT, "6379");
        /// A Unix socket to listen on.
        unixsocket: Option<PathBuf> = ("unixsocket", OptionalPath, "").fixed();
        /// The Unix socket's permissions. 0 leaves them to the umask.
        unixsocketperm: u32 = ("unixsocketperm", Mode, "0").fixed();
        /// The Unix socket's group, by name or number.
        unixsocketgroup: String = ("unixsocketgroup", Label, "").fixed();
        /// The address that this server's own connections come from: to a primary, on the bus, of a sentinel, of MIGRATE.
        bind_source_addr: Option<IpAddr> = ("bind-source-addr", OptionalAddress, "");
        /// How many connections may wait to be accepted.
        tcp_backlog: u32 = ("tcp-backlog", COUNT, "511").fixed();
        /// The port for `/metrics`, `/livez` and `/readyz`. 0 turns it off.
        http_port: u16 = ("http-port", PORT, "0").fixed();
        /// The port for the gRPC admin API. 0 turns it off.
        admin_port: u16 = ("admin-port", PORT, "0").fixed();
        /// A file that holds the admin API's token. Required with `admin-port`.
        admin_token_file: Option<PathBuf> = ("admin-token-file", OptionalPath, "").fixed();
        /// Serves the admin API over TLS, with `tls-cert-file`.
        admin_tls: bool = ("admin-tls", YesNo, "no");
        /// Lets the admin API replace all the data, from files or from another server.
        admin_load: bool = ("admin-load", YesNo, "no");
        /// Answers every command that reads or writes data with `LOADING`, as during a restore in place.
        admin_lockout: bool = ("admin-lockout", YesNo, "no");
    }

    "Clients" {
        /// The most clients at one time.
        maxclients: usize = ("maxclients", Int(1, u32::MAX as i128), "10000");
        /// Seconds after which an idle client is dropped. 0 is never.
        timeout: u64 = ("timeout", COUNT, "0");
        /// Seconds of silence before TCP keepalive probes. 0 sends none.
        tcp_keepalive: u64 = ("tcp-keepalive", COUNT, "300");
        /// The longest argument, and the longest string.
        proto_max_bulk_len: usize = ("proto-max-bulk-len", Size(1 << 20, LONG_MAX), "512mb");
        /// The most input that a client may have waiting.
        client_query_buffer_limit: usize = ("client-query-buffer-limit", Size(1 << 20, LONG_MAX), "1gb");
        /// Drops a client whose unsent replies pass the hard size, or stay above the soft size for that long. 0 is no
        /// limit. Classes that are not named keep their limits.
        client_output_buffer_limit: OutputLimits =
            ("client-output-buffer-limit", ClassLimits, "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60");
        /// Drops the largest clients while the buffers of all pass this size, or this share of `maxmemory`. It spares
        /// other servers' links and those with `CLIENT NO-EVICT on`. 0 is no limit, and less than 128 KB counts as that.
        maxmemory_clients: MemoryShare = ("maxmemory-clients", SizeOrPercent, "0");
        /// The most keys remembered for client-side caching. 0 is no limit.
        tracking_table_max_keys: usize = ("tracking-table-max-keys", LONG_COUNT, "1000000");
        /// The keyspace notifications to publish.
        notify_keyspace_events: KeyspaceEvents = ("notify-keyspace-events", EventLetters, "");
        /// The zone that HELLO and INFO report, for clients that prefer a nearby server.
        availability_zone: String = ("availability-zone", Label, "");
    }

    "Access" {
        /// While the default user has no password, serves only loopback and the Unix socket.
        protected_mode: bool = ("protected-mode", YesNo, "yes");
        /// The default user's password.
        requirepass: Secret = ("requirepass", Password, "").secret();
        /// A file that is read into `requirepass` at start, less one trailing newline.
        requirepass_file: Option<PathBuf> = ("requirepass-file", OptionalPath, "").fixed();
        /// A file of users, in place of `user` lines.
        aclfile: Option<PathBuf> = ("aclfile", OptionalPath, "").fixed();
        /// Seconds between looks at `aclfile`, which is loaded again if it has changed. 0 never looks.
        aclfile_reload_interval: u64 = ("aclfile-reload-interval", COUNT, "0");
        /// The most entries in ACL LOG.
        acllog_max_len: usize = ("acllog-max-len", LONG_COUNT, "128");
        /// The channels that a new user may use.
        acl_pubsub_default: PubsubDefault = ("acl-pubsub-default", choice::<PubsubDefault>(), "resetchannels");
        /// Who may run DEBUG. `local` is loopback and the Unix socket.
        enable_debug_command: Exposure = ("enable-debug-command", choice::<Exposure>(), "no").fixed();
        /// Who may change protected settings.
        enable_protected_configs: Exposure = ("enable-protected-configs", choice::<Exposure>(), "no").fixed();
    }

    "Managed members" {
        /// Makes this a [managed member](sentinel.md#managed-members) of the deployment with this name.
        deployment_id: String = ("deployment-id", Label, "");
        /// The DNS name by which the other members know it. `%h` stands for the machine's host name.
        member_name: String = ("member-name", Label, "");
        /// A file for what a sentinel learns, so that its configuration file is never written.
        sentinel_state_file: Option<PathBuf> = ("sentinel-state-file", OptionalPath, "").fixed();
        /// The addresses that a sentinel's replies and events give in place of the ones that it uses, for clients that
        /// are on another network.
        sentinel_client_addresses: ClientAddresses = ("sentinel-client-addresses", AddressPairs, "");
    }

    "TLS" {
        /// The TLS port for clients. 0 turns it off.
        tls_port: u16 = ("tls-port", PORT, "0");
        /// The server's certificate chain, in PEM.
        tls_cert_file: Option<PathBuf> = ("tls-cert-file", OptionalPath, "");
        /// The server's private key, in PEM.
        tls_key_file: Option<PathBuf> = ("tls-key-file", OptionalPath, "");
        /// The password of that key and of `tls-member-key-file`, if they are encrypted.
        tls_key_file_pass: Secret = ("tls-key-file-pass", Password, "").secret();
        /// The certificate for other Redshank servers and for the admin API, in both directions, if not `tls-cert-file`.
        tls_member_cert_file: Option<PathBuf> = ("tls-member-cert-file", OptionalPath, "");
        /// Its private key.
        tls_member_key_file: Option<PathBuf> = ("tls-member-key-file", OptionalPath, "");
        /// Lets `port` and `tls-port` be one port, and the bus and the admin API take connections with or without TLS.
        tls_optional: bool = ("tls-optional", YesNo, "no");
        /// The authorities that sign clients' certificates, in PEM.
        tls_ca_cert_file: Option<PathBuf> = ("tls-ca-cert-file", OptionalPath, "");
        /// A folder of such files.
        tls_ca_cert_dir: Option<PathBuf> = ("tls-ca-cert-dir", OptionalPath, "");
        /// Whether a client must show a certificate.
        tls_auth_clients: TlsAuthClients = ("tls-auth-clients", choice::<TlsAuthClients>(), "yes");
        /// Logs a client in as the user that its certificate names, by its common name or by a URI among its other names.
        tls_auth_clients_user: CertificateField = ("tls-auth-clients-user", choice::<CertificateField>(), "off");
        /// The versions on offer. Empty is both.
        tls_protocols: TlsProtocols = ("tls-protocols", TlsVersions, "");
        /// Lets a client that reconnects resume its session. Any change of the TLS files or settings ends all sessions.
        tls_session_caching: bool = ("tls-session-caching", YesNo, "yes");
        /// How many sessions are kept for TLS 1.2 clients that take no tickets. 0 is no limit.
        tls_session_cache_size: usize = ("tls-session-cache-size", COUNT, "20480");
        /// Seconds for which a session can be resumed, up to six hours.
        tls_session_cache_timeout: u64 = ("tls-session-cache-timeout", COUNT, "300");
        /// Seconds between looks at the files above, which are loaded again if they have changed. 0 never looks.
        tls_auto_reload_interval: u64 = ("tls-auto-reload-interval", COUNT, "0");
    }
} } }
