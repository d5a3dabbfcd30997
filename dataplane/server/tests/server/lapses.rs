//! Keys and fields that lapse leave every copy of the data the same.

use crate::harness::{Client, Server, redshank, wait_until};

/// The primary has an AOF, and removes nothing that no command comes across.
fn pair(replica: &[&str]) -> (Server, Server) {
    let primary = redshank(&["--repl-diskless-sync-delay", "0", "--appendonly", "yes"]);
    let replica = redshank(replica);
    assert_eq!(primary.run("DEBUG SET-ACTIVE-EXPIRE 0"), "OK");
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
    replica.wait_for_info("master_link_status", "up");
    (primary, replica)
}

/// Asks the primary, its replica, and the primary again after it has loaded its AOF.
fn ask_every_copy(primary: &Server, replica: &Server, request: &str) -> [String; 3] {
    let mut client = primary.client();
    assert_eq!(client.pipeline(["SET marker 1", "WAIT 1 0"]), ["OK", "1"]);
    let live = [client.run(request), replica.run(request)].map(|reply| reply.to_string());
    assert_eq!(client.run("DEBUG LOADAOF"), "OK");
    let [on_primary, on_replica] = live;
    [on_primary, on_replica, client.run(request).to_string()]
}

/// Waits until the server's clock has passed all that was given a lifetime of a few milliseconds.
fn let_lapse(client: &mut Client) {
    assert_eq!(client.run("SET hourglass 1 PX 10"), "OK");
    wait_until("some time has passed", || client.run("GET hourglass").is_null());
}

#[test]
fn deleting_a_field_that_has_lapsed_leaves_the_same_expiry_everywhere() {
    let (primary, replica) = pair(&[]);
    let mut client = primary.client();
    client.pipeline(["HSET h a 1 b 2", "EXPIRE h 1000", "HPEXPIRE h 2 FIELDS 1 a"]);
    let_lapse(&mut client);
    assert_eq!(client.pipeline(["HDEL h a b", "HSET h c 3"]), ["1", "1"]);
    let [on_primary, on_replica, from_file] = ask_every_copy(&primary, &replica, "PEXPIRETIME h");
    assert_eq!([&on_replica, &from_file], [&on_primary; 2]);
}

#[test]
fn sorting_into_a_key_that_has_lapsed_stores_it_everywhere() {
    let (primary, replica) = pair(&[]);
    let mut client = primary.client();
    client.pipeline(["RPUSH numbers 2 1", "SET sorted old PX 2"]);
    let_lapse(&mut client);
    assert_eq!(client.run("SORT numbers STORE sorted"), "2");
    assert_eq!(ask_every_copy(&primary, &replica, "LRANGE sorted 0 -1"), ["[1, 2]"; 3]);
}

#[test]
fn the_full_digest_tells_instants_apart() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline(["HSET h f v", "XADD x 1 f v", "XGROUP CREATE x g 0", "XREADGROUP GROUP g c STREAMS x >"]);
    for change in
        ["PEXPIREAT h 900000000000#", "HPEXPIREAT h 900000000000# FIELDS 1 f", "XCLAIM x g c 0 1 TIME # JUSTID"]
    {
        let [one, other] =
            ["1", "2"].map(|digit| client.pipeline([&change.replace('#', digit), "DEBUG DIGEST", "DEBUG DIGEST FULL"]));
        assert_eq!(one[1], other[1], "{change}");
        assert_ne!(one[2], other[2], "{change}");
    }
}

#[test]
fn a_writable_replica_removes_what_its_own_clients_made_expire() {
    let (primary, replica) = pair(&["--replica-read-only", "no"]);
    let mut client = replica.client();
    // The primary then takes this key over, so its local expiry is void.
    assert_eq!(client.run("SET contested local PX 1000"), "OK");
    let of_primary = ["SET contested theirs PX 1", "SET theirs 1 PX 1", "HSETEX fields PX 1 FIELDS 1 f v", "WAIT 1 0"];
    assert_eq!(primary.client().pipeline(of_primary), ["OK", "OK", "1", "1"]);
    client.pipeline((0..100).map(|number| format!("SET k{number} v PX 100")));
    let others = [
        "MULTI",
        "SET named v PX 100",
        "RENAME named renamed",
        "COPY renamed copied",
        "RPUSH list v",
        "PEXPIRE list 100",
        "HSETEX hash PX 100 FIELDS 1 f v",
        "SET kept v PX 100",
        "PERSIST kept",
        "SET last v PX 1100",
        "SELECT 1",
        "SET swapped v PX 100",
        "SWAPDB 1 2",
        "SELECT 0",
        "EXEC",
    ];
    assert!(client.pipeline(others).iter().all(|reply| !reply.is_error()));
    wait_until("the local keys are gone", || client.run("DBSIZE").int() <= 4 && client.info("db2").is_empty());
    let stored = client.run("DEBUG DIGEST-VALUE contested theirs fields kept");
    assert!(stored.items().iter().all(|digest| *digest != &*"0".repeat(40)), "{stored}");
}

#[test]
fn a_script_that_logs_nothing_still_has_its_lapsed_keys_and_fields_removed_everywhere() {
    let (primary, replica) = pair(&[]);
    let mut client = primary.client();
    client.pipeline(["SET n 41 PX 2", "HSET h kept 1", "HSETEX h PX 2 FIELDS 1 f 41"]);
    let_lapse(&mut client);
    let script = "redis.set_repl(redis.REPL_NONE) redis.call('HDEL', 'h', 'f') return redis.call('GET', 'n')";
    assert!(client.call(&["EVAL", script, "0"]).is_null());
    assert_eq!(client.pipeline(["INCR n", "HINCRBY h f 1"]), ["1", "1"]);
    assert_eq!(ask_every_copy(&primary, &replica, "GET n"), ["1"; 3]);
    assert_eq!(ask_every_copy(&primary, &replica, "HGET h f"), ["1"; 3]);
}
