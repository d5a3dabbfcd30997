//! Replies as Lua values, and Lua values as replies. What Lua lacks a type for is a table with one telling field.

use redshank_resp::Reply;
use redshank_resp::number::{parse_double, parse_int};

use crate::Failure;
use crate::ffi::{Lua, Outcome, REGISTRY, Type};
use crate::vm::Slot;

const MAX_DEPTH: usize = 1000;

/// Strings that are kept in the registry, which is quicker than hashing them again.
#[derive(Clone, Copy)]
pub enum Name {
    Keys,
    Argv,
    Err,
    Ok,
    Double,
    BigNumber,
    Verbatim,
    Format,
    String,
    Map,
    Set,
    Counted,
}

impl Name {
    const TEXTS: &str =
        "KEYS ARGV err ok double big_number verbatim_string format string map set ignore_error_stats_update";

    pub fn install(lua: &mut Lua) {
        for (slot, text) in (Slot::End as i32..).zip(Self::TEXTS.split(' ')) {
            lua.push_bytes(text.as_bytes());
            lua.set_item(REGISTRY, slot);
        }
    }

    #[inline]
    pub fn push(self, lua: &mut Lua) {
        lua.get_item(REGISTRY, Slot::End as i32 + self as i32);
    }

    /// Pushes this field of the table on top, if it has the wanted type.
    #[inline]
    pub fn get(self, lua: &mut Lua, wanted: Type) -> bool {
        self.push(lua);
        let is_wanted = lua.get(-2) == wanted;
        if !is_wanted {
            lua.pop();
        }
        is_wanted
    }

    /// Moves the value on top into this field of the table under it.
    fn set(self, lua: &mut Lua) {
        self.push(lua);
        lua.insert(lua.top() - 1);
        lua.set(-3);
    }

    /// Replaces the value on top with a table that has it in this field.
    pub fn wrap(self, lua: &mut Lua) {
        lua.push_table(0);
        lua.insert(lua.top() - 1);
        self.set(lua);
    }
}

#[inline]
pub fn push_strings<'a>(lua: &mut Lua, strings: impl ExactSizeIterator<Item = &'a [u8]>) {
    lua.push_table(strings.len());
    for (index, string) in (1..).zip(strings) {
        lua.push_bytes(string);
        lua.set_item(-2, index);
    }
}

pub fn push_error(lua: &mut Lua, message: &[u8]) {
    lua.push_bytes(message);
    Name::Err.wrap(lua);
}

/// The error that the table on top stands for, if it does.
#[inline]
pub fn error_in_table(lua: &mut Lua) -> Option<Failure> {
    let table = lua.top();
    let message = Name::Err.get(lua, Type::String).then(|| lua.bytes(-1).map(Vec::from))??;
    lua.truncate(table);
    let is_from_command = Name::Counted.get(lua, Type::Boolean);
    lua.truncate(table);
    Some(Failure { message, is_from_command })
}

/// Takes one reply off the front of `rest`, and pushes it.
pub fn push_reply(lua: &mut Lua, rest: &mut &[u8]) -> Outcome<()> {
    const MALFORMED: &str = "a command's reply is malformed";
    let end = rest.iter().position(|&byte| byte == b'\n').ok_or(MALFORMED)?;
    let [marker, line @ .., b'\r', _] = rest.split_off(..=end).unwrap_or_default() else {
        return Err(MALFORMED.into());
    };
    match (marker, parse_int(line)) {
        (b':', Some(number)) => lua.push_number(number as f64),
        (b'$' | b'*', Some(-1)) => lua.push_bool(false),
        (b'$' | b'=', Some(len)) => {
            let string = rest.split_off(..len as usize + 2).ok_or(MALFORMED)?;
            lua.afford(string.len())?;
            let string = &string[..len as usize];
            if *marker == b'$' { lua.push_bytes(string) } else { push_verbatim(lua, string) }
        }
        (b'*' | b'>' | b'%' | b'~' | b'|', Some(len)) => return push_aggregate(lua, *marker, len as usize, rest),
        (b'+' | b'(', _) => {
            lua.push_bytes(line);
            if *marker == b'+' { Name::Ok } else { Name::BigNumber }.wrap(lua);
        }
        (b'-', _) => {
            push_error(lua, line);
            lua.push_bool(true);
            Name::Counted.set(lua);
        }
        (b',', _) => {
            lua.push_number(str::from_utf8(line).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN));
            Name::Double.wrap(lua);
        }
        (b'#', _) => lua.push_bool(line == b"t"),
        (b'_', _) => lua.push_nil(),
        (b':', None) => lua.push_number(parse_double(line).ok_or(MALFORMED)?),
        _ => return Err(MALFORMED.into()),
    }
    Ok(())
}

fn push_verbatim(lua: &mut Lua, string: &[u8]) {
    lua.push_bytes(string.get(..3).unwrap_or_default());
    Name::Format.wrap(lua);
    lua.push_bytes(string.get(4..).unwrap_or_default());
    Name::String.set(lua);
    Name::Verbatim.wrap(lua);
}

