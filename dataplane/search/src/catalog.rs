//! The definitions: indexes, aliases, synonyms and the words of dictionaries. They are data, and are saved and replicated.
//!
//! Each is a *record* with a stamp, and in a cluster a removed one leaves a record with no body. Of two records with one
//! name the later counts, so the shards agree in whatever order they hear of changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::BuildHasher,
    sync::Arc,
};

use parking_lot::Mutex;
use redshank_resp::{Answer, encode_request, number::parse_int};

use crate::{Definition, Error, Index, Result, text};

const MOST_INDEXES: usize = 1024;
const MOST_RECORDS: usize = 1 << 20;
/// A removal is forgotten when there is a record that is later by this many milliseconds.
const REMOVALS_LAST: i64 = 30 * 24 * 3600 * 1000;
const LATEST_STAMP: i64 = 1 << 62;

// The first part of a record's name.
const INDEX: &[u8] = b"index";
const ALIAS: &[u8] = b"alias";
const SYNONYMS: &[u8] = b"synonyms";
const WORD: &[u8] = b"word";

type Parts = Vec<Vec<u8>>;

/// The terms of each group, by each of its terms.
pub type Synonyms = BTreeMap<String, Vec<(Vec<u8>, Arc<[String]>)>>;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Record {
    stamp: i64,
    /// That of an index has the words of FT.CREATE and of each FT.ALTER, each with their count in front.
    body: Option<Parts>,
}

/// Records on their way to a catalog, a log, a file or another shard.
#[derive(Default)]
pub struct Changes(Vec<(Parts, Record)>);

fn parts(words: &[&[u8]]) -> Parts {
    words.iter().map(|word| word.to_vec()).collect()
}

fn counted(words: &[&[u8]]) -> Parts {
    [vec![words.len().to_string().into_bytes()], parts(words)].concat()
}

fn malformed() -> Error {
    Error::new("The definitions of the indexes are malformed")
}

fn take_counted<'a>(words: &mut &'a [Vec<u8>]) -> Result<&'a [Vec<u8>]> {
    let count = words.split_off_first().and_then(|count| usize::try_from(parse_int(count)?).ok());
    count.and_then(|count| words.split_off(..count)).ok_or_else(malformed)
}

fn definition_of(mut body: &[Vec<u8>]) -> Result<Definition> {
    fn borrowed(words: &[Vec<u8>]) -> Vec<&[u8]> {
        words.iter().map(Vec::as_slice).collect()
    }
    let mut definition = Definition::parse(&borrowed(take_counted(&mut body)?))?;
    while !body.is_empty() {
        definition.alter(&borrowed(take_counted(&mut body)?))?;
    }
    Ok(definition)
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each record is a RESP array: its stamp, its name, and its body if it has one. Those two have their counts in front.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (name, record) in &self.0 {
            let mut words = vec![record.stamp.to_string().into_bytes()];
            for list in [name].into_iter().chain(&record.body) {
                words.push(list.len().to_string().into_bytes());
                words.extend_from_slice(list);
            }
            encode_request(&mut bytes, words.iter());
        }
        bytes
    }

    /// What it gives can be applied to any catalog.
    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut records = Vec::new();
        while !bytes.is_empty() {
            let Ok(Some((Answer::Array(items), len))) = Answer::parse(bytes) else { return Err(malformed()) };
            bytes = &bytes[len..];
            let word = |item| if let Answer::Bulk(word) = item { Ok(word) } else { Err(malformed()) };
            let words = items.into_iter().map(word).collect::<Result<Parts>>()?;
            let mut rest = &words[..];
            let stamp =
                rest.split_off_first().and_then(|stamp| parse_int(stamp)).filter(|it| (0..LATEST_STAMP).contains(it));
            let name = take_counted(&mut rest)?.to_vec();
            let body = (!rest.is_empty()).then(|| take_counted(&mut rest)).transpose()?;
            match (name.first().map(Vec::as_slice), name.len(), body) {
                (Some(INDEX), 2, Some(body)) => _ = definition_of(body)?,
                (Some(INDEX | ALIAS), 2, None) | (Some(ALIAS), 2, Some([_])) | (Some(SYNONYMS | WORD), 3, _) => {}
                _ => return Err(malformed()),
            }
            records.push((name, Record { stamp: stamp.ok_or_else(malformed)?, body: body.map(Vec::from) }));
        }
        Ok(Self(records))
    }
}

