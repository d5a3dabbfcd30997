//! Prometheus metrics. Those that start with `redis_` have redis_exporter's names, so that its dashboards work.

use std::time::SystemTime;

use prometheus::{
    TextEncoder,
    proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType},
};
use redshank_engine::{Engine, stats::CommandStats};
use redshank_sentinel::{GroupStatus, MemberStatus};

use super::{
    metric_names::{COUNTERS, DESCRIPTION, GAUGES, LINK},
    reading::{Reading, part},
};
use crate::{sentinel::Driver, server::Server};

/// Up to this many databases have series even while they are empty.
const USUAL_DATABASES: usize = 16;

pub fn text(server: &Server) -> prometheus::Result<String> {
    let (engine, reading) = (server.engine, Reading::take(server));
    let policy = engine.settings().maxmemory_policy.name();
    let label =
        |&name: &&'static str| Some((name, reading.text(name).or((name == "maxmemory_policy").then_some(policy))?));
    let description: Vec<_> = DESCRIPTION.iter().filter_map(label).collect();
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(engine.started.elapsed());

    let mut page = Page::default();
    page.gauge("redis_up", "Always 1.", 1.0);
    page.gauge("redis_start_time_seconds", "When the server started.", started.as_secs_f64().round());
    page.gauges("redis_instance_info", "Describes the server.", [(labels(&description), 1.0)]);
    page.gauge("redshank_threads", "Worker threads.", engine.workers as f64);
    let sample = |field| reading.number(field).map(|value| (labels(&[]), value));
    for (field, name) in COUNTERS {
        page.counters(&format!("redis_{name}"), &format!("{field} of INFO."), sample(field));
    }
    for (field, name) in GAUGES {
        page.gauges(&format!("redis_{name}"), &format!("{field} of INFO."), sample(field));
    }
    let errors = engine.stats.errors().into_iter().map(|(code, count)| (labels(&[("err", &code)]), count as f64));
    page.counters("redis_errors_total", "Error replies by code.", errors);
    add_slow_log(&mut page, engine);
    add_replication(&mut page, &reading);
    add_quorum(&mut page, &reading);
    page.0.extend(server.quorum.commit_latencies());
    server.sentinel.iter().for_each(|driver| add_sentinel(&mut page, &reading, driver));
    add_databases(&mut page, &reading, engine.settings().databases);
    add_commands(&mut page, engine);
    TextEncoder::new().encode_to_string(&page.0)
}

fn add_slow_log(page: &mut Page, engine: &Engine) {
    let (length, newest) = engine.slow_log_summary();
    let (id, micros) = newest.unwrap_or_default();
    page.gauge("redis_slowlog_length", "Entries in the slow log.", length as f64);
    page.gauge("redis_slowlog_last_id", "The id of the newest slow command.", id as f64);
    page.gauge("redis_last_slow_execution_duration_seconds", "How long it ran.", micros as f64 / 1e6);
}

fn add_replication(page: &mut Page, reading: &Reading) {
    let primary = ["master_host", "master_port"].map(|field| (field, reading.text(field).unwrap_or_default()));
    for (field, name) in LINK {
        let sample = reading.number(field).map(|value| (labels(&primary), value));
        page.gauges(&format!("redis_{name}"), &format!("{field} of INFO."), sample);
    }
    for (count, name) in
        [("offset", "redis_connected_slave_offset_bytes"), ("lag", "redis_connected_slave_lag_seconds")]
    {
        let replicas = (0..).map_while(|index| reading.text(&format!("slave{index}")));
        let samples = replicas.filter_map(|line| {
            let (ip, port, state) = (part(line, "ip")?, part(line, "port")?, part(line, "state")?);
            let replica = labels(&[("slave_ip", ip), ("slave_port", port), ("slave_state", state)]);
            Some((replica, part(line, count)?.parse().ok()?))
        });
        page.gauges(name, &format!("The {count} of each replica."), samples);
    }
}

fn add_quorum(page: &mut Page, reading: &Reading) {
    let gauges = [
        ("quorum_members", "The members of the shard, by this server's log."),
        ("quorum_counts", "1 if this server is one of them."),
        ("quorum_serving", "1 if this primary has a majority."),
        ("quorum_margin", "How many more members can fail while it goes on serving."),
        ("quorum_uncommitted_bytes", "The bytes of its log that no majority has yet."),
    ];
    for (field, help) in gauges {
        page.gauges(&format!("redshank_{field}"), help, reading.number(field).map(|value| (labels(&[]), value)));
    }
}

