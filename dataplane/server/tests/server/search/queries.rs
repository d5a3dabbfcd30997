//! The language of queries, and the shapes of replies.

use super::{expect, info};
use crate::harness::{Server, redshank};

fn shop() -> Server {
    let server = redshank(&["--threads", "2", "--search-default-dialect", "2"]);
    server.client().pipeline([
        "FT.CREATE i SCHEMA title TEXT WEIGHT 5 SORTABLE body TEXT tags TAG INDEXEMPTY price NUMERIC at GEO",
        "HSET a title 'Running shoes' body 'Light shoes for the long road' tags 'Sport, out door' price 80 at 13.40,52.52",
        "HSET b title 'boots' body 'Made to run on a road that is long' tags sport,a-b price 120.5 at 2.35,48.85",
        "HSET c title 'Candles' body 'They give light' tags '' price -3",
    ]);
    server
}

#[test]
fn each_form_of_query_finds_its_documents() {
    let (server, forms) = (
        shop(),
        [
            ("run", "ab"),
            ("runs", "ab"),
            ("@title:run", "a"),
            ("@title|body:(boots | candle)", "bc"),
            ("light -shoes", "c"),
            (r#""long road""#, "a"),
            (r#""road long""#, "b"),
            ("(road long)=>{$slop: 0}", "ab"),
            ("(light road)=>{$slop: 1}", ""),
            ("(road light)=>{$slop: 2}", "a"),
            ("(road light)=>{$inorder: true}", ""),
            ("sho*", "a"),
            ("*oots", "b"),
            ("*andl*", "c"),
            ("w'b??ts'", "b"),
            ("%bots%", "b"),
            ("%%bats%%", "b"),
            ("%bats%", ""),
            ("the", ""),
            ("the light", "ac"),
            ("light ~shoes", "ac"),
            ("boots | light shoes", "ab"),
            ("@tags:{SPORT}", "ab"),
            ("@tags:{ out door | none }", "a"),
            (r"@tags:{a\-b}", "b"),
            (r#"@tags:{""}"#, "c"),
            ("@tags:{$tag}", "b"),
            ("@tags:{*oor}", "a"),
            ("@price:[80 (120.5]", "a"),
            ("@price:[-inf -$n]", "c"),
            ("@price:[(inf inf]", ""),
            ("@price>80", "b"),
            ("@price!=80", "bc"),
            ("@price:[80]", "a"),
            ("@at:[13 52 100 km]", "a"),
            ("@at:[13 52 900 mi]", "ab"),
            ("-@at:[0 0 1 m]", "abc"),
            ("", ""),
        ],
    );
    let mut client = server.client();
    for (query, keys) in forms {
        let reply = client.call(&[
            "FT.SEARCH",
            "i",
            query,
            "NOCONTENT",
            "SORTBY",
            "price",
            "PARAMS",
            "4",
            "tag",
            "a-b",
            "n",
            "3",
        ]);
        let mut found: Vec<_> = reply.items()[1..].iter().map(ToString::to_string).collect();
        found.sort();
        assert_eq!(found.concat(), keys, "{query}");
    }
}

#[test]
fn the_first_dialect_binds_terms_together() {
    let steps = [
        ("FT.SEARCH i '@title:running light' NOCONTENT", "[1, a]"),
        ("FT.SEARCH i '@title:running light' NOCONTENT DIALECT 1", "[0]"),
        ("FT.SEARCH i '-light shoes' NOCONTENT DIALECT 1", "[2, b, c]"),
        ("FT.SEARCH i '(@tags:{sport})| (@price:[-3 -3]) -(@price:[80 80])' NOCONTENT DIALECT 1", "[2, b, c]"),
        ("FT.SEARCH i @none:{x} DIALECT 1", "[0]"),
        ("FT.SEARCH i @none:{x}", "-ERR Unknown field at offset 0 near none"),
        ("FT.SEARCH i (*) DIALECT 1", "-ERR Syntax error…"),
    ];
    expect(&mut shop().client(), &steps);
}

#[test]
fn options_shape_the_reply() {
    let steps = [
        ("FT.SEARCH i candles", "[1, c, [title, Candles, body, They give light, tags, , price, -3]]"),
        ("FT.SEARCH i * SORTBY title DESC RETURN 3 price AS p WITHSORTKEYS LIMIT 1 1", "[3, c, $candles, [p, -3]]"),
        ("FT.SEARCH i * SORTBY at DESC NOCONTENT", "[3, b, a, c]"),
        ("FT.SEARCH i run NOCONTENT VERBATIM", "[1, b]"),
        ("FT.SEARCH i run NOCONTENT WITHSCORES SCORER DISMAX", "[2, a, 5, b, 1]"),
        ("FT.SEARCH i give NOCONTENT WITHSCORES", "[1, c, 1.11804…"),
        ("FT.SEARCH i * INKEYS 2 a c FILTER price 0 +inf NOCONTENT", "[1, a]"),
        (
            "FT.SEARCH i 'run shoe' RETURN 2 title body HIGHLIGHT FIELDS 1 title",
            "[1, a, [title, <b>Running</b> <b>shoes</b>, body, Light shoes for the long road]]",
        ),
        (
            "FT.SEARCH i long INKEYS 1 a RETURN 1 body SUMMARIZE LEN 3 HIGHLIGHT TAGS [ ]",
            "[1, a, [body, shoes for the [long] road... ]]",
        ),
        (
            "FT.EXPLAINCLI i 'run -@price:[1 2]'",
            "[INTERSECT {,   UNION {,     run,     +run(expanded),   },   NOT{,     NUMERIC {1.000000 <= @price <= 2.000000},   }, }]",
        ),
        ("FT.TAGVALS i tags", "[, a-b, out door, sport]"),
        ("FT.SPELLCHECK i 'light boats'", "[[TERM, boats, [[0.333333333333, boots]]]]"),
        ("HELLO 3", "…"),
        (
            "FT.SEARCH i boots RETURN 1 price",
            "[attributes, [], format, STRING, results, [[id, b, extra_attributes, [price, 120.5], values, []]], total_results, 1, warning, []]",
        ),
    ];
    expect(&mut shop().client(), &steps);
}

#[test]
fn paths_of_json_documents_are_indexed_and_returned() {
    let server = redshank(&[]);
    let mut client = server.client();
    let steps = [
        (
            "FT.CREATE j ON JSON SCHEMA $.tags[*] AS tag TAG $.sizes AS size NUMERIC $.lines AS line TEXT $.v[*] AS v VECTOR FLAT 6 TYPE FLOAT32 DIM 1 DISTANCE_METRIC L2",
            "OK",
        ),
        // This waits for the first scan, which could otherwise meet the bad document and count it again.
        ("FT.SEARCH j *", "[0]"),
        (r#"JSON.SET a $ '{"tags":["x,y",true],"sizes":[1,9],"lines":["one two","three"],"v":[[5],[1]]}'"#, "OK"),
        (r#"JSON.SET b $ '{"tags":[],"sizes":null,"v":[[2]]}'"#, "OK"),
        (r#"JSON.SET bad $ '{"sizes":"1"}'"#, "OK"),
        (
            r"FT.SEARCH j '@tag:{x\,y} @tag:{true} @size:[8 10]' RETURN 2 tag $.sizes",
            "[1, a, [tag, x,y, $.sizes, [1,9]]]",
        ),
        ("FT.SEARCH j '@size:[1 1]' RETURN 1 tag DIALECT 3", r#"[1, a, [tag, ["x,y",true]]]"#),
        ("FT.SEARCH j '@size:[2 8]'", "[0]"),
        (r#"FT.SEARCH j '"two three"'"#, "[0]"),
        (
            r#"FT.SEARCH j '*=>[KNN 5 @v $q]' RETURN 1 __v_score PARAMS 2 q "\x00\x00\x00\x00" DIALECT 2"#,
            "[2, a, [__v_score, 1], b, [__v_score, 4]]",
        ),
    ];
    expect(&mut client, &steps);
    assert_eq!([info(&mut client, "j", "num_docs"), info(&mut client, "j", "hash_indexing_failures")], ["2", "1"]);
}

#[test]
fn a_transaction_and_a_script_find_their_own_writes() {
    let steps = [
        ("MULTI", "OK"),
        ("HSET d title fresh", "QUEUED"),
        ("FT.SEARCH i fresh NOCONTENT", "QUEUED"),
        ("EXEC", "[1, [1, d]]"),
        (r#"EVAL "redis.call('DEL', 'd'); return redis.call('FT.SEARCH', 'i', 'fresh')" 0"#, "[0]"),
    ];
    expect(&mut shop().client(), &steps);
}

#[test]
fn a_cursor_gives_each_row_once_to_its_own_user() {
    let server = shop();
    let (mut client, mut other) = (server.client(), server.client());
    let first = client.run("FT.AGGREGATE i * SORTBY 1 @price WITHCURSOR COUNT 2");
    assert_eq!(first.items()[0].items()[1..], ["[price, -3]", "[price, 80]"]);
    let read = format!("FT.CURSOR READ i {}", first.items()[1]);
    expect(
        &mut other,
        &[("ACL SETUSER u on nopass ~* +@all", "OK"), ("AUTH u x", "OK"), (&read, "-ERR Cursor not found")],
    );
    let last = client.run(&read);
    assert_eq!([&last.items()[0].items()[1], &last.items()[1]].map(ToString::to_string), ["[price, 120.5]", "0"]);
    expect(&mut client, &[(&read, "-ERR Cursor not found")]);
}
