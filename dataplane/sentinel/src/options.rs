//! The options of a sentinel and of each group, which files and commands set by the same names.

use std::{collections::BTreeMap, ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf};

use redshank_config::{HostPort, Secret};
use redshank_resp::number::parse_int;

use crate::Credentials;

/// A year. A longer time could overflow the sums that are made of it.
const MAX_MILLIS: u64 = 365 * 24 * 3600 * 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OptionError {
    #[error("unknown option, or wrong number of arguments")]
    Unknown,
    /// With what the value must be.
    #[error("the value must be {0}")]
    Invalid(&'static str),
}

fn number(value: &[u8], least: u64) -> Result<u64, OptionError> {
    let number = parse_int(value).and_then(|number| u64::try_from(number).ok()).filter(|&number| number >= least);
    let wanted = if least == 0 { "a whole number that is not negative" } else { "a whole number above 0" };
    number.map(|number| number.min(MAX_MILLIS)).ok_or(OptionError::Invalid(wanted))
}

fn yes_or_no(value: &[u8]) -> Result<bool, OptionError> {
    match &value.to_ascii_lowercase()[..] {
        b"yes" => Ok(true),
        b"no" => Ok(false),
        _ => Err(OptionError::Invalid("'yes' or 'no'")),
    }
}

fn path(value: &[u8]) -> Option<PathBuf> {
    (!value.is_empty()).then(|| OsStr::from_bytes(value).into())
}

fn text(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: String,
    pub announce_port: u16,
    /// For the other sentinels.
    pub credentials: Credentials,
    pub deny_scripts_reconfig: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            resolve_hostnames: false,
            announce_hostnames: false,
            announce_ip: String::new(),
            announce_port: 0,
            credentials: Credentials::default(),
            deny_scripts_reconfig: true,
        }
    }
}

