//! FT.SPELLCHECK: for each term of a query that no document has, those that are near it.

use std::collections::{BTreeMap, BTreeSet};

use redshank_aggregate::number_text;
use redshank_resp::Reply;

use super::Options;
use crate::{
    Catalog, Error, Findings, Result,
    definition::FieldId,
    error::shown,
    query::Query,
    text::{self, Pattern},
    words::{Words, bad_argument, upper},
};

const MOST_TERMS: usize = 32;
const LONGEST_TERM: usize = 256;

pub struct Spelling {
    edits: usize,
    included: BTreeSet<Vec<u8>>,
    excluded: BTreeSet<Vec<u8>>,
    /// The fields of each term, and what is near it.
    pub sought: Vec<(Vec<FieldId>, Pattern)>,
    terms: Vec<Vec<u8>>,
}

impl Spelling {
    pub fn parse<'a>(mut words: Words<'a>, options: &mut Options<'a>, catalog: &Catalog) -> Result<Self> {
        let mut it = Self {
            edits: 1,
            included: BTreeSet::new(),
            excluded: BTreeSet::new(),
            sought: Vec::new(),
            terms: Vec::new(),
        };
        let mut dictionaries = BTreeSet::new();
        options.is_verbatim = true;
        while let Some(option) = words.take().map(upper) {
            match &*option {
                "DISTANCE" => it.edits = words.count_in(&option, 1..=4)?,
                "TERMS" if words.accept("INCLUDE") => _ = dictionaries.insert((true, words.value(&option)?)),
                "TERMS" if words.accept("EXCLUDE") => _ = dictionaries.insert((false, words.value(&option)?)),
                "TERMS" => return Err(bad_argument(&option, "Expected INCLUDE or EXCLUDE")),
                _ => options.take(&option, &mut words)?,
            }
        }
        for (is_included, name) in dictionaries {
            let words = Some(catalog.words(name)).filter(|words| !words.is_empty());
            let words = words.ok_or_else(|| Error::new(format_args!("Dict does not exist: {}", shown(name))))?;
            let set = if is_included { &mut it.included } else { &mut it.excluded };
            set.extend(words.iter().map(|word| text::term(word).into_bytes()));
        }
        Ok(it)
    }

    pub fn resolve(&mut self, query: &Query) -> Result {
        for word in query.words.iter().filter(|word| word.patterns[0].is_exact()) {
            let term = word.patterns[0].start();
            if self.terms.len() == MOST_TERMS || term.len() > LONGEST_TERM {
                return Err(Error::new(format_args!(
                    "At most {MOST_TERMS} terms of {LONGEST_TERM} bytes can be checked at once"
                )));
            }
            if !self.excluded.contains(term) {
                self.sought.push((word.fields.clone(), Pattern::Fuzzy(text::term(term), self.edits)));
                self.terms.push(term.into());
            }
        }
        Ok(())
    }

    /// A suggestion's score is the share of the documents that have it.
    fn suggestions<'a>(&'a self, at: usize, findings: &'a Findings) -> Option<Vec<(&'a [u8], f64)>> {
        let included = self.included.iter().filter(|word| self.sought[at].1.matches(word));
        let mut near: BTreeMap<&[u8], usize> = included.map(|word| (&word[..], 0)).collect();
        near.extend(
            findings.tallies.range((at, Vec::new())..(at + 1, Vec::new())).map(|(it, count)| (&it.1[..], *count)),
        );
        if near.get(&self.terms[at][..]).is_some_and(|count| *count > 0) {
            return None;
        }
        let mut near: Vec<_> = near.into_iter().collect();
        near.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        Some(near.into_iter().map(|(word, count)| (word, count as f64 / findings.total.max(1) as f64)).collect())
    }

    pub fn write(&self, findings: &Findings, out: &mut Reply) {
        let unknown: Vec<_> =
            (0..self.terms.len()).filter_map(|at| Some((&self.terms[at], self.suggestions(at, findings)?))).collect();
        if out.is_resp3() {
            out.map(1);
            out.named("results").map(unknown.len());
        } else {
            out.array(unknown.len());
        }
        for (term, suggestions) in unknown {
            if !out.is_resp3() {
                out.array(3);
                out.bulk("TERM");
            }
            out.bulk(term);
            out.array(suggestions.len());
            for (word, score) in suggestions {
                out.map(1);
                if out.is_resp3() {
                    out.bulk(word);
                    out.double(score);
                } else {
                    out.bulk(number_text(score));
                    out.bulk(word);
                }
            }
        }
    }
}
