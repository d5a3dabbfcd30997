//! The record of refused commands and failed logins, for ACL LOG.

use std::collections::VecDeque;

use redshank_store::Millis;

use super::Denial;
use crate::{Context, command::Command, context::Caller, stats::Count};

/// A denial like one of the latest few, within this time, only adds to its count.
const GROUPED_MILLIS: i64 = 60_000;
const GROUPED_ENTRIES: usize = 10;
/// An entry keeps this much of a name.
const MAX_NAME: usize = 4096;

#[derive(PartialEq, Eq)]
pub(crate) struct Subject {
    pub reason: &'static str,
    pub context: &'static str,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

pub(crate) struct LoggedDenial {
    pub subject: Subject,
    pub id: u64,
    pub count: u64,
    pub created: Millis,
    pub updated: Millis,
    pub client: String,
}

#[derive(Default)]
pub(crate) struct DenialLog {
    /// The newest first.
    pub entries: VecDeque<LoggedDenial>,
    next_id: u64,
}

fn shortened(name: &[u8]) -> Vec<u8> {
    name[..name.len().min(MAX_NAME)].to_vec()
}

impl Context<'_> {
    #[cold]
    pub(crate) fn log_denial(&self, denial: Denial, user: &[u8], command: &Command) {
        let (reason, count) = denial.reason();
        self.count(count, 1);
        let context = match self.caller {
            Caller::Script => "lua",
            Caller::Client if !self.session.in_transaction() => "toplevel",
            Caller::Client | Caller::Transaction => "multi",
        };
        self.log_subject(Subject {
            reason,
            context,
            object: shortened(&denial.object(command)),
            user: shortened(user),
        });
    }

    pub(super) fn log_unknown_certificate(&self, user: &[u8]) {
        self.count(Count::DeniedCertificate, 1);
        self.log_subject(Subject {
            reason: "tls-cert",
            context: "toplevel",
            object: Vec::new(),
            user: shortened(user),
        });
    }

    fn log_subject(&self, subject: Subject) {
        let (client, now) = (self.describe_self(), self.now());
        let mut log = self.engine.acl.log.lock();
        let is_alike = |entry: &LoggedDenial| entry.subject == subject && now.0 - entry.updated.0 < GROUPED_MILLIS;
        let alike = log.entries.iter().take(GROUPED_ENTRIES).position(is_alike);
        let entry = match alike.and_then(|index| log.entries.remove(index)) {
            Some(entry) => LoggedDenial { count: entry.count + 1, updated: now, client, ..entry },
            None => {
                log.next_id += 1;
                LoggedDenial { subject, id: log.next_id - 1, count: 1, created: now, updated: now, client }
            }
        };
        log.entries.push_front(entry);
        log.entries.truncate(self.settings().acllog_max_len);
    }
}
