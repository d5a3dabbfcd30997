//! A *runbook* is what a topology's members add up to, with what that topology does about it.

use super::{
    Situation, Stage, Step,
    cluster::{self, Cluster},
    fleet, guards, hibernation,
    sentinel::{self, Group},
    standalone,
};
use crate::{api::Topology, build::Desired, names::Set};

pub struct Runbook<'a> {
    pub situation: &'a Situation<'a>,
    pub members: Members<'a>,
}

pub enum Members<'a> {
    Lone,
    Group(Group<'a>),
    Cluster(Cluster<'a>),
}

impl<'a> Runbook<'a> {
    pub fn of(situation: &'a Situation<'a>) -> Self {
        let members = match situation.outline.topology {
            Topology::Cluster => Members::Cluster(Cluster::of(situation)),
            _ => Group::of(situation).map_or(Members::Lone, Members::Group),
        };
        Self { situation, members }
    }

    fn is_ours(&self) -> bool {
        guards::members_are_ours(self.situation.names, self.situation.seen).is_continue()
    }

    /// What keeps the Services on the right pods.
    pub fn labels(&self) -> Option<Step> {
        match &self.members {
            Members::Group(group) if self.is_ours() => sentinel::label(group).break_value(),
            Members::Cluster(cluster) if self.is_ours() => cluster::label(cluster).break_value(),
            _ => None,
        }
    }

    /// What the members need whatever the spec says: a primary, and to know of each other. Neither waits for the other.
    pub fn repairs(&self) -> Vec<Step> {
        let situation = self.situation;
        let stages = match &self.members {
            _ if situation.outline.paused || hibernation::is_asleep(situation) || !self.is_ours() => return Vec::new(),
            Members::Lone => return Vec::new(),
            Members::Group(group) => {
                [sentinel::mend(group), fleet::tell_roster(situation, &[Set::SERVERS, Set::Sentinels])]
            }
            Members::Cluster(cluster) => [cluster::mend(cluster), fleet::tell_roster(situation, &cluster.shards)],
        };
        stages.into_iter().filter_map(Stage::break_value).collect()
    }

    pub(super) fn converge(&self, desired: &Desired) -> Stage {
        match (&self.members, &desired.sentinels, &desired.sharding) {
            (Members::Group(group), Some(sentinels), _) => sentinel::converge(group, desired, sentinels),
            (Members::Cluster(cluster), _, Some(sharding)) => cluster::converge(cluster, desired, sharding),
            _ => standalone::converge(self.situation, desired),
        }
    }
}
