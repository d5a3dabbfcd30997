//! What a copy and its cut-over do to the source, also when they fail.

use std::{
    io::{BufReader, Write},
    net::TcpListener,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use nix::sys::signal::Signal;
use redshank_proto::v1::{CutOverMode, data_client::DataClient};

use super::{Destination, QUICK_SYNC, request};
use crate::harness::{Client, Program, Server, Value, admin::signed, encode, redshank, wait_until};

const FENCED: &str = "1000000";

fn fence_of(server: &Server) -> String {
    server.run("CONFIG GET min-replicas-to-write").items()[1].to_string()
}

fn replica_of(program: &Program, primary: &Server) -> Server {
    let replica = program.start(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
    replica.wait_for_info("master_link_status", "up");
    replica
}

#[test]
fn a_plain_failover_of_the_source_passes_over_the_copier_which_still_counts_for_wait() {
    for program in [Some(Program::redshank()), Program::valkey()].into_iter().flatten() {
        let (source, destination) = (program.start(QUICK_SYNC), Destination::sharded(1, 0, &[]));
        destination.follow(&source);
        destination.wait_for_link();
        let replica = replica_of(&program, &source);
        assert_eq!(source.client().pipeline(["SET a 1", "WAIT 2 30000"]), ["OK", "2"]);
        assert_eq!(source.run("FAILOVER"), "OK");
        replica.wait_for_info("role", "master");
    }
}

#[test]
fn a_replica_that_lacks_the_data_holds_up_all_but_a_forced_cut_over_and_stops_no_write() {
    let source = redshank(QUICK_SYNC);
    let destination = Destination::sharded(1, 1, &["--cluster-node-timeout", "600000"]);
    let (primary, replica) = (&destination.cluster.nodes[0], &destination.cluster.nodes[1]);
    destination.follow(&source);
    destination.wait_for_link();
    replica.freeze();
    primary.run("CLIENT KILL TYPE replica");
    assert_eq!(source.run("SET late 1"), "OK");
    wait_until("the write has arrived", || primary.run("DBSIZE") == "1");
    assert!(destination.try_cut_over(CutOverMode::StopWrites).unwrap_err().contains("replicas did not"));
    assert!(!source.run("INFO commandstats").to_string().contains("cmdstat_config|set"));
    destination.try_cut_over(CutOverMode::Force).unwrap();
    replica.signal(Signal::SIGCONT);
}

/// Gives the link of a replica whose `min-replicas-to-write` is `fence`, and which keeps a fence while `is_stuck`.
fn mock_replica(source: &Server, fence: Arc<Mutex<String>>, is_stuck: Arc<AtomicBool>) -> Client {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut link = source.client();
    assert_eq!(link.run(&format!("REPLCONF listening-port {}", listener.local_addr().unwrap().port())), "OK");
    link.send("PSYNC ? -1");
    std::thread::spawn(move || {
        for mut caller in listener.incoming().flatten().take(100).map(BufReader::new) {
            while let Ok(request) = Value::read(&mut caller) {
                let words = Vec::from_iter(request.items().iter().map(Value::to_string));
                let reply = match Vec::from_iter(words.iter().map(String::as_str))[..] {
                    ["CONFIG", "GET", name] => encode([[name, fence.lock().unwrap().as_str()]]),
                    ["CONFIG", "SET", "min-replicas-to-write", value] if value == FENCED || !is_stuck.load(SeqCst) => {
                        *fence.lock().unwrap() = value.to_owned();
                        b"+OK\r\n".to_vec()
                    }
                    ["CONFIG", "SET", "min-replicas-to-write", _] => b"-BUSY\r\n".to_vec(),
                    _ => b"+OK\r\n".to_vec(),
                };
                let _ = caller.get_mut().write_all(&reply);
            }
        }
    });
    link
}

#[test]
fn a_fence_that_cannot_be_lifted_is_named_and_gets_its_first_value_back_later() {
    for destination in [Destination::lone(&[]), Destination::sharded(1, 0, &[])] {
        let source = redshank(QUICK_SYNC);
        destination.follow(&source);
        destination.wait_for_link();
        let (fence, is_stuck) = (Arc::new(Mutex::new("2".to_owned())), Arc::new(AtomicBool::new(true)));
        let _link = mock_replica(&source, fence.clone(), is_stuck.clone());
        source.wait_for_info("connected_slaves", "2");
        assert_eq!(source.run("ACL SETUSER default -config|set"), "OK");
        for _ in 0..2 {
            let error = destination.try_cut_over(CutOverMode::StopWrites).unwrap_err();
            let (cause, fenced) = error.split_once("may still refuse writes").expect(&error);
            assert!(cause.contains("NOPERM") && fenced.matches("127.0.0.1:").count() == 1, "{error}");
            assert_eq!(*fence.lock().unwrap(), FENCED);
        }
        is_stuck.store(false, SeqCst);
        wait_until("the first value is back", || *fence.lock().unwrap() == "2");
    }
}

#[test]
fn the_replicas_of_one_server_are_fenced_and_a_finished_copy_is_not_begun_again() {
    for destination in [Destination::lone(&[]), Destination::sharded(1, 0, &[])] {
        let (source, new) = (redshank(QUICK_SYNC), &destination.cluster.nodes[0]);
        let replica = replica_of(&Program::redshank(), &source);
        destination.follow(&source);
        destination.wait_for_link();
        destination.try_cut_over(CutOverMode::StopWrites).unwrap();
        assert_eq!([&source, &replica, new].map(fence_of), [FENCED, FENCED, "0"]);

        assert_eq!(new.run("SET after 1"), "OK");
        let again = signed(request("127.0.0.1", source.port));
        let refusal = destination.call(async |channel| DataClient::new(channel).follow(again).await).unwrap_err();
        assert!(refusal.message().contains("admin-load"), "{refusal}");
        assert_eq!(new.run("GET after"), "1");
    }
}
