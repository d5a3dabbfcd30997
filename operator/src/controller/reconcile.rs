//! One reconcile of a `Redshank`. The labels come first, and are kept right for as long as the rest takes.

use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, runtime::controller::Action};
use tokio::time::{Instant, sleep, timeout};

use super::{Error, Memory, Notebook, Operator, retry};
use crate::{
    act::Actor,
    api::{Document, Outline, RedshankStatus, Topology},
    build::Desired,
    links::{self, Key, Lines},
    marks::Marks,
    names::{ABANDON_RESTORE, Names, annotation},
    observe::{self, Observed, zones},
    plan::{self, Plan, Runbook, Situation, Step},
    progress::{Progress, Reason},
    report::{self, Outcome},
    secrets::users::Ledger,
    status,
};

/// How often the lag of replicas is read, which no watch tells of.
const LAG_INTERVAL: Duration = Duration::from_secs(30);
/// How often an archiver is asked while it is not current.
const ARCHIVE_INTERVAL: Duration = Duration::from_secs(5);
/// How soon a step that may have changed only a member is followed by the next.
const NEXT_STEP: Duration = Duration::from_millis(250);
/// A reconcile that has taken this long gives way to members that need mending.
const SLOW: Duration = Duration::from_secs(5);

pub struct Round<'a> {
    pub operator: &'a Operator,
    pub memory: &'a Memory,
    pub key: Key,
}

/// A deployment as it has just been observed.
struct Sighting {
    resource: Document,
    names: Names,
    /// With what has been recalled, if the stored one was lost.
    status: RedshankStatus,
    outline: Outline,
    desired: Result<Desired, Progress>,
    seen: Observed,
    lines: Lines,
    notes: Notebook,
}

