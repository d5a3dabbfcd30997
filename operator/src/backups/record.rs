//! A backup that has ended keeps its status in an annotation too. Tools that copy resources leave the status behind, and the
//! copy would otherwise be a new backup of today's data under the old name.

use kube::ResourceExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    api::{BackupSpec, BackupStatus, RedshankBackup},
    manifest::digest,
    names::{RECORD, annotation},
};

#[derive(Deserialize, Serialize)]
struct Record {
    /// A copy under another name, or with another spec, is another backup.
    of: String,
    status: BackupStatus,
}

fn identity(name: String, spec: &BackupSpec) -> String {
    digest(json!([name, spec]))
}

fn read(backup: &RedshankBackup) -> Option<BackupStatus> {
    let record: Record = serde_json::from_str(annotation(&backup.metadata, RECORD)?).ok()?;
    (record.of == identity(backup.name_any(), &backup.spec)).then_some(record.status)
}

/// The annotation, if it has yet to be written.
pub fn due(backup: &RedshankBackup) -> Option<String> {
    let status = backup.status.clone().filter(|_| backup.has_ended() && read(backup).is_none())?;
    Some(json!(Record { of: identity(backup.name_any(), &backup.spec), status }).to_string())
}

/// The status, if it has been lost.
pub fn recall(backup: &RedshankBackup) -> Option<BackupStatus> {
    read(backup).filter(|_| backup.status.as_ref().is_none_or(|status| status.conditions.is_empty()))
}
