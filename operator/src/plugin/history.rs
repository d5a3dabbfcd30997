//! Finds in a deployment's archive when it was flushed or a key was written, and so the instant to restore.

use clap::{Args, value_parser};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use super::{
    Result, Session,
    errand::{Errand, Image},
    instant,
    text::table,
};
use crate::{
    api::ArchiveWindow,
    job::{
        Work,
        archive::{Query, report::Finding},
    },
};

/// A client flushes a Cluster one shard after another. Flushes that are further apart than this are taken to be two.
const ONE_FLUSH: SignedDuration = SignedDuration::from_secs(60);

#[derive(Args)]
pub struct History {
    /// The Redshank.
    name: String,
    /// Also find the writes to this key.
    #[arg(long)]
    key: Option<String>,
    /// Look no further back, as in 2027-01-05T09:30:00Z or 2h.
    #[arg(long, value_name = "TIME", value_parser = instant::parse)]
    since: Option<Timestamp>,
    /// Look only at what came before.
    #[arg(long, value_name = "TIME", value_parser = instant::parse)]
    before: Option<Timestamp>,
    /// How many of the newest to show.
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u16).range(1..=10_000))]
    count: u16,
    #[command(flatten)]
    image: Image,
}

#[derive(Serialize)]
struct Answer {
    windows: Vec<ArchiveWindow>,
    /// The newest first.
    writes: Vec<Finding>,
    /// The instant just before the newest.
    until: Option<Timestamp>,
}

impl History {
    pub(super) async fn run(self, session: &Session) -> Result {
        let Self { name, key, since, before, count, image } = self;
        if session.common.no_wait {
            return Err("history has nothing to show with --no-wait".to_owned().into());
        }
        if since.zip(before).is_some_and(|(since, before)| since >= before) {
            return Err("--since must be earlier than --before".to_owned().into());
        }
        let resource = session.redshank(&name).await?;
        let archive = resource.status.clone().and_then(|status| status.archive);
        let archive = archive.ok_or(format!("{name} has no archive; spec.archive starts one"))?;
        // Enough to hold every shard's part in the newest flush.
        let limit = usize::from(count).max(2 * resource.spec.shards.unwrap_or(1) as usize);
        let work = Work::Find(Query { key, since, before, limit });
        let errand = Errand { place: archive.location, work, image: &image, deployment: Some(&resource) };
        let mut writes: Vec<Finding> = errand.ask(session).await?;
        let until = before_newest(&writes);
        writes.truncate(count.into());
        let answer = Answer { windows: archive.windows, writes, until };
        session.print(&answer.text(&session.command(&format!("restore --in-place {name}"))), &answer);
        Ok(())
    }
}

/// If the newest write is a flush, the instant before the first shard had it.
fn before_newest(writes: &[Finding]) -> Option<Timestamp> {
    let (newest, older) = writes.split_first()?;
    let (mut until, mut shards) = (newest.time, vec![newest.shard]);
    let is_alike = |it: &&Finding| it.command == newest.command && it.command.starts_with("FLUSH");
    for write in older.iter().filter(is_alike) {
        if shards.contains(&write.shard) || until.duration_since(write.time) > ONE_FLUSH {
            break;
        }
        shards.push(write.shard);
        until = write.time;
    }
    Some(until)
}

pub fn windows_line(windows: &[ArchiveWindow]) -> String {
    let show = |it: &ArchiveWindow| {
        format!("from {} until {}", it.from.0, it.until.as_ref().map_or("now".to_owned(), |it| it.0.to_string()))
    };
    match Vec::from_iter(windows.iter().map(show)).join(", and ") {
        none if none.is_empty() => "Archive: nothing can be restored yet".to_owned(),
        all => format!("Archive: can be restored {all}"),
    }
}

impl Answer {
    fn text(&self, restore: &str) -> String {
        let windows = windows_line(&self.windows);
        let Some(until) = self.until else { return format!("{windows}\nNo such write was found") };
        let row = |it: &Finding| {
            [format!("{:.3}", it.time), it.shard.to_string(), it.database.to_string(), it.command.clone()]
        };
        let table = table(["TIME", "SHARD", "DATABASE", "COMMAND"], self.writes.iter().map(row));
        format!(
            "{windows}\n\n{table}\n\nTo go back to just before the newest, and drop every write since:\n  {restore} --until {until}"
        )
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn writes(writes: &[(i64, u32, &str)]) -> Vec<Finding> {
        let write = |&(second, shard, command): &(i64, u32, &str)| Finding {
            time: Timestamp::from_second(second).unwrap(),
            shard,
            database: 0,
            command: command.into(),
        };
        writes.iter().map(write).collect()
    }

    #[test]
    fn the_flush_of_a_cluster_is_undone_from_before_its_first_shard() {
        let until = |found| before_newest(&writes(found)).unwrap().as_second();
        assert_eq!(until(&[(902, 2, "FLUSHALL"), (901, 1, "SET"), (900, 0, "FLUSHALL"), (890, 2, "FLUSHALL")]), 900);
        assert_eq!(until(&[(902, 2, "FLUSHALL"), (100, 0, "FLUSHALL")]), 902);
        assert_eq!(until(&[(902, 2, "DEL"), (901, 0, "DEL")]), 902);
    }

    #[test]
    fn the_answer_has_the_windows_and_a_command_to_paste() {
        let windows = json!([{"from": "1970-01-01T00:00:01Z", "until": "1970-01-01T00:00:02Z"}, {"from": "1970-01-01T00:00:05Z"}]);
        let writes = writes(&[(9, 0, "FLUSHALL")]);
        let answer =
            Answer { windows: serde_json::from_value(windows).unwrap(), until: before_newest(&writes), writes };
        let text = answer.text("restore");
        assert!(text.contains("until 1970-01-01T00:00:02Z, and from 1970-01-01T00:00:05Z until now\n"), "{text}");
        assert!(text.ends_with("\n  restore --until 1970-01-01T00:00:09Z"), "{text}");
    }
}
