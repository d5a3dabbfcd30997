//! COMMAND: the declarations, as clients read them.

use redshank_resp::glob;

use crate::{
    command::{
        CommandTable, Find, KeySpec, Start,
        syntax::{self, Argument},
    },
    commands::prelude::*,
};

pub fn commands() -> Vec<Command> {
    let declare = |name, arity, handler| command(name, arity, F::ANYTIME, handler).category(Category::CONNECTION);
    let unordered = "nondeterministic_output_order";
    vec![
        declare("command", -1, info).tips(unordered).about("Describes the commands."),
        declare("command|count", 2, count).about("Counts the commands."),
        declare("command|docs", -2, docs)
            .tips(unordered)
            .takes("[<command-name>]...")
            .about("Returns the summaries and arguments of commands."),
        declare("command|getkeys", -3, |cx, args, out| getkeys(cx, args, out, false))
            .takes("<command> [<arg>]...")
            .about("Returns the keys of a request."),
        declare("command|getkeysandflags", -3, |cx, args, out| getkeys(cx, args, out, true))
            .takes("<command> [<arg>]...")
            .about("Returns the keys of a request, with what it does to each."),
        help("command|help").category(Category::CONNECTION),
        declare("command|info", -2, info)
            .tips(unordered)
            .takes("[<command-name>]...")
            .about("Describes some commands."),
        declare("command|list", -2, list)
            .tips(unordered)
            .takes("[FILTERBY (MODULE <module-name> | ACLCAT <category> | PATTERN <pattern:pattern>)]")
            .about("Lists the names of the commands."),
    ]
}

fn count(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.count(cx.engine.commands.callable().count());
    Ok(())
}

/// The named commands, or with no names all of them.
fn chosen<'a>(table: &'a CommandTable, args: Args) -> Vec<Option<&'a Command>> {
    if args.is_empty() { table.callable().map(Some).collect() } else { args.map(|name| table.named(name)).collect() }
}

fn words(out: &mut Reply, words: impl Iterator<Item = String>) {
    let words: Vec<_> = words.collect();
    out.set(words.len());
    words.iter().for_each(|word| out.status(word));
}

fn key_flags(out: &mut Reply, usage: K) {
    words(out, usage.iter_names().map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() }));
}

fn info(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let commands = chosen(&cx.engine.commands, args);
    out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(&cx.engine.commands, command, out),
            None => out.null(),
        }
    }
    Ok(())
}

/// The first key, the last and the step, for clients that know no specs.
fn key_range(command: &Command) -> [i64; 3] {
    let mut range = [0; 3];
    for spec in &command.keys {
        let (Start::Index(first), Find::Range { last, step, .. }) = (spec.start, spec.find) else { continue };
        let (first, last) = (first as i64, if last < 0 { last.into() } else { first as i64 + i64::from(last) });
        if range[0] == 0 {
            range = [first, last, step as i64];
        } else if first == range[1] + 1 && step == 1 {
            range[1] = last;
        }
    }
    range
}

fn describe(table: &CommandTable, command: &Command, out: &mut Reply) {
    out.array(10);
    out.bulk(command.name);
    out.int(command.arity.into());
    words(out, (command.flags & F::SHOWN).iter_names().map(|(name, _)| name.to_lowercase()));
    key_range(command).into_iter().for_each(|number| out.int(number));
    words(out, command.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())));
    out.set(command.tips.split_whitespace().count());
    command.tips.split_whitespace().for_each(|tip| out.bulk(tip));
    out.set(command.keys.len());
    command.keys.iter().for_each(|spec| describe_spec(spec, out));
    out.array(command.subcommands.len());
    command.subcommands.iter().for_each(|&id| describe(table, &table[id], out));
}

