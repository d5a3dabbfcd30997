//! A deployment among other people's rules: admission, lost statuses, refused steps, and the changes that need no restart.

use redshank_proto::v1::ConfigProblem;
use serde_json::{Value, json};

use super::Step;
use crate::{
    api::{RedshankStatus, RestorePhase, TlsMode},
    fixtures::{World, names, server},
    job::state::Outcome,
    manifest::text_digest,
    names::{MOUNTS_TLS, Set},
    observe::{Fault, Health},
    progress::Reason,
    secrets::certificates,
};

const NOTHING: [&str; 0] = [];

fn with(mut spec: Value, more: Value) -> Value {
    k8s_openapi::DeepMerge::merge_from(&mut spec, more);
    spec
}

fn sentinel(more: Value) -> Value {
    with(json!({"topology": "Sentinel"}), more)
}

fn disk(more: Value) -> Value {
    with(json!({"storage": {"size": "1Gi"}}), more)
}

fn add_claim(world: &mut World, pod: &str, spec: Value) {
    let status = spec.get("volumeName").map(|_| json!({"capacity": {"storage": "1Gi"}}));
    let spec = with(spec, json!({"resources": {"requests": {"storage": "1Gi"}}}));
    let claim = json!({"metadata": {"name": format!("data-{pod}")}, "spec": spec, "status": status});
    world.seen.claims.push(serde_json::from_value(claim).unwrap());
}

fn holds(world: &World, condition: &str) -> bool {
    world.status.condition(condition).is_some_and(|it| it.status == "True")
}

fn config(world: &World) -> &str {
    world.seen.published_config(&names()).unwrap()
}

#[test]
fn what_admission_changes_or_drops_is_not_applied_again() {
    let mut world = World::new(json!({"topology": "Cluster", "shards": 2}));
    world.mutation = |object| {
        if let Some(pod) = object.pointer_mut("/spec/template/spec") {
            pod["affinity"] = json!({});
            pod["containers"][0]["resources"] = json!({"requests": {"cpu": "250m"}});
            pod["containers"][0]["image"] = json!("mirror/redshank:1");
        }
    };
    world.run(Reason::UpToDate);
    world.seen.verdicts = Default::default();
    world.holds(Reason::UpToDate);
}

#[test]
fn no_step_that_fails_for_ever_holds_up_a_cold_start() {
    let failures: [fn(&Step) -> bool; 3] = [
        |step| matches!(step, Step::Publish(_)),
        |step| matches!(step, Step::Amend(_)),
        |step| matches!(step, Step::SetRoster { .. }),
    ];
    for refuses in failures {
        let mut world = World::serving(sentinel(json!({})));
        world.edit(sentinel(json!({"inheritedMetadata": {"labels": {"team": "shop"}}})));
        world.refuses = Some(refuses);
        world.lose_all_pods();
        world.run(Reason::InvalidSpec);
        assert!(holds(&world, "Ready") && holds(&world, "Stalled") && !holds(&world, "Reconciling"));
        assert_eq!(world.pod().role_label(), Some("primary"));
    }
}

#[test]
fn a_refused_pod_is_named_with_its_field() {
    let mut world = World::serving(json!({}));
    world.seen.pods.clear();
    world.seen.refused_pod = Some((Set::SERVERS, "exceeded quota: small".into()));
    assert!(world.holds(Reason::PodFailing).starts_with("Pod cache-0-0 is refused; change spec.resources"));
}

#[test]
fn a_bad_setting_of_a_new_deployment_starts_no_member() {
    let mut world = World::new(json!({"settings": {"hz": "fast"}}));
    world.settle(Reason::WaitingForPod);
    let output = "/etc/redshank/redis.conf:9: hz: not a number\n".to_owned();
    world.seen.trial.as_mut().unwrap().health = Health::Failing(Fault::Exited { code: 1, output });
    assert_eq!(world.holds(Reason::InvalidSetting), "spec.settings.hz: not a number");
    assert!(world.seen.shards(&names()).is_empty());
}

#[test]
fn the_claim_of_a_member_that_is_down_grows() {
    let mut world = World::serving(sentinel(disk(json!({}))));
    add_claim(&mut world, "cache-0-2", json!({"volumeName": "v"}));
    world.silence(server(2), Health::Failing(Fault::Exited { code: 1, output: "No space left".into() }));
    world.edit(sentinel(json!({"storage": {"size": "2Gi"}})));
    assert_eq!(world.run(Reason::PodFailing), ["amend data-cache-0-2"]);
}

