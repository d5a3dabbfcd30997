use redshank_proto::v1::ConfigProblem;
use serde_json::{Value, json};

use super::*;
use crate::{
    admin::AdminError,
    fixtures::World,
    manifest::Kind,
    observe::{Fault, Health},
};

fn with_disk(mut spec: Value) -> Value {
    spec["storage"] = json!({"size": "1Gi"});
    spec
}

/// A serving deployment whose server has just turned down a new setting.
fn with_refused_setting() -> World {
    let mut world = World::serving(json!({}));
    world.edit(json!({"settings": {"hz": "fast"}}));
    world.objections = vec![ConfigProblem { line: 9, setting: "hz".into(), message: "not a number".into() }];
    assert_eq!(world.holds(Reason::InvalidSetting), "spec.settings.hz: not a number");
    world
}

#[test]
fn a_change_is_published_then_announced_and_only_then_restarts_the_pod() {
    let mut world = World::serving(with_disk(json!({})));
    world.edit(with_disk(json!({"settings": {"hz": 20}, "imagePullPolicy": "Never"})));
    assert!(matches!(world.reconcile(), Step::Publish(changes) if changes.len() == 2));
    let Step::Announce(operation) = world.reconcile() else { panic!("the restart is not announced") };
    assert_eq!(world.status.operation.as_ref(), Some(&operation));
    assert_eq!(world.reconcile(), Step::Restart { operation, save_first: true });
    world.start_pod(Health::Serving);
    world.holds(Reason::UpToDate);
    assert_eq!(world.status.operation, None);
}

#[test]
fn a_setting_is_applied_live_unless_it_needs_a_restart() {
    let mut world = World::serving(json!({}));
    world.edit(json!({"settings": {"hz": 20}}));
    assert_eq!(world.run(Reason::UpToDate), ["configure cache-0-0"]);
    world.edit(json!({"settings": {"hz": 20, "databases": 4}}));
    assert_eq!(world.run(Reason::UpToDate), ["restart cache-0-0"]);
}

#[test]
fn a_container_that_restarts_with_a_stale_file_gets_its_settings_again() {
    let mut world = World::serving(json!({}));
    let stale = world.answer().config_digest.clone();
    world.edit(json!({"settings": {"hz": 20}}));
    world.run(Reason::UpToDate);
    world.answer().config_digest = stale;
    assert_eq!(world.run(Reason::UpToDate), ["configure cache-0-0"]);
}

#[test]
fn an_announced_restart_is_dropped_if_the_pod_was_replaced_meanwhile() {
    let mut world = World::serving(json!({}));
    world.edit(json!({"settings": {"hz": 20}, "imagePullPolicy": "Never"}));
    world.reconcile();
    assert!(matches!(world.reconcile(), Step::Announce(_)));
    world.start_pod(Health::Serving);
    world.holds(Reason::UpToDate);
}

#[test]
fn no_pod_is_deleted_before_its_stateful_set_has_seen_the_change() {
    let mut world = World::serving(json!({}));
    world.edit(json!({"settings": {"hz": 20}, "imagePullPolicy": "Never"}));
    world.reconcile();
    world.stateful_set().metadata.generation = Some(2);
    world.stateful_set().body["status"] = json!({"observedGeneration": 1});
    world.holds(Reason::Applying);
}

#[test]
fn a_refused_setting_stays_unpublished_however_long_the_pod_is_down() {
    let mut world = with_refused_setting();
    world.seen.pods.clear();
    world.holds(Reason::InvalidSetting);
    world.pass_seconds(3600);
    world.holds(Reason::InvalidSetting);
}

#[test]
fn taking_back_a_refused_setting_restarts_nothing() {
    let mut world = with_refused_setting();
    world.edit(json!({}));
    world.holds(Reason::UpToDate);
}

#[test]
fn a_change_waits_for_a_starting_pod_but_not_for_ever() {
    let mut world = World::serving(json!({}));
    world.start_pod(Health::Starting);
    world.edit(json!({"settings": {"hz": 20}}));
    world.holds(Reason::WaitingForPod);
    world.pass_seconds(59);
    world.holds(Reason::WaitingForPod);
    world.pass_seconds(1);
    assert!(matches!(world.reconcile(), Step::Publish(_)));
}

#[test]
fn a_pod_that_dies_of_a_setting_names_it_and_is_replaced_once_that_is_corrected() {
    let mut world = World::new(with_disk(json!({"settings": {"hz": "fast"}})));
    world.settle(Reason::WaitingForPod);
    world.seen.trial.as_mut().unwrap().health = Health::Evicted;
    world.settle(Reason::WaitingForPod);
    let output = "starting\n/etc/redshank/redis.conf:9: hz: not a number: fast\n".to_owned();
    world.start_pod(Health::Failing(Fault::Exited { code: 1, output }));
    assert_eq!(world.holds(Reason::InvalidSetting), "spec.settings.hz: not a number: fast");
    world.edit(with_disk(json!({})));
    world.settle(Reason::WaitingForPod);
    assert!(world.seen.pods.is_empty());
}

