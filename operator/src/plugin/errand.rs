//! An *errand* is a short Job of the plugin's own, which reads stored files for it. So the store's credentials, and a volume,
//! stay in the Kubernetes cluster. It is deleted afterwards, and ends by itself if the plugin is killed.

use std::time::Duration;

use clap::Args;
use k8s_openapi::api::{apps::v1::Deployment, batch::v1::Job, core::v1::Pod};
use kube::{
    ResourceExt,
    api::{DeleteParams, ListParams, LogParams, PostParams},
};
use serde::de::DeserializeOwned;

use super::{GLANCE, Result, Session};
use crate::{
    api::{Place, Redshank, RedshankBackup},
    build::{self, Platform},
    job::{
        Task, Work,
        state::{self, Outcome},
    },
    marks::Marks,
    names::{COMPONENT, JOB_FOR, Names},
};

const LONGEST_SECONDS: i64 = 24 * 3600;
const KEPT_SECONDS: i32 = 600;

#[derive(Args, Default)]
pub struct Image {
    /// The operator's image, for the Job that reads the files. Left out, it is that of an archiver or of the newest backup
    /// in the namespace.
    #[arg(long, value_name = "IMAGE")]
    job_image: Option<String>,
}

pub struct Errand<'a> {
    pub place: Place,
    pub work: Work,
    pub image: &'a Image,
    /// The Job's pod runs where this one's Jobs do, and as they do.
    pub deployment: Option<&'a Redshank>,
}

/// An errand that has been started.
pub struct Running<'a> {
    session: &'a Session,
    name: String,
    container: String,
}

impl Image {
    async fn find(&self, session: &Session, deployment: Option<&Redshank>) -> Result<String> {
        if let Some(image) = &self.job_image {
            return Ok(image.clone());
        }
        // Either list may be forbidden.
        let all = ListParams::default();
        let deployments = session.api::<Deployment>().list(&all).await.into_iter().flatten();
        let archivers = deployments.filter_map(|it| {
            let template = it.spec.template;
            let labels = template.metadata?.labels?;
            let served = labels.get(JOB_FOR).filter(|_| labels.get(COMPONENT).is_some_and(|it| it == "archive"))?;
            Some((
                deployment.is_some_and(|it| it.name_any() == *served),
                template.spec?.containers.first()?.image.clone()?,
            ))
        });
        if let Some((_, image)) = archivers.max() {
            return Ok(image);
        }
        let backups = session.api::<RedshankBackup>().list(&all).await.into_iter().flatten();
        let newest = backups.filter_map(|it| Some((it.creation_timestamp(), it.status?.job_image?))).max();
        let unknown = "no archiver or backup in this namespace tells the operator's image; give it with --job-image";
        Ok(newest.ok_or(unknown.to_owned())?.1)
    }
}

impl Errand<'_> {
    /// Runs it to its end, and gives those lines of its log that are a `T` in JSON.
    pub(super) async fn ask<T: DeserializeOwned>(self, session: &Session) -> Result<Vec<T>> {
        let read = async |job: &Running| {
            job.until(async |outcome| matches!(outcome, Outcome::Succeeded(_)).then_some(())).await?;
            Ok(job.log().await?.1.lines().filter_map(|line| serde_json::from_str(line).ok()).collect())
        };
        self.run(session, read).await
    }

    /// The Job exists while `work` runs.
    pub(super) async fn run<T>(self, session: &Session, work: impl AsyncFnOnce(&Running) -> Result<T>) -> Result<T> {
        let (jobs, job) = (session.api::<Job>(), self.job(session).await?);
        let container = job.labels().get(COMPONENT).cloned().unwrap_or_default();
        let running = Running { session, name: jobs.create(&PostParams::default(), &job).await?.name_any(), container };
        let limit = session.common.timeout.map_or(Duration::MAX, Duration::from_secs);
        let outcome = tokio::select! {
            outcome = work(&running) => outcome,
            () = tokio::time::sleep(limit) => Err(format!("gave up waiting for Job {}", running.name).into()),
            _ = tokio::signal::ctrl_c() => Err("interrupted".to_owned().into()),
        };
        if let Err(error) = jobs.delete(&running.name, &DeleteParams::background()).await {
            eprintln!("warning: cannot delete Job {}: {}", running.name, super::Failure::from(error).0);
        }
        outcome
    }

    async fn job(self, session: &Session) -> Result<Job> {
        let image = self.image.find(session, self.deployment).await?;
        let groups = session.client.list_api_groups().await?.groups;
        let assigns_users = groups.iter().any(|group| group.name == "security.openshift.io");
        let names = self.deployment.map(|it| Names {
            inherited: Marks::of(&it.spec.inherited_metadata.clone().unwrap_or_default()),
            ..Names::of(&it.metadata)
        });
        let deployment = names.as_ref().zip(self.deployment.map(|it| &it.spec));
        let task = Task { place: self.place, server_name: None, work: self.work };
        let mut job = build::job(&task, &image, &Platform { assigns_users, ..Platform::default() }, deployment)
            .map_err(|problem| problem.message)?;
        job.metadata.generate_name = job.labels().get(COMPONENT).map(|component| format!("redshank-{component}-"));
        let spec = job.spec.get_or_insert_default();
        (spec.active_deadline_seconds, spec.ttl_seconds_after_finished) = (Some(LONGEST_SECONDS), Some(KEPT_SECONDS));
        Ok(job)
    }
}

impl Running<'_> {
    /// Gives the name of its pod, once that has logged this line.
    pub(super) async fn await_line(&self, line: &str) -> Result<String> {
        self.until(async |_| self.log().await.ok().filter(|(_, log)| log.lines().any(|it| it == line)))
            .await
            .map(|it| it.0)
    }

    async fn until<T>(&self, look: impl AsyncFn(&Outcome) -> Option<T>) -> Result<T> {
        let (client, name, mut shown) = (&self.session.client, &self.name, None);
        loop {
            let state = state::observe(client, client.default_namespace(), name).await?;
            let outcome = state.ok_or(format!("Job {name} has been deleted"))?.outcome;
            match (look(&outcome).await, outcome) {
                (_, Outcome::Failed { cause, .. }) => return Err(cause.replace(char::is_control, " ").into()),
                (Some(found), _) => return Ok(found),
                (None, Outcome::Succeeded(_)) => return Err(format!("the log of Job {name} cannot be read").into()),
                (None, Outcome::Pending(obstacle)) => {
                    let message = obstacle.map_or("reads the files".to_owned(), |it| format!("is waiting: {it}"));
                    if shown.replace(message.clone()).as_ref() != Some(&message) {
                        eprintln!("Job {name} {message}");
                    }
                }
            }
            tokio::time::sleep(GLANCE).await;
        }
    }

    /// The name and the log of its pod.
    async fn log(&self) -> Result<(String, String)> {
        let pods = self.session.api::<Pod>();
        let its = ListParams::default().labels(&format!("batch.kubernetes.io/job-name={}", self.name));
        let pod = pods.list(&its).await?.items.first().ok_or(format!("Job {} has no pod", self.name))?.name_any();
        let log =
            pods.logs(&pod, &LogParams { container: Some(self.container.clone()), ..LogParams::default() }).await?;
        Ok((pod, log))
    }
}
