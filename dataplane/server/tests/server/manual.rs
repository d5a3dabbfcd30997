//! COMMAND DOCS and the reference of commands follow the declarations. `make docs` writes the reference anew.

use std::{collections::BTreeMap, env, fmt::Write, fs, path::Path};

use crate::harness::{Program, Value, redshank};

fn field<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    map.items().chunks(2).find(|pair| pair[0] == name).map(|pair| &pair[1])
}

fn list(docs: &Value, groups: &mut BTreeMap<String, Vec<String>>) {
    for pair in docs.items().chunks(2) {
        let (name, facts) = (pair[0].to_string().to_uppercase().replace('|', " "), pair[1].items());
        groups.entry(facts[3].to_string()).or_default().push(format!("| `{name}` | {} |\n", facts[1]));
        field(&pair[1], "subcommands").into_iter().for_each(|subcommands| list(subcommands, groups));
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
        "# Commands\n\n`COMMAND DOCS` gives their arguments, which are those of Valkey 9.1 and Redis 8.8, and \
        [compatibility](compatibility.md) lists the differences.\n`make docs` generates this page from the commands' declarations.\n"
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

/// The fewest words that an argument stands for.
fn least_words(argument: &Value) -> i64 {
    let parts = field(argument, "arguments").map_or(&[][..], Value::items).iter().map(least_words);
    let operands = match &*field(argument, "type").unwrap().to_string() {
        _ if field(argument, "flags").is_some_and(|flags| flags.items()[0] == "optional") => return 0,
        "pure-token" => 0,
        "block" => parts.sum(),
        "oneof" => parts.min().unwrap(),
        _ => 1,
    };
    operands + i64::from(field(argument, "token").is_some())
}

#[test]
fn the_documented_arguments_of_each_command_fit_its_arity() {
    /// Their arities are the peers', which are too lax.
    const LAX: &str = "hotkeys|start cluster|migrateslots";
    let (server, mut misfits) = (redshank(&[]), Vec::new());
    let mut client = server.client();
    for name in client.run("COMMAND LIST").items().iter().map(Value::to_string) {
        let [docs, info] = ["DOCS", "INFO"].map(|what| client.run(&format!("COMMAND {what} {name}")));
        let (docs, arity) = (&docs.items()[1], info.items()[0].items()[1].int());
        let arguments = field(docs, "arguments").map_or(&[][..], Value::items);
        let least = name.split('|').count() as i64 + arguments.iter().map(least_words).sum::<i64>();
        let fits = if LAX.split(' ').any(|lax| lax == name) { least > arity.abs() } else { least == arity.abs() };
        misfits.extend((!fits && field(docs, "subcommands").is_none()).then(|| format!("{name}: {least} and {arity}")));
    }
    assert_eq!(misfits, [""; 0]);
}

#[test]
fn arguments_are_laid_out_as_valkeys_are() {
    let Some(valkey) = Program::valkey() else { return };
    let servers = [redshank(&[]), valkey.start(&[])];
    for name in ["get", "mget", "lpos", "rename"] {
        let [ours, theirs] = servers.each_ref().map(|server| {
            let docs = server.client().pipeline(["HELLO 3", &format!("COMMAND DOCS {name}")]).remove(1);
            field(&docs.items()[1], "arguments").cloned()
        });
        assert_eq!(ours, theirs, "{name}");
    }
}
