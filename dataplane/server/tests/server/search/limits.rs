//! What is refused, and what a long query leaves alone.

use super::expect;
use crate::harness::{redshank, wait_until};

#[test]
fn what_is_not_supported_or_too_much_is_refused_by_name() {
    let server = redshank(&["--search-max-prefix-expansions", "5", "--search-max-query-memory", "20kb"]);
    let mut client = server.client();
    client.pipeline((0..400).map(|n| format!("HSET k{n} t word{n} g tag{n}")));
    let (deep, wide, patterns) = ("(".repeat(100_000), "w ".repeat(5000), "w'x*' ".repeat(33));
    let steps = [
        ("FT.CREATE i SCHEMA t TEXT g TAG", "OK"),
        ("FT.CREATE i SCHEMA t TEXT", "-Index already exists"),
        ("FT.CREATE j TEMPORARY 5 SCHEMA t TEXT", "-ERR TEMPORARY is not supported"),
        ("FT.CREATE j LANGUAGE chinese SCHEMA t TEXT", "-ERR The language `chinese` is not supported"),
        ("FT.CREATE j SCHEMA t TEXT PHONETIC dm:en", "-ERR PHONETIC is not supported"),
        ("FT.CREATE j SCHEMA s GEOSHAPE", "-ERR GEOSHAPE is not supported"),
        ("FT.CREATE j SCHEMA v VECTOR SVS-VAMANA 0", "-ERR The vector algorithm `SVS-VAMANA` is not supported"),
        ("FT.CREATE j SCHEMA v VECTOR FLAT 2 DIM 32769", "-ERR Bad arguments for DIM: Expected 1 to 32768"),
        ("FT.ALTER i SCHEMA ADD n NUMERIC t TAG", "-ERR Duplicate field in schema - t"),
        ("FT.SEARCH i @n:[1] DIALECT 2", "-ERR Unknown field…"),
        ("FT.SEARCH j *", "-No such index j"),
        ("FT.SEARCH i * EXPLAINSCORE", "-ERR EXPLAINSCORE is not supported"),
        ("FT.SEARCH i * LIMIT 0 1000001", "-ERR LIMIT exceeds maximum of 1000000"),
        (&format!("FT.SEARCH i {deep}"), "-ERR The query has more than 64 levels of nesting"),
        (&format!("FT.SEARCH i '{wide}'"), "-ERR The query has more than 4096 clauses"),
        (&format!("FT.SEARCH i \"{patterns}\" DIALECT 2"), "-ERR The query has more than 32 prefixes…"),
        (
            &format!("FT.SEARCH i @g:{{{}$p}} PARAMS 2 p {} DIALECT 2", "$p|".repeat(50_000), "x".repeat(100_000)),
            "-ERR The query has more than 8388608 bytes of parameters",
        ),
        ("FT.SEARCH i word399* LIMIT 0 0", "[1]"),
        ("FT.SEARCH i word*", "-ERR A pattern stands for more terms than search-max-prefix-expansions…"),
        ("FT.SEARCH i @g:{tag*}", "-ERR A pattern stands for more terms…"),
        ("FT.SEARCH i * LIMIT 0 400", "-ERR The query needs more than search-max-query-memory…"),
        ("FT._DEFINE junk", "-ERR The definitions of the indexes are malformed"),
        ("FT._LIST", "[i]"),
    ];
    expect(&mut client, &steps);
}

#[test]
fn a_user_needs_every_key_that_an_index_can_cover() {
    let server = redshank(&[]);
    let denied = "-NOPERM User does not have the required permissions…";
    let steps = [
        ("FT.CREATE own PREFIX 1 app:doc: SCHEMA t TAG", "OK"),
        ("FT.CREATE wide PREFIX 1 app SCHEMA t TAG", "OK"),
        ("FT.ALIASADD alias wide", "OK"),
        ("HSET app:doc:1 t x", "1"),
        ("ACL SETUSER u on nopass %R~app:* ~app +@search", "OK"),
        (r"ACL SETUSER brackets on nopass ~app:doc[:\]* +@search", "OK"),
        ("AUTH u x", "OK"),
        ("FT.SEARCH own * NOCONTENT", "[1, app:doc:1]"),
        ("FT.SEARCH wide *", denied),
        ("FT.AGGREGATE alias *", denied),
        ("FT.TAGVALS wide t", denied),
        ("FT.INFO wide", denied),
        ("FT.DROPINDEX wide", denied),
        ("FT.ALIASUPDATE alias own", denied),
        ("FT.CREATE all SCHEMA t TAG", denied),
        ("FT.DROPINDEX own DD", denied),
        ("FT._DEFINE ''", "-NOPERM…"),
        ("AUTH brackets x", "OK"),
        ("FT.SEARCH own *", denied),
    ];
    expect(&mut server.client(), &steps);
}

/// The query is far longer than any test, and there is one worker.
#[test]
fn a_long_query_lets_its_workers_other_clients_write_and_ends_with_its_time_or_its_client() {
    let server = redshank(&["--threads", "1", "--appendonly", "yes"]);
    let (mut writer, mut reader) = (server.client(), server.client());
    writer.run("FT.CREATE i SCHEMA t TEXT");
    writer.pipeline((0..2000).map(|n| format!("HSET k{n} t '{}'", "word ".repeat(200))));
    let query = format!("FT.SEARCH i '{}' INORDER DIALECT 2", "word ".repeat(2000));
    assert_eq!(reader.run(&format!("{query} TIMEOUT 1")), "-ERR Timeout limit was reached");
    let id = reader.run("CLIENT ID");
    let mut subscriber = server.client();
    subscriber.run("SUBSCRIBE began");
    reader.send_raw(format!("SET k v\r\nPUBLISH began 1\r\n{query} TIMEOUT 0\r\n").as_bytes());
    assert_eq!(subscriber.read(), "[message, began, 1]");
    assert!((0..5).all(|n| writer.run(&format!("HSET k{n} t other")) == "0"));
    assert!(writer.info("cmdstat_ft.search").starts_with("calls=1,"));
    writer.run(&format!("CLIENT KILL ID {id}"));
    wait_until("the query has ended", || writer.info("cmdstat_ft.search").starts_with("calls=2,"));
}
