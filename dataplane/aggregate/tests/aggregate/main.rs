mod expressions;
mod fuzz;
mod steps;

use redshank_aggregate::{Builder, Error, Limits, Pipeline, Results, Value};
use redshank_resp::Reply;

const ROOMY: Limits = Limits { rows: 100_000, bytes: 1 << 30, seed: 1 };

type Document = Vec<(&'static str, Value)>;

fn text(text: &str) -> Value {
    Value::Text(text.into())
}

/// Over an index with the attributes `name`, `kind` and `n`, and with the parameter `least`.
fn pipeline(words: &[&str]) -> Result<Pipeline, Error> {
    let attributes = ["name", "kind", "n"].map(Vec::from).into();
    let mut builder = Builder::new(attributes, vec![("least".into(), "3".into())]);
    let words: Vec<_> = words.iter().map(|word| word.as_bytes()).collect();
    let mut rest = &words[..];
    while builder.take_step(&mut rest)? {}
    builder.finish()
}

fn results(words: &[&str], documents: &[Document], limits: Limits) -> Result<Results, Error> {
    let pipeline = pipeline(words)?;
    let inputs = pipeline.inputs().to_vec();
    let mut run = pipeline.start(limits);
    for document in documents {
        let field = |name: &Vec<u8>| document.iter().find(|field| field.0.as_bytes() == name);
        let row = inputs.iter().map(|name| field(name).map_or(Value::Missing, |field| field.1.clone()));
        if !run.push(row.collect(), Vec::new())? {
            break;
        }
    }
    run.finish(&mut || true)
}

/// The rows of the reply as `[name, value], [name, value]`, or the error's text.
fn rows(words: &[&str], documents: &[Document], limits: Limits) -> String {
    let mut out = Reply::default();
    match results(words, documents, limits) {
        Ok(mut results) => results.write(usize::MAX, &[], &mut out),
        Err(error) => return error.to_string(),
    }
    let reply = String::from_utf8_lossy(out.as_bytes());
    let mut lines = reply.split("\r\n");
    let count: usize = lines.next().unwrap()[1..].parse().unwrap();
    (0..count).map(|_| rendered(&mut lines)).skip(1).collect::<Vec<_>>().join(", ")
}

fn rendered<'a>(lines: &mut impl Iterator<Item = &'a str>) -> String {
    match lines.next().unwrap().split_at(1) {
        ("*", len) => {
            format!("[{}]", (0..len.parse().unwrap()).map(|_| rendered(lines)).collect::<Vec<_>>().join(", "))
        }
        ("$", "-1") => "nil".into(),
        ("$", _) => lines.next().unwrap().into(),
        (_, line) => line.into(),
    }
}
