//! Random definitions, documents and requests must each get an answer or an error. Large segments are here too, as a server
//! gets them only with very many keys.

use std::time::Duration;

use fastrand::Rng;
use redshank_resp::Reply;
use redshank_store::{Entry, FOLLOWED, Key, Millis, Partition, PartitionId, value::Hash};

use crate::{
    Catalog, Changes, Data, Findings, Lanes, Limits, Outcome, Result, Segments, Task, Verb, query::fuzz_rounds,
};

const LIMITS: Limits = Limits {
    dialect: 2,
    timeout: Duration::ZERO,
    search_results: 100_000,
    aggregate_results: 1000,
    expansions: 100,
    bytes: 1 << 24,
};
const SCHEMA: &str = "SCHEMA t TEXT INDEXEMPTY u TEXT NOSTEM g TAG INDEXMISSING n NUMERIC p GEO v VECTOR HNSW 6 TYPE UINT8 DIM 2 DISTANCE_METRIC L2";

/// All keys are in the first partition.
struct Lone(Partition, Catalog);

struct Reader<'a>(&'a Partition);

impl Data for Reader<'_> {
    fn read<R>(&mut self, _: PartitionId, read: impl FnOnce(&Partition, Lanes) -> Result<R>) -> Result<R> {
        read(self.0, Lanes::MAX)
    }

    fn survey<R>(&mut self, _: PartitionId, read: impl FnOnce(&Partition) -> Result<R>) -> Result<R> {
        read(self.0)
    }

    fn pause(&mut self) -> Result {
        Ok(())
    }

    fn horizon(&self) -> Millis {
        Millis(0)
    }

    fn has_slots(&self) -> bool {
        false
    }
}

fn split(text: &str) -> Vec<&[u8]> {
    text.split(' ').map(str::as_bytes).collect()
}

impl Lone {
    fn new() -> Self {
        let mut it = Self(Partition::default(), Catalog::default());
        let changes = it.1.create(b"i", &split(SCHEMA)).unwrap().0;
        it.1.apply(changes, false);
        Segments::install(&mut it.0, PartitionId(0), &Vec::from_iter(it.1.indexes().cloned()), false);
        it
    }

    fn set(&mut self, key: &str, fields: &[(&str, &[u8])]) {
        let (mut hash, key) = (Hash::default(), Key::new(key.as_bytes()));
        fields.iter().for_each(|(name, value)| _ = hash.set(name.as_bytes(), value, None, &Default::default()));
        let entry = Entry::typed(key.bytes(), hash, None);
        match self.0.find(FOLLOWED, key) {
            Some(at) => _ = self.0.replace(at, entry),
            None => _ = self.0.insert(FOLLOWED, key, entry),
        }
    }

    fn ask(&self, verb: Verb, words: &[&[u8]]) -> Result<Findings> {
        let mut task = Task::parse(verb, self.1.index(b"i")?, words, &self.1, LIMITS)?;
        assert!(!task.explain().is_empty());
        let Outcome::Found(findings) = task.run(&mut Reader(&self.0), 0)? else { return Ok(Findings::default()) };
        task.write(&findings, &mut Reply::default());
        Findings::decode(&findings.encode()?)
    }
}

fn jumble(rng: &mut Rng, pieces: &[&str], most: usize) -> Vec<u8> {
    let piece =
        |rng: &mut Rng| if rng.u8(..40) == 0 { vec![rng.u8(..)] } else { pieces[rng.usize(..pieces.len())].into() };
    (0..rng.usize(..most)).flat_map(|_| piece(rng)).collect()
}

