//! Instants, as expiries store them.

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Millis(pub i64);

impl Millis {
    pub const NEVER: Self = Self(i64::MAX);

    pub fn seconds(self) -> i64 {
        self.0 / 1000
    }

    /// Whether something that expires at this instant is gone by `now`. It lives through its last millisecond.
    #[inline]
    pub fn has_passed(self, now: Self) -> bool {
        self < now
    }
}
