//! Unix times, read and written in UTC.

use std::borrow::Cow;

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time, date};
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::tz::TimeZone;

use super::functions::Arguments;
use crate::limits::{TIME_FORMAT_BYTES, Work};
use crate::{Error, Value};

fn timestamp(value: &Value) -> Option<Timestamp> {
    Timestamp::from_second(value.number().filter(|number| number.is_finite())?.floor() as i64).ok()
}

pub(super) fn civil(value: &Value) -> Option<DateTime> {
    Some(TimeZone::UTC.to_datetime(timestamp(value)?))
}

pub(super) fn seconds(at: DateTime) -> i64 {
    at.duration_since(date(1970, 1, 1).at(0, 0, 0, 0)).as_secs()
}

fn pattern<'a>(arguments: &'a Arguments) -> Result<Cow<'a, [u8]>, Error> {
    let Some(given) = arguments.get(1) else { return Ok(b"%FT%TZ".into()) };
    let pattern = given.text().ok_or(Error::Format("it is not a string"))?;
    TIME_FORMAT_BYTES.check(pattern.len()).map(|()| pattern)
}

pub(super) fn timefmt(arguments: &Arguments, _: &mut Work) -> Result<Value, Error> {
    let pattern = pattern(arguments)?;
    let Some(at) = timestamp(&arguments[0]) else { return Ok(Value::Null) };
    let config = Config::new().custom(PosixCustom::new()).lenient(true);
    let mut text = String::new();
    let written = BrokenDownTime::from(&at.to_zoned(TimeZone::UTC)).format_with_config(&config, &pattern, &mut text);
    Ok(written.map_or(Value::Null, |()| Value::Text(text.into_bytes())))
}

pub(super) fn parsetime(arguments: &Arguments, _: &mut Work) -> Result<Value, Error> {
    let pattern = pattern(arguments)?;
    let parsed = arguments[0].text().and_then(|text| parse(&pattern, &text));
    Ok(parsed.map_or(Value::Null, |seconds| Value::Number(seconds as f64)))
}

/// What the pattern leaves out is taken from the start of 1970. Text after the time is ignored, as by `strptime`.
fn parse(pattern: &[u8], text: &[u8]) -> Option<i64> {
    let (parts, _) = BrokenDownTime::parse_prefix(pattern, text).ok()?;
    if let Ok(at) = parts.to_timestamp() {
        return Some(at.as_second());
    }
    let partial = || Date::new(parts.year().unwrap_or(1970), parts.month().unwrap_or(1), parts.day().unwrap_or(1));
    let day = parts.to_date().or_else(|_| partial()).ok()?;
    let time =
        Time::new(parts.hour().unwrap_or(0), parts.minute().unwrap_or(0), parts.second().unwrap_or(0), 0).ok()?;
    Some(seconds(day.to_datetime(time)) - parts.offset().map_or(0, |offset| i64::from(offset.seconds())))
}
