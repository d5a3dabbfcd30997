//! What a member says of its quorum: in INFO, the log, errors, metrics and the admin API.

use prometheus::{Histogram, HistogramOpts, core::Collector, proto::MetricFamily};
use redshank_engine::{Error, InfoText};
use redshank_proto::v1 as api;
use redshank_quorum::{Name, Text};

use super::{Quorum, names, state::State};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Unfounded,
    Following,
    Waiting,
    Serving,
    Lost,
}

/// How a name stands, as far as this server knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Only a primary knows more.
    Member,
    Current,
    Behind,
    Removed,
}

/// What those who watch the server want to hear of at once.
#[derive(Clone, PartialEq, Eq)]
pub struct Headline {
    condition: Condition,
    counts: bool,
    members: Vec<(Name, Standing)>,
    margin: Option<usize>,
}

impl Condition {
    pub(super) fn of(state: &State, is_serving: bool) -> Self {
        match state.member.roster() {
            None => Self::Unfounded,
            Some(_) if !state.is_chosen() => Self::Following,
            Some(_) if is_serving => Self::Serving,
            Some(_) if state.member.is_lost() => Self::Lost,
            Some(_) => Self::Waiting,
        }
    }

    pub(super) fn refusal(self) -> Error {
        Error::fixed(match self {
            Self::Unfounded => "NOQUORUM The shard has no quorum yet. It needs two replicas with durability quorum.",
            Self::Lost => {
                "NOQUORUM Too few members have kept their data. QUORUM FORCE goes on with this copy, which may lack \
                 acknowledged writes."
            }
            _ => "NOQUORUM This primary has no majority of its shard's members.",
        })
    }

    fn name(self) -> (&'static str, api::QuorumState) {
        match self {
            Self::Unfounded => ("unfounded", api::QuorumState::Unfounded),
            Self::Following => ("following", api::QuorumState::Following),
            Self::Waiting => ("waiting", api::QuorumState::Waiting),
            Self::Serving => ("serving", api::QuorumState::Serving),
            Self::Lost => ("lost", api::QuorumState::Lost),
        }
    }
}

impl Standing {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Current => "current",
            Self::Behind => "behind",
            Self::Removed => "removed",
        }
    }
}

impl Headline {
    pub(super) fn of(state: &State) -> Self {
        let (member, condition) = (&state.member, Condition::of(state, state.is_serving()));
        let standing = |id| match member.has_opened_term() {
            false => Standing::Member,
            true if member.is_current(id, state.lately_committed()) => Standing::Current,
            true => Standing::Behind,
        };
        let mut members = Vec::new();
        if let Some(roster) = member.roster() {
            members.extend(roster.members.iter().map(|(id, name)| (name.clone(), standing(*id))));
            members.sort_by(|one, other| one.0.cmp(&other.0));
            members.extend(roster.barred.iter().map(|name| (name.clone(), Standing::Removed)));
        }
        let current = members.iter().filter(|(_, standing)| *standing == Standing::Current).count();
        let margin =
            member.roster().filter(|_| condition == Condition::Serving).map(|it| current.saturating_sub(it.majority()));
        Self { condition, counts: member.counts(), members, margin }
    }

    pub(super) fn log_change(&self, before: Option<&Self>) {
        match (before.map(|before| before.condition), self.condition) {
            (Some(old), new) if old == new => {}
            (_, Condition::Serving) => tracing::info!("Serving, with a majority of the {} members", self.size()),
            (_, Condition::Lost) => tracing::warn!("{}", self.condition.refusal()),
            (Some(Condition::Serving), Condition::Waiting) => tracing::warn!("Not serving, for want of a majority"),
            _ => {}
        }
    }

    fn size(&self) -> usize {
        self.members.iter().filter(|(_, standing)| *standing != Standing::Removed).count()
    }
}

pub fn commit_histogram() -> Histogram {
    let help =
        "How long writes wait for a majority. Each sample is the oldest of those that one acknowledgement commits.";
    let buckets = prometheus::exponential_buckets(0.000_05, 2.0, 18).expect("they grow");
    Histogram::with_opts(HistogramOpts::new("redshank_quorum_commit_seconds", help).buckets(buckets))
        .expect("it is valid")
}

impl Quorum {
    pub(super) fn members(&self) -> Vec<(Name, Standing)> {
        self.with(|state| Headline::of(state)).members
    }

    /// Whether it is a replica that has synced and is yet to be admitted.
    pub fn awaits_admission(&self) -> bool {
        let is_outside = |state: &State| {
            let is_wanted = state.member.roster().is_some_and(|it| !it.barred.contains(&state.member.identity().name));
            is_wanted && !state.member.counts() && !state.is_chosen()
        };
        self.is_on() && is_outside(&self.state.lock())
    }

    pub fn info(&self, text: &mut InfoText) {
        text.field("durability", self.engine.settings().durability.name());
        if !self.is_on() {
            return;
        }
        let mut state = self.state.lock();
        let headline = self.briefly(&mut state, |state| Headline::of(state));
        text.field("quorum_state", headline.condition.name().0);
        text.field("quorum_members", headline.size());
        text.flag("quorum_counts", headline.counts);
        headline.margin.into_iter().for_each(|margin| text.field("quorum_margin", margin));
        if let Some(charter) = &state.member.log().charter {
            text.field("quorum_shard", charter.shard.to_text());
            text.field("quorum_term", charter.term.to_text());
        }
        if state.is_chosen() {
            text.flag("quorum_serving", headline.condition == Condition::Serving);
        }
        if state.member.has_opened_term() {
            let (log, term_at) = (state.member.log(), state.member.log().charter.as_ref().map(|it| it.term_at));
            text.field(
                "quorum_uncommitted_bytes",
                log.end.past(state.member.committed().max(term_at.unwrap_or_default())),
            );
        }
    }

    pub fn commit_latencies(&self) -> Vec<MetricFamily> {
        if self.is_on() && self.node.status().is_chosen() { self.commit_seconds.collect() } else { Vec::new() }
    }

    pub fn describe(&self) -> Option<api::Quorum> {
        let mut state = self.is_on().then(|| self.state.lock())?;
        let headline = self.briefly(&mut state, |state| Headline::of(state));
        let list = |is_removed: bool| {
            let listed = headline.members.iter().filter(|(_, standing)| (*standing == Standing::Removed) == is_removed);
            let describe = |(name, standing): &(Name, Standing)| {
                let address = names::address_of(&name.0)?;
                Some(api::QuorumMember {
                    host: address.host,
                    port: address.port.into(),
                    current: *standing == Standing::Current,
                })
            };
            listed.filter_map(describe).collect()
        };
        Some(api::Quorum {
            state: headline.condition.name().1.into(),
            shard: state.member.log().shard().map(|shard| shard.to_text()).unwrap_or_default(),
            counts: headline.counts,
            members: list(false),
            removed: list(true),
            margin: headline.margin.map(|margin| margin as u32),
        })
    }
}
