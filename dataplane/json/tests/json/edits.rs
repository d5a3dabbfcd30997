//! Edits against a plain model, and what they cost.

use fastrand::Rng;
use redshank_json::{Document, Edits, Error, MAX_DEPTH, Match, Path, Work};

use crate::{list, model::Plain, parse, print};

fn locate<'a>(document: &'a Document, path: &str) -> Vec<Match<'a>> {
    Path::parse(path.as_bytes()).unwrap().locate(document.root(), &mut Work::default()).unwrap()
}

fn at<'a>(document: &'a Document, path: &str) -> Match<'a> {
    locate(document, path).pop().unwrap_or_else(|| panic!("{path} is not found"))
}

/// Plans edits, and makes them in the model.
struct Editor<'d, 'e> {
    document: &'d Document,
    edits: Edits<'e>,
    rng: &'d mut Rng,
    /// To be inserted, in both forms.
    run: (&'e [Document], &'e [Plain]),
    new_keys: std::slice::Iter<'e, String>,
}

impl Editor<'_, '_> {
    fn fresh(&mut self) -> (Document, Plain) {
        let size = if self.rng.u8(..20) == 0 { 400 } else { 1 };
        let plain = Plain::random(self.rng, size);
        (parse(&plain.to_string()), plain)
    }

    /// Some of the positions below `len`, from the last to the first.
    fn choose(&mut self, len: usize, may_be_many: bool) -> Vec<usize> {
        let count = if may_be_many && self.rng.u8(..6) == 0 { len } else { len.min(2) };
        let mut chosen: Vec<usize> = (0..count).map(|_| self.rng.usize(..len)).collect();
        chosen.sort_by(|left, right| right.cmp(left));
        chosen.dedup();
        chosen
    }

    fn visit(&mut self, plain: &mut Plain, path: &str) {
        let found = at(self.document, path);
        match plain {
            Plain::String(text) if self.rng.bool() => {
                text.push_str("and more");
                self.edits.append(&found, "and more").unwrap();
            }
            Plain::Array(elements) => {
                let (kept, len) = (self.rng.usize(..=elements.len()), elements.len());
                let (insertion, removal) = (self.rng.u8(..3) == 0, self.rng.u8(..4) == 0);
                let end = if removal { self.rng.usize(kept..=len) } else { kept };
                let outside = |nth: &usize| !(kept..end).contains(nth);
                for nth in self.choose(len, false).into_iter().filter(outside) {
                    self.visit(&mut elements[nth], &format!("{path}[{nth}]"));
                }
                self.edits.remove_elements(&found, kept..end);
                elements.drain(kept..end);
                if insertion {
                    self.edits.insert(&found, kept, self.run.0).unwrap();
                    elements.splice(kept..kept, self.run.1.iter().cloned());
                }
            }
            Plain::Object(members) => {
                let removes = self.rng.u8(..3) == 0;
                for nth in self.choose(members.len(), removes) {
                    let path = format!("{path}.{}", members[nth].0);
                    if removes {
                        self.edits.remove(&at(self.document, &path));
                        members.remove(nth);
                    } else {
                        self.visit(&mut members[nth].1, &path);
                    }
                }
                for _ in 0..[0, 0, 1, 1, 1, 300][self.rng.usize(..6)] {
                    let (Some(key), (value, plain)) = (self.new_keys.next(), self.fresh()) else { break };
                    self.edits.add(&found, key, value).unwrap();
                    members.push((key.clone(), plain));
                }
            }
            _ => {
                let value;
                (value, *plain) = self.fresh();
                self.edits.replace(&found, value).unwrap();
            }
        }
    }
}

#[test]
fn random_edits_do_what_they_do_to_vectors_and_leave_clones_alone() {
    for seed in 0..24 {
        let mut rng = Rng::with_seed(seed);
        let mut plain = Plain::random(&mut rng, [3, 40, 250, 300, 1500, 12_000][seed as usize % 6]);
        let mut text = plain.to_string();
        let mut document = parse(&text);
        for round in 0..12 {
            let run: Vec<_> = (0..[1, 1, 3, 600][rng.usize(..4)]).map(|_| Plain::random(&mut rng, 1)).collect();
            let values: Vec<_> = run.iter().map(|plain| parse(&plain.to_string())).collect();
            let keys: Vec<_> = (0..400).map(|nth| format!("r{round}n{nth}")).collect();
            let (clone, edits) = (rng.bool().then(|| document.clone()), Edits::with_room(usize::MAX));
            let mut editor =
                Editor { document: &document, edits, rng: &mut rng, run: (&values, &run), new_keys: keys.iter() };
            editor.visit(&mut plain, "$");
            let edits = editor.edits;
            document.apply(edits);
            assert!(clone.is_none_or(|clone| print(clone.root()) == text), "seed {seed}, round {round}");
            text = plain.to_string();
            assert!(print(document.root()) == text, "seed {seed}, round {round}");
            assert!(document.memory() < 3 * parse(&text).memory(), "seed {seed}, round {round}");
        }
    }
}

