//! A new image for many deployments. Only one changes at a time, and none after one has gone wrong.
//!
//! Nothing is remembered: run again, it skips those that are done and waits for the one that is under way.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use clap::{ArgGroup, Args};
use kube::{
    Api,
    api::{Patch, PatchParams},
};
use serde::Serialize;
use serde_json::json;

use super::{
    Failure, Look, Result, Session,
    fleet::{Selection, not_blank},
    settling::{self, Settled},
    text::table,
};
use crate::{api::Document, names::Names, progress::Reason};

/// The operator keeps trying through these, and they often pass, as when a node is being added.
const TROUBLES: [Reason; 4] =
    [Reason::PodFailing, Reason::ServerUnreachable, Reason::SaveFailed, Reason::SwitchoverFailed];
const TOLERANCE: Duration = Duration::from_secs(120);
/// A pod in a crash loop seems to be starting now and then, so a trouble has passed only after this long.
const RESPITE: Duration = Duration::from_secs(30);

#[derive(Args)]
#[command(group(ArgGroup::new("which").required(true).args(["all", "selector"])))]
pub struct Upgrade {
    /// The servers' new image.
    #[arg(long, value_parser = not_blank)]
    image: String,
    /// Every Redshank, whatever its labels.
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    selection: Selection,
    /// List what would be done, in its order, and change nothing.
    #[arg(long)]
    dry_run: bool,
}

