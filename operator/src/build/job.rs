//! The Job of one attempt at a backup, a restore or a purge. It runs the operator's own image.

use k8s_openapi::{
    DeepMerge,
    api::{
        batch::v1::{Job, JobSpec},
        core::v1::{
            Container, EnvVar, EnvVarSource, PersistentVolumeClaimVolumeSource, PodSpec, PodTemplateSpec,
            ResourceRequirements, SecretVolumeSource, Volume, VolumeMount,
        },
    },
    apimachinery::pkg::api::resource::Quantity,
};
use serde::Deserialize;
use serde_json::json;

use super::{
    Platform,
    config::FOLDER,
    overrides,
    pod::{annotation_field, container_security, credentials_volume, pod_security, secret_files},
};
use crate::{
    api::{LogFormat, Place, RedshankSpec},
    job::{S3_FOLDER, TASK_VARIABLE, Task, VOLUME_FOLDER, Work},
    names::{APP, COMPONENT, JOB_FOR, Labels, MANAGED_BY, Names, OPERATOR, owned},
    progress::Progress,
    secrets::AUTHORITIES,
};

const TASK: &str = "redshank.io/task";

type Deployment<'a> = Option<(&'a Names, &'a RedshankSpec)>;

/// Refuses a `jobPodTemplate` before any Job needs it.
pub(super) fn check(names: &Names, spec: &RedshankSpec) -> Result<(), Progress> {
    let task = || Task { place: Place::default(), server_name: None, work: Work::Purge };
    spec.job_pod_template.iter().try_for_each(|_| job(&task(), "", &Platform::default(), Some((names, spec))).map(drop))
}

/// The Job without its name, its owner and its deadline. Its pod goes where the deployment's may, and runs as they do.
pub fn job(task: &Task, image: &str, platform: &Platform, deployment: Deployment) -> Result<Job, Progress> {
    let component = match task.work {
        Work::Backup { .. } => "backup",
        Work::Restore { .. } | Work::RestoreInstant { .. } => "restore",
        Work::Archive(_) => "archive",
        Work::Replay { .. } => "replay",
        Work::Verify => "verify",
        Work::Find(_) => "find",
        Work::Purge => "purge",
    };
    let (names, spec) = deployment.unzip();
    let served = names.filter(|_| task.work != Work::Purge);
    let mut labels = Labels::from(
        [(APP, "redshank-job"), (COMPONENT, component), (MANAGED_BY, OPERATOR)]
            .map(|(key, value)| (key, value.to_owned())),
    );
    labels.extend(served.map(|names| (JOB_FOR, names.name.clone())));
    let marks = names.map(|names| names.inherited.clone()).unwrap_or_default();
    let patch = spec.and_then(|spec| spec.job_pod_template.as_ref());
    let [metadata, mut pod_metadata] = [marks.metadata(), marks.yielding_to(patch).metadata()].map(|mut metadata| {
        metadata.labels.get_or_insert_default().extend(owned(labels.clone()));
        metadata
    });
    pod_metadata.annotations.get_or_insert_default().insert(TASK.to_owned(), json!(task).to_string());

    let template =
        PodTemplateSpec { metadata: Some(pod_metadata), spec: Some(pod(task, image, platform, served, spec)) };
    let mut template = overrides::merge(json!(template), "spec.jobPodTemplate", patch, &overrides::JOB)?;
    template["spec"]["containers"][0]["name"] = json!(component);
    let spec = JobSpec {
        // The next attempt needs a new look at the members, so it is the operator that tries again.
        backoff_limit: Some(0),
        pod_replacement_policy: Some("Failed".to_owned()),
        template: PodTemplateSpec::deserialize(template)
            .map_err(|error| Progress::invalid("spec.jobPodTemplate", error))?,
        ..JobSpec::default()
    };
    Ok(Job { metadata, spec: Some(spec), status: None })
}

fn pod(task: &Task, image: &str, platform: &Platform, served: Option<&Names>, spec: Option<&RedshankSpec>) -> PodSpec {
    let (volumes, mounts) = volumes(task, served).into_iter().unzip();
    let mut security = pod_security(platform);
    let members = spec.and_then(|spec| spec.pod_template.as_ref()?.get("spec")?.get("securityContext"));
    members.and_then(|it| Deserialize::deserialize(it).ok()).into_iter().for_each(|it| security.merge_from(it));
    let amounts = |cpu: &str, memory: &str| {
        Some([("cpu", cpu), ("memory", memory)].map(|(name, amount)| (name.into(), Quantity(amount.into()))).into())
    };
    // By way of an annotation, since Kubernetes would expand `$(NAME)` in a plain value.
    let value_from = Some(EnvVarSource { field_ref: Some(annotation_field(TASK)), ..EnvVarSource::default() });
    let format = (platform.log_format == LogFormat::Json).then_some("--log-format=json");
    let container = Container {
        name: overrides::JOB.container.to_owned(),
        image: Some(image.to_owned()),
        args: Some(format.into_iter().chain(["job"]).map(String::from).collect()),
        env: Some(vec![EnvVar { name: TASK_VARIABLE.to_owned(), value_from, value: None }]),
        resources: Some(ResourceRequirements {
            requests: amounts("50m", "64Mi"),
            limits: amounts("2", "256Mi"),
            claims: None,
        }),
        termination_message_policy: Some("FallbackToLogsOnError".to_owned()),
        security_context: Some(container_security()),
        volume_mounts: Some(mounts),
        ..Container::default()
    };
    let scheduling = spec.and_then(|spec| spec.scheduling.as_ref());
    PodSpec {
        restart_policy: Some("Never".to_owned()),
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        termination_grace_period_seconds: Some(10),
        service_account_name: task.place.s3.as_ref().and_then(|s3| s3.service_account_name.clone()),
        image_pull_secrets: spec.and_then(|spec| spec.image_pull_secrets.clone()),
        node_selector: scheduling.and_then(|it| it.node_selector.clone()),
        tolerations: scheduling.and_then(|it| it.tolerations.clone()),
        security_context: Some(security),
        volumes: Some(volumes),
        containers: vec![container],
        ..PodSpec::default()
    }
}

fn volumes(task: &Task, served: Option<&Names>) -> Vec<(Volume, VolumeMount)> {
    let credentials = served.map(|names| {
        let authorities =
            task.server_name.as_ref().map(|_| secret_files(&names.credentials_secret(), [AUTHORITIES], None));
        (credentials_volume(names, authorities), FOLDER, true)
    });
    let files = task.place.volume.as_ref().map(|volume| {
        let claim = PersistentVolumeClaimVolumeSource { claim_name: volume.claim_name.clone(), read_only: None };
        let volume = Volume { name: "files".to_owned(), persistent_volume_claim: Some(claim), ..Volume::default() };
        (volume, VOLUME_FOLDER, matches!(task.work, Work::Restore { .. }))
    });
    let login = task.place.s3.as_ref().and_then(|s3| s3.credentials_secret.clone()).map(|name| {
        let secret = SecretVolumeSource { secret_name: Some(name), default_mode: Some(0o440), ..<_>::default() };
        (Volume { name: "s3".to_owned(), secret: Some(secret), ..Volume::default() }, S3_FOLDER, true)
    });
    let mounted = |(volume, path, is_read_only): (Volume, &str, bool)| {
        let (name, mount_path) = (volume.name.clone(), path.to_owned());
        (volume, VolumeMount { name, mount_path, read_only: Some(is_read_only), ..VolumeMount::default() })
    };
    [credentials, files, login].into_iter().flatten().map(mounted).collect()
}
