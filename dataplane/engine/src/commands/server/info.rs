//! INFO. It has Valkey's names for what is measured here, and leaves out what is not.

use std::{io::Write, sync::atomic::Ordering::Relaxed};

use redshank_resp::number::DoubleText;
use redshank_store::memory;

use super::memory::{Breakdown, ratio};
use crate::{
    Engine, InfoText, Origin, PauseMode, PauseReason, REDIS_VERSION, VERSION,
    commands::prelude::*,
    pubsub::Topic,
    stats::{Count, Gauge},
};

type Section = fn(&mut Context, &mut InfoText);

/// Each section's title, whether it is shown by default, and the engine's share of it. The host adds its own.
const SECTIONS: [(&str, bool, Section); 15] = [
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, |_, _| {}),
    ("Stats", true, stats),
    ("Replication", true, |_, _| {}),
    ("CPU", true, |_, _| {}),
    ("Hotkeys", false, super::hot_keys::info),
    ("Modules", true, super::modules::info),
    ("Search", false, super::modules::search_info),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, latencystats),
    ("Cluster", true, |cx, text| text.flag("cluster_enabled", cx.engine.is_clustered())),
    ("Keyspace", true, keyspace),
];

const SENTINEL_SECTIONS: [(&str, bool, Section); 5] = [
    ("Server", true, server),
    ("Clients", true, clients),
    ("Stats", true, stats),
    ("CPU", true, |_, _| {}),
    ("Sentinel", true, |_, _| {}),
];

pub fn info(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    out.verbatim(text(cx, &args.collect::<Vec<_>>()).as_slice());
    Ok(())
}

impl Engine {
    /// What INFO gives for these sections, for a background thread. It takes no part of the keyspace.
    pub fn info_text(&self, sections: &[&[u8]]) -> String {
        let text = text(&mut Context::new(self, &mut self.internal_session(None, Origin::Server)), sections);
        String::from_utf8_lossy(&text).into()
    }
}

fn text(cx: &mut Context, wanted: &[&[u8]]) -> Vec<u8> {
    let is_wanted = |name: &str| wanted.iter().any(|wanted| wanted.eq_ignore_ascii_case(name.as_bytes()));
    let (all, defaults) = (is_wanted("all") || is_wanted("everything"), wanted.is_empty() || is_wanted("default"));
    let mut text = InfoText(Vec::with_capacity(8 << 10));
    let sections = if cx.settings().is_sentinel { &SENTINEL_SECTIONS[..] } else { &SECTIONS };
    for &(title, _, write) in
        sections.iter().filter(|&&(title, is_default, _)| all || (defaults && is_default) || is_wanted(title))
    {
        let gap = if text.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(text.0, "{gap}# {title}\r\n");
        write(cx, &mut text);
        cx.engine.host.info(cx.engine, &title.to_lowercase(), &mut text);
    }
    text.0
}

fn server(cx: &mut Context, text: &mut InfoText) {
    let (engine, uptime) = (cx.engine, cx.engine.started.elapsed().as_secs());
    text.field("redis_version", REDIS_VERSION);
    // Tools expect the field. This is what Redis reports when it is built outside Git.
    text.field("redis_git_sha1", "00000000");
    text.field("server_name", "redshank");
    text.field("redshank_version", VERSION);
    text.field("redis_mode", cx.settings().mode().name());
    text.number("arch_bits", usize::BITS);
    text.number("process_id", std::process::id());
    text.field("run_id", &engine.run_id);
    text.number("tcp_port", if cx.settings().port == 0 { cx.settings().tls_port } else { cx.settings().port });
    text.number("server_time_usec", cx.clock.micros());
    text.number("uptime_in_seconds", uptime);
    text.number("uptime_in_days", uptime / 86_400);
    text.number("hz", cx.settings().hz);
    text.number("configured_hz", cx.settings().hz);
    text.number("lru_clock", cx.now().seconds() % (1 << 24));
    text.number("threads", engine.workers);
    text.field("config_file", engine.config_file.clone().unwrap_or_default().display());
    text.field("availability_zone", &cx.settings().availability_zone);
}

