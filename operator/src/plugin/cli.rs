//! Runs the user's own redis-cli against a member, through `kubectl port-forward`. The images have no client and no shell.

use std::{ffi::OsString, fs, io::ErrorKind, process::ExitCode};

use clap::Args;
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
};

use super::{Result, Session, changes::primary, tunnel::Tunnel};
use crate::{
    names::Names,
    secrets::{AUTHORITIES, CERTIFICATE, MEMBER_FILES, PRIVATE_KEY, Secrets},
};

const PASSWORD_VARIABLE: &str = "REDISCLI_AUTH";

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

        let uses_tls = resource.status.clone().unwrap_or_default().uses_tls(&resource.spec);
        let mut secrets = Secrets::default();
        secrets.insert(session.api().get(&names.connection_secret()).await?);
        if uses_tls && resource.spec.tls.as_ref().is_some_and(|tls| tls.require_client_certificate == Some(true)) {
            secrets.insert(session.api().get(&names.credentials_secret()).await?);
        }
        let private =
            || tempfile::Builder::new().permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700)).tempdir();
        let folder = private().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
        let mut options: Vec<OsString> = Vec::from_iter(uses_tls.then(|| "--tls".into()));
        for (option, pem) in tls_files(&names, &secrets).into_iter().filter(|_| uses_tls) {
            let path = folder.path().join(option.trim_start_matches('-'));
            fs::write(&path, pem).map_err(|error| error.to_string())?;
            options.extend([option.into(), path.into()]);
        }

        // The client handles Ctrl-C, and this must live on to clean up.
        let _interrupts = signal(SignalKind::interrupt()).map_err(|error| error.to_string())?;
        let tunnel = Tunnel::open(session, &names, pod, seat.set.port()).await?;
        let password = secrets.get(&names.connection_secret(), "password").map(String::from_utf8_lossy);
        for program in ["redis-cli", "valkey-cli"] {
            let mut client = Command::new(program);
            client
                .args(["-h", "localhost", "-p", &tunnel.local.port().to_string()])
                .args(&options)
                .args(&self.arguments);
            // A password in the user's environment is some other server's.
            client.env_remove(PASSWORD_VARIABLE).env_remove("VALKEYCLI_AUTH");
            client.envs(password.as_deref().map(|password| (PASSWORD_VARIABLE, password)));
            match client.status().await {
                Ok(status) => return Ok(ExitCode::from(status.code().unwrap_or(1) as u8)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(format!("cannot run {program}: {error}").into()),
            }
        }
        Err("install redis-cli or valkey-cli".to_owned().into())
    }
}

/// The client's options that name a file, each with what the file is to hold. A public certificate needs no authority.
fn tls_files<'a>(names: &Names, secrets: &'a Secrets) -> Vec<(&'static str, &'a [u8])> {
    let credentials = names.credentials_secret();
    let identity = [MEMBER_FILES, [CERTIFICATE, PRIVATE_KEY]].into_iter().find_map(|[certificate, key]| {
        Some([("--cert", secrets.get(&credentials, certificate)?), ("--key", secrets.get(&credentials, key)?)])
    });
    let authorities = secrets.get(&names.connection_secret(), AUTHORITIES).map(|pem| ("--cacert", pem));
    authorities.into_iter().chain(identity.into_iter().flatten()).collect()
}

#[cfg(test)]
mod tests {
    use kube::api::ObjectMeta;

    use super::*;
    use crate::secrets::Values;

    /// Each key holds its own name.
    fn files(connection: &[&str], credentials: &[&str]) -> Vec<String> {
        let names = Names::of(&ObjectMeta { name: Some("cache".into()), ..ObjectMeta::default() });
        let mut secrets = Secrets::default();
        for (name, keys) in [(names.connection_secret(), connection), (names.credentials_secret(), credentials)] {
            let values = keys.iter().fold(Values::default(), |values, key| values.with(key, *key));
            secrets.0.insert(name, (ObjectMeta::default(), values));
        }
        tls_files(&names, &secrets).iter().map(|(option, pem)| format!("{option} {}", pem.escape_ascii())).collect()
    }

    #[test]
    fn a_public_certificate_is_left_to_the_authorities_of_the_system() {
        assert!(files(&["host"], &[]).is_empty());
        assert_eq!(files(&["ca.crt"], &[]), ["--cacert ca.crt"]);
    }

    #[test]
    fn the_members_own_certificate_is_shown_if_they_have_one() {
        assert_eq!(files(&[], &["tls.crt", "tls.key"]), ["--cert tls.crt", "--key tls.key"]);
        let both = ["tls.crt", "tls.key", "member.crt", "member.key"];
        assert_eq!(files(&[], &both), ["--cert member.crt", "--key member.key"]);
    }
}
