//! How often servers have restarted, and why, as their kubelets remember it. A pod that is replaced starts from 0.

use k8s_openapi::{
    api::core::v1::{ContainerStateTerminated, Pod},
    apimachinery::pkg::apis::meta::v1::Time,
    jiff::Timestamp,
};
use kube::ResourceExt;
use serde::Serialize;
use serde_json::Value;

use super::text::age;
use crate::names::CONTAINER;

const MAX_LINE: usize = 200;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Restarts {
    pub restarts: u32,
    pub last_restart: Option<Restart>,
}

#[derive(Serialize)]
pub struct Restart {
    pub pod: String,
    pub cause: String,
    /// When the process ended.
    pub at: Option<Time>,
}

impl Restarts {
    pub fn of<'a>(pods: impl IntoIterator<Item = &'a Pod>) -> Self {
        let server = |pod: &'a Pod| {
            let containers = pod.status.as_ref()?.container_statuses.as_ref()?;
            Some((pod, containers.iter().find(|container| container.name == CONTAINER)?))
        };
        let servers = Vec::from_iter(pods.into_iter().filter_map(server));
        let exits = servers.iter().filter_map(|(pod, server)| {
            let exit = server.last_state.as_ref()?.terminated.as_ref()?;
            Some(Restart { pod: pod.name_any(), cause: cause(exit), at: exit.finished_at.clone() })
        });
        Self {
            restarts: servers.iter().map(|(_, server)| server.restart_count.unsigned_abs()).sum(),
            last_restart: exits.max_by_key(|exit| exit.at.as_ref().map(|at| at.0)),
        }
    }

    pub fn note(&self, now: Timestamp) -> Option<String> {
        let count = match self.restarts {
            0 => return None,
            1 => "1 restart".to_owned(),
            count => format!("{count} restarts"),
        };
        let Some(last) = &self.last_restart else { return Some(count) };
        let when = last.age(now).map(|age| format!(", last {age} ago")).unwrap_or_default();
        Some(format!("{count}{when}: {}", last.cause))
    }
}

impl Restart {
    pub fn age(&self, now: Timestamp) -> Option<String> {
        self.at.as_ref().map(|at| age(at.0, now))
    }
}

fn cause(exit: &ContainerStateTerminated) -> String {
    let code = format!("exit code {}", exit.exit_code);
    let last_line = exit.message.iter().flat_map(|log| log.lines()).rfind(|line| !line.trim().is_empty());
    match (exit.reason.as_deref(), last_line) {
        (Some("OOMKilled"), _) => "OOMKilled".to_owned(),
        (_, Some(line)) => format!("{code}: {}", plain(line)),
        (None | Some("Error" | "Completed"), None) => code,
        (Some(reason), None) => format!("{code} ({reason})"),
    }
}

/// The message of a line of the log, in whichever format.
fn plain(line: &str) -> String {
    let json = || Some(serde_json::from_str::<Value>(line).ok()?["message"].as_str()?.to_owned());
    let logfmt = || serde_json::from_str::<String>(line.split_once(" message=")?.1).ok();
    let message = json().or_else(logfmt).unwrap_or_else(|| line.to_owned()).replace(char::is_control, " ");
    message.trim().chars().take(MAX_LINE).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn pod(name: &str, count: u32, exit: Value) -> Pod {
        let server = json!({"name": "server", "restartCount": count, "lastState": {"terminated": exit}});
        let containers = json!([{"name": "proxy", "restartCount": 50}, server]);
        serde_json::from_value(json!({"metadata": {"name": name}, "status": {"containerStatuses": containers}}))
            .unwrap()
    }

    #[test]
    fn the_servers_restarts_are_summed_and_the_latest_is_explained() {
        let pods = [
            pod("a", 2, json!({"exitCode": 137, "reason": "OOMKilled", "finishedAt": "2026-01-01T10:00:00Z"})),
            pod("b", 1, json!({"exitCode": 1, "reason": "Error", "finishedAt": "2026-01-01T09:00:00Z"})),
            pod("c", 0, Value::Null),
        ];
        let note = |pods: &[Pod]| Restarts::of(pods).note("2026-01-01T10:05:00Z".parse().unwrap());
        assert_eq!(note(&pods).unwrap(), "3 restarts, last 5m ago: OOMKilled");
        assert_eq!(note(&pods[1..]).unwrap(), "1 restart, last 65m ago: exit code 1");
        assert_eq!(note(&pods[2..]), None);
    }

    #[test]
    fn the_last_line_of_the_log_is_plain_text_in_every_format() {
        for line in ["disk\x1bfull", r#"{"pid":1,"message":"disk\u001bfull"}"#, r#"pid=1 message="disk\u001bfull""#] {
            let pod = pod("a", 1, json!({"exitCode": 1, "message": format!("earlier\n{line}\n\n")}));
            assert_eq!(Restarts::of([&pod]).last_restart.unwrap().cause, "exit code 1: disk full");
        }
    }
}
