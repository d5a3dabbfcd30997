//! The configuration, with what the hot path derives from it. Each session keeps its own reference to one version.

use std::ops::Deref;

use redshank_config::{Config, EvictionPolicy, RdbFormat};
use redshank_formats::Version;
use redshank_store::value::Thresholds;

pub struct Settings {
    pub config: Config,
    pub thresholds: Thresholds,
    /// `databases`, or in cluster mode `cluster-databases`.
    pub databases: usize,
    /// Whether usage stamps hold a frequency, and not a time.
    pub(crate) counts_frequency: bool,
    /// Whether only a change renews a usage stamp.
    pub(crate) stamps_changes: bool,
    /// A command that takes fewer nanoseconds than this concerns neither the command log nor the latency monitor.
    pub(crate) notable_nanos: u64,
    /// The same for the bytes of a request and of a reply.
    pub(crate) notable_bytes: usize,
}

impl Settings {
    pub fn new(config: Config) -> Self {
        let thresholds = Thresholds {
            hash_max_listpack_entries: config.hash_max_listpack_entries,
            hash_max_listpack_value: config.hash_max_listpack_value,
            set_max_intset_entries: config.set_max_intset_entries,
            set_max_listpack_entries: config.set_max_listpack_entries,
            set_max_listpack_value: config.set_max_listpack_value,
            zset_max_listpack_entries: config.zset_max_listpack_entries,
            zset_max_listpack_value: config.zset_max_listpack_value,
            list_max_listpack_size: config.list_max_listpack_size.into(),
            stream_node_max_entries: config.stream_node_max_entries,
            stream_node_max_bytes: config.stream_node_max_bytes,
        };
        // A negative threshold turns its log off.
        let limit = |threshold: i64| u64::try_from(threshold).unwrap_or(u64::MAX);
        let slow = limit(config.commandlog_execution_slower_than).saturating_mul(1000);
        let spike = config.latency_monitor_threshold.saturating_mul(1_000_000);
        Self {
            thresholds,
            databases: if config.cluster_enabled { config.cluster_databases } else { config.databases },
            counts_frequency: matches!(
                config.maxmemory_policy,
                EvictionPolicy::AllkeysLfu | EvictionPolicy::VolatileLfu
            ),
            stamps_changes: matches!(config.maxmemory_policy, EvictionPolicy::AllkeysLrm | EvictionPolicy::VolatileLrm),
            notable_nanos: if spike == 0 { slow } else { slow.min(spike) },
            notable_bytes: limit(config.commandlog_request_larger_than).min(limit(config.commandlog_reply_larger_than))
                as usize,
            config,
        }
    }
}

impl Settings {
    /// The version that `rdb-format` names.
    pub fn rdb_version(&self) -> Option<Version> {
        match self.rdb_format {
            RdbFormat::Auto => None,
            RdbFormat::Redis6 => Some(Version::REDIS_6),
            RdbFormat::Redis70 => Some(Version::COMMON),
            RdbFormat::Redis74 => Some(Version::REDIS_7_4),
            RdbFormat::Redis88 => Some(Version::REDIS_8_8),
            RdbFormat::Valkey9 => Some(Version::VALKEY_9),
        }
    }
}

impl Deref for Settings {
    type Target = Config;

    #[inline]
    fn deref(&self) -> &Config {
        &self.config
    }
}
