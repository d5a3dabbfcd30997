//! What waits for `nodes.conf`, and what does not.

use std::{fs, time::Duration};

use super::Cluster;
use crate::harness::{Fault, Program, Server, admin::Managed, free_port, wait_until};

fn is_saving(server: &Server) -> bool {
    let mut files = fs::read_dir(server.dir.path()).unwrap().flatten();
    files.any(|file| file.file_name().to_string_lossy().starts_with("temp-nodes.conf"))
}

fn nodes_file(server: &Server) -> String {
    fs::read_to_string(server.path("nodes.conf")).unwrap()
}

#[test]
fn a_slow_sync_of_the_file_holds_up_only_the_command_that_changed_it() {
    let node = Managed::start(&["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string()]);
    let server = &node.server;
    assert_eq!(server.run("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    wait_until("it serves", || server.run("SET key 1") == "OK");
    let Some(fault) = Fault::delay(server, "fsync", Duration::from_secs(10)) else { return };
    let mut changer = server.client();
    changer.send("CLUSTER BUMPEPOCH");
    wait_until("the save has begun", || is_saving(server));
    assert_eq!(server.info("cluster_enabled"), "1");
    assert_eq!(server.client().pipeline(["GET key", "SET key 2"]), ["1", "OK"]);
    assert_eq!((node.get("/metrics").0, node.get("/livez").0), (200, 200));
    assert!(nodes_file(server).contains("currentEpoch 0 "), "they waited for the disk");
    drop(fault);
    assert_eq!(changer.read(), "BUMPED 1");
    assert!(nodes_file(server).contains("currentEpoch 1 "));
}

#[test]
fn nobody_hears_of_a_claim_and_no_write_rests_on_it_before_it_is_on_disk() {
    let cluster = Cluster::form(1, 1, &[]);
    let Some(_fault) = Fault::delay(&cluster.nodes[1], "fsync", Duration::from_secs(1)) else { return };
    let is_on_disk = || nodes_file(&cluster.nodes[1]).contains("myself,master");
    let mut changer = cluster.nodes[1].client();
    changer.send("CLUSTER FAILOVER TAKEOVER");
    std::thread::scope(|scope| {
        let follow = |what, has_happened: &(dyn Fn() -> bool + Sync)| {
            wait_until(what, has_happened);
            assert!(is_on_disk(), "{what} before the claim is on disk");
        };
        let cluster = &cluster;
        scope.spawn(move || follow("it takes a write", &|| cluster.nodes[1].run("SET key 1") == "OK"));
        scope.spawn(move || follow("the old primary follows", &|| !cluster.is_primary(0)));
        assert_eq!(changer.read(), "OK");
        assert!(is_on_disk());
    });
}

#[test]
fn a_node_that_exits_for_its_file_names_the_file_and_the_cause() {
    let mut cluster = Cluster::new(&[]);
    cluster.prepare(&Program::redshank(), &[]).start();
    let node = &mut cluster.nodes[0];
    let path = node.path("nodes.conf");
    wait_until("a folder is in the file's place", || {
        fs::remove_file(&path).and_then(|()| fs::create_dir(&path)).is_ok()
    });
    assert!(node.client().try_run("CLUSTER BUMPEPOCH").is_err());
    assert_eq!(node.wait_for_exit().code(), Some(1));
    assert!(node.log().contains("nodes.conf: Is a directory"));
}
