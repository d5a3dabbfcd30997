//! Counts the documents that have each tag or term, for FT.TAGVALS and FT.SPELLCHECK.

use std::collections::BTreeSet;

use roaring::RoaringBitmap;

use super::{Data, Run, matching::Scope};
use crate::{Findings, Result, definition::FieldId, text::Pattern};

impl Run<'_> {
    /// Tallies the terms of some fields that match a pattern, or all of them, under the number `at`.
    pub fn tally(
        &self,
        at: usize,
        fields: &[FieldId],
        pattern: Option<&Pattern>,
        data: &mut impl Data,
        findings: &mut Findings,
    ) -> Result {
        let mut bytes = findings.size();
        for id in self.plan.partitions(data.has_slots()) {
            data.read(id, |partition, lanes| {
                let scope = Scope::new(self, self.plan.index.segment(partition)?, lanes);
                let dictionaries: Vec<_> =
                    fields.iter().filter_map(|&field| Some((field, &scope.column(field)?.terms.dictionary))).collect();
                let all = dictionaries.iter().flat_map(|(_, dictionary)| dictionary.terms()).map(|term| &*term.text);
                for text in all.filter(|text| pattern.is_none_or(|it| it.matches(text))).collect::<BTreeSet<_>>() {
                    let holders =
                        dictionaries.iter().map(|(field, it)| scope.having(*field, it.find(text).into_iter(), None));
                    if let count @ 1.. = scope.visible(holders.fold(RoaringBitmap::new(), |all, docs| all | docs)).len()
                    {
                        let tally = findings.tallies.entry((at, text.into())).or_default();
                        bytes += if *tally == 0 { 64 + text.len() } else { 0 };
                        *tally += count;
                    }
                }
                Ok(())
            })?;
            self.plan.check_size(bytes)?;
        }
        Ok(())
    }
}
