//! JSON documents in a move.

use super::Shards;

#[test]
fn small_and_large_documents_move_with_their_expiry() {
    let shards = Shards::ours(&["0 16383", ""], &[]);
    let mut source = shards.nodes[0].client();
    for len in [3, 30_000] {
        let elements: Vec<_> = (0..len).map(|nth| format!(r#"{{"b":{nth},"a":{nth}.0}}"#)).collect();
        assert_eq!(source.call(&["JSON.SET", &format!("d{len}"), "$", &format!("[{}]", elements.join(","))]), "OK");
        assert_eq!(source.run(&format!("PEXPIREAT d{len} 9000000000000")), "1");
    }
    assert!(source.run("JSON.MGET d3 d30000 $").to_string().starts_with("-CROSSSLOT"));
    let before = source.run("DEBUG DIGEST FULL");
    assert_eq!(shards.begin_move(0, "0 16383", 1), "OK");
    assert_eq!([shards.outcome(0), shards.outcome(1)], ["success"; 2]);
    assert_eq!(shards.nodes[1].run("DEBUG DIGEST FULL"), before);
    assert_eq!(shards.nodes[1].run("JSON.GET d30000 [-1]"), r#"{"b":29999,"a":29999.0}"#);
}
