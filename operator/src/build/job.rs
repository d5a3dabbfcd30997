//! The Job of one attempt at any work on stored files, whose pod is the archiver's too. It runs the operator's own image.

use k8s_openapi::{
    DeepMerge,
    api::{
        batch::v1::{Job, JobSpec},
        core::v1::{
            Affinity, Container, EmptyDirVolumeSource, EnvVar, EnvVarSource, PersistentVolumeClaimVolumeSource,
            PodAffinity, PodAffinityTerm, PodSpec, PodTemplateSpec, ResourceRequirements, SecretVolumeSource, Volume,
            VolumeMount, WeightedPodAffinityTerm,
        },
    },
    apimachinery::pkg::{api::resource::Quantity, apis::meta::v1::LabelSelector},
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
    job::{S3_FOLDER, SCRATCH_FOLDER, TASK_VARIABLE, Task, VOLUME_FOLDER, Work},
    manifest::text_digest,
    names::{APP, COMPONENT, JOB_FOR, Labels, MANAGED_BY, Names, OPERATOR, owned},
    progress::Progress,
    quantity,
    secrets::AUTHORITIES,
};

const TASK: &str = "redshank.io/task";
/// On a pod: a digest of the name of the claim that it mounts, which may be too long for a label.
const CLAIM: &str = "redshank.io/claim";
const SCRATCH_VOLUME: &str = "scratch";
const BASE_MEBIBYTES: u64 = 256;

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
        Work::Describe { .. } => "describe",
        Work::HandOut { .. } => "download",
        Work::Purge => "purge",
    };
    let (names, spec) = deployment.unzip();
    let served = names
        .filter(|_| !matches!(task.work, Work::Purge | Work::Find(_) | Work::Describe { .. } | Work::HandOut { .. }));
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
    let pod_labels = pod_metadata.labels.get_or_insert_default();
    pod_labels.extend(claim_label(&task.place));
    if task.place.azure.is_some() && task.place.credentials_secret().is_none() {
        // Azure's webhook gives an identity only to a pod that asks.
        pod_labels.insert("azure.workload.identity/use".to_owned(), "true".to_owned());
    }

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
    let (mut volumes, mounts): (Vec<_>, _) = volumes(task, served).into_iter().unzip();
    // The template's own volume of this name takes the place of the node's disk.
    let own = spec.and_then(|spec| spec.job_pod_template.as_ref()?.get("spec")?.get("volumes")?.as_array());
    if own.is_some_and(|own| own.iter().any(|volume| volume["name"] == SCRATCH_VOLUME)) {
        volumes.retain(|volume| volume.name != SCRATCH_VOLUME);
    }
    let mut security = pod_security(platform);
    let members = spec.and_then(|spec| spec.pod_template.as_ref()?.get("spec")?.get("securityContext"));
    members.and_then(|it| Deserialize::deserialize(it).ok()).into_iter().for_each(|it| security.merge_from(it));
    let amounts = |cpu: &str, mebibytes: Option<u64>| {
        let memory = mebibytes.map(|it| ("memory".to_owned(), Quantity(format!("{it}Mi"))));
        Some(memory.into_iter().chain([("cpu".to_owned(), Quantity(cpu.to_owned()))]).collect())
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
            requests: amounts("50m", Some(64)),
            limits: amounts("2", memory_limit(&task.work, spec)),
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
        service_account_name: task.place.service_account_name().map(String::from),
        affinity: claim_label(&task.place).map(beside),
        image_pull_secrets: spec.and_then(|spec| spec.image_pull_secrets.clone()),
        node_selector: scheduling.and_then(|it| it.node_selector.clone()),
        tolerations: scheduling.and_then(|it| it.tolerations.clone()),
        security_context: Some(security),
        volumes: Some(volumes),
        containers: vec![container],
        ..PodSpec::default()
    }
}

/// In MiB.
fn memory_limit(work: &Work, spec: Option<&RedshankSpec>) -> Option<u64> {
    match work {
        // A replay holds one shard at a time.
        Work::Replay { .. } | Work::RestoreInstant { .. } => {
            let bytes = quantity::parse(&spec?.resources.as_ref()?.limits.as_ref()?.get("memory")?.0)?;
            Some((bytes as u64).div_ceil(1 << 20) + BASE_MEBIBYTES)
        }
        // In steps of 16 shards, since a new limit restarts the archiver.
        Work::Archive(_) => {
            let shards = u64::from(spec.and_then(|spec| spec.shards).unwrap_or(1));
            Some(BASE_MEBIBYTES + 8 * shards.saturating_sub(16).next_multiple_of(16))
        }
        _ => Some(BASE_MEBIBYTES),
    }
}

fn claim_label(place: &Place) -> Option<(String, String)> {
    place.volume.as_ref().map(|volume| (CLAIM.to_owned(), text_digest(&volume.claim_name)[..32].to_owned()))
}

/// A ReadWriteOnce claim can be mounted only on the node of a pod that has it, as an archiver always does.
fn beside(label: (String, String)) -> Affinity {
    let pod_affinity_term = PodAffinityTerm {
        label_selector: Some(LabelSelector { match_labels: Some([label].into()), match_expressions: None }),
        topology_key: "kubernetes.io/hostname".to_owned(),
        ..PodAffinityTerm::default()
    };
    let preferred = Some(vec![WeightedPodAffinityTerm { weight: 100, pod_affinity_term }]);
    let pods = PodAffinity { preferred_during_scheduling_ignored_during_execution: preferred, ..<_>::default() };
    Affinity { pod_affinity: Some(pods), ..Affinity::default() }
}

