//! What the members of a Sentinel deployment add up to: who the primary is, and who does not do its part.

use redshank_proto::v1::{Phase, ReplicaLink, Role, SentinelGroup, WatchedMember};

use crate::{
    names::{Seat, Set},
    observe::{Health, Member},
    plan::{Situation, fleet, guards, quorum::Shard},
    progress::{Progress, Reason},
};

pub struct Group<'a> {
    pub situation: &'a Situation<'a>,
    /// What each sentinel that answers has to say, and its pod.
    pub views: Vec<(&'a Member, &'a SentinelGroup)>,
    /// The view with the latest choice of a primary, if any sentinel knows of one.
    pub verdict: Option<&'a SentinelGroup>,
    pub primary: Option<(Seat, &'a Member)>,
}

impl<'a> Group<'a> {
    /// There is a group as soon as the sentinels have a StatefulSet, whatever has become of the spec since.
    pub fn of(situation: &'a Situation<'a>) -> Option<Self> {
        let Situation { names, seen, .. } = *situation;
        seen.stateful_set(names, Set::Sentinels)?;
        let view = |(_, pod): (Seat, &'a Member)| Some((pod, pod.status()?.groups.first()?));
        let views: Vec<_> = seen.members(Set::Sentinels).filter_map(view).collect();
        let informed = views.iter().map(|(_, view)| *view).filter(|view| !view.primary.is_empty());
        let verdict = informed.max_by_key(|view| (view.config_epoch, !view.primary_down));
        let mut group = Self { situation, views, verdict, primary: None };
        group.primary = group.find_primary();
        Some(group)
    }

    /// It is the pod that the sentinels name, unless that says otherwise. While they name none, it is the pod that last
    /// was, if that still claims the role and no other has seen a later promotion.
    fn find_primary(&self) -> Option<(Seat, &'a Member)> {
        let Situation { names, seen, status, .. } = *self.situation;
        let keeps_label = |pod: &Member| pod.answer.is_err() && pod.role_label() == Some("primary");
        if let Some(verdict) = self.verdict {
            let (seat, pod) = seen.pods.get_key_value(&names.seat(&verdict.primary)?)?;
            let is_vouched_for = pod.answer.is_err() && pod.health == Health::Serving && !verdict.primary_down;
            return (pod.role() == Some(Role::Primary) || is_vouched_for || keeps_label(pod)).then_some((*seat, pod));
        }
        let latest = self.servers().map(|(_, pod)| era(pod)).max();
        let last_was = |pod: &Member| status.primary.as_deref().is_none_or(|last| last == pod.name());
        let claims = |pod: &Member| pod.role() == Some(Role::Primary) && Some(era(pod)) == latest && last_was(pod);
        self.servers().find(|(_, pod)| claims(pod)).or_else(|| self.servers().find(|(_, pod)| keeps_label(pod)))
    }

    pub fn servers(&self) -> impl Iterator<Item = (Seat, &'a Member)> + use<'a> {
        self.situation.seen.members(Set::SERVERS)
    }

    pub fn seats(&self, set: Set) -> impl Iterator<Item = Seat> + use<> {
        self.situation.seen.seats(self.situation.names, set)
    }

    pub fn shard(&self) -> Shard<'a> {
        Shard { situation: self.situation, set: Set::SERVERS, primary: self.primary.map(|(_, pod)| pod) }
    }

    pub fn is_primary(&self, seat: Seat) -> bool {
        self.primary.is_some_and(|(primary, _)| primary == seat)
    }

    /// The highest epoch that the status, a sentinel or a copy of the data knows of.
    pub fn epoch(&self) -> u64 {
        let elections = self.views.iter().map(|(_, view)| view.current_epoch.max(view.config_epoch));
        let eras = self.servers().map(|(_, pod)| era(pod));
        elections.chain(eras).chain(self.situation.status.epoch).max().unwrap_or_default()
    }

    /// The sentinel that is best placed to win an election.
    pub fn candidate(&self) -> Option<(&'a Member, &'a SentinelGroup)> {
        let able = self.views.iter().filter(|(pod, view)| pod.running().is_some() && view.has_quorum);
        able.rev().max_by_key(|(_, view)| view.config_epoch).copied()
    }

    /// A replica as the primary sees it.
    fn link(&self, seat: Seat) -> Option<&'a ReplicaLink> {
        let host = self.situation.names.host(seat);
        self.primary?.1.replication()?.replicas.iter().find(|link| link.host == host)
    }

