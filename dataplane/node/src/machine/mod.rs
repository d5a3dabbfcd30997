//! The state machine, and what can be read off it. Its events are in the modules below, by subject.

mod candidacy;
mod exit;
mod loads;
mod log;
mod roles;

pub use loads::Found;
pub use roles::Demotion;

use crate::{
    Action, Contents, Data, Era, Generation, History, HistoryId, Leaving, LinkState, Log, Moment, Policy, Provenance,
    Purpose, Refusal, Role, Source, Stage, Upstream,
};

#[derive(Clone, Debug)]
pub struct Node {
    policy: Policy,
    role: Role,
    data: Data,
    /// It names the data only while that is whole and streamed.
    history: History,
    /// The last era in which this member was the primary, and the latest that it has known.
    led: Option<Era>,
    latest_era: Era,
    leaving: Option<Leaving>,
    generations: u64,
    rng: fastrand::Rng,
    actions: Vec<Action>,
}

/// Whether a managed member's data is fit to serve. Any other server's always is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Unassigned,
    /// A replica whose data is not yet its primary's.
    Syncing,
    Ready,
}

impl Node {
    /// A node that is loading its files. `seed` must differ from that of any other, as ids are drawn from it.
    pub fn new(policy: Policy, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            policy,
            role: if policy.is_managed { Role::Unassigned } else { Role::Primary },
            data: Data::Loading(Generation(0), Source::Start),
            history: History { id: HistoryId::random(&mut rng), ancestor: None },
            led: None,
            latest_era: Era(0),
            leaving: None,
            generations: 0,
            rng,
            actions: Vec::new(),
        }
    }

    /// What the events so far call for.
    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    pub fn configure(&mut self, policy: Policy, at: Moment) {
        let had_quorum = std::mem::replace(&mut self.policy, policy).has_quorum;
        self.follow_log_policy();
        if had_quorum != policy.has_quorum && !self.is_starting() {
            self.follow_quorum_policy(at);
        }
        match &mut self.role {
            Role::Replica(upstream) => upstream.is_trusted |= !policy.is_managed,
            // A primary that joins a deployment while it runs keeps its role.
            Role::Primary if policy.is_managed && self.led.is_none() => self.begin_era(at),
            Role::Primary | Role::Candidate(_) | Role::Unassigned => {}
        }
    }

    fn next_generation(&mut self) -> Generation {
        self.generations += 1;
        Generation(self.generations)
    }

    fn contents_mut(&mut self) -> Option<&mut Contents> {
        match &mut self.data {
            Data::Whole(contents) | Data::Reloading(_, contents) => Some(contents),
            Data::Empty | Data::Loading(..) => None,
        }
    }

    fn contents(&self) -> Option<&Contents> {
        match &self.data {
            Data::Whole(contents) | Data::Reloading(_, contents) => Some(contents),
            Data::Empty | Data::Loading(..) => None,
        }
    }

    pub fn policy(&self) -> Policy {
        self.policy
    }

    pub fn role(&self) -> &Role {
        &self.role
    }

    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    /// Whether the electors and the clients are told that it is a primary.
    pub fn is_chosen(&self) -> bool {
        matches!(self.role, Role::Primary | Role::Candidate(_))
    }

    /// A replica's link, or a candidate's.
    pub fn link(&self) -> Option<&Upstream> {
        match &self.role {
            Role::Replica(link) | Role::Candidate(Some(link)) => Some(link),
            Role::Unassigned | Role::Primary | Role::Candidate(None) => None,
        }
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        if let Role::Replica(upstream) = &self.role { Some(upstream) } else { None }
    }

    pub fn is_linked(&self) -> bool {
        self.upstream().is_some_and(|upstream| upstream.state == LinkState::Up)
    }

    pub fn standing(&self) -> Standing {
        match &self.role {
            Role::Unassigned => Standing::Unassigned,
            Role::Replica(upstream) if !upstream.is_trusted => Standing::Syncing,
            Role::Replica(_) | Role::Primary | Role::Candidate(_) => Standing::Ready,
        }
    }

    /// Whether clients are told that the data cannot be relied on.
    pub fn is_stale(&self) -> bool {
        let is_cut_off = self.upstream().is_some() && !self.is_linked() && !self.policy.serves_stale_data;
        !self.is_starting() && (self.standing() != Standing::Ready || is_cut_off)
    }

    pub fn data(&self) -> &Data {
        &self.data
    }

    /// The load that is running.
    pub fn load(&self) -> Option<Generation> {
        match self.data {
            Data::Loading(load, _) | Data::Reloading(load, _) => Some(load),
            Data::Empty | Data::Whole(_) => None,
        }
    }

    pub fn is_loading_sync(&self) -> bool {
        matches!(self.data, Data::Loading(_, Source::FullSync(_)))
    }

    /// Whether the data is that of a log. It goes on being so while it is read back from the disk.
    pub fn has_contents(&self) -> bool {
        self.contents().is_some()
    }

    pub fn is_starting(&self) -> bool {
        matches!(self.data, Data::Loading(_, Source::Start))
    }

    /// Fails unless the data may be saved or sent.
    pub fn require_whole(&self) -> Result<(), Refusal> {
        match self.data {
            Data::Whole(_) => Ok(()),
            Data::Empty => Err(Refusal::Empty),
            Data::Loading(..) | Data::Reloading(..) => Err(Refusal::Loading),
        }
    }

    /// Readers get none once a shutdown needs the disk.
    pub fn admits_snapshot(&self, purpose: Purpose) -> bool {
        let is_closing = self.leaving.as_ref().is_some_and(|leaving| leaving.stage >= Stage::SecuringLog);
        self.require_whole().is_ok() && !(is_closing && purpose.has_reader())
    }

    pub fn is_streamed(&self) -> bool {
        self.contents().is_some_and(|contents| contents.is_streamed)
    }

    /// Whether a replica may be given this node's data and stream.
    pub fn can_feed(&self) -> bool {
        self.require_whole().is_ok() && (self.is_primary() || self.is_linked())
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn provenance(&self) -> Provenance {
        let era = self.history.id.era();
        Provenance { era, was_primary: self.led == Some(era) }
    }

    /// The same, if it is also that of the data that a start would load from the log.
    pub fn provenance_of_files(&self) -> Option<Provenance> {
        let is_on_disk = self.require_whole().is_ok() && !self.log().needs_base();
        (is_on_disk && self.standing() == Standing::Ready).then(|| self.provenance())
    }

    pub fn log(&self) -> &Log {
        self.contents().map_or(&Log::Off, |contents| &contents.log)
    }

    pub fn leaving(&self) -> Option<&Leaving> {
        self.leaving.as_ref()
    }
}