#[test]
fn a_missing_class_is_named_and_only_a_claim_with_no_volume_is_dropped() {
    let claims = [
        (json!({}), true),
        (json!({"volumeName": "v"}), false),
        (json!({"dataSource": {"kind": "a", "name": "b"}}), false),
    ];
    for (claim, is_dropped) in claims {
        let class = |name| disk(json!({"storage": {"storageClassName": name}}));
        let mut world = World::serving(class("fats"));
        add_claim(&mut world, "cache-0-0", with(claim, json!({"storageClassName": "fats"})));
        world.seen.missing_classes.insert("fats".into());
        world.start_pod(Health::Failing(Fault::Unschedulable("unbound".into())));
        assert_eq!(world.settle(Reason::PodFailing).contains("there is no StorageClass fats"), is_dropped);
        world.edit(class("fast"));
        world.settle(Reason::PodFailing);
        world.stateful_set().metadata.creation_timestamp = Some(crate::status::time(world.now()));
        world.settle(if is_dropped { Reason::WaitingForPod } else { Reason::PodFailing });
        assert_eq!(world.seen.claims.is_empty(), is_dropped);
    }
}

#[test]
fn a_restore_is_recalled_from_its_volumes_and_not_from_one_that_is_left_over() {
    let spec = disk(json!({"restore": {"file": {"volume": {"claimName": "dumps"}}}}));
    let mut world = World::new(spec);
    ["cache-0-0", "cache-0-1"].into_iter().for_each(|pod| add_claim(&mut world, pod, json!({"volumeName": "v"})));
    world.run(Reason::Restoring);
    world.seen.restore_job.as_mut().unwrap().outcome = Outcome::Succeeded(None);
    world.run(Reason::UpToDate);
    (world.answer().keys, world.status) = (Some(7), RedshankStatus::default());
    world.holds(Reason::UpToDate);
    assert_eq!(world.status.restore_phase(), Some(RestorePhase::Complete));

    world.seen.claims[0].metadata.deletion_timestamp = Some(crate::status::time(world.now()));
    world.status = RedshankStatus::default();
    world.reconcile();
    assert_eq!(world.status.restore_phase(), None);

    world.seen.claims.remove(0);
    (world.answer().keys, world.status) = (Some(0), RedshankStatus::default());
    assert_eq!(world.run(Reason::Restoring).last().unwrap(), "launch cache-restore");
}

#[test]
fn a_setting_that_a_client_has_changed_is_put_back_with_an_event() {
    let mut world = World::serving(json!({"settings": {"appendonly": "yes"}}));
    world.answer().changed_settings = vec!["appendonly".into()];
    assert_eq!(world.run(Reason::UpToDate), ["put back appendonly"]);
    assert!(world.events.contains(&"SettingsRestored".to_owned()));
}

#[test]
fn inherited_labels_come_and_go_with_no_restart() {
    let mut world = World::serving(disk(json!({})));
    add_claim(&mut world, "cache-0-0", json!({"volumeName": "v"}));
    for labels in [json!({"team": "shop"}), json!({})] {
        world.edit(disk(json!({"inheritedMetadata": {"labels": labels}})));
        assert_eq!(world.run(Reason::UpToDate), NOTHING);
        let seen = &world.seen;
        let all = seen.objects.values().map(|it| &it.metadata).chain(seen.secrets.0.values().map(|it| &it.0));
        for metadata in all.chain([&seen.pods[&server(0)].metadata, &seen.claims[0].metadata]) {
            assert_eq!(json!(metadata.labels)["team"], labels["team"], "{:?}", metadata.name);
        }
    }
    assert_eq!(json!(world.seen.claims[0].metadata.annotations)["argocd.argoproj.io/sync-options"], "Prune=false");
}

fn limited(memory: &str) -> Value {
    disk(json!({"resources": {"limits": {"memory": memory}}, "settings": {"maxmemory-policy": "allkeys-lru"}}))
}

#[test]
fn maxmemory_stays_below_the_limit_through_a_resize() {
    let mut world = World::serving(limited("256Mi"));
    world.pod().sizing.memory_limit = Some(256 << 20);
    world.edit(limited("512Mi"));
    assert_eq!(world.run(Reason::UpToDate), ["resize cache-0-0", "configure cache-0-0"]);
    world.answer().used_memory_bytes = 300 << 20;
    world.edit(limited("128Mi"));
    assert_eq!(world.run(Reason::WaitingForPod), ["configure cache-0-0"]);
    world.answer().used_memory_bytes = 96 << 20;
    assert_eq!(world.run(Reason::UpToDate), ["resize cache-0-0"]);
}

