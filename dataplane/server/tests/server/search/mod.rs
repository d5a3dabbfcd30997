//! Indexes and queries on one server and its replicas. Those of a cluster are in `slots`.

mod aggregation;
mod answers;
mod life;
mod limits;
pub mod model;
mod queries;

use crate::harness::{Client, Value};

/// Runs each line, which must give the reply beside it. A reply that ends in `…` need only begin so.
#[track_caller]
pub fn expect(client: &mut Client, steps: &[(&str, &str)]) {
    for (line, wanted) in steps {
        let reply = client.run(line).to_string();
        assert!(
            wanted.strip_suffix('…').map_or(reply == *wanted, |start| reply.starts_with(start)),
            "{line} gave {reply}"
        );
    }
}

#[track_caller]
pub fn info(client: &mut Client, index: &str, field: &str) -> Value {
    client.run(&format!("FT.INFO {index}")).items().chunks(2).find(|pair| pair[0] == field).unwrap()[1].clone()
}