#[derive(Default)]
pub struct Catalog {
    records: BTreeMap<Parts, Record>,
    indexes: BTreeMap<Vec<u8>, Arc<Index>>,
    /// By the index's name, and made when first needed.
    synonyms: Mutex<BTreeMap<Vec<u8>, Arc<Synonyms>>>,
    latest: i64,
    removals: BTreeSet<(i64, Parts)>,
    digest: u64,
}

/// Reading it.
impl Catalog {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn indexes(&self) -> impl ExactSizeIterator<Item = &Arc<Index>> + Clone {
        self.indexes.values()
    }

    /// By its name or an alias.
    pub fn index(&self, name: &[u8]) -> Result<&Arc<Index>> {
        let by_alias = || self.indexes.get(self.body(&[ALIAS, name])?.first()?);
        self.indexes.get(name).or_else(by_alias).ok_or(Error::UnknownIndex)
    }

    fn body(&self, name: &[&[u8]]) -> Option<&Parts> {
        self.records.get(&parts(name))?.body.as_ref()
    }

    /// The last part of each name that begins so, with its body.
    fn under<'a>(&'a self, start: &[&[u8]]) -> impl Iterator<Item = (&'a [u8], &'a Parts)> + use<'a> {
        let start = parts(start);
        let records = self.records.range(start.clone()..).take_while(move |(name, _)| name.starts_with(&start));
        records.filter_map(|(name, record)| Some((name.last()?.as_slice(), record.body.as_ref()?)))
    }

    pub fn synonyms(&self, index: &Index) -> Arc<Synonyms> {
        let mut known = self.synonyms.lock();
        if let Some(synonyms) = known.get(&index.name) {
            return synonyms.clone();
        }
        let mut synonyms = Synonyms::new();
        for (group, terms) in self.under(&[SYNONYMS, &index.name]) {
            let terms: Arc<[String]> = terms.iter().map(|term| text::term(term)).collect();
            terms.iter().for_each(|term| synonyms.entry(term.clone()).or_default().push((group.into(), terms.clone())));
        }
        known.entry(index.name.clone()).or_insert(Arc::new(synonyms)).clone()
    }

    pub fn words(&self, dictionary: &[u8]) -> Vec<Vec<u8>> {
        self.under(&[WORD, dictionary]).map(|(word, _)| word.into()).collect()
    }

    /// Shards that have the same stamp for an index have the same definition.
    pub fn stamp_of(&self, index: &[u8]) -> i64 {
        self.records.get(&parts(&[INDEX, index])).map_or(0, |record| record.stamp)
    }

    /// Catalogs with the same records have the same one, if their servers are of one build.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn everything(&self) -> Changes {
        Changes(self.records.clone().into_iter().collect())
    }

    /// The name and the body of each definition, joined.
    pub fn definitions(&self) -> impl Iterator<Item = impl Iterator<Item = &Vec<u8>>> {
        self.records.iter().filter_map(|(name, record)| Some(name.iter().chain(record.body.as_ref()?)))
    }
}

/// The changes that commands ask for. They have no stamps until [`Catalog::stamp`].
impl Catalog {
    fn change(name: &[&[u8]], body: Option<Parts>) -> (Parts, Record) {
        (parts(name), Record { stamp: 0, body })
    }

