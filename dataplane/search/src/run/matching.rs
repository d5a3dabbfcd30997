//! Finds the documents of one segment that match a query.
//!
//! An intersection begins with its smallest part, and each further part looks only among the documents that are left. So
//! the work follows the size of the result, and not that of the index.

use std::{borrow::Cow, cell::OnceCell, ops::RangeInclusive};

use roaring::RoaringBitmap;
use smallvec::SmallVec;

use super::{Lanes, Run, proximity};
use crate::{
    Definition,
    definition::FieldId,
    index::{Column, DocId, Segment, TermId},
    query::{Node, Point, Word},
};

/// Candidates, or `None` for all.
type Within<'a> = Option<&'a RoaringBitmap>;

/// How far the parts of an intersection are counted, to put them in order.
const COUNTED: usize = 64;

/// A query and a segment, for one hold of its partition.
pub struct Scope<'a> {
    pub run: &'a Run<'a>,
    pub segment: &'a Segment,
    lanes: Lanes,
    /// For each word of the query.
    terms: Vec<OnceCell<Vec<(FieldId, TermId)>>>,
}

/// Those of a segment that a word stands for.
pub fn terms_of(word: &Word, segment: &Segment, definition: &Definition) -> Vec<(FieldId, TermId)> {
    let mut terms = Vec::new();
    for (field, column) in word.fields.iter().filter_map(|&field| Some((field, segment.contents.columns.get(field)?))) {
        let stems = if definition.fields[field].has("NOSTEM") { &[][..] } else { &word.stems };
        for pattern in word.patterns.iter().chain(stems) {
            terms.extend(column.terms.dictionary.matching(pattern).map(|term| (field, term)));
        }
    }
    terms
}

impl<'a> Scope<'a> {
    pub fn new(run: &'a Run, segment: &'a Segment, lanes: Lanes) -> Self {
        Self { run, segment, lanes, terms: run.plan.query.words.iter().map(|_| OnceCell::new()).collect() }
    }

    pub fn terms(&self, word: usize) -> &[(FieldId, TermId)] {
        let plan = self.run.plan;
        self.terms[word].get_or_init(|| terms_of(&plan.query.words[word], self.segment, &plan.index.definition))
    }

