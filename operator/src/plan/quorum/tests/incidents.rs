//! Members of a quorum fail.

use serde_json::json;

use super::*;
use crate::{api::OperationType, fixtures::server, observe::Health};

fn restart_blank(world: &mut World, seats: [Seat; 2]) {
    seats.into_iter().for_each(|seat| world.start(seat, Health::Serving));
    world.agree();
}

fn forcings(world: &World) -> usize {
    world.events.iter().filter(|reason| *reason == "QuorumForced").count()
}

#[test]
fn one_member_away_leaves_it_ready_and_two_do_not() {
    for spec in [sentinel(json!({})), cluster(2, json!({}))] {
        let mut world = World::serving(quorum(spec));
        world.silence(server(2), Health::Starting);
        assert_eq!(run(&mut world, Reason::WaitingForPod), NOTHING);
        assert_eq!((readiness(&world), margins(&world)[0]), ("Serving", (3, Some(0))));
        world.silence(server(1), Health::Starting);
        assert_eq!(run(&mut world, Reason::WaitingForPod), NOTHING);
        assert_eq!((readiness(&world), margins(&world)[0]), ("NoQuorum", (3, None)));
        assert!(is_in_effect(&world) && is_filed(&world));
    }
}

#[test]
fn a_lost_quorum_is_forced_after_that_is_announced_with_a_warning() {
    for spec in [sentinel(json!({})), cluster(2, json!({}))] {
        let mut world = World::serving(quorum(spec));
        restart_blank(&mut world, [server(1), server(2)]);
        world.reconcile();
        assert_eq!(world.status.operation.as_ref().map(|it| it.type_), Some(OperationType::ForceQuorum));
        assert!(world.log.is_empty() && forcings(&world) == 1 && world.status.quorums[0].state == "Lost");
        assert_eq!(run(&mut world, Reason::UpToDate), ["force cache-0-0"]);
        let forced: Vec<_> =
            world.status.quorums.iter().filter(|it| it.forced_at.is_some()).map(|it| it.shard).collect();
        assert_eq!((forced, forcings(&world)), (vec![0], 1));
    }
}

#[test]
fn a_lost_quorum_is_not_forced_while_a_pod_does_not_answer() {
    let mut world = three_members();
    restart_blank(&mut world, [server(1), server(2)]);
    world.silence(server(2), Health::Serving);
    world.settle(Reason::ServerUnreachable);
    assert!(world.log.is_empty() && forcings(&world) == 0);
}

#[test]
fn a_lost_quorum_is_forced_under_a_spec_that_is_refused_but_not_while_paused() {
    let mut world = three_members();
    restart_blank(&mut world, [server(1), server(2)]);
    world.edit(quorum(sentinel(json!({"paused": true}))));
    assert_eq!(run(&mut world, Reason::Paused), NOTHING);
    world.edit(quorum(sentinel(json!({"replicas": 1}))));
    assert_eq!(run(&mut world, Reason::InvalidSpec), ["force cache-0-0"]);
}

#[test]
fn members_that_all_restart_blank_never_fall_back_to_async() {
    let mut world = three_members();
    world.lose_all_pods();
    assert_eq!(run(&mut world, Reason::UpToDate), ["appoint cache-0-0"]);
    assert_eq!(margins(&world), [(3, Some(1))]);
}

#[test]
fn a_primary_that_read_a_stale_file_gets_the_setting_even_with_no_replica_to_ask() {
    let mut world = three_members();
    [server(1), server(2)].into_iter().for_each(|seat| world.silence(seat, Health::Starting));
    let primary = world.says(server(0));
    (primary.quorum, primary.config_digest) = (None, "stale".into());
    assert_eq!(run(&mut world, Reason::WaitingForPod)[0], "turn on cache-0-0");
}

#[test]
fn a_replica_with_the_data_of_another_quorum_is_named_and_left_alone() {
    for spec in [sentinel(json!({})), cluster(2, json!({}))] {
        let mut world = World::serving(quorum(spec));
        world.quorum(server(2)).shard = "another".into();
        assert_eq!(run(&mut world, Reason::ForeignData), NOTHING);
        let message = world.status.members[2].message.as_deref().unwrap();
        assert!(message.ends_with("kubectl redshank cli cache --pod cache-0-2 QUORUM FORGET"), "{message}");
    }
}

#[test]
fn copies_on_one_node_are_named_and_the_status_rests() {
    let mut world = three_members();
    world.member(server(1)).node = Some("other".into());
    world.reconcile();
    assert_eq!(world.status.quorums[0].message.as_deref(), Some("Pods cache-0-0, cache-0-2 share node node"));
    world.member(server(2)).node = Some("third".into());
    world.reconcile();
    let before = world.status.clone();
    world.pass_seconds(3600);
    world.run(Reason::UpToDate);
    assert_eq!((&world.status, &before.quorums[0].message), (&before, &None));
}
