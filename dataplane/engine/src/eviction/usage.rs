//! The 24-bit usage stamp of a key.
//!
//! It is the second of the last use, or under an LRM policy of the last change. Under an LFU policy it is the minute of
//! the last decay above an 8-bit counter that grows with the logarithm of the number of uses.

use redshank_config::EvictionPolicy;
use redshank_formats::Usage;
use redshank_store::Millis;

use crate::Settings;

const SECONDS: u32 = (1 << 24) - 1;
/// A new key starts here, so that it has time to be used before it is evicted.
const INITIAL_FREQUENCY: u8 = 5;

#[inline]
fn second(now: Millis) -> u32 {
    now.seconds() as u32 & SECONDS
}

fn minute(now: Millis) -> u16 {
    (now.seconds() / 60) as u16
}

fn with_frequency(frequency: u8, now: Millis) -> u32 {
    (u32::from(minute(now)) << 8) | u32::from(frequency)
}

#[inline]
pub fn initial(now: Millis, settings: &Settings) -> u32 {
    if settings.counts_frequency { with_frequency(INITIAL_FREQUENCY, now) } else { second(now) }
}

/// The stamp of a key from a dump or from RESTORE, which may say how it had been used.
pub fn restored(usage: Option<Usage>, now: Millis, settings: &Settings) -> u32 {
    match (settings.counts_frequency, usage) {
        (true, Some(Usage::Frequency(frequency))) => with_frequency(frequency, now),
        (false, Some(Usage::IdleSeconds(idle))) => {
            second(now).wrapping_sub(idle.min(u64::from(SECONDS / 2)) as u32) & SECONDS
        }
        _ => initial(now, settings),
    }
}

#[inline]
pub fn after_use(stamp: u32, now: Millis, settings: &Settings) -> u32 {
    if !settings.counts_frequency {
        return if settings.stamps_changes { stamp } else { second(now) };
    }
    with_one_more_use(stamp, now, settings)
}

#[inline(never)]
fn with_one_more_use(stamp: u32, now: Millis, settings: &Settings) -> u32 {
    let frequency = frequency(stamp, now, settings);
    let odds = u64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * u64::from(settings.lfu_log_factor);
    with_frequency(frequency.saturating_add(u8::from(fastrand::u64(..=odds) == 0)), now)
}

pub fn idle_seconds(stamp: u32, now: Millis) -> u32 {
    // Another worker's clock may be a moment ahead of this one's, which is no idleness of half a year.
    Some(second(now).wrapping_sub(stamp) & SECONDS).filter(|&idle| idle < SECONDS - 60).unwrap_or(0)
}

/// The counter, less one for each `lfu-decay-time` that has passed.
pub fn frequency(stamp: u32, now: Millis, settings: &Settings) -> u8 {
    let minutes =
        Some(minute(now).wrapping_sub((stamp >> 8) as u16)).filter(|&minutes| minutes < u16::MAX).unwrap_or(0);
    let periods = u32::from(minutes).checked_div(settings.lfu_decay_time).unwrap_or(0);
    (stamp as u8).saturating_sub(periods.min(255) as u8)
}

impl Settings {
    /// What a dump should keep of a stamp, if the eviction policy has a use for it.
    pub fn saved_usage(&self, stamp: u32, now: Millis) -> Option<Usage> {
        match self.maxmemory_policy {
            _ if self.counts_frequency => Some(Usage::Frequency(frequency(stamp, now, self))),
            EvictionPolicy::AllkeysLru
            | EvictionPolicy::VolatileLru
            | EvictionPolicy::AllkeysLrm
            | EvictionPolicy::VolatileLrm => Some(Usage::IdleSeconds(idle_seconds(stamp, now).into())),
            _ => None,
        }
    }
}
