mod edits;
mod fuzz;
mod model;
mod paths;
mod rfc;
mod text;

use redshank_json::{Document, Node};

fn parse(text: &str) -> Document {
    Document::parse(text.as_bytes()).unwrap()
}

fn print(node: Node) -> String {
    format!("{node:?}")
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

fn fuzz_rounds() -> usize {
    std::env::var("REDSHANK_FUZZ_ROUNDS").map_or(3000, |rounds| rounds.parse().unwrap())
}
