//! `admin-lockout`, which keeps clients from the data during a restore in place.

use super::{replica_of, timed};
use crate::harness::wait_until;

#[test]
fn clients_can_neither_read_nor_write_while_replicas_go_on() {
    let primary = timed(&[]);
    let (mut client, mut waiter, mut queued) =
        (primary.server.client(), primary.server.client(), primary.server.client());
    client.run("SET key 1");
    queued.pipeline(["MULTI", "EVAL return(redis.call([[incr]],[[key]])) 0"]);
    waiter.send("BLPOP queue 0");
    wait_until("it waits", || client.info("blocked_clients") == "1");
    assert_eq!(client.run("CONFIG SET admin-lockout yes"), "OK");
    assert!(waiter.is_closed());
    for line in ["GET key", "SET key 2", "DBSIZE", "SCAN 0", "FLUSHALL", "EVAL return 0", "FUNCTION FLUSH"] {
        assert_eq!(client.run(line), "-LOADING The data is being restored", "{line}");
    }
    assert!(queued.run("EXEC").is_error());
    assert_eq!(client.run("PING"), "PONG");
    let replica = replica_of(&primary, &["--admin-lockout", "yes"]);
    assert!(replica.server.run("GET key").is_error());
    for server in [&primary.server, &replica.server] {
        assert_eq!(server.client().pipeline(["CONFIG SET admin-lockout no", "GET key"])[1], "1");
    }
}
