//! `/metrics`, `/livez` and `/readyz`. The probes never touch the keyspace.

use std::{convert::Infallible, time::Duration};

use hyper::{Method, Request, Response, StatusCode, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use redshank_engine::Address;
use tokio::net::TcpStream;

use super::{metrics, reading::unready};
use crate::{connection::is_protected_from, server::Server};

/// A connection carries one request, and has this long to send it and take the answer.
const DEADLINE: Duration = Duration::from_secs(10);
const MAX_REQUEST: usize = 16 << 10;

#[derive(Debug, PartialEq)]
enum Answer {
    Metrics,
    Plain(StatusCode, &'static str),
}

pub async fn serve(server: &'static Server, stream: TcpStream) {
    let Ok(peer) = stream.peer_addr() else { return };
    let service = service_fn(move |request: Request<_>| async move {
        let is_protected = is_protected_from(server.engine, &Address::Tcp(peer));
        let (status, body) = match route(request.method(), request.uri().path(), || unready(server), is_protected) {
            Answer::Plain(status, text) => (status, format!("{text}\n")),
            Answer::Metrics => match metrics::text(server) {
                Ok(text) => (StatusCode::OK, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
            },
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(prometheus::TEXT_FORMAT));
        Ok::<_, Infallible>(response)
    });
    let mut options = http1::Builder::new();
    options.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST);
    let _ = tokio::time::timeout(DEADLINE, options.serve_connection(TokioIo::new(stream), service)).await;
}

fn route(method: &Method, path: &str, unready: impl Fn() -> Option<&'static str>, is_protected: bool) -> Answer {
    let (status, text) = match path {
        _ if method != Method::GET && method != Method::HEAD => (StatusCode::METHOD_NOT_ALLOWED, "use GET"),
        "/metrics" if is_protected => {
            (StatusCode::FORBIDDEN, "protected mode: set a password or `protected-mode no`, or ask from loopback")
        }
        "/metrics" => return Answer::Metrics,
        "/readyz" if let Some(reason) = unready() => (StatusCode::SERVICE_UNAVAILABLE, reason),
        "/livez" | "/readyz" => (StatusCode::OK, "ok"),
        _ => (StatusCode::NOT_FOUND, "there are /metrics, /livez and /readyz"),
    };
    Answer::Plain(status, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protected_mode_hides_the_metrics_and_not_the_probes() {
        let get = |path| route(&Method::GET, path, || None, true);
        assert!(matches!(get("/metrics"), Answer::Plain(StatusCode::FORBIDDEN, _)));
        assert_eq!(get("/livez"), Answer::Plain(StatusCode::OK, "ok"));
        assert_eq!(get("/readyz"), Answer::Plain(StatusCode::OK, "ok"));
    }
}
