//! What the engine logs rebuilds its data on another server, whatever that server's settings.

use redshank_engine::journal::Audience;

use super::{Findings, REQUESTS_IN_ROUND, contents, generator::Generator, primary::Primary, request::Request, seeds};
use crate::harness::{Program, Server, Value, redshank};

fn replay_on(server: &Server) {
    let (mut client, mut findings) = (server.client(), Findings::default());
    for seed in seeds(5) {
        let (mut primary, mut generator, mut log) = (Primary::new(), Generator::new(seed).with_chance(), Vec::new());
        primary.context().set_logging(Audience::REPLICAS, true);
        let reader = primary.engine.journal.reader_at_end();
        let history: Vec<Request> = (0..REQUESTS_IN_ROUND).map(|_| generator.request()).collect();
        history.iter().for_each(|request| drop(primary.call(request)));
        primary.engine.journal.read(&reader, usize::MAX, &mut log);
        client.run("flushall");
        client.send_raw(&log);
        let mut unread = &log[..];
        while let Ok(effect) = Value::read(&mut unread) {
            let reply = client.read();
            assert!(!reply.to_string().contains("-ERR"), "seed {seed}: {effect:?} gives {reply:?}");
        }
        if let Err(difference) = contents::compare_all(&mut |request| [primary.call(request), client.call(&request.0)])
        {
            findings.add(seed, &difference, &history);
        }
    }
    findings.assert_none();
}

#[test]
fn the_log_rebuilds_the_data_on_redshank() {
    replay_on(&redshank(&[]));
}

#[test]
fn the_log_rebuilds_the_data_on_valkey() {
    Program::valkey().inspect(|valkey| replay_on(&valkey.start(&[])));
}

#[test]
fn a_new_bloom_filter_is_logged_with_its_shape_and_seed() {
    let (server, mut primary, mut log) = (redshank(&["--bf.bloom-capacity", "7"]), Primary::new(), Vec::new());
    primary.context().set_logging(Audience::REPLICAS, true);
    let reader = primary.engine.journal.reader_at_end();
    primary.call(&Request::of("bf.madd seen").and((0..500).map(|item| item.to_string())));
    primary.engine.journal.read(&reader, usize::MAX, &mut log);
    let mut client = server.client();
    client.send_raw(&log);
    while !matches!(client.read(), Value::List(..)) {}
    let dump = Request::of("dump seen");
    assert_eq!(client.call(&dump.0), primary.call(&dump));
}

#[test]
fn a_streams_counts_stop_at_the_highest_that_can_be_logged() {
    let (mut primary, most) = (Primary::new(), i64::MAX);
    let (set_id, create) =
        (format!("xsetid x 1 entriesadded {most}"), format!("xgroup create x g 1 entriesread {most}"));
    for line in ["xadd x 1 f v", &set_id, &create, "xadd x 2 f v", "xreadgroup group g c streams x >"] {
        assert!(!primary.call(&Request::of(line)).is_error());
    }
    let info = primary.call(&Request::of("xinfo stream x full")).to_string();
    assert!(
        info.contains(&format!("entries-added, {most}")) && info.contains(&format!("entries-read, {most}")),
        "{info}"
    );
}