impl Options {
    pub fn set(&mut self, name: &str, value: &[u8]) -> Result<(), OptionError> {
        match name {
            "resolve-hostnames" => self.resolve_hostnames = yes_or_no(value)?,
            "announce-hostnames" => self.announce_hostnames = yes_or_no(value)?,
            "announce-ip" if value.is_empty() => self.announce_ip.clear(),
            "announce-ip" => {
                self.announce_ip =
                    HostPort::new(value, 0).ok_or(OptionError::Invalid("an address or a host name"))?.host;
            }
            "announce-port" => {
                self.announce_port = number(value, 0)?.try_into().map_err(|_| OptionError::Invalid("a port"))?;
            }
            "sentinel-user" => self.credentials.user = Secret::new(value),
            "sentinel-pass" => self.credentials.password = Secret::new(value),
            "deny-scripts-reconfig" => self.deny_scripts_reconfig = yes_or_no(value)?,
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    pub fn values(&self) -> Vec<(&'static str, Vec<u8>)> {
        let word = |is_on| text(if is_on { "yes" } else { "no" });
        vec![
            ("resolve-hostnames", word(self.resolve_hostnames)),
            ("announce-hostnames", word(self.announce_hostnames)),
            ("announce-ip", text(&self.announce_ip)),
            ("announce-port", text(self.announce_port)),
            ("sentinel-user", self.credentials.user.expose().into()),
            ("sentinel-pass", self.credentials.password.expose().into()),
            ("deny-scripts-reconfig", word(self.deny_scripts_reconfig)),
        ]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupOptions {
    pub quorum: usize,
    pub down_after: u64,
    pub failover_timeout: u64,
    pub parallel_syncs: usize,
    /// A primary that has restarted is down once it has been loading for this long. 0 is never.
    pub reboot_down_after: u64,
    /// For the servers.
    pub credentials: Credentials,
    pub notification_script: Option<PathBuf>,
    pub client_reconfig_script: Option<PathBuf>,
    /// What the servers call a command, by its usual name in upper case.
    pub renamed: BTreeMap<String, Secret>,
}

impl GroupOptions {
    pub fn new(quorum: usize, timing: &Timing) -> Self {
        Self {
            quorum,
            down_after: timing.default_down_after,
            failover_timeout: timing.default_failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: 0,
            credentials: Credentials::default(),
            notification_script: None,
            client_reconfig_script: None,
            renamed: BTreeMap::new(),
        }
    }

    /// How many values an option takes.
    pub fn arity(name: &str) -> usize {
        if name == "rename-command" { 2 } else { 1 }
    }

    pub fn set(&mut self, name: &str, values: &[&[u8]]) -> Result<(), OptionError> {
        match (name, values) {
            ("quorum", [value]) => self.quorum = number(value, 1)? as usize,
            ("down-after-milliseconds", [value]) => self.down_after = number(value, 1)?,
            ("failover-timeout", [value]) => self.failover_timeout = number(value, 1)?,
            ("parallel-syncs", [value]) => self.parallel_syncs = number(value, 1)? as usize,
            ("master-reboot-down-after-period" | "primary-reboot-down-after-period", [value]) => {
                self.reboot_down_after = number(value, 0)?;
            }
            ("auth-user", [value]) => self.credentials.user = Secret::new(*value),
            ("auth-pass", [value]) => self.credentials.password = Secret::new(*value),
            ("notification-script", [value]) => self.notification_script = path(value),
            ("client-reconfig-script", [value]) => self.client_reconfig_script = path(value),
            ("rename-command", [from, to]) => {
                let word = |word| str::from_utf8(word).ok().filter(|word| !word.is_empty());
                let (from, to) = word(from).zip(word(to)).ok_or(OptionError::Invalid("two command names"))?;
                match from.eq_ignore_ascii_case(to) {
                    true => self.renamed.remove(&from.to_ascii_uppercase()),
                    false => self.renamed.insert(from.to_ascii_uppercase(), Secret::new(to)),
                };
            }
            _ => return Err(OptionError::Unknown),
        }
        Ok(())
    }

    /// All but the quorum, which a file gives with the primary's address.
    pub(crate) fn values(&self) -> Vec<(&'static str, Vec<Vec<u8>>)> {
        let script =
            |path: &Option<PathBuf>| path.as_ref().map_or(Vec::new(), |path| path.as_os_str().as_bytes().into());
        let single = [
            ("down-after-milliseconds", text(self.down_after)),
            ("failover-timeout", text(self.failover_timeout)),
            ("parallel-syncs", text(self.parallel_syncs)),
            ("master-reboot-down-after-period", text(self.reboot_down_after)),
            ("auth-user", self.credentials.user.expose().into()),
            ("auth-pass", self.credentials.password.expose().into()),
            ("notification-script", script(&self.notification_script)),
            ("client-reconfig-script", script(&self.client_reconfig_script)),
        ];
        let renamed = self.renamed.iter().map(|(from, to)| ("rename-command", vec![text(from), to.expose().into()]));
        single.into_iter().map(|(name, value)| (name, vec![value])).chain(renamed).collect()
    }

    pub fn scripts(&self) -> impl Iterator<Item = &PathBuf> {
        self.notification_script.iter().chain(&self.client_reconfig_script)
    }
}

macro_rules! timing {
    ($($field:ident = $name:literal $default:literal,)*) => {
        /// The protocol's periods, in milliseconds, which `SENTINEL DEBUG` can change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Timing { $(pub $field: u64,)* }

        impl Default for Timing {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Timing {
            pub fn values(&self) -> Vec<(&'static str, u64)> {
                vec![$(($name, self.$field),)*]
            }

            pub fn set(&mut self, name: &str, value: &[u8]) -> Result<(), OptionError> {
                match name {
                    $($name => self.$field = number(value, 1)?,)*
                    _ => return Err(OptionError::Unknown),
                }
                Ok(())
            }
        }
    };
}

timing! {
    info_period = "info-period" 10_000,
    ping_period = "ping-period" 1_000,
    ask_period = "ask-period" 1_000,
    publish_period = "publish-period" 2_000,
    default_down_after = "default-down-after" 30_000,
    default_failover_timeout = "default-failover-timeout" 180_000,
    tilt_trigger = "tilt-trigger" 2_000,
    tilt_period = "tilt-period" 30_000,
    replica_reconf_timeout = "slave-reconf-timeout" 10_000,
    link_reconnect_period = "min-link-reconnect-period" 15_000,
    election_timeout = "election-timeout" 10_000,
    script_max_runtime = "script-max-runtime" 60_000,
    script_retry_delay = "script-retry-delay" 30_000,
}