fn clients(cx: &mut Context, text: &mut InfoText) {
    cx.session.publish(cx.now());
    let (engine, clients) = (cx.engine, cx.engine.clients.summary());
    text.number("connected_clients", clients.connected);
    text.number("maxclients", cx.settings().maxclients);
    text.number("client_recent_max_input_buffer", clients.largest_input);
    text.number("client_recent_max_output_buffer", clients.largest_output);
    text.number("blocked_clients", engine.stats.gauge(Gauge::BlockedClients));
    text.number("tracking_clients", engine.tracking.clients());
    text.number("pubsub_clients", clients.subscribed);
    text.number("watching_clients", clients.watching);
    text.number("total_watched_keys", engine.stats.gauge(Gauge::WatchedKeys));
    text.number("total_blocking_keys", engine.stats.gauge(Gauge::BlockingKeys));
    text.number("total_blocking_keys_on_nokey", engine.stats.gauge(Gauge::BlockingKeysOnRemoval));
    let pause = engine.current_pause();
    let reason = pause.map_or("none", |pause| match pause.reason {
        PauseReason::Client | PauseReason::Reload => "client_pause",
        PauseReason::Shutdown => "shutdown_in_progress",
        PauseReason::Failover => "failover_in_progress",
    });
    text.field("paused_reason", reason);
    text.field(
        "paused_actions",
        pause.map_or("none", |pause| if pause.mode == PauseMode::All { "all" } else { "write" }),
    );
    text.number("paused_timeout_milliseconds", pause.map_or(0, |pause| pause.until.0 - cx.now().0));
}

impl InfoText {
    /// Adds a size, and the same again for people to read.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.number(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5);
        let (amount, unit) = (ratio(bytes, 1 << (10 * power)), char::from(b"BKMGTP"[power as usize]));
        let decimals = if power == 0 { 0 } else { 2 };
        self.field(format_args!("{name}_human"), format_args!("{amount:.decimals$}{unit}"));
    }
}

fn script_memory(cx: &Context, text: &mut InfoText) {
    let it = cx.engine.script_memory();
    text.size("used_memory_lua", it.script_vm);
    text.number("used_memory_vm_eval", it.script_vm);
    text.number("used_memory_scripts_eval", it.script_sources);
    text.number("number_of_cached_scripts", it.scripts);
    text.number("number_of_functions", it.functions);
    text.number("number_of_libraries", it.libraries);
    text.number("used_memory_vm_functions", it.function_vm);
    text.size("used_memory_vm_total", it.script_vm + it.function_vm);
    text.number("used_memory_functions", it.library_sources);
    text.size("used_memory_scripts", it.script_sources + it.library_sources);
}

fn memory(cx: &mut Context, text: &mut InfoText) {
    let (it, tally) = (Breakdown::measure(cx), &cx.engine.reclaimer.tally);
    text.size("used_memory", it.used);
    if let Some(resident) = it.resident {
        text.size("used_memory_rss", resident);
        text.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(resident, it.used)));
        text.number("mem_fragmentation_bytes", resident as i64 - it.used as i64);
    }
    text.size("used_memory_peak", it.peak);
    text.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(it.used, it.peak)));
    text.number("used_memory_overhead", it.overhead());
    text.number("used_memory_startup", it.startup);
    text.number("used_memory_dataset", it.dataset());
    text.field("used_memory_dataset_perc", format_args!("{:.2}%", it.dataset_percentage()));
    script_memory(cx, text);
    text.size("maxmemory", cx.settings().maxmemory as usize);
    text.field("maxmemory_policy", cx.settings().maxmemory_policy.name());
    text.number("mem_not_counted_for_evict", cx.engine.memory_not_counted());
    text.number("mem_snapshot_retained", cx.engine.backlog.retained());
    text.number("mem_replication_backlog", it.journal.saturating_sub(cx.engine.journal.excess()));
    text.number("mem_total_replication_buffers", it.journal);
    text.number("mem_clients_slaves", cx.engine.journal.excess());
    text.number("mem_aof_buffer", cx.engine.journal.file_backlog());
    text.number("mem_clients_normal", it.clients);
    text.field("mem_allocator", memory::ALLOCATOR);
    text.number("lazyfree_pending_objects", tally.pending_objects.load(Relaxed));
    text.number("lazyfreed_objects", tally.freed_objects.load(Relaxed));
}

