//! Vector sets.

mod against_redis;
mod commands;
mod copies;

use fastrand::Rng;

use crate::harness::Client;

fn values(rng: &mut Rng, dimensions: usize) -> String {
    (0..dimensions).fold(format!("VALUES {dimensions}"), |text, _| format!("{text} {}", rng.f32() - 0.5))
}

/// The key of a set of each kind, and what stands before and after the vector and the element in its VADD.
const KINDS: [(&str, &str, &str); 4] =
    [("q8", "", ""), ("floats", "", "NOQUANT M 6"), ("bits", "", "BIN"), ("reduced", "REDUCE 12", "")];

const DIMENSIONS: usize = 33;

/// Adds, replaces, removes and describes elements of a set of each kind.
fn changes(seed: u64, count: usize) -> Vec<String> {
    let mut rng = Rng::with_seed(seed);
    let mut requests = Vec::new();
    for (key, before, after) in KINDS.into_iter().cycle().take(4 * count) {
        let name = rng.usize(..300);
        requests.push(match rng.u8(..8) {
            0 | 1 => format!("VREM {key} {name}"),
            2 => format!("VSETATTR {key} {name} '{{\"n\": {}}}'", rng.u8(..)),
            _ => format!("VADD {key} {before} {} {name} {after} EF 30", values(&mut rng, DIMENSIONS)),
        });
    }
    requests
}

fn churn(client: &mut Client, seed: u64, count: usize) {
    for requests in changes(seed, count).chunks(200) {
        assert_eq!(client.pipeline(requests).iter().find(|reply| reply.is_error()), None);
    }
}
