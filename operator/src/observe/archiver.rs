//! Reads the archiver's objects, and asks it for its report.

use std::{future::poll_fn, net::SocketAddr, pin::Pin, time::Duration};

use hyper::{Request, StatusCode, body::Body, client::conn::http1, header::HOST};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, api::ListParams};
use tokio::{net::TcpStream, time::timeout};

use super::{Fault, Health, Member, Observed, get_all};
use crate::{
    api::RedshankStatus,
    build::Desired,
    job::archive::report::{PATH, PORT, Report},
    manifest::Kind,
    names::{Names, selecting},
};

const DEADLINE: Duration = Duration::from_secs(2);
const MAX_REPORT: usize = 1 << 20;

/// Why there is no report. It is shown in the status, so it must not differ from one look to the next.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Silence {
    #[error("it has no pod{}", .0.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default())]
    NoPod(Option<String>),
    #[error("its pod {0} is starting")]
    Starting(String),
    #[error("its pod {pod} cannot run: {cause}")]
    Failing { pod: String, cause: String },
    #[error("its pod {0} gives no report on port {PORT}; a NetworkPolicy may keep the operator out")]
    NoAnswer(String),
}

/// Only where there can be any, since an operator that was upgraded without its RBAC rules may not read Deployments.
pub(super) async fn objects(
    client: &Client,
    names: &Names,
    desired: &Desired,
    status: &RedshankStatus,
    seen: &mut Observed,
) -> kube::Result<()> {
    let is_wanted = desired.spec.archive.is_some();
    if is_wanted || status.archive.is_some() {
        let keys = [Kind::ConfigMap, Kind::Deployment].map(|kind| (kind, names.archiver()));
        let found = get_all(client, names, keys.into()).await?;
        seen.objects.extend(found.into_iter().filter(|(_, it)| is_wanted || names.owns(&it.metadata)));
    }
    Ok(())
}

pub async fn ask(client: &Client, names: &Names, seen: &Observed) -> kube::Result<Result<Report, Silence>> {
    let its = ListParams::default().labels(&selecting(&names.archiver_selector()));
    let pods = Api::<Pod>::namespaced(client.clone(), &names.namespace).list(&its).await?;
    let pods =
        pods.into_iter().map(Member::of).filter(|pod| !matches!(pod.health, Health::Terminating | Health::Evicted));
    let Some(pod) = pods.max_by_key(|pod| pod.health == Health::Serving) else {
        return Ok(Err(Silence::NoPod(refusal(names, seen))));
    };
    let name = pod.name().to_owned();
    Ok(match (&pod.health, pod.ip) {
        (Health::Serving, Some(ip)) => fetch(SocketAddr::new(ip, PORT)).await.ok_or(Silence::NoAnswer(name)),
        (Health::Failing(Fault::Other(cause) | Fault::Unschedulable(cause)), _) => {
            Err(Silence::Failing { pod: name, cause: cause.clone() })
        }
        _ => Err(Silence::Starting(name)),
    })
}

/// What a quota or a policy has said against its pod.
fn refusal(names: &Names, seen: &Observed) -> Option<String> {
    let conditions =
        seen.objects.get(&(Kind::Deployment, names.archiver()))?.body["status"]["conditions"].as_array()?;
    let failure = conditions.iter().find(|it| it["type"] == "ReplicaFailure" && it["status"] == "True")?;
    failure["message"].as_str().map(String::from)
}

async fn fetch(address: SocketAddr) -> Option<Report> {
    let exchange = async {
        let stream = TcpStream::connect(address).await.ok()?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await.ok()?;
        let read = async move {
            let request = Request::get(PATH).header(HOST, address.to_string()).body(String::new()).ok()?;
            let response = sender.send_request(request).await.ok().filter(|it| it.status() == StatusCode::OK)?;
            let (mut body, mut text) = (response.into_body(), Vec::new());
            while let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
                text.extend_from_slice(&frame.ok()?.into_data().unwrap_or_default());
                (text.len() <= MAX_REPORT).then_some(())?;
            }
            serde_json::from_slice(&text).ok()
        };
        // The connection ends once the sender and the body are dropped.
        tokio::join!(read, connection).0
    };
    timeout(DEADLINE, exchange).await.ok()?
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;

    /// From a server that says this, and then keeps the connection open.
    async fn fetched(answer: String) -> Option<Report> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let serve = async {
            let (mut stream, _) = listener.accept().await.unwrap();
            assert!(stream.read(&mut [0; 1024]).await.unwrap() > 0);
            let _ = stream.write_all(answer.as_bytes()).await;
            std::future::pending().await
        };
        tokio::select! {
            report = fetch(listener.local_addr().unwrap()) => report,
            never = serve => never,
        }
    }

    fn ok(body: &str) -> String {
        format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len())
    }

    #[tokio::test]
    async fn a_report_is_read_and_anything_else_is_given_up() {
        let report = Report { is_current: true, ready_shards: vec![0, 1], ..Report::default() };
        let text = serde_json::to_string(&report).unwrap();
        assert_eq!(fetched(ok(&text)).await, Some(report));
        assert_eq!(fetched(ok("<html>")).await, None);
        assert_eq!(fetched(ok(&(text + &" ".repeat(MAX_REPORT)))).await, None);
        assert_eq!(fetched(String::new()).await, None);
    }
}