fn add_sentinel(page: &mut Page, reading: &Reading, driver: &Driver) {
    for field in ["sentinel_masters", "sentinel_tilt", "sentinel_running_scripts", "sentinel_scripts_queue_length"] {
        page.gauges(
            &format!("redis_{field}"),
            &format!("{field} of INFO."),
            reading.number(field).map(|it| (labels(&[]), it)),
        );
    }
    let groups: Vec<_> = driver.look(|machine| machine.groups().map(|group| group.status()).collect());
    let mut add = |name: &str, help: &str, value: &dyn Fn(&GroupStatus) -> usize| {
        let sample = |group: &GroupStatus| {
            let address = group.primary.as_ref()?.to_string();
            Some((labels(&[("master_name", &group.name), ("master_address", &address)]), value(group) as f64))
        };
        page.gauges(&format!("redis_sentinel_master_{name}"), help, groups.iter().filter_map(sample));
    };
    let up = |members: &[MemberStatus]| members.iter().filter(|member| member.is_up).count();
    add("status", "1 unless this sentinel holds the primary to be down.", &|it| usize::from(!it.is_subjectively_down));
    add("ckquorum_status", "1 if it reaches enough sentinels for a failover.", &|it| usize::from(it.has_quorum));
    add("slaves", "Known replicas.", &|it| it.replicas.len());
    add("ok_slaves", "Replicas that answer.", &|it| up(&it.replicas));
    add("sentinels", "Known sentinels, with this one.", &|it| 1 + it.sentinels.len());
    add("ok_sentinels", "Sentinels that answer, with this one.", &|it| 1 + up(&it.sentinels));
}

fn add_databases(page: &mut Page, reading: &Reading, databases: usize) {
    let families = [("keys", "redis_db_keys", "Keys."), ("expires", "redis_db_keys_expiring", "Keys with an expiry.")];
    for (count, name, help) in families {
        let Some(mut counts) = reading.by_database(count) else { return };
        (0..databases.min(USUAL_DATABASES)).for_each(|db| _ = counts.entry(db).or_default());
        page.gauges(name, help, counts.into_iter().map(|(db, n)| (labels(&[("db", &format!("db{db}"))]), n as f64)));
    }
}

/// Only commands that have been called have series.
fn add_commands(page: &mut Page, engine: &Engine) {
    let all = engine.commands.all().iter().map(|command| (command.name.to_string(), engine.stats.command(command.id)));
    let used: Vec<_> = all.filter(|(_, stats)| stats.calls + stats.rejected > 0).collect();
    let each =
        |value: fn(&CommandStats) -> f64| used.iter().map(move |(name, it)| (labels(&[("cmd", name)]), value(it)));
    page.counters("redis_commands_total", "Calls.", each(|it| it.calls as f64));
    page.counters("redis_commands_duration_seconds_total", "Time in calls.", each(|it| it.nanos as f64 / 1e9));
    page.counters("redis_commands_failed_calls_total", "Calls that ran and failed.", each(|it| it.failed as f64));
    page.counters("redis_commands_rejected_calls_total", "Calls refused unrun.", each(|it| it.rejected as f64));

    let timed = used.iter().filter(|(_, stats)| stats.latencies.count() > 0).map(|(name, stats)| {
        let mut metric = labels(&[("cmd", name)]);
        metric.set_histogram(histogram(stats));
        metric
    });
    page.add("redis_commands_latencies_usec", "How long calls run, in microseconds.", MetricType::HISTOGRAM, timed);
}

fn histogram(stats: &CommandStats) -> Histogram {
    let buckets = stats.latencies.by_doubling().map(|(units, count)| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound((units * 1024) as f64 / 1000.0);
        bucket.set_cumulative_count(count);
        bucket
    });
    let mut histogram = Histogram::default();
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(stats.latencies.count());
    histogram.set_sample_sum(stats.nanos as f64 / 1000.0);
    histogram
}

/// A series with these labels, and no value yet.
fn labels(pairs: &[(&str, &str)]) -> Metric {
    let pair = |&(name, value): &(&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    };
    Metric::from_label(pairs.iter().map(pair).collect())
}

#[derive(Default)]
struct Page(Vec<MetricFamily>);

impl Page {
    fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.gauges(name, help, [(labels(&[]), value)]);
    }

    fn gauges(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Metric, f64)>) {
        let series = samples.into_iter().map(|(mut metric, value)| {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            metric
        });
        self.add(name, help, MetricType::GAUGE, series);
    }

    fn counters(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Metric, f64)>) {
        let series = samples.into_iter().map(|(mut metric, value)| {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
            metric
        });
        self.add(name, help, MetricType::COUNTER, series);
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, series: impl Iterator<Item = Metric>) {
        let mut family = MetricFamily::default();
        family.set_name(name.into());
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(series.collect());
        if !family.get_metric().is_empty() {
            self.0.push(family);
        }
    }
}
