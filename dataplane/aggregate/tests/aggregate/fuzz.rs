//! Seeded nonsense, which must give rows or an error and never a panic.

use fastrand::Rng;
use redshank_aggregate::{Expression, Limits, Value, step_len};

use crate::{Document, results, text};

const LEAVES: &str = "@n @name @kind $least 0 1 -1 2.5 1e18 -1e308 inf -inf 0/0 NULL '' 'é' '1,2' '%s' '%' '%é' '%999Y' \
    '%-5_d%:::z%E%c' '%s%Q%f' '%G-%V-%u' '%j%y%C%p%I' '9999-12-31T23:59:59Z' 253402207200 -377705023201";
const FUNCTIONS: &str = "abs log2 minute hour day month dayofweek dayofyear year timefmt parsetime upper lower startswith \
    contains strlen substr format split to_str to_number geodistance exists case";
const OPERATORS: &str = "+ - * / % ^ < <= == != >= > && ||";
const STEPS: [&str; 12] = [
    "LOAD 2 @n @name",
    "LOAD 3 kind AS n",
    "APPLY ? AS n",
    "APPLY ? AS kind",
    "FILTER ?",
    "SORTBY 3 @kind DESC @n MAX 2",
    "LIMIT 1 2",
    "LIMIT 18446744073709551615 18446744073709551615",
    "GROUPBY 2 @kind @name REDUCE TOLIST 1 @n AS n",
    "GROUPBY 1 @n REDUCE RANDOM_SAMPLE 2 @kind 1 AS kind REDUCE FIRST_VALUE 3 @name BY @kind AS name",
    "GROUPBY 1 @name REDUCE QUANTILE 2 @n 0.9 AS n REDUCE STDDEV 1 @kind AS kind",
    "GROUPBY 1 @name REDUCE COUNT_DISTINCT 1 @n AS n REDUCE COUNT_DISTINCTISH 1 @kind AS kind",
];

fn rounds() -> usize {
    std::env::var("REDSHANK_FUZZ_ROUNDS").map_or(5000, |rounds| rounds.parse().unwrap())
}

fn pick(rng: &mut Rng, words: &'static str) -> &'static str {
    rng.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
}

fn expression(rng: &mut Rng, depth: usize) -> String {
    match rng.usize(..if depth == 0 { 1 } else { 4 }) {
        0 => pick(rng, LEAVES).into(),
        1 => format!("({}{}{})", expression(rng, depth - 1), pick(rng, OPERATORS), expression(rng, depth - 1)),
        _ => {
            let arguments: Vec<_> = (0..rng.usize(1..4)).map(|_| expression(rng, depth - 1)).collect();
            format!("{}({})", pick(rng, FUNCTIONS), arguments.join(","))
        }
    }
}

#[test]
fn damaged_expressions_are_evaluated_or_refused() {
    let (mut rng, mut evaluated) = (Rng::with_seed(1), 0);
    let row = [Value::List(vec![Value::Null]), Value::Number(f64::NAN), Value::Text(vec![0xff, b'%', 0])];
    for _ in 0..rounds() * 4 {
        let depth = rng.usize(1..4);
        let mut text = expression(&mut rng, depth).into_bytes();
        for _ in 0..rng.usize(..4).saturating_sub(1) {
            let at = rng.usize(..text.len());
            let byte = if rng.bool() { rng.u8(..) } else { text[rng.usize(..text.len())] };
            text.splice(at..at + rng.usize(..2), [byte]);
        }
        let parsed = Expression::parse(&text, &mut |_| Ok(rng.usize(..4)));
        evaluated += usize::from(parsed.and_then(|expression| expression.holds(&row)).is_ok());
    }
    assert!(evaluated >= rounds() / 4);
}

#[test]
fn damaged_pipelines_are_run_or_refused() {
    let (mut rng, mut finished) = (Rng::with_seed(2), 0);
    let document = |n: f64, kind| vec![("n", Value::Number(n)), ("name", text("a,b")), ("kind", text(kind))];
    let documents: [Document; 3] = [document(1.0, "x"), document(f64::NAN, "2"), document(-0.0, "")];
    for _ in 0..rounds() {
        let mut words = Vec::new();
        for _ in 0..rng.usize(1..5) {
            let step = rng.choice(STEPS).unwrap().replace('?', &expression(&mut rng, 1));
            words.extend(step.split(' ').map(String::from));
        }
        if rng.usize(..3) == 0 {
            let (from, to) = (rng.usize(..words.len()), rng.usize(..words.len()));
            let word = words.remove(from);
            words.insert(to, word);
        }
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let bytes: Vec<_> = words.iter().map(|word| word.as_bytes()).collect();
        assert!(step_len(&bytes).is_none_or(|len| (1..=words.len()).contains(&len)));
        finished += usize::from(results(&words, &documents, Limits { rows: 5, bytes: 2000, seed: 1 }).is_ok());
    }
    assert!(finished >= rounds() / 10);
}
