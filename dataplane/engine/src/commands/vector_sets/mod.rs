//! Vector sets, with the commands and replies of Redis 8.8.
//!
//! Nothing in a write depends on chance, so each is logged as it was requested. Like Redis, they send no keyspace events.

mod changes;
mod reads;
mod similar;

use redshank_resp::number::{parse_double, parse_int};
use redshank_vector::set::MAX_DIMENSIONS;

use super::prelude::*;

const BAD_VECTOR: Error = Error::fixed("ERR invalid vector specification");

pub fn commands() -> Vec<Command> {
    let read = |name, arity, flags, handler| command(name, arity, F::READONLY | flags, handler).key(K::RO | K::ACCESS);
    let commands = [
        verbatim("vadd", -5, F::WRITE | F::DENYOOM, changes::add)
            .key(K::RW | K::UPDATE)
            .takes(
                "<key> [REDUCE <dimensions:int>] (FP32 <blob> | VALUES (<count:int> <value:float>...)) <element> [CAS] \
                 [NOQUANT | Q8 | BIN] [EF <effort:int>] [SETATTR <attributes>] [M <links:int>]",
            )
            .about("Adds an element to a vector set, or replaces its vector."),
        read("vcard", 2, F::FAST, reads::card).takes("<key>").about("Counts the elements of a vector set."),
        read("vdim", 2, F::FAST, reads::dimensions).takes("<key>").about("Gives the dimensions of a vector set."),
        read("vemb", -3, F::FAST, reads::embedding)
            .takes("<key> <element> [RAW]")
            .about("Gives the vector of an element of a vector set."),
        read("vgetattr", 3, F::FAST, reads::attributes)
            .takes("<key> <element>")
            .about("Gives the attributes of an element of a vector set."),
        read("vinfo", 2, F::FAST, reads::info).takes("<key>").about("Describes a vector set."),
        read("vismember", 3, F::empty(), reads::is_member)
            .takes("<key> <element>")
            .about("Tells whether a vector set has an element."),
        read("vlinks", -3, F::FAST, reads::links)
            .takes("<key> <element> [WITHSCORES]")
            .about("Lists an element's neighbours on each layer of a vector set's graph."),
        read("vrandmember", -2, F::empty(), reads::random)
            .takes("<key> [<count:int>]")
            .tips("nondeterministic_output")
            .about("Gives random elements of a vector set."),
        read("vrange", -4, F::empty(), reads::range)
            .takes("<key> <start> <end> [<count:int>]")
            .about("Lists the elements of a vector set whose names are in a range."),
        verbatim("vrem", 3, F::WRITE, changes::remove)
            .key(K::RW | K::DELETE)
            .takes("<key> <element>")
            .about("Removes an element from a vector set."),
        verbatim("vsetattr", 4, F::WRITE | F::DENYOOM | F::FAST, changes::set_attributes)
            .key(K::RW | K::UPDATE)
            .takes("<key> <element> <attributes>")
            .about("Sets or removes the attributes of an element of a vector set."),
        read("vsim", -4, F::empty(), similar::similar)
            .takes(
                "<key> (ELE <element> | FP32 <blob> | VALUES (<count:int> <value:float>...)) [WITHSCORES] [WITHATTRIBS] \
                 [COUNT <count:int>] [EPSILON <distance:float>] [EF <effort:int>] [FILTER <expression>] \
                 [FILTER-EF <visits:int>] [TRUTH] [NOTHREAD]",
            )
            .about("Finds the elements of a vector set that are most like a vector or an element."),
    ];
    family("vector-set", Category::empty(), commands)
}

/// Reads `FP32 blob` or `VALUES count value...`.
fn read_vector(args: &mut Args) -> Result<Vec<f32>> {
    let is_count = |count: &usize| (1..=MAX_DIMENSIONS).contains(count);
    let vector = if args.accept("FP32") {
        let blob =
            args.next().map(<[u8]>::as_chunks).filter(|(floats, rest)| rest.is_empty() && is_count(&floats.len()));
        blob.map(|(floats, _)| floats.iter().map(|&float| f32::from_le_bytes(float)).collect())
    } else if args.accept("VALUES") {
        let count = args.next().and_then(parse_int).map(|count| count as usize).filter(is_count);
        let values = count.and_then(|count| args.front(count).ok());
        values.and_then(|values| values.map(|value| parse_double(value).map(|value| value as f32)).collect())
    } else {
        None
    };
    vector.ok_or(BAD_VECTOR)
}

fn read_effort(args: &mut Args) -> Result<usize> {
    Ok(args.int_or(1..=1_000_000, "ERR invalid EF")? as usize)
}

fn dimension_mismatch(given: usize, stored: usize) -> Error {
    Error::new(format_args!("Vector dimension mismatch - got {given} but set has {stored}"))
}

fn projection_mismatch(given: usize, inputs: usize) -> Error {
    Error::new(format_args!("Input dimension mismatch for projection - got {given} but projection expects {inputs}"))
}

/// From 1 for the same direction to 0 for the opposite one.
fn score(distance: f32) -> f64 {
    1.0 - f64::from(distance) / 2.0
}

fn boolean(out: &mut Reply, value: bool) {
    if out.is_resp3() { out.line(b'#', if value { b"t" } else { b"f" }) } else { out.flag(value) }
}
