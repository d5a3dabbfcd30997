//! Replication histories. A node's data is a *point* in one: its id, and an offset in its stream.

use std::fmt;

use crate::Offset;

const ID_DIGITS: usize = 40;
/// What the id of a history with an era begins with. Twelve digits of the era follow, and then random ones.
const ERA_PREFIX: &str = "7ed5ba2c";
const ERA_DIGITS: usize = 12;

/// Forty hexadecimal digits.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HistoryId(String);

/// A managed primary's term: when it began, in Unix milliseconds, or just after the era before if its clock is behind.
/// It is part of the history's id, so replicas and dumps carry it with no change to their formats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Era(pub u64);

/// Where some data comes from, as a managed member records it beside a log, which names no history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Provenance {
    pub era: Era,
    pub was_primary: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Point {
    pub id: HistoryId,
    pub offset: Offset,
    /// The database that the stream has selected there.
    pub db: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    pub id: HistoryId,
    /// The history that this one grew out of, and the last offset that they share.
    pub ancestor: Option<(HistoryId, Offset)>,
}

impl History {
    /// Whether a replica at this point has only ever seen what this history has.
    pub fn shares(&self, id: &HistoryId, offset: Offset) -> bool {
        *id == self.id || self.ancestor.as_ref().is_some_and(|(ancestor, last)| ancestor == id && offset <= *last)
    }
}

impl Era {
    pub(crate) fn next(self, unix_millis: u64) -> Self {
        Self(unix_millis.max(self.0 + 1))
    }
}

impl HistoryId {
    pub(crate) fn random(rng: &mut fastrand::Rng) -> Self {
        Self::completed(String::new(), rng)
    }

    pub(crate) fn of_era(era: Era, rng: &mut fastrand::Rng) -> Self {
        let digits = era.0.min((1 << (4 * ERA_DIGITS)) - 1);
        Self::completed(format!("{ERA_PREFIX}{digits:0ERA_DIGITS$x}"), rng)
    }

    fn completed(mut text: String, rng: &mut fastrand::Rng) -> Self {
        text.extend((text.len()..ID_DIGITS).map(|_| rng.digit(16)));
        Self(text)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        (text.len() == ID_DIGITS && text.iter().all(u8::is_ascii_hexdigit))
            .then(|| Self(String::from_utf8_lossy(text).into_owned()))
    }

    /// 0 if it has none.
    pub fn era(&self) -> Era {
        let digits = self.0.strip_prefix(ERA_PREFIX).map(|rest| &rest[..ERA_DIGITS]);
        Era(digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(0))
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_era_travels_in_the_id_and_grows_even_if_the_clock_is_behind() {
        let ahead = Era(1_800_000_000_000);
        let text = HistoryId::of_era(ahead, &mut fastrand::Rng::with_seed(1)).to_string();
        let id = HistoryId::parse(text.as_bytes()).unwrap();
        assert_eq!((id.era(), id.era().next(5)), (ahead, Era(ahead.0 + 1)));
        assert_eq!(HistoryId::parse(&[b'f'; 40]).unwrap().era(), Era(0));
    }
}
