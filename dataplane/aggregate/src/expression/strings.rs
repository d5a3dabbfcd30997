//! The functions on strings. Lengths and offsets count bytes. A number is taken as its text, and any other value
//! gives null.

use memchr::memmem::Finder;

use super::functions::Arguments;
use crate::limits::{PARTS, TEXT_BYTES, Work};
use crate::{Error, Value};

type Outcome = Result<Value, Error>;

pub(super) fn upper(arguments: &Arguments, _: &mut Work) -> Outcome {
    Ok(recased(&arguments[0], str::to_uppercase))
}

pub(super) fn lower(arguments: &Arguments, _: &mut Work) -> Outcome {
    Ok(recased(&arguments[0], str::to_lowercase))
}

fn recased(value: &Value, recase: fn(&str) -> String) -> Value {
    let Some(text) = value.text() else { return Value::Null };
    let mut recased = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        recased.extend_from_slice(recase(chunk.valid()).as_bytes());
        recased.extend_from_slice(chunk.invalid());
    }
    Value::Text(recased)
}

pub(super) fn strlen(arguments: &Arguments, _: &mut Work) -> Outcome {
    Ok(arguments[0].text().map_or(Value::Null, |text| Value::Number(text.len() as f64)))
}

pub(super) fn startswith(arguments: &Arguments, _: &mut Work) -> Outcome {
    let both = arguments[0].text().zip(arguments[1].text());
    Ok(both.map_or(Value::Null, |(text, prefix)| Value::flag(text.starts_with(&prefix))))
}

/// Occurrences may overlap.
pub(super) fn contains(arguments: &Arguments, work: &mut Work) -> Outcome {
    let Some((text, part)) = arguments[0].text().zip(arguments[1].text()) else { return Ok(Value::Null) };
    if part.is_empty() {
        return Ok(Value::Number(text.len() as f64 + 1.0));
    }
    let finder = Finder::new(&part);
    let (mut rest, mut count) = (&text[..], 0.0);
    while let Some(at) = finder.find(rest) {
        work.add(part.len())?;
        (rest, count) = (&rest[at + 1..], count + 1.0);
    }
    Ok(Value::Number(count))
}

/// A negative offset counts from the end, and a negative count leaves so many bytes off the end.
pub(super) fn substr(arguments: &Arguments, _: &mut Work) -> Outcome {
    let Some(text) = arguments[0].text() else { return Ok(Value::Null) };
    let (offset, count) = arguments[1].number().zip(arguments[2].number()).ok_or(Error::NotANumber)?;
    let place = |number: f64, length: usize| match number as isize {
        backwards @ ..0 => length.checked_add_signed(backwards),
        forwards => Some(length.min(forwards.unsigned_abs())),
    };
    let rest = &text[place(offset, text.len()).unwrap_or(text.len())..];
    Ok(Value::Text(rest[..place(count, rest.len()).unwrap_or(0)].to_vec()))
}

pub(super) fn format(arguments: &Arguments, _: &mut Work) -> Outcome {
    let Some(pattern) = arguments[0].text() else { return Ok(Value::Null) };
    let (mut pattern, mut values) = (pattern.iter(), arguments[1..].iter());
    let mut text = Vec::new();
    while let Some(&byte) = pattern.next() {
        if byte != b'%' {
            text.push(byte);
            continue;
        }
        match pattern.next() {
            Some(b'%') => text.push(b'%'),
            Some(b's') => {
                let value = values.next().ok_or(Error::Format("not enough arguments"))?;
                let value = value.text().unwrap_or(b"(null)".into());
                TEXT_BYTES.check(text.len() + value.len())?;
                text.extend_from_slice(&value);
            }
            _ => return Err(Error::Format("only %s and %% are known")),
        }
    }
    Ok(Value::Text(text))
}

/// Parts that are empty once stripped are left out.
pub(super) fn split(arguments: &Arguments, _: &mut Work) -> Outcome {
    let Some(text) = arguments[0].text() else { return Ok(Value::Null) };
    let byte_set = |argument: usize, default: &'static [u8]| {
        let bytes = arguments.get(argument).and_then(|value| value.text()).unwrap_or(default.into());
        let mut set = [false; 256];
        bytes.iter().for_each(|&byte| set[usize::from(byte)] = true);
        move |byte: &u8| set[usize::from(*byte)]
    };
    let (separates, is_stripped) = (byte_set(1, b","), byte_set(2, b" "));
    let mut parts = Vec::new();
    for part in text.split(separates) {
        let kept = |byte| !is_stripped(byte);
        if let Some((first, last)) = part.iter().position(kept).zip(part.iter().rposition(kept)) {
            parts.push(Value::Text(part[first..=last].to_vec()));
            PARTS.check(parts.len())?;
        }
    }
    Ok(Value::List(parts))
}
