//! A large array moves in pieces, while it is being written to.

use super::{Router, Shards};
use crate::harness::{Server, redshank, wait_until};

#[test]
fn large_arrays_arrive_with_their_cursors_and_the_writes_meanwhile() {
    let shards = Shards::ours(&["0 16383", "", "of 1"], &["--cluster-slot-migration-max-rate", "1000"]);
    let (mut router, witness) = (Router::new(&shards), redshank(&[]));
    let mut mirror = witness.client();
    let mut write = |request: &str| assert_eq!(router.run(request), mirror.run(request), "{request:.60}");
    for batch in 0..100 {
        let values: String = (0..100).map(|number| format!(" {batch}-{number:0100}")).collect();
        write(&format!("ARRING {{a}}ring 7000{values}"));
        write(&format!("ARSET {{a}}sparse {}{values}", batch * (u64::MAX / 100)));
    }
    write("ARSEEK {a}sparse 18446744073709551615");
    write("PEXPIREAT {a}sparse 9000000000000");
    write("ARINSERT {a}small a b");

    assert_eq!(shards.begin_move(0, "0 16383", 1), "OK");
    let mut round = 0;
    wait_until("the move has ended", || {
        round += 1;
        write(&format!("ARRING {{a}}ring 7000 late{round}"));
        write(&format!("ARDEL {{a}}sparse {round}"));
        write(&format!("ARINSERT {{a}}small {round}"));
        // The move crawls until writes have met it.
        if round == 2 {
            assert_eq!(shards.nodes[0].run("CONFIG SET cluster-slot-migration-max-rate 2mb"), "OK");
        }
        shards.latest(0, "state") == "success"
    });
    assert!(round > 1, "no write met the move");

    let describe = |server: &Server| {
        let reads = ["READONLY", "DEBUG DIGEST-VALUE {a}ring {a}sparse {a}small", "PEXPIRETIME {a}sparse"];
        server.client().pipeline(reads).split_off(1)
    };
    assert_eq!(describe(&shards.nodes[1]), describe(&witness));
    wait_until("the replica has the same", || describe(&shards.nodes[2]) == describe(&witness));
}
