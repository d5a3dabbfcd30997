use fastrand::Rng;
use redshank_vector::set::{Filter, FilterError};

const FILM: &str = r#"{"year": 1984, "title": "Caf\u00e9 \"Nuit\"", "seen": true, "sequel": null, "rating": "7.5",
    "cast": {"lead": "x"}, "tags": ["noir", 3], "age-limit": 12, "year": 2000}"#;

fn passes(filter: &str) -> bool {
    Filter::parse(filter.as_bytes()).unwrap().passes(FILM.as_bytes())
}

#[test]
fn expressions_are_true_or_false_of_attributes() {
    let truths = [
        ".year >= 1980 and .year < 1990",
        ".year % 100 == 84 && !(.rating > 8)",
        r#".title == 'Café "Nuit"'"#,
        "'Nuit' in .title",
        ".seen == true and .seen == 1",
        ".sequel == null and .sequel != 0",
        "'noir' in .tags and '3' in .tags",
        ".age-limit -2 in [-1, 1e+1,]",
        "2 ** 3 ** 2 == 512 and 8 - 2 - 1 == 5 and 1 + 2 * 3 == 7",
        "1 or 0 and 0",
        "not not .year",
    ];
    let falsehoods = [".missing or 1", "not .cast", ".sequel", "'' or 0", ".rating == '7.50'", "not 1 == 2", "1 in []"];
    truths.iter().for_each(|filter| assert!(passes(filter), "{filter}"));
    falsehoods.iter().for_each(|filter| assert!(!passes(filter), "{filter}"));
}

#[test]
fn a_fault_is_reported_with_its_place() {
    let faults =
        [("", 0), ("1 +", 0), ("(1", 0), ("1)", 1), ("1 = 1", 2), ("1 in [1 2]", 8), ("1 + 'a", 4), ("1 + 1.2.3", 4)];
    for (filter, place) in faults {
        assert_eq!(Filter::parse(filter.as_bytes()).err(), Some(FilterError::Syntax(place)), "{filter}");
    }
}

#[test]
fn size_and_depth_are_bounded() {
    for filter in ["(".repeat(100_000), "!".repeat(100_000), "1+".repeat(100_000), " ".repeat(2 << 20)] {
        assert_eq!(Filter::parse(filter.as_bytes()).err(), Some(FilterError::TooLong));
    }
    assert!(passes(&format!("{}1{}", "(".repeat(4000), ")".repeat(4000))));
    let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
    let filter = Filter::parse(b".a").unwrap();
    assert!(!filter.passes(format!(r#"{{"a": {deep}}}"#).as_bytes()));
    assert!(filter.passes(format!(r#"{{"b": {deep}, "a": 1}}"#).as_bytes()));
}

#[test]
fn any_text_is_parsed_or_refused_and_brackets_change_nothing() {
    let pieces = r#"( ) [ ] , .year .tags .title . ' " \ 1 -2 e 0.5 null true ! not and or in == < + - * ** % é"#;
    let pieces: Vec<_> = pieces.split(' ').chain([" "]).collect();
    let rounds = std::env::var("REDSHANK_FUZZ_ROUNDS").map_or(100_000, |rounds| rounds.parse().unwrap());
    let (mut rng, mut parsed) = (Rng::with_seed(1), 0);
    for _ in 0..rounds {
        let text: String = (0..rng.usize(1..8)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        let mut attributes = FILM.as_bytes().to_vec();
        attributes[rng.usize(..FILM.len())] = rng.u8(..);
        match Filter::parse(text.as_bytes()) {
            Ok(filter) => {
                let negation = Filter::parse(format!("!({text})").as_bytes()).unwrap();
                assert!(!(filter.passes(&attributes) && negation.passes(&attributes)), "{text}");
                parsed += 1;
            }
            Err(error) => assert!(matches!(error, FilterError::Syntax(place) if place < text.len()), "{text}"),
        }
    }
    assert!(parsed > rounds / 100);
}
