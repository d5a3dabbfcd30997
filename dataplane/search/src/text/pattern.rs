//! What a term or a tag of a query stands for.

use redshank_resp::glob;

use super::STEM;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pattern {
    Exact(Vec<u8>),
    Prefix(Vec<u8>),
    Suffix(Vec<u8>),
    Infix(Vec<u8>),
    /// With `*` and `?`, in the form that KEYS takes.
    Wildcard(Vec<u8>),
    /// Within this many edits.
    Fuzzy(String, usize),
}

impl Pattern {
    pub fn is_exact(&self) -> bool {
        matches!(self, Self::Exact(_))
    }

    /// What all its matches begin with.
    pub fn start(&self) -> &[u8] {
        match self {
            Self::Exact(text) | Self::Prefix(text) => text,
            Self::Wildcard(text) => text.split(|byte| b"*?\\".contains(byte)).next().unwrap_or_default(),
            _ => b"",
        }
    }

    /// A stem matches only itself.
    pub fn matches(&self, term: &[u8]) -> bool {
        match self {
            Self::Exact(text) => term == text,
            _ if term.first() == Some(&STEM) => false,
            Self::Prefix(text) => term.starts_with(text),
            Self::Suffix(text) => term.ends_with(text),
            Self::Infix(text) => memchr::memmem::find(term, text).is_some(),
            Self::Wildcard(text) => glob::matches(text, term),
            Self::Fuzzy(text, edits) => {
                term.len().abs_diff(text.len()) <= 4 * edits
                    && str::from_utf8(term).is_ok_and(|term| {
                        term.chars().count().abs_diff(text.chars().count()) <= *edits
                            && strsim::levenshtein(term, text) <= *edits
                    })
            }
        }
    }
}
