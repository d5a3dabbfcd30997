//! The Job of one attempt at a backup, a restore or a purge. It runs the operator's own image.

use serde_json::{Value, json};

use super::{
    config::FOLDER,
    pod::{container_security, credentials_volume, pod_security},
};
use crate::{
    api::RedshankSpec,
    job::{S3_FOLDER, TASK_VARIABLE, Task, VOLUME_FOLDER, Work},
    manifest::without_nulls,
    names::{APP, COMPONENT, JOB_FOR, MANAGED_BY, Names, OPERATOR},
    secrets::AUTHORITIES,
};

const TASK: &str = "redshank.io/task";

/// The Job without its name and its owner. Its pod goes where the deployment's may, and runs as they do.
pub fn job(task: &Task, image: &str, deployment: Option<(&Names, &RedshankSpec)>, seconds: Option<i64>) -> Value {
    let (component, is_reading) = match task.work {
        Work::Backup { .. } => ("backup", false),
        Work::Restore { .. } => ("restore", true),
        Work::Purge => ("purge", false),
    };
    let names = deployment.map(|(names, _)| names).filter(|_| !matches!(task.work, Work::Purge));
    let labels =
        json!({APP: "redshank-job", COMPONENT: component, MANAGED_BY: OPERATOR, JOB_FOR: names.map(|it| &it.name)});
    let (mut volumes, mut mounts) = (Vec::new(), Vec::new());
    let mut mount = |volume: Value, path: &str, is_read_only: bool| {
        mounts.push(json!({"name": volume["name"], "mountPath": path, "readOnly": is_read_only}));
        volumes.push(volume);
    };
    if let Some(names) = names {
        mount(credentials_volume(names, None, task.server_name.iter().map(|_| AUTHORITIES)), FOLDER, true);
    }
    if let Some(volume) = &task.place.volume {
        mount(
            json!({"name": "files", "persistentVolumeClaim": {"claimName": volume.claim_name}}),
            VOLUME_FOLDER,
            is_reading,
        );
    }
    let s3 = task.place.s3.as_ref();
    if let Some(secret) = s3.and_then(|s3| s3.credentials_secret.as_ref()) {
        mount(json!({"name": "s3", "secret": {"secretName": secret, "defaultMode": 0o440}}), S3_FOLDER, true);
    }

    let spec = deployment.map(|(_, spec)| json!(spec)).unwrap_or_default();
    let mut security = pod_security();
    for (field, value) in spec["podTemplate"]["spec"]["securityContext"].as_object().into_iter().flatten() {
        security[field] = value.clone();
    }
    // By way of an annotation, since Kubernetes would expand `$(NAME)` in a plain value.
    let variable = json!({"name": TASK_VARIABLE, "valueFrom": {"fieldRef": {"fieldPath": format!("metadata.annotations['{TASK}']")}}});
    without_nulls(json!({
        "metadata": {"labels": labels},
        "spec": {
            // The next attempt needs a new look at the members, so it is the operator that tries again.
            "backoffLimit": 0,
            "podReplacementPolicy": "Failed",
            "activeDeadlineSeconds": seconds,
            "template": {
                "metadata": {"labels": labels, "annotations": {TASK: json!(task).to_string()}},
                "spec": {
                    "restartPolicy": "Never",
                    "automountServiceAccountToken": false,
                    "enableServiceLinks": false,
                    "terminationGracePeriodSeconds": 10,
                    "serviceAccountName": s3.and_then(|s3| s3.service_account_name.as_ref()),
                    "imagePullSecrets": spec["imagePullSecrets"],
                    "nodeSelector": spec["scheduling"]["nodeSelector"],
                    "tolerations": spec["scheduling"]["tolerations"],
                    "securityContext": security,
                    "volumes": volumes,
                    "containers": [{
                        "name": component,
                        "image": image,
                        "args": ["job"],
                        "env": [variable],
                        "resources": {"requests": {"cpu": "50m", "memory": "64Mi"}, "limits": {"cpu": "2", "memory": "256Mi"}},
                        "terminationMessagePolicy": "FallbackToLogsOnError",
                        "securityContext": container_security(),
                        "volumeMounts": mounts,
                    }],
                },
            },
        },
    }))
}
