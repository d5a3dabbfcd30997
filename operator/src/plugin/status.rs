//! A deployment at a glance. Roles and slots are the operator's word, and keys and memory each server's own.

use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::{api::core::v1::Pod, jiff::Timestamp};
use kube::{ResourceExt, api::ListParams};
use serde::Serialize;

use super::{
    Result, Session,
    history::windows_line,
    restarts::Restarts,
    text::{or_dash, size, table},
};
use crate::{
    api::{
        ArchiveStatus, Durability, MemberStatus, QuorumStatus, RedshankBackup, RedshankStatus, RestoreStatus, Topology,
    },
    names::{HTTP_PORT, INSTANCE, Names},
    progress::Reason,
};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Overview {
    name: String,
    namespace: String,
    topology: Topology,
    version: Option<String>,
    ready: bool,
    state: Option<String>,
    message: Option<String>,
    durability: Durability,
    quorums: Vec<QuorumStatus>,
    slots_to_move: Option<u32>,
    restore: Option<RestoreStatus>,
    archive: Option<ArchiveStatus>,
    last_backup: Option<String>,
    members: Vec<Row>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    #[serde(flatten)]
    member: MemberStatus,
    shard: Option<u32>,
    node: Option<String>,
    /// These three are null if the server's metrics cannot be reached through the API server.
    keys: Option<u64>,
    used_memory_bytes: Option<u64>,
    max_memory_bytes: Option<u64>,
    #[serde(flatten)]
    restarts: Restarts,
}

pub async fn show(session: &Session, name: &str) -> Result {
    let resource = session.redshank(name).await?;
    let (names, status) = (&Names::of(&resource.metadata), resource.status.unwrap_or_default());
    let pods = &session.api::<Pod>().list(&ListParams::default().labels(&format!("{INSTANCE}={name}"))).await?.items;
    let row = async |member: &MemberStatus| {
        let shard = names.seat(&member.pod).and_then(|seat| seat.set.shard());
        let page = if shard.is_some() { metrics(session, names, &member.pod).await } else { String::new() };
        let pod = pods.iter().find(|pod| pod.name_any() == member.pod);
        Row {
            member: member.clone(),
            shard,
            node: pod.and_then(|pod| pod.spec.as_ref()?.node_name.clone()),
            restarts: Restarts::of(pod),
            keys: sum(&page, "redis_db_keys"),
            used_memory_bytes: sum(&page, "redis_memory_used_bytes"),
            max_memory_bytes: sum(&page, "redis_memory_max_bytes").filter(|bytes| *bytes > 0),
        }
    };
    let backups = session.api::<RedshankBackup>().list(&ListParams::default()).await.map(|list| list.items);
    let good = backups.into_iter().flatten().filter(|it| it.spec.redshank == name && it.is(RedshankBackup::COMPLETE));
    let progress = status.condition(RedshankStatus::PROGRESSING);
    let overview = Overview {
        name: name.to_owned(),
        namespace: names.namespace.clone(),
        topology: resource.spec.topology,
        version: status.version.clone(),
        ready: status.is_ready(),
        state: progress.map(|it| it.reason.clone()),
        message: progress.map(|it| it.message.clone()),
        durability: status.durability.unwrap_or_default(),
        quorums: status.quorums.clone(),
        slots_to_move: status.slots_to_move,
        restore: status.restore.clone(),
        archive: status.archive.clone(),
        last_backup: good.max_by_key(|backup| backup.creation_timestamp()).map(|backup| backup.name_any()),
        members: join_all(status.members.iter().map(row)).await,
    };
    session.print(&text(&overview, Timestamp::now()), &overview);
    Ok(())
}

async fn metrics(session: &Session, names: &Names, pod: &str) -> String {
    let path = format!("/api/v1/namespaces/{}/pods/{pod}:{HTTP_PORT}/proxy/metrics", names.namespace);
    let Ok(request) = hyper::Request::get(path).body(Vec::new()) else { return String::new() };
    tokio::time::timeout(PATIENCE, session.client.request_text(request))
        .await
        .ok()
        .and_then(|page| page.ok())
        .unwrap_or_default()
}

