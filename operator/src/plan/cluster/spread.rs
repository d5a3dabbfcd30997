//! Spreads the primaries over nodes, and then over zones, as they are the voters and must not be lost together.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::ControlFlow::{Break, Continue},
};

use serde_json::json;

use super::{Cluster, switch_over, view::Node};
use crate::{
    names::{CHOSEN, annotation},
    observe::Member,
    plan::{Amendment, Stage, Step, requests, roll::Electors},
    progress::Reason,
};

/// A primary, and a replica that could take over from it.
type Handover<'a> = (Node<'a>, Node<'a>);
type Place = fn(&Member) -> Option<&str>;

const NODE: Place = |pod| pod.node.as_deref();
const ZONE: Place = |pod| pod.zone.as_deref();

/// With every member well.
pub fn spread(cluster: &Cluster) -> Stage {
    let primaries = cluster.shards.iter().filter_map(|set| cluster.primary(*set));
    let primaries: Vec<_> = primaries.filter(|primary| !primary.me.slots.is_empty()).collect();
    let is_pinned = |node: Node| annotation(&node.pod.metadata, CHOSEN).is_some();
    let free = primaries.iter().filter(|primary| !cluster.nodes_of(primary.seat.set).any(is_pinned));
    let pairs = free.flat_map(|primary| cluster.nodes_of(primary.seat.set).map(|heir| (*primary, heir)));
    let mut options: Vec<_> =
        pairs.filter(|(from, to)| from.seat != to.seat && cluster.may_take_over(to.seat)).collect();

    let on_nodes = load(&primaries, NODE);
    let next = evening(&on_nodes, &options, NODE).or_else(|| {
        let beside = |node: &Node| NODE(node.pod).and_then(|name| on_nodes.get(name));
        options.retain(|(from, to)| beside(to) < beside(from));
        evening(&load(&primaries, ZONE), &options, ZONE)
    });
    let Some((primary, heir)) = next else { return Continue(()) };
    // Each attempt pauses the writes of a shard that is well, so it gets one.
    if requests::recent_failure(cluster.situation, Reason::SwitchoverFailed).is_some() {
        return Break(Step::Amend(vec![Amendment::of_pod(primary.pod, json!({"annotations": {CHOSEN: "failed"}}))]));
    }
    switch_over(cluster, primary, Some(heir.seat))
}

/// How many primaries each place has.
fn load<'a>(primaries: &[Node<'a>], place: Place) -> BTreeMap<&'a str, usize> {
    let mut load = BTreeMap::new();
    primaries.iter().filter_map(|node| place(node.pod)).for_each(|place| *load.entry(place).or_default() += 1);
    load
}

/// The last link in the shortest chain of handovers from a place to one that has two primaries fewer. Taking it shortens the
/// chain and crowds no place more than before, so it ends.
fn evening<'a>(load: &BTreeMap<&'a str, usize>, options: &[Handover<'a>], place: Place) -> Option<Handover<'a>> {
    let levels: BTreeSet<_> = load.values().copied().filter(|level| *level > 1).map(Reverse).collect();
    let mut exits = BTreeMap::<_, Vec<_>>::new();
    options.iter().for_each(|option| exits.entry(place(option.0.pod)).or_default().push(option));
    levels.into_iter().find_map(|Reverse(level)| {
        let mut reached: BTreeSet<_> =
            load.iter().filter(|(_, count)| **count >= level).map(|(name, _)| *name).collect();
        let mut queue = VecDeque::from_iter(reached.iter().copied());
        while let Some(from) = queue.pop_front() {
            for option in exits.get(&Some(from)).into_iter().flatten() {
                let Some(to) = place(option.1.pod).filter(|to| reached.insert(to)) else { continue };
                if load.get(to).unwrap_or(&0) + 2 <= level {
                    return Some(**option);
                }
                queue.push_back(to);
            }
        }
        None
    })
}