impl Round<'_> {
    pub async fn reconcile(&self) -> Result<Action, Error> {
        let Some(mut sighting) = self.sight().await? else { return Ok(Action::await_change()) };
        let is_sound = self.relabel(&mut sighting).await;
        let (lines, has_roles) = (sighting.lines.clone(), sighting.outline.topology != Topology::Standalone);
        tokio::select! {
            result = self.converge(sighting, is_sound) => result,
            () = self.keep_watch(lines, is_sound), if has_roles => Ok(Action::requeue(Duration::ZERO)),
        }
    }

    pub async fn stand_in(&self) -> Result<Action, Error> {
        if let Some(mut sighting) = self.sight().await? {
            self.relabel(&mut sighting).await;
        }
        Ok(Action::requeue(SLOW))
    }

    /// Reads what the labels and the mending need.
    async fn sight(&self) -> Result<Option<Sighting>, Error> {
        let Operator { context, platform, .. } = self.operator;
        let client = &context.client;
        let resource = Api::<Document>::namespaced(client.clone(), &self.key.0).get_opt(&self.key.1).await?;
        let Some(resource) = resource.filter(|resource| resource.metadata.deletion_timestamp.is_none()) else {
            self.memory.forget(context, self.key.clone());
            return Ok(None);
        };
        let (mut names, mut status) = (Names::of(&resource.metadata), resource.status.clone());
        let mut outline = resource.outline(&status);
        if outline.closed && status.restore.is_none() {
            status.restore = plan::recall_restore(&names, &outline, &observe::restore_marks(client, &names).await?);
            outline = resource.outline(&status);
        }
        names.inherited = Marks::of(&outline.inherited);
        names.cluster_domain.clone_from(&platform.cluster_domain);

        let mut seen = observe::objects(client, &names, &outline).await?;
        seen.abandoned_restore = annotation(&resource.metadata, ABANDON_RESTORE).map(String::from);
        let tls = plan::encryption::stage(&names, outline.tls, &status, &seen).mode;
        let lines = observe::members(client, &names, (outline.topology, tls), &self.memory.links, &mut seen).await?;
        let desire = |spec| plan::desire(&names, spec, (&context.default_image, platform), &status, &seen);
        let (desired, notes) = (resource.spec().and_then(desire), self.memory.notebook(&self.key));
        Ok(Some(Sighting { resource, names, status, outline, desired, seen, lines, notes }))
    }

    fn situation<'a>(&'a self, sighting: &'a Sighting) -> Situation<'a> {
        let Sighting { resource, names, status, outline, desired, seen, .. } = sighting;
        let (site, platform) = (&self.operator.context.site, &self.operator.platform);
        let (generation, now) = (resource.metadata.generation, Timestamp::now());
        Situation { site, platform, names, generation, status, outline, desired, seen, now }
    }

    fn actor<'a>(&'a self, sighting: &'a Sighting) -> Actor<'a> {
        let Sighting { names, lines, notes, seen, .. } = sighting;
        Actor { client: &self.operator.context.client, names, lines, notes, has_pod: !seen.pods.is_empty() }
    }

    /// Returns whether the members need no mending. Labels that cannot be set are left for the plan, which reports that.
    async fn relabel(&self, sighting: &mut Sighting) -> bool {
        let (labels, is_sound) = {
            let situation = self.situation(sighting);
            let runbook = Runbook::of(&situation);
            (runbook.labels(), runbook.repairs().is_empty())
        };
        if let Some(step @ Step::Label(changes)) = &labels
            && self.actor(sighting).take(step).await.is_ok()
        {
            sighting.seen.relabel(&sighting.names, changes);
        }
        is_sound
    }

    /// Runs beside a slow step. It returns if members that were sound have come to need mending.
    async fn keep_watch(&self, mut lines: Lines, was_sound: bool) {
        let started = Instant::now();
        loop {
            sleep(Duration::from_secs(1)).await;
            let _ = timeout(SLOW, links::news(&lines)).await;
            let Ok(Some(mut sighting)) = self.sight().await else { continue };
            if !self.relabel(&mut sighting).await && was_sound && started.elapsed() >= SLOW {
                return;
            }
            lines = sighting.lines;
        }
    }

    /// Reads what only the spec needs.
    async fn look_ahead(&self, sighting: &mut Sighting, is_sound: bool) -> Result<(), Error> {
        let Sighting { names, status, desired: Ok(desired), seen, lines, notes, .. } = sighting else { return Ok(()) };
        let client = &self.operator.context.client;
        let zones = zones::locate(client, notes.with(|notes| notes.zones.clone()), seen).await?;
        notes.with(|notes| notes.zones = zones);
        observe::prospects(client, names, desired, status, lines, seen).await?;
        let version = |name: &str| seen.secrets.metadata(name).and_then(|it| it.resource_version.clone());
        let versions = desired.sources(names).map(|name| (name.clone(), version(&name))).collect();
        self.memory.lookout.expect(self.key.clone(), versions);
        if is_sound && desired.spec.archive.is_some() {
            seen.archiver = Some(observe::archiver::ask(client, names, seen).await?);
        }
        if is_sound && desired.sharding.as_ref().is_some_and(|sharding| sharding.needs_measuring(status)) {
            seen.slot_bytes = observe::slot_bytes(lines, seen).await;
        }
        Ok(())
    }

    async fn converge(&self, mut sighting: Sighting, is_sound: bool) -> Result<Action, Error> {
        let blindness = self.look_ahead(&mut sighting, is_sound).await.err();
        if let Some(error) = &blindness {
            sighting.desired = Err(Progress::new(Reason::ApiError, error));
        }
        // Each turn but the last settles some doubts, and there are only so many objects.
        loop {
            sighting.seen.verdicts = sighting.notes.with(|notes| notes.verdicts.clone());
            let situation = self.situation(&sighting);
            let runbook = Runbook::of(&situation);
            let plan = plan::plan(&runbook);
            if !matches!(plan.step, Step::Verify(_)) {
                let action = self.carry_out(&sighting, &runbook, &plan).await?;
                return blindness.map_or(Ok(action), Err);
            }
            self.actor(&sighting).take(&plan.step).await?;
        }
    }

    async fn carry_out(&self, sighting: &Sighting, runbook: &Runbook<'_>, plan: &Plan) -> Result<Action, Error> {
        let (context, actor) = (&self.operator.context, self.actor(sighting));
        let results = join_all(plan.steps().map(|step| actor.take(step))).await;
        if let Some(Err(error)) = results.first().filter(|it| it.as_ref().is_err_and(Error::is_race)) {
            return Ok(retry(error));
        }
        let progress = |result: &Result<Progress, Error>| match result {
            Ok(progress) => progress.clone(),
            Err(error) if error.is_race() => Progress::applying(),
            Err(error) => Progress::new(Reason::ApiError, error),
        };
        let each: Vec<_> = results.iter().map(progress).collect();
        let outcome = Outcome::of(plan, &each, Timestamp::now());

        let (old, next) = (&sighting.resource.status, report::status(runbook, &outcome));
        let Outline { topology, closed, hibernate, .. } = sighting.outline;
        let readiness =
            (!closed && next.lockout().is_none() && (!hibernate || next.is_ready())).then_some(next.is_ready().into());
        context.metrics.deployment_ready.set(&self.key, &[&format!("{topology:?}")], readiness);
        let archiving = next.condition(RedshankStatus::ARCHIVING);
        let archiving = archiving.filter(|it| !matches!(it.reason.as_str(), "Hibernating" | "Restoring"));
        context.metrics.deployment_archiving.set(&self.key, &[], archiving.map(|it| (it.status == "True").into()));
        if !plan.step.is_upkeep() {
            context.metrics.deployment_blocked.set(&self.key, &[], Some(outcome.shown.reason.is_problem().into()));
        }
        if next != *old {
            status::write(context, &sighting.resource, (old, &next), report::events(old, &next, &outcome.shown))
                .await?;
        }
        let waits = plan.steps().zip(&each).map(|(step, it)| next_look(runbook.situation, step, it.reason));
        let wait = waits.chain(next_report(&next)).min().unwrap_or(NEXT_STEP);
        match results.into_iter().filter_map(Result::err).find(|error| !error.is_race()) {
            // A step beside the main one that keeps failing must not slow that down.
            Some(error) if each[0].reason == Reason::ApiError || each[0].reason.is_done() => Err(error),
            _ => Ok(Action::requeue(wait)),
        }
    }
}

/// No watch tells of the archiver's report.
fn next_report(status: &RedshankStatus) -> Option<Duration> {
    let archiving = status.condition(RedshankStatus::ARCHIVING).filter(|it| it.reason != "Hibernating")?;
    Some(if archiving.status == "True" { LAG_INTERVAL } else { ARCHIVE_INTERVAL })
}

fn next_look(situation: &Situation, step: &Step, reason: Reason) -> Duration {
    let usual = if reason == Reason::Applying && !matches!(step, Step::Hold(_)) {
        NEXT_STEP
    } else if situation.outline.topology == Topology::Standalone {
        reason.recheck_after()
    } else {
        reason.recheck_after().min(LAG_INTERVAL)
    };
    let ledger = Ledger::published(situation.names, &situation.seen.secrets);
    let expiries = situation.desired.iter().flat_map(|desired| ledger.expiries(desired.access.grace(situation.now)));
    expiries.filter_map(|end| end.duration_since(situation.now).try_into().ok()).fold(usual, Duration::min)
}
