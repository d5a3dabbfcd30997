//! Restores a backup or an instant, into a new deployment or in place.

mod in_place;
mod shape;

use clap::{ArgGroup, Args};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api,
    api::{ApiResource, DynamicObject, PostParams},
};
use serde_json::{Value, json};

use self::shape::Shape;
use super::{
    Result, Session,
    errand::{Errand, Image},
    instant,
    location::Location,
};
use crate::{
    api::{InPlaceSpec, Place, Redshank},
    job::{Work, origin::Origin},
};

/// A new deployment gets the spec of the old one, or if that is gone, the spec that the backup or the archive has recorded.
/// It takes neither its certificate, its Service nor its access from outside, and is neither paused nor hibernating.
/// From a folder it takes no image and no pod template.
#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["backup", "from", "volume", "s3", "gcs", "azure", "until"]).multiple(true)))]
pub struct Restore {
    /// The new Redshank, or with --in-place the one whose data is replaced.
    name: String,
    /// Replace its data, after making a backup of that. Its Services, passwords and certificates stay.
    #[arg(long, conflicts_with_all = ["from", "place", "Shape", "job_image"])]
    in_place: bool,
    /// The RedshankBackup.
    #[arg(long, conflicts_with_all = ["until", "from", "place"])]
    backup: Option<String>,
    /// An instant in the archive: RFC 3339, such as 2027-01-05T09:30:00Z, or how long ago, such as 10m.
    #[arg(long, value_name = "TIME", value_parser = instant::parse)]
    until: Option<Timestamp>,
    /// The Redshank whose archive that is. If it is gone, name the archive's folder instead.
    #[arg(long, value_name = "REDSHANK", requires = "until", conflicts_with = "place")]
    from: Option<String>,
    /// Print the resource, and do not create it.
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    image: Image,
    #[command(flatten)]
    location: Location,
}

impl Restore {
    pub(super) async fn run(self, session: &Session) -> Result {
        if self.in_place {
            let spec = InPlaceSpec { redshank: self.name, until: self.until, backup: self.backup, preserve_to: None };
            return in_place::run(session, spec, self.dry_run).await;
        }
        let (origin, source) = self.source(session).await?;
        let (mut spec, mut notes) = self.shape.spec(origin)?;
        if self.location.place()?.is_some() {
            notes.extend(shape::distrust(&mut spec));
        }
        notes.iter().for_each(|note| eprintln!("warning: {}", note.replace(char::is_control, " ")));
        spec["restore"] = source;
        // The typed resource would send its unset fields as nulls, which the API server refuses.
        let kind = ApiResource::erase::<Redshank>(&());
        let resource = DynamicObject::new(&self.name, &kind).data(json!({"spec": spec}));
        if self.dry_run {
            session.print_manifest(&resource);
            return Ok(());
        }
        Api::default_namespaced_with(session.client.clone(), &kind).create(&PostParams::default(), &resource).await?;
        session.settle(&self.name).await
    }

    /// What is known of the old deployment, and the new one's `spec.restore`.
    async fn source(&self, session: &Session) -> Result<(Origin, Value)> {
        match (&self.backup, &self.from, self.location.place()?, self.until) {
            (Some(name), ..) => {
                let backup = session.backup(name).await?;
                let old = session.api::<Redshank>().get_opt(&backup.spec.redshank).await?;
                let status = backup.status.unwrap_or_default();
                let spec = old.map(|old| json!(old.spec)).or(status.redshank_spec);
                Ok((Origin { spec, topology: status.topology, shards: status.shards }, json!({"backup": name})))
            }
            (_, Some(name), _, until) => {
                let old = session.redshank(name).await?;
                old.spec.archive.as_ref().ok_or(format!("{name} has no spec.archive"))?;
                let origin = Origin { spec: Some(json!(old.spec)), ..Origin::default() };
                Ok((origin, json!({"archive": {"redshank": name, "until": until}})))
            }
            (.., Some(place), Some(until)) => {
                Ok((self.describe(session, &place).await?, json!({"archive": {"location": place, "until": until}})))
            }
            (.., Some(place), None) => Ok((self.describe(session, &place).await?, json!({"location": place}))),
            _ => Err("--until needs --in-place, or for a new deployment --from or the archive's folder"
                .to_owned()
                .into()),
        }
    }

    async fn describe(&self, session: &Session, place: &Place) -> Result<Origin> {
        let work = Work::Describe { is_archive: self.until.is_some() };
        let answers = Errand { place: place.clone(), work, image: &self.image, deployment: None }.ask(session).await?;
        Ok(answers.into_iter().next().ok_or(format!("the Job has said nothing of {place}"))?)
    }
}
