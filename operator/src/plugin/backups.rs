//! Making a backup, and a deployment from one.

use clap::{Args, ValueEnum};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject, ListParams, PostParams},
};
use serde_json::{Value, json};

use super::{Look, Result, Session, text::size};
use crate::{
    api::{
        BackupSpec, BackupStatus, Durability, Place, Redshank, RedshankBackup, RedshankBackupSchedule, S3, Topology,
        Volume,
    },
    manifest::without_nulls,
};

/// With no destination, it goes where the deployment's one schedule sends its backups.
#[derive(Args)]
pub struct Backup {
    /// The Redshank.
    name: String,
    /// The backup's name. Left out, it is made from the Redshank's and the time.
    backup: Option<String>,
    /// To this PersistentVolumeClaim.
    #[arg(long, value_name = "CLAIM[/PATH]", group = "to")]
    volume: Option<String>,
    /// To this bucket.
    #[arg(long, value_name = "BUCKET[/PATH]", group = "to", requires = "credentials_secret")]
    s3: Option<String>,
    /// To the destination of this RedshankBackupSchedule. Its retention does not remove the backup.
    #[arg(long, group = "to")]
    schedule: Option<String>,
    /// The Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[arg(long, value_name = "SECRET", requires = "s3")]
    credentials_secret: Option<String>,
    /// The URL of a store other than AWS.
    #[arg(long, value_name = "URL", requires = "s3")]
    endpoint: Option<String>,
    /// The bucket's region.
    #[arg(long, requires = "s3")]
    region: Option<String>,
    /// Put the bucket in the host name, and not in the path.
    #[arg(long, requires = "s3")]
    virtual_hosted: bool,
    /// Send a SHA-256 checksum with each upload, as a bucket with Object Lock needs.
    #[arg(long, requires = "s3")]
    checksums: bool,
}

fn split(place: &str) -> (String, Option<String>) {
    place.split_once('/').map_or((place.to_owned(), None), |(name, path)| (name.to_owned(), Some(path.to_owned())))
}

impl Backup {
    async fn destination(&self, session: &Session) -> Result<Place> {
        let volume = self.volume.as_deref().map(split).map(|(claim_name, path)| Volume { claim_name, path });
        let s3 = self.s3.as_deref().map(|place| split(place.trim_start_matches("s3://"))).map(|(bucket, path)| S3 {
            bucket,
            path,
            endpoint: self.endpoint.clone(),
            region: self.region.clone(),
            virtual_hosted: self.virtual_hosted.then_some(true),
            checksums: self.checksums.then_some(true),
            credentials_secret: self.credentials_secret.clone(),
            service_account_name: None,
        });
        if volume.is_some() || s3.is_some() {
            return Ok(Place { s3, volume });
        }
        let mut schedules = session.api::<RedshankBackupSchedule>().list(&ListParams::default()).await?.items;
        schedules.retain(|it| {
            self.schedule.as_ref().map_or(it.spec.backup.redshank == self.name, |name| it.name_any() == *name)
        });
        match (&schedules[..], &self.schedule) {
            ([only], _) => Ok(only.spec.backup.destination.clone()),
            (_, Some(name)) => Err(format!("there is no RedshankBackupSchedule {name}").into()),
            (_, None) => {
                Err(format!("{} does not have exactly one schedule; give --volume, --s3 or --schedule", self.name)
                    .into())
            }
        }
    }

