//! Reads what a plan needs. It asks the API server and not a cache, so no pod is deleted on old news.

mod pod;

use std::{collections::BTreeMap, net::SocketAddr};

use futures::future::try_join_all;
use k8s_openapi::{
    api::core::v1::{Pod, Secret},
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};
use kube::{Api, Client};
use redshank_proto::v1::{ConfigProblem, Status};
use serde_json::{Value, json};

pub use pod::{Fault, Health, Member};

use crate::{
    admin::{Admin, AdminError},
    api::SecretKey,
    build::{Desired, config},
    manifest::{Kind, Manifest},
    names::{ADMIN_PORT, Names},
};

/// An object as the API server has it.
#[derive(Clone, Debug)]
pub struct Live {
    pub metadata: ObjectMeta,
    pub body: Value,
}

/// What is known of a Secret. Its value is not kept.
#[derive(Clone, Debug)]
pub struct SecretState {
    pub metadata: ObjectMeta,
    pub has_value: bool,
}

/// What a serving server said.
#[derive(Clone, Debug, Default)]
pub struct Answers {
    pub status: Status,
    /// Its objections to the desired configuration, if that is not the published one.
    pub problems: Vec<ConfigProblem>,
}

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub objects: BTreeMap<(Kind, String), Live>,
    pub pod: Option<Member>,
    pub trial: Option<Member>,
    pub password: Option<SecretState>,
    pub token: Option<SecretState>,
    /// `None` unless the pod serves.
    pub answers: Option<Result<Answers, AdminError>>,
}

impl Observed {
    pub fn live(&self, manifest: &Manifest) -> Option<&Live> {
        self.objects.get(&(manifest.kind, manifest.name.clone()))
    }

    pub fn meets(&self, manifest: &Manifest) -> bool {
        self.live(manifest).is_some_and(|live| manifest.is_met_by(&live.body))
    }

    /// Whether a configuration is published that differs from the desired one.
    pub fn config_changes(&self, desired: &Desired) -> bool {
        self.live(&desired.config_map).is_some_and(|live| live.body["data"][config::FILE] != desired.config.text)
    }
}

/// Reads the objects that exist whatever the spec says.
pub async fn objects(client: &Client, names: &Names) -> kube::Result<Observed> {
    let keys = [
        (Kind::Service, names.name.clone()),
        (Kind::Service, names.members()),
        (Kind::PodDisruptionBudget, names.shard()),
        (Kind::ConfigMap, names.config()),
        (Kind::StatefulSet, names.shard()),
    ];
    let objects = try_join_all(keys.map(|(kind, name)| async move {
        let object = kind.api(client, names).get_opt(&name).await?;
        Ok::<_, kube::Error>(
            object.map(|object| ((kind, name), Live { body: json!(object), metadata: object.metadata })),
        )
    }));
    let pods = Api::<Pod>::namespaced(client.clone(), &names.namespace);
    let (pod_name, trial_name) = (names.pod(), names.trial_pod());
    let (objects, pod, trial) = tokio::try_join!(objects, pods.get_opt(&pod_name), pods.get_opt(&trial_name))?;
    Ok(Observed {
        objects: objects.into_iter().flatten().collect(),
        pod: pod.map(Member::of),
        trial: trial.map(Member::of),
        ..Observed::default()
    })
}

/// Adds the credentials and the server's answers. Returns the way to the server, if it serves.
pub async fn server(
    client: &Client,
    names: &Names,
    desired: &Desired,
    seen: &mut Observed,
) -> kube::Result<Option<Admin>> {
    let secrets = Api::<Secret>::namespaced(client.clone(), &names.namespace);
    let (password, token) = (&desired.password.source, &desired.token.source);
    let found = tokio::try_join!(secrets.get_opt(&password.name), secrets.get_opt(&token.name))?;
    let state = |secret: &Secret, source| SecretState {
        metadata: secret.metadata.clone(),
        has_value: value(secret, source).is_some(),
    };
    seen.password = found.0.as_ref().map(|secret| state(secret, password));
    seen.token = found.1.as_ref().map(|secret| state(secret, token));

    let serving = seen.pod.as_ref().filter(|pod| pod.health == Health::Serving && names.labelled(&pod.metadata));
    let (Some(ip), Some(token)) = (serving.and_then(|pod| pod.ip), found.1.as_ref().and_then(|it| value(it, token)))
    else {
        return Ok(None);
    };
    let admin = Admin::new(SocketAddr::new(ip, ADMIN_PORT), token);
    let config = seen.config_changes(desired).then_some(desired.config.text.as_str());
    seen.answers = Some(ask(admin.clone(), config).await);
    Ok(admin.ok())
}

async fn ask(admin: Result<Admin, AdminError>, config: Option<&str>) -> Result<Answers, AdminError> {
    let admin = admin?;
    let status = admin.status().await?;
    let problems = match config {
        Some(text) => admin.check_config(text).await?,
        None => Vec::new(),
    };
    Ok(Answers { status, problems })
}

/// A blank value does not count, since an empty password would let everyone in.
fn value<'a>(secret: &'a Secret, source: &SecretKey) -> Option<&'a [u8]> {
    Some(secret.data.as_ref()?.get(&source.key)?.0.as_slice()).filter(|value| !value.trim_ascii().is_empty())
}
