//! How well a document matches the text terms of a query. Other clauses decide only whether it matches.

use std::sync::Arc;

use foldhash::HashMap;
use roaring::RoaringBitmap;

use super::{
    Data, Plan, Run,
    matching::{Scope, terms_of},
};
use crate::{
    Error, Result,
    definition::{FieldId, FieldType},
    index::{DocId, Segment, TermId},
    query::Node,
    words::upper,
};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Scorer {
    #[default]
    Bm25,
    /// The one that Redis calls BM25, in which a document's length plays no part.
    OldBm25,
    TfIdf,
    TfIdfByLength,
    DisMax,
    DocScore,
}

impl Scorer {
    pub fn named(name: &[u8]) -> Result<Self> {
        Ok(match &*upper(name) {
            "BM25STD" => Self::Bm25,
            "BM25" => Self::OldBm25,
            "TFIDF" => Self::TfIdf,
            "TFIDF.DOCNORM" => Self::TfIdfByLength,
            "DISMAX" => Self::DisMax,
            "DOCSCORE" => Self::DocScore,
            name => return Err(Error::unsupported(format_args!("The scorer `{name}`"))),
        })
    }
}

/// Of all this server's partitions.
#[derive(Default)]
pub struct Statistics {
    docs: f64,
    total_len: f64,
    /// For each word of the query: how many documents have each term that it stands for.
    frequencies: Vec<HashMap<Arc<[u8]>, usize>>,
}

/// A term's text, and the fields that have it.
type Spread<'a> = (&'a Arc<[u8]>, Vec<(FieldId, TermId)>);

fn by_text<'a>(terms: &[(FieldId, TermId)], segment: &'a Segment) -> Vec<Spread<'a>> {
    let text = |&(field, term): &(FieldId, TermId)| &segment.contents.columns[field].terms.dictionary.term(term).text;
    let mut terms = terms.to_vec();
    terms.sort_by_key(text);
    terms.chunk_by(|one, other| text(one) == text(other)).map(|same| (text(&same[0]), same.to_vec())).collect()
}

fn docs_with(terms: &[(FieldId, TermId)], segment: &Segment, within: Option<&RoaringBitmap>) -> RoaringBitmap {
    let mut docs = RoaringBitmap::new();
    terms.iter().for_each(|&(field, term)| {
        segment.contents.columns[field].terms.dictionary.term(term).docs.add_to(&mut docs, within)
    });
    docs
}

impl Statistics {
    /// It also refuses a pattern that stands for too many terms.
    pub fn gather(plan: &Plan, data: &mut impl Data) -> Result<Self> {
        let is_scored = plan.scorer.is_some_and(|scorer| scorer != Scorer::DocScore);
        let is_wanted = |word: &crate::query::Word| (is_scored && !word.is_excluded) || !word.patterns[0].is_exact();
        let words: Vec<_> = plan.query.words.iter().enumerate().filter(|(_, word)| is_wanted(word)).collect();
        let mut tags = Vec::new();
        plan.query.root.visit(&mut |node| {
            if let Node::Tags(field, patterns) = node {
                tags.extend(
                    patterns.iter().filter(|it| !it.is_exact()).map(|it| (*field, it, foldhash::HashSet::default())),
                );
            }
        });
        let mut it = Self { frequencies: vec![HashMap::default(); plan.query.words.len()], ..Self::default() };
        if words.is_empty() && tags.is_empty() {
            return Ok(it);
        }
        let most = plan.limits.expansions;
        let check = |count: usize| {
            let refusal = || {
                Error::new(format_args!(
                    "A pattern stands for more terms than search-max-prefix-expansions, which is {most}"
                ))
            };
            (count <= most).then_some(()).ok_or_else(refusal)
        };
        for id in plan.partitions(false) {
            data.survey(id, |partition| {
                let segment = plan.index.segment(partition)?;
                it.docs += segment.contents.live.len() as f64;
                it.total_len += segment.contents.total_len;
                for &(at, word) in &words {
                    for (text, terms) in by_text(&terms_of(word, segment, &plan.index.definition), segment) {
                        *it.frequencies[at].entry(text.clone()).or_default() += match terms[..] {
                            [(field, term)] => segment.contents.columns[field].terms.dictionary.term(term).docs.len(),
                            _ => docs_with(&terms, segment, None).len() as usize,
                        };
                    }
                    check(if word.patterns[0].is_exact() { 0 } else { it.frequencies[at].len() })?;
                }
                for (field, pattern, seen) in &mut tags {
                    let Some(dictionary) = segment.contents.columns.get(*field).map(|it| &it.terms.dictionary) else {
                        continue;
                    };
                    seen.extend(
                        dictionary
                            .matching(pattern)
                            .take(most.saturating_add(1))
                            .map(|term| dictionary.term(term).text.clone()),
                    );
                    check(seen.len())?;
                }
                Ok(())
            })?;
        }
        Ok(it)
    }

