//! What an aggregation loads from JSON documents. The steps themselves are tested in their crate.

use super::expect;
use crate::harness::redshank;

#[test]
fn steps_compute_with_a_paths_first_value_in_every_dialect_and_a_null_is_not_missing() {
    let server = redshank(&[]);
    let mut client = server.client();
    assert_eq!(client.run("FT.CREATE i ON JSON SCHEMA $.tags[*] AS tag TAG $.n AS n NUMERIC"), "OK");
    for (key, document) in [("a", r#"{"tags":["x","y"],"n":2}"#), ("b", r#"{"tags":["y"],"n":null}"#)] {
        assert_eq!(client.call(&["JSON.SET", key, "$", document]), "OK");
    }
    expect(
        &mut client,
        &[
            ("FT.AGGREGATE i * FILTER @n>1", "[1, [n, 2]]"),
            ("FT.AGGREGATE i * FILTER !exists(@n)", "[1, [n, nil]]"),
            ("FT.AGGREGATE i * FILTER @tag==$it PARAMS 2 it y DIALECT 3", "[1, [tag, y]]"),
            ("FT.AGGREGATE i @n:[2] LOAD 1 @tag DIALECT 3", r#"[1, [tag, ["x","y"]]]"#),
        ],
    );
}
