//! Boils a pod down to what the planner asks of it.

use std::net::IpAddr;

use k8s_openapi::{
    api::core::v1::{ContainerStatus, Pod, PodStatus, ResourceRequirements},
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};

use redshank_proto::v1::{GetClusterResponse, Phase, Quorum, Replication, Role, Status};

use crate::{
    admin::AdminError,
    names::{CONTAINER, DEFAULT_IMAGE, REVISION, ROLE, ZONE, annotation},
    quantity,
};

#[derive(Clone, Debug)]
pub struct Member {
    pub metadata: ObjectMeta,
    pub node: Option<String>,
    pub ip: Option<IpAddr>,
    pub node_ip: Option<IpAddr>,
    pub zone: Option<String>,
    pub health: Health,
    pub sizing: Sizing,
    /// Whether its node has the server's image.
    pub pulled: bool,
    /// What its admin API said.
    pub answer: Result<Status, AdminError>,
    /// What a node of a Cluster said beside that.
    pub cluster: Option<GetClusterResponse>,
}

/// The CPU and memory of the server's container.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sizing {
    /// The one in effect.
    pub memory_limit: Option<u64>,
    /// Its kubelet has yet to give it what the pod's spec says.
    pub is_pending: bool,
    /// And never will.
    pub is_infeasible: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    /// Being scheduled or started, loading its data, or waiting for its role.
    Starting,
    Serving,
    Terminating,
    /// The server has exited without an error.
    Finished,
    /// Its kubelet ended it, or never let it start.
    Evicted,
    Failing(Fault),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    Unschedulable(String),
    ImagePull,
    OutOfMemory,
    Exited {
        code: i32,
        output: String,
    },
    /// Any other trouble, with whichever container, in the kubelet's words.
    Other(String),
}

impl Member {
    pub fn of(pod: Pod) -> Self {
        let sizing = sizing(&pod);
        let status = pod.status.unwrap_or_default();
        let terminating = pod.metadata.deletion_timestamp.is_some();
        Self {
            node: pod.spec.and_then(|spec| spec.node_name),
            ip: status.pod_ip.as_ref().and_then(|ip| ip.parse().ok()),
            node_ip: status.host_ip.as_ref().and_then(|ip| ip.parse().ok()),
            health: if terminating { Health::Terminating } else { health(&status) },
            pulled: containers(&status).any(|container| container.name == CONTAINER && !container.image_id.is_empty()),
            zone: pod.metadata.labels.as_ref().and_then(|labels| labels.get(ZONE)).cloned(),
            sizing,
            metadata: pod.metadata,
            answer: Err(AdminError::Unavailable),
            cluster: None,
        }
    }