fn volumes(task: &Task, served: Option<&Names>) -> Vec<(Volume, VolumeMount)> {
    let credentials = served.filter(|_| !matches!(task.work, Work::Replay { .. } | Work::Verify)).map(|names| {
        let authorities =
            task.server_name.as_ref().map(|_| secret_files(&names.credentials_secret(), [AUTHORITIES], None));
        (credentials_volume(names, authorities), FOLDER, true)
    });
    let files = task.place.volume.as_ref().map(|volume| {
        let claim = PersistentVolumeClaimVolumeSource { claim_name: volume.claim_name.clone(), read_only: None };
        let volume = Volume { name: "files".to_owned(), persistent_volume_claim: Some(claim), ..Volume::default() };
        let writes = matches!(task.work, Work::Backup { .. } | Work::Purge | Work::Archive(_) | Work::Replay { .. });
        (volume, VOLUME_FOLDER, !writes)
    });
    let scratch = matches!(task.work, Work::RestoreInstant { .. }).then(|| {
        let empty_dir = Some(EmptyDirVolumeSource::default());
        (Volume { name: SCRATCH_VOLUME.to_owned(), empty_dir, ..Volume::default() }, SCRATCH_FOLDER, false)
    });
    let login = task.place.credentials_secret().map(String::from).map(|name| {
        let secret = SecretVolumeSource { secret_name: Some(name), default_mode: Some(0o440), ..<_>::default() };
        (Volume { name: "s3".to_owned(), secret: Some(secret), ..Volume::default() }, S3_FOLDER, true)
    });
    let mounted = |(volume, path, is_read_only): (Volume, &str, bool)| {
        let (name, mount_path) = (volume.name.clone(), path.to_owned());
        (volume, VolumeMount { name, mount_path, read_only: Some(is_read_only), ..VolumeMount::default() })
    };
    [credentials, files, scratch, login].into_iter().flatten().map(mounted).collect()
}

#[cfg(test)]
mod tests {
    use k8s_openapi::{apimachinery::pkg::apis::meta::v1::ObjectMeta, jiff::Timestamp};
    use serde_json::Value;

    use super::*;

    fn template(work: &Work, place: Value, spec: Value) -> Value {
        let task = Task { place: serde_json::from_value(place).unwrap(), server_name: None, work: work.clone() };
        let names = Names::of(&ObjectMeta { name: Some("cache".into()), ..ObjectMeta::default() });
        let spec = serde_json::from_value(spec).unwrap();
        json!(job(&task, "operator", &Platform::default(), Some((&names, &spec))).unwrap())["spec"]["template"].take()
    }

    fn on_volume(work: &Work, spec: Value) -> Value {
        template(work, json!({"volume": {"claimName": "backups"}}), spec)
    }

    fn instant() -> Work {
        Work::RestoreInstant { until: Timestamp::UNIX_EPOCH, primaries: Vec::new(), token: String::new() }
    }

    fn archive() -> Work {
        let subject =
            json!({"redshank": "a/b", "topology": "Cluster", "members": "m", "keep_days": 1, "base_every_hours": 1});
        Work::Archive(serde_json::from_value(subject).unwrap())
    }

    #[test]
    fn the_memory_limit_follows_the_work() {
        let limit =
            |work, spec| on_volume(&work, spec)["spec"]["containers"][0]["resources"]["limits"]["memory"].take();
        let limited = json!({"resources": {"limits": {"memory": "1Gi"}}});
        assert_eq!(limit(instant(), limited.clone()), "1280Mi");
        assert_eq!(limit(instant(), json!({})), Value::Null);
        assert_eq!(limit(Work::Verify, limited), "256Mi");
        assert_eq!(
            [16, 17, 32, 33].map(|it| limit(archive(), json!({"shards": it}))),
            ["256Mi", "384Mi", "384Mi", "512Mi"]
        );
    }

    #[test]
    fn a_pod_mounts_only_what_it_needs_and_writes_only_where_it_must() {
        let mounts = |work| {
            let mounts = on_volume(&work, json!({}))["spec"]["containers"][0]["volumeMounts"].take();
            Value::from_iter(mounts.as_array().unwrap().iter().map(|it| json!([it["mountPath"], it["readOnly"]])))
        };
        assert_eq!(mounts(instant()), json!([[FOLDER, true], [VOLUME_FOLDER, true], [SCRATCH_FOLDER, false]]));
        assert_eq!(mounts(archive()), json!([[FOLDER, true], [VOLUME_FOLDER, false]]));
        assert_eq!(mounts(Work::HandOut { token_digest: String::new() }), json!([[VOLUME_FOLDER, true]]));
    }

    #[test]
    fn a_template_can_bring_its_own_scratch_volume() {
        let own = json!({"name": "scratch", "persistentVolumeClaim": {"claimName": "roomy"}});
        let pod = on_volume(&instant(), json!({"jobPodTemplate": {"spec": {"volumes": [own]}}}));
        assert_eq!(pod["spec"]["volumes"][2], own);
    }

    #[test]
    fn a_job_prefers_the_node_of_an_archiver_with_its_claim() {
        let pod = on_volume(&Work::Verify, json!({}));
        let term = &pod["spec"]["affinity"]["podAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"][0];
        let label = on_volume(&archive(), json!({}))["metadata"]["labels"][CLAIM].take();
        assert_eq!(term["podAffinityTerm"]["labelSelector"]["matchLabels"], json!({CLAIM: label.as_str().unwrap()}));
    }

    #[test]
    fn a_pod_with_no_secret_asks_azure_for_an_identity() {
        let place = json!({"azure": {"account": "a", "container": "c", "serviceAccountName": "backups"}});
        let pod = template(&Work::Verify, place, json!({}));
        assert_eq!(pod["metadata"]["labels"]["azure.workload.identity/use"], "true");
        assert_eq!(pod["spec"]["serviceAccountName"], "backups");
    }
}
