//! Switchovers and rebalances.

use std::{
    sync::OnceLock,
    time::{Duration, Instant},
};

use clap::{Args, ValueEnum};
use k8s_openapi::{api::core::v1::Pod, jiff::Timestamp};
use kube::api::{Patch, PatchParams};
use serde_json::json;

use super::{Look, Result, Session};
use crate::{
    api::{Measure, Redshank, RedshankStatus, Topology},
    names::{Names, REQUEST, Set, annotation},
};

/// The operator takes a request off its pod before it reports the outcome.
const STATUS_LAG: Duration = Duration::from_secs(15);

#[derive(Args)]
pub struct Switchover {
    /// The Redshank.
    name: String,
    /// The replica that is to take over. Left out, any that is in sync does.
    pod: Option<String>,
    /// The shard of a Cluster whose primary is to step down.
    #[arg(long, conflicts_with = "pod")]
    shard: Option<u32>,
}

/// The pod that the status gives as a shard's primary.
pub fn primary(resource: &Redshank, shard: u32) -> Option<&str> {
    let (names, members) = (Names::of(&resource.metadata), &resource.status.as_ref()?.members);
    let mut of_shard =
        members.iter().filter(|it| names.seat(&it.pod).is_some_and(|seat| seat.set == Set::Shard(shard)));
    of_shard.find(|member| member.role == "primary").map(|member| member.pod.as_str())
}

impl Switchover {
    pub(super) async fn run(self, session: &Session) -> Result {
        let (name, resource) = (&self.name, session.redshank(&self.name).await?);
        let names = Names::of(&resource.metadata);
        let members = resource.status.iter().flat_map(|status| &status.members);
        let shard_of = |pod: &str| names.seat(pod)?.set.shard();
        let shard = match (&self.pod, self.shard) {
            _ if resource.spec.paused == Some(true) => return Err(format!("{name} is paused").into()),
            (Some(pod), _) => members
                .clone()
                .find(|it| it.pod == *pod)
                .and_then(|it| shard_of(&it.pod))
                .ok_or(format!("{name} has no server {pod}"))?,
            (None, None) if resource.spec.topology == Topology::Cluster => {
                return Err("name a pod, or give --shard".to_owned().into());
            }
            (None, shard) => shard.unwrap_or_default(),
        };
        let old = primary(&resource, shard).ok_or(format!("shard {shard} of {name} has no primary"))?;
        if members.filter(|member| shard_of(&member.pod) == Some(shard)).count() < 2 {
            return Err(format!("{old} has no replica to take over").into());
        }
        let (pod, word) = self.pod.as_deref().map_or((old, "step-down"), |pod| (pod, "promote"));
        let request = Patch::Merge(json!({"metadata": {"annotations": {REQUEST: word}}}));
        session.api::<Pod>().patch(pod, &PatchParams::default(), &request).await?;

        let closed_at = OnceLock::new();
        let look = async || {
            let is_open = annotation(&session.api::<Pod>().get(pod).await?.metadata, REQUEST).is_some();
            let resource = session.redshank(name).await?;
            let progress = resource.status.as_ref().and_then(|status| status.condition(RedshankStatus::PROGRESSING));
            match primary(&resource, shard) {
                Some(new) if !is_open && (new == pod) == (word == "promote") => Ok(Look::Done(new.to_owned())),
                _ if is_open => Ok(Look::Going(
                    progress
                        .filter(|it| it.status == "True")
                        .map_or("Waiting for the operator", |it| &it.message)
                        .to_owned(),
                )),
                _ if closed_at.get_or_init(Instant::now).elapsed() < STATUS_LAG => {
                    Ok(Look::Going("Waiting for the status".to_owned()))
                }
                _ => Err(format!("the primary stays; `kubectl describe redshank {name}` gives the cause").into()),
            }
        };
        let new = session.wait(look).await?;
        let text =
            new.as_ref().map_or("The switchover has been asked for".to_owned(), |new| format!("{new} is the primary"));
        session.print(&text, &json!({"shard": shard, "from": old, "to": new}));
        Ok(())
    }
}

#[derive(Args)]
pub struct Rebalance {
    /// The Redshank.
    name: String,
    /// The new number of shards.
    #[arg(long)]
    shards: Option<u32>,
    /// What the shards get equal shares of, from now on.
    #[arg(long)]
    by: Option<By>,
}

#[derive(Clone, Copy, ValueEnum)]
enum By {
    Slots,
    Memory,
}

impl Rebalance {
    pub(super) async fn run(self, session: &Session) -> Result {
        let spec = session.redshank(&self.name).await?.spec;
        if spec.topology != Topology::Cluster {
            return Err(format!("{} is no Cluster", self.name).into());
        }
        let by = match self.by {
            Some(By::Slots) => Measure::Slots,
            Some(By::Memory) => Measure::Memory,
            None => spec.rebalance.unwrap_or_default().by,
        };
        let request = (by == Measure::Memory).then(|| Timestamp::now().to_string());
        let change =
            json!({"spec": {"shards": self.shards.or(spec.shards), "rebalance": {"by": by, "request": request}}});
        session.api::<Redshank>().patch(&self.name, &PatchParams::default(), &Patch::Merge(change)).await?;
        session.settle(&self.name).await
    }
}
