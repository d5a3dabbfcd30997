//! What can befall the destination during a copy.

use redshank_proto::v1::CutOverMode;

use super::{
    Destination, QUICK_SYNC, cluster_of,
    contents::assert_same,
    full_syncs,
    load::{Load, fill},
};
use crate::harness::{Program, redshank, wait_until};

#[test]
fn a_primary_that_restarts_with_old_data_is_filled_again() {
    let (source, mut destination) = (cluster_of(&Program::redshank(), 3, 0), Destination::sharded(2, 0, &[]));
    fill(source.nodes[0].port);
    destination.follow(&source.nodes[0]);
    destination.wait_for_link();
    assert_eq!(destination.cluster.nodes[1].run("SAVE"), "OK");
    let load = Load::start(source.nodes[0].port);
    load.goes_on();
    load.stop();
    wait_until("it has caught up", || destination.copy().lag_bytes == Some(0));

    // No write comes after the restart, so none can show what it has lost.
    destination.cluster.nodes[1].kill();
    destination.cluster.nodes[1].start();
    destination.cut_over_when_possible();
    assert_same(&source.nodes, &destination.cluster.nodes);
    assert!(full_syncs(&source.nodes[0]) > 1);
}

#[test]
fn a_copier_that_is_demoted_or_restarts_feeds_the_new_primaries() {
    let patient = ["--cluster-manual-failover-timeout", "30000"];
    let (source, mut destination) = (redshank(QUICK_SYNC), Destination::sharded(2, 1, &patient));
    fill(source.port);
    let load = Load::start(source.port);
    destination.follow(&source);
    destination.wait_for_link();
    assert_eq!(destination.cluster.nodes[2].run("CLUSTER FAILOVER"), "OK");
    destination.cluster.wait_for_promotion(2);
    wait_until("it begins anew", || full_syncs(&source) > 1);
    destination.wait_for_link();

    destination.cluster.nodes[0].kill();
    load.goes_on();
    destination.cluster.nodes[0].start();
    destination.cluster.settle();
    assert_eq!(destination.try_cut_over(CutOverMode::Force).unwrap_err(), "it follows no server");
    destination.follow(&source);
    destination.cut_over_when_possible();
    load.stop();
    assert!(!destination.cluster.is_primary(0));
    assert_same(&[source], &destination.cluster.nodes);
}

#[test]
fn snapshots_of_the_destination_do_not_disturb_the_copy() {
    let (source, destination) = (redshank(QUICK_SYNC), Destination::sharded(2, 0, &["--appendonly", "yes"]));
    fill(source.port);
    let load = Load::start(source.port);
    destination.follow(&source);
    for command in ["BGSAVE SCHEDULE", "BGREWRITEAOF"].repeat(3) {
        destination.cluster.nodes.iter().for_each(|node| _ = node.run(command));
        load.goes_on();
    }
    destination.cut_over_when_possible();
    load.stop();
    assert_eq!(full_syncs(&source), 1);
    assert_same(&[source], &destination.cluster.nodes);
}

#[test]
fn a_snapshot_that_is_larger_than_any_buffer_reaches_the_log_and_the_replica() {
    let (source, destination) = (redshank(QUICK_SYNC), Destination::sharded(2, 1, &["--appendonly", "yes"]));
    assert_eq!(source.run("DEBUG POPULATE 5000 {a} 10000"), "OK");
    destination.follow(&source);
    destination.cut_over_when_possible();
    let (nodes, digest) = (&destination.cluster.nodes, source.run("DEBUG DIGEST"));
    assert_eq!([&nodes[1], &nodes[3]].map(|node| node.run("DEBUG DIGEST")), [digest.clone(), digest]);
    assert_eq!((full_syncs(&source), full_syncs(&nodes[1])), (1, 1));
}

#[test]
fn data_that_does_not_fit_stops_the_copy_until_there_is_room() {
    let source = redshank(QUICK_SYNC);
    let destination = Destination::sharded(2, 0, &["--maxmemory-policy", "allkeys-random"]);
    let (near, far) = (&destination.cluster.nodes[0], &destination.cluster.nodes[1]);
    source.client().pipeline((0..200).map(|key| format!("SETRANGE {{a}}{key} 100000 x")));
    let limit = far.info("used_memory").parse::<u64>().unwrap() + 8_000_000;
    assert_eq!(far.run(&format!("CONFIG SET maxmemory {limit}")), "OK");
    destination.follow(&source);
    destination.wait_for_error("the data does not fit in maxmemory");
    assert!(destination.try_cut_over(CutOverMode::Force).is_err());

    [far, near].into_iter().for_each(|node| assert_eq!(node.run("CONFIG SET maxmemory 1gb"), "OK"));
    destination.cut_over_when_possible();
    assert_eq!(far.run("DBSIZE"), "200");
}

#[test]
fn only_a_primary_that_allows_loads_is_replaced_and_the_setting_ends_a_copy() {
    let (source, destination) = (redshank(QUICK_SYNC), Destination::sharded(2, 0, &[]));
    let (near, far) = (&destination.cluster.nodes[0], &destination.cluster.nodes[1]);
    assert_eq!(far.client().pipeline(["CONFIG SET admin-load no", "SET a kept"]), ["OK", "OK"]);
    destination.follow(&source);
    destination.wait_for_error("admin-load is off");
    assert_eq!(far.run("GET a"), "kept");

    assert_eq!(far.run("CONFIG SET admin-load yes"), "OK");
    destination.wait_for_link();
    assert!(far.run("GET a").is_null());
    [near, far].into_iter().for_each(|node| assert_eq!(node.run("CONFIG SET admin-load no"), "OK"));
    assert_eq!((near.run("SET b own").to_string(), far.run("SET a own").to_string()), ("OK".into(), "OK".into()));
    source.wait_for_info("connected_slaves", "0");
}
