//! `struct`: packs values as C lays them out on a 64-bit little-endian machine, unless the format says otherwise.

use super::Library;
use super::arguments::require;
use crate::ffi::{Lua, Outcome, Raise};

pub const LIBRARY: Library = &[("pack", pack), ("size", size), ("unpack", unpack)];

const MAX_INT_SIZE: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Int {
        is_signed: bool,
    },
    Float,
    Padding,
    /// With a size of 0, the whole string, or as much as the number before it says.
    Chars,
    ZeroEnded,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn of(lua: &Lua<'a>) -> Outcome<Self> {
        Ok(Self { rest: lua.string_argument(1)?, is_big_endian: false, alignment: 1 })
    }

    fn number_or(&mut self, default: usize) -> Outcome<usize> {
        let digits = self.rest.split_off(..self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        match String::from_utf8_lossy(digits.unwrap_or_default()) {
            digits if digits.is_empty() => Ok(default),
            digits => Ok(digits.parse::<i32>().map_err(|_| "integral size overflow")? as usize),
        }
    }

    /// The next item's kind, its size, and its offset if the last one ended at `end`.
    fn next(&mut self, end: usize) -> Outcome<Option<(Kind, usize, usize)>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let int = Kind::Int { is_signed: letter.is_ascii_lowercase() };
            let (kind, size) = match letter {
                b'b' | b'B' => (int, 1),
                b'h' | b'H' => (int, 2),
                b'l' | b'L' | b'T' => (int, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INT_SIZE => (int, size),
                    size => return Err(format!("integral size {size} is larger than limit of {MAX_INT_SIZE}").into()),
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.number_or(1)?),
                b's' => (Kind::ZeroEnded, 0),
                _ => {
                    self.control(letter)?;
                    continue;
                }
            };
            let mask = if kind == Kind::Chars { 0 } else { size.clamp(1, self.alignment) - 1 };
            return Ok(Some((kind, size, end + ((mask + 1 - (end & mask)) & mask))));
        }
        Ok(None)
    }

    fn control(&mut self, letter: u8) -> Outcome<()> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => match self.number_or(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(format!("alignment {other} is not a power of 2").into()),
            },
            _ => return Err(Raise::Argument(1, format!("invalid format option '{}'", letter.escape_ascii()))),
        }
        Ok(())
    }
}

fn pack(lua: &mut Lua) -> Outcome {
    let (mut format, mut out, mut index) = (Format::of(lua)?, Vec::new(), 1);
    while let Some((kind, size, start)) = format.next(out.len())? {
        out.resize(start, 0);
        index += i32::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::Int { .. } => {
                let number = lua.number_argument(index)?;
                out.extend((number as i128).to_le_bytes());
                out.resize(start + size, if number < 0.0 { 0xff } else { 0 });
            }
            Kind::Float if size == 4 => out.extend((lua.number_argument(index)? as f32).to_le_bytes()),
            Kind::Float => out.extend(lua.number_argument(index)?.to_le_bytes()),
            Kind::Chars | Kind::ZeroEnded => {
                let text = lua.string_argument(index)?;
                require(text.len() >= size, index, "string too short")?;
                out.extend_from_slice(if size == 0 { text } else { &text[..size] });
                out.extend((kind == Kind::ZeroEnded).then_some(0));
            }
        }
        if format.is_big_endian && matches!(kind, Kind::Int { .. } | Kind::Float) {
            out[start..].reverse();
        }
        lua.afford(out.len())?;
    }
    lua.return_bytes(&out)
}

fn size(lua: &mut Lua) -> Outcome {
    let (mut format, mut end) = (Format::of(lua)?, 0);
    while let Some((kind, size, start)) = format.next(end)? {
        require(kind != Kind::ZeroEnded, 1, "option 's' has no fixed size")?;
        require(kind != Kind::Chars || size > 0, 1, "option 'c0' has no fixed size")?;
        end = start + size;
    }
    lua.return_number(end as f64)
}

/// Returns the values, and then the position after them.
fn unpack(lua: &mut Lua) -> Outcome {
    let (mut format, data, position) = (Format::of(lua)?, lua.string_argument(2)?, lua.int_argument_or(3, 1)?);
    require(position > 0, 3, "offset must be 1 or greater")?;
    let mut end = position as usize - 1;
    while let Some((kind, mut size, start)) = format.next(end)? {
        let too_short = || Raise::Argument(2, "data string too short".into());
        let rest = data.get(start..).ok_or_else(too_short)?;
        if kind == Kind::ZeroEnded {
            size = memchr::memchr(0, rest).ok_or("unfinished string in data")?;
        } else if kind == Kind::Chars && size == 0 {
            let given = (lua.top() > lua.count()).then(|| lua.number(-1)).flatten();
            size =
                usize::try_from(given.ok_or("format 'c0' needs a previous size")? as i64).map_err(|_| too_short())?;
            lua.pop();
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        if !lua.reserve(2) {
            return Err("stack overflow (too many results)".into());
        }
        match kind {
            Kind::Padding => {}
            Kind::Chars | Kind::ZeroEnded => lua.push_bytes(bytes),
            _ => lua.push_number(read_number(kind, bytes, format.is_big_endian)),
        }
        end = start + size + usize::from(kind == Kind::ZeroEnded);
        lua.afford(0)?;
    }
    lua.push_number((end + 1) as f64);
    lua.return_pushed()
}

fn read_number(kind: Kind, bytes: &[u8], is_big_endian: bool) -> f64 {
    let shift_in = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
    let bits = if is_big_endian { bytes.iter().fold(0, shift_in) } else { bytes.iter().rfold(0, shift_in) };
    let unused = 64 - 8 * bytes.len().clamp(1, 8);
    match kind {
        Kind::Float if bytes.len() == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Int { is_signed: true } => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}
