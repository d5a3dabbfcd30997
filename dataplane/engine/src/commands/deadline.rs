//! The ways in which commands give an expiry, for keys and for hash fields alike.

use redshank_resp::number::parse_int;
use redshank_store::Millis;

use super::prelude::*;

/// How a number names an instant. The names are those of SET's options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    Ex,
    Px,
    ExAt,
    PxAt,
}

impl Timing {
    /// Reads an instant that `least` bounds from below as it is written.
    pub fn read(self, text: &[u8], least: i64, cx: &Context) -> Result<Millis> {
        let amount = parse_int(text).ok_or(Error::NOT_AN_INTEGER)?;
        let scale = if matches!(self, Self::Ex | Self::ExAt) { 1000 } else { 1 };
        let base = if matches!(self, Self::Ex | Self::Px) { cx.now().0 } else { 0 };
        let instant = amount.checked_mul(scale).and_then(|millis| millis.checked_add(base)).filter(|_| amount >= least);
        instant.map(Millis).ok_or_else(|| Error::new(format_args!("invalid expire time in '{}' command", cx.name())))
    }

    /// The number that TTL and its like give for an instant.
    pub fn show(self, instant: Millis, now: Millis) -> i64 {
        let millis =
            if matches!(self, Self::Ex | Self::Px) { instant.0.saturating_sub(now.0) } else { instant.0 }.max(0);
        if matches!(self, Self::Ex | Self::ExAt) { ((millis as u64 + 500) / 1000) as i64 } else { millis }
    }
}

/// One of the options that say what becomes of an expiry. Giving the same one twice is allowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ExpiryOption<'a> {
    #[default]
    None,
    KeepTtl,
    Persist,
    Timed(Timing, &'a [u8]),
}

impl<'a> ExpiryOption<'a> {
    /// Takes the option `word`, with its number. Of KEEPTTL and PERSIST, only `untimed` is allowed.
    pub fn take(&mut self, word: &[u8], args: &mut Args<'a>, untimed: Self) -> Result {
        let new = match word {
            b"EX" => Self::Timed(Timing::Ex, args.bytes()?),
            b"PX" => Self::Timed(Timing::Px, args.bytes()?),
            b"EXAT" => Self::Timed(Timing::ExAt, args.bytes()?),
            b"PXAT" => Self::Timed(Timing::PxAt, args.bytes()?),
            b"KEEPTTL" if untimed == Self::KeepTtl => untimed,
            b"PERSIST" if untimed == Self::Persist => untimed,
            _ => return Err(Error::SYNTAX),
        };
        match (std::mem::replace(self, new), new) {
            (Self::None, _) => Ok(()),
            (Self::Timed(old, _), Self::Timed(new, _)) if old == new => Ok(()),
            (old, new) if old == new => Ok(()),
            _ => Err(Error::SYNTAX),
        }
    }

    /// `otherwise` is what no option means.
    pub fn resolve(self, otherwise: Expiry, least: i64, cx: &Context) -> Result<Expiry> {
        Ok(match self {
            Self::None => otherwise,
            Self::KeepTtl => Expiry::Keep,
            Self::Persist => Expiry::Clear,
            Self::Timed(timing, text) => Expiry::At(timing.read(text, least, cx)?),
        })
    }
}

/// The NX, XX, GT and LT of the EXPIRE family.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    none_set: bool,
    some_set: bool,
    later: bool,
    earlier: bool,
}

impl Conditions {
    pub fn read(mut args: Args) -> Result<Self> {
        let mut given = Self::default();
        while let Some(word) = args.option() {
            match &*word {
                b"NX" => given.none_set = true,
                b"XX" => given.some_set = true,
                b"GT" => given.later = true,
                b"LT" => given.earlier = true,
                _ => return Err(Error::quoting("ERR Unsupported option ", word.raw, "")),
            }
        }
        if given.none_set && (given.some_set || given.later || given.earlier) {
            return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if given.later && given.earlier {
            return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(given)
    }

    /// No expiry counts as later than any.
    pub fn allow(self, old: Option<Millis>, new: Millis) -> bool {
        match old {
            None => !self.some_set && !self.later,
            Some(old) => !self.none_set && (!self.later || new > old) && (!self.earlier || new < old),
        }
    }
}
