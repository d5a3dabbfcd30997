//! Writes redis.conf and sentinel.conf. A user's value is always one quoted word, so it cannot leave its line.

use redshank_proto::v1::ConfigProblem;
use serde_json::Value;

use crate::{
    api::{Durability, LogFormat, RedshankSpec, Sentinel, TlsMode, TlsStatus, Topology, is_reserved_setting},
    manifest::text_digest,
    names::{ADMIN_PORT, HTTP_PORT, Names, RESP_PORT, Set},
    progress::{Progress, Reason},
    quantity,
    secrets::{AUTHORITIES, CERTIFICATE, MEMBER_FILES, PRIVATE_KEY, users},
};

/// Where the configuration and the credentials are mounted.
pub const FOLDER: &str = "/etc/redshank";
pub const TOKEN_FILE: &str = "admin-token";
pub const DATA_FOLDER: &str = "/data";

/// The lines by which a restore keeps the clients out, and lets a Job replace the data.
pub const LOCKOUT_LINE: &str = "admin-lockout yes\n";
pub const LOAD_LINE: &str = "admin-load yes\n";
/// The setting that puts into the log of effects what an archive needs.
pub const TIMESTAMPS: &str = "repl-timestamp-enabled";

const MAX_VALUE: usize = 4096;
/// How the settings begin that an older server lacks, and the fields for which they are written.
const NEWER_SETTINGS: [(&str, &str); 6] = [
    ("admin-lockout", "admin-lockout"),
    (TIMESTAMPS, "spec.archive"),
    ("durability", "spec.durability"),
    ("tls-optional", "spec.tls"),
    ("tls-member-", "spec.tls"),
    ("log-", "spec.logFormat"),
];

/// Whether only a newer server than the first release's knows this setting.
pub fn is_newer(setting: &str) -> bool {
    NEWER_SETTINGS.iter().any(|(start, _)| setting.starts_with(start))
}

/// The key in the ConfigMap, and the name of the mounted file.
pub fn file(set: Set) -> &'static str {
    if set == Set::Sentinels { "sentinel.conf" } else { "redis.conf" }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub text: String,
    /// The names in `spec.settings`.
    from_user: Vec<String>,
}

impl Config {
    pub fn digest(&self) -> String {
        text_digest(&self.text)
    }

    /// A Standalone server's configuration, with just what makes that server a member.
    pub fn enrolled(names: &Names, standalone: &str) -> Self {
        Self { text: standalone.to_owned() + &membership(names, Set::SERVERS), from_user: Vec::new() }
    }

    /// Words a server's complaint about a setting so that it names the field, if the user wrote that setting.
    pub fn blame(&self, setting: &str, cause: &str) -> String {
        if self.from_user.iter().any(|name| name == setting) {
            format!("spec.settings.{setting}: {cause}")
        } else if let Some((_, field)) = NEWER_SETTINGS.iter().find(|(start, _)| setting.starts_with(start)) {
            format!("{field}: the server refuses it, and may need a newer spec.image: {cause}")
        } else {
            format!("the server refuses the operator's setting {setting}: {cause}")
        }
    }

    pub fn blame_all(&self, problems: &[ConfigProblem]) -> String {
        problems.iter().map(|problem| self.blame(&problem.setting, &problem.message)).collect::<Vec<_>>().join("; ")
    }

    /// Does the same for the last words of a server that did not start: `FILE:LINE: setting: cause`.
    pub fn blame_exit(&self, output: &str) -> Option<String> {
        let (_, complaint) = output.split_once(&format!("{FOLDER}/{}:", file(Set::SERVERS)))?;
        let (_line, complaint) = complaint.lines().next()?.split_once(": ")?;
        let (setting, cause) = complaint.split_once(": ")?;
        Some(self.blame(setting, cause))
    }
}

/// The last lines of a member's file. With them, it waits to be told its role.
fn membership(names: &Names, set: Set) -> String {
    format!("deployment-id {}/{}\nmember-name %h.{}\n", names.namespace, names.name, names.domain(set))
}

/// What makes a server part of its topology. A file ends with these lines.
pub fn tail(names: &Names, topology: Topology) -> String {
    match topology {
        Topology::Standalone => String::new(),
        Topology::Sentinel => membership(names, Set::SERVERS),
        Topology::Cluster => format!("cluster-enabled yes\n{}", membership(names, Set::SERVERS)),
    }
}

