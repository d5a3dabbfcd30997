//! Client-side caching with many clients and many keys.

use crate::harness::{Client, Server, redshank, wait_until};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client();
    assert_eq!(client.pipeline(["HELLO 3", &format!("CLIENT TRACKING on {options}")])[1], "OK");
    client
}

/// The invalidations that have been sent so far.
fn heard(client: &mut Client) -> Vec<String> {
    client.send("PING");
    std::iter::repeat_with(|| client.read())
        .take_while(|it| *it != "PONG")
        .map(|it| it.items()[1].to_string())
        .collect()
}

#[test]
fn each_client_hears_of_the_keys_with_its_own_prefixes() {
    let server = redshank(&["--threads", "4"]);
    let options = ["BCAST", "BCAST PREFIX a", "BCAST PREFIX ab PREFIX c", "BCAST PREFIX ab NOLOOP", "BCAST PREFIX aa"];
    let mut clients = options.map(|options| tracker(&server, options));
    assert_eq!(server.info("tracking_total_prefixes"), "5");
    assert_eq!(clients[3].run("MSET abc 1 c 1 b 1 a 1"), "OK");
    let expected: [&[&str]; 5] = [&["[a, abc, b, c]"], &["[a, abc]"], &["[abc]", "[c]"], &[], &[]];
    assert_eq!(clients.each_mut().map(heard), expected);
    clients[2].run("CLIENT TRACKING off");
    server.run("MSET ab 1 c 1");
    let expected: [&[&str]; 5] = [&["[ab, c]"], &["[ab]"], &[], &["[ab]"], &[]];
    assert_eq!(clients.each_mut().map(heard), expected);
    drop(clients);
    server.wait_for_info("tracking_total_prefixes", "0");
}

#[test]
fn every_reader_of_a_popular_key_hears_of_its_change_once() {
    let server = redshank(&["--threads", "4"]);
    let mut clients = [(); 40].map(|()| tracker(&server, ""));
    clients.iter_mut().for_each(|client| _ = client.pipeline(["GET key"; 2]));
    assert_eq!(["tracking_total_keys", "tracking_total_items"].map(|it| server.info(it)), ["1", "40"]);
    server.client().pipeline(["INCR key"; 2]);
    clients.iter_mut().for_each(|client| assert_eq!(heard(client), ["[key]"]));
    assert_eq!(server.info("tracking_total_items"), "0");
}

#[test]
fn tracked_keys_take_little_memory_and_a_lazy_flush_frees_it() {
    let server = redshank(&[]);
    let (mut client, used) = (tracker(&server, ""), || server.info("used_memory").parse::<usize>().unwrap());
    let before = used();
    for first in (0..100_000).step_by(100) {
        client.run(&(first..first + 100).fold("EXISTS".into(), |line: String, key| format!("{line} key:{key:08}")));
    }
    assert_eq!(server.info("tracking_total_keys"), "100000");
    assert!(used() - before < 100_000 * 80, "{}", used() - before);
    server.run("FLUSHALL ASYNC");
    assert_eq!((heard(&mut client), server.info("tracking_total_keys")), (vec!["nil".into()], "0".into()));
    wait_until("it has been freed", || used() < before + 1_000_000);
}
