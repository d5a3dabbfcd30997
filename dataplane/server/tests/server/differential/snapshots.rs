//! No command shows in a snapshot that began before it, even where it works on a value too large to copy.

use std::fs::File;

use redshank_formats::{Preamble, WriteOptions, write_snapshot};

use super::{Findings, contents, generator::Generator, primary::Primary, request::Request, seeds};
use crate::harness::Program;

/// One of these runs first in each round.
const EMPTYING: &[&str] = &[
    "spop t1 1000",
    "zpopmax z1 1000",
    "zremrangebyrank z1 0 -1",
    "ltrim l1 1 0",
    "xtrim x1 maxlen 0",
    "sinterstore t1 t1 t2",
    "ardelrange a1 0 1000",
    "arring a1 50 x",
    "bitop not s1 s1",
    "ping",
];

fn with_huge_values() -> Primary {
    let mut primary = Primary::new();
    for index in 1..200 {
        let (number, large) = (index.to_string(), format!("{index:01000}"));
        for command in
            ["append s1", "rpush l1", "sadd t1", "zadd z1 #", "hset h1 #", "arinsert a1", "xadd x1 0-# field"]
        {
            assert!(!primary.call(&Request::of(&command.replace('#', &number)).and([&*large])).is_error());
        }
    }
    primary
}

#[test]
fn huge_values_are_saved_as_they_were() {
    let (mut untouched, mut findings) = (with_huge_values(), Findings::default());
    for (seed, first) in seeds(6).step_by(5).zip(EMPTYING.iter().cycle()) {
        let (mut primary, mut generator) = (with_huge_values(), Generator::new(seed).with_chance().with_redis_8());
        let mut snapshot = primary.context().begin_snapshot().unwrap();
        let history: Vec<Request> =
            [Request::of(first)].into_iter().chain((0..200).map(|_| generator.request())).collect();
        history.iter().for_each(|request| drop(primary.call(request)));
        let mut server = Program::redshank().prepare(&[]);
        let file = File::create(server.path("dump.rdb")).unwrap();
        write_snapshot(file, &mut snapshot, &Preamble::default(), WriteOptions::default()).unwrap();
        server.start();
        let mut client = server.client();
        if let Err(difference) =
            contents::compare_all(&mut |request| [client.call(&request.0), untouched.call(request)])
        {
            findings.add(seed, &difference, &history);
        }
    }
    findings.assert_none();
}
