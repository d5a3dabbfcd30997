//! The slowest commands and the biggest and hottest keys of a deployment, from the admin API of each primary.
//!
//! Replicas are not asked: the call for the biggest keys walks every key.

use std::cmp::Reverse;

use clap::{Args, value_parser};
use futures::{StreamExt, stream};
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use redshank_proto::v1::{GetHotKeysResponse, GetTopResponse};
use serde::Serialize;

use super::{
    Failure, Result, Session,
    changes::primary,
    text::{age, escape, or_dash, size, table},
    tunnel::Tunnel,
};
use crate::{
    admin::{Admin, AdminError, Trust},
    api::SecretKey,
    names::{ADMIN_PORT, Names},
    secrets::{AUTHORITIES, Secrets, certificates},
};

/// Each takes a kubectl process.
const AT_ONCE: usize = 8;
const MAX_COMMAND_WIDTH: usize = 120;

#[derive(Args)]
pub struct Top {
    /// The Redshank.
    name: String,
    /// How many commands, and how many keys.
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=1000))]
    count: u32,
    /// How long to watch for hot keys.
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(0..=60))]
    seconds: u32,
}

struct Answer {
    top: GetTopResponse,
    hot: GetHotKeysResponse,
}

/// Keys and arguments are escaped.
#[derive(Default, Serialize)]
struct Ranking {
    commands: Vec<SlowCommand>,
    keys: Vec<BigKey>,
    #[serde(rename = "hotKeys")]
    hot_keys: Vec<HotKey>,
    failures: Vec<Gap>,
}

#[derive(Serialize)]
struct SlowCommand {
    microseconds: u64,
    at: Option<Time>,
    pod: String,
    client: String,
    arguments: Vec<String>,
}

#[derive(Serialize)]
struct BigKey {
    key: String,
    pod: String,
    bytes: u64,
    #[serde(rename = "type")]
    kind: String,
    database: u32,
}

#[derive(Serialize)]
struct HotKey {
    key: String,
    pod: String,
    microseconds: u64,
    /// Of the time that all commands took in that pod.
    percent: u64,
}

/// A shard that is missing from the lists.
#[derive(Serialize)]
struct Gap {
    shard: u32,
    pod: Option<String>,
    message: String,
}

struct Login {
    token: Vec<u8>,
    trust: Option<Trust>,
}

impl Top {
    pub(super) async fn run(self, session: &Session) -> Result {
        let resource = session.redshank(&self.name).await?;
        if resource.spec.hibernate == Some(true) {
            return Err(format!("{} hibernates, so it has no server to ask", self.name).into());
        }
        let (names, status) = (Names::of(&resource.metadata), resource.status.clone().unwrap_or_default());
        let login = Login::read(session, &names, status.uses_tls(&resource.spec)).await?;
        let mut shards = Vec::from_iter(status.members.iter().filter_map(|it| names.seat(&it.pod)?.set.shard()));
        shards.dedup();
        let ask = async |shard: u32| match primary(&resource, shard) {
            Some(pod) => (shard, Some(pod), self.ask(session, &names, &login, pod).await),
            None => (shard, None, Err("it has no primary".to_owned().into())),
        };
        let answers = tokio::select! {
            answers = stream::iter(shards.iter().copied()).map(ask).buffered(AT_ONCE).collect::<Vec<_>>() => answers,
            _ = tokio::signal::ctrl_c() => return Err("interrupted".to_owned().into()),
        };
        let ranking = Ranking::merge(answers, self.count as usize);
        for Gap { shard, pod, message } in &ranking.failures {
            let pod = pod.as_ref().map(|pod| format!(" (pod {pod})")).unwrap_or_default();
            eprintln!("warning: shard {shard}{pod} is left out: {message}");
        }
        if ranking.failures.len() == shards.len() {
            return Err(format!("no primary of {} has answered", self.name).into());
        }
        session.print(&ranking.text(Timestamp::now()), &ranking);
        Ok(())
    }

