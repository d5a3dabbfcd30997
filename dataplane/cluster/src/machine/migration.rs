//! Replica migration: a primary that has lost all its replicas gets one from the shard with the most.

use std::collections::BTreeMap;

use super::Cluster;
use crate::NodeId;

/// After a failover, the other replicas need a moment to find the new primary.
const ORPHAN_DELAY: u64 = 5000;

impl Cluster {
    pub(super) fn consider_migration(&mut self) {
        let Some(primary) = self.myself().primary().filter(|_| self.settings.allows_migration) else { return };
        // For each primary, how many working replicas it has, and the least of their ids.
        let mut shards = BTreeMap::<NodeId, (usize, NodeId)>::new();
        for replica in self.nodes().filter(|node| node.is_up()) {
            replica.primary().into_iter().for_each(|primary| shards.entry(primary).or_insert((0, replica.id)).0 += 1);
        }
        let (now, mut orphan) = (self.now, None);
        for node in self.nodes.values_mut() {
            let is_orphaned =
                node.is_voter() && node.is_up() && node.has_had_replicas && !shards.contains_key(&node.id);
            node.orphaned_since = is_orphaned.then(|| node.orphaned_since.unwrap_or(now));
            orphan = orphan.or(node.orphaned_since.filter(|since| now.since(*since) > ORPHAN_DELAY).map(|_| node.id));
        }
        let giver = shards.values().min_by_key(|(count, first)| (std::cmp::Reverse(*count), *first));
        let is_chosen =
            giver.is_some_and(|(count, first)| *first == self.me && *count > self.settings.migration_barrier);
        let is_needed_here = self.is_failing_over() || self.node(primary).is_none_or(|primary| !primary.is_up());
        if let Some(orphan) =
            orphan.filter(|_| is_chosen && self.is_up && !is_needed_here && !self.settings.never_stands)
        {
            tracing::info!("Moving to a primary that has no replica left");
            self.follow(orphan, false);
        }
    }
}
