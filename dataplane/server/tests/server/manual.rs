//! The reference of commands follows their declarations. `make docs` writes it anew.

use std::{collections::BTreeMap, env, fmt::Write, fs, path::Path};

use crate::harness::{Value, redshank};

fn list(docs: &Value, groups: &mut BTreeMap<String, Vec<String>>) {
    for pair in docs.items().chunks(2) {
        let (name, facts) = (pair[0].to_string().to_uppercase().replace('|', " "), pair[1].items());
        groups.entry(facts[3].to_string()).or_default().push(format!("| `{name}` | {} |\n", facts[1]));
        facts.get(5).into_iter().for_each(|subcommands| list(subcommands, groups));
    }
}

#[test]
fn the_reference_of_commands_is_current() {
    let mut groups = BTreeMap::new();
    list(&redshank(&[]).run("COMMAND DOCS"), &mut groups);
    let sentinel = crate::sentinel::commands::lone_sentinel("");
    let mut of_sentinel = BTreeMap::new();
    list(&sentinel.run("COMMAND DOCS"), &mut of_sentinel);
    groups.extend(of_sentinel.remove_entry("sentinel"));
    let mut text =
        "# Commands\n\nEach takes the arguments that it takes in Valkey 9.1, and [compatibility](compatibility.md) \
        lists the differences.\n`make docs` generates this page from the commands' declarations.\n"
            .to_owned();
    for (group, rows) in groups {
        write!(text, "\n## {group}\n\n| Command | What it does |\n|---|---|\n{}", rows.concat()).unwrap();
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/commands.md");
    if env::var_os("REDSHANK_UPDATE_DOCS").is_some() {
        fs::write(&path, &text).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == text, "docs/commands.md is out of date; run `make docs`");
}
