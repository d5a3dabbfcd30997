//! The small values that the protocol is made of.

use std::{fmt, ops::Add};

use redshank_config::HostPort;
use redshank_resp::number::parse_int;

/// Milliseconds on a clock that the driver keeps. Spans of time are plain milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<u64> for Moment {
    type Output = Self;

    fn add(self, millis: u64) -> Self {
        Self(self.0.saturating_add(millis))
    }
}

/// Numbers an election, and the configuration that its winner makes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Far enough below the protocol's limit that elections can always go on from one that was heard.
    const MAX: u64 = 1 << 62;

    pub fn new(number: u64) -> Option<Self> {
        (number <= Self::MAX).then_some(Self(number))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        Self::new(parse_int(text)?.try_into().ok()?)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Forty letters or digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SentinelId([u8; 40]);

impl SentinelId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        text.iter().all(u8::is_ascii_alphanumeric).then(|| text.try_into().ok().map(Self))?
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl fmt::Display for SentinelId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for SentinelId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The latest vote of a sentinel in one group. After a restart it knows only that it has voted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vote {
    pub epoch: Epoch,
    pub leader: Option<SentinelId>,
}

pub(crate) fn parse_address(host: &[u8], port: &[u8]) -> Option<HostPort> {
    HostPort::new(host, parse_int(port)?.try_into().ok()?)
}

pub(crate) fn is_ip(host: &str) -> bool {
    host.parse::<std::net::IpAddr>().is_ok()
}
