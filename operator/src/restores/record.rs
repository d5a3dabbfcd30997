//! A restore that has ended keeps its status in an annotation too. Tools that copy resources leave the status behind, and
//! the copy would otherwise replace the data again.

use kube::ResourceExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    api::{InPlaceStatus, RedshankRestore},
    manifest::digest,
    names::{RECORD, annotation},
};

#[derive(Deserialize, Serialize)]
struct Record {
    of: String,
    status: InPlaceStatus,
}

/// One under another name, or with another spec, is another restore.
pub fn identity(restore: &RedshankRestore) -> String {
    digest(json!([restore.name_any(), restore.spec]))
}

pub fn read(restore: &RedshankRestore) -> Option<InPlaceStatus> {
    let record: Record = serde_json::from_str(annotation(&restore.metadata, RECORD)?).ok()?;
    (record.of == identity(restore)).then_some(record.status)
}

pub fn text(restore: &RedshankRestore) -> String {
    json!(Record { of: identity(restore), status: restore.status.clone().unwrap_or_default() }).to_string()
}

pub fn is_on_record(restore: &RedshankRestore) -> bool {
    read(restore).is_some()
}

/// Whether it still asks for anything.
pub fn is_wanted(restore: &RedshankRestore) -> bool {
    restore.metadata.deletion_timestamp.is_none() && !restore.has_ended() && !is_on_record(restore)
}
