//! Vector sets move while they are being written to.

use super::{Router, Shards};
use crate::harness::{Server, redshank, wait_until};

#[test]
fn vector_sets_arrive_with_the_writes_meanwhile() {
    let shards = Shards::ours(&["0 16383", "", "of 1"], &["--cluster-slot-migration-max-rate", "2mb"]);
    let (mut router, witness) = (Router::new(&shards), redshank(&[]));
    let mut mirror = witness.client();
    let mut write = |request: &str| assert_eq!(router.run(request), mirror.run(request), "{request:.60}");
    for number in 0..600 {
        write(&format!("VADD {{a}}large REDUCE 2 VALUES 3 {number} 50 1 {number} EF 8 SETATTR {number:02000}"));
    }

    assert_eq!(shards.begin_move(0, "0 16383", 1), "OK");
    let mut round = 0;
    wait_until("the move has ended", || {
        round += 1;
        write(&format!("VADD {{a}}large REDUCE 2 VALUES 3 1 2 {round} late{round}"));
        write(&format!("VREM {{a}}large {round}"));
        write(&format!("VADD {{a}}small VALUES 1 {round} only BIN"));
        shards.latest(0, "state") == "success"
    });

    let describe =
        |server: &Server| server.client().pipeline(["READONLY", "DEBUG DIGEST-VALUE {a}large {a}small"]).remove(1);
    assert_eq!(describe(&shards.nodes[1]), describe(&witness));
    wait_until("the replica has the same", || describe(&shards.nodes[2]) == describe(&witness));
}
