//! The table of functions, and those of them that work on numbers and places.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use jiff::civil::DateTime;

use super::{Node, strings, time};
use crate::error::quoted;
use crate::limits::{TEXT_BYTES, Work};
use crate::value::parse_number;
use crate::{Error, Value};

pub(super) type Arguments<'a> = [Cow<'a, Value>];

#[derive(Debug)]
pub(super) struct Function {
    name: &'static str,
    arity: RangeInclusive<usize>,
    body: Body,
}

#[derive(Debug)]
enum Body {
    /// Gives NaN for what is not a number.
    Math(fn(f64) -> f64),
    /// Gives null for what is not a Unix time.
    Calendar(fn(DateTime) -> i64),
    General(fn(&Arguments, &mut Work) -> Result<Value, Error>),
}

const fn math(name: &'static str, body: fn(f64) -> f64) -> Function {
    Function { name, arity: 1..=1, body: Body::Math(body) }
}

const fn calendar(name: &'static str, body: fn(DateTime) -> i64) -> Function {
    Function { name, arity: 1..=1, body: Body::Calendar(body) }
}

const fn general(
    name: &'static str,
    arity: RangeInclusive<usize>,
    body: fn(&Arguments, &mut Work) -> Result<Value, Error>,
) -> Function {
    Function { name, arity, body: Body::General(body) }
}

static FUNCTIONS: &[Function] = &[
    math("abs", f64::abs),
    math("ceil", f64::ceil),
    math("exp", f64::exp),
    math("floor", f64::floor),
    math("log", f64::ln),
    math("log2", f64::log2),
    math("sqrt", f64::sqrt),
    calendar("minute", |at| time::seconds(at.date().at(at.hour(), at.minute(), 0, 0))),
    calendar("hour", |at| time::seconds(at.date().at(at.hour(), 0, 0, 0))),
    calendar("day", |at| time::seconds(at.start_of_day())),
    calendar("month", |at| time::seconds(at.first_of_month().start_of_day())),
    calendar("dayofweek", |at| at.weekday().to_sunday_zero_offset().into()),
    calendar("dayofmonth", |at| at.day().into()),
    calendar("dayofyear", |at| i64::from(at.day_of_year()) - 1),
    calendar("monthofyear", |at| i64::from(at.month()) - 1),
    calendar("year", |at| at.year().into()),
    general("timefmt", 1..=2, time::timefmt),
    general("parsetime", 1..=2, time::parsetime),
    general("upper", 1..=1, strings::upper),
    general("lower", 1..=1, strings::lower),
    general("startswith", 2..=2, strings::startswith),
    general("contains", 2..=2, strings::contains),
    general("strlen", 1..=1, strings::strlen),
    general("substr", 3..=3, strings::substr),
    general("format", 1..=usize::MAX, strings::format),
    general("split", 1..=3, strings::split),
    general("to_str", 1..=1, |arguments, _| Ok(Value::Text(arguments[0].text().unwrap_or_default().into()))),
    general("to_number", 1..=1, |arguments, _| arguments[0].number().map(Value::Number).ok_or(Error::NotANumber)),
    general("geodistance", 2..=4, |arguments, _| Ok(Value::Number(geodistance(arguments).unwrap_or(f64::NAN)))),
];

/// The node for a call. `exists` and `case` are not in the table, as they choose what is evaluated.
pub(super) fn call(name: &[u8], arguments: Vec<Node>) -> Result<Node, Error> {
    let given = arguments.len();
    let arity = |function| Error::Arity { function, given };
    match &name.to_ascii_lowercase()[..] {
        b"exists" => <[Node; 1]>::try_from(arguments).map(|[of]| Node::Exists(of.into())).map_err(|_| arity("exists")),
        b"case" => arguments.try_into().map(Node::Case).map_err(|_| arity("case")),
        b"matched_terms" => Err(Error::Unsupported("The function matched_terms")),
        lower => match FUNCTIONS.iter().find(|function| function.name.as_bytes() == lower) {
            Some(function) if function.arity.contains(&given) => Ok(Node::Call(function, arguments)),
            Some(function) => Err(arity(function.name)),
            None => Err(Error::UnknownFunction(quoted(name))),
        },
    }
}

impl Function {
    pub fn call(&self, arguments: &Arguments, work: &mut Work) -> Result<Value, Error> {
        let value = match self.body {
            Body::Math(body) => Value::Number(arguments[0].number().map_or(f64::NAN, body)),
            Body::Calendar(body) => time::civil(&arguments[0]).map_or(Value::Null, |at| Value::Number(body(at) as f64)),
            Body::General(body) => body(arguments, work)?,
        };
        if let Value::Text(text) = &value {
            TEXT_BYTES.check(text.len())?;
        }
        Ok(value)
    }
}

/// In metres, to the centimetre, on the sphere that the GEO commands use.
fn geodistance(arguments: &Arguments) -> Option<f64> {
    const EARTH_RADIUS: f64 = 6_372_797.560_856;
    let (from, rest) = place(arguments)?;
    let (to, []) = place(rest)? else { return None };
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let chord = haversine(to.1 - from.1) + from.1.cos() * to.1.cos() * haversine(to.0 - from.0);
    Some((2.0 * EARTH_RADIUS * chord.sqrt().clamp(0.0, 1.0).asin() * 100.0).round() / 100.0)
}

/// Longitude and latitude in radians, from two numbers or from one string, and the arguments after them.
fn place<'a, 'v>(arguments: &'a Arguments<'v>) -> Option<((f64, f64), &'a Arguments<'v>)> {
    let (first, rest) = arguments.split_first()?;
    let (longitude, latitude, rest) = match first.number() {
        Some(longitude) => (longitude, rest.first()?.number()?, &rest[1..]),
        None => {
            let text = first.text()?;
            let gap = text.iter().position(|byte| b", ".contains(byte))?;
            (parse_number(&text[..gap])?, parse_number(&text[gap + 1..])?, rest)
        }
    };
    (longitude.abs() <= 180.0 && latitude.abs() <= 90.0)
        .then(|| ((longitude.to_radians(), latitude.to_radians()), rest))
}
