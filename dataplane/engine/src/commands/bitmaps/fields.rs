//! BITFIELD: integers of 1 to 64 bits at any offset.

use std::ops::Range;

use redshank_resp::{Request, number::parse_int};
use redshank_store::value::LongString;

use super::{SETBIT, offset};
use crate::{args::Word, commands::prelude::*};

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
struct Field {
    signed: bool,
    width: usize,
    offset: usize,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

impl Field {
    fn read(cx: &Timeless, args: &mut Args) -> Result<Self> {
        const BAD_TYPE: &str =
            "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.";
        let (signed, width) = match args.bytes()?.split_first().map(|(sign, width)| (sign, parse_int(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => return Err(Error::new(BAD_TYPE)),
        };
        let offset = match args.bytes()? {
            [b'#', index @ ..] => offset(cx, index, width)?,
            bits => offset(cx, bits, 1)?,
        };
        Ok(Self { signed, width, offset })
    }

    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    /// The 16 bytes from the field's first on, and how many bits of them come after the field.
    fn window(self, bytes: &[u8]) -> (u128, usize) {
        let window = std::array::from_fn(|index| bytes.get(self.offset / 8 + index).copied().unwrap_or(0));
        (u128::from_be_bytes(window), 128 - self.offset % 8 - self.width)
    }

    /// The value that has the same low bits.
    fn wrap(self, value: i128) -> i64 {
        let (unused, top) = (128 - self.width, value << (128 - self.width));
        if self.signed { (top >> unused) as i64 } else { (top as u128 >> unused) as i64 }
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let (wrapped, above) = (self.wrap(value), 1 << (self.width - usize::from(self.signed)));
        match overflow {
            Overflow::Wrap => Some(wrapped),
            Overflow::Saturate => Some(value.clamp(if self.signed { -above } else { 0 }, above - 1) as i64),
            Overflow::Fail => (i128::from(wrapped) == value).then_some(wrapped),
        }
    }

    fn get(self, bytes: &[u8]) -> i64 {
        let (window, after) = self.window(bytes);
        self.wrap((window >> after) as i128)
    }

    fn set(self, string: &mut LongString, value: i64) {
        let (window, after) = self.window(string.as_bytes());
        let mask = ((1 << self.width) - 1) << after;
        let window = (window & !mask) | (((value as u128) << after) & mask);
        string.range_mut(self.bytes()).copy_from_slice(&window.to_be_bytes()[..self.bytes().len()]);
    }

    /// The field's new value and the reply, unless it overflows and must not.
    fn outcome(self, action: Action, old: i64) -> Option<(i64, i64)> {
        match action {
            Action::Get => Some((old, old)),
            Action::Set(value, overflow) if self.signed => self.fit(value.into(), overflow).map(|new| (new, old)),
            Action::Set(value, overflow) => self.fit((value as u64).into(), overflow).map(|new| (new, old)),
            Action::Add(step, overflow) => self.fit(i128::from(old) + i128::from(step), overflow).map(|new| (new, new)),
        }
    }
}

/// Whether a request is well formed as far as that shows, and has nothing but GET.
pub fn only_reads(request: &Request) -> bool {
    let mut index = 2;
    while let Some(word) = request.get(index) {
        index += match &*Word::new(word) {
            b"GET" => 3,
            b"OVERFLOW" => 2,
            _ => return false,
        };
    }
    index == request.len()
}

fn read_actions(cx: &Timeless, mut args: Args) -> Result<Vec<(Field, Action)>> {
    let (mut actions, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(word) = args.option() {
        match (&*word, args.len()) {
            (b"GET", 2..) => actions.push((Field::read(cx, &mut args)?, Action::Get)),
            (b"SET", 3..) => actions.push((Field::read(cx, &mut args)?, Action::Set(args.int()?, overflow))),
            (b"INCRBY", 3..) => actions.push((Field::read(cx, &mut args)?, Action::Add(args.int()?, overflow))),
            (b"OVERFLOW", _) => {
                overflow = match &*args.word()? {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Error::new("Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(actions)
}

pub fn bitfield(cx: &mut Timeless, mut args: Args, out: &mut Reply, may_write: bool) -> Result {
    let (key, actions) = (args.key()?, read_actions(cx, args)?);
    out.array(actions.len());
    let written = actions.iter().filter(|(_, action)| !matches!(action, Action::Get));
    let Some(end) = written.map(|(field, _)| field.bytes().end).max() else {
        let bytes = cx.string(key)?.unwrap_or_default();
        actions.iter().for_each(|(field, _)| out.int(field.get(bytes)));
        return Ok(());
    };
    if !may_write {
        return Err(Error::new("BITFIELD_RO only supports the GET subcommand"));
    }
    let apply = |string: &mut LongString| {
        // The string grows even if every write overflows. That is logged, but is no event.
        let (grows, mut writes) = (end > string.as_bytes().len(), 0);
        string.range_mut(end..end);
        for (field, action) in actions {
            let old = field.get(string.as_bytes());
            let Some((new, reply)) = field.outcome(action, old) else {
                out.null();
                continue;
            };
            if !matches!(action, Action::Get) && (new != old || grows) {
                field.set(string, new);
                writes += 1;
            }
            out.int(reply);
        }
        Ok(Changed(writes.max(usize::from(grows)), writes > 0))
    };
    if cx.upsert(key, Event::SILENT, apply)?.1 {
        cx.notify(SETBIT, key);
    }
    Ok(())
}
