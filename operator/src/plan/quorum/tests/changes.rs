//! A user changes a deployment that has a quorum.

use redshank_proto::v1::{QuorumMember, QuorumState};
use serde_json::json;

use super::*;
use crate::{build, fixtures::server, manifest::Kind, observe::Health, plan::Step};

fn with_replicas(replicas: u32) -> Value {
    quorum(sentinel(json!({"replicas": replicas})))
}

fn larger() -> Value {
    json!({"resources": {"limits": {"memory": "1Gi"}}})
}

#[test]
fn members_are_removed_one_at_a_time_before_their_pods_and_readmitted_with_them() {
    let mut world = World::serving(with_replicas(4));
    assert_eq!(margins(&world), [(5, Some(2))]);
    world.edit(with_replicas(2));
    assert_eq!(run(&mut world, Reason::UpToDate), ["dismiss cache-0-4", "dismiss cache-0-3", "scale cache-0 to 3"]);
    assert_eq!(margins(&world), [(3, Some(1))]);
    world.edit(with_replicas(3));
    assert_eq!(run(&mut world, Reason::UpToDate), ["scale cache-0 to 4", "readmit cache-0-3"]);
    assert_eq!(margins(&world), [(4, Some(1))]);
}

#[test]
fn a_primary_that_is_scaled_away_removes_the_absent_first_and_hands_over() {
    let mut world = World::serving(with_replicas(5));
    world.elect(server(5));
    world.run(Reason::UpToDate);
    world.silence(server(3), Health::Starting);
    world.agree();
    world.edit(with_replicas(2));
    assert_eq!(
        run(&mut world, Reason::UpToDate),
        [
            "dismiss cache-0-3",
            "dismiss cache-0-4",
            "switch over from cache-0-5",
            "dismiss cache-0-5",
            "scale cache-0 to 3"
        ]
    );
}

#[test]
fn a_scale_in_that_is_taken_back_half_way_readmits() {
    let mut world = World::serving(with_replicas(4));
    world.edit(with_replicas(2));
    assert!((0..5).any(|_| matches!(world.reconcile(), Step::SetQuorumMember { .. })));
    world.edit(with_replicas(4));
    assert_eq!(run(&mut world, Reason::UpToDate), ["dismiss cache-0-4", "readmit cache-0-4"]);
}

#[test]
fn no_pod_is_scaled_away_while_its_primary_cannot_remove_it() {
    let mut world = World::serving(with_replicas(3));
    world.quorum(server(0)).set_state(QuorumState::Waiting);
    world.edit(with_replicas(2));
    world.settle(Reason::WaitingForQuorum);
    assert_eq!(world.log, NOTHING);
}

#[test]
fn a_member_that_was_admitted_just_as_its_pod_went_is_removed() {
    let mut world = three_members();
    let ghost = QuorumMember { host: names().host(server(3)), port: 6379, current: false };
    world.quorum(server(0)).members.push(ghost);
    assert_eq!(run(&mut world, Reason::UpToDate), ["dismiss cache-0-3"]);
}

#[test]
fn each_shard_of_a_cluster_removes_its_own_and_a_whole_shard_needs_nothing() {
    let mut world = World::serving(quorum(cluster(3, json!({"replicas": 3}))));
    world.edit(quorum(cluster(2, json!({}))));
    let log = run(&mut world, Reason::UpToDate);
    let dismissed: Vec<_> = log.iter().filter(|entry| entry.starts_with("dismiss")).collect();
    assert_eq!(dismissed, ["dismiss cache-0-3", "dismiss cache-1-3"]);
    assert_eq!(margins(&world), [(3, Some(1)); 2]);
}

#[test]
fn a_roll_waits_until_the_last_pod_counts_again() {
    let mut world = three_members();
    world.edit(quorum(sentinel(larger())));
    world.settle(Reason::WaitingForPod);
    world.tend_pods();
    world.agree();
    world.quorum(server(0)).members[2].current = false;
    assert_eq!(world.settle(Reason::WaitingForQuorum), "Waiting for pod cache-0-2 to count in its quorum");
    assert_eq!(
        run(&mut world, Reason::UpToDate),
        ["restart cache-0-2", "restart cache-0-1", "switch over from cache-0-0", "restart cache-0-0"]
    );
}

