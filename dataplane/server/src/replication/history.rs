//! The ids of replication histories, and the eras by which a deployment tells the newest of its copies.

use std::fmt;

use redshank_engine::{now, random_hex};

/// What the id of a history with an era begins with. Twelve digits of the era follow, and then random ones.
const MARK: &str = "7ed5ba2c";
const ERA_DIGITS: usize = 12;

/// Forty hexadecimal digits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HistoryId(pub(super) String);

/// When a managed member became the primary, in Unix milliseconds, or just after the era before if its clock is behind.
/// It is part of the history's id, so replicas and dumps carry it with no change to their formats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Era(pub u64);

impl Era {
    pub fn next(self) -> Self {
        Self((self.0 + 1).max(now().0 as u64))
    }
}

impl HistoryId {
    pub(super) fn random() -> Self {
        Self(random_hex(40))
    }

    pub(super) fn of_era(era: Era) -> Self {
        let digits = era.0.min((1 << (4 * ERA_DIGITS)) - 1);
        Self(format!("{MARK}{digits:0ERA_DIGITS$x}{}", random_hex(40 - MARK.len() - ERA_DIGITS)))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        (text.len() == 40 && text.iter().all(u8::is_ascii_hexdigit))
            .then(|| Self(String::from_utf8_lossy(text).into_owned()))
    }

    /// 0 if it has none.
    pub fn era(&self) -> Era {
        Era(self.0.strip_prefix(MARK).and_then(|rest| u64::from_str_radix(&rest[..ERA_DIGITS], 16).ok()).unwrap_or(0))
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
        let ahead = Era(Era(0).next().0 + 1_000_000);
        let id = HistoryId::parse(HistoryId::of_era(ahead).0.as_bytes()).unwrap();
        assert_eq!((id.era(), id.era().next()), (ahead, Era(ahead.0 + 1)));
        assert_eq!(HistoryId::parse(&[b'f'; 40]).unwrap().era(), Era(0));
    }
}
