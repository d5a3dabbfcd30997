//! The server's modules form no circle: each imports only those before it.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

/// The lowest first.
const ORDER: &str = "runtime logging process saving relay workers net search node persistence defrag quorum replication \
                     cluster migration transfer archive sentinel reload connection listeners server info host shutdown admin \
                     check replay start main";

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_in(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// The first name of each path that begins with `crate::`, also within braces.
fn imports(source: &str) -> BTreeSet<&str> {
    fn name(text: &str) -> &str {
        text.trim_start().split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap_or_default()
    }
    let mut names = BTreeSet::new();
    for path in source.split("crate::").skip(1) {
        names.insert(name(path));
        let mut depth = 0;
        for (at, letter) in path.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, '{' | ',') => _ = names.insert(name(&path[at + 1..])),
                _ => {}
            }
        }
    }
    names.remove("");
    names
}

#[test]
fn imports_are_found_in_paths_and_in_braces() {
    let source = "use crate::{a, b::{x, y}, c::Z,\n}; fn f() { crate::d::g(e, f) }";
    assert_eq!(imports(source), ["a", "b", "c", "d"].into());
}

#[test]
fn each_module_imports_only_lower_ones() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let rank = |module: &str| {
        let rank = ORDER.split_whitespace().position(|name| name == module);
        rank.unwrap_or_else(|| panic!("give the module {module} its place in ORDER"))
    };
    for file in files_in(root.clone()).iter().filter(|file| file.extension().is_some_and(|it| it == "rs")) {
        let name = file.strip_prefix(&root).unwrap().to_str().unwrap();
        let own = rank(name.split(['/', '.']).next().unwrap());
        for import in imports(&fs::read_to_string(file).unwrap()) {
            assert!(rank(import) <= own, "{name} imports {import}, which stands above it; pass it what it needs");
        }
    }
}