    pub(super) async fn run(self, session: &Session) -> Result {
        session.redshank(&self.name).await?;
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

/// The new deployment gets the spec of the one that was backed up, if that still exists, apart from its certificate,
/// its Service and its access from outside. It is neither paused nor hibernating.
#[derive(Args)]
pub struct Restore {
    /// The new Redshank.
    name: String,
    /// The RedshankBackup.
    #[arg(long)]
    backup: String,
    /// The topology, if not that of the backup.
    #[arg(long, ignore_case = true)]
    topology: Option<Kind>,
    /// The number of shards, if not that of the backup.
    #[arg(long)]
    shards: Option<u32>,
    /// The number of replicas of each primary.
    #[arg(long)]
    replicas: Option<u32>,
    /// The size of each volume, such as 1Gi.
    #[arg(long, value_name = "SIZE")]
    storage: Option<String>,
    /// Have no volumes. With the old deployment gone, this or --storage is needed.
    #[arg(long, conflicts_with = "storage")]
    no_storage: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Standalone,
    Sentinel,
    Cluster,
}

impl Restore {
    pub(super) async fn run(self, session: &Session) -> Result {
        let missing = || format!("there is no RedshankBackup {}", self.backup);
        let backup = session.api::<RedshankBackup>().get_opt(&self.backup).await?.ok_or_else(missing)?;
        let (old, status) =
            (session.api::<Redshank>().get_opt(&backup.spec.redshank).await?, backup.status.unwrap_or_default());
        if old.is_none() && self.storage.is_none() && !self.no_storage {
            return Err(format!(
                "{} is gone, and its spec with it; give --storage or --no-storage",
                backup.spec.redshank
            )
            .into());
        }
        // The typed resource would send its unset fields as nulls, which the API server refuses.
        let kind = ApiResource::erase::<Redshank>(&());
        let resource = DynamicObject::new(&self.name, &kind).data(json!({"spec": self.spec(old, &status)}));
        Api::default_namespaced_with(session.client.clone(), &kind).create(&PostParams::default(), &resource).await?;
        session.settle(&self.name).await
    }

    fn spec(&self, old: Option<Redshank>, status: &BackupStatus) -> Value {
        let topology = match self.topology {
            Some(Kind::Standalone) => Topology::Standalone,
            Some(Kind::Sentinel) => Topology::Sentinel,
            Some(Kind::Cluster) => Topology::Cluster,
            None if self.shards.is_some() => Topology::Cluster,
            None => status.topology.unwrap_or_default(),
        };
        let is_alike = old.as_ref().is_some_and(|old| old.spec.topology == topology);
        let mut spec = old.map_or(json!({}), |old| json!(old.spec));
        let topical = ["replicas", "sentinel", "rebalance"].into_iter().filter(|_| !is_alike);
        topical.chain(["externalAccess", "service", "paused", "hibernate"]).for_each(|field| spec[field] = json!(null));
        if topology == Topology::Standalone {
            spec["durability"] = json!(null);
        } else if !is_alike && spec["durability"] == json!(Durability::Quorum) {
            spec["replicas"] = json!(Durability::FEWEST_REPLICAS);
        }
        if spec["tls"].is_object() {
            let tls = &spec["tls"];
            spec["tls"] = json!({"mode": tls["mode"], "requireClientCertificate": tls["requireClientCertificate"]});
        }
        let shards = self.shards.or(status.shards.filter(|shards| *shards > 1)).unwrap_or(3);
        spec["shards"] = json!(if topology == Topology::Cluster { Some(shards) } else { self.shards });
        (spec["topology"], spec["restore"]) = (json!(topology), json!({"backup": self.backup}));
        self.replicas.into_iter().for_each(|replicas| spec["replicas"] = json!(replicas));
        self.storage.iter().for_each(|size| spec["storage"]["size"] = json!(size));
        if self.no_storage {
            spec["storage"] = json!(null);
        }
        without_nulls(spec)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_with_only_the_default_status_is_not_complete() {
        let mut backup = RedshankBackup::new("monday", BackupSpec::default());
        backup.status = serde_json::from_value(json!({"observedGeneration": -1})).unwrap();
        assert_eq!(outcome(&backup), "Backup monday has been asked for");
    }

    #[test]
    fn a_copy_is_awake_and_takes_no_address_or_certificate_from_its_source() {
        let old = json!({
            "hibernate": true, "paused": true, "service": {"type": "LoadBalancer"}, "storage": {"size": "1Gi"},
            "tls": {"mode": "Preferred", "secretName": "public"},
        });
        let old = Redshank::new("cache", serde_json::from_value(old).unwrap());
        let restore = Restore {
            name: "copy".into(),
            backup: "monday".into(),
            topology: None,
            shards: None,
            replicas: None,
            storage: None,
            no_storage: false,
        };
        let copy = json!({
            "topology": "Standalone", "restore": {"backup": "monday"}, "storage": {"size": "1Gi"},
            "tls": {"mode": "Preferred"},
        });
        assert_eq!(restore.spec(Some(old), &BackupStatus::default()), copy);
    }
}