    async fn ask(&self, session: &Session, names: &Names, login: &Login, pod: &str) -> Result<Answer> {
        let tunnel = Tunnel::open(session, names, pod, ADMIN_PORT).await?;
        let admin = Admin::patient(tunnel.local, &login.token, login.trust.as_ref()).map_err(explain)?;
        let hot = admin.hot_keys(self.count, self.seconds).await.map_err(explain);
        let top = admin.top(self.count).await.map_err(explain)?;
        let hot = hot.inspect_err(|Failure(cause)| eprintln!("warning: pod {pod} gives no hot keys: {cause}"));
        Ok(Answer { top, hot: hot.unwrap_or_default() })
    }
}

fn explain(error: AdminError) -> Failure {
    match error {
        // A server that lacks a call refuses it with no message.
        AdminError::Failed(message) if message.is_empty() => {
            "its server is too old for this; upgrade it".to_owned().into()
        }
        error => error.to_string().replace(char::is_control, " ").into(),
    }
}

impl Login {
    async fn read(session: &Session, names: &Names, uses_tls: bool) -> Result<Self> {
        let (source, credentials) =
            (SecretKey { name: names.admin_secret(), key: "token".into() }, names.credentials_secret());
        let mut secrets = Secrets::default();
        secrets.insert(session.api().get(&source.name).await?);
        let token = secrets.password(&source).ok_or(format!("Secret {} has no {}", source.name, source.key))?.to_vec();
        if !uses_tls {
            return Ok(Self { token, trust: None });
        }
        secrets.insert(session.api().get(&credentials).await?);
        let authorities =
            secrets.get(&credentials, AUTHORITIES).ok_or(format!("Secret {credentials} has no {AUTHORITIES}"))?;
        Ok(Self {
            token,
            trust: Some(Trust { authorities: authorities.to_vec(), name: certificates::server_name(names) }),
        })
    }
}

impl Ranking {
    fn merge(answers: Vec<(u32, Option<&str>, Result<Answer>)>, count: usize) -> Self {
        let mut all = Self::default();
        for (shard, pod, answer) in answers {
            match answer {
                Ok(answer) => all.add(pod.unwrap_or_default(), answer),
                Err(Failure(message)) => all.failures.push(Gap { shard, pod: pod.map(str::to_owned), message }),
            }
        }
        all.commands.sort_by_key(|command| Reverse(command.microseconds));
        all.commands.truncate(count);
        all.keys.sort_by_key(|key| Reverse(key.bytes));
        all.keys.truncate(count);
        all.hot_keys.sort_by_key(|key| Reverse(key.microseconds));
        all.hot_keys.truncate(count);
        all
    }

    fn add(&mut self, pod: &str, Answer { top, hot }: Answer) {
        self.hot_keys.extend(hot.keys.into_iter().map(|it| HotKey {
            key: escape(&it.key),
            pod: pod.to_owned(),
            microseconds: it.microseconds,
            percent: it.microseconds.saturating_mul(100) / hot.total_microseconds.max(1),
        }));
        self.commands.extend(top.commands.into_iter().map(|it| SlowCommand {
            microseconds: it.microseconds,
            at: Timestamp::from_second(it.unix_seconds).ok().map(Time),
            pod: pod.to_owned(),
            client: it.client_address,
            arguments: it.arguments.iter().map(|argument| escape(argument)).collect(),
        }));
        self.keys.extend(top.keys.into_iter().map(|it| BigKey {
            key: escape(&it.key),
            pod: pod.to_owned(),
            bytes: it.memory_bytes,
            kind: it.kind,
            database: it.database,
        }));
    }

