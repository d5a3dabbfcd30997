//! Indexes and queries. The commands that begin with `FT._` are those that servers send each other.

mod definitions;
mod documents;
mod queries;
mod settings;

use redshank_search::Verb;

use super::prelude::*;
use crate::command::{Handler, RewritingHandler};

pub fn commands() -> Vec<Command> {
    family(
        "search",
        Category::SEARCH,
        [changes(), reads(), documents::commands(), between_servers()].into_iter().flatten(),
    )
}

fn change(name: &'static str, arity: i32, handler: RewritingHandler) -> Command {
    rewritten(name, arity, F::WRITE | F::EVERYTHING, handler)
}

fn addition(name: &'static str, arity: i32, handler: RewritingHandler) -> Command {
    rewritten(name, arity, F::WRITE | F::DENYOOM | F::EVERYTHING, handler)
}

fn removal(name: &'static str, handler: RewritingHandler) -> Command {
    rewritten(name, -2, F::WRITE | F::EVERYTHING | F::DESTRUCTIVE, handler).category(Category::DANGEROUS)
}

fn read(name: &'static str, arity: i32, handler: Handler) -> Command {
    command(name, arity, F::READONLY | F::EVERYTHING | F::UNOBTRUSIVE, handler)
}

const CREATE: &str = "<index> [ON (HASH | JSON)] [PREFIX <count:int> <prefix>...] [FILTER <filter>] [LANGUAGE <language>] \
    [LANGUAGE_FIELD <language-field>] [SCORE <score:float>] [SCORE_FIELD <score-field>] [PAYLOAD_FIELD <payload-field>] \
    [STOPWORDS <count:int> <word>...] [SKIPINITIALSCAN] SCHEMA (<field> <type> [<option>...])...";
const ALTER: &str = "<index> [SKIPINITIALSCAN] SCHEMA ADD (<field> <type> [<option>...])...";

fn changes() -> Vec<Command> {
    use definitions::*;
    vec![
        addition("ft.create", -5, create).takes(CREATE).about("Creates an index on hashes or JSON documents."),
        addition("ft.alter", -6, alter).takes(ALTER).about("Adds fields to an index."),
        removal("ft.dropindex", drop_index).takes("<index> [DD]").about("Drops an index, and with DD its documents."),
        removal("ft.drop", drop_with_documents)
            .takes("<index> [KEEPDOCS]")
            .about("Drops an index and its documents. Use FT.DROPINDEX."),
        addition("ft.aliasadd", 3, add_alias).takes("<alias> <index>").about("Gives an index another name."),
        addition("ft.aliasupdate", 3, update_alias)
            .takes("<alias> <index>")
            .about("Adds an alias, or moves it to another index."),
        change("ft.aliasdel", 2, delete_alias).takes("<alias>").about("Removes an alias."),
        addition("ft.synupdate", -4, add_synonyms)
            .takes("<index> <group> [SKIPINITIALSCAN] <term>...")
            .about("Adds terms to a group of synonyms."),
        addition("ft.dictadd", -3, |cx, args, out| set_words(cx, args, true, out))
            .takes("<dictionary> <term>...")
            .about("Adds terms to a dictionary."),
        change("ft.dictdel", -3, |cx, args, out| set_words(cx, args, false, out))
            .takes("<dictionary> <term>...")
            .about("Removes terms from a dictionary."),
    ]
}

