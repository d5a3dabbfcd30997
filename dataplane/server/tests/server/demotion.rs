//! What becomes of blocked clients when their primary hands over.

use crate::harness::{Program, wait_until};

#[derive(Clone, Copy, Debug)]
enum Fate {
    Closed,
    Redirected,
    Stays,
}

const REDIRECT: &str = "CLIENT CAPA redirect";
const WAITS: [&str; 3] = ["BLPOP list 0", "XREAD BLOCK 0 STREAMS stream $", "WAIT 5 0"];

/// How a client has introduced itself, and its fate in each of the waits.
const FATES: [(&[&str], [Fate; 3]); 4] = [
    (&[], [Fate::Closed; 3]),
    (&[REDIRECT], [Fate::Redirected, Fate::Redirected, Fate::Closed]),
    (&["READONLY"], [Fate::Closed, Fate::Stays, Fate::Closed]),
    (&[REDIRECT, "READONLY"], [Fate::Redirected, Fate::Stays, Fate::Closed]),
];

fn hand_over_under_blocked_clients(program: &Program, keeps_wait: bool) {
    let (primary, replica) = (program.start(&["--repl-diskless-sync-delay", "0"]), program.start(&[]));
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
    assert_eq!(primary.client().pipeline(["SET marker 1", "WAIT 1 0"]), ["OK", "1"]);
    let mut clients = Vec::new();
    for (introduction, fates) in FATES {
        for (wait, fate) in WAITS.into_iter().zip(fates) {
            let mut client = primary.client();
            assert!(client.pipeline(introduction).iter().all(|reply| *reply == "OK"));
            client.send(wait);
            let is_kept = keeps_wait && wait == WAITS[2] && introduction.contains(&"READONLY");
            clients.push((client, wait, if is_kept { Fate::Stays } else { fate }));
        }
    }
    primary.wait_for_info("blocked_clients", "12");
    wait_until("the handover begins", || primary.run("FAILOVER") == "OK");
    for (client, wait, fate) in &mut clients {
        match fate {
            Fate::Closed => {
                assert!(client.read().to_string().starts_with("-UNBLOCKED"), "{wait}");
                assert!(client.try_run("PING").is_err(), "{wait} is still open");
            }
            Fate::Redirected => {
                assert_eq!(client.read(), &*format!("-REDIRECT 127.0.0.1:{}", replica.port), "{wait}");
                assert_eq!(client.run("PING"), "PONG");
            }
            Fate::Stays => {}
        }
    }
    replica.wait_for_info("role", "master");
    assert_eq!(primary.info("blocked_clients"), if keeps_wait { "4" } else { "2" });
    assert_eq!(replica.run("XADD stream 1-1 f v"), "1-1");
    for (client, ..) in clients.iter_mut().filter(|(_, wait, fate)| matches!(fate, Fate::Stays) && *wait == WAITS[1]) {
        assert_eq!(client.read(), "[[stream, [[1-1, [f, v]]]]]");
    }
}

#[test]
fn blocked_clients_are_redirected_kept_or_closed() {
    hand_over_under_blocked_clients(&Program::redshank(), false);
}

#[test]
fn valkey_does_the_same_but_keeps_a_readonly_clients_wait() {
    Program::valkey().inspect(|valkey| hand_over_under_blocked_clients(valkey, true));
}
