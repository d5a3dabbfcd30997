//! The functions of `string` whose stock forms can run for ever or overflow the stack.

mod pattern;

use std::ops::Range;

use self::pattern::{Capture, Matcher};
use super::Library;
use super::arguments::require;
use super::base::{SLOW_CALL, slow};
use crate::ffi::{Done, Lua, Outcome, Raise, Type};
use crate::vm::Slot;

pub const LIBRARY: Library = &[
    ("find", |lua| find(lua, true)),
    ("match", |lua| find(lua, false)),
    ("gsub", gsub),
    ("rep", rep),
    ("format", slow),
    ("lower", slow),
    ("reverse", slow),
    ("upper", slow),
];

fn rep(lua: &mut Lua) -> Outcome {
    let (text, count) = (lua.string_argument(1)?, lua.number_argument(2)? as usize);
    let len = text.len().saturating_mul(count);
    lua.afford(len).and(lua.steps(SLOW_CALL))?;
    let mut repeated = Vec::new();
    repeated.try_reserve_exact(len).map_err(|_| "not enough memory")?;
    repeated.extend_from_slice(&text[..text.len().min(len)]);
    while repeated.len() < len {
        repeated.extend_from_within(..repeated.len().min(len - repeated.len()));
    }
    lua.return_bytes(&repeated)
}

/// Also tells whether the pattern began with `^`.
fn unanchored(pattern: &[u8]) -> (&[u8], bool) {
    pattern.strip_prefix(b"^").map_or((pattern, false), |rest| (rest, true))
}

fn find(lua: &mut Lua, gives_offsets: bool) -> Outcome {
    let (subject, pattern) = (lua.string_argument(1)?, lua.string_argument(2)?);
    let start = match lua.int_argument_or(3, 1)? {
        from_end @ ..0 => subject.len().saturating_sub(from_end.unsigned_abs() as usize),
        from_one => (from_one as usize).saturating_sub(1).min(subject.len()),
    };
    lua.steps(subject.len() >> 16)?;
    let is_plain = gives_offsets && (lua.is_true(4) || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte)));
    let (rest, is_anchored) = unanchored(pattern);
    let mut matcher = Matcher::new(subject, rest);
    let found = match is_plain {
        true => memchr::memmem::find(&subject[start..], pattern).map(|at| start + at..start + at + pattern.len()),
        false => matcher.search(lua, start, is_anchored)?,
    };
    match found {
        None => lua.push_nil(),
        Some(found) if gives_offsets => {
            lua.push_number((found.start + 1) as f64);
            lua.push_number(found.end as f64);
            push_captures(lua, subject, matcher.captures())?;
        }
        Some(found) => _ = push_results(lua, &matcher, found)?,
    }
    lua.return_pushed()
}

/// A step of `gmatch`: from a subject, a pattern and an offset, the next offset and the captures.
pub fn scan(lua: &mut Lua) -> Outcome {
    let mut matcher = Matcher::new(lua.string_argument(1)?, lua.string_argument(2)?);
    if let Some(found) = matcher.search(lua, lua.number_argument(3)? as usize, false)? {
        lua.push_number((found.end + usize::from(found.is_empty())) as f64);
        push_results(lua, &matcher, found)?;
    }
    lua.return_pushed()
}

fn push_captures(lua: &mut Lua, subject: &[u8], captures: &[Capture]) -> Outcome<i32> {
    if !lua.reserve(captures.len() as i32) {
        return Err("stack overflow (too many captures)".into());
    }
    for capture in captures {
        match *capture {
            Capture::Open(_) => return Err("unfinished capture".into()),
            Capture::Position(at) => lua.push_number((at + 1) as f64),
            Capture::Text(start, end) => {
                lua.afford(end - start)?;
                lua.push_bytes(&subject[start..end]);
            }
        }
    }
    Ok(captures.len() as i32)
}

/// Pushes the captures, or the whole match if there are none, and tells how many that is.
fn push_results(lua: &mut Lua, matcher: &Matcher, found: Range<usize>) -> Outcome<i32> {
    match matcher.captures() {
        [] => push_captures(lua, matcher.subject, &[Capture::Text(found.start, found.end)]),
        captures => push_captures(lua, matcher.subject, captures),
    }
}

fn gsub(lua: &mut Lua) -> Outcome {
    let (subject, (pattern, is_anchored)) = (lua.string_argument(1)?, unanchored(lua.string_argument(2)?));
    let (template, most) = (lua.argument(3), lua.int_argument_or(4, i64::MAX)?);
    require(
        template.is_some() || matches!(lua.kind(3), Type::Function | Type::Table),
        3,
        "string/function/table expected",
    )?;
    let (mut matcher, mut out) = (Matcher::new(subject, pattern), Vec::new());
    let (mut copied, mut start, mut count) = (0, 0, 0);
    while count < most
        && !(is_anchored && count > 0)
        && let Some(found) = matcher.search(lua, start, is_anchored)?
    {
        out.extend_from_slice(&subject[copied..found.start]);
        (copied, start, count) = (found.end, found.end + usize::from(found.is_empty()), count + 1);
        match template {
            Some(template) => expand(lua, template, &matcher, found, &mut out)?,
            None => look_up(lua, &matcher, found, &mut out)?,
        }
    }
    out.extend_from_slice(&subject[copied..]);
    lua.return_bytes(&out)?;
    lua.push_number(count as f64);
    Ok(Done::Values(2))
}

/// Appends a template, with `%1` and the like filled in.
fn expand(lua: &mut Lua, template: &[u8], matcher: &Matcher, found: Range<usize>, out: &mut Vec<u8>) -> Outcome<()> {
    let mut bytes = template.iter().copied();
    while let Some(byte) = bytes.next() {
        match if byte == b'%' { bytes.next().unwrap_or(0) } else { byte } {
            digit @ b'0'..=b'9' if byte == b'%' => {
                match (digit, matcher.captures().get(usize::from(digit.wrapping_sub(b'1')))) {
                    (b'0' | b'1', None) => out.extend_from_slice(&matcher.subject[found.clone()]),
                    (_, Some(&Capture::Text(start, end))) => out.extend_from_slice(&matcher.subject[start..end]),
                    (_, Some(Capture::Position(at))) => out.extend((at + 1).to_string().bytes()),
                    (_, Some(Capture::Open(_))) => return Err("unfinished capture".into()),
                    (_, None) => return Err("invalid capture index".into()),
                }
            }
            literal => out.push(literal),
        }
        lua.afford(out.len())?;
    }
    Ok(())
}

/// Appends what the third argument, a function or a table, gives for a match.
fn look_up(lua: &mut Lua, matcher: &Matcher, found: Range<usize>, out: &mut Vec<u8>) -> Outcome<()> {
    let is_table = lua.kind(3) == Type::Table;
    if is_table {
        lua.push_slot(Slot::Index);
    }
    lua.push_copy(3);
    let arguments = match matcher.captures() {
        [first, ..] if is_table => 1 + push_captures(lua, matcher.subject, &[*first])?,
        _ => i32::from(is_table) + push_results(lua, matcher, found.clone())?,
    };
    if !lua.call(arguments, Some(1), 0) {
        return Err(Raise::Top);
    }
    let invalid = || format!("invalid replacement value (a {})", lua.kind(-1).name());
    out.extend_from_slice(if lua.is_true(-1) { lua.bytes(-1).ok_or_else(invalid)? } else { &matcher.subject[found] });
    lua.pop();
    lua.afford(out.len())
}