fn describe_spec(spec: &KeySpec, out: &mut Reply) {
    fn begin(out: &mut Reply, name: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)]) {
        out.named(name).map(2);
        out.named("type").bulk(kind);
        out.named("spec").map(numbers.len() + usize::from(keyword.is_some()));
        keyword.into_iter().for_each(|word| out.named("keyword").bulk(word));
        numbers.iter().for_each(|&(name, number)| out.named(name).int(number));
    }
    out.map(3);
    key_flags(out.named("flags"), spec.usage);
    match spec.start {
        Start::Index(index) => begin(out, "begin_search", "index", None, &[("index", index as i64)]),
        Start::Keyword { word, from } => {
            begin(out, "begin_search", "keyword", Some(word), &[("startfrom", from.into())])
        }
        Start::Unknown => begin(out, "begin_search", "unknown", None, &[]),
    }
    let (kind, numbers) = match spec.find {
        Find::Range { last, step, limit } => {
            ("range", vec![("lastkey", last.into()), ("keystep", step as i64), ("limit", limit as i64)])
        }
        Find::Counted { step } => ("keynum", vec![("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)]),
        Find::Unknown => ("unknown", Vec::new()),
    };
    begin(out, "find_keys", kind, None, &numbers);
}

fn docs(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    document(&cx.engine.commands, chosen(&cx.engine.commands, args).into_iter().flatten().collect(), out);
    Ok(())
}

fn document(table: &CommandTable, commands: Vec<&Command>, out: &mut Reply) {
    out.map(commands.len());
    for command in commands {
        let arguments = syntax::parse(command.syntax);
        out.named(command.name)
            .map(2 + usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty()));
        out.named("summary").bulk(command.summary);
        out.named("group").bulk(command.group);
        if !command.subcommands.is_empty() {
            document(table, command.subcommands.iter().map(|&id| &table[id]).collect(), out.named("subcommands"));
        }
        if !arguments.is_empty() {
            let last = command.keys.len().saturating_sub(1);
            document_arguments(&arguments, &mut (0..).map(|index| last.min(index)), out.named("arguments"));
        }
    }
}

/// `specs` gives the index of the spec of each key in turn.
fn document_arguments(arguments: &[Argument], specs: &mut dyn Iterator<Item = usize>, out: &mut Reply) {
    out.array(arguments.len());
    for argument in arguments {
        let flags = [
            ("optional", argument.is_optional),
            ("multiple", argument.repeats),
            ("multiple_token", argument.repeats_token),
        ];
        let flags = Vec::from_iter(flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.to_owned()));
        let spec = (argument.kind == "key").then(|| specs.next()).flatten();
        out.map(
            3 + usize::from(spec.is_some()) + usize::from(argument.token.is_some()) + usize::from(!flags.is_empty()),
        );
        out.named("name").bulk(&argument.name);
        out.named("type").bulk(argument.kind);
        if argument.parts.is_empty() {
            out.named("display_text").bulk(&argument.name);
        }
        spec.into_iter().for_each(|index| out.named("key_spec_index").count(index));
        argument.token.into_iter().for_each(|token| out.named("token").bulk(token));
        if !flags.is_empty() {
            words(out.named("flags"), flags.into_iter());
        }
        if !argument.parts.is_empty() {
            document_arguments(&argument.parts, specs, out.named("arguments"));
        }
    }
}

fn list(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let filter = if args.accept("FILTERBY") { Some((args.word()?, args.bytes()?.to_ascii_lowercase())) } else { None };
    args.end()?;
    let passes = |command: &Command| match filter.as_ref().map(|(kind, value)| (&**kind, value)) {
        None => Ok(true),
        Some((b"MODULE", _)) => Ok(false),
        Some((b"ACLCAT", name)) => {
            Ok(Category::named(name).is_some_and(|category| command.categories.contains(category)))
        }
        Some((b"PATTERN", pattern)) => Ok(glob::matches(pattern, command.name.as_bytes())),
        Some(_) => Err(Error::SYNTAX),
    };
    let (table, mut names) = (&cx.engine.commands, Vec::new());
    for command in table.callable().flat_map(|command| [&command.id].into_iter().chain(&command.subcommands)) {
        names.extend(passes(&table[*command])?.then_some(table[*command].name));
    }
    out.bulks(names);
    Ok(())
}

fn getkeys(cx: &mut Context, args: Args, out: &mut Reply, with_flags: bool) -> Result {
    let request = args.into_request();
    let command = cx.engine.commands.find(&request).ok_or(Error::fixed("ERR Invalid command specified"))?;
    if command.keys.iter().all(|spec| spec.usage.contains(K::NOT_KEY)) {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(request.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    command.visit_keys(&request, |key, usage| keys.push((key, usage - K::VARIABLE_FLAGS - K::INCOMPLETE)));
    if (keys.is_empty() && !command.has(F::NO_MANDATORY_KEYS)) || command.lacks_counted_keys(&request) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    out.array(keys.len());
    for (key, usage) in keys {
        if with_flags {
            out.array(2);
            out.bulk(key);
            key_flags(out, usage);
        } else {
            out.bulk(key);
        }
    }
    Ok(())
}
