//! Passwords, certificates, volumes and the NetworkPolicy of a deployment that serves.

use redshank_proto::v1::ConfigProblem;
use serde_json::{Value, json};

use crate::{
    fixtures::World,
    manifest::{Kind, text_digest},
    progress::Reason,
};

fn line_of(world: &World, file: &str, user: &str) -> Option<String> {
    world
        .secret("cache-credentials", file)
        .lines()
        .find(|line| line.starts_with(&format!("user {user} ")))
        .map(String::from)
}

fn accepts(world: &World, user: &str, password: &str) -> bool {
    line_of(world, "users.acl", user).is_some_and(|line| line.contains(&format!("#{}", text_digest(password))))
}

#[test]
fn an_old_password_works_for_the_grace_period_and_applications_learn_the_new_one_last() {
    let mut world = World::serving(json!({"auth": {"rotationGraceSeconds": 60}}));
    world.answer().users_digest = text_digest(world.secret("cache-credentials", "users.acl"));
    world.put_secret("cache-auth", "password", "new/one\n");
    assert_eq!(world.run(Reason::WaitingForPod), ["prompt cache-0-0"]);
    assert!(accepts(&world, "default", "generated") && accepts(&world, "default", "new/one"));
    assert_eq!(world.secret("cache-connection", "password"), "generated");

    world.answer().users_digest = text_digest(world.secret("cache-credentials", "users.acl"));
    world.pass_seconds(59);
    assert_eq!(world.run(Reason::UpToDate), [""; 0]);
    assert_eq!(world.secret("cache-connection", "uri"), "redis://default:new%2Fone@cache.shop.svc:6379");
    assert!(accepts(&world, "default", "generated") && world.status.old_passwords_expire.is_some());

    world.pass_seconds(1);
    world.run(Reason::WaitingForPod);
    assert!(!accepts(&world, "default", "generated") && accepts(&world, "default", "new/one"));
    assert_eq!(world.status.old_passwords_expire, None);
}

#[test]
fn rules_reach_the_pods_only_once_a_server_has_accepted_them() {
    let spec =
        |rules: &str| json!({"auth": {"users": [{"name": "app", "rules": rules, "passwordSecret": {"name": "app"}}]}});
    let mut world = World::new(spec("+get"));
    assert!(world.settle(Reason::SecretMissing).starts_with("spec.auth.users[0].passwordSecret: "));
    world.put_secret("app", "password", "secret");
    world.run(Reason::WaitingForPod);
    assert_eq!(line_of(&world, "users.acl", "app"), None);

    world.seen.user_objections = Some(Vec::new());
    world.run(Reason::UpToDate);
    assert!(
        accepts(&world, "app", "secret") && !line_of(&world, "sentinel-users.acl", "app").unwrap().contains("+get ")
    );

    world.edit(spec("+gett"));
    world.seen.user_objections =
        Some(vec![ConfigProblem { line: 1, setting: "aclfile".into(), message: "unknown".into() }]);
    assert_eq!(world.settle(Reason::InvalidSpec), "spec.auth.users[0].rules: unknown");
    assert!(line_of(&world, "users.acl", "app").unwrap().starts_with("user app +get resetpass on #"));

    world.edit(spec("+get\nuser evil on nopass"));
    assert!(world.settle(Reason::InvalidSpec).starts_with("spec.auth.users[0]: "));
}

#[test]
fn the_operators_certificate_is_renewed_in_time_with_no_restart() {
    let mut world = World::serving(json!({"tls": {}}));
    let (certificate, authority) =
        (world.secret("cache-credentials", "tls.crt"), world.secret("cache-connection", "ca.crt"));
    world.pass_seconds(59 * 86_400);
    assert_eq!(world.run(Reason::UpToDate), [""; 0]);
    world.pass_seconds(86_400);
    assert_eq!(world.run(Reason::UpToDate), ["issue a certificate"]);
    assert_ne!(world.secret("cache-credentials", "tls.crt"), certificate);
    assert_eq!(world.secret("cache-connection", "ca.crt"), authority);
}

#[test]
fn a_broken_certificate_never_reaches_the_pods() {
    let mut world = World::serving(json!({"tls": {}}));
    let before = world.secret("cache-credentials", "tls.crt");
    world.put_secret("own", "tls.crt", "half a file");
    world.edit(json!({"tls": {"secretName": "own"}}));
    assert_eq!(world.settle(Reason::InvalidSpec), "spec.tls: Secret own: tls.crt holds no PEM certificate");
    assert_eq!(world.secret("cache-credentials", "tls.crt"), before);
}

fn stored(storage: Value) -> World {
    let mut world = World::serving(json!({"storage": {"size": "1Gi"}}));
    let claim = json!({
        "metadata": {"name": "data-cache-0-0"},
        "spec": {"resources": {"requests": {"storage": "1Gi"}}},
        "status": {"capacity": {"storage": "1Gi"}},
    });
    world.seen.claims.push(serde_json::from_value(claim).unwrap());
    world.edit(json!({"storage": storage}));
    world
}

#[test]
fn a_volume_grows_under_its_pod_and_never_shrinks() {
    let mut world = stored(json!({"size": "2Gi"}));
    let before = world.stateful_set().body.clone();
    assert_eq!(world.run(Reason::GrowingVolumes), ["amend data-cache-0-0"]);
    assert_eq!(world.stateful_set().body, before);
    world.edit(json!({"storage": {"size": "1Gi"}}));
    assert_eq!(world.settle(Reason::InvalidSpec), "spec.storage.size: the volumes have 2Gi, and cannot shrink");
}

#[test]
fn volumes_go_with_the_resource_only_while_the_spec_says_so() {
    let mut world = stored(json!({"size": "1Gi", "whenDeleted": "Delete"}));
    let owners = |world: &World| world.seen.claims[0].metadata.owner_references.iter().flatten().count();
    world.run(Reason::UpToDate);
    assert_eq!(owners(&world), 1);
    world.edit(json!({"storage": {"size": "1Gi"}}));
    world.run(Reason::UpToDate);
    assert_eq!(owners(&world), 0);
}

#[test]
fn no_clients_means_nobody_and_not_everybody() {
    let mut world = World::serving(json!({"networkPolicy": {"clients": []}}));
    let rules = world.object(Kind::NetworkPolicy, "cache-ingress")["spec"]["ingress"].as_array().unwrap().clone();
    let open: Vec<_> = rules.iter().filter(|rule| rule["from"].as_array().is_none_or(Vec::is_empty)).collect();
    assert_eq!(open, [&json!({"ports": [{"port": 9121, "protocol": "TCP"}]})]);
    world.edit(json!({}));
    assert_eq!(world.run(Reason::UpToDate), ["remove cache-ingress"]);
}

#[test]
fn no_slot_moves_during_a_backup() {
    let mut world = World::serving(json!({"topology": "Cluster", "shards": 3}));
    world.seen.backup_under_way = Some("monday-backup-1".into());
    world.edit(json!({"topology": "Cluster", "shards": 2}));
    world.run(Reason::WaitingForBackup);
    assert_eq!(world.status.slots_to_move, Some(5461));
    world.seen.backup_under_way = None;
    world.run(Reason::UpToDate);
    assert_eq!(world.status.shards, Some(2));
}
