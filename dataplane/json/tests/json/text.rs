//! Parsing, printing and size.

use fastrand::Rng;
use redshank_json::{Document, Error, MAX_DEPTH, Precision, Printer, Style, View, Work};

use crate::{list, parse, print};

#[test]
fn order_and_the_kinds_of_number_are_kept() {
    let text =
        r#"{"z":1,"a":1.0,"":[-0.0,1e300,1e-7,-9223372036854775808,18446744073709551615,127,128],"m":"\"\\\n\u0001é"}"#;
    assert_eq!(print(parse(text).root()), text);
    assert_eq!(
        print(parse(r#" [ 1E2 , "\u00e9\/" , 18446744073709551616 ] "#).root()),
        r#"[100.0,"é/",1.8446744073709552e19]"#
    );
}

#[test]
fn every_float_comes_back_to_the_bit() {
    let mut rng = Rng::with_seed(1);
    for round in 0..30_000 {
        let short = (rng.i64(..) >> rng.u8(20..64)) as f64 / 10f64.powi(rng.i32(-30..30));
        let number = if round % 3 == 0 { f64::from_bits(rng.u64(..)) } else { short };
        let Some(document) = Document::float(number) else { continue };
        let back = parse(&print(document.root()));
        assert!(matches!(back.root().view(), View::Float(back) if back.to_bits() == number.to_bits()), "{number}");
    }
}

#[test]
fn a_repeated_key_keeps_its_first_place_and_its_last_value() {
    for len in [3, 100, 2000] {
        let members =
            |first: &str| list((0..len).map(|nth| format!("\"k{nth}\":{}", if nth == 0 { first } else { "0" })));
        let document = parse(&format!(r#"{{{},"k0":2,"k0":3}}"#, members("1")));
        assert_eq!(print(document.root()), format!("{{{}}}", members("3")));
    }
}

#[test]
fn a_text_is_refused_past_the_depth_and_the_room() {
    let nested = |depth: usize, core: &str| "[".repeat(depth) + core + &"]".repeat(depth);
    assert_eq!(parse(&nested(MAX_DEPTH, "1")).root().depth(), MAX_DEPTH);
    assert_eq!(Document::parse(nested(MAX_DEPTH + 1, "").as_bytes()).unwrap_err(), Error::TooDeep);
    let costly = nested(100, &list(0..300));
    assert_eq!(Document::parse_within(costly.as_bytes(), 2 * costly.len()).unwrap_err(), Error::TooLarge);
    assert_eq!(Document::parse(b"[1] x").unwrap_err().to_string(), "trailing characters at line 1 column 5");
}

#[test]
fn a_kilobyte_of_any_common_shape_takes_little_more_than_its_text() {
    let key = |nth: u8| format!("{}{}", char::from(b'a' + nth / 26), char::from(b'a' + nth % 26));
    let shapes = [
        format!("{{{}}}", list((0..146).map(|nth| format!("\"{}\":{}", key(nth), nth % 10)))),
        format!("[{}]", list((0..512).map(|nth| nth % 10))),
        format!("[{}]", list((0..256).map(|nth| format!("0.{}", nth % 10)))),
        format!("[{}]", list((1..54).map(|nth| 1.0 / f64::from(nth * 7)))),
        format!("[{}]", list((0..128).map(|nth| format!(r#"{{"a":{}}}"#, nth % 10)))),
        format!("[{}]", list(["1e20"; 204])),
        format!("[{}]", list((0..341).map(|_| "[]"))),
    ];
    for text in shapes {
        let memory = parse(&text).memory();
        assert!(2 * memory <= 3 * text.len(), "{memory} bytes for {} of {text}", text.len());
    }
}

#[test]
fn the_parts_of_a_text_make_up_the_whole() {
    let text = format!(r#"["{}",{},"{}"]"#, "x".repeat(40_000), list(0..9000), r"\n\u0001".repeat(9000));
    let mut joined = Vec::new();
    parse(&text).root().write_parts(|part| joined.extend_from_slice(part));
    assert!(joined == text.as_bytes());
}

#[test]
fn a_style_lays_the_text_out_up_to_a_limit() {
    let (document, style) = (parse(r#"{"a":[1,{}],"b":[]}"#), Style { indent: b">", newline: b"|", space: b"_" });
    let (wanted, mut out) = (r#"{|>"a":_[|>>1,|>>{}|>],|>"b":_[]|}"#, Vec::new());
    Printer::new(&mut out, style, wanted.len()).value(document.root()).unwrap();
    assert_eq!(out, wanted.as_bytes());
    assert_eq!(Printer::new(&mut Vec::new(), style, wanted.len() - 1).value(document.root()), Err(Error::TextTooLong));
}

#[test]
fn arrays_of_numbers_are_rounded_to_a_type() {
    let round = |precision: Precision, text| {
        precision.apply(parse(text).root(), &mut Work::default()).map(|it| print(it.root()))
    };
    let mixed = r#"{"v":[1,0.123456789012],"w":[1,"x"],"n":0.123456789012}"#;
    let rounded = |number| Ok(format!(r#"{{"v":[1.0,{number}],"w":[1,"x"],"n":0.123456789012}}"#));
    assert_eq!(round(Precision::Double, mixed), rounded("0.123456789012"));
    assert_eq!(round(Precision::Single, mixed), rounded("0.12345679"));
    assert_eq!(round(Precision::Half, mixed), rounded("0.1235"));
    assert_eq!(round(Precision::Brain, mixed), rounded("0.1235"));
    assert_eq!(round(Precision::Half, "[65519,2049,1e-9,6e-8]").unwrap(), "[65504.0,2048.0,0.0,6e-8]");
    assert_eq!(round(Precision::Half, "[[65520]]"), Err(Error::OutOfRange("F16")));
    assert_eq!(round(Precision::Single, "[1e308]"), Err(Error::OutOfRange("F32")));
    let mut rng = Rng::with_seed(2);
    for number in (0..5000).map(|_| (rng.f64() - 0.5) * 10f64.powi(rng.i32(-46..38))) {
        assert_eq!(Precision::Single.round(number).unwrap() as f32, number as f32);
    }
}