#[test]
fn no_request_and_no_document_causes_a_panic() {
    let syntax: Vec<_> = r#"@t:/@u|t:/@g:{/@n:[/@p:[/@n>=/}/]/(/)/|/-/~/*/%/"/'/w'/\/ / / /running/run/the/é/1/-inf/$v/$w/km/1 2 3 km]/(1 2]/=>/=>{$slop:1}/=>{$weight:0;$inorder:true}/=>[KNN 2 @v $v]/=>[KNN 0 @v $v AS d]/@v:[VECTOR_RANGE 9 $v]/=>{$YIELD_DISTANCE_AS:d}/ismissing(@g)/?/["#.split('/').collect();
    let options = "NOCONTENT/WITHSCORES/WITHSORTKEYS/SORTBY t/SORTBY d/SORTBY p DESC/LIMIT 1 2/LIMIT 0 0/RETURN 2 t d/RETURN 2 t AS/HIGHLIGHT/\
                   SUMMARIZE LEN 1/SUMMARIZE LEN 2 FRAGS 1/SLOP 0/INORDER/DIALECT 1/DIALECT 3/SCORER TFIDF/SCORER BM25/INKEYS 1 k1/INFIELDS 1 u/\
                   FILTER n (1 inf/LOAD */LOAD 9/ADDSCORES/GROUPBY 1 @g/WITHCURSOR/TERMS/9223372036854775807";
    let (mut rng, mut lone, mut answered) = (Rng::with_seed(1), Lone::new(), 0);
    let options: Vec<_> = options.split('/').collect();
    for _ in 0..fuzz_rounds() {
        let (text, number, vector) =
            (jumble(&mut rng, &syntax, 20), jumble(&mut rng, &["1", "2"], 4), [rng.u8(..4), 0]);
        let fields = [("t", &text[..]), ("u", &text), ("g", &text), ("n", &number), ("p", b"1,2"), ("v", &vector)];
        lone.set(&format!("k{}", rng.u8(..8)), &Vec::from_iter(fields.into_iter().filter(|_| rng.u8(..5) > 0)));
        let query = jumble(&mut rng, &syntax, 7);
        let mut words = [vec![&query[..]], split("PARAMS 4 v ab w run")].concat();
        (0..rng.usize(..3)).for_each(|_| words.extend(split(options[rng.usize(..options.len())])));
        answered += usize::from(
            lone.ask(rng.choice([Verb::Search, Verb::Search, Verb::Aggregate, Verb::Spellcheck]).unwrap(), &words)
                .is_ok(),
        );
    }
    assert!(answered > fuzz_rounds() / 20);
}

#[test]
fn a_damaged_definition_is_refused_or_can_be_applied() {
    let (mut rng, sound) = (Rng::with_seed(2), Lone::new().1.everything().encode());
    for _ in 0..fuzz_rounds() {
        let (mut words, mut bytes, mut catalog) = (split(SCHEMA), sound.clone(), Catalog::default());
        let (from, to, at) = (rng.usize(..words.len()), rng.usize(..words.len()), rng.usize(..bytes.len()));
        words[to] = words[from];
        bytes[at] = rng.choice(*b"0129-*$T").unwrap();
        for changes in [catalog.create(b"j", &words).map(|it| it.0), Changes::decode(&bytes)].into_iter().flatten() {
            assert!(catalog.apply(changes, true));
        }
    }
}

#[test]
fn a_large_segment_gives_each_match_once() {
    let mut lone = Lone::new();
    for n in 0..10_000 {
        lone.set(&format!("k{n}"), &[("n", n.to_string().as_bytes()), ("g", [&b"a"[..], b"b"][n % 2]), ("t", b"word")]);
    }
    for (query, total) in
        [("*", 10_000), ("word", 10_000), ("-@g:{a}", 5000), ("@g:{b}|@n:[0,9]", 5005), ("@g:{a}@n:[9000,inf]", 500)]
    {
        let findings = lone.ask(Verb::Search, &split(&format!("{query} SORTBY n DESC LIMIT 1 3 NOCONTENT"))).unwrap();
        assert_eq!((findings.total, findings.rows.len()), (total, 3), "{query}");
        assert!(findings.rows.iter().all(|row| row.key.starts_with(b"k999")), "{query}");
    }
}