#[test]
fn a_shrink_stops_at_the_first_member_that_it_harms_and_takes_the_primary_last() {
    let mut world = World::serving(sentinel(limited("256Mi")));
    world.elect(server(2));
    world.seen.pods.values_mut().for_each(|pod| pod.sizing.memory_limit = Some(256 << 20));
    world.edit(sentinel(limited("128Mi")));
    assert!((0..20).any(|_| matches!(world.reconcile(), Step::Resize { pod, .. } if pod.name == "cache-0-1")));
    world.reconcile();
    world.silence(server(1), Health::Failing(Fault::OutOfMemory));
    world.log.clear();
    assert_eq!(world.run(Reason::PodFailing), NOTHING);
}

#[test]
fn a_resize_that_does_not_happen_becomes_a_restart() {
    let mut world = World::serving(limited("256Mi"));
    world.pod().sizing.is_pending = true;
    world.edit(limited("512Mi"));
    assert_eq!(world.run(Reason::Resizing), ["resize cache-0-0"]);
    world.pass_seconds(60);
    assert_eq!(world.run(Reason::UpToDate), ["restart cache-0-0"]);
}

#[test]
fn a_deployment_wakes_at_its_old_size_even_to_a_refused_spec() {
    let mut world = World::serving(sentinel(disk(json!({}))));
    world.edit(sentinel(disk(json!({"hibernate": true, "replicas": 0}))));
    assert_eq!(world.run(Reason::Hibernating), ["amend cache-sentinel", "amend cache-0"]);
    assert!(world.seen.pods.is_empty() && !holds(&world, "Progressing") && world.status.condition("Ready").is_none());
    world.lose_all_pods();
    world.edit(sentinel(disk(json!({"settings": {"port": 1}}))));
    world.run(Reason::InvalidSetting);
    assert!(world.seen.pods.len() == 6 && holds(&world, "Ready"));
}

#[test]
fn a_server_that_does_not_save_yet_is_told_to_before_it_hibernates() {
    let mut world = World::serving(disk(json!({"settings": {"save": ""}})));
    world.edit(disk(json!({"hibernate": true, "settings": {"save": ""}})));
    assert_eq!(world.run(Reason::InvalidSpec), NOTHING);
    world.edit(disk(json!({"hibernate": true})));
    assert_eq!(world.run(Reason::Hibernating), ["configure cache-0-0", "amend cache-0"]);
}

#[test]
fn tls_goes_on_and_off_one_step_at_a_time_and_waits_for_every_member() {
    let mut world = World::serving(sentinel(json!({})));
    let configured = |log: Vec<String>| log.iter().filter(|line| *line == "configure cache-0-0").count();
    let absent = world.member(server(2)).clone();
    world.silence(server(2), Health::Serving);
    world.edit(sentinel(json!({"tls": {}})));
    world.run(Reason::ServerUnreachable);
    assert!(!config(&world).contains("tls-port"));

    *world.member(server(2)) = absent;
    assert_eq!(configured(world.run(Reason::UpToDate)), 3);
    assert_eq!(
        (world.status.tls.unwrap().mode, &*world.secret("cache-connection", "ssl")),
        (TlsMode::Required, "true")
    );
    world.status = RedshankStatus::default();
    world.edit(sentinel(json!({})));
    assert_eq!(configured(world.run(Reason::UpToDate)), 3);
    assert_eq!((world.status.tls, world.seen.secrets.get("cache-credentials", "tls.key")), (None, None));
    assert_eq!(world.seen.secrets.get("cache-connection", "ca.crt"), None);
}

#[test]
fn a_pod_that_cannot_see_a_certificate_is_replaced_only_by_one_that_can_use_it() {
    let mut world = World::serving(json!({}));
    world.pod().metadata.annotations.as_mut().unwrap().remove(MOUNTS_TLS);
    world.holds(Reason::UpToDate);
    world.edit(json!({"tls": {"mode": "Accepted"}}));
    world.objections = vec![ConfigProblem { line: 9, setting: "tls-optional".into(), message: "unknown".into() }];
    assert_eq!(world.run(Reason::InvalidSetting), ["issue a certificate"]);
    world.edit(json!({"tls": {"mode": "Accepted"}, "image": "redshank:2"}));
    assert_eq!(world.run(Reason::UpToDate), ["restart cache-0-0"]);
}

