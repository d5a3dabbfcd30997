//! A local port that leads to a pod's, through `kubectl port-forward`.

use std::{net::SocketAddr, process::Stdio, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::{Result, Session};
use crate::names::Names;

const PATIENCE: Duration = Duration::from_secs(30);

/// It closes when it is dropped. Ctrl-C does not reach it, so its owner must outlive that.
pub struct Tunnel {
    pub local: SocketAddr,
    _forwarder: Child,
}

impl Tunnel {
    pub(super) async fn open(session: &Session, names: &Names, pod: &str, port: u16) -> Result<Self> {
        let mut kubectl = Command::new("kubectl");
        kubectl.args(["port-forward", "--namespace", &names.namespace, &format!("pod/{pod}"), &format!(":{port}")]);
        kubectl.args(session.common.context.iter().flat_map(|context| ["--context", context]));
        kubectl.args(session.common.kubeconfig.iter().flat_map(|path| ["--kubeconfig".as_ref(), path.as_os_str()]));
        kubectl.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).kill_on_drop(true);
        let mut child = kubectl.spawn().map_err(|error| format!("cannot run kubectl: {error}"))?;
        let mut lines = BufReader::new(child.stdout.take().ok_or("kubectl has no output".to_owned())?).lines();
        let first = tokio::time::timeout(PATIENCE, lines.next_line()).await;
        let first = first.map_err(|_| format!("kubectl port-forward does not reach {pod}; its node may be down"))?;
        let Some(first) = first.ok().flatten() else {
            let output = child.wait_with_output().await.map_err(|error| error.to_string())?;
            let cause = String::from_utf8_lossy(&output.stderr);
            return Err(format!("kubectl port-forward failed: {}", cause.trim()).into());
        };
        let local = local_end(&first).ok_or(format!("kubectl port-forward names no port: {first}"))?;
        tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
        Ok(Self { local, _forwarder: child })
    }
}

fn local_end(line: &str) -> Option<SocketAddr> {
    line.split(' ').find_map(|word| word.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_local_end_may_be_of_either_family() {
        assert_eq!(local_end("Forwarding from 127.0.0.1:4001 -> 9122"), "127.0.0.1:4001".parse().ok());
        assert_eq!(local_end("Forwarding from [::1]:4001 -> 9122"), "[::1]:4001".parse().ok());
        assert_eq!(local_end("error: no such pod"), None);
    }
}
