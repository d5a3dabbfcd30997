//! Serves `/metrics`, `/livez` and `/readyz`.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use hyper::{Request, Response, StatusCode, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, time};

use crate::metrics::Metrics;

/// A connection serves one request, and has this long for it.
const DEADLINE: Duration = Duration::from_secs(10);

pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, ready: Arc<AtomicBool>) {
    answer(listener, move |path| respond(path, &metrics, ready.load(Ordering::Relaxed))).await;
}

/// Gives each request the text that `respond` has for its path.
pub(crate) async fn answer(
    listener: TcpListener,
    respond: impl Fn(&str) -> (StatusCode, String) + Clone + Send + 'static,
) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely out of file descriptors, which the deadline will free.
            time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let respond = respond.clone();
        let service = service_fn(move |request: Request<_>| {
            let (status, body) = respond(request.uri().path());
            let mut response = Response::new(body);
            *response.status_mut() = status;
            let kind = header::HeaderValue::from_static(prometheus::TEXT_FORMAT);
            response.headers_mut().insert(header::CONTENT_TYPE, kind);
            async { Ok::<_, Infallible>(response) }
        });
        let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(time::timeout(DEADLINE, connection));
    }
}

fn respond(path: &str, metrics: &Metrics, ready: bool) -> (StatusCode, String) {
    match path {
        "/metrics" => match metrics.encode() {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        },
        "/readyz" if !ready => (StatusCode::SERVICE_UNAVAILABLE, "cannot list Redshanks yet\n".to_owned()),
        "/livez" | "/readyz" => (StatusCode::OK, "ok\n".to_owned()),
        _ => (StatusCode::NOT_FOUND, "not found\n".to_owned()),
    }
}
