//! The compliance cases of RFC 9535. They live beside the repository, in `shared/search`. Redis takes many paths that
//! the standard does not, so the invalid ones need only be survived.

use std::{
    fs,
    io::{self, Write},
};

use redshank_json::{Document, Node, Numbers, Path, Work};

fn field<'a>(node: Node<'a>, name: &str) -> Option<Node<'a>> {
    node.member(name).map(|(_, value)| value)
}

#[test]
fn valid_paths_select_what_the_standard_says_unless_redis_differs() {
    let Ok(text) = fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/search/jsonpath.json")) else {
        // Past the test runner's capture, so that it is seen.
        let _ = writeln!(io::stderr(), "skipped: there are no JSONPath cases in ../shared/search");
        return;
    };
    let (suite, mut different, mut valid) = (Document::parse(&text).unwrap(), Vec::new(), 0);
    for case in field(suite.root(), "tests").and_then(Node::elements).unwrap() {
        let [name, selector] = ["name", "selector"].map(|name| field(case, name).and_then(Node::as_str).unwrap());
        let path = Path::parse(selector.as_bytes());
        let Some(document) = field(case, "document") else { continue };
        valid += 1;
        let found = path.and_then(|path| path.select(document));
        let is_found = |wanted: Node| {
            let (wanted, Ok(found)) = (wanted.elements().unwrap(), &found) else { return false };
            let equal =
                |(left, right): (Node, &Node)| left.equals(*right, Numbers::ByValue, &mut Work::default()).unwrap();
            wanted.len() == found.len() && wanted.zip(found).all(equal)
        };
        let orders = field(case, "results").and_then(Node::elements).into_iter().flatten();
        if !orders.chain(field(case, "result")).any(is_found) {
            different.push(name);
        }
    }
    // In Redis two paths that both match nothing are not equal.
    let compares_nothings = |name: &&str| {
        name.starts_with("filter, equals,") && ["absent", "nothing", "empty"].iter().any(|word| name.contains(word))
    };
    assert!(valid > 400 && different.len() <= 4 && different.iter().all(compares_nothings), "{different:?}");
}
