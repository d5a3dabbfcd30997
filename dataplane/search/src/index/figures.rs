//! FT.INFO: an index's definition, and what it holds on this server.

use redshank_aggregate::number_text;
use redshank_resp::Reply;
use redshank_store::{Kind, PARTITIONS, PartitionId};
use redshank_vector::Algorithm;

use super::{DocId, Index, segment::Doc};
use crate::{
    Data, Error, Findings, Result,
    definition::{Field, FieldType},
};

/// Sizes count what is stored, without the slack of its containers.
#[derive(Default)]
pub struct Figures {
    docs: usize,
    places: usize,
    key_bytes: usize,
    /// A term counts once in each partition that has it.
    terms: usize,
    records: usize,
    dictionary_bytes: usize,
    occurrences: usize,
    numbers: usize,
}

const OCCURRENCE: usize = 8;

enum Item<'a> {
    Text(&'a [u8]),
    Count(usize),
    Number(f64),
}

fn write_pairs(out: &mut Reply, pairs: &[(&str, Item)]) {
    for (name, item) in pairs {
        out.bulk(name);
        match *item {
            Item::Text(text) => out.bulk(text),
            Item::Count(count) => out.count(count),
            Item::Number(number) if out.is_resp3() => out.double(number),
            Item::Number(number) => out.bulk(number_text(number)),
        }
    }
}

fn write_field(out: &mut Reply, field: &Field) {
    let text = |text: &'static str| Item::Text(text.as_bytes());
    let mut pairs = vec![
        ("identifier", Item::Text(&field.source.text)),
        ("attribute", Item::Text(&field.name)),
        ("type", text(field.kind.name())),
    ];
    match &field.kind {
        FieldType::Text { weight } => pairs.push(("WEIGHT", Item::Number(*weight))),
        FieldType::Tag { separator } => pairs.push(("SEPARATOR", Item::Text(separator.as_slice()))),
        FieldType::Vector(vector) => {
            let [element, metric] = vector.names();
            pairs.push(("algorithm", text(if vector.algorithm == Algorithm::Flat { "FLAT" } else { "HNSW" })));
            pairs.extend([
                ("data_type", text(element)),
                ("dim", Item::Count(vector.space.dimensions)),
                ("distance_metric", text(metric)),
            ]);
            if let Algorithm::Hnsw { m, ef_construction } = vector.algorithm {
                pairs.extend(
                    [("M", m), ("ef_construction", ef_construction), ("ef_runtime", vector.ef_runtime)]
                        .map(|(name, it)| (name, Item::Count(it))),
                );
                pairs.push(("epsilon", Item::Number(vector.epsilon)));
            }
        }
        FieldType::Numeric | FieldType::Geo => {}
    }
    if out.is_resp3() {
        out.map(pairs.len() + 1);
        write_pairs(out, &pairs);
        out.named("flags").array(field.flags.len());
    } else {
        out.array(2 * pairs.len() + field.flags.len());
        write_pairs(out, &pairs);
    }
    field.flags.iter().for_each(|flag| out.bulk(flag));
}

impl Figures {
    pub fn of(index: &Index, data: &mut impl Data) -> Result<Self> {
        let mut it = Self::default();
        for id in PartitionId::all().filter(|&id| index.inhabited.has(id)) {
            data.survey(id, |partition| {
                let contents = &index.segment(partition)?.contents;
                it.docs += contents.live.len() as usize;
                it.places += contents.docs.len();
                it.key_bytes += contents.key_bytes;
                for column in &contents.columns {
                    it.terms += column.terms.dictionary.len();
                    it.records += column.terms.dictionary.records;
                    it.dictionary_bytes += column.terms.dictionary.size();
                    it.occurrences += column.terms.occurrences;
                    it.numbers += column.numbers.len();
                }
                Ok(())
            })?;
        }
        Ok(it)
    }

