//! Redis 8's sparse arrays. No command takes time or memory for an empty place, unless it must reply with one.

mod aggregates;
mod cursor;
mod elements;
mod indexes;
mod info;
mod posix;
mod search;

use super::prelude::*;

pub fn commands() -> Vec<Command> {
    let (read, grow) = (F::READONLY, F::WRITE | F::DENYOOM);
    let (get, put, take) = (K::RO | K::ACCESS, K::RW | K::UPDATE, K::RW | K::DELETE);
    let commands = [
        command("arcount", 2, read | F::FAST, elements::arcount).key(get).takes("<key>").about("Counts the elements."),
        verbatim("ardel", -3, F::WRITE | F::FAST, elements::ardel)
            .key(take)
            .takes("<key> <index:int>...")
            .about("Removes elements by index."),
        verbatim("ardelrange", -4, F::WRITE, elements::ardelrange)
            .key(take)
            .takes("<key> (<start:int> <end:int>)...")
            .about("Removes the elements in ranges of indexes."),
        command("arget", 3, read | F::FAST, elements::arget)
            .key(get)
            .takes("<key> <index:int>")
            .about("Returns the element at an index."),
        command("argetrange", 4, read, elements::argetrange)
            .key(get)
            .takes("<key> <start:int> <end:int>")
            .about("Returns what is at each index of a range, empty or not."),
        command("argrep", -6, read, search::argrep)
            .key(get)
            .takes(
                "<key> <start> <end> (EXACT <string> | MATCH <string> | GLOB <pattern> | RE <pattern>)... [AND \
                 | OR | LIMIT <limit:int> | WITHVALUES | NOCASE]...",
            )
            .about("Finds the elements in a range by their text."),
        command("arinfo", -2, read, info::arinfo).key(get).takes("<key> [FULL]").about("Describes an array."),
        verbatim("arinsert", -3, grow | F::FAST, cursor::arinsert)
            .key(put)
            .takes("<key> <value>...")
            .about("Sets elements at the cursor, and moves it on."),
        command("arlastitems", -3, read, cursor::arlastitems)
            .key(get)
            .takes("<key> <count:int> [REV]")
            .about("Returns the elements before the cursor."),
        command("arlen", 2, read | F::FAST, elements::arlen)
            .key(get)
            .takes("<key>")
            .about("Returns the highest index plus one."),
        command("armget", -3, read | F::FAST, elements::armget)
            .key(get)
            .takes("<key> <index:int>...")
            .about("Returns the elements at several indexes."),
        verbatim("armset", -4, grow | F::FAST, elements::armset)
            .key(put)
            .takes("<key> (<index:int> <value>)...")
            .about("Sets elements, each at its own index."),
        command("arnext", 2, read | F::FAST, cursor::arnext)
            .key(get)
            .takes("<key>")
            .about("Returns the index of the cursor."),
        command("arop", -5, read, aggregates::arop)
            .key(get)
            .takes("<key> <start:int> <end:int> (SUM | MIN | MAX | AND | OR | XOR | MATCH <value> | USED)")
            .about("Sums, compares, combines or counts a range."),
        verbatim("arring", -4, grow, cursor::arring)
            .key(put)
            .takes("<key> <size:int> <value>...")
            .about("Sets elements at the cursor, which wraps round at a given size."),
        command("arscan", -4, read, search::arscan)
            .key(get)
            .takes("<key> <start:int> <end:int> [LIMIT <limit:int>]")
            .about("Returns the elements in a range, with their indexes."),
        verbatim("arseek", 3, F::WRITE | F::FAST, cursor::arseek)
            .key(put)
            .takes("<key> <index:int>")
            .about("Moves the cursor."),
        verbatim("arset", -4, grow | F::FAST, elements::arset)
            .key(put)
            .takes("<key> <index:int> <value>...")
            .about("Sets elements from an index on."),
    ];
    family("array", Category::ARRAY, commands)
}
