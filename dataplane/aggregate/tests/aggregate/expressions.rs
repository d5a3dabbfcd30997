use redshank_aggregate::{Error, Expression, Value, number_text};

use crate::{ROOMY, rows, text};

/// Its value for a document with the name `Knot`, the number 4 and no kind.
fn value(expression: &str) -> String {
    let document = vec![("name", text("Knot")), ("n", Value::Number(4.0))];
    let rows = rows(&["APPLY", expression, "AS", "it"], &[document], ROOMY);
    rows.rsplit_once("it, ").filter(|_| rows.starts_with('[')).map_or(&*rows, |(_, it)| &it[..it.len() - 1]).into()
}

fn check(cases: &[(&str, &str)]) {
    cases.iter().for_each(|(expression, wanted)| assert_eq!(value(expression), *wanted, "{expression}"));
}

#[test]
fn numbers_are_whole_or_have_twelve_digits() {
    let cases = [
        (-0.0, "0"),
        (4e18, "4000000000000000000"),
        (1e19, "1e+19"),
        (2.0 / 3.0, "0.666666666667"),
        (0.0001, "0.0001"),
        (-0.000_012_5, "-1.25e-05"),
        (999_999_999_999.9, "1e+12"),
        (99.999_999_999_999_9, "100"),
        (f64::NEG_INFINITY, "-inf"),
        (f64::NAN, "nan"),
    ];
    cases.iter().for_each(|(number, wanted)| assert_eq!(number_text(*number), wanted.as_bytes(), "{number}"));
}

#[test]
fn operators_bind_as_in_c_and_power_binds_tighter() {
    check(&[
        ("1 + 2 * 3 - @n / 8", "6.5"),
        ("10-3-2", "5"),
        ("2 * 2 ^ 3 ^ 2", "1024"),
        ("-@n % 3", "-1"),
        ("1e-1 + .5", "0.6"),
        ("1 / 0", "nan"),
        ("1 || 0 && 0", "1"),
        ("!0 + 1", "2"),
        ("1 < 2 == 3 < 4", "1"),
        ("-inf < +INF", "1"),
    ]);
}

#[test]
fn a_string_that_meets_a_number_is_read_as_one() {
    check(&[
        ("'10' > 9", "1"),
        ("'10' > '9'", "0"),
        ("@n > $least", "1"),
        ("@name == 0", "0"),
        ("@name != 0", "1"),
        ("@name + 1", "Could not convert value to a number"),
        ("sqrt(@name)", "nan"),
        ("NULL == null", "1"),
    ]);
}

#[test]
fn a_missing_value_is_an_error_unless_it_is_guarded() {
    check(&[
        ("@kind", "Could not find the value for a parameter name, consider using EXISTS if applicable for kind"),
        ("exists(@kind) && @kind == 'x'", "0"),
        ("exists(@name) || @kind", "1"),
        ("case(exists(@kind), @kind, 'none')", "none"),
    ]);
}

#[test]
fn functions_on_strings() {
    check(&[
        ("upper('é') == 'É' && LOWER(@name) == \"knot\"", "1"),
        (r"'it\'s a \d'", r"it's a \d"),
        ("strlen('é')", "2"),
        ("startswith(@name, 'Kn')", "1"),
        ("contains('aaa', 'aa')", "2"),
        ("substr(@name, 1, 2)", "no"),
        ("substr(@name, -3, -1)", "no"),
        ("substr(@name, -inf, inf)", ""),
        ("format('%s has %s%%, %s', @name, @n, NULL)", "Knot has 4%, (null)"),
        ("format('%s')", "Bad format string: not enough arguments"),
        ("split(' a, b ,,c')", "[a, b, c]"),
        ("split('-a-|b;c', '|;', '-')", "[a, b, c]"),
        ("to_number('1e2') + strlen(to_str(0.25))", "104"),
    ]);
}

#[test]
fn functions_on_times_and_places() {
    check(&[
        ("timefmt(1709210096)", "2024-02-29T12:34:56Z"),
        ("timefmt(0, '%a %d %b %Y %Z')", "Thu 01 Jan 1970 UTC"),
        ("parsetime('2024-02-29T12:34:56Z')", "1709210096"),
        ("parsetime('1971-02', '%Y-%m')", "34214400"),
        ("parsetime('01:00 +0030', '%H:%M %z')", "1800"),
        ("parsetime('soon', '%Y')", "nil"),
        ("timefmt(minute(1709210096))", "2024-02-29T12:34:00Z"),
        ("timefmt(hour(1709210096))", "2024-02-29T12:00:00Z"),
        ("timefmt(day(1709210096))", "2024-02-29T00:00:00Z"),
        ("timefmt(month(1709210096))", "2024-02-01T00:00:00Z"),
        ("format('%s %s %s', dayofweek(1709210096), dayofmonth(1709210096), dayofyear(1709210096))", "4 29 59"),
        ("year(1709210096) * 100 + monthofyear(1709210096)", "202401"),
        ("year(1e18)", "nil"),
        ("geodistance('0,0', 0, 1)", "111226.3"),
        ("geodistance(1, 0, '0, 0')", "111226.3"),
        ("geodistance('0,0', @name)", "nan"),
    ]);
}

#[test]
fn what_is_wrong_is_named() {
    check(&[
        ("1 +", "Syntax error at offset 3 near ''"),
        ("(1 2)", "Syntax error at offset 3 near '2)'"),
        ("name", "Unknown symbol 'name'"),
        ("@age", "Property `age` not loaded nor in schema"),
        ("$most", "No such parameter `most`"),
        ("sin(1)", "Unknown function name 'sin'"),
        ("abs(1, 2)", "Function 'abs' does not take 2 arguments"),
        ("matched_terms()", "The function matched_terms is not supported"),
    ]);
}

#[test]
fn nesting_is_limited_and_a_long_chain_is_not_nesting() {
    for opening in ["(", "!", "-", "abs(", "2^", "0||1&&1==1<2+1*("] {
        assert!(value(&opening.repeat(1000)).contains("64 levels of nesting"), "{opening}");
    }
    assert_eq!(value(&format!("{}1{}", "abs(".repeat(64), ")".repeat(64))), "1");
    assert_eq!(value(&["1"; 30_000].join("+")), "30000");
    assert!(value(&["1"; 40_000].join("+")).contains("bytes in an expression"));
}

#[test]
fn an_expression_stands_alone_as_a_condition() {
    let mut column_of = |name: &[u8]| if name == b"a-b" { Ok(1) } else { Err(Error::unknown_property(name)) };
    let condition = Expression::parse(br"@a\-b >= 18", &mut column_of).unwrap();
    assert_eq!(condition.holds(&[Value::Null, text("18")]), Ok(true));
    assert_eq!(condition.holds(&[Value::Null, text("9")]), Ok(false));
    assert!(condition.holds(&[]).is_err());
}
