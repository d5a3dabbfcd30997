//! Runs the archiver, and gives it time for a new shard. Nothing else waits for it or for its store.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::SignedDuration;

use super::{Situation, Stage, Step, hibernation, hold, keep_up};
use crate::{
    build::{self, Desired},
    manifest::Kind,
    progress::Reason,
};

/// How long slots wait in one change of the shards. After that they move, and the archive may get a gap.
const PATIENCE: SignedDuration = SignedDuration::from_secs(120);

fn remove(situation: &Situation) -> Stage {
    let keys = [Kind::Deployment, Kind::ConfigMap].map(|kind| (kind, situation.names.archiver()));
    let present: Vec<_> = keys.into_iter().filter(|key| situation.seen.objects.contains_key(key)).collect();
    if present.is_empty() { Continue(()) } else { Break(Step::Remove(present)) }
}

/// Stops it after the servers, so that it has their last writes.
pub fn rest(situation: &Situation) -> Stage {
    let is_asleep = situation.outline.hibernate && hibernation::is_asleep(situation) && situation.seen.pods.is_empty();
    if is_asleep { remove(situation) } else { Continue(()) }
}

/// A new deployment gets none until its data is in.
pub fn publish(situation: &Situation, desired: &Desired) -> Stage {
    let Situation { names, seen, site, platform, .. } = *situation;
    let Some(archive) = desired.spec.archive.as_ref().filter(|_| desired.spec.restore.is_none()) else {
        return remove(situation);
    };
    match build::archiver(names, desired, archive, (&site.job_image, platform)) {
        Ok(objects) => keep_up(seen, objects),
        Err(problem) => Break(Step::Hold(problem)),
    }
}