/// The topology that a server's file was written for, and the file without its tail.
pub fn split_tail<'a>(names: &Names, text: &'a str) -> (Topology, &'a str) {
    let split = |topology| Some((topology, text.strip_suffix(&tail(names, topology))?));
    split(Topology::Cluster).or_else(|| split(Topology::Sentinel)).unwrap_or((Topology::Standalone, text))
}

pub fn durability_line(durability: Durability) -> &'static str {
    match durability {
        Durability::Async => "durability async\n",
        Durability::Quorum => "durability quorum\n",
    }
}

/// Whether a server that starts with this file has a quorum.
pub fn has_quorum(text: &str) -> bool {
    text.split_inclusive('\n').any(|line| line == durability_line(Durability::Quorum))
}

pub fn has_lockout(text: &str) -> bool {
    text.split_inclusive('\n').any(|line| line == LOCKOUT_LINE)
}

/// A server's file with or without each of these lines, and otherwise the same.
pub fn with_lines(names: &Names, text: &str, wishes: &[(&str, bool)]) -> String {
    let (topology, body) = split_tail(names, text);
    let mut lines: Vec<_> = body.split_inclusive('\n').filter(|line| !wishes.contains(&(line, false))).collect();
    for (line, is_wanted) in wishes {
        if *is_wanted && !lines.contains(line) {
            lines.push(line);
        }
    }
    lines.concat() + &tail(names, topology)
}

/// A member's file, for a server that is to be ready with no role and no company.
pub fn alone(names: &Names, text: &str) -> String {
    let lines = split_tail(names, text).1.split_inclusive('\n');
    lines.filter(|line| *line != durability_line(Durability::Quorum)).collect()
}

/// It is `None` where there is no limit.
pub fn maxmemory(spec: &RedshankSpec, memory_limit: Option<u64>) -> Option<u64> {
    match setting(spec, "maxmemory") {
        Some(text) => quantity::parse_setting(&text).filter(|bytes| *bytes > 0),
        // The rest is for buffers, fragmentation and a snapshot's copies.
        None => memory_limit.map(|limit| limit / 4 * 3),
    }
}

fn basics(spec: &RedshankSpec, set: Set, tls: TlsStatus) -> Vec<String> {
    let mut lines = vec![
        format!("port {}", if tls.mode == TlsMode::Required { 0 } else { set.port() }),
        "bind * -::*".to_owned(),
        // It would turn everybody away, the members too, in the moment in which `auth.allowAnonymous` takes effect.
        "protected-mode no".to_owned(),
        format!("dir {DATA_FOLDER}"),
        format!("http-port {HTTP_PORT}"),
        format!("admin-port {ADMIN_PORT}"),
        format!("admin-token-file {FOLDER}/{TOKEN_FILE}"),
        format!("aclfile {FOLDER}/{}", users::acl_file(set)),
        "aclfile-reload-interval 1".to_owned(),
        format!("primaryuser {}", users::member_user(set)),
        format!("primaryauth-file {FOLDER}/{}", users::password_file(set)),
    ];
    if spec.log_format == Some(LogFormat::Json) {
        lines.extend(["log-format json", "log-timestamp-format iso8601"].map(String::from));
    }
    if tls.mode != TlsMode::None {
        let asks = spec.tls.as_ref().is_some_and(|tls| tls.require_client_certificate == Some(true));
        lines.extend([
            format!("tls-port {}", set.port()),
            format!("tls-cert-file {FOLDER}/{CERTIFICATE}"),
            format!("tls-key-file {FOLDER}/{PRIVATE_KEY}"),
            format!("tls-ca-cert-file {FOLDER}/{AUTHORITIES}"),
            format!("tls-auth-clients {}", if asks { "yes" } else { "no" }),
        ]);
        lines.extend(["tls-auto-reload-interval 1", "admin-tls yes"].map(String::from));
        lines.extend(tls.mode.is_used().then(|| "tls-replication yes".to_owned()));
        lines.extend((tls.mode != TlsMode::Required).then(|| "tls-optional yes".to_owned()));
        let member_files = ["tls-member-cert-file", "tls-member-key-file"].into_iter().zip(MEMBER_FILES);
        lines.extend(
            member_files.filter(|_| tls.member_certificate).map(|(name, file)| format!("{name} {FOLDER}/{file}")),
        );
    }
    lines
}