/// What is to be done with one deployment.
#[derive(Debug, PartialEq)]
enum Verdict {
    Begin,
    /// It has the image in its spec, and has not settled.
    Await,
    Skip(&'static str),
    Stop(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
enum Outcome {
    Upgraded,
    Skipped,
    /// Its spec may have the image.
    Failed,
    /// It was not fit to begin on.
    Blocked,
    Untouched,
    /// In a dry run, it would be upgraded.
    Planned,
}

#[derive(Serialize)]
struct Row {
    namespace: String,
    name: String,
    outcome: Outcome,
    message: Option<String>,
}

impl Upgrade {
    pub(super) async fn run(self, session: &Session) -> Result {
        if session.common.no_wait {
            return Err("upgrade waits for each deployment before the next, so it cannot take --no-wait"
                .to_owned()
                .into());
        }
        let resources = self.selection.list(session).await?;
        if resources.is_empty() {
            return Err(self.selection.found_nothing(session).into());
        }
        let rows = in_turn(&resources, async |resource| match self.dry_run {
            true => foresee(judge(resource, &self.image)),
            false => {
                self.upgrade(session, resource).await.unwrap_or_else(|Failure(cause)| (Outcome::Failed, Some(cause)))
            }
        })
        .await;
        let cells = |row: &Row| {
            [
                row.namespace.clone(),
                row.name.clone(),
                format!("{:?}", row.outcome),
                row.message.clone().unwrap_or_default(),
            ]
        };
        session.print(&table(["NAMESPACE", "NAME", "OUTCOME", "NOTE"], rows.iter().map(cells)), &rows);
        let Some(row) = rows.iter().find(|row| row.stops()) else { return Ok(()) };
        let (verb, cause) =
            (if self.dry_run { "would stop" } else { "stopped" }, row.message.as_deref().unwrap_or_default());
        Err(format!("the upgrade {verb} at {}/{}: {cause}", row.namespace, row.name).into())
    }

    async fn upgrade(&self, session: &Session, listed: &Document) -> Result<(Outcome, Option<String>)> {
        let Names { namespace, name, .. } = &Names::of(&listed.metadata);
        let api = Api::<Document>::namespaced(session.client.clone(), namespace);
        // The list is as old as the upgrades before this one have taken.
        let Some(resource) = api.get_opt(name).await? else { return Ok(foresee(Verdict::Skip("it has been deleted"))) };
        match judge(&resource, &self.image) {
            Verdict::Begin => {
                eprintln!("{namespace}/{name}: upgrading to {}", self.image);
                api.patch(name, &PatchParams::default(), &Patch::Merge(json!({"spec": {"image": self.image}}))).await?;
            }
            Verdict::Await => eprintln!("{namespace}/{name}: already on its way to {}", self.image),
            verdict @ Verdict::Skip(why) => {
                eprintln!("{namespace}/{name}: skipped, as {why}");
                return Ok(foresee(verdict));
            }
            verdict @ Verdict::Stop(_) => return Ok(foresee(verdict)),
        }
        let watch = Watch { image: &self.image, trouble: Cell::default() };
        session.wait(async || watch.look(&api.get(name).await?, Instant::now())).await?;
        Ok((Outcome::Upgraded, None))
    }
}

impl Row {
    fn stops(&self) -> bool {
        matches!(self.outcome, Outcome::Failed | Outcome::Blocked)
    }
}

async fn in_turn(resources: &[Document], act: impl AsyncFn(&Document) -> (Outcome, Option<String>)) -> Vec<Row> {
    let mut rows: Vec<Row> = Vec::new();
    for resource in resources {
        let (outcome, message) =
            if rows.iter().any(Row::stops) { (Outcome::Untouched, None) } else { act(resource).await };
        let Names { namespace, name, .. } = Names::of(&resource.metadata);
        rows.push(Row { namespace, name, outcome, message });
    }
    rows
}

fn foresee(verdict: Verdict) -> (Outcome, Option<String>) {
    match verdict {
        Verdict::Begin => (Outcome::Planned, None),
        Verdict::Await => (Outcome::Planned, Some("it has the image, and has not settled".to_owned())),
        Verdict::Skip(why) => (Outcome::Skipped, Some(why.to_owned())),
        Verdict::Stop(why) => (Outcome::Blocked, Some(why)),
    }
}

fn image(resource: &Document) -> Option<String> {
    resource.spec().ok()?.image.or_else(|| resource.status.default_image.clone())
}

fn judge(resource: &Document, wanted: &str) -> Verdict {
    let (outline, progress) = (resource.outline(&resource.status), settling::progress(resource));
    let is_up_to_date = progress.is_some_and(|it| it.reason == Reason::UpToDate.name());
    let is_sound = is_up_to_date && resource.status.is_ready();
    match (image(resource).as_deref() == Some(wanted), progress) {
        _ if outline.paused => Verdict::Skip("it is paused"),
        _ if outline.hibernate => Verdict::Skip("it hibernates"),
        (true, _) if is_sound => Verdict::Skip("it has the image already"),
        (true, _) => Verdict::Await,
        (false, _) if is_sound => Verdict::Begin,
        (false, _) if is_up_to_date => Verdict::Stop("it is not Ready".to_owned()),
        (false, Some(it)) => Verdict::Stop(format!("it is not UpToDate, but {}: {}", it.reason, it.message)),
        (false, None) => Verdict::Stop("the operator has not reported on its spec yet".to_owned()),
    }
}

/// Follows one deployment to its new image.
struct Watch<'a> {
    image: &'a str,
    /// When the present trouble was first seen, and when last.
    trouble: Cell<Option<(Instant, Instant)>>,
}

impl Watch<'_> {
    fn look(&self, resource: &Document, now: Instant) -> Result<Look<()>> {
        let look = settling::look(resource)?;
        if image(resource).as_deref() != Some(self.image) {
            return Err("something else has changed spec.image; if that is GitOps, set the image there"
                .to_owned()
                .into());
        }
        let trouble =
            settling::progress(resource).filter(|it| TROUBLES.iter().any(|reason| reason.name() == it.reason));
        if let Some(trouble) = trouble {
            let first = self.trouble.get().filter(|(_, last)| now - *last < RESPITE).map_or(now, |(first, _)| first);
            self.trouble.set(Some((first, now)));
            if now - first >= TOLERANCE {
                return Err(trouble.message.clone().into());
            }
        }
        match look {
            Look::Done(Settled::UpToDate) if resource.status.is_ready() => Ok(Look::Done(())),
            Look::Done(Settled::UpToDate) => Ok(Look::Going("Waiting until it is Ready".to_owned())),
            Look::Done(Settled::Hibernating) => Err("it has gone into hibernation".to_owned().into()),
            Look::Going(message) => Ok(Look::Going(message)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plugin::settling::tests::resource;

    fn on(image: &str, reason: Reason) -> Document {
        resource(json!({"image": image}), reason)
    }

    #[test]
    fn only_a_sound_deployment_is_begun_on() {
        assert_eq!(judge(&on("old", Reason::UpToDate), "new"), Verdict::Begin);
        let (mut unready, mut edited) = (on("old", Reason::UpToDate), on("old", Reason::UpToDate));
        unready.status.conditions.remove(0);
        edited.metadata.generation = Some(3);
        let malformed = resource(json!({"shards": "many"}), Reason::InvalidSpec);
        for unsound in [unready, edited, malformed, on("old", Reason::MovingSlots)] {
            assert!(matches!(judge(&unsound, "new"), Verdict::Stop(_)));
        }
    }

    #[test]
    fn a_second_run_skips_what_is_done_and_waits_for_what_is_under_way() {
        assert_eq!(judge(&on("new", Reason::UpToDate), "new"), Verdict::Skip("it has the image already"));
        assert_eq!(judge(&on("new", Reason::Restarting), "new"), Verdict::Await);
    }

    #[tokio::test]
    async fn it_passes_those_that_rest_and_touches_none_after_one_that_stops_it() {
        let fleet = [
            resource(json!({"paused": true}), Reason::Paused),
            resource(json!({"hibernate": true}), Reason::Hibernating),
            on("old", Reason::UpToDate),
            on("old", Reason::PodFailing),
            on("old", Reason::UpToDate),
        ];
        let rows = in_turn(&fleet, async |resource| foresee(judge(resource, "new"))).await;
        let outcomes = Vec::from_iter(rows.iter().map(|row| row.outcome));
        assert_eq!(
            outcomes,
            [Outcome::Skipped, Outcome::Skipped, Outcome::Planned, Outcome::Blocked, Outcome::Untouched]
        );
    }

    #[test]
    fn an_image_that_is_refused_or_put_back_is_a_failure() {
        let look = |resource| Watch { image: "new", trouble: Cell::default() }.look(&resource, Instant::now());
        assert_eq!(look(on("new", Reason::UpToDate)), Ok(Look::Done(())));
        assert!(look(on("new", Reason::InvalidSpec)).is_err() && look(on("old", Reason::UpToDate)).is_err());
    }

    #[test]
    fn a_failing_pod_is_a_failure_only_if_it_lasts() {
        let (watch, start) = (Watch { image: "new", trouble: Cell::default() }, Instant::now());
        let fails = |second| watch.look(&on("new", Reason::PodFailing), start + Duration::from_secs(second)).is_err();
        assert!(!fails(0));
        assert_eq!((600..900).step_by(10).find(|second| fails(*second)), Some(720));
    }
}
