//! The orders of SORT that Valkey leaves to its encodings.

use crate::harness::redshank;

#[test]
fn texts_in_other_keys_order_elements_and_ties_are_settled() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline(["RPUSH list d c b a", "SADD set d c b a", "MSET name:a z name:b m name:c m"]);
    assert_eq!(client.run("SORT list BY name:* ALPHA"), "[d, c, b, a]");
    assert_eq!(client.run("SORT set BY name:* ALPHA GET # GET name:*"), "[d, nil, b, m, c, m, a, z]");
}

#[test]
fn a_constant_pattern_keeps_the_order_of_the_value() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline(["RPUSH list b c a", "ZADD zset 1 b 2 c 3 a"]);
    for key in ["list", "zset"] {
        assert_eq!(client.run(&format!("SORT {key} BY nosort")), "[b, c, a]");
        assert_eq!(client.run(&format!("SORT {key} BY nosort DESC LIMIT 1 5")), "[c, b]");
    }
}
