use std::collections::BTreeMap;

use fastrand::Rng;
use redshank_aggregate::{Error, Limits, Value, step_len};
use redshank_resp::{Protocol, Reply};

use crate::{Document, ROOMY, pipeline, results, rows, text};

fn birds() -> Vec<Document> {
    let bird = |name, kind, n| vec![("name", text(name)), ("kind", text(kind)), ("n", Value::Number(n))];
    let unknown = vec![("name", text("dodo")), ("note", text("gone, alas"))];
    vec![bird("knot", "wader", 8.0), unknown, bird("teal", "duck", 5.0), bird("ruff", "wader", 2.0)]
}

fn numbered(count: u32) -> Vec<Document> {
    (0..count).map(|n| vec![("n", Value::Number(n.into()))]).collect()
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn check(cases: &[(&str, &str)]) {
    cases.iter().for_each(|(line, wanted)| assert_eq!(rows(&words(line), &birds(), ROOMY), *wanted, "{line}"));
}

#[test]
fn a_row_shows_what_was_loaded_named_or_computed() {
    check(&[
        ("LOAD 4 @name AS bird note LIMIT 0 2", "[bird, knot], [bird, dodo, note, gone, alas]"),
        ("APPLY 1 AS one LOAD 1 name APPLY @n+1 AS n LIMIT 0 1", "[one, 1, name, knot, n, 9]"),
        ("FILTER exists(@n)&&@n<$least", "[n, 2]"),
    ]);
}

#[test]
fn a_sort_puts_missing_values_last_and_takes_a_limit_from_either_side() {
    check(&[
        ("SORTBY 1 @n", "[n, 2], [n, 5], [n, 8], []"),
        ("SORTBY 2 @n DESC", "[n, 8], [n, 5], [n, 2], []"),
        ("SORTBY 3 @kind DESC @n MAX 2", "[kind, wader, n, 2], [kind, wader, n, 8]"),
        ("SORTBY 1 @name LIMIT 1 1", "[name, knot]"),
        ("LIMIT 0 1 APPLY upper(@name) AS name SORTBY 2 @name DESC", "[name, TEAL]"),
        ("SORTBY 1 @n MAX 2 SORTBY 2 @n DESC", "[n, 5], [n, 2]"),
    ]);
    assert_eq!(results(&words("SORTBY 1 @n"), &numbered(50), ROOMY).unwrap().remaining(), 10);
}

#[test]
fn each_reducer_passes_over_missing_values() {
    let cases = [
        ("COUNT 0", "4"),
        ("COUNT_DISTINCT 1 @kind", "2"),
        ("COUNT_DISTINCTISH 1 @kind", "2"),
        ("SUM 1 n", "15"),
        ("MIN 1 @n", "2"),
        ("MAX 1 @n", "8"),
        ("AVG 1 @n", "5"),
        ("STDDEV 1 @n", "3"),
        ("QUANTILE 2 @n 0.5", "5"),
        ("QUANTILE 2 @n 0", "2"),
        ("TOLIST 1 @kind", "[wader, duck]"),
        ("FIRST_VALUE 1 @name", "knot"),
        ("FIRST_VALUE 3 @name BY @n", "ruff"),
        ("FIRST_VALUE 4 @name BY @kind DESC", "knot"),
        ("RANDOM_SAMPLE 2 @n 5", "[8, 5, 2]"),
    ];
    for (reducer, wanted) in cases {
        check(&[(&format!("GROUPBY 0 REDUCE {reducer} AS it"), &format!("[it, {wanted}]"))]);
    }
}

#[test]
fn groups_are_rows_for_the_steps_after_them() {
    check(&[
        ("GROUPBY 1 @kind", "[kind, wader], [kind, nil], [kind, duck]"),
        ("GROUPBY 0 REDUCE QUANTILE 2 @n 1", "[__generated_aliasquantilen,1, 8]"),
        (
            "GROUPBY 1 @kind REDUCE COUNT 0 AS c GROUPBY 1 @c REDUCE COUNT 0 AS k SORTBY 1 @c",
            "[c, 1, k, 2], [c, 2, k, 1]",
        ),
        ("LOAD 1 note FILTER exists(@note) APPLY split(@note) AS word GROUPBY 1 @word", "[word, gone], [word, alas]"),
    ]);
}

#[test]
fn bad_steps_are_refused() {
    check(&[
        ("LOAD 9 a", "Bad arguments for LOAD: Expected an argument, but none provided"),
        ("LIMIT -1 1", "Bad arguments for LIMIT: Could not convert argument to expected type"),
        ("LIMIT 5 0", "The `offset` of the LIMIT must be 0 when `num` is 0"),
        ("SORTBY 2 @n UP", "MISSING ASC or DESC after sort field (UP)"),
        ("GROUPBY 1 n", "Bad arguments for GROUPBY: Unknown property `n`. Did you mean `@n`?"),
        ("GROUPBY 1 @n SORTBY 1 @name", "Property `name` not loaded nor in pipeline"),
        ("GROUPBY 1 @n LOAD *", "LOAD cannot be applied after projectors or reducers"),
        ("GROUPBY 1 @n REDUCE COUNT 0 AS n", "Property `n` specified more than once"),
        ("GROUPBY 0 REDUCE MODE 1 @n", "No such reducer `MODE`"),
        ("GROUPBY 0 REDUCE COLLECT 2 FIELDS *", "The reducer COLLECT is not supported"),
    ]);
}

#[test]
fn a_step_ends_where_its_counts_say() {
    let len = |line| step_len(&words(line).into_iter().map(str::as_bytes).collect::<Vec<_>>());
    assert_eq!(len("load 1 PARAMS PARAMS 2 a b"), Some(3));
    assert_eq!(len("GROUPBY 1 @a REDUCE COUNT 0 AS DIALECT DIALECT 2"), Some(8));
    assert_eq!(len("DIALECT 2"), None);
}

#[test]
fn sorted_pages_of_groups_agree_with_a_plain_model() {
    let mut rng = Rng::with_seed(5);
    for _ in 0..200 {
        let pairs: Vec<_> = (0..rng.usize(..200)).map(|_| (rng.lowercase().to_string(), rng.i32(-5..5))).collect();
        let mut sums = BTreeMap::new();
        pairs.iter().for_each(|(kind, n)| *sums.entry(kind).or_insert(0) += n);
        let mut sums: Vec<_> = sums.into_iter().collect();
        sums.sort_by_key(|(_, sum)| -sum);
        let (offset, count) = (rng.usize(..6), rng.usize(1..12));
        let page = sums.iter().skip(offset).take(count).map(|(kind, sum)| format!("[kind, {kind}, s, {sum}]"));
        let line = format!("GROUPBY 1 @kind REDUCE SUM 1 @n AS s SORTBY 3 @s DESC @kind LIMIT {offset} {count}");
        let documents: Vec<_> =
            pairs.iter().map(|(kind, n)| vec![("kind", text(kind)), ("n", Value::Number((*n).into()))]).collect();
        assert_eq!(rows(&words(&line), &documents, ROOMY), page.collect::<Vec<_>>().join(", "));
    }
}

#[test]
fn a_run_that_streams_fits_limits_that_its_rows_would_not() {
    let run = |line| rows(&words(line), &numbered(20_000), Limits { rows: 100, bytes: 30_000, seed: 1 });
    assert_eq!(run("SORTBY 2 @n DESC MAX 1"), "[n, 19999]");
    assert_eq!(run("GROUPBY 0 REDUCE COUNT_DISTINCTISH 1 @n AS c APPLY abs(@c-20000)<2000 AS c"), "[c, 1]");
    assert_eq!(
        run("GROUPBY 0 REDUCE RANDOM_SAMPLE 2 @n 200 AS s GROUPBY 0 REDUCE AVG 1 @s AS m APPLY abs(@m-1e4)<2e3 AS m"),
        "[m, 1]"
    );
    assert_eq!(run("LOAD 1 n"), "The aggregation exceeds the limit of 100 rows");
    assert_eq!(run("GROUPBY 1 @n LIMIT 0 1"), "The aggregation exceeds the limit of 100 rows");
    for line in ["SORTBY 1 @n LIMIT 10000 1", "GROUPBY 0 REDUCE TOLIST 1 @n", "GROUPBY 0 REDUCE QUANTILE 2 @n 1"] {
        assert_eq!(run(line), "The aggregation exceeds the limit of 30000 bytes of memory", "{line}");
    }
}

#[test]
fn one_row_cannot_grow_or_work_without_bound() {
    let refusal = |line: &str| rows(&words(line), &birds()[..1], ROOMY);
    let doubled = |times| vec!["APPLY format('%s,%s',@name,@name) AS name"; times].join(" ");
    assert!(refusal(&doubled(40)).ends_with("bytes in a computed string"));
    assert!(refusal(&doubled(300)).ends_with("256 steps"));
    assert!(
        refusal(&format!("{} FILTER {}", doubled(20), ["@name"; 99].join("&&"))).ends_with("processed for one row")
    );
    assert!(refusal(&format!("{} APPLY split(@name)", doubled(17))).ends_with("parts of a split string"));
    let square = format!("{} APPLY split(@name) AS a APPLY @a AS b GROUPBY 2 @a @b", doubled(9));
    assert!(refusal(&square).ends_with("groups for one row"));
}

#[test]
fn a_run_ends_early_at_a_limit_or_when_it_is_told_to() {
    let mut run = pipeline(&words("LIMIT 1 1")).unwrap().start(ROOMY);
    assert_eq!([(); 2].map(|()| run.push(Vec::new(), Vec::new())), [Ok(true), Ok(false)]);
    let mut run = pipeline(&words("GROUPBY 0")).unwrap().start(ROOMY);
    assert_eq!(run.push(Vec::new(), Vec::new()), Ok(true));
    assert_eq!(run.finish(&mut || false).err(), Some(Error::Stopped));
}

#[test]
fn results_are_written_a_part_at_a_time_in_either_protocol() {
    let mut run = pipeline(&words("LOAD * APPLY @x*2 AS x")).unwrap().start(ROOMY);
    for x in ["1", "2"] {
        run.push(vec![text(x)], vec![("x".into(), x.into()), ("y".into(), "z".into())]).unwrap();
    }
    let mut results = run.finish(&mut || true).unwrap();
    let memory = results.memory();
    let mut written = |protocol| {
        let mut out = Reply::default();
        out.set_protocol(protocol);
        results.write(1, &["late"], &mut out);
        String::from_utf8_lossy(out.as_bytes()).replace("\r\n", " ")
    };
    assert_eq!(written(Protocol::Resp2), "*2 :2 *4 $1 x $1 2 $1 y $1 z ");
    assert_eq!(
        written(Protocol::Resp3),
        "%5 +attributes *0 +format +STRING +results *1 %2 +extra_attributes %2 $1 x $1 4 $1 y $1 z +values *0 \
         +total_results :2 +warning *1 +late "
    );
    assert!(results.remaining() == 0 && results.memory() < memory / 10);
}

#[test]
fn a_limit_of_nothing_counts_the_rows() {
    let mut out = Reply::default();
    results(&words("LIMIT 0 0"), &numbered(30), ROOMY).unwrap().write(10, &[], &mut out);
    assert_eq!(out.as_bytes(), b"*1\r\n:30\r\n");
}