    /// Also gives the definition.
    pub fn create(&self, name: &[u8], words: &[&[u8]]) -> Result<(Changes, Definition)> {
        if self.index(name).is_ok() {
            return Err(Error::IndexExists);
        }
        if self.indexes.len() >= MOST_INDEXES {
            return Err(Error::new(format_args!("The limit of {MOST_INDEXES} indexes has been reached")));
        }
        Ok((Changes(vec![Self::change(&[INDEX, name], Some(counted(words)))]), Definition::parse(words)?))
    }

    pub fn alter(&self, index: &Index, words: &[&[u8]]) -> Result<Changes> {
        index.definition.clone().alter(words)?;
        let body = [self.body(&[INDEX, &index.name]).ok_or(Error::UnknownIndex)?.clone(), counted(words)].concat();
        Ok(Changes(vec![Self::change(&[INDEX, &index.name], Some(body))]))
    }

    /// Its aliases and synonyms go with it.
    pub fn remove(&self, index: &Index) -> Changes {
        let aliases = self.under(&[ALIAS]).filter(|(_, body)| body[0] == index.name);
        let aliases = aliases.map(|(alias, _)| Self::change(&[ALIAS, alias], None));
        let groups = self.under(&[SYNONYMS, &index.name]).map(|it| Self::change(&[SYNONYMS, &index.name, it.0], None));
        Changes(aliases.chain(groups).chain([Self::change(&[INDEX, &index.name], None)]).collect())
    }

    pub fn has_alias(&self, alias: &[u8]) -> bool {
        self.body(&[ALIAS, alias]).is_some()
    }

    /// With no index, it removes the alias.
    pub fn set_alias(&self, alias: &[u8], index: Option<&Index>) -> Result<Changes> {
        if index.is_some() && self.indexes.contains_key(alias) {
            return Err(Error::new("Alias conflicts with an existing index name"));
        }
        Ok(Changes(vec![Self::change(&[ALIAS, alias], index.map(|index| vec![index.name.clone()]))]))
    }

    pub fn add_synonyms(&self, index: &Index, group: &[u8], words: &[&[u8]]) -> Changes {
        let name = [SYNONYMS, &index.name, group];
        let mut terms = self.body(&name).cloned().unwrap_or_default();
        terms.extend(words.iter().map(|word| text::term(word).into_bytes()));
        terms.sort_unstable();
        terms.dedup();
        Changes(vec![Self::change(&name, Some(terms))])
    }

    /// Adds words to a dictionary or removes them, and counts those for which that is a change.
    pub fn set_words(&self, dictionary: &[u8], words: &[&[u8]], are_in: bool) -> (Changes, usize) {
        let words: BTreeSet<_> = words.iter().copied().collect();
        let changed = words.into_iter().filter(|word| self.body(&[WORD, dictionary, word]).is_some() != are_in);
        let changes: Vec<_> =
            changed.map(|word| Self::change(&[WORD, dictionary, word], are_in.then(Vec::new))).collect();
        let count = changes.len();
        (Changes(changes), count)
    }

    /// Makes them later than all that it has. The time puts them after what another shard has and this one has not heard of.
    pub fn stamp(&self, mut changes: Changes, now: i64) -> Result<Changes> {
        let added = changes.0.iter().filter(|(_, record)| record.body.is_some()).count();
        if added > 0 && self.records.len() + added > MOST_RECORDS {
            return Err(Error::new(format_args!("The limit of {MOST_RECORDS} definitions has been reached")));
        }
        let stamp = now.max(self.latest + 1).min(LATEST_STAMP - 1);
        changes.0.iter_mut().for_each(|(_, record)| record.stamp = stamp);
        Ok(changes)
    }

    /// Those that are later than its own.
    pub fn news(&self, mut changes: Changes) -> Changes {
        changes.0.retain(|(name, record)| match self.records.get(name) {
            Some(own) => record > own,
            None => record.body.is_some() || record.stamp >= self.latest - REMOVALS_LAST,
        });
        changes
    }
}