#[test]
fn a_public_certificate_reaches_a_member_only_once_that_has_its_own() {
    let mut world = World::serving(json!({"tls": {}}));
    let report = |world: &mut World, files: &[&str]| {
        let joined: String = files.iter().map(|file| world.secret("cache-credentials", file)).collect();
        world.answer().tls_digest = text_digest(joined);
    };
    let files = ["tls.crt", "tls.key", "ca.crt", "member.crt", "member.key"];
    report(&mut world, &files[..3]);
    let authority = certificates::add_authority(None, world.now()).ok();
    let public = certificates::issue(authority.as_ref(), &["cache.example.com".into()], world.now()).unwrap();
    world.seen.secrets.0.insert("public".into(), (Default::default(), public.clone().with("ca.crt", "")));
    let is_shown = |world: &World| world.seen.secrets.get("cache-credentials", "tls.crt") == public.get("tls.crt");
    world.edit(json!({"tls": {"secretName": "public"}}));
    world.run(Reason::WaitingForPod);
    assert!(!is_shown(&world) && config(&world).contains("tls-member-cert-file"));

    report(&mut world, &files);
    world.reconcile();
    assert!(is_shown(&world));
    world.run(Reason::WaitingForPod);
    report(&mut world, &files);
    world.run(Reason::UpToDate);
    assert!(is_shown(&world) && world.seen.secrets.get("cache-connection", "ca.crt").is_none());
}

#[test]
fn each_user_has_a_connection_secret_for_as_long_as_it_exists() {
    let mut world =
        World::new(json!({"auth": {"users": [{"name": "app", "rules": "+get", "passwordSecret": {"name": "app"}}]}}));
    world.put_secret("app", "password", "secret");
    world.seen.user_objections = Some(Vec::new());
    world.run(Reason::UpToDate);
    assert_eq!(world.secret("cache-connection-app", "uri"), "redis://app:secret@cache.shop.svc:6379");
    world.edit(json!({"auth": {"allowAnonymous": true}}));
    assert_eq!(world.run(Reason::UpToDate), ["remove cache-connection-app"]);
    assert_eq!(world.secret("cache-connection", "uri"), "redis://cache.shop.svc:6379");
    assert!(world.secret("cache-credentials", "users.acl").lines().next().unwrap().ends_with(" nopass"));
}

#[test]
fn a_node_is_told_its_zone_and_its_full_name() {
    let mut world = World::serving(json!({"topology": "Cluster", "shards": 2}));
    world.platform.cluster_domain = Some("corp.test".into());
    world.pod().zone = Some("a".into());
    let Step::Configure { pods, .. } =
        (0..3).map(|_| world.reconcile()).find(|it| matches!(it, Step::Configure { .. })).unwrap()
    else {
        unreachable!()
    };
    assert_eq!(
        pods[0].1,
        "cluster-announce-hostname cache-0-0.cache-members.shop.svc.corp.test\navailability-zone \"a\"\n"
    );
    assert_eq!(world.secret("cache-connection", "host"), "cache.shop.svc.corp.test");
}

/// Each shard's two pods are on these nodes, whose first letter is their zone.
fn placed(places: &[[&str; 2]]) -> World {
    let mut world = World::serving(json!({"topology": "Cluster", "shards": places.len()}));
    for (seat, pod) in &mut world.seen.pods {
        let node = places[seat.set.shard().unwrap() as usize][seat.ordinal as usize];
        (pod.node, pod.zone) = (Some(node.to_owned()), Some(node[..1].to_owned()));
    }
    world
}

fn promotions(world: &mut World) -> Vec<String> {
    let log = world.run(Reason::UpToDate);
    log.iter().filter_map(|line| Some(line.strip_prefix("promote ")?.split(' ').next()?.to_owned())).collect()
}

#[test]
fn primaries_are_spread_over_nodes_and_then_zones_unless_a_user_has_placed_them() {
    assert_eq!(promotions(&mut placed(&[["a", "b"], ["a", "b"], ["b", "c"]])), ["cache-2-1", "cache-0-1"]);
    assert_eq!(promotions(&mut placed(&[["a1", "b1"], ["a2", "a1"], ["c", "a2"]])), ["cache-0-1"]);
    assert_eq!(promotions(&mut placed(&[["a", "b"], ["a", "b"], ["b", "a"]])), NOTHING);
    let mut world = placed(&[["a", "b"], ["b", "b"]]);
    world.request(server(1), "promote");
    assert_eq!(promotions(&mut world), ["cache-0-1"]);
    assert_eq!(world.status.selector.as_deref().map(|it| it.ends_with("redshank.io/role=primary")), Some(true));
}