    fn text(&self, now: Timestamp) -> String {
        let commands = self.commands.iter().map(|it| {
            let mut line = Vec::from_iter(it.arguments.iter().map(|argument| quoted(argument))).join(" ");
            if line.len() > MAX_COMMAND_WIDTH {
                line.replace_range(MAX_COMMAND_WIDTH - 3.., "...");
            }
            let (took, age) = (it.microseconds as f64 / 1000., it.at.as_ref().map(|at| age(at.0, now)));
            [format!("{took:.1}ms"), or_dash(age), it.pod.clone(), it.client.clone(), line]
        });
        let keys = self
            .keys
            .iter()
            .map(|it| [size(it.bytes), it.kind.clone(), it.pod.clone(), it.database.to_string(), quoted(&it.key)]);
        let hot_keys = self.hot_keys.iter().map(|it| {
            let took = it.microseconds as f64 / 1000.;
            [format!("{took:.1}ms"), format!("{}%", it.percent), it.pod.clone(), quoted(&it.key)]
        });
        format!(
            "Slowest commands\n{}\n\nBiggest keys\n{}\n\nHottest keys\n{}",
            table(["TOOK", "AGE", "POD", "CLIENT", "COMMAND"], commands),
            table(["MEMORY", "TYPE", "POD", "DB", "KEY"], keys),
            table(["TOOK", "SHARE", "POD", "KEY"], hot_keys)
        )
    }
}

/// So that it can be pasted into redis-cli.
fn quoted(escaped: &str) -> String {
    if escaped.is_empty() || escaped.contains([' ', '\\', '\'']) {
        format!("\"{escaped}\"")
    } else {
        escaped.to_owned()
    }
}

#[cfg(test)]
mod tests {
    use redshank_proto::v1;
    use serde_json::json;

    use super::*;

    /// Each figure is both a command's milliseconds and a key's bytes.
    fn answer(key: &[u8], figures: [u64; 2]) -> Result<Answer> {
        let command = |figure: u64| v1::SlowCommand {
            microseconds: figure * 1000,
            unix_seconds: 0,
            arguments: vec![b"DEL".to_vec(), key.to_vec()],
            client_address: "app:1".into(),
        };
        let big = |memory_bytes| v1::BigKey { key: key.to_vec(), database: 0, kind: "set".into(), memory_bytes };
        let hot = v1::HotKey { key: key.to_vec(), microseconds: figures[1] * 100 };
        Ok(Answer {
            top: GetTopResponse { commands: figures.map(command).into(), keys: figures.map(big).into() },
            hot: GetHotKeysResponse { keys: vec![hot], total_microseconds: 2000 },
        })
    }

    #[test]
    fn the_shards_that_answer_are_merged_and_the_others_named() {
        let answers = vec![
            (0, Some("c-0-0"), answer(b"a", [20, 10])),
            (1, Some("c-1-0"), Err(explain(tonic::Status::unimplemented("").into()))),
            (2, Some("c-2-1"), answer(b"b\x1b c", [30, 5])),
        ];
        let ranking = Ranking::merge(answers, 2);
        let text = r#"Slowest commands
TOOK    AGE  POD    CLIENT  COMMAND
30.0ms  0s   c-2-1  app:1   DEL "b\x1b c"
20.0ms  0s   c-0-0  app:1   DEL a

Biggest keys
MEMORY  TYPE  POD    DB  KEY
30B     set   c-2-1  0   "b\x1b c"
20B     set   c-0-0  0   a

Hottest keys
TOOK   SHARE  POD    KEY
1.0ms  50%    c-0-0  a
0.5ms  25%    c-2-1  "b\x1b c""#;
        assert_eq!(ranking.text(Timestamp::UNIX_EPOCH), text);
        let json = json!(ranking);
        assert_eq!(
            json["keys"][0],
            json!({"key": r"b\x1b c", "pod": "c-2-1", "bytes": 30, "type": "set", "database": 0})
        );
        let gap = json!({"shard": 1, "pod": "c-1-0", "message": "its server is too old for this; upgrade it"});
        assert_eq!(json["failures"], json!([gap]));
    }
}