/// Holds up the first slots of a shard until the archive has a base of it. An archiver that is down is not waited for.
pub fn await_shard(situation: &Situation, shard: u32) -> Stage {
    let Situation { seen, status, now, .. } = *situation;
    let Some(Ok(report)) = &seen.archiver else { return Continue(()) };
    let since = status.archive.as_ref().and_then(|archive| archive.moves_held_since.as_ref());
    if report.ready_shards.contains(&shard) || since.is_some_and(|since| now.duration_since(since.0) >= PATIENCE) {
        return Continue(());
    }
    hold(Reason::WaitingForArchive, format_args!("No slot is moved to shard {shard} until the archive follows it"))
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;
    use serde_json::{Value, json};

    use crate::{
        api::RedshankStatus,
        fixtures::World,
        job::archive::report::{Report, Window},
        manifest::Kind,
        observe::Silence,
        progress::Reason,
    };

    fn archived(mut spec: Value) -> Value {
        spec["archive"] = json!({"destination": {"volume": {"claimName": "backups", "path": "redis"}}});
        spec
    }

    fn cluster(shards: u32) -> Value {
        archived(json!({"topology": "Cluster", "shards": shards}))
    }

    fn following(shards: u32) -> Option<Result<Report, Silence>> {
        Some(Ok(Report { is_current: true, ready_shards: (0..shards).collect(), ..Report::default() }))
    }

    fn has_archiver(world: &World) -> bool {
        world.seen.objects.contains_key(&(Kind::Deployment, "cache-archive".to_owned()))
    }

    fn archiving(world: &World) -> (&str, &str) {
        let condition = world.status.condition(RedshankStatus::ARCHIVING).unwrap();
        (&condition.status, &condition.reason)
    }

    #[test]
    fn the_archive_is_turned_on_and_off_with_no_restart_and_leaves_nothing_behind() {
        let mut world = World::serving(json!({}));
        let objects = |world: &World| Vec::from_iter(world.seen.objects.values().map(|it| it.body.clone()));
        let before = objects(&world);
        world.edit(archived(json!({})));
        assert_eq!(world.run(Reason::UpToDate), ["configure cache-0-0"]);
        let file = world.object(Kind::ConfigMap, "cache-config")["data"]["redis.conf"].as_str().unwrap();
        assert!(file.contains("\nrepl-timestamp-enabled yes\n") && has_archiver(&world));
        assert_eq!(world.status.archive.as_ref().unwrap().location.path(), "redis/shop/cache/archive-u1");

        world.edit(json!({}));
        assert_eq!(world.run(Reason::UpToDate), ["remove cache-archive", "configure cache-0-0"]);
        assert_eq!(objects(&world), before);
        assert!(world.status.archive.is_none() && world.status.condition(RedshankStatus::ARCHIVING).is_none());
    }

    #[test]
    fn the_archiver_runs_as_a_job_would_and_is_selected_by_its_deployment() {
        let template = json!({"spec": {"priorityClassName": "high"}});
        let world = World::serving(archived(json!({"tls": {}, "jobPodTemplate": template})));
        let spec = &world.object(Kind::Deployment, "cache-archive")["spec"];
        let (pod, labels) = (&spec["template"]["spec"], &spec["template"]["metadata"]["labels"]);
        assert_eq!([&pod["priorityClassName"], &pod["restartPolicy"]], ["high", "Always"]);
        assert!(spec["selector"]["matchLabels"].as_object().unwrap().iter().all(|(key, value)| labels[key] == *value));
        assert_eq!(labels[crate::names::JOB_FOR], "cache", "the NetworkPolicy lets it in by this");
        assert!(pod["volumes"].to_string().contains("ca.crt"));
        let recorded = world.object(Kind::ConfigMap, "cache-archive")["data"]["spec.json"].as_str().unwrap();
        assert_eq!(serde_json::from_str::<Value>(recorded).unwrap()["tls"], json!({}));
    }

    #[test]
    fn a_setting_or_a_destination_that_would_break_the_archive_is_refused() {
        let mut world = World::serving(json!({}));
        world.edit(archived(json!({"settings": {"repl-timestamp-enabled": "no"}})));
        assert!(world.settle(Reason::InvalidSetting).contains("spec.archive"));
        world.edit(json!({"archive": {"destination": {"s3": {"bucket": "b"}}}}));
        assert!(world.settle(Reason::InvalidSpec).starts_with("spec.archive.destination: needs"));
        assert!(!has_archiver(&world));
    }

    #[test]
    fn a_window_that_grows_does_not_change_the_status_and_a_store_that_is_down_does_not_change_ready() {
        let mut world = World::serving(archived(json!({})));
        let at = |millis| Timestamp::from_millisecond(millis).unwrap();
        let report = |until, is_current, error: Option<&str>| {
            let windows = vec![Window { from: at(1500), until: at(4500) }, Window { from: at(9000), until: at(until) }];
            Some(Ok(Report { windows, is_current, error: error.map(String::from), ready_shards: vec![0] }))
        };
        let windows = |world: &World| {
            let windows = world.status.archive.iter().flat_map(|it| &it.windows);
            Vec::from_iter(windows.map(|it| (it.from.0.as_second(), it.until.as_ref().map(|it| it.0.as_second()))))
        };
        world.seen.archiver = report(10_000, true, None);
        world.settle(Reason::UpToDate);
        let before = world.status.clone();
        world.seen.archiver = report(20_000, true, None);
        world.pass_seconds(10);
        world.settle(Reason::UpToDate);
        assert_eq!(world.status, before);
        assert_eq!((windows(&world), archiving(&world)), (vec![(2, Some(4)), (9, None)], ("True", "Current")));

        world.events.clear();
        world.seen.archiver = report(20_000, false, Some("the store is down"));
        world.settle(Reason::UpToDate);
        assert_eq!((windows(&world)[1], archiving(&world)), ((9, Some(20)), ("False", "Behind")));
        world.seen.archiver = Some(Err(Silence::NoPod(None)));
        world.settle(Reason::UpToDate);
        assert_eq!((windows(&world)[1], archiving(&world)), ((9, Some(20)), ("False", "ArchiverDown")));
        assert!(world.status.is_ready());
        assert_eq!(world.events, ["NotArchiving"]);
    }

    #[test]
    fn slots_wait_for_the_archive_to_follow_a_new_shard() {
        let mut world = World::serving(cluster(3));
        world.seen.archiver = following(3);
        world.edit(cluster(4));
        assert!(!world.run(Reason::WaitingForArchive).iter().any(|it| it.starts_with("move")));
        world.seen.archiver = following(4);
        world.run(Reason::UpToDate);
        assert_eq!(world.status.archive.unwrap().moves_held_since, None);
    }

    #[test]
    fn slots_wait_only_so_long_and_not_at_all_for_an_archiver_that_is_down() {
        let mut world = World::serving(cluster(3));
        world.seen.archiver = following(3);
        world.edit(cluster(4));
        world.run(Reason::WaitingForArchive);
        world.pass_seconds(120);
        world.run(Reason::UpToDate);

        world.seen.archiver = Some(Err(Silence::NoPod(None)));
        world.edit(cluster(5));
        world.run(Reason::UpToDate);
    }

    #[test]
    fn the_archiver_sleeps_with_the_servers() {
        let spec = |hibernate| archived(json!({"storage": {"size": "1Gi"}, "hibernate": hibernate}));
        let mut world = World::serving(spec(false));
        world.edit(spec(true));
        world.run(Reason::Hibernating);
        assert!(!has_archiver(&world) && archiving(&world) == ("False", "Hibernating"));
        world.edit(spec(false));
        world.run(Reason::UpToDate);
        assert!(has_archiver(&world));
    }
}