/// Changing it.
impl Catalog {
    /// Takes the records whatever their stamps, and tells whether that has changed any index.
    pub fn apply(&mut self, changes: Changes, keeps_removals: bool) -> bool {
        let mut has_changed = false;
        for (name, record) in changes.0 {
            let old = self.take(&name).and_then(|old| old.body);
            if name[0] == INDEX && old != record.body {
                has_changed = true;
                let is_extended = old.zip(record.body.as_ref()).is_some_and(|(old, new)| new.starts_with(&old));
                let earlier = self.indexes.remove(&name[1]).filter(|_| is_extended);
                if let Some(body) = &record.body {
                    let definition = definition_of(body).expect("a change has been checked");
                    self.indexes
                        .insert(name[1].clone(), Arc::new(Index::new(&name[1], definition, earlier.as_deref())));
                }
            }
            self.latest = self.latest.max(record.stamp);
            if record.body.is_some() || keeps_removals {
                self.removals.extend(record.body.is_none().then(|| (record.stamp, name.clone())));
                self.digest ^= digest_of(&name, &record);
                self.records.insert(name, record);
            }
        }
        self.synonyms.get_mut().clear();
        self.forget_old_removals();
        has_changed
    }

    fn take(&mut self, name: &Parts) -> Option<Record> {
        let record = self.records.remove(name)?;
        self.removals.remove(&(record.stamp, name.clone()));
        self.digest ^= digest_of(name, &record);
        Some(record)
    }

    fn forget_old_removals(&mut self) {
        while let Some((_, name)) = self.removals.first().filter(|it| it.0 < self.latest - REMOVALS_LAST).cloned() {
            self.take(&name);
        }
    }

    /// Replaces each index with an empty one of the same definition.
    pub fn renew(&mut self) {
        for index in self.indexes.values_mut() {
            *index = Arc::new(Index::new(&index.name, index.definition.clone(), None));
        }
    }
}

fn digest_of(name: &Parts, record: &Record) -> u64 {
    foldhash::quality::FixedState::default().hash_one((name, record))
}

#[test]
fn catalogs_agree_in_whatever_order_they_hear_of_changes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut catalogs: [Catalog; 3] = Default::default();
    let tell = |catalogs: &mut [Catalog; 3], from: usize, to: usize| {
        let news = catalogs[to].news(Changes::decode(&catalogs[from].everything().encode()).unwrap());
        catalogs[to].apply(news, true);
    };
    for now in 0..300 {
        let (at, name, field) = (rng.usize(..3), [rng.u8(b'a'..b'd')], format!("f{now}"));
        let own = &catalogs[at];
        let changes = match (own.index(&name), rng.u8(..4)) {
            (Err(_), _) => own.create(&name, &[b"SCHEMA", b"t", b"TAG"]).unwrap().0,
            (Ok(index), 0) => own.remove(index),
            (Ok(index), 1) => own.set_alias(b"alias", Some(index)).unwrap(),
            (Ok(index), 2) => own.add_synonyms(index, b"group", &[field.as_bytes()]),
            (Ok(index), _) => own.alter(index, &[b"SCHEMA", b"ADD", field.as_bytes(), b"TEXT"]).unwrap(),
        };
        let changes = own.stamp(changes, now / 7).unwrap();
        catalogs[at].apply(changes, true);
        tell(&mut catalogs, rng.usize(..3), rng.usize(..3));
    }
    [(0, 1), (1, 2), (2, 0), (2, 1)].into_iter().for_each(|(from, to)| tell(&mut catalogs, from, to));
    let state = |it: &Catalog| {
        (it.digest(), it.everything().encode(), Vec::from_iter(it.indexes().map(|index| index.definition.fields.len())))
    };
    assert!(catalogs.iter().all(|catalog| state(catalog) == state(&catalogs[0])));
}
