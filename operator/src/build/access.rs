//! Who may connect to a deployment, and what tells an application how.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::{
    api::{NetworkPolicy, RedshankSpec, SecretKey, Tls, TlsStatus, Topology, User},
    manifest::{Kind, Manifest},
    names::{ADMIN_PORT, APP, BUS_PORT, HTTP_PORT, JOB_FOR, Names, OPERATOR, RESP_PORT, SENTINEL_PORT, Set},
    progress::Progress,
    secrets::{AUTHORITIES, Values, users::Grace},
};

#[derive(Clone, Debug)]
pub struct Access {
    pub password: Credential,
    pub token: Credential,
    pub users: Vec<User>,
    pub allows_anonymous: bool,
    pub tls: Option<Tls>,
    /// How far the members have come with it.
    pub encryption: TlsStatus,
    pub network_policy: Option<NetworkPolicy>,
    grace: SignedDuration,
    topology: Topology,
    group: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Credential {
    pub source: SecretKey,
    /// Whether the operator makes the Secret, as opposed to the user.
    pub generated: bool,
}

impl Credential {
    pub fn password(names: &Names, spec: &RedshankSpec) -> Self {
        match spec.auth.as_ref().and_then(|auth| auth.password_secret.clone()) {
            Some(source) => Self { source, generated: false },
            None => Self { source: SecretKey { name: names.auth_secret(), key: "password".into() }, generated: true },
        }
    }

    pub fn token(names: &Names) -> Self {
        Self { source: SecretKey { name: names.admin_secret(), key: "token".into() }, generated: true }
    }
}

impl Access {
    pub fn of(names: &Names, spec: &RedshankSpec, encryption: TlsStatus) -> Result<Self, Progress> {
        let auth = spec.auth.clone().unwrap_or_default();
        let users = auth.users.unwrap_or_default();
        // Checked again, because the installed CRD can be older than the operator.
        let is_sound = |user: &User| {
            let is_own = user.name == "default" || user.name.starts_with("redshank-");
            let is_word = !user.name.is_empty() && user.name.bytes().all(|byte| byte.is_ascii_graphic());
            !is_own && is_word && user.rules.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        };
        if let Some(index) = users.iter().position(|user| !is_sound(user)) {
            return Err(Progress::invalid(&format!("spec.auth.users[{index}]"), "its name or rules cannot be used"));
        }
        Ok(Self {
            password: Credential::password(names, spec),
            token: Credential::token(names),
            users,
            allows_anonymous: auth.allow_anonymous == Some(true),
            tls: spec.tls.clone(),
            encryption,
            network_policy: spec.network_policy.clone(),
            grace: SignedDuration::from_secs(auth.rotation_grace_seconds.unwrap_or(3600).into()),
            topology: spec.topology,
            group: spec.sentinel.clone().unwrap_or_default().group,
        })
    }

    pub fn grace(&self, now: Timestamp) -> Grace {
        Grace { period: self.grace, now }
    }

    pub fn certificate_secret(&self, names: &Names) -> Option<String> {
        self.tls.as_ref().map(|tls| tls.secret_name.clone().unwrap_or_else(|| names.certificate_secret()))
    }

    pub(super) fn sources(&self, names: &Names) -> impl Iterator<Item = String> {
        let passwords = self.users.iter().map(|user| &user.password_secret).chain([&self.password.source]);
        passwords.map(|source| source.name.clone()).chain(self.certificate_secret(names))
    }

    /// The operator's authority signs for clients unless the spec names a certificate, and for members if that will not do.
    pub fn has_own_authority(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.secret_name.is_none() || self.encryption.member_certificate)
    }

    /// A Secret for applications, with a user and its password. Its keys are those of the Service Binding specification.
    pub fn connection(&self, names: &Names, login: Option<(&str, &[u8])>, authorities: Option<&[u8]>) -> Values {
        let escape = |&byte: &u8| match byte {
            _ if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        let escaped = |bytes: &[u8]| bytes.iter().map(escape).collect::<String>();
        let (host_of, has_tls) =
            (|service: &str| names.for_clients(names.service_host(service)), self.encryption.mode.is_used());
        let (host, scheme) = (host_of(&names.name), if has_tls { "rediss" } else { "redis" });
        let who = login.map(|(user, password)| format!("{}:{}@", escaped(user.as_bytes()), escaped(password)));
        let uri = format!("{scheme}://{}{host}:{RESP_PORT}", who.unwrap_or_default());
        let mut values = Values::default()
            .with("type", "redis")
            .with("host", host)
            .with("port", RESP_PORT.to_string())
            .with("ssl", has_tls.to_string())
            .with("uri", uri);
        if let Some((user, password)) = login {
            values = values.with("username", user).with("password", password);
        }
        if self.topology == Topology::Sentinel {
            let nodes = format!("{}:{SENTINEL_PORT}", host_of(&names.set(Set::Sentinels)));
            values = values.with("sentinel.nodes", nodes).with("sentinel.master", self.group.as_str());
        }
        if self.topology == Topology::Cluster {
            values = values.with("cluster.nodes", format!("{}:{RESP_PORT}", host_of(&names.name)));
        }
        authorities.into_iter().filter(|_| has_tls).fold(values, |values, pem| values.with(AUTHORITIES, pem))
    }
}

pub fn network_policy(names: &Names, policy: &NetworkPolicy, operator_namespace: &str) -> Manifest {
    let rule = |from: Value, ports: &[u16]| json!({"from": from, "ports": ports.iter().map(|port| json!({"port": port, "protocol": "TCP"})).collect::<Value>()});
    let pods = |labels: Value| json!({"podSelector": {"matchLabels": labels}});
    let mut operator = pods(json!({APP: OPERATOR}));
    operator["namespaceSelector"] = json!({"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}});
    let clients = policy.clients.as_ref().map_or(json!([{"podSelector": {}}]), |clients| json!(clients));
    let mut rules = vec![
        rule(json!([pods(json!(names.selector()))]), &[RESP_PORT, BUS_PORT, SENTINEL_PORT]),
        rule(json!([operator, pods(json!({JOB_FOR: names.name}))]), &[ADMIN_PORT]),
        rule(clients, &[RESP_PORT, SENTINEL_PORT]),
        rule(json!(policy.metrics), &[HTTP_PORT]),
    ];
    // To Kubernetes an empty list of peers is everyone, and to a reader it is nobody.
    rules.retain(|rule| rule["from"] != json!([]));
    let spec = json!({"podSelector": {"matchLabels": names.selector()}, "policyTypes": ["Ingress"], "ingress": rules});
    Manifest::new(names, Kind::NetworkPolicy, names.network_policy(), json!({"spec": spec}))
}