fn stats(cx: &mut Context, text: &mut InfoText) {
    let (engine, stats) = (cx.engine, &cx.engine.stats);
    let totals = [
        ("total_connections_received", Count::Connections),
        ("total_commands_processed", Count::Commands),
        ("total_net_input_bytes", Count::BytesIn),
        ("total_net_output_bytes", Count::BytesOut),
        ("rejected_connections", Count::RejectedConnections),
        ("expired_keys", Count::ExpiredKeys),
        ("expired_fields", Count::ExpiredFields),
        ("expired_time_cap_reached_count", Count::ExpiryTimeCaps),
        ("evicted_keys", Count::EvictedKeys),
        ("evicted_clients", Count::EvictedClients),
        ("evicted_scripts", Count::EvictedScripts),
        ("active_defrag_hits", Count::DefragHits),
        ("keyspace_hits", Count::Hits),
        ("keyspace_misses", Count::Misses),
        ("total_error_replies", Count::ErrorReplies),
        ("unexpected_error_replies", Count::UnexpectedErrors),
        ("sync_full", Count::FullSyncs),
        ("sync_partial_ok", Count::PartialSyncs),
        ("sync_partial_err", Count::RefusedPartialSyncs),
        ("total_net_repl_input_bytes", Count::ReplicationBytesIn),
        ("total_net_repl_output_bytes", Count::ReplicationBytesOut),
        ("total_reads_processed", Count::Reads),
        ("total_writes_processed", Count::Writes),
        ("client_query_buffer_limit_disconnections", Count::QueryLimitDisconnections),
        ("client_output_buffer_limit_disconnections", Count::OutputLimitDisconnections),
        ("acl_access_denied_auth", Count::DeniedAuth),
        ("acl_access_denied_cmd", Count::DeniedCommand),
        ("acl_access_denied_key", Count::DeniedKey),
        ("acl_access_denied_channel", Count::DeniedChannel),
        ("acl_access_denied_tls_cert", Count::DeniedCertificate),
        ("acl_access_denied_db", Count::DeniedDatabase),
    ];
    totals.into_iter().for_each(|(name, count)| text.number(name, stats.total(count)));
    let [commands, bytes_in, bytes_out] = stats.rates();
    text.number("instantaneous_ops_per_sec", commands as u64);
    text.field("instantaneous_input_kbps", format_args!("{:.2}", bytes_in / 1024.0));
    text.field("instantaneous_output_kbps", format_args!("{:.2}", bytes_out / 1024.0));
    text.number("expire_cycle_cpu_milliseconds", stats.total(Count::ExpiryNanos) / 1_000_000);
    for (name, topic) in ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(Topic::ALL) {
        text.number(name, engine.pubsub.read(topic).len());
    }
    text.number("commands_replayed_in_parallel", cx.engine.stats.replayed_in_parallel());
    text.number("tracking_total_keys", stats.gauge(Gauge::TrackedKeys));
    text.number("tracking_total_items", stats.gauge(Gauge::TrackedItems));
    text.number("tracking_total_prefixes", engine.tracking.prefixes());
}

fn commandstats(cx: &mut Context, text: &mut InfoText) {
    for command in cx.engine.commands.all() {
        let it = cx.engine.stats.command(command.id);
        if it.calls + it.rejected > 0 {
            let (micros, each) = (it.nanos / 1000, ratio(it.nanos as usize, it.calls as usize) / 1000.0);
            text.field(
                format_args!("cmdstat_{}", command.name),
                format_args!(
                    "calls={},usec={micros},usec_per_call={each:.2},rejected_calls={},failed_calls={}",
                    it.calls, it.rejected, it.failed
                ),
            );
        }
    }
}

fn errorstats(cx: &mut Context, text: &mut InfoText) {
    for (code, count) in cx.engine.stats.raw_errors() {
        text.0.extend([b"errorstat_", &code[..], format!(":count={count}\r\n").as_bytes()].concat());
    }
}

fn latencystats(cx: &mut Context, text: &mut InfoText) {
    for command in cx.engine.commands.all().iter().filter(|_| cx.settings().latency_tracking) {
        let latencies = cx.engine.stats.command(command.id).latencies;
        let show = |&percent: &f64| {
            let name = DoubleText::new(percent);
            format!("p{}={:.3}", name.as_bytes().escape_ascii(), latencies.percentile(percent) as f64 / 1000.0)
        };
        if latencies.count() > 0 {
            let percentiles: Vec<_> = cx.settings().latency_tracking_info_percentiles.iter().map(show).collect();
            text.field(format_args!("latency_percentiles_usec_{}", command.name), percentiles.join(","));
        }
    }
}

fn keyspace(cx: &mut Context, text: &mut InfoText) {
    for (db, it) in cx.totals() {
        let mean_expiry = it.expiry_sum.checked_div(it.expiring as i128).unwrap_or(0);
        let mean_ttl = (mean_expiry - i128::from(cx.now().0)).max(0);
        text.field(
            format_args!("db{}", db.0),
            format_args!(
                "keys={},expires={},avg_ttl={mean_ttl},keys_with_volatile_items={}",
                it.keys, it.expiring, it.with_field_deadlines
            ),
        );
    }
}
