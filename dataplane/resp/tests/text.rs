//! Numbers, patterns and replies have the text that clients expect.

use proptest::{prelude::*, test_runner::RngSeed};
use redshank_resp::{
    Protocol, Reply, glob,
    number::{DoubleText, parse_double, parse_int},
};

#[test]
fn only_canonical_integers_are_read() {
    assert_eq!(parse_int(b"-9223372036854775808"), Some(i64::MIN));
    for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "9223372036854775808", "99999999999999999999"] {
        assert_eq!(parse_int(text.as_bytes()), None, "{text:?}");
    }
}

#[test]
fn doubles_out_of_range_are_refused() {
    assert_eq!(parse_double(b"-Inf"), Some(f64::NEG_INFINITY));
    assert_eq!(parse_double(b"0e99"), Some(0.0));
    for text in ["", "nan", "1e999", "1e-999", " 1", "1x"] {
        assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
    }
}

#[test]
fn doubles_switch_notation_where_valkey_does() {
    for text in ["0", "-3", "1.5", "0.001", "0.000001", "1e-7", "1000000000000000000", "1e+19", "1.25e+300", "-inf"] {
        assert_eq!(DoubleText::new(text.parse().unwrap()).as_bytes(), text.as_bytes());
    }
}

#[test]
fn patterns_match_whole_texts() {
    for (pattern, yes, no) in [
        ("h?llo", "hello", "hllo"),
        ("h*llo", "hllllo", "hllox"),
        ("h[ae]y", "hay", "hiy"),
        ("h[^e]y", "hay", "hey"),
        ("[z-a]", "m", "A"),
        (r"a\*", "a*", "ab"),
        ("*a*b", "xaxab", "xaxba"),
    ] {
        assert!(glob::matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
        assert!(!glob::matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
    }
}

#[test]
fn many_stars_do_not_backtrack_without_end() {
    assert!(!glob::matches(("a*".repeat(500) + "b").as_bytes(), &[b'a'; 5000]));
}

#[test]
fn resp2_gets_the_older_types() {
    let write = |protocol| {
        let mut out = Reply::default();
        out.set_protocol(protocol);
        let array = out.defer();
        out.map(1);
        out.double(1.5);
        out.null();
        out.error(b"ERR a\r\nb");
        out.finish_array(array, 2);
        String::from_utf8(out.as_bytes().to_vec()).unwrap()
    };
    assert_eq!(write(Protocol::Resp2), "*2\r\n*2\r\n$3\r\n1.5\r\n$-1\r\n-ERR a  b\r\n");
    assert_eq!(write(Protocol::Resp3), "*2\r\n%1\r\n,1.5\r\n_\r\n-ERR a  b\r\n");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn numbers_read_back(int: i64, double: f64) {
        prop_assert_eq!(parse_int(int.to_string().as_bytes()), Some(int));
        prop_assert_eq!(parse_double(DoubleText::new(double).as_bytes()), Some(double));
    }
}
