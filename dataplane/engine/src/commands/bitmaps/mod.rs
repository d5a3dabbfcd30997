//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte, and bits past the end read as 0.

mod bits;
mod fields;

use redshank_resp::{Request, number::parse_int};

use super::prelude::*;

const GET: K = K::RO.union(K::ACCESS);
const MODIFY: K = K::RW.union(K::ACCESS).union(K::UPDATE);
const SETBIT: Event = Event::string("setbit");

pub fn commands() -> Vec<Command> {
    let (write, fast_read) = (F::WRITE | F::DENYOOM, F::READONLY | F::FAST);
    let commands = [
        command("bitcount", -2, F::READONLY, bits::bitcount)
            .key(GET)
            .takes("<key> [<start:int> [<end:int> [BYTE | BIT]]]")
            .about("Counts the bits that are set."),
        verbatim("bitfield", -2, write, |cx, args, out| fields::bitfield(cx, args, out, true))
            .key(MODIFY | K::VARIABLE_FLAGS)
            .find_keys(|request: &Request, report| report(1, if fields::only_reads(request) { GET } else { MODIFY }))
            .takes(
                "<key> [GET (<encoding> <offset:int>) | [OVERFLOW (WRAP | SAT | FAIL)] (SET \
                 (<encoding> <offset:int> <value:int>) | INCRBY (<encoding> <offset:int> <increment:int>))]...",
            )
            .about("Reads, sets and adds to integers of any width and offset."),
        command("bitfield_ro", -2, fast_read, |cx, args, out| fields::bitfield(&mut cx.timeless(), args, out, false))
            .key(GET)
            .takes("<key> [GET (<encoding> <offset:int>)]...")
            .about("Reads integers of any width and offset."),
        verbatim("bitop", -4, write, bits::bitop)
            .key_at(2, K::OW | K::UPDATE)
            .keys(3, -1, 1, GET)
            .takes("(AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE) <destination:key> <key>...")
            .about("Stores the AND, OR, XOR or NOT of strings."),
        command("bitpos", -3, F::READONLY, bits::bitpos)
            .key(GET)
            .takes("<key> <bit:int> [<start:int> [<end:int> [BYTE | BIT]]]")
            .about("Finds the first bit that is set or clear."),
        command("getbit", 3, fast_read, bits::getbit).key(GET).takes("<key> <offset:int>").about("Returns a bit."),
        verbatim("setbit", 4, write, bits::setbit)
            .key(MODIFY)
            .takes("<key> <offset:int> <value:int>")
            .about("Sets a bit and returns its old value."),
    ];
    family("bitmap", Category::BITMAP, commands)
}

/// The offset of a bit that a string may have, given as a number of `units` bits.
fn offset(cx: &Timeless, text: &[u8], unit: usize) -> Result<usize> {
    let offset = parse_int(text).and_then(|number| usize::try_from(number.checked_mul(unit as i64)?).ok());
    offset
        .filter(|offset| offset / 8 < cx.max_string_len())
        .ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}