pub fn sentinel(names: &Names, spec: &RedshankSpec, sentinel: &Sentinel, tls: TlsStatus) -> Config {
    let group = quote(&sentinel.group);
    let mut lines = basics(spec, Set::Sentinels, tls);
    lines.extend([
        "sentinel-state-file sentinel.state".to_owned(),
        // A managed sentinel names no primary until it has learnt of one, so this host only fills the place.
        format!("sentinel monitor {group} {} {RESP_PORT} {}", names.host(Set::SERVERS.seat(0)), sentinel.quorum()),
        format!("sentinel down-after-milliseconds {group} {}", sentinel.down_after_milliseconds),
        format!("sentinel failover-timeout {group} {}", sentinel.failover_timeout_milliseconds),
        format!("sentinel parallel-syncs {group} {}", sentinel.parallel_syncs),
        membership(names, Set::Sentinels),
    ]);
    Config { text: lines.join("\n"), from_user: Vec::new() }
}

pub fn server(
    names: &Names,
    spec: &RedshankSpec,
    memory_limit: Option<u64>,
    durability: Durability,
    tls: TlsStatus,
) -> Result<Config, Progress> {
    let mut lines = basics(spec, Set::SERVERS, tls);
    // Once this line is gone, no Job that has lost its way can replace the data.
    lines.extend(spec.restore.as_ref().map(|_| LOAD_LINE.trim_end().to_owned()));
    lines.extend(spec.archive.as_ref().map(|_| format!("{TIMESTAMPS} yes")));
    if spec.storage.is_none() && setting(spec, "save").is_none() {
        lines.push("save \"\"".to_owned());
    }
    if let (Some(bytes), None) = (maxmemory(spec, memory_limit), setting(spec, "maxmemory")) {
        lines.push(format!("maxmemory {bytes}"));
    }
    if spec.topology != Topology::Standalone {
        // A slow replica is dropped before its backlog gets the primary killed.
        lines.extend(memory_limit.map(|limit| format!("client-output-buffer-limit replica {} 0 0", limit / 16)));
        lines.push("repl-diskless-sync-delay 0".to_owned());
    }
    if spec.topology == Topology::Cluster {
        // A node is forgotten only once its pod is gone, so the ban need only outlast the gossip about it.
        lines.extend(["cluster-node-timeout 5000".to_owned(), "cluster-blacklist-ttl 10".to_owned()]);
        lines.extend(tls.mode.is_used().then(|| "tls-cluster yes".to_owned()));
        // A client checks the certificate against what a redirect names, and no certificate has a pod's address.
        let by_name = tls.mode != TlsMode::None && spec.external_access.is_none();
        lines.extend(by_name.then(|| "cluster-preferred-endpoint-type hostname".to_owned()));
    }
    // The default is left unsaid, as older servers do not know the setting.
    if durability == Durability::Quorum {
        lines.push(durability_line(durability).trim_end().to_owned());
    }
    let mut from_user = Vec::new();
    for (name, value) in spec.settings.iter().flatten() {
        let value = text(value);
        let is_archives = (name == TIMESTAMPS && spec.archive.is_some()).then_some("is managed by spec.archive");
        if let Some(cause) = fault(name, &value, memory_limit).or(is_archives) {
            return Err(Progress::new(Reason::InvalidSetting, format_args!("spec.settings.{name}: {cause}")));
        }
        lines.push(format!("{name} {}", quote(&value)));
        from_user.push(name.clone());
    }
    lines.push(tail(names, spec.topology));
    Ok(Config { text: lines.join("\n"), from_user })
}

pub fn setting(spec: &RedshankSpec, name: &str) -> Option<String> {
    spec.settings.as_ref()?.get(name).map(text)
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Checks names again, because the installed CRD can be older than the operator.
fn fault(name: &str, value: &str, memory_limit: Option<u64>) -> Option<&'static str> {
    let in_name = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
    let over_limit = || memory_limit.zip(quantity::parse_setting(value)).is_some_and(|(limit, bytes)| bytes >= limit);
    if name.is_empty() || !name.bytes().all(in_name) {
        Some("is not the lower-case name of a setting")
    } else if is_reserved_setting(name) {
        Some("is managed by the operator")
    } else if name == "bind-source-addr" && !value.is_empty() {
        Some("must be empty, because each pod has its own address")
    } else if name == "durability" {
        Some("is a field of its own: use spec.durability")
    } else if value.len() > MAX_VALUE {
        Some("is longer than 4096 bytes")
    } else if name == "maxmemory" && over_limit() {
        Some("must be less than spec.resources.limits.memory")
    } else {
        None
    }
}

pub fn quote(value: &str) -> String {
    let escape = |byte| match byte {
        b'"' | b'\\' => format!("\\{}", char::from(byte)),
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("\"{}\"", value.bytes().map(escape).collect::<String>())
}
