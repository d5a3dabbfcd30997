//! The languages that have a Snowball stemmer.

use std::borrow::Cow;

use rust_stemmers::{Algorithm, Stemmer};

use crate::{Error, Result, error::shown};

const LANGUAGES: [(&str, Algorithm); 18] = [
    ("english", Algorithm::English),
    ("arabic", Algorithm::Arabic),
    ("danish", Algorithm::Danish),
    ("dutch", Algorithm::Dutch),
    ("finnish", Algorithm::Finnish),
    ("french", Algorithm::French),
    ("german", Algorithm::German),
    ("greek", Algorithm::Greek),
    ("hungarian", Algorithm::Hungarian),
    ("italian", Algorithm::Italian),
    ("norwegian", Algorithm::Norwegian),
    ("portuguese", Algorithm::Portuguese),
    ("romanian", Algorithm::Romanian),
    ("russian", Algorithm::Russian),
    ("spanish", Algorithm::Spanish),
    ("swedish", Algorithm::Swedish),
    ("tamil", Algorithm::Tamil),
    ("turkish", Algorithm::Turkish),
];
/// In bytes. No language has such words, and a stemmer can take quadratic time.
const LONGEST_STEMMED: usize = 128;

/// The default is English.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Language(usize);

impl Language {
    pub fn named(name: &[u8]) -> Result<Self> {
        let place = LANGUAGES.iter().position(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()));
        place.map(Self).ok_or_else(|| Error::unsupported(format_args!("The language `{}`", shown(name))))
    }

    pub fn name(self) -> &'static str {
        LANGUAGES[self.0].0
    }

    pub fn stem(self, term: &str) -> Cow<'_, str> {
        if term.len() > LONGEST_STEMMED { term.into() } else { Stemmer::create(LANGUAGES[self.0].1).stem(term) }
    }
}

#[test]
fn no_stemmer_fails_on_any_letters() {
    let letters: Vec<char> = "aeiouysnmtlr'éßäöğışμαςειονώяиевلاةنيமகள்ுை\u{fffd}😀".chars().collect();
    let mut rng = fastrand::Rng::with_seed(1);
    for language in (0..LANGUAGES.len()).map(Language) {
        for _ in 0..crate::query::fuzz_rounds() {
            let near = rng.usize(..letters.len());
            let word: String =
                (0..rng.usize(..10)).map(|_| letters[(near + rng.usize(..10)) % letters.len()]).collect();
            assert!(language.stem(&word).len() <= word.len() + 24, "{word} in {}", language.name());
        }
    }
    assert_eq!(Language::named(b"French").unwrap().stem("chevaux"), "cheval");
}
