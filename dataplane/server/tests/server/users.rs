//! ACL: what users may do, the log of what they may not, and the file that holds them.

use std::fs;

use crate::harness::{Client, Program, Server, Value, redshank};

fn log_in(server: &Server, rules: &str) -> Client {
    assert_eq!(server.run(&format!("ACL SETUSER ann reset on >sesame {rules}")), "OK");
    let mut client = server.client();
    assert_eq!(client.run("AUTH ann sesame"), "OK");
    client
}

/// Valkey 9.1.0 lists two defaults that later ones leave out.
fn without_defaults(reply: &Value) -> Value {
    match reply {
        Value::List(marker, items) => {
            Value::List(*marker, items.iter().filter(|it| **it != "sanitize-payload").map(without_defaults).collect())
        }
        Value::Bytes(marker, _) => {
            Value::Bytes(*marker, reply.to_string().replace(" sanitize-payload", "").replace(" alldbs", "").into())
        }
        Value::Line(..) => reply.clone(),
    }
}

#[test]
fn rules_decide_as_they_do_in_valkey() {
    let Some(valkey) = Program::valkey() else { return };
    let (servers, mut rng) = ([redshank(&[]), valkey.start(&[])], fastrand::Rng::with_seed(1));
    let rules = "+@all -@all +@read +@write -@dangerous +@connection +get -set +config|get -config +select|1 +@pubsub +sort \
        ~a* %R~b* %W~b? allkeys resetkeys &c* allchannels resetchannels db=0 db=1,2 alldbs resetdbs off on nopass >p <p \
        \"(+set ~b*)\" \"(+@all %R~* db=0,1)\" clearselectors +nope";
    let requests = "GET a1,GET b1,SET b1 v,SET b1 v GET,MSET a1 v b22 v,COPY b1 a1,COPY a1 a2 DB 1,MOVE a1 2,SELECT 1,SELECT 3,\
        SWAPDB 0 1,flushall,FLUSHDB,DBSIZE,CONFIG GET x,CONFIG SET x y,PUBLISH c1 m,SUBSCRIBE c1 d,PSUBSCRIBE c*,PSUBSCRIBE c1*,\
        SPUBLISH d m,EVAL s 1 b1,LPUSH b1 x,LPOP b1,STRLEN b22,SORT b1 STORE a1,AUTH x,PING,WATCH b1,KEYS *";
    let rules = redshank_resp::words::split(rules.as_bytes()).unwrap();
    // Valkey 9.1.0 lets these take a key out of a database that the user may not access.
    let is_lax = servers[1].info("valkey_version") == "9.1.0";
    let is_compared = |request: &&str| !is_lax || !(request.starts_with("COPY") || request.starts_with("MOVE"));
    let mut clients = servers.each_ref().map(Server::client);
    for _ in 0..300 {
        let chosen = (0..rng.usize(1..5)).map(|_| redshank_resp::words::quote(&rules[rng.usize(..rules.len())]));
        let change = chosen.fold("ACL SETUSER ann".into(), |line: String, rule| line + " " + &rule);
        let dry_runs = requests.split(',').filter(is_compared).map(|request| format!("ACL DRYRUN ann {request}"));
        let lines: Vec<_> = [change, "ACL GETUSER ann".into(), "ACL LIST".into()].into_iter().chain(dry_runs).collect();
        let [ours, theirs] = clients.each_mut().map(|client| client.pipeline(&lines));
        for (line, (our, their)) in lines.iter().zip(ours.iter().zip(&theirs)) {
            assert_eq!(*our, without_defaults(their), "{line}, with {}", theirs[2]);
        }
    }
}

#[test]
fn a_denial_holds_in_transactions_and_scripts_and_is_logged() {
    let server = redshank(&[]);
    let mut ann = log_in(&server, "~mine +@all");
    assert_eq!(ann.run("GET theirs"), "-NOPERM No permissions to access a key");
    assert!(
        ann.run("EVAL \"return redis.call('GET', 'theirs')\" 0").to_string().contains("No permissions to access a key")
    );
    ann.pipeline(["MULTI", "SET mine 1"]);
    server.run("ACL SETUSER ann -set");
    assert!(ann.run("EXEC").items()[0].to_string().starts_with("-NOPERM ACLs rules changed"));
    let log = server.run("ACL LOG");
    let summaries: Vec<_> =
        log.items().iter().map(|entry| [3, 5, 7].map(|index| entry.items()[index].to_string()).join(" ")).collect();
    assert_eq!(summaries, ["command multi set", "key lua theirs", "key toplevel theirs"]);
}

#[test]
fn a_change_reaches_clients_that_are_connected() {
    let server = redshank(&[]);
    let (mut subscriber, mut blocked) = (log_in(&server, "~* &news +@all"), log_in(&server, "~* &news +@all"));
    subscriber.run("SUBSCRIBE news");
    blocked.send("BLPOP q 0");
    server.wait_for_info("blocked_clients", "1");
    assert_eq!(server.client().pipeline(["ACL SETUSER ann resetchannels resetkeys", "RPUSH q job", "LLEN q"])[2], "1");
    assert!(subscriber.is_closed() && blocked.read().to_string().starts_with("-NOPERM"));
    server.run("ACL DELUSER ann");
    assert!(blocked.is_closed());
}

#[test]
fn the_file_is_loaded_whole_or_not_at_all() {
    let mut server = Program::redshank().prepare(&["--aclfile", "users.acl"]);
    fs::write(server.path("users.acl"), "\u{feff}# staff\r\nuser ann on >sesame ~* +get (~own +set)\r\n").unwrap();
    server.start();
    assert_eq!(
        server.client().pipeline(["ACL SETUSER bob on >open", "ACL SAVE", "AUTH ann sesame", "SET own 1"]),
        ["OK"; 4]
    );
    let (users, saved) = (server.run("ACL LIST"), fs::read_to_string(server.path("users.acl")).unwrap());
    assert!(!saved.contains("sesame"));
    fs::write(server.path("users.acl"), "user cat on\nuser dog +nope\n").unwrap();
    assert!(server.run("ACL LOAD").to_string().contains("users.acl:2: "));
    assert_eq!(server.run("ACL LIST"), users);
    fs::write(server.path("users.acl"), saved).unwrap();
    assert_eq!(server.client().pipeline(["ACL DELUSER bob", "ACL LOAD", "ACL LIST"])[2], users);
}

#[test]
fn a_changed_acl_file_is_taken_up_unasked_and_a_broken_one_is_not() {
    use crate::harness::{Program, wait_until};

    let mut server = Program::redshank().prepare(&["--aclfile", "users.acl", "--aclfile-reload-interval", "1"]);
    let path = server.path("users.acl");
    let publish = |text: &str| {
        std::fs::write(path.with_extension("new"), text)
            .and_then(|()| std::fs::rename(path.with_extension("new"), &path))
    };
    publish("user old on >one +ping").unwrap();
    server.start();
    let mut client = server.client();
    assert_eq!(client.run("AUTH old one"), "OK");
    publish("user new on >two +pong").unwrap();
    wait_until("the fault is logged", || server.log().contains("the ACL file is not in effect"));
    assert_eq!(client.run("PING"), "PONG");
    publish("user new on >two +ping").unwrap();
    wait_until("the new user exists", || server.run("AUTH new two") == "OK");
    assert!(client.is_closed());
}
