//! Serves the archiver's [`Report`] and its metrics.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
};

use hyper::StatusCode;
use prometheus::{Gauge, IntCounter, Registry, TextEncoder};
use redshank_archive::Millis;
use tokio::net::TcpListener;

use super::{
    millis, now,
    report::{self, Report, Window},
    timestamp,
};
use crate::{http, job::Result};

/// Where to listen in place of [`report::PORT`], for running outside a pod.
const ADDRESS_VARIABLE: &str = "REDSHANK_REPORT_ADDRESS";
/// The window of an archive that has no writes is 15 s behind at times, and one whose replicas are away 20 s more.
const CURRENT_MILLIS: i64 = 60_000;

#[derive(Clone)]
pub struct Teller {
    report: Arc<Mutex<Report>>,
    counters: Registry,
    pub gaps: IntCounter,
    pub written: IntCounter,
    pub store_errors: IntCounter,
}

impl Teller {
    pub async fn start() -> Result<Self> {
        let teller = Self::new().map_err(|error| error.to_string())?;
        let anywhere = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
        let listener = match std::env::var(ADDRESS_VARIABLE) {
            Ok(address) => TcpListener::bind(address).await,
            Err(_) => TcpListener::bind(&anywhere.map(|ip| SocketAddr::new(ip, report::PORT))[..]).await,
        };
        let (listener, answering) = (listener.map_err(|error| format!("cannot listen: {error}"))?, teller.clone());
        tokio::spawn(http::answer(listener, move |path| answering.respond(path)));
        Ok(teller)
    }

    fn new() -> prometheus::Result<Self> {
        let counters = Registry::new();
        let counter = |name: &str, help: &str| {
            let counter = IntCounter::new(format!("redshank_archive_{name}_total"), help)?;
            counters.register(Box::new(counter.clone())).map(|()| counter)
        };
        let gaps = counter("gaps", "Times that a shard's stream could not be resumed.")?;
        let written = counter("written_bytes", "Bytes of segments, bases and catalogs that were stored.")?;
        let store_errors = counter("store_errors", "Requests that the store has failed.")?;
        Ok(Self { report: Arc::default(), counters, gaps, written, store_errors })
    }

    fn with<T>(&self, work: impl FnOnce(&mut Report) -> T) -> T {
        work(&mut self.report.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn set_trouble(&self, trouble: Option<String>) {
        self.with(|report| report.error = trouble);
    }

    pub fn set_windows(&self, windows: &[redshank_archive::Window]) {
        let windows = windows.iter().map(|it| Window { from: timestamp(it.from), until: timestamp(it.until) });
        self.with(|report| report.windows = windows.collect());
    }

    pub fn set_ready_shards(&self, shards: Vec<u32>) {
        self.with(|report| report.ready_shards = shards);
    }

    pub fn window_end(&self) -> Option<Millis> {
        self.with(|report| report.windows.last().map(|window| millis(window.until)))
    }

    fn report(&self) -> Report {
        let is_current = self.window_end().is_some_and(|end| end >= now().plus(-CURRENT_MILLIS));
        Report { is_current, ..self.with(|report| report.clone()) }
    }

    fn respond(&self, path: &str) -> (StatusCode, String) {
        match path {
            report::PATH => (StatusCode::OK, serde_json::json!(self.report()).to_string()),
            "/metrics" => match self.metrics() {
                Ok(text) => (StatusCode::OK, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
            },
            "/livez" | "/readyz" => (StatusCode::OK, "ok\n".to_owned()),
            _ => (StatusCode::NOT_FOUND, "not found\n".to_owned()),
        }
    }

    /// Those of the window are absent while there is none.
    fn metrics(&self) -> prometheus::Result<String> {
        let (report, gauges) = (self.report(), Registry::new());
        let seconds = |time: Millis| time.0 as f64 / 1000.0;
        let (first, end) = (report.windows.first().map(|it| seconds(millis(it.from))), self.window_end().map(seconds));
        for (name, help, value) in [
            ("current", "1 if the last minute can be restored.", Some(f64::from(report.is_current))),
            ("lag_seconds", "The age of the newest instant that can be restored.", end.map(|it| seconds(now()) - it)),
            ("window_start_timestamp_seconds", "The oldest instant that can be restored.", first),
            ("window_end_timestamp_seconds", "The newest instant that can be restored.", end),
        ] {
            let Some(value) = value else { continue };
            let gauge = Gauge::new(format!("redshank_archive_{name}"), help)?;
            gauge.set(value);
            gauges.register(Box::new(gauge))?;
        }
        TextEncoder::new().encode_to_string(&[gauges.gather(), self.counters.gather()].concat())
    }
}
