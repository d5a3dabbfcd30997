//! How data is held and saved.

macro_rules! data { ($($earlier:tt)*) => { declare! { $($earlier)*
    "Snapshots" {
        /// The working folder, which holds the dump. Other relative paths start here.
        dir: PathBuf = ("dir", Folder, ".").protected();
        /// The dump's name.
        dbfilename: PathBuf = ("dbfilename", FileName("dbfilename"), "dump.rdb").protected();
        /// Saves once that many seconds have passed and that many changes were made. Empty is never.
        save: Vec<SavePoint> = ("save", SavePoints, "3600 1 300 100 60 10000");
        /// Refuses writes while there are save points and the latest save has failed.
        stop_writes_on_bgsave_error: bool = ("stop-writes-on-bgsave-error", YesNo, "yes");
        /// The oldest server that must read dumps and full syncs. `auto` is the first of `redis-7.0`, `valkey-9` and
        /// `redis-8.8` that can hold the data. A save fails if the format cannot. `redis-6` leaves out the counters
        /// behind a stream's lag.
        rdb_format: RdbFormat = ("rdb-format", choice::<RdbFormat>(), "auto");
        /// Loads a dump or a full sync without the keys that belong to an unknown module, and logs each. They are lost at
        /// the next save.
        rdb_skip_module_keys: bool = ("rdb-skip-module-keys", YesNo, "no");
        /// Compresses strings in dumps with LZF.
        rdbcompression: bool = ("rdbcompression", YesNo, "yes");
        /// Writes and checks a dump's CRC64.
        rdbchecksum: bool = ("rdbchecksum", YesNo, "yes").fixed();
    }

    "Memory" {
        /// The number of databases.
        databases: usize = ("databases", Int(1, INT_MAX), "16").fixed();
        /// The memory at which keys are evicted or writes refused. 0 is no limit.
        maxmemory: u64 = ("maxmemory", Size(0, ULONG_MAX), "0");
        /// Which keys make room. `lrm` takes those changed longest ago, however often they are read.
        maxmemory_policy: EvictionPolicy = ("maxmemory-policy", choice::<EvictionPolicy>(), "noeviction");
        /// How many keys are compared for each eviction.
        maxmemory_samples: usize = ("maxmemory-samples", Int(1, 64), "5");
        /// The higher, the more uses it takes to raise a key's LFU counter.
        lfu_log_factor: u32 = ("lfu-log-factor", COUNT, "10");
        /// Idle minutes for each step down of the LFU counter. 0 is never.
        lfu_decay_time: u32 = ("lfu-decay-time", COUNT, "1");
        /// Moves data together when much resident memory is unused. Valkey's default is `no`.
        activedefrag: bool = ("activedefrag", YesNo, "yes");
        /// Defragmentation waits until this much memory has fallen out of use.
        active_defrag_ignore_bytes: u64 = ("active-defrag-ignore-bytes", Size(1, LONG_MAX), "104857600");
        /// It also waits until that is this percentage of `used_memory`.
        active_defrag_threshold_lower: u64 = ("active-defrag-threshold-lower", Int(0, 1000), "10");
        /// The percentage of one worker's time that it may take.
        active_defrag_cycle_max: u32 = ("active-defrag-cycle-max", Int(1, 99), "25");
        /// Frees large evicted values in the background.
        lazyfree_lazy_eviction: bool = ("lazyfree-lazy-eviction", YesNo, "yes");
        /// Frees large expired values in the background.
        lazyfree_lazy_expire: bool = ("lazyfree-lazy-expire", YesNo, "yes");
        /// Frees large overwritten values in the background.
        lazyfree_lazy_server_del: bool = ("lazyfree-lazy-server-del", YesNo, "yes");
        /// Makes DEL act as UNLINK.
        lazyfree_lazy_user_del: bool = ("lazyfree-lazy-user-del", YesNo, "yes");
        /// Makes ASYNC the default of FLUSHDB and FLUSHALL.
        lazyfree_lazy_user_flush: bool = ("lazyfree-lazy-user-flush", YesNo, "yes");
    }

    "Encodings" {
        /// The most fields in a packed hash.
        hash_max_listpack_entries: usize =
            ("hash-max-listpack-entries", LONG_COUNT, "512").or(&["hash-max-ziplist-entries"]);
        /// The longest field or value in a packed hash.
        hash_max_listpack_value: usize = ("hash-max-listpack-value", SIZE, "64").or(&["hash-max-ziplist-value"]);
        /// The most items in a chunk of a list, or from -1 to -5 its most bytes: 4, 8, 16, 32 or 64 KB.
        list_max_listpack_size: i32 =
            ("list-max-listpack-size", Int(INT_MIN, INT_MAX), "-2").or(&["list-max-ziplist-size"]);
        /// The most members in a set packed as integers.
        set_max_intset_entries: usize = ("set-max-intset-entries", LONG_COUNT, "512");
        /// The most members in a packed set.
        set_max_listpack_entries: usize = ("set-max-listpack-entries", LONG_COUNT, "128");
        /// The longest member of a packed set.
        set_max_listpack_value: usize = ("set-max-listpack-value", LONG_COUNT, "64");
        /// The most members in a packed sorted set.
        zset_max_listpack_entries: usize =
            ("zset-max-listpack-entries", LONG_COUNT, "128").or(&["zset-max-ziplist-entries"]);
        /// The longest member of a packed sorted set.
        zset_max_listpack_value: usize = ("zset-max-listpack-value", SIZE, "64").or(&["zset-max-ziplist-value"]);
        /// The most bytes in a node of a stream. 0 is no limit.
        stream_node_max_bytes: usize = ("stream-node-max-bytes", SIZE, "4096");
        /// The most entries in a node of a stream. 0 is no limit.
        stream_node_max_entries: usize = ("stream-node-max-entries", LONG_COUNT, "100");
        /// The size at which a HyperLogLog turns dense.
        hll_sparse_max_bytes: usize = ("hll-sparse-max-bytes", SIZE, "3000");
    }

    "Streams" {
        /// For how many seconds a new stream remembers an idempotent message. Valkey cannot load a stream with another value.
        stream_idmp_duration: u32 = ("stream-idmp-duration", Int(1, 86_400), "100");
        /// How many messages of each producer a new stream remembers. Valkey cannot load a stream with another value.
        stream_idmp_maxsize: u32 = ("stream-idmp-maxsize", Int(1, 10_000), "100");
        /// The most producers that a stream remembers at once. A further one's messages are refused.
        stream_idmp_max_producers: usize = ("stream-idmp-max-producers", Int(1, INT_MAX), "1000000");
    }

    "Search" {
        /// The dialect of a query that names none.
        search_default_dialect: usize = ("search-default-dialect", Int(1, 4), "1");
        /// The milliseconds after which a query fails, unless it has a `TIMEOUT` of its own. 0 is no limit.
        search_timeout: u64 = ("search-timeout", Int(0, LONG_MAX), "10000");
        /// The largest offset, count and K of FT.SEARCH.
        search_max_search_results: usize = ("search-max-search-results", Int(0, LONG_MAX), "1000000");
        /// The most rows and groups of FT.AGGREGATE.
        search_max_aggregate_results: usize = ("search-max-aggregate-results", Int(0, LONG_MAX), "2147483648");
        /// The most terms that a prefix, a wildcard or a fuzzy term may stand for. A query with more fails.
        search_max_prefix_expansions: usize = ("search-max-prefix-expansions", Int(1, LONG_MAX), "10000");
        /// The most that one query may hold of rows and groups, and the most that all cursors may hold together.
        search_max_query_memory: usize = ("search-max-query-memory", SIZE, "256mb");
    }

    "Bloom filters" {
        /// The capacity of a filter that is made without one.
        bf_bloom_capacity: u64 = ("bf.bloom-capacity", Int(1, LONG_MAX), "100");
        /// The false-positive rate of a filter that is made without one.
        bf_bloom_fp_rate: f64 = ("bf.bloom-fp-rate", Fraction, "0.01");
        /// How many times larger each added layer is. 0 makes filters that do not grow.
        bf_bloom_expansion: u32 = ("bf.bloom-expansion", Int(0, u32::MAX as i128), "2");
        /// The most memory for one filter.
        bf_bloom_memory_usage_limit: usize = ("bf.bloom-memory-usage-limit", SIZE, "128mb");
    }
} } }