fn sum(page: &str, metric: &str) -> Option<u64> {
    let series = page.lines().filter_map(|line| line.strip_prefix(metric).filter(|rest| rest.starts_with([' ', '{'])));
    series.filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok()).reduce(|a, b| a + b).map(|sum| sum as u64)
}

fn quorum_line(quorum: &QuorumStatus) -> String {
    let mut line = format!("Quorum of shard {}: {}", quorum.shard, quorum.state);
    line.extend(quorum.members.map(|members| format!(", {members} members")));
    line.extend(quorum.margin.map(|margin| format!(", {margin} more may fail")));
    line.extend(quorum.forced_at.as_ref().map(|at| format!(". Forced at {}, which may have lost writes", at.0)));
    line.extend(quorum.message.as_ref().map(|message| format!(". {message}")));
    line
}

fn text(overview: &Overview, now: Timestamp) -> String {
    let readiness = match overview.ready {
        true => "Ready",
        false if overview.state == Some(Reason::Hibernating.name()) => "hibernating",
        false => "not Ready",
    };
    let version = overview.version.as_ref().map(|version| format!(" {version}")).unwrap_or_default();
    let mut lines =
        vec![format!("{}/{}: {:?}{version}, {readiness}", overview.namespace, overview.name, overview.topology)];
    lines.extend(overview.state.iter().zip(&overview.message).map(|(state, message)| format!("{state}: {message}")));
    lines.push(format!("Durability: {:?}", overview.durability));
    lines.extend(overview.quorums.iter().map(quorum_line));
    lines.extend(overview.slots_to_move.filter(|slots| *slots > 0).map(|slots| format!("Slots to move: {slots}")));
    lines.extend(
        overview.restore.iter().flat_map(|it| it.lag_bytes).map(|lag| format!("Behind the source: {}", size(lag))),
    );
    if let Some(archive) = &overview.archive {
        lines.push(windows_line(&archive.windows));
        lines.extend(archive.error.as_ref().map(|error| format!("Archive: {}", error.replace(char::is_control, " "))));
    }
    lines.extend([format!("Last backup: {}", overview.last_backup.as_deref().unwrap_or("none")), String::new()]);

    let rows = overview.members.iter().map(|row @ Row { member, .. }| {
        let notes = Vec::from_iter(member.message.clone().into_iter().chain(row.restarts.note(now)));
        let limit = row.max_memory_bytes.map(|bytes| format!("/{}", size(bytes))).unwrap_or_default();
        [
            or_dash(row.shard.map(|it| it.to_string())),
            member.pod.clone(),
            member.role.clone(),
            or_dash(member.slots.map(|it| it.to_string())),
            or_dash(member.lag_bytes.map(size)),
            or_dash(row.keys.map(|it| it.to_string())),
            or_dash(row.used_memory_bytes.map(|bytes| size(bytes) + &limit)),
            or_dash(row.node.clone()),
            notes.join("; "),
        ]
    });
    lines.push(table(["SHARD", "POD", "ROLE", "SLOTS", "LAG", "KEYS", "MEMORY", "NODE", "NOTE"], rows));
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metric_is_summed_over_its_series_and_not_over_longer_names() {
        let page = "# HELP redis_db_keys Keys.\nredis_db_keys{db=\"db0\"} 2\nredis_db_keys{db=\"db1\"} 3\nredis_db_keys_expiring{db=\"db0\"} 1\n";
        assert_eq!((sum(page, "redis_db_keys"), sum(page, "redis_up")), (Some(5), None));
    }

    #[test]
    fn a_quorum_is_one_line() {
        let line = |quorum| quorum_line(&serde_json::from_value(quorum).unwrap());
        let crowded = serde_json::json!({
            "shard": 1, "state": "Serving", "members": 3, "margin": 1, "message": "Pods a, b share node n",
        });
        assert_eq!(line(crowded), "Quorum of shard 1: Serving, 3 members, 1 more may fail. Pods a, b share node n");
        assert_eq!(line(serde_json::json!({"shard": 0, "state": "Unknown"})), "Quorum of shard 0: Unknown");
    }
}
