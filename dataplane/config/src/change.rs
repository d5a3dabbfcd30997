//! CONFIG GET and CONFIG SET.

use redshank_resp::glob;

use crate::setting::{Change, Known, Notices, Visibility};
use crate::{Config, HostPort, TlsAuthClients};

#[derive(Debug)]
pub struct Changed {
    pub config: Config,
    /// Lines for the log.
    pub notices: Vec<String>,
}

/// Shows as the reply to CONFIG SET, without the leading `ERR `.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {cause}")]
    Refused { name: String, cause: String },
}

impl SetError {
    pub fn refused(name: impl Into<String>, cause: impl Into<String>) -> Self {
        Self::Refused { name: name.into(), cause: cause.into() }
    }
}

impl Config {
    /// The settings whose names, old ones included, match a glob pattern in any case.
    pub fn get(&self, pattern: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
        if let Some((name, known)) = find_for_config(pattern) {
            return vec![(name, known.setting.get(self))];
        }
        let pattern = pattern.to_ascii_lowercase();
        Known::all()
            .filter(|known| matches!(known.setting.visibility, Visibility::Listed | Visibility::Secret))
            .flat_map(|known| known.setting.names().map(move |name| (name, known.setting)))
            .filter(|(name, _)| glob::matches(&pattern, name.as_bytes()))
            .map(|(name, setting)| (name, setting.get(self)))
            .collect()
    }

    /// A copy with every pair of name and value applied, or the first reason why not. It opens no file.
    pub fn with_changes(&self, pairs: &[(&[u8], &[u8])], allow_protected: bool) -> Result<Changed, SetError> {
        let settings = changeable(pairs, allow_protected)?;
        let (mut config, mut notices) = (self.clone(), Notices::default());
        for ((name, known), (_, value)) in settings.iter().zip(pairs) {
            known.set(&mut config, value).map_err(|cause| SetError::refused(*name, cause))?;
            notices.note(*known);
        }
        let before = self.conflicts();
        if let Some((name, cause)) = config.conflicts().into_iter().find(|conflict| !before.contains(conflict)) {
            return Err(SetError::refused(name, cause));
        }
        let mut notices = notices.into_lines();
        if config.requirepass_file.is_some() && config.requirepass != self.requirepass {
            notices.push("The new requirepass lasts until the next start, which reads requirepass-file again".into());
        }
        Ok(Changed { config, notices })
    }

    /// The settings that cannot work with the others as they are, each with the cause.
    pub(crate) fn conflicts(&self) -> Vec<(&'static str, &'static str)> {
        let tls = self.tls_port != 0;
        let has_authority = self.tls_ca_cert_file.is_some() || self.tls_ca_cert_dir.is_some();
        let rules = [
            (self.admin_port != 0 && self.admin_token_file.is_none(), "admin-port", "it needs admin-token-file"),
            (self.admin_tls && self.tls_cert_file.is_none(), "admin-tls", "it needs tls-cert-file and tls-key-file"),
            (
                self.primaryauth_file.is_some() && !self.primaryauth.is_empty(),
                "primaryauth",
                "primaryauth-file is set too",
            ),
            (self.is_managed() && self.member_name.is_empty(), "deployment-id", "it needs member-name"),
            (
                !self.member_name.is_empty() && HostPort::new(self.member_name.as_bytes(), 0).is_none(),
                "member-name",
                "it must be a host name",
            ),
            (self.is_sentinel && self.cluster_enabled, "cluster-enabled", "a sentinel cannot be part of a cluster"),
            (self.has_quorum() && !self.replica_read_only, "durability", "a quorum needs replica-read-only"),
            (self.tls_optional && !tls, "tls-optional", "it needs tls-port"),
            (self.aclfile.is_some() && !self.users.is_empty(), "aclfile", "it cannot be used with user lines"),
            (
                tls && (self.tls_cert_file.is_none() || self.tls_key_file.is_none()),
                "tls-port",
                "it needs tls-cert-file and tls-key-file",
            ),
            (
                tls && self.tls_auth_clients != TlsAuthClients::No && !has_authority,
                "tls-port",
                "it needs tls-ca-cert-file or tls-ca-cert-dir, unless tls-auth-clients is 'no'",
            ),
        ];
        rules.into_iter().filter(|(broken, ..)| *broken).map(|(_, name, cause)| (name, cause)).collect()
    }
}

fn find_for_config(name: &[u8]) -> Option<(&'static str, Known)> {
    Known::find(name).filter(|(_, known)| known.setting.visibility != Visibility::FileOnly)
}

/// Looks up every name before any value is read, which decides the error when there are several.
fn changeable(pairs: &[(&[u8], &[u8])], allow_protected: bool) -> Result<Vec<(&'static str, Known)>, SetError> {
    let mut settings: Vec<(&str, Known)> = Vec::new();
    for (written, _) in pairs {
        let shown = String::from_utf8_lossy(&written[..written.len().min(128)]).replace(['\r', '\n'], " ");
        let Some((name, known)) = find_for_config(written) else {
            return Err(SetError::Unknown(shown));
        };
        let cause = match known.setting.change {
            Change::Fixed => "can't set immutable config",
            Change::Protected if !allow_protected => "can't set protected config",
            _ if settings.iter().any(|(earlier, _)| *earlier == name) => "duplicate parameter",
            _ => {
                settings.push((name, known));
                continue;
            }
        };
        return Err(SetError::refused(shown, cause));
    }
    Ok(settings)
}
