//! Random members, and counts too large to serve.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::redshank;

#[test]
fn samples_are_distinct_and_even_in_every_encoding() {
    for limit in ["128", "0"] {
        let server = redshank(&["--set-max-listpack-entries", limit, "--zset-max-listpack-entries", limit]);
        let mut client = server.client();
        client
            .pipeline((0..20).flat_map(|index| [format!("SADD set m{index}"), format!("ZADD zset {index} m{index}")]));
        for (command, count) in ["SRANDMEMBER set", "ZRANDMEMBER zset"].into_iter().flat_map(|it| [(it, 4), (it, 10)]) {
            let mut times = BTreeMap::new();
            for sample in client.pipeline(vec![format!("{command} {count}"); 8000 / count]) {
                assert_eq!(BTreeSet::from_iter(sample.items()).len(), count);
                sample.items().iter().for_each(|member| *times.entry(member.to_string()).or_insert(0) += 1);
            }
            assert!(
                times.len() == 20 && times.values().all(|times| (270..530).contains(times)),
                "{command}: {times:?}"
            );
        }
        let popped = client.pipeline(["SPOP set 3", "SPOP set 12", "SPOP set 100"]);
        assert_eq!(popped.iter().map(|members| members.items().len()).collect::<Vec<_>>(), [3, 12, 5]);
        assert_eq!(popped.iter().flat_map(|members| members.items()).collect::<BTreeSet<_>>().len(), 20);
    }
}

#[test]
fn huge_counts_and_offsets_are_refused_or_cut_to_the_data() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline(["SADD set a", "ZADD zset 1 a", "RPUSH list a", "SETRANGE long 20000 x"]);
    for command in [
        "SRANDMEMBER set -9000000000000000000",
        "ZRANDMEMBER zset -4000000000000000000 WITHSCORES",
        "SETBIT bits 9000000000000000000 1",
        "BITFIELD bits SET i64 #9000000000000000000 1",
        "LCS long long",
    ] {
        assert!(client.run(command).is_error(), "{command}");
    }
    for command in ["SRANDMEMBER set", "ZRANDMEMBER zset", "SORT list ALPHA LIMIT 0", "LPOP list", "SPOP set"] {
        assert_eq!(client.run(&format!("{command} 9223372036854775807")), "[a]");
    }
}
