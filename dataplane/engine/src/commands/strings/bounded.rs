//! INCREX: a counter with bounds and an expiry, in integers or in decimal numbers.

use redshank_resp::number::parse_int;

use super::whole::{PXAT, log_with_expiry};
use crate::commands::{deadline::ExpiryOption, long_double::LongDouble, prelude::*};

/// Wide enough that no sum of two numbers from a client overflows unnoticed.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: Event;
    /// How the error for a text that is no such number ends.
    const UNREADABLE: &str;

    fn read(text: &[u8]) -> Option<Self>;
    fn limits() -> [Self; 2];
    fn plus(self, other: Self) -> Self;
    /// What must be added to `self` to make `total`.
    fn step_to(self, total: Self) -> Result<Self>;
    fn text(self) -> String;
    fn reply(self, out: &mut Reply);
}

impl Number for i128 {
    const ZERO: Self = 0;
    const EVENT: Event = Event::string("incrby");
    const UNREADABLE: &str = "is not an integer or out of range";

    fn read(text: &[u8]) -> Option<Self> {
        parse_int(text).map(Self::from)
    }

    fn limits() -> [Self; 2] {
        [i64::MIN.into(), i64::MAX.into()]
    }

    fn plus(self, other: Self) -> Self {
        self + other
    }

    fn step_to(self, total: Self) -> Result<Self> {
        i64::try_from(total - self).map(Self::from).map_err(|_| Error::fixed("ERR applied increment would overflow"))
    }

    fn text(self) -> String {
        self.to_string()
    }

    fn reply(self, out: &mut Reply) {
        out.int(self as i64);
    }
}

impl Number for LongDouble {
    const ZERO: Self = Self::ZERO;
    const EVENT: Event = Event::string("incrbyfloat");
    const UNREADABLE: &str = "is not a valid float";

    fn read(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn limits() -> [Self; 2] {
        [Self::largest().negated(), Self::largest()]
    }

    fn plus(self, other: Self) -> Self {
        self.plus(other)
    }

    fn step_to(self, total: Self) -> Result<Self> {
        let step = total.plus(self.negated());
        step.is_finite().then_some(step).ok_or(Error::fixed("ERR applied increment would be Infinity"))
    }

    fn text(self) -> String {
        self.text()
    }

    fn reply(self, out: &mut Reply) {
        if out.is_resp3() { out.line(b',', self.text().as_bytes()) } else { out.bulk(self.text()) }
    }
}

fn read<N: Number>(text: &[u8], name: &str) -> Result<N> {
    N::read(text).ok_or_else(|| Error::new(format_args!("{name} {}", N::UNREADABLE)))
}

#[derive(Clone, Copy)]
enum Step {
    Integer(i128),
    Decimal(LongDouble),
}

/// Each may be given once.
#[derive(Default)]
struct Options<'a> {
    step: Option<Step>,
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    expiry: ExpiryOption<'a>,
    /// ENX: a key that has an expiry keeps it.
    keeps_expiry: bool,
}

impl<'a> Options<'a> {
    fn read(mut args: Args<'a>) -> Result<Self> {
        let mut given = Self::default();
        while let Some(word) = args.option() {
            match &*word {
                b"BYINT" if given.step.is_none() => given.step = Some(Step::Integer(read(args.bytes()?, "Increment")?)),
                b"BYFLOAT" if given.step.is_none() => match read::<LongDouble>(args.bytes()?, "Increment")? {
                    step if step.is_finite() => given.step = Some(Step::Decimal(step)),
                    _ => return Err(Error::fixed("ERR BYFLOAT increment cannot be Infinity")),
                },
                b"LBOUND" if given.lower.is_none() => given.lower = Some(args.bytes()?),
                b"UBOUND" if given.upper.is_none() => given.upper = Some(args.bytes()?),
                b"SATURATE" if !given.saturates => given.saturates = true,
                b"ENX" if !given.keeps_expiry => given.keeps_expiry = true,
                word if given.expiry == ExpiryOption::None => {
                    given.expiry.take(word, &mut args, ExpiryOption::Persist)?
                }
                _ => return Err(Error::SYNTAX),
            }
            if given.keeps_expiry && given.expiry == ExpiryOption::Persist {
                return Err(Error::SYNTAX);
            }
        }
        Ok(given)
    }

    fn bounds<N: Number>(&self) -> Result<[N; 2]> {
        let [least, most] = N::limits();
        let lower = self.lower.map_or(Ok(least), |text| read(text, "LBOUND"))?;
        let upper = self.upper.map_or(Ok(most), |text| read(text, "UBOUND"))?;
        if lower > upper { Err(Error::fixed("ERR LBOUND can't be greater than UBOUND")) } else { Ok([lower, upper]) }
    }

    fn expiry(&self, cx: &Context) -> Result<Expiry> {
        if self.keeps_expiry && self.expiry == ExpiryOption::None {
            return Err(Error::fixed("ERR ENX flag requires an expiration"));
        }
        self.expiry.resolve(Expiry::Keep, 1, cx)
    }
}

pub fn increx(cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, options) = (args.key()?, Options::read(args)?);
    match options.step.unwrap_or(Step::Integer(1)) {
        Step::Integer(step) => add(cx, key, step, &options, out),
        Step::Decimal(step) => add(cx, key, step, &options, out),
    }
}

fn add<N: Number>(mut cx: Rewriter, key: Key, step: N, options: &Options, out: &mut Reply) -> Result<Effect> {
    let ([lower, upper], expiry) = (options.bounds::<N>()?, options.expiry(&cx)?);
    let (old, [least, most]) = (cx.string(key)?.map_or(Ok(N::ZERO), |text| read(text, "value"))?, N::limits());
    if old < least || old > most {
        return Err(Error::fixed("ERR value cannot be Infinity"));
    }
    let mut answer = |total: N, step: N| {
        out.array(2);
        total.reply(out);
        step.reply(out);
    };
    let total = match old.plus(step) {
        sum if lower <= sum && sum <= upper && least <= sum && sum <= most => sum,
        _ if !options.saturates => {
            answer(old, N::ZERO);
            return Ok(cx.unchanged());
        }
        sum if sum > upper || sum > most => upper,
        _ => lower,
    };
    answer(total, old.step_to(total)?);
    let had_expiry = cx.raw_entry(cx.session.db, key).is_some_and(|entry| entry.expiry().is_some());
    let (expiry, text) = (if options.keeps_expiry && had_expiry { Expiry::Keep } else { expiry }, total.text());
    if matches!(expiry, Expiry::At(instant) if cx.is_due_already(instant)) {
        cx.delete(key);
        return Ok(cx.log(&[b"DEL", key.bytes()]));
    }
    cx.set_string(key, text.as_bytes(), expiry, N::EVENT);
    match expiry {
        Expiry::At(_) => cx.notify(Event::EXPIRE, key),
        Expiry::Clear if had_expiry => cx.notify(Event::PERSIST, key),
        Expiry::Clear | Expiry::Keep => {}
    }
    Ok(log_with_expiry(cx, [b"SET", key.bytes(), text.as_bytes()], expiry, PXAT))
}
