//! The time of day and the durations of commands, for one batch.
//!
//! The system is asked the time once for a batch. After that the processor's own counter is read, if the system keeps
//! its time by it too. That is cheaper, and does not wait for the cache misses that are under way.

use std::{
    sync::{LazyLock, OnceLock},
    time::{Duration, Instant, SystemTime},
};

use redshank_store::{Millis, ticks};

const CLOCK_SOURCE: &str = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
/// The counter's rate is measured over this long, between two readings that each took no more than that.
const MEASURED_OVER: Duration = Duration::from_millis(200);
const MOST_SLACK: Duration = Duration::from_micros(1);
const FRACTION_BITS: u32 = 32;

/// Nanoseconds for each tick, in fixed point.
static SCALE: OnceLock<u64> = OnceLock::new();
/// Where the measurement of that began, if the counter is fit for use.
static FIRST: LazyLock<Option<(Instant, u64)>> = LazyLock::new(|| {
    let source = std::fs::read_to_string(CLOCK_SOURCE).ok()?;
    ["tsc", "arch_sys_counter"].contains(&source.trim()).then(|| (0..100).find_map(|_| read_both()))?
});

fn read_both() -> Option<(Instant, u64)> {
    let (instant, ticks) = (Instant::now(), ticks()?);
    (instant.elapsed() <= MOST_SLACK).then_some((instant, ticks))
}

#[derive(Clone, Copy)]
enum Origin {
    Counter { ticks: u64, scale: u64 },
    System(Instant),
}

impl Origin {
    #[cold]
    fn while_unmeasured() -> Self {
        let now = Instant::now();
        if let Some((first, first_ticks)) = FIRST.filter(|(first, _)| now - *first >= MEASURED_OVER)
            && let Some((last, last_ticks)) = read_both()
            && let Some(ticks @ 1..) = last_ticks.checked_sub(first_ticks)
            && let Ok(scale) = u64::try_from(((last - first).as_nanos() << FRACTION_BITS) / u128::from(ticks))
        {
            SCALE.get_or_init(|| scale);
        }
        Self::System(now)
    }
}

/// Read once for each command. The time of day stands still during a transaction or a script.
pub(crate) struct Clock {
    origin: Origin,
    origin_nanos: u64,
    /// Nanoseconds from the origin to the last reading.
    pub reading: u64,
    /// The reading at which the time of day stands.
    standing: u64,
    now: Millis,
}

impl Clock {
    #[inline]
    pub(super) fn start() -> Self {
        let origin_nanos = nanos(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let counter = SCALE.get().zip(ticks()).map(|(&scale, ticks)| Origin::Counter { ticks, scale });
        let origin = counter.unwrap_or_else(Origin::while_unmeasured);
        Self { origin, origin_nanos, reading: 0, standing: 0, now: Millis((origin_nanos / 1_000_000) as i64) }
    }

    #[inline]
    pub fn read(&mut self) -> u64 {
        let elapsed = match self.origin {
            Origin::Counter { ticks: first, scale } => {
                ((u128::from(ticks().unwrap_or(first).saturating_sub(first)) * u128::from(scale)) >> FRACTION_BITS)
                    as u64
            }
            Origin::System(first) => nanos(first.elapsed()),
        };
        self.reading = self.reading.max(elapsed);
        self.reading
    }

    /// Moves the time of day up to the last reading.
    #[inline]
    pub fn advance(&mut self) {
        self.standing = self.reading;
        self.now = Millis(((self.origin_nanos + self.reading) / 1_000_000) as i64);
    }

    #[inline]
    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn standing_micros(&self) -> u64 {
        (self.origin_nanos + self.standing) / 1000
    }

    pub fn micros(&self) -> u64 {
        (self.origin_nanos + self.reading) / 1000
    }
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    duration.as_secs() * 1_000_000_000 + u64::from(duration.subsec_nanos())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_lies_between_two_of_the_system_before_and_after_the_counter_is_measured() {
        let began = Instant::now();
        while began.elapsed() < 2 * MEASURED_OVER {
            let (outer, mut clock, inner) = (Instant::now(), Clock::start(), Instant::now());
            std::thread::sleep(Duration::from_millis(10));
            let (least, reading, most) = (nanos(inner.elapsed()), clock.read(), nanos(outer.elapsed()));
            assert!((least - least / 1000..=most + most / 1000).contains(&reading), "{least} {reading} {most}");
        }
    }
}