    /// What a term that `holders` documents have adds to one that has it `count` times, counted by the fields' weights.
    fn score(&self, scorer: Scorer, holders: f64, count: f64, (len, peak): (f64, f64)) -> f64 {
        let (k1, docs) = (f64::from(1.2_f32), self.docs.max(holders));
        let (mean_len, rarity) =
            ((self.total_len / docs).max(f64::MIN_POSITIVE), (1.0 + docs / holders).log2().floor());
        match scorer {
            Scorer::Bm25 => {
                let rarity = (1.0 + (docs - holders + 0.5) / (holders + 0.5)).ln();
                rarity * count * (k1 + 1.0) / (count + k1 * (0.25 + 0.75 * len / mean_len))
            }
            Scorer::OldBm25 => rarity * count / (count + k1 * (0.5 + 0.5 * mean_len)),
            Scorer::TfIdf => rarity * count / peak.max(f64::MIN_POSITIVE),
            Scorer::TfIdfByLength => rarity * count / len.max(f64::MIN_POSITIVE),
            Scorer::DisMax => count,
            Scorer::DocScore => 0.0,
        }
    }
}

impl Run<'_> {
    /// For documents that are in order. With no text term, a document has its own score.
    pub(super) fn scores(&self, scope: &Scope, docs: &[DocId]) -> Vec<f64> {
        let (query, segment) = (&self.plan.query, scope.segment);
        let own = |doc: &DocId| f64::from(segment.contents.doc(*doc).score);
        let Some(scorer) = self.plan.scorer else { return vec![0.0; docs.len()] };
        if let (Node::All, Scorer::TfIdf) = (&query.root, scorer) {
            // Here `*` is a term that each document has once.
            return docs.iter().map(|doc| own(doc) / f64::from(segment.contents.doc(*doc).peak).max(1.0)).collect();
        }
        if scorer == Scorer::DocScore || query.scored_words().next().is_none() {
            return docs.iter().map(own).collect();
        }
        let (mut scores, within) = (vec![0.0; docs.len()], RoaringBitmap::from_iter(docs));
        for (at, word) in query.scored_words() {
            for (text, terms) in by_text(scope.terms(at), segment) {
                let holders = self.statistics.frequencies[at].get(text).map_or(1.0, |&count| count.max(1) as f64);
                for doc in docs_with(&terms, segment, Some(&within)) {
                    let (count, found) =
                        (terms.iter().map(|&term| self.weighed(segment, doc, term)).sum(), segment.contents.doc(doc));
                    let score = self.statistics.score(scorer, holders, count, (found.len.into(), found.peak.into()));
                    let factor = if scorer == Scorer::DisMax { 1.0 } else { own(&doc) };
                    scores[docs.partition_point(|&other| other < doc)] += (word.weight * score.min(1e18)) * factor;
                }
            }
        }
        scores
    }

    /// How often a document's field has a term, by the field's weight.
    fn weighed(&self, segment: &Segment, doc: DocId, (field, term): (FieldId, TermId)) -> f64 {
        match (self.plan.index.definition.fields[field].kind, segment.contents.columns[field].terms.of(doc)) {
            (FieldType::Text { weight }, Some(passage)) => weight * passage.positions(term).len() as f64,
            _ => 0.0,
        }
    }
}