    /// Why a member cannot be counted on.
    pub fn trouble(&self, seat: Seat) -> Option<Progress> {
        let pod_trouble = fleet::pod_trouble(self.situation, seat);
        let Some(pod) = self.situation.seen.pods.get(&seat) else { return pod_trouble };
        match (&pod.answer, &pod.health) {
            (Err(error), Health::Serving) => Some(guards::unreachable(pod, error)),
            (Ok(status), Health::Serving | Health::Starting) if status.phase() != Phase::Stopping => {
                let own = match seat.set {
                    Set::Sentinels => self.sentinel_trouble(seat, pod),
                    Set::Shard(_) if self.is_primary(seat) => None,
                    Set::Shard(_) => self.replica_trouble(seat, pod),
                };
                self.shard().trouble(seat, own.or(pod_trouble))
            }
            _ => pod_trouble.or_else(|| Some(fleet::stopping(pod))),
        }
    }

    fn replica_trouble(&self, seat: Seat, pod: &Member) -> Option<Progress> {
        let (names, name) = (self.situation.names, pod.name());
        let Some((primary, primary_pod)) = self.primary else {
            return Some(Progress::new(Reason::WaitingForSync, format_args!("Pod {name} waits for a primary")));
        };
        let follows = pod.replication().is_some_and(|it| it.linked && it.primary == names.host(primary));
        let is_online = primary_pod.answer.is_err() || self.link(seat).is_some_and(|link| link.online);
        if !(pod.role() == Some(Role::Replica) && pod.running().is_some() && follows && is_online) {
            let message = format!("Waiting for pod {name} to sync with {}", primary_pod.name());
            return Some(Progress::new(Reason::WaitingForSync, message));
        }
        let is_fit = |view: &SentinelGroup| self.entry(&view.replicas, seat).is_some_and(|it| it.promotable);
        let message = format_args!("Waiting for the sentinels to find pod {name} fit to take over");
        let is_doubted = self.candidate().is_some_and(|(_, view)| !is_fit(view));
        is_doubted.then(|| Progress::new(Reason::WaitingForSentinels, message))
    }

    fn sentinel_trouble(&self, seat: Seat, pod: &Member) -> Option<Progress> {
        let primary = self.primary.map(|(primary, _)| self.situation.names.host(primary));
        let mut others = self.views.iter().filter(|(other, _)| other.name() != pod.name() && other.running().is_some());
        let lacking = match pod.status().and_then(|status| status.groups.first()) {
            Some(view) if Some(&view.primary) != primary.as_ref() => "learn of the primary",
            Some(view) if view.primary_down => "reach the primary",
            Some(view) if view.failing_over => "finish its failover",
            Some(view) if !view.has_quorum => "reach a quorum",
            Some(_) if others.all(|(_, view)| self.entry(&view.sentinels, seat).is_some_and(|it| it.up)) => {
                return None;
            }
            _ => "be reached by the other sentinels",
        };
        Some(Progress::new(Reason::WaitingForSentinels, format_args!("Waiting for pod {} to {lacking}", pod.name())))
    }

    fn entry<'b>(&self, watched: &'b [WatchedMember], seat: Seat) -> Option<&'b WatchedMember> {
        let host = self.situation.names.host(seat);
        watched.iter().find(|member| member.host == host)
    }
}

fn era(pod: &Member) -> u64 {
    pod.replication().map_or(0, |replication| replication.era)
}