    /// A field that FT.ALTER has added has none until a document is read.
    pub fn column(&self, field: FieldId) -> Option<&'a Column> {
        self.segment.contents.columns.get(field)
    }

    /// In order.
    pub fn find(&self, within: Within) -> Vec<DocId> {
        self.visible(self.matches(&self.run.plan.query.root, within))
    }

    /// Those of the query's slots that have not lapsed.
    pub fn visible(&self, mut docs: RoaringBitmap) -> Vec<DocId> {
        self.remove_lapsed(&mut docs, None);
        let has_lane =
            |&doc: &DocId| self.lanes == Lanes::MAX || self.lanes >> self.segment.contents.doc(doc).lane & 1 == 1;
        docs.iter().filter(has_lane).collect()
    }

    pub fn remove_lapsed(&self, docs: &mut RoaringBitmap, field: Option<FieldId>) {
        if !docs.is_empty() {
            self.segment
                .contents
                .lapsed(self.run.horizon)
                .filter(|it| it.1 == field)
                .for_each(|it| _ = docs.remove(it.0));
        }
    }

    fn everything(&self, within: Within) -> RoaringBitmap {
        within.map_or_else(|| self.segment.contents.live.clone(), |within| within & &self.segment.contents.live)
    }

    /// No fewer than the documents that match, or else `most`.
    pub fn estimate(&self, node: &Node, most: usize) -> usize {
        let docs_of = |field, term| self.column(field).map_or(0, |it| it.terms.dictionary.term(term).docs.len());
        let between = |field, range: &RangeInclusive<f64>| {
            self.column(field).map_or(0, |it| it.numbers.within(range).take(most).count())
        };
        let count = match node {
            Node::Nothing => 0,
            Node::Word(word) => self.terms(*word).iter().map(|&(field, term)| docs_of(field, term)).sum(),
            Node::Tags(field, tags) => {
                let terms = self
                    .column(*field)
                    .into_iter()
                    .flat_map(|it| tags.iter().flat_map(|tag| it.terms.dictionary.matching(tag)));
                terms.take(most).map(|term| docs_of(*field, term)).sum()
            }
            Node::Range(field, range) => between(*field, range),
            Node::Circle(field, circle) => between(*field, &circle.latitudes()),
            Node::Near(probe, _) => self.run.distances[*probe].of(self.segment.partition).len(),
            Node::Keys(keys) => keys.len(),
            Node::And(nodes, _) => nodes.iter().fold(most, |least, node| self.estimate(node, least)),
            Node::Or(nodes) => nodes.iter().map(|node| self.estimate(node, most)).sum(),
            Node::All | Node::Missing(_) | Node::Not(_) | Node::Optional(_) => most,
        };
        count.min(most)
    }

    fn matches(&self, node: &Node, within: Within) -> RoaringBitmap {
        let among = |docs: &mut dyn Iterator<Item = DocId>| {
            docs.filter(|&doc| within.is_none_or(|it| it.contains(doc))).collect()
        };
        match node {
            Node::All | Node::Optional(_) => self.everything(within),
            Node::Nothing => RoaringBitmap::new(),
            Node::Word(word) => {
                let by_field = self.terms(*word).chunk_by(|one, other| one.0 == other.0);
                by_field
                    .map(|terms| self.having(terms[0].0, terms.iter().map(|it| it.1), within))
                    .reduce(|one, other| one | other)
                    .unwrap_or_default()
            }
            Node::Tags(field, tags) => {
                let terms = self
                    .column(*field)
                    .into_iter()
                    .flat_map(|it| tags.iter().flat_map(|tag| it.terms.dictionary.matching(tag)));
                self.having(*field, terms, within)
            }
            Node::Range(field, range) => {
                self.numbered(*field, range, within, |numbers| numbers.iter().any(|it| range.contains(it)))
            }
            Node::Circle(field, circle) => self.numbered(*field, &circle.latitudes(), within, |numbers| {
                numbers
                    .as_chunks()
                    .0
                    .iter()
                    .any(|&[latitude, longitude]| circle.contains(Point { longitude, latitude }))
            }),
            Node::Near(probe, _) => {
                let near = self.run.distances[*probe].of(self.segment.partition);
                let mut docs = among(&mut near.iter().filter_map(|(label, _)| self.segment.labelled(*label)));
                self.remove_lapsed(&mut docs, Some(self.run.plan.query.probes[*probe].field));
                docs
            }
            Node::Missing(field) => {
                let mut present = self.column(*field).map(|column| column.present.clone()).unwrap_or_default();
                self.remove_lapsed(&mut present, Some(*field));
                self.everything(within) - present
            }
            Node::Keys(keys) => among(&mut keys.iter().filter_map(|key| self.segment.contents.find(key))),
            Node::And(nodes, proximity) => {
                let docs = self.intersection(nodes, within);
                match proximity {
                    Some(proximity) => {
                        docs.iter().filter(|&doc| proximity::holds(self, nodes, *proximity, doc)).collect()
                    }
                    None => docs,
                }
            }
            Node::Or(nodes) => nodes.iter().fold(RoaringBitmap::new(), |docs, node| docs | self.matches(node, within)),
            Node::Not(node) => self.everything(within) - self.matches(node, within),
        }
    }

    fn intersection(&self, nodes: &[Node], within: Within) -> RoaringBitmap {
        let mut order = SmallVec::<[(usize, &Node); 4]>::new();
        for node in nodes.iter().filter(|node| !matches!(node, Node::All | Node::Optional(_))) {
            let is_listed = matches!(node, Node::Word(_) | Node::Tags(..));
            match self.estimate(node, COUNTED) {
                0 => return RoaringBitmap::new(),
                // Of large parts, those that have their documents listed are the cheapest.
                count => order.push((2 * count + usize::from(!is_listed), node)),
            }
        }
        order.sort_by_key(|it| it.0);
        let mut docs = within.map(Cow::Borrowed);
        for (_, node) in &order {
            if docs.as_ref().is_none_or(|docs| !docs.is_empty()) {
                docs = Some(Cow::Owned(self.matches(node, docs.as_deref())));
            }
        }
        docs.filter(|_| !order.is_empty()).map_or_else(|| self.everything(within), Cow::into_owned)
    }

    pub fn having(&self, field: FieldId, terms: impl Iterator<Item = TermId>, within: Within) -> RoaringBitmap {
        let mut docs = RoaringBitmap::new();
        if let Some(column) = self.column(field) {
            terms.for_each(|term| column.terms.dictionary.term(term).docs.add_to(&mut docs, within));
        }
        self.remove_lapsed(&mut docs, Some(field));
        docs
    }

    /// Those whose numbers pass a test, which none outside the range does. It goes through the range or the candidates,
    /// whichever is shorter.
    fn numbered(
        &self,
        field: FieldId,
        range: &RangeInclusive<f64>,
        within: Within,
        passes: impl Fn(&[f64]) -> bool,
    ) -> RoaringBitmap {
        let Some(numbers) = self.column(field).map(|column| &column.numbers) else { return RoaringBitmap::new() };
        let most = within.map_or(usize::MAX - 1, |within| within.len() as usize);
        let mut candidates: Vec<_> = numbers.within(range).take(most + 1).collect();
        match within {
            Some(within) if candidates.len() > most => candidates = within.iter().collect(),
            _ => {
                candidates.retain(|&doc| within.is_none_or(|within| within.contains(doc)));
                candidates.sort_unstable();
                candidates.dedup();
            }
        }
        let mut docs = candidates.into_iter().filter(|&doc| passes(numbers.of(doc))).collect();
        self.remove_lapsed(&mut docs, Some(field));
        docs
    }
}