#[test]
fn a_server_that_cannot_be_asked_is_left_alone() {
    for change in [json!({"settings": {"hz": 20}}), json!({"scheduling": {"priorityClassName": "high"}})] {
        let mut world = World::serving(with_disk(json!({})));
        world.pod().answer = Err(AdminError::Unavailable);
        world.holds(Reason::UpToDate);
        world.edit(with_disk(change));
        world.settle(Reason::ServerUnreachable);
        assert!(!world.seen.pods.is_empty());
    }
}

#[test]
fn a_memory_limit_that_the_data_would_not_fit_is_refused() {
    let mut world = World::serving(with_disk(json!({})));
    world.answer().used_memory_bytes = 100 << 20;
    world.edit(with_disk(json!({"resources": {"limits": {"memory": "64Mi"}}})));
    assert!(world.holds(Reason::InvalidSpec).starts_with("spec.resources.limits.memory: "));
}

#[test]
fn a_new_image_is_published_only_after_its_trial() {
    let mut world = World::serving(json!({}));
    world.edit(json!({"image": "redshank:typo"}));
    world.settle(Reason::TryingImage);
    world.seen.trial.as_mut().unwrap().health = Health::Failing(Fault::ImagePull);
    assert!(world.holds(Reason::InvalidSpec).starts_with("spec.image: redshank:typo cannot be pulled"));

    world.edit(json!({"image": "redshank:2"}));
    world.settle(Reason::TryingImage);
    assert!(!world.seen.pods.is_empty());
    world.seen.trial.as_mut().unwrap().health = Health::Serving;
    world.settle(Reason::WaitingForPod);
    assert!(world.seen.pods.is_empty() && world.seen.trial.is_none());
    world.start_pod(Health::Serving);
    world.holds(Reason::UpToDate);
    assert_eq!(world.status.default_image, None);
}

#[test]
fn a_new_operator_keeps_the_old_default_image_even_if_the_status_is_lost() {
    let mut world = World::serving(json!({}));
    world.default_image = "redshank:2";
    world.status = RedshankStatus::default();
    world.holds(Reason::UpToDate);
    world.seen.pods.clear();
    world.holds(Reason::WaitingForPod);
    assert_eq!(world.status.default_image.as_deref(), Some("redshank:1"));
}

#[test]
fn an_operator_that_builds_pods_differently_restarts_none() {
    let mut world = World::serving(json!({}));
    world.stateful_set().body["spec"]["template"]["spec"]["terminationGracePeriodSeconds"] = json!(30);
    assert!(matches!(world.reconcile(), Step::Publish(_)));
    world.holds(Reason::UpToDate);
}

#[test]
fn a_default_image_that_never_arrived_gives_way_to_a_corrected_one() {
    let mut world = World::new(json!({}));
    world.settle(Reason::WaitingForPod);
    world.start_pod(Health::Failing(Fault::ImagePull));
    world.holds(Reason::PodFailing);
    world.default_image = "registry/redshank:1";
    world.settle(Reason::WaitingForPod);
    world.start_pod(Health::Serving);
    world.holds(Reason::UpToDate);
    assert_eq!(world.status.default_image.as_deref(), Some("registry/redshank:1"));
}

#[test]
fn a_lost_password_is_reported_and_not_generated_again() {
    let mut world = World::serving(json!({}));
    world.seen.secrets.0.remove("cache-auth");
    assert!(world.holds(Reason::SecretMissing).contains("cache-auth"));
    world.put_secret("cache-auth", "password", "generated");
    world.holds(Reason::UpToDate);
}

#[test]
fn a_named_password_secret_is_never_generated() {
    let mut world = World::new(json!({"auth": {"passwordSecret": {"name": "mine"}}}));
    assert!(world.settle(Reason::SecretMissing).starts_with("spec.auth.passwordSecret: Secret mine"));
}

#[test]
fn somebody_elses_secret_does_not_become_the_password() {
    let mut world = World::new(json!({}));
    world.put_secret("cache-auth", "password", "theirs");
    world.seen.secrets.0.get_mut("cache-auth").unwrap().0 = Default::default();
    assert!(world.settle(Reason::NameConflict).contains("Secret cache-auth"));
}

#[test]
fn an_orphan_is_taken_back_only_with_the_operators_labels() {
    let mut world = World::serving(json!({}));
    world.stateful_set().metadata.owner_references.as_mut().unwrap()[0].uid = "another".into();
    world.holds(Reason::NameConflict);
    world.stateful_set().metadata.owner_references = None;
    world.holds(Reason::UpToDate);
    world.stateful_set().metadata.labels = None;
    assert!(world.holds(Reason::NameConflict).contains("StatefulSet cache-0"));
}

#[test]
fn a_service_is_repaired_while_the_spec_is_refused() {
    let mut world = with_refused_setting();
    world.seen.objects.remove(&(Kind::Service, "cache".to_owned()));
    assert!(matches!(world.reconcile(), Step::Publish(changes) if changes.len() == 1 && changes[0].name == "cache"));
    world.holds(Reason::InvalidSetting);
}