    /// `findings` has the documents and the progress of all shards.
    pub fn write(&self, index: &Index, findings: &Findings, cursors: usize, out: &mut Reply) {
        let definition = &index.definition;
        let (figures, failures) = (self.pairs(index, findings), index.failures.lock());
        out.map(figures.len() + 7 + usize::from(definition.has_own_stop_words));
        out.named("index_name").bulk(&index.name);
        out.named("index_options").bulks(definition.options.iter());
        write_definition(out.named("index_definition"), index);
        out.named("attributes").array(definition.fields.len());
        definition.fields.iter().for_each(|field| write_field(out, field));
        write_pairs(out, &figures);
        out.named("hash_indexing_failures").count(failures.count as usize);
        if definition.has_own_stop_words {
            out.named("stopwords_list").bulks(definition.stop_words.0.iter());
        }
        out.named("cursor_stats").map(1);
        out.named("index_total").count(cursors);
        let (key, error) = match &failures.last {
            Some((key, Error::Refused(error))) => (&key[..], error.as_bytes()),
            _ => (&b"N/A"[..], &b"N/A"[..]),
        };
        out.named("Index Errors").map(3);
        out.named("indexing failures").count(failures.count as usize);
        write_pairs(out, &[("last indexing error", Item::Text(error)), ("last indexing error key", Item::Text(key))]);
    }

    fn pairs(&self, index: &Index, findings: &Findings) -> Vec<(&'static str, Item<'static>)> {
        let megabytes = |bytes: usize| Item::Number(bytes as f64 / f64::from(1 << 20));
        let ratio = |one: usize, other: usize| Item::Number(one as f64 / other.max(1) as f64);
        let (records, offsets) = (self.records + self.numbers, self.occurrences * OCCURRENCE);
        let inverted = self.dictionary_bytes + self.numbers * size_of::<(u64, DocId)>();
        let (docs, keys) = (self.places * size_of::<Doc>(), self.key_bytes + self.docs * size_of::<DocId>());
        let vectors = index.graphs.iter().flatten().map(|graph| graph.memory()).sum();
        vec![
            ("num_docs", Item::Count(findings.total)),
            ("max_doc_id", Item::Count(self.places)),
            ("num_terms", Item::Count(self.terms)),
            ("num_records", Item::Count(records)),
            ("inverted_sz_mb", megabytes(inverted)),
            ("vector_index_sz_mb", megabytes(vectors)),
            ("offset_vectors_sz_mb", megabytes(offsets)),
            ("doc_table_size_mb", megabytes(docs)),
            ("key_table_size_mb", megabytes(keys)),
            ("total_index_memory_sz_mb", megabytes(inverted + vectors + offsets + docs + keys)),
            ("records_per_doc_avg", ratio(records, self.docs)),
            ("bytes_per_record_avg", ratio(inverted, records)),
            ("offsets_per_term_avg", ratio(self.occurrences, records)),
            ("offset_bits_per_record_avg", ratio(offsets * 8, self.occurrences)),
            ("indexing", Item::Count(usize::from(findings.unscanned > 0))),
            ("percent_indexed", ratio(PARTITIONS.saturating_sub(findings.unscanned), PARTITIONS)),
            ("vectors_unlinked", Item::Count(index.unlinked())),
        ]
    }
}

fn write_definition(out: &mut Reply, index: &Index) {
    let it = &index.definition;
    let mut pairs = Vec::from_iter(it.filter.as_ref().map(|filter| ("filter", Item::Text(&filter.text))));
    pairs.extend([
        ("default_language", Item::Text(it.language.name().as_bytes())),
        ("default_score", Item::Number(it.score)),
    ]);
    let sources = [
        ("language_field", &it.language_field),
        ("score_field", &it.score_field),
        ("payload_field", &it.payload_field),
    ];
    pairs.extend(sources.into_iter().filter_map(|(name, source)| Some((name, Item::Text(&source.as_ref()?.text)))));
    out.map(pairs.len() + 2);
    out.named("key_type").bulk(if it.kind == Kind::Json { "JSON" } else { "HASH" });
    out.named("prefixes").bulks(it.prefixes.iter());
    write_pairs(out, &pairs);
}
