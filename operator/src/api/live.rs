//! A running server or cluster from which a new deployment is copied.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SecretKey, rules};

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::one_of(&["address", "sentinel"])))]
pub struct LiveSource {
    /// The primary, or any node of a cluster, as HOST:PORT.
    #[schemars(length(max = 260), pattern(rules::ADDRESS))]
    pub address: Option<String>,

    /// In place of address, the sentinels that name the primary.
    pub sentinel: Option<LiveSentinel>,

    /// The user to log in as, if not the default one. It needs PSYNC, REPLCONF and INFO, in a cluster CLUSTER NODES
    /// and CLUSTER MYID, and for StopWrites CONFIG.
    #[schemars(length(max = 256))]
    pub username: Option<String>,

    /// A Secret with the source's password.
    pub password_secret: Option<SecretKey>,

    /// Connects with TLS, trusting the authorities under ca.crt in this Secret.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub ca_secret: Option<String>,

    /// Setting it ends the copy. StopWrites has the source refuse writes and then catches up, so nothing is lost.
    /// CatchUp leaves the source alone, for when its writers have stopped. Force goes on without the source.
    pub cut_over: Option<CutOver>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LiveSentinel {
    /// The sentinels, each as HOST:PORT.
    #[schemars(length(min = 1, max = 16), inner(length(max = 260), pattern(rules::ADDRESS)))]
    pub addresses: Vec<String>,

    /// The name under which they know the primary.
    #[schemars(length(min = 1, max = 256))]
    pub group: String,

    /// A Secret with the sentinels' password.
    pub password_secret: Option<SecretKey>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum CutOver {
    StopWrites,
    CatchUp,
    Force,
}
