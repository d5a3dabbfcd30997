//! Making a backup, and the command line of its download.

use std::path::PathBuf;

use clap::Args;
use k8s_openapi::jiff::Timestamp;
use kube::{
    ResourceExt,
    api::{ListParams, PostParams},
};

use super::{Failure, Look, Result, Session, download, errand::Image, location::Location, text::size};
use crate::api::{BackupSpec, Place, RedshankBackup, RedshankBackupSchedule};

/// With no destination, it goes where the deployment's one schedule sends its backups.
#[derive(Args)]
#[command(override_usage = "kubectl redshank backup [OPTIONS] <NAME> [BACKUP]\n       \
    kubectl redshank backup download [OPTIONS] <BACKUP> <FOLDER>")]
pub struct Backup {
    /// The Redshank.
    name: String,
    /// The backup's name. Left out, it is made from the Redshank's and the time.
    backup: Option<String>,
    // A subcommand would take the name from a Redshank that is called download.
    /// For a download, the local folder.
    #[arg(conflicts_with_all = ["place", "schedule"])]
    folder: Option<PathBuf>,
    /// To the destination of this RedshankBackupSchedule. Its retention does not remove the backup.
    #[arg(long, conflicts_with = "place")]
    schedule: Option<String>,
    #[command(flatten)]
    image: Image,
    #[command(flatten)]
    location: Location,
}

impl Backup {
    async fn destination(&self, session: &Session) -> Result<Place> {
        if let Some(place) = self.location.place()? {
            return Ok(place);
        }
        let mut schedules = session.api::<RedshankBackupSchedule>().list(&ListParams::default()).await?.items;
        schedules.retain(|it| {
            self.schedule.as_ref().map_or(it.spec.backup.redshank == self.name, |name| it.name_any() == *name)
        });
        match (&schedules[..], &self.schedule) {
            ([only], _) => Ok(only.spec.backup.destination.clone()),
            (_, Some(name)) => Err(format!("there is no RedshankBackupSchedule {name}").into()),
            (_, None) => Err(format!(
                "{} does not have exactly one schedule; give --volume, --s3, --gcs, --azure or --schedule",
                self.name
            )
            .into()),
        }
    }

    pub(super) async fn run(self, session: &Session) -> Result {
        let usage = "a download is `backup download BACKUP FOLDER`";
        match (self.name == "download", &self.backup, &self.folder) {
            (true, Some(backup), Some(folder)) => return download::run(session, backup, folder, &self.image).await,
            (false, _, Some(_)) => return Err(format!("there are too many names; {usage}").into()),
            (true, ..) => session.redshank(&self.name).await.map_err(|Failure(cause)| format!("{cause}; {usage}"))?,
            (false, ..) => session.redshank(&self.name).await?,
        };
        let name =
            self.backup.clone().unwrap_or(format!("{}-{}", self.name, Timestamp::now().strftime("%y%m%d%H%M%S")));
        let spec = BackupSpec {
            redshank: self.name.clone(),
            destination: self.destination(session).await?,
            ..BackupSpec::default()
        };
        let api = session.api::<RedshankBackup>();
        let created = api.create(&PostParams::default(), &RedshankBackup::new(&name, spec)).await?;
        let look = async || {
            let backup = api.get(&name).await?;
            let message = backup
                .condition(RedshankBackup::COMPLETE)
                .map_or("Waiting for the operator", |it| &it.message)
                .to_owned();
            match (backup.is(RedshankBackup::COMPLETE), backup.is(RedshankBackup::FAILED)) {
                (true, _) => Ok(Look::Done(backup)),
                (_, true) => Err(message.into()),
                _ => Ok(Look::Going(message)),
            }
        };
        let backup = session.wait(look).await?.unwrap_or(created);
        session.print(&outcome(&backup), &backup);
        Ok(())
    }
}

fn outcome(backup: &RedshankBackup) -> String {
    let name = backup.name_any();
    let Some(status) = backup.status.as_ref().filter(|_| backup.is(RedshankBackup::COMPLETE)) else {
        return format!("Backup {name} has been asked for");
    };
    let figures = status.keys.zip(status.size_bytes).map(|(keys, bytes)| format!("{keys} keys, {}, ", size(bytes)));
    let location = status.location.clone().unwrap_or_default();
    format!("Backup {name} is complete: {}in {location}", figures.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_backup_with_only_the_default_status_is_not_complete() {
        let mut backup = RedshankBackup::new("monday", BackupSpec::default());
        backup.status = serde_json::from_value(json!({"observedGeneration": -1})).unwrap();
        assert_eq!(outcome(&backup), "Backup monday has been asked for");
    }
}
