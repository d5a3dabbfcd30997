//! Making a backup, and a deployment from one.

use clap::{Args, ValueEnum};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject, ListParams, PostParams},
};
use serde_json::json;

use super::{Look, Result, Session, status::size};
use crate::{
    api::{BackupSpec, Durability, Place, Redshank, RedshankBackup, RedshankBackupSchedule, S3, Topology, Volume},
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
}

fn split(place: &str) -> (String, Option<String>) {
    place.split_once('/').map_or((place.to_owned(), None), |(name, path)| (name.to_owned(), Some(path.to_owned())))
}

impl Backup {
    async fn destination(&self, session: &Session) -> Result<Place> {
        let volume = self.volume.as_deref().map(split).map(|(claim_name, path)| Volume { claim_name, path });
        let s3 = self.s3.as_deref().map(|place| split(place.trim_start_matches("s3://"))).map(|(bucket, path)| {
            let (endpoint, region, credentials_secret) =
                (self.endpoint.clone(), self.region.clone(), self.credentials_secret.clone());
            S3 { bucket, path, endpoint, region, credentials_secret, service_account_name: None }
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
        let text = match &backup.status {
            Some(status) => {
                let figures =
                    status.keys.zip(status.size_bytes).map(|(keys, bytes)| format!("{keys} keys, {}, ", size(bytes)));
                format!(
                    "Backup {name} is complete: {}in {}",
                    figures.unwrap_or_default(),
                    status.location.clone().unwrap_or_default()
                )
            }
            None => format!("Backup {name} has been asked for"),
        };
        session.print(&text, &backup);
        Ok(())
    }
}

/// The new deployment gets the spec of the one that was backed up, if that still exists, apart from its certificate and its
/// access from outside.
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
        topical.chain(["externalAccess", "paused"]).for_each(|field| spec[field] = json!(null));
        if topology == Topology::Standalone {
            spec["durability"] = json!(null);
        } else if !is_alike && spec["durability"] == json!(Durability::Quorum) {
            spec["replicas"] = json!(Durability::FEWEST_REPLICAS);
        }
        if spec["tls"].is_object() {
            spec["tls"] = json!({"requireClientCertificate": spec["tls"]["requireClientCertificate"]});
        }
        let shards = self.shards.or(status.shards.filter(|shards| *shards > 1)).unwrap_or(3);
        spec["shards"] = json!(if topology == Topology::Cluster { Some(shards) } else { self.shards });
        (spec["topology"], spec["restore"]) = (json!(topology), json!({"backup": self.backup}));
        self.replicas.into_iter().for_each(|replicas| spec["replicas"] = json!(replicas));
        self.storage.iter().for_each(|size| spec["storage"]["size"] = json!(size));
        if self.no_storage {
            spec["storage"] = json!(null);
        }
        // The typed resource would send its unset fields as nulls, which the API server refuses.
        let kind = ApiResource::erase::<Redshank>(&());
        let resource = DynamicObject::new(&self.name, &kind).data(json!({"spec": without_nulls(spec)}));
        Api::default_namespaced_with(session.client.clone(), &kind).create(&PostParams::default(), &resource).await?;
        session.settle(&self.name).await
    }
}