    pub fn name(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn uid(&self) -> &str {
        self.metadata.uid.as_deref().unwrap_or_default()
    }

    pub fn status(&self) -> Option<&Status> {
        self.answer.as_ref().ok()
    }

    pub fn role(&self) -> Option<Role> {
        self.status().map(Status::role)
    }

    pub fn replication(&self) -> Option<&Replication> {
        self.status()?.replication.as_ref()
    }

    /// Present if it runs with `durability quorum`.
    pub fn quorum(&self) -> Option<&Quorum> {
        self.status()?.quorum.as_ref()
    }

    /// Whether its data belongs to a quorum that has been founded.
    pub fn is_in_a_quorum(&self) -> bool {
        self.quorum().is_some_and(|quorum| !quorum.shard.is_empty())
    }

    pub fn role_label(&self) -> Option<&str> {
        self.metadata.labels.as_ref()?.get(ROLE).map(String::as_str)
    }

    /// Its status, if it has loaded its data and is not on its way out. It need not be Ready, which takes a role.
    pub fn running(&self) -> Option<&Status> {
        self.status().filter(|status| status.phase() == Phase::Serving && self.health != Health::Terminating)
    }

    /// Whether it has no process, and so nothing in memory.
    pub fn is_lifeless(&self) -> bool {
        let has_ended = matches!(self.health, Health::Failing(_) | Health::Finished | Health::Evicted);
        self.answer.is_err() && (has_ended || self.ip.is_none())
    }

    pub fn revision(&self) -> Option<&str> {
        annotation(&self.metadata, REVISION)
    }

    /// The operator's default image that this pod runs. One that never arrived is not worth keeping to.
    pub fn default_image(&self) -> Option<&str> {
        annotation(&self.metadata, DEFAULT_IMAGE).filter(|_| self.pulled)
    }
}

fn containers(status: &PodStatus) -> impl Iterator<Item = &ContainerStatus> {
    status.container_statuses.iter().chain(&status.init_container_statuses).flatten()
}

fn sizing(pod: &Pod) -> Sizing {
    let asked = pod.spec.iter().flat_map(|spec| &spec.containers).find(|it| it.name == CONTAINER);
    let given = pod.status.iter().flat_map(containers).find(|it| it.name == CONTAINER);
    let asked = asked.and_then(|it| it.resources.as_ref());
    let given = given.and_then(|it| it.resources.as_ref()).or(asked);
    let amounts = |resources: Option<&ResourceRequirements>| {
        let sides = [resources.and_then(|it| it.limits.as_ref()), resources.and_then(|it| it.requests.as_ref())];
        sides.map(|side| ["memory", "cpu"].map(|name| quantity::parse(&side?.get(name)?.0)))
    };
    let conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let resize = Vec::from_iter(conditions.filter(|it| it.type_.starts_with("PodResize") && it.status == "True"));
    Sizing {
        memory_limit: amounts(given)[0][0].map(|bytes| bytes as u64),
        is_pending: !resize.is_empty() || amounts(asked) != amounts(given),
        is_infeasible: resize.iter().any(|it| it.reason.as_deref() == Some("Infeasible")),
    }
}

fn health(status: &PodStatus) -> Health {
    let condition = |name| status.conditions.iter().flatten().find(|condition| condition.type_ == name);
    let server = containers(status).find(|container| container.name == CONTAINER);
    let exit = server.and_then(|server| server.state.as_ref()?.terminated.as_ref());
    if condition("Ready").is_some_and(|ready| ready.status == "True") {
        Health::Serving
    } else if exit.is_some_and(|exit| exit.exit_code == 0) {
        Health::Finished
    } else if let Some(fault) = containers(status).find_map(fault) {
        Health::Failing(fault)
    } else if let Some(stuck) = condition("PodScheduled").filter(|it| it.reason.as_deref() == Some("Unschedulable")) {
        Health::Failing(Fault::Unschedulable(stuck.message.clone().unwrap_or_default()))
    } else if status.phase.as_deref() == Some("Failed") {
        Health::Evicted
    } else {
        Health::Starting
    }
}

fn fault(container: &ContainerStatus) -> Option<Fault> {
    let state = container.state.as_ref()?;
    let waiting = state.waiting.as_ref().and_then(|waiting| waiting.reason.as_deref());
    let exit = match waiting {
        None => state.terminated.as_ref(),
        Some("CrashLoopBackOff") => container.last_state.as_ref().and_then(|last| last.terminated.as_ref()),
        Some("ContainerCreating" | "PodInitializing") => return None,
        Some("ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName")
            if container.name == CONTAINER =>
        {
            return Some(Fault::ImagePull);
        }
        Some(reason) => return Some(Fault::Other(format!("container {} is in {reason}", container.name))),
    };
    let exit = exit.filter(|exit| exit.exit_code != 0 && exit.reason.as_deref() != Some("ContainerStatusUnknown"))?;
    Some(if container.name != CONTAINER {
        Fault::Other(format!("container {} exited with code {}", container.name, exit.exit_code))
    } else if exit.reason.as_deref() == Some("OOMKilled") {
        Fault::OutOfMemory
    } else {
        Fault::Exited { code: exit.exit_code, output: exit.message.clone().unwrap_or_default() }
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn health_of(status: Value) -> Health {
        Member::of(serde_json::from_value(json!({"status": status})).unwrap()).health
    }

    fn server(state: Value, last: Value) -> Health {
        health_of(json!({"containerStatuses": [{"name": "server", "state": state, "lastState": last}]}))
    }

    #[test]
    fn a_crash_loop_is_blamed_on_the_last_exit() {
        let looping = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        let killed = json!({"terminated": {"exitCode": 137, "reason": "OOMKilled"}});
        assert_eq!(server(looping.clone(), killed), Health::Failing(Fault::OutOfMemory));
        let exited = json!({"terminated": {"exitCode": 1, "message": "why"}});
        assert_eq!(server(looping, exited), Health::Failing(Fault::Exited { code: 1, output: "why".into() }));
    }

    #[test]
    fn a_server_that_loads_after_a_crash_is_starting() {
        assert_eq!(server(json!({"running": {}}), json!({"terminated": {"exitCode": 1}})), Health::Starting);
    }

    #[test]
    fn a_pod_that_its_kubelet_turned_away_is_evicted() {
        assert_eq!(health_of(json!({"phase": "Failed", "reason": "OutOfcpu"})), Health::Evicted);
    }

    #[test]
    fn a_sidecar_with_a_bad_image_is_not_blamed_on_the_server() {
        let sidecar = json!({"name": "proxy", "state": {"waiting": {"reason": "ErrImagePull"}}});
        let fault = Fault::Other("container proxy is in ErrImagePull".into());
        assert_eq!(health_of(json!({"containerStatuses": [sidecar]})), Health::Failing(fault));
    }
}
