//! The ACL files of a deployment, and the ledger from which they are written. Pure.
//!
//! The ledger is kept beside the files. It remembers the passwords that have been replaced, as digests, so that their
//! grace period outlasts any pod and any operator.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Secrets, Values};
use crate::{
    api::{SecretKey, Topology, User},
    manifest::text_digest,
    names::{Names, Set},
};

const LEDGER: &str = "ledger.json";
pub const DEFAULT: &str = "default";
/// The most replaced passwords that one user keeps.
const MAX_RETIRING: usize = 8;

const EVERYTHING: &str = "~* &* +@all";
/// What a replica does on its primary, and the source of a move of slots on its target.
const REPLICATING: &str = "+psync +replconf +ping +member|at";
const MOVING_SLOTS: &str = "+cluster|syncslots";
/// What the members of a quorum do on each other.
const IN_QUORUM: &str = "+quorum";
/// What a sentinel does on a server, and on another sentinel.
const WATCHING: &str = "&__sentinel__:hello &__sentinel__:changed +ping +info +subscribe +publish +slaveof +failover \
    +config|rewrite +script|kill +client|setname +client|kill +client|pause +client|unpause +member|at";
const VOTING: &str = "&__sentinel__:hello +ping +publish +client|setname +member|at +sentinel|is-master-down-by-addr";
/// What a client needs of a sentinel.
const ASKING: &str = "&* +@connection -@admin -@dangerous +subscribe +psubscribe +unsubscribe +punsubscribe +info +role \
    +sentinel|get-master-addr-by-name +sentinel|get-primary-addr-by-name +sentinel|master +sentinel|masters \
    +sentinel|primary +sentinel|primaries +sentinel|replicas +sentinel|slaves +sentinel|sentinels";

/// The user as which the members of a set log in to others.
pub fn member_user(set: Set) -> &'static str {
    if set == Set::Sentinels { "redshank-sentinel" } else { "redshank-replication" }
}

/// The keys in the Secret, and the names of the mounted files.
pub fn acl_file(set: Set) -> &'static str {
    if set == Set::Sentinels { "sentinel-users.acl" } else { "users.acl" }
}

pub fn password_file(set: Set) -> &'static str {
    if set == Set::Sentinels { "sentinel-password" } else { "replication-password" }
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Ledger {
    /// Where the default user's password came from.
    pub password_secret: Option<SecretKey>,
    accounts: BTreeMap<String, Account>,
    /// The default user needs no password.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub allows_anonymous: bool,
    /// The users' connection Secrets that may exist, since Secrets cannot be listed.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub connections: BTreeSet<String>,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
struct Account {
    /// Only a user from the spec has them here.
    rules: Option<String>,
    current: String,
    /// Each with the Unix time at which it was replaced, the newest last.
    retiring: Vec<(String, i64)>,
}

impl Ledger {
    pub fn published(names: &Names, secrets: &Secrets) -> Self {
        let text = secrets.get(&names.credentials_secret(), LEDGER);
        text.and_then(|text| serde_json::from_slice(text).ok()).unwrap_or_default()
    }

    pub fn rules(&self, name: &str) -> Option<&str> {
        self.accounts.get(name)?.rules.as_deref()
    }

    pub fn has_password(&self, name: &str, password: &[u8]) -> bool {
        self.accounts.get(name).is_some_and(|account| account.current == text_digest(password))
    }

    pub fn has_rules_of(&self, users: &[User]) -> bool {
        users.iter().all(|user| self.rules(&user.name) == Some(&user.rules))
    }

    /// Adds a user with the password that it has now, and those from `old` that are still in their grace period.
    pub fn carry(&mut self, old: &Self, (name, rules): (&str, Option<&str>), password: &[u8], grace: Grace) {
        let (current, before) = (text_digest(password), old.accounts.get(name));
        let replaced = before.map(|before| (before.current.clone(), grace.now.as_second()));
        let mut retiring: Vec<_> = before.into_iter().flat_map(|it| it.retiring.clone()).chain(replaced).collect();
        retiring.retain(|(digest, since)| *digest != current && grace.end(*since) > grace.now);
        retiring.drain(..retiring.len().saturating_sub(MAX_RETIRING));
        self.accounts.insert(name.to_owned(), Account { rules: rules.map(str::to_owned), current, retiring });
    }

    /// When each replaced password stops working.
    pub fn expiries(&self, grace: Grace) -> impl Iterator<Item = Timestamp> {
        self.accounts.values().flat_map(|account| &account.retiring).map(move |(_, since)| grace.end(*since))
    }

    /// Adds itself and the ACL files to a Secret's values.
    pub fn write(&self, values: Values, topology: Topology, has_quorum: bool) -> Values {
        let mut replicating =
            format!("{REPLICATING} {}", if topology == Topology::Cluster { MOVING_SLOTS } else { "" });
        if has_quorum {
            replicating = format!("{} {IN_QUORUM}", replicating.trim_end());
        }
        let file = |set| {
            let line = |(name, account): (&String, &Account)| {
                let rules = match (&account.rules, set == Set::Sentinels) {
                    (Some(rules), false) => rules,
                    (Some(_), true) => ASKING,
                    (None, _) if name == DEFAULT => EVERYTHING,
                    (None, false) if name == member_user(set) => &replicating,
                    (None, false) => WATCHING,
                    (None, true) if name == member_user(set) => VOTING,
                    (None, true) => return None,
                };
                if name == DEFAULT && self.allows_anonymous {
                    return Some(format!("{} nopass\n", line(name, rules)));
                }
                let digests = [&account.current].into_iter().chain(account.retiring.iter().map(|(digest, _)| digest));
                Some(format!(
                    "{} {}\n",
                    line(name, rules),
                    digests.map(|it| format!("#{it}")).collect::<Vec<_>>().join(" ")
                ))
            };
            self.accounts.iter().filter_map(line).collect::<String>()
        };
        let values = values.with(LEDGER, serde_json::json!(self).to_string());
        [Set::SERVERS, Set::Sentinels].into_iter().fold(values, |values, set| values.with(acl_file(set), file(set)))
    }
}

/// The end voids whatever the rules say of passwords.
fn line(name: &str, rules: &str) -> String {
    format!("user {name} {rules} resetpass on")
}

/// Whether the servers' ACL file lets the members of a quorum call each other.
pub fn allows_quorum(file: &[u8]) -> bool {
    let is_members = |line: &&str| line.split(' ').nth(1) == Some(member_user(Set::SERVERS));
    String::from_utf8_lossy(file).lines().filter(is_members).any(|line| line.split(' ').any(|rule| rule == IN_QUORUM))
}

/// The spec's users with no passwords, one to a line, for a server to check.
pub fn draft(users: &[User]) -> String {
    users.iter().map(|user| line(&user.name, &user.rules) + "\n").collect()
}

/// It follows from the admin token, so it is the same again if the members' Secret is lost.
pub fn member_password(token: &[u8], set: Set) -> String {
    text_digest([member_user(set).as_bytes(), token].join(&b' '))
}

#[derive(Clone, Copy)]
pub struct Grace {
    pub period: SignedDuration,
    pub now: Timestamp,
}

impl Grace {
    fn end(self, since: i64) -> Timestamp {
        Timestamp::from_second(since.saturating_add(self.period.as_secs())).unwrap_or(Timestamp::MAX)
    }
}
