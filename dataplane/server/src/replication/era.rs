//! `redshank.era`. An append-only file names no history, so a managed member keeps the era of its data in this file.

use std::{
    fs,
    io::{self, Write},
};

use redshank_config::Config;
use redshank_node::{Era, Provenance};

use crate::{node::Node, persistence::files::Replacement};

const ERA_FILE: &str = "redshank.era";

pub fn read(config: &Config) -> Option<Provenance> {
    let text = fs::read_to_string(config.dir.join(ERA_FILE)).ok()?;
    let (era, role) = text.trim().split_once(' ')?;
    Some(Provenance { era: Era(era.parse().ok()?), was_primary: role == "primary" })
}

fn write(config: &Config, Provenance { era, was_primary }: Provenance) -> io::Result<()> {
    let mut file = Replacement::begin(&config.dir.join(ERA_FILE))?;
    writeln!(file, "{} {}", era.0, if was_primary { "primary" } else { "replica" })?;
    file.commit()
}

/// Runs for ever, and keeps the file in step with what the log holds.
pub async fn keep_recorded(node: &'static Node) {
    let (mut changes, mut recorded) = (node.watch(), None);
    loop {
        let status = changes.borrow_and_update().clone();
        let current = status.provenance_of_files().filter(|_| status.policy().is_managed);
        if let Some(provenance) = current.filter(|it| recorded.replace(*it) != Some(*it)) {
            let settings = node.runtime.engine.settings();
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || write(&settings, provenance)).await {
                tracing::warn!(
                    "Cannot write {ERA_FILE}, so after a restart this copy may pass for an older one: {error}"
                );
            }
        }
        let _ = changes.changed().await;
    }
}
