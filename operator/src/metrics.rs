//! The operator's own Prometheus metrics.

use std::{
    collections::HashMap,
    fs,
    sync::{Mutex, PoisonError},
};

use prometheus::{
    GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
    core::Collector,
};

use crate::links::Key;

/// A gauge with at most one series for each resource.
pub(crate) struct Series {
    gauges: GaugeVec,
    labels: Mutex<HashMap<Key, Vec<String>>>,
}

impl Series {
    /// The labels are the namespace, the name, and `more`. With no value, the resource has no series.
    pub fn set(&self, key: &Key, more: &[&str], value: Option<f64>) {
        let mut all = self.labels.lock().unwrap_or_else(PoisonError::into_inner);
        all.remove(key).into_iter().for_each(|old| drop(self.gauges.remove_label_values(&old)));
        if let Some(value) = value {
            let labels: Vec<_> =
                [&key.0, &key.1].into_iter().cloned().chain(more.iter().map(|it| (*it).to_owned())).collect();
            self.gauges.with_label_values(&labels).set(value);
            all.insert(key.clone(), labels);
        }
    }
}

pub struct Metrics {
    registry: Registry,
    resident_memory: GaugeVec,
    pub(crate) deployment_ready: Series,
    pub(crate) deployment_blocked: Series,
    pub(crate) deployment_archiving: Series,
    pub(crate) last_backup: Series,
    pub(crate) backup_stale: Series,
    pub leader: IntGauge,
    pub reconciles: IntCounterVec,
    pub reconcile_seconds: Histogram,
    pub watch_errors: IntCounter,
    pub api_requests: IntCounterVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("redshank_operator".to_owned()), None)?;
        let counters = |name, help, label, values: &[&str]| {
            let counters = IntCounterVec::new(Opts::new(name, help), &[label])?;
            // A series that starts at zero shows its first step in a rate.
            values.iter().for_each(|value| counters.with_label_values(&[value]).reset());
            register(&registry, counters)
        };
        let duration = HistogramOpts::new("reconcile_duration_seconds", "How long reconciles take.");
        let gauges = |name, help, labels: &[&str]| register(&registry, GaugeVec::new(Opts::new(name, help), labels)?);
        let series =
            |name, help, labels| gauges(name, help, labels).map(|gauges| Series { gauges, labels: Mutex::default() });
        const SCHEDULE: &[&str] = &["namespace", "schedule", "redshank"];
        Ok(Self {
            resident_memory: gauges("resident_memory_bytes", "The operator's resident memory.", &[])?,
            deployment_ready: series(
                "deployment_ready",
                "1 while a deployment serves.",
                &["namespace", "redshank", "topology"],
            )?,
            deployment_blocked: series(
                "deployment_blocked",
                "1 while a deployment needs a person.",
                &["namespace", "redshank"],
            )?,
            deployment_archiving: series(
                "deployment_archiving",
                "1 while a deployment's archive is current.",
                &["namespace", "redshank"],
            )?,
            last_backup: series(
                "backup_last_success_timestamp_seconds",
                "When the newest complete backup began.",
                SCHEDULE,
            )?,
            backup_stale: series(
                "backup_stale_timestamp_seconds",
                "When two runs in a row will have been missed.",
                SCHEDULE,
            )?,
            leader: register(&registry, IntGauge::new("leader", "1 while this process is the one that reconciles.")?)?,
            reconciles: counters(
                "reconciles_total",
                "Reconciles by result.",
                "result",
                &["success", "conflict", "error"],
            )?,
            reconcile_seconds: register(&registry, Histogram::with_opts(duration)?)?,
            watch_errors: register(&registry, IntCounter::new("watch_errors_total", "Watches that failed.")?)?,
            api_requests: counters(
                "api_requests_total",
                "Requests to the Kubernetes API, apart from those of leader election.",
                "method",
                &["GET", "POST", "PATCH", "DELETE"],
            )?,
            registry,
        })
    }

    pub fn encode(&self) -> prometheus::Result<String> {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        if let Some(kibibytes) = line.and_then(|line| line.trim_end_matches("kB").trim().parse::<f64>().ok()) {
            self.resident_memory.with_label_values::<&str>(&[]).set(kibibytes * 1024.0);
        }
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> prometheus::Result<C> {
    registry.register(Box::new(collector.clone())).map(|()| collector)
}
