//! The *archiver* is the one pod that writes a deployment's archive. It runs as the pod of a Job does, for ever.

use k8s_openapi::{
    api::{
        apps::v1::{Deployment, DeploymentSpec, DeploymentStrategy},
        core::v1::{
            ConfigMap, ConfigMapVolumeSource, ContainerPort, HTTPGetAction, PodSpec, Probe, Toleration, Volume,
            VolumeMount,
        },
    },
    apimachinery::pkg::{apis::meta::v1::LabelSelector, util::intstr::IntOrString},
};

use super::{Desired, Platform, job};
use crate::{
    api::{Archive, Place, recorded},
    job::{
        SPEC_FILE, Task, Work,
        archive::{Subject, report},
    },
    manifest::{Kind, Manifest},
    names::{Names, Set, owned},
    progress::Progress,
    secrets::certificates,
};

const SPEC_VOLUME: &str = "recorded-spec";
/// Kubernetes would wait 300 s for a node that has died, and the servers keep only so much of their log.
const NODE_SECONDS: i64 = 30;

/// A later resource of the same name has another history, and so gets another folder.
pub fn archive_folder(names: &Names, archive: &Archive) -> Place {
    let uid: String = names.uid.chars().take(8).collect();
    archive.destination.join(&format!("{}/{}/archive-{uid}", names.namespace, names.name))
}

/// The ConfigMap with the spec that it records, and its Deployment.
pub fn archiver(
    names: &Names,
    desired: &Desired,
    archive: &Archive,
    (image, platform): (&str, &Platform),
) -> Result<[Manifest; 2], Progress> {
    let subject = Subject {
        redshank: format!("{}/{}", names.namespace, names.name),
        topology: desired.spec.topology,
        members: names.domain(Set::SERVERS),
        keep_days: archive.keep_days.unwrap_or(Archive::KEEP_DAYS),
        base_every_hours: archive.base_every_hours.unwrap_or(Archive::BASE_EVERY_HOURS),
    };
    let server_name = desired.access.encryption.mode.is_used().then(|| certificates::server_name(names));
    let task = Task { place: archive_folder(names, archive), server_name, work: Work::Archive(subject) };
    let mut template = job(&task, image, platform, Some((names, &desired.spec)))?.spec.unwrap_or_default().template;
    let (folder, file) = SPEC_FILE.rsplit_once('/').unwrap_or_default();
    keep_running(template.spec.get_or_insert_default(), names, folder);

    let spec = DeploymentSpec {
        replicas: Some(1),
        revision_history_limit: Some(1),
        selector: LabelSelector { match_labels: Some(owned(names.archiver_selector())), match_expressions: None },
        // An archive has one writer.
        strategy: Some(DeploymentStrategy { type_: Some("Recreate".to_owned()), rolling_update: None }),
        template,
        ..DeploymentSpec::default()
    };
    let data = Some([(file.to_owned(), recorded::without_secrets(&desired.spec).to_string())].into());
    Ok([
        Manifest::new(names, Kind::ConfigMap, names.archiver(), ConfigMap { data, ..ConfigMap::default() }),
        Manifest::new(names, Kind::Deployment, names.archiver(), Deployment { spec, ..Deployment::default() }),
    ])
}

fn keep_running(pod: &mut PodSpec, names: &Names, spec_folder: &str) {
    pod.restart_policy = Some("Always".to_owned());
    let tolerations = pod.tolerations.get_or_insert_default();
    for key in ["node.kubernetes.io/not-ready", "node.kubernetes.io/unreachable"] {
        if tolerations.iter().all(|own| own.key.as_deref() != Some(key)) {
            tolerations.push(Toleration {
                key: Some(key.to_owned()),
                operator: Some("Exists".to_owned()),
                effect: Some("NoExecute".to_owned()),
                toleration_seconds: Some(NODE_SECONDS),
                value: None,
            });
        }
    }
    let config_map = Some(ConfigMapVolumeSource { name: names.archiver(), ..ConfigMapVolumeSource::default() });
    pod.volumes.get_or_insert_default().push(Volume { name: SPEC_VOLUME.to_owned(), config_map, ..Volume::default() });

    let Some(container) = pod.containers.first_mut() else { return };
    container.volume_mounts.get_or_insert_default().push(VolumeMount {
        name: SPEC_VOLUME.to_owned(),
        mount_path: spec_folder.to_owned(),
        read_only: Some(true),
        ..VolumeMount::default()
    });
    let (name, container_port) = (Some("metrics".to_owned()), report::PORT.into());
    container.ports.get_or_insert_default().push(ContainerPort { name, container_port, ..ContainerPort::default() });
    let (path, port) = (Some("/livez".to_owned()), IntOrString::Int(container_port));
    container.liveness_probe.get_or_insert(Probe {
        http_get: Some(HTTPGetAction { path, port, ..HTTPGetAction::default() }),
        period_seconds: Some(10),
        timeout_seconds: Some(5),
        failure_threshold: Some(6),
        ..Probe::default()
    });
}