fn reads() -> Vec<Command> {
    use queries::*;
    let admin = F::ADMIN | F::NOSCRIPT | F::ANYTIME;
    vec![
        read("ft.search", -3, |cx, args, out| run(cx, Verb::Search, args, out))
            .takes(
                "<index> <query> [NOCONTENT] [VERBATIM] [WITHSCORES] [WITHPAYLOADS] [WITHSORTKEYS] [INKEYS <count:int> <name>...] \
                 [INFIELDS <count:int> <field>...] [RETURN <count:int> <field>...] [SUMMARIZE] [HIGHLIGHT] [SLOP <slop:int>] [INORDER] \
                 [LANGUAGE <language>] [SCORER <scorer>] [SORTBY <field> [ASC | DESC]] [LIMIT <offset:int> <count:int>] \
                 [TIMEOUT <milliseconds:int>] [PARAMS <count:int> (<name> <value>)...] [DIALECT <dialect:int>]",
            )
            .about("Finds the documents that match a query."),
        read("ft.aggregate", -3, |cx, args, out| run(cx, Verb::Aggregate, args, out))
            .takes(
                "<index> <query> [<step>...] [VERBATIM] [ADDSCORES] [WITHCURSOR [COUNT <count:int>] [MAXIDLE <milliseconds:int>]] \
                 [TIMEOUT <milliseconds:int>] [PARAMS <count:int> (<name> <value>)...] [DIALECT <dialect:int>]",
            )
            .about("Groups, transforms and sorts the documents that match a query."),
        read("ft.spellcheck", -3, |cx, args, out| run(cx, Verb::Spellcheck, args, out))
            .takes("<index> <query> [DISTANCE <distance:int>] [TERMS (INCLUDE | EXCLUDE) <dictionary>] [DIALECT <dialect:int>]")
            .about("Suggests terms in place of those of a query that no document has."),
        read("ft.tagvals", 3, |cx, args, out| run(cx, Verb::TagValues, args, out)).takes("<index> <field>").about("Lists the tags of a field."),
        read("ft.info", 2, |cx, args, out| run(cx, Verb::Info, args, out)).takes("<index>").about("Describes an index."),
        read("ft.explain", -3, explain).takes("<index> <query> [DIALECT <dialect:int>]").about("Shows how a query is understood."),
        read("ft.explaincli", -3, explain_in_lines).takes("<index> <query> [DIALECT <dialect:int>]").about("Shows how a query is understood, line by line."),
        read("ft._list", 1, list).about("Lists the indexes."),
        read("ft.syndump", 2, synonyms).takes("<index>").about("Lists the synonyms of an index, with their groups."),
        read("ft.dictdump", 2, words).takes("<dictionary>").about("Lists the terms of a dictionary."),
        container("ft.cursor").about("Reads an aggregation in parts."),
        read("ft.cursor|del", 4, delete_cursor).takes("<index> <cursor:int>").about("Closes a cursor."),
        help("ft.cursor|help"),
        read("ft.cursor|read", -4, read_cursor).takes("<index> <cursor:int> [COUNT <count:int>]").about("Returns the next rows of a cursor."),
        container("ft.config").about("Reads and changes the settings of search by their old names."),
        command("ft.config|get", 3, admin, settings::get).takes("<option>").about("Returns a setting, or with * all."),
        help("ft.config|help"),
        command("ft.config|set", 4, admin | F::EVERYTHING, settings::set).takes("<option> <value>").about("Changes a setting."),
    ]
}

fn between_servers() -> Vec<Command> {
    use definitions::*;
    let commands = [
        change("ft._define", 2, define)
            .takes("<definitions>")
            .about("Sets definitions. The log has it for every change of them."),
        change("ft._merge", 2, merge)
            .takes("<definitions>")
            .about("Takes those of another shard's definitions that are later."),
        change("ft._forget", 1, forget).about("Removes all definitions from this shard. CLUSTER RESET logs it."),
        change("ft._empty", 3, empty).takes("<index> <stamp:int>").about("Deletes this shard's documents of an index."),
        read("ft._digest", 1, queries::digest).about("Returns a digest of the definitions."),
        read("ft._share", -8, queries::share)
            .takes("<custody> <slots> <stamp:int> <milliseconds:int> <dialect:int> <verb> <index> [<argument>...]")
            .about("Runs this shard's part of another node's query."),
        addition("ft._createifnx", -5, create).takes(CREATE).about("Creates an index unless it exists. Redis logs it."),
        addition("ft._alterifnx", -6, alter)
            .takes(ALTER)
            .about("Adds fields to an index unless it has them. Redis logs it."),
        removal("ft._dropindexifx", drop_index)
            .takes("<index> [DD]")
            .about("Drops an index if it exists. Redis logs it."),
        removal("ft._dropifx", drop_with_documents)
            .takes("<index> [KEEPDOCS]")
            .about("Drops an index if it exists. Redis logs it."),
        addition("ft._aliasaddifnx", 3, add_alias)
            .takes("<alias> <index>")
            .about("Adds an alias unless it exists. Redis logs it."),
        change("ft._aliasdelifx", 2, delete_alias)
            .takes("<alias>")
            .about("Removes an alias if it exists. Redis logs it."),
    ];
    commands.into_iter().map(|command| command.category(Category::ADMIN | Category::DANGEROUS)).collect()
}
