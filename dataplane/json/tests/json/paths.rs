//! What Redis's dialects add to JSONPath, and the limits.

use redshank_json::{Error, Path, Work};

use crate::{list, parse, print};

fn select(document: &str, path: &str) -> Result<String, Error> {
    let document = parse(document);
    Ok(list(Path::parse(path.as_bytes())?.select(document.root())?.into_iter().map(print)))
}

#[test]
fn both_dialects_select_alike() {
    let document = r#"{"a":{"b-c":[1,2,3,4],"é":5},"$x":6,"a b":7,"1":8,"x:y":9}"#;
    let cases = [
        ("a.é .a.é ['a'].é .['a'][\"é\"] $.a.é $..é ..é *.é $.*.é", "5"),
        ("a.b-c[-1] $.a.b-c.[3] $..[3] $.a['b-c'][3:] $..b-c[:2:-1]", "4"),
        ("$.a.b-c[0,2] $.a.b-c[::2] $.a.b-c[-9:3:2]", "1,3"),
        ("$x $.$x", "6"),
        ("1 $.1", "8"),
        ("$.x:y", "9"),
        ("$.a.b-c[4] $.a.b-c[-5] $.a[0] $.a.b-c.0 $.a.é.*", ""),
    ];
    for (paths, wanted) in cases {
        paths.split(' ').for_each(|path| assert_eq!(select(document, path).as_deref(), Ok(wanted), "{path}"));
    }
    for (path, is_legacy, is_single) in
        [(".", true, true), ("$", false, true), ("$x", true, true), ("$[0,1]", false, false)]
    {
        let parsed = Path::parse(path.as_bytes()).unwrap();
        assert_eq!((parsed.is_legacy(), parsed.is_single()), (is_legacy, is_single), "{path}");
    }
    for path in ["", "$.", "$..", "$[", "$[]", "$.a b", "$['a]", "$[?(@.a=1)]", "$[?(nope(@))]", "$[(@.length-1)]"] {
        assert!(matches!(select(document, path), Err(Error::Path { .. })), "{path}");
    }
}

#[test]
fn filters_compare_as_in_redis() {
    let document = r#"[{"n":1,"s":"Alloy","p":"^A"},{"n":2.0,"s":"a1","t":[1,2]},{"n":3,"s":null,"t":[3]}]"#;
    let cases = [
        ("@.n == 2", "2.0"),
        ("@.n>1&&@.n<3||@.s==null", "2.0,3"),
        ("@.s =~ \"(?i)^AL\"", "1"),
        (r"@.s =~ '\d'", "2.0"),
        ("@.s =~ @.p", "1"),
        ("@.s =~ '('", ""),
        ("@.t", "2.0,3"),
        ("@.t != [3]", "1,2.0"),
        ("@.t[*] > 1", "2.0,3"),
        ("@.none == @.neither", ""),
        ("@.n == $[2].t[0]", "3"),
        ("@.s < 5", ""),
    ];
    for (filter, wanted) in cases {
        assert_eq!(select(document, &format!("$[?({filter})].n")).as_deref(), Ok(wanted), "{filter}");
    }
}

#[test]
fn slices_of_a_large_array_are_those_of_a_vector() {
    let (document, all) = (format!("[{}]", list(0..20_000)), Vec::from_iter(0..20_000));
    for step in [1, 7, 128, 129, 130, 1000] {
        assert_eq!(select(&document, &format!("$[300:-300:{step}]")), Ok(list(all[300..19_700].iter().step_by(step))));
        assert_eq!(select(&document, &format!("$[::-{step}]")), Ok(list(all.iter().rev().step_by(step))));
    }
    let extremes = format!("$[{min}:{max}:{max},{max}:{min}:{min},{min},{max}]", min = i64::MIN, max = i64::MAX);
    assert_eq!(select(&document, &extremes).unwrap(), "0,19999");
}

#[test]
fn a_path_that_multiplies_its_work_runs_out() {
    let document = parse(&("[".repeat(100) + &"]".repeat(100)));
    let doubling = format!("${}", "[0,0]".repeat(90));
    let nested = format!("${}{}", "..[?$".repeat(20), "]".repeat(20));
    for path in [doubling, nested, format!("${}", "..*".repeat(30))] {
        let found = Path::parse(path.as_bytes()).unwrap().select_within(document.root(), &mut Work::of(100_000));
        assert_eq!(found.unwrap_err(), Error::TooMuchWork);
    }
}

#[test]
fn a_path_is_refused_past_its_nesting_and_its_patterns_past_their_size() {
    for opener in ["(", "!", "@[?", "length("] {
        assert_eq!(select("1", &format!("$[?{}", opener.repeat(50_000))), Err(Error::PathTooComplex), "{opener}");
    }
    assert_eq!(select("[1]", &format!("$[?{}@]", "@.a||".repeat(50_000))).unwrap(), "1");
    assert_eq!(select("1", "$[?@ =~ '(a{999}){999}']"), Err(Error::PatternTooLarge));
}
