//! The parts of a spec that say who may connect, and how.

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Auth {
    /// An existing Secret in this namespace that holds the default user's password.
    pub password_secret: Option<SecretKey>,

    /// Lets anyone who can reach the servers or the sentinels do anything, with no password.
    pub allow_anonymous: Option<bool>,

    /// How long a password goes on working after its Secret has got a new one. Left out, it is 3600.
    #[schemars(with = "Option<i32>", range(min = 0, max = 31_536_000))]
    pub rotation_grace_seconds: Option<u32>,

    /// More users, each with a Secret NAME-connection-USER. They are added, changed and removed with no restart.
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub users: Option<Vec<User>>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::user()))]
pub struct User {
    /// The name to log in with.
    #[schemars(length(max = 64), pattern(r"^[a-zA-Z0-9][-._@a-zA-Z0-9]*$"))]
    pub name: String,

    /// What it may do, as ACL SETUSER takes it, such as "~orders:* +@read". On sentinels it may only ask and listen.
    #[schemars(length(max = 2048), pattern(r"^[ -~]*$"))]
    pub rules: String,

    /// An existing Secret in this namespace that holds its password.
    pub password_secret: SecretKey,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct SecretKey {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub name: String,

    /// The key in the Secret.
    #[serde(default = "password")]
    #[schemars(length(max = 253), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub key: String,
}

fn password() -> String {
    "password".to_owned()
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::tls()))]
pub struct Tls {
    /// Left out, it is Required. Preferred also lets clients without TLS in, on the same ports. So does Accepted, with which
    /// the members and the connection Secrets do not use TLS either.
    pub mode: Option<TlsMode>,

    /// A Secret with tls.crt, tls.key and perhaps ca.crt, as cert-manager writes it.
    /// Left out, the operator keeps an authority of its own, and renews the certificate.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// More host names or IP addresses for the operator's certificate.
    #[schemars(length(max = 64), inner(length(max = 253), pattern(r"^[-.:*a-zA-Z0-9]+$")))]
    pub alt_names: Option<Vec<String>>,

    /// Clients must show a certificate that ca.crt has signed, as well as a password.
    pub require_client_certificate: Option<bool>,
}

// Members that are one step apart can talk to each other.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, Ord, PartialEq, PartialOrd, Serialize)]
pub enum TlsMode {
    #[default]
    None,
    Accepted,
    Preferred,
    Required,
}

impl TlsMode {
    /// Whether the members, the operator and the connection Secrets use TLS.
    pub fn is_used(self) -> bool {
        self >= Self::Preferred
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TlsStatus {
    /// The mode that the members have, or are being given. It follows spec.tls one step at a time.
    pub mode: TlsMode,

    /// The members use the operator's certificate among themselves, as that of spec.tls.secretName would not do.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub member_certificate: bool,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
pub struct NetworkPolicy {
    /// Who may reach the servers and the sentinels, as in a NetworkPolicy. Left out, it is every pod of this namespace.
    pub clients: Option<Vec<NetworkPolicyPeer>>,

    /// Who may reach the metrics. Left out, it is anyone.
    pub metrics: Option<Vec<NetworkPolicyPeer>>,
}