fn push_aggregate(lua: &mut Lua, marker: u8, len: usize, rest: &mut &[u8]) -> Outcome<()> {
    let is_array = matches!(marker, b'*' | b'>');
    // With the most arguments the stack cannot grow, but it still has its first room.
    if !lua.reserve(6) {
        return Err("reached lua stack limit".into());
    }
    lua.push_table(if is_array { len } else { 0 });
    for index in 1..=len as i32 {
        lua.afford(0)?;
        push_reply(lua, rest)?;
        if is_array {
            lua.set_item(-2, index);
            continue;
        }
        if marker == b'~' {
            lua.push_bool(true)
        } else {
            push_reply(lua, rest)?
        }
        lua.set(-3);
    }
    match marker {
        b'%' => Name::Map.wrap(lua),
        b'~' => Name::Set.wrap(lua),
        // Scripts do not see attributes, only the reply that follows them.
        b'|' => {
            lua.pop();
            return push_reply(lua, rest);
        }
        _ => {}
    }
    Ok(())
}

/// Writes the value on top as the script's reply.
#[inline]
pub fn write_result(lua: &mut Lua, out: &mut Reply) -> Result<(), Failure> {
    if let Some(failure) = (lua.kind(-1) == Type::Table).then(|| error_in_table(lua)).flatten() {
        return Err(failure);
    }
    let has_booleans = lua.locals().reply.is_resp3();
    Writer { start: out.len(), out, has_booleans }.value(lua, 0).map_err(|_| {
        let message = lua.stopped().unwrap_or("ERR the script's reply is larger than lua-memory-limit");
        Failure { message: message.into(), is_from_command: false }
    })
}

struct Writer<'a> {
    out: &'a mut Reply,
    start: usize,
    /// The script has chosen RESP3.
    has_booleans: bool,
}

impl Writer<'_> {
    /// Writes the value on top and takes it off. Tables may be shared, so a reply can be far larger than its value.
    fn value(&mut self, lua: &mut Lua, depth: usize) -> Outcome<()> {
        let below = lua.top() - 1;
        match (lua.kind(-1), &mut *self.out) {
            (Type::String, out) => out.bulk_or_null(lua.bytes(-1)),
            (Type::Number, out) => out.int(truncated(lua.number(-1).unwrap_or_default())),
            (Type::Boolean, out) if self.has_booleans && out.is_resp3() => {
                out.line(b'#', if lua.is_true(-1) { b"t" } else { b"f" });
            }
            (Type::Boolean, out) if self.has_booleans || lua.is_true(-1) => out.flag(lua.is_true(-1)),
            (Type::Table, out) if depth >= MAX_DEPTH || !lua.reserve(6) => out.error(b"ERR reached lua stack limit"),
            (Type::Table, _) => self.table(lua, depth + 1)?,
            (_, out) => out.null(),
        }
        lua.truncate(below);
        if depth > 0 { lua.afford(self.out.len() - self.start) } else { Ok(()) }
    }

    fn table(&mut self, lua: &mut Lua, depth: usize) -> Outcome<()> {
        let table = lua.top();
        if !self.tagged_scalar(lua) {
            lua.truncate(table);
            let is_map = Name::Map.get(lua, Type::Table);
            return if is_map || Name::Set.get(lua, Type::Table) {
                self.keyed(lua, is_map, depth)
            } else {
                self.array(lua, depth)
            };
        }
        Ok(())
    }

    fn tagged_scalar(&mut self, lua: &mut Lua) -> bool {
        let out = &mut *self.out;
        if Name::Err.get(lua, Type::String) {
            out.error(lua.bytes(-1).unwrap_or_default());
        } else if Name::Ok.get(lua, Type::String) {
            out.line(b'+', lua.bytes(-1).unwrap_or_default());
        } else if Name::Double.get(lua, Type::Number) {
            out.double(lua.number(-1).unwrap_or_default());
        } else if Name::BigNumber.get(lua, Type::String) {
            let digits = one_line(lua.bytes(-1).unwrap_or_default());
            if out.is_resp3() { out.line(b'(', &digits) } else { out.bulk(digits) }
        } else {
            return Name::Verbatim.get(lua, Type::Table) && write_verbatim(lua, out).is_some();
        }
        true
    }

    fn array(&mut self, lua: &mut Lua, depth: usize) -> Outcome<()> {
        let (header, mut len) = (self.out.defer(), 0);
        while lua.get_item(-1, len + 1) != Type::Nil {
            self.value(lua, depth)?;
            len += 1;
        }
        self.out.finish_array(header, len as usize);
        Ok(())
    }

    fn keyed(&mut self, lua: &mut Lua, is_map: bool, depth: usize) -> Outcome<()> {
        let (header, table, mut len) = (self.out.defer(), lua.top(), 0);
        lua.push_nil();
        while lua.next(table) {
            lua.push_copy(-2);
            self.value(lua, depth)?;
            if is_map {
                self.value(lua, depth)?
            } else {
                lua.pop()
            }
            len += 1;
        }
        self.out.insert_before(header, |out| if is_map { out.map(len) } else { out.set(len) });
        Ok(())
    }
}

/// A number that does not fit becomes the lowest integer, as it does in Valkey on x86.
fn truncated(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

fn one_line(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }).collect()
}

fn write_verbatim(lua: &mut Lua, out: &mut Reply) -> Option<()> {
    let mut format = Name::Format.get(lua, Type::String).then(|| lua.bytes(-1).map(one_line))??;
    format.resize(3, b' ');
    lua.pop();
    let text = Name::String.get(lua, Type::String).then(|| lua.bytes(-1))??;
    if out.is_resp3() {
        out.line(b'=', (text.len() + 4).to_string().as_bytes());
        [&format, &b":"[..], text, b"\r\n"].into_iter().for_each(|part| out.raw(part));
    } else {
        out.bulk(text);
    }
    Some(())
}