fn large() -> Document {
    let members = list((0..100_000).map(|nth| format!("\"k{nth}\":[{nth}]")));
    parse(&format!(r#"{{"deep":{{"object":{{{members}}},"array":[{}]}}}}"#, list(0..300_000)))
}

#[test]
fn a_change_copies_only_the_way_to_it_and_only_while_a_clone_has_that() {
    let (mut document, values) = (large(), [Document::null()]);
    for step in 0..10 {
        let (clone, mut edits) = ((step < 5).then(|| document.clone()), Edits::with_room(usize::MAX));
        match step % 5 {
            0 => edits.replace(&at(&document, "$.deep.object.k77777[0]"), Document::bool(true)).unwrap(),
            1 => edits.remove(&at(&document, &format!("$.deep.object.k{step}"))),
            2 => edits.add(&at(&document, "$.deep.object"), ["new", "newer"][step / 5], Document::null()).unwrap(),
            3 => edits.insert(&at(&document, "$.deep.array"), 0, &values).unwrap(),
            _ => edits.remove(&at(&document, "$.deep.array[150000]")),
        }
        let parted = document.apply(edits);
        assert!(if clone.is_some() { (1..24_000).contains(&parted) } else { parted == 0 }, "step {step}: {parted}");
    }
}

#[test]
fn a_removed_value_counts_in_full_while_a_clone_has_it() {
    let mut document = large();
    let (clone, mut edits) = (document.clone(), Edits::with_room(0));
    edits.remove(&at(&document, "$.deep.object"));
    edits.remove_elements(&at(&document, "$.deep.array"), 1..300_000);
    assert_eq!(document.apply(edits), clone.memory());
    assert_eq!(print(document.root()), r#"{"deep":{"array":[0]}}"#);
    assert!(document.is_packed());
}

#[test]
fn an_object_that_is_built_and_emptied_key_by_key_finds_each_key_and_gives_back_its_memory() {
    let (mut document, keys) = (parse("{}"), Vec::from_iter((0..6000).map(|nth| format!("k{nth}"))));
    for (nth, key) in keys.iter().enumerate() {
        let mut edits = Edits::with_room(usize::MAX);
        edits.add(&at(&document, "$"), key, Document::int(nth as i64)).unwrap();
        document.apply(edits);
    }
    assert!(document.memory() < 25 * keys.len());
    for nth in (0..keys.len()).map(|step| step * 7 % keys.len()) {
        let (found, mut edits) = (at(&document, &keys[nth]), Edits::with_room(0));
        assert_eq!(print(found.node), nth.to_string());
        edits.remove(&found);
        document.apply(edits);
        assert!(document.root().member(&keys[nth]).is_none());
    }
    assert_eq!(document.memory(), parse("{}").memory());
}

#[test]
fn growth_and_depth_are_refused_when_they_are_planned() {
    let (document, value) = (parse("[[],[],[]]"), [Document::string("0123456789")]);
    let mut edits = Edits::with_room(25);
    let outcomes: Vec<_> = locate(&document, "$[*]").iter().map(|array| edits.insert(array, 0, &value)).collect();
    assert_eq!(outcomes, [Ok(()), Ok(()), Err(Error::TooLarge)]);

    let nested = |depth: usize| parse(&("[".repeat(depth) + &"]".repeat(depth)));
    let (inner, mut edits) = (at(&document, "$[0]"), Edits::with_room(usize::MAX));
    assert_eq!(edits.replace(&inner, nested(MAX_DEPTH)), Err(Error::TooDeep));
    assert_eq!(edits.replace(&inner, nested(MAX_DEPTH - 1)), Ok(()));
}

#[test]
fn a_merge_patch_replaces_removes_and_adds_in_order() {
    let cases = [
        (
            r#"{"a":1,"b":{"c":2,"d":3}}"#,
            r#"{"z":0,"b":{"c":null,"e":[null]},"a":null}"#,
            r#"{"b":{"d":3,"e":[null]},"z":0}"#,
        ),
        (r#"{"a":[1]}"#, r#"{"a":{"gone":null,"in":{"gone":null}},"absent":null}"#, r#"{"a":{"in":{}}}"#),
        (r#"{"a":1}"#, "[2]", "[2]"),
        ("[2]", "{}", "{}"),
    ];
    for (before, patch, after) in cases {
        let (mut document, patch, mut edits) = (parse(before), parse(patch), Edits::with_room(usize::MAX));
        edits.merge(&at(&document, "$"), patch.root(), &mut Work::default()).unwrap();
        document.apply(edits);
        assert_eq!(print(document.root()), after);
    }
}
