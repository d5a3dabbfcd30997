//! A cluster's shards stop at one instant, through moves of slots, a failover, a new shard and one that is emptied.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use super::{Archive, TIMED, instant, now};
use crate::{
    cluster::Cluster,
    harness::{Program, admin::TOKEN, free_port, wait_until},
};

const COUNTERS: usize = 48;

fn prepare(cluster: &mut Cluster, admin_port: u16) -> &mut crate::harness::Server {
    let port = admin_port.to_string();
    let node = cluster.prepare(&Program::redshank(), &["--admin-port", &port, "--admin-token-file", "token"]);
    fs::write(node.path("token"), TOKEN).unwrap();
    node
}

/// Adds 1 to the two keys of each counter in turn, and gives when each such script was sent and was answered.
fn count(cluster: &Cluster, stop: &AtomicBool) -> Vec<(i64, i64)> {
    let script = "redis.call([[incr]],KEYS[1]);return(redis.call([[incr]],KEYS[2]))";
    let turns = (0..COUNTERS).cycle().take_while(|_| !stop.load(Relaxed));
    let write = |counter| {
        let (line, sent) = (format!("EVAL {script} 2 {{{counter}}}a {{{counter}}}b"), now());
        wait_until("a write is taken", || !cluster.run_from(1, &line).is_error());
        (sent, now())
    };
    turns.map(write).collect()
}

fn move_slots(cluster: &Cluster, range: &str, from: usize, to: usize) {
    let line = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {range} NODE {}", cluster.id(to));
    assert_eq!(cluster.nodes[from].run(&line), "OK");
    let state = || cluster.nodes[from].run("CLUSTER GETSLOTMIGRATIONS").items()[0].to_string();
    wait_until("the slots have moved", || state().contains("success"));
}

#[test]
fn every_instant_has_the_writes_that_were_acknowledged_before_it_and_none_that_was_sent_after() {
    let options =
        [&TIMED[..], &["--cluster-allow-replica-migration", "no", "--cluster-manual-failover-timeout", "60000"]];
    let (mut cluster, ports) = (Cluster::new(&options.concat()), [(); 5].map(|()| free_port()));
    ports[..4].iter().for_each(|port| prepare(&mut cluster, *port).start());
    cluster.join(3);
    let Some(archive) = Archive::start("Cluster", ports) else { return };
    prepare(&mut cluster, ports[4]).start();
    (0..4).for_each(|other| cluster.meet(4, other));
    cluster.settle();
    wait_until("the new shard has a base", || {
        archive.report()["readyShards"].as_array().is_some_and(|it| it.len() == 4)
    });

    let (stop, started) = (AtomicBool::new(false), instant());
    let writes = thread::scope(|scope| {
        let writer = scope.spawn(|| count(&cluster, &stop));
        let upsets = scope.spawn(|| {
            move_slots(&cluster, "0 2000", 0, 4);
            assert_eq!(cluster.nodes[3].run("CLUSTER FAILOVER"), "OK");
            cluster.wait_for_promotion(3);
            cluster.settle();
            move_slots(&cluster, "10922 16383", 2, 3);
            move_slots(&cluster, "0 1000", 4, 1);
            archive.wait_for(instant());
        });
        let outcome = upsets.join();
        stop.store(true, Relaxed);
        outcome.and(writer.join()).unwrap()
    });
    let ended = instant();
    archive.wait_for(ended);
    assert_eq!(archive.windows().len(), 1);

    // The instants at which slots change hands are the hard ones.
    let catalog = fs::read_to_string(archive.folder().join("catalog")).unwrap();
    let catalog: serde_json::Value = serde_json::from_str(catalog.split_once('\n').unwrap().1).unwrap();
    let tenures = catalog["lines"].as_array().unwrap().iter().flat_map(|line| line["tenures"].as_array().unwrap());
    let handovers: Vec<_> = tenures.map(|it| it["time"].as_i64().unwrap() + 1).filter(|at| *at > started).collect();
    assert!(handovers.len() >= 6, "{handovers:?}");
    for at in handovers.into_iter().chain([ended]) {
        let mut clients: Vec<_> = archive.restore(at).unwrap().into_iter().map(|it| (it.client(), it)).collect();
        for counter in 0..COUNTERS {
            let mut read = |key| {
                let replies = clients.iter_mut().map(|(client, _)| client.run(&format!("GET {{{counter}}}{key}")));
                let values: Vec<usize> =
                    replies.filter(|it| !it.is_null()).map(|it| it.to_string().parse().unwrap()).collect();
                assert!(values.len() <= 1, "a key is in two shards");
                values.into_iter().sum::<usize>()
            };
            let (value, own) = (read("a"), writes.iter().skip(counter).step_by(COUNTERS));
            // The note that tells a change of the slots can be a few milliseconds ahead of the clock.
            let least = own.clone().filter(|(_, answered)| answered + 3 < at).count();
            let most = own.filter(|(sent, _)| *sent < at).count();
            assert!((least..=most).contains(&value), "counter {counter} at {at}: {value} is not in {least}..={most}");
            assert_eq!(read("b"), value, "counter {counter} at {at} is inside a script");
        }
    }
}
