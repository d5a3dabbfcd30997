//! The operator's own Prometheus metrics.

use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder, core::Collector,
};

pub struct Metrics {
    registry: Registry,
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
        Ok(Self {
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
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> prometheus::Result<C> {
    registry.register(Box::new(collector.clone())).map(|()| collector)
}
