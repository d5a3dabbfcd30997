//! The command log, of slow and large commands, and the latency monitor's record of spikes.

use std::collections::{BTreeMap, VecDeque};

use redshank_resp::Request;

use crate::{
    Context, Engine, Origin, Settings,
    command::{Command, Flags},
    context::Caller,
};

const MAX_SPIKES: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    /// Its threshold, which if negative turns it off, and its length.
    fn limits(self, settings: &Settings) -> (i64, usize) {
        match self {
            Self::Slow => (settings.commandlog_execution_slower_than, settings.commandlog_slow_execution_max_len),
            Self::LargeRequest => (settings.commandlog_request_larger_than, settings.commandlog_large_request_max_len),
            Self::LargeReply => (settings.commandlog_reply_larger_than, settings.commandlog_large_reply_max_len),
        }
    }
}

pub(crate) struct LogEntry {
    pub id: u64,
    pub second: i64,
    /// Microseconds or bytes.
    pub amount: u64,
    pub arguments: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

/// The entries of each kind, the newest first, and the next id of each.
#[derive(Default)]
pub(crate) struct CommandLog {
    pub entries: [VecDeque<LogEntry>; 3],
    next_ids: [u64; 3],
}

/// The spikes of one kind of event.
#[derive(Default)]
pub(crate) struct Series {
    /// The second and the longest milliseconds in it, the oldest first.
    pub samples: VecDeque<(i64, u64)>,
    pub longest: u64,
    pub sum: u64,
    pub count: u64,
}

pub(crate) type Spikes = BTreeMap<&'static str, Series>;

impl Engine {
    /// Tells the latency monitor how long an event took.
    pub fn record_spike(&self, event: &'static str, millis: u64) {
        if !(1..=millis).contains(&self.settings().latency_monitor_threshold) {
            return;
        }
        let (mut spikes, second) = (self.stats.spikes.lock(), crate::now().seconds());
        let series = spikes.entry(event).or_default();
        (series.longest, series.sum, series.count) =
            (series.longest.max(millis), series.sum + millis, series.count + 1);
        match series.samples.back_mut() {
            Some((last, longest)) if *last == second => *longest = millis.max(*longest),
            _ => series.samples.push_back((second, millis)),
        }
        if series.samples.len() > MAX_SPIKES {
            series.samples.pop_front();
        }
    }

    /// The length of the slow log, and the id and the microseconds of its newest entry.
    pub fn slow_log_summary(&self) -> (usize, Option<(u64, u64)>) {
        let entries = &self.stats.command_log.lock().entries[LogKind::Slow as usize];
        (entries.len(), entries.front().map(|entry| (entry.id, entry.amount)))
    }
}

impl Context<'_> {
    /// The arguments are left out, as they can hold secrets or data.
    #[cold]
    pub(crate) fn log_destruction(&self, command: &Command) {
        let session = &self.session;
        if session.origin == Origin::Client {
            let (name, user) = (command.name.replace('|', " ").to_uppercase(), session.account.name.escape_ascii());
            let (address, client, db) = (&session.peer.endpoints.remote, session.peer.id.0, session.db.0);
            tracing::info!("{name} was run by the user {user} from {address}, as client {client} in database {db}");
        }
    }

    #[cold]
    pub(crate) fn record_notable(&self, command: &Command, request: &Request, nanos: u64, reply_size: usize) {
        self.engine.record_spike(if command.has(Flags::FAST) { "fast-command" } else { "command" }, nanos / 1_000_000);
        if command.has(Flags::SKIP_COMMANDLOG) {
            return;
        }
        // A script's own requests and replies never cross the network.
        let size = |bytes: usize| (self.caller != Caller::Script).then_some(bytes as u64);
        let amounts = [
            (LogKind::Slow, Some(nanos / 1000)),
            (LogKind::LargeRequest, size(request.size())),
            (LogKind::LargeReply, size(reply_size)),
        ];
        for (kind, amount) in amounts {
            let (threshold, most) = kind.limits(self.settings());
            let Some(amount) = amount.filter(|&amount| u64::try_from(threshold).is_ok_and(|least| amount >= least))
            else {
                continue;
            };
            let peer = &self.session.peer;
            let (address, client_name) =
                (peer.endpoints.remote.to_string(), peer.profile.lock().name.clone().unwrap_or_default());
            let (arguments, second) = (abridge(command.redacted(request), self.settings()), self.now().seconds());
            let mut log = self.engine.stats.command_log.lock();
            let id = log.next_ids[kind as usize];
            log.next_ids[kind as usize] += 1;
            log.entries[kind as usize].push_front(LogEntry { id, second, amount, arguments, address, client_name });
            log.entries[kind as usize].truncate(most);
        }
    }
}

fn abridge<'a>(arguments: impl ExactSizeIterator<Item = &'a [u8]>, settings: &Settings) -> Vec<Vec<u8>> {
    let (total, most) = (arguments.len(), settings.slowlog_entry_max_argc);
    let shown = if total > most { most - 1 } else { total };
    let shorten = |argument: &[u8]| match argument.split_at_checked(settings.slowlog_entry_max_string_len) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => argument.to_vec(),
    };
    let rest = (total > shown).then(|| format!("... ({} more arguments)", total - shown).into_bytes());
    arguments.take(shown).map(shorten).chain(rest).collect()
}
