//! While the clients are locked out, the servers keep the file that they had, with only the restore's own lines changed.
//! A server takes all of a file or none, so a change of the spec that needs a restart could otherwise keep them out for ever.

use crate::{
    api::{Durability, RedshankSpec, RestoreRun, RestoreStage, Topology},
    build::{
        Desired,
        config::{self, LOAD_LINE, LOCKOUT_LINE},
    },
    manifest::Kind,
    names::{Names, Set},
    observe::Observed,
};

fn takes_loads(run: &RestoreRun) -> bool {
    matches!(run.stage, RestoreStage::Loading | RestoreStage::Syncing)
}

/// The spec with the members that the run began with.
pub fn freeze_spec(names: &Names, mut spec: RedshankSpec, run: &RestoreRun, seen: &Observed) -> RedshankSpec {
    let was_alone =
        seen.published_config(names).is_some_and(|it| config::split_tail(names, it).0 == Topology::Standalone);
    if spec.topology == Topology::Sentinel && was_alone && seen.stateful_set(names, Set::Sentinels).is_none() {
        spec.topology = Topology::Standalone;
    }
    spec.shards = spec.shards.map(|_| run.shards);
    // A server refuses a load while it has a quorum.
    let durability = if takes_loads(run) { Durability::Async } else { run.durability };
    spec.durability = (spec.durability.is_some() || run.durability == Durability::Quorum).then_some(durability);
    spec
}

/// Puts the published files in the place of the spec's, if they still exist.
pub fn freeze_files(names: &Names, desired: &mut Desired, run: &RestoreRun, seen: &Observed) {
    let lines = [
        (LOCKOUT_LINE, run.stage != RestoreStage::Opening),
        (LOAD_LINE, takes_loads(run)),
        (config::durability_line(Durability::Quorum), desired.durability.filed == Durability::Quorum),
    ];
    let live = seen.objects.get(&(Kind::ConfigMap, names.config()));
    desired.rewrite_files(names, |set, own| {
        let text = live.and_then(|live| live.body["data"][config::file(set)].as_str()).unwrap_or(own);
        if set == Set::Sentinels { text.to_owned() } else { config::with_lines(names, text, &lines) }
    });
}
