//! Runs the user's own redis-cli against a member, through `kubectl port-forward`. The images have no client and no shell.

use std::{
    ffi::OsString,
    fs,
    io::ErrorKind,
    process::{ExitCode, Stdio},
};

use clap::Args;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    signal::unix::{SignalKind, signal},
};

use super::{Result, Session, changes::primary};
use crate::{
    names::Names,
    secrets::{AUTHORITIES, CERTIFICATE, PRIVATE_KEY, Secrets},
};

#[derive(Args)]
pub struct Cli {
    /// The Redshank.
    name: String,
    /// The member, if not the primary.
    #[arg(long)]
    pod: Option<String>,
    /// The shard of a Cluster whose primary is meant. Redirects cannot be followed from outside.
    #[arg(long, default_value_t = 0, conflicts_with = "pod")]
    shard: u32,
    /// A command, or after -- any arguments of the client.
    #[arg(trailing_var_arg = true, allow_negative_numbers = true)]
    arguments: Vec<OsString>,
}

impl Cli {
    pub(super) async fn run(self, session: &Session) -> Result<ExitCode> {
        let resource = session.redshank(&self.name).await?;
        let names = Names::of(&resource.metadata);
        let pod = self.pod.as_deref().or(primary(&resource, self.shard));
        let pod =
            pod.ok_or(format!("shard {} of {} has no primary; name a member with --pod", self.shard, self.name))?;
        let seat = names.seat(pod).ok_or(format!("{pod} is no member of {}", self.name))?;

        let (mut secrets, connection, credentials) =
            (Secrets::default(), names.connection_secret(), names.credentials_secret());
        secrets.insert(session.api().get(&connection).await?);
        let mut files = Vec::from_iter(resource.spec.tls.as_ref().map(|_| ("--cacert", &connection, AUTHORITIES)));
        if resource.spec.tls.as_ref().is_some_and(|tls| tls.require_client_certificate == Some(true)) {
            secrets.insert(session.api().get(&credentials).await?);
            files.extend([("--cert", &credentials, CERTIFICATE), ("--key", &credentials, PRIVATE_KEY)]);
        }
        let private =
            || tempfile::Builder::new().permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700)).tempdir();
        let folder = private().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
        let mut options: Vec<OsString> = Vec::from_iter((!files.is_empty()).then(|| "--tls".into()));
        for (option, secret, key) in files {
            let path = folder.path().join(key);
            fs::write(&path, secrets.get(secret, key).unwrap_or_default()).map_err(|error| error.to_string())?;
            options.extend([option.into(), path.into()]);
        }

        // The client handles Ctrl-C, and this must live on to clean up.
        let _interrupts = signal(SignalKind::interrupt()).map_err(|error| error.to_string())?;
        let (_tunnel, port) = tunnel(session, &names, pod, seat.set.port()).await?;
        let password = String::from_utf8_lossy(secrets.get(&connection, "password").unwrap_or_default()).into_owned();
        for program in ["redis-cli", "valkey-cli"] {
            let mut client = Command::new(program);
            client
                .args(["-h", "localhost", "-p", &port])
                .args(&options)
                .args(&self.arguments)
                .env("REDISCLI_AUTH", &password);
            match client.status().await {
                Ok(status) => return Ok(ExitCode::from(status.code().unwrap_or(1) as u8)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(format!("cannot run {program}: {error}").into()),
            }
        }
        Err("install redis-cli or valkey-cli".to_owned().into())
    }
}

/// Returns the forwarder, which ends when it is dropped, and its local port.
async fn tunnel(session: &Session, names: &Names, pod: &str, port: u16) -> Result<(Child, String)> {
    let mut kubectl = Command::new("kubectl");
    kubectl.args(["port-forward", "--namespace", &names.namespace, &format!("pod/{pod}"), &format!(":{port}")]);
    kubectl.args(session.common.context.iter().flat_map(|context| ["--context", context]));
    kubectl.args(session.common.kubeconfig.iter().flat_map(|path| ["--kubeconfig".as_ref(), path.as_os_str()]));
    kubectl.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).kill_on_drop(true);
    let mut child = kubectl.spawn().map_err(|error| format!("cannot run kubectl: {error}"))?;
    let mut lines = BufReader::new(child.stdout.take().ok_or("kubectl has no output".to_owned())?).lines();
    // It says: Forwarding from 127.0.0.1:PORT -> 6379
    let first = lines.next_line().await.ok().flatten().unwrap_or_default();
    let Some(local) =
        first.split(" -> ").next().and_then(|from| from.rsplit_once(':')).map(|(_, port)| port.to_owned())
    else {
        let output = child.wait_with_output().await.map_err(|error| error.to_string())?;
        return Err(format!("kubectl port-forward failed: {}", String::from_utf8_lossy(&output.stderr).trim()).into());
    };
    tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
    Ok((child, local))
}