#[test]
fn a_roll_takes_nobody_down_with_no_margin() {
    for topology in [sentinel, |fields| cluster(2, fields)] {
        let mut world = World::serving(quorum(topology(json!({}))));
        world.quorum(server(0)).margin = Some(0);
        world.edit(quorum(topology(larger())));
        assert_eq!(world.settle(Reason::WaitingForQuorum), "Waiting until the quorum can do without pod cache-0-2");
        assert_eq!(world.log, NOTHING);
    }
}

#[test]
fn a_roll_begins_with_a_pod_that_does_not_count() {
    let mut world = three_members();
    world.says(server(1)).quorum = None;
    world.agree();
    world.edit(quorum(sentinel(larger())));
    assert_eq!(run(&mut world, Reason::UpToDate)[..2], ["restart cache-0-1", "restart cache-0-2"]);
}

#[test]
fn a_request_for_a_switchover_waits_for_a_margin() {
    let mut world = three_members();
    world.quorum(server(0)).margin = Some(0);
    world.request(server(0), "step-down");
    world.settle(Reason::UpToDate);
    assert_eq!(world.log, NOTHING);
    assert_eq!(run(&mut world, Reason::UpToDate), ["switch over from cache-0-0"]);
}

#[test]
fn no_slot_moves_to_a_new_shard_before_it_serves_and_the_rest_stay_ready() {
    let mut world = World::serving(quorum(cluster(2, json!({}))));
    world.edit(quorum(cluster(3, json!({}))));
    world.settle(Reason::WaitingForPod);
    world.tend_pods();
    world.agree();
    while world.says(at(2, 0)).quorum.as_ref().unwrap().state() != QuorumState::Serving {
        assert!(!matches!(world.reconcile(), Step::Hold(_)));
    }
    world.quorum(at(2, 0)).set_state(QuorumState::Unfounded);
    let message = world.settle(Reason::WaitingForQuorum);
    assert_eq!(message, "Pod cache-2-0 refuses reads and writes until two replicas follow it");
    assert!(readiness(&world) == "Serving" && is_in_effect(&world));
    assert!(!world.log.iter().any(|entry| entry.starts_with("move")));
    world.run(Reason::UpToDate);
    assert_eq!(margins(&world), [(3, Some(1)); 3]);
}

#[test]
fn a_drain_takes_no_pod_that_is_not_ready_from_a_shard_that_lacks_another() {
    let world = three_members();
    let policy = |set| &world.object(Kind::PodDisruptionBudget, set)["spec"]["unhealthyPodEvictionPolicy"];
    assert_eq!([policy("cache-0"), policy("cache-sentinel")], ["IfHealthyBudget", "AlwaysAllow"]);
}

#[test]
fn copies_with_no_disk_must_spread_and_those_with_one_should() {
    let rule = |fields| {
        let world = World::serving(quorum(sentinel(fields)));
        let pod = &world.object(Kind::StatefulSet, "cache-0")["spec"]["template"]["spec"];
        pod["topologySpreadConstraints"][0]["whenUnsatisfiable"].clone()
    };
    assert_eq!(rule(json!({})), "DoNotSchedule");
    assert_eq!(rule(json!({"storage": {"size": "1Gi"}})), "ScheduleAnyway");
    assert!(rule(json!({"scheduling": {"topologySpreadConstraints": []}})).is_null());
}

#[test]
fn a_trial_pod_needs_no_quorum() {
    let course = build::Course { wanted: Durability::Quorum, filed: Durability::Quorum };
    let spec = serde_json::from_value(quorum(sentinel(json!({})))).unwrap();
    let stance = build::Stance { platform: &Default::default(), durability: course, tls: Default::default() };
    let desired = build::desired(&names(), &spec, "redshank:1", &stance).unwrap();
    assert!(config::has_quorum(&desired.servers.config.text));
    assert!(!build::trial(&names(), &desired, None).body.to_string().contains("durability"));
}
