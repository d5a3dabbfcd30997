//! Many deployments at once. Their specs are read unparsed, so that a malformed one is listed like the rest.

use clap::Args;
use k8s_openapi::{NamespaceResourceScope, api::core::v1::Pod, jiff::Timestamp};
use kube::{Api, Resource, api::ListParams};
use serde::Serialize;

use super::{
    Result, Session,
    restarts::Restarts,
    text::{or_dash, table},
};
use crate::{
    api::{Document, RedshankStatus, Topology},
    names::{MANAGED_BY, Names, OPERATOR},
};

#[derive(Args)]
pub struct Selection {
    /// In every namespace.
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Only the Redshanks with these labels, such as tier=gold.
    #[arg(short = 'l', long, value_parser = not_blank)]
    selector: Option<String>,
}

/// A blank selector, as from a shell variable that is not set, would match everything.
pub fn not_blank(text: &str) -> std::result::Result<String, &'static str> {
    if text.trim().is_empty() { Err("it is blank") } else { Ok(text.to_owned()) }
}

impl Selection {
    fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self, session: &Session) -> Api<K> {
        if self.all_namespaces { Api::all(session.client.clone()) } else { session.api() }
    }

    /// By namespace, and then by name.
    pub(super) async fn list(&self, session: &Session) -> Result<Vec<Document>> {
        let params = ListParams { label_selector: self.selector.clone(), ..ListParams::default() };
        let mut all = self.api::<Document>(session).list(&params).await?.items;
        all.sort_by_cached_key(|it| (it.metadata.namespace.clone(), it.metadata.name.clone()));
        Ok(all)
    }

    pub(super) fn found_nothing(&self, session: &Session) -> String {
        let mut text = "there is no Redshank".to_owned();
        text.extend(self.selector.as_ref().map(|selector| format!(" with {selector}")));
        if !self.all_namespaces {
            text += &format!(" in the namespace {}; -A looks in all", session.client.default_namespace());
        }
        text
    }
}

#[derive(Serialize)]
struct Row {
    namespace: String,
    name: String,
    topology: Topology,
    ready: bool,
    state: Option<String>,
    message: Option<String>,
    version: Option<String>,
    #[serde(flatten)]
    restarts: Restarts,
}

impl Row {
    fn of(resource: &Document, pods: &[Pod]) -> Self {
        let (names, status) = (Names::of(&resource.metadata), &resource.status);
        let is_member = |Pod { metadata, .. }: &&Pod| {
            let has_seat = || metadata.name.as_ref().is_some_and(|name| names.seat(name).is_some());
            metadata.namespace == resource.metadata.namespace && names.labelled(metadata) && has_seat()
        };
        let progress = status.condition(RedshankStatus::PROGRESSING);
        Self {
            restarts: Restarts::of(pods.iter().filter(is_member)),
            topology: resource.outline(status).topology,
            ready: status.is_ready(),
            state: progress.map(|it| it.reason.clone()),
            message: progress.map(|it| it.message.clone()),
            version: status.version.clone(),
            namespace: names.namespace,
            name: names.name,
        }
    }

    fn cells(&self, now: Timestamp) -> [String; 8] {
        let last = self.restarts.last_restart.as_ref().map(|last| {
            let when = last.age(now).map(|age| format!(", {age} ago")).unwrap_or_default();
            format!("{}{when}: {}", last.pod, last.cause)
        });
        [
            self.namespace.clone(),
            self.name.clone(),
            format!("{:?}", self.topology),
            if self.ready { "True" } else { "False" }.to_owned(),
            or_dash(self.state.clone()),
            or_dash(self.version.clone()),
            self.restarts.restarts.to_string(),
            or_dash(last),
        ]
    }
}

pub(super) async fn show(session: &Session, selection: &Selection) -> Result {
    let resources = selection.list(session).await?;
    if resources.is_empty() {
        eprintln!("{}", selection.found_nothing(session));
    }
    let ours = ListParams::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
    let pods = selection.api::<Pod>(session).list(&ours).await?.items;
    let rows = Vec::from_iter(resources.iter().map(|resource| Row::of(resource, &pods)));
    let heads = ["NAMESPACE", "NAME", "TOPOLOGY", "READY", "STATE", "VERSION", "RESTARTS", "LAST RESTART"];
    let now = Timestamp::now();
    session.print(&table(heads, rows.iter().map(|row| row.cells(now))), &rows);
    Ok(())
}

#[cfg(test)]
mod tests {
    use kube::core::ObjectList;
    use serde_json::json;

    use super::*;
    use crate::names::INSTANCE;

    fn restarted(namespace: &str, name: &str) -> Pod {
        let exit = json!({"exitCode": 137, "reason": "OOMKilled", "finishedAt": "1970-01-01T00:00:00Z"});
        let pod = json!({
            "metadata": {"namespace": namespace, "name": name, "labels": {MANAGED_BY: OPERATOR, INSTANCE: "cache"}},
            "status": {"containerStatuses": [{"name": "server", "restartCount": 2, "lastState": {"terminated": exit}}]},
        });
        serde_json::from_value(pod).unwrap()
    }

    #[test]
    fn a_malformed_resource_is_listed_with_the_restarts_of_its_own_members() {
        let list = json!({"metadata": {}, "items": [{
            "metadata": {"namespace": "shop", "name": "cache"},
            "spec": {"topology": "Cluster", "shards": "many"},
            "status": {"observedGeneration": -1},
        }]});
        let list: ObjectList<Document> = serde_json::from_str(&list.to_string()).unwrap();
        let pods = [restarted("shop", "cache-0-1"), restarted("shop", "cache-trial"), restarted("bank", "cache-0-0")];
        let row = Row::of(&list.items[0], &pods);
        let cells = row.cells(Timestamp::from_second(30).unwrap());
        assert_eq!(cells, ["shop", "cache", "Cluster", "False", "-", "-", "2", "cache-0-1, 30s ago: OOMKilled"]);
        let last = json!({"pod": "cache-0-1", "cause": "OOMKilled", "at": "1970-01-01T00:00:00Z"});
        assert_eq!((&json!(row)["restarts"], &json!(row)["lastRestart"]), (&json!(2), &last));
    }
}
