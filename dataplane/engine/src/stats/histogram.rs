//! Durations in buckets that are an eighth of a doubling wide, from 16 ns to about half a minute.

use super::Tally;

const UNIT_NANOS: u64 = 16;
const STEP_BITS: u32 = 3;
const BUCKETS: usize = 232;

pub(super) struct Histogram([Tally; BUCKETS]);

impl Default for Histogram {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Tally::default()))
    }
}

#[inline]
fn bucket(nanos: u64) -> usize {
    let units = nanos / UNIT_NANOS;
    let shift = (units | (1 << STEP_BITS)).ilog2() - STEP_BITS;
    ((u64::from(shift) << STEP_BITS) + (units >> shift)).min(BUCKETS as u64 - 1) as usize
}

/// The shortest duration that is too long for a bucket.
fn limit(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    (((bucket - (shift << STEP_BITS)) as u64 + 1) << shift) * UNIT_NANOS
}

impl Histogram {
    #[inline]
    pub fn record(&self, nanos: u64) {
        self.0[bucket(nanos)].add(1);
    }

    pub fn reset(&self) {
        self.0.iter().for_each(Tally::reset);
    }
}

/// A reading of one or more histograms.
#[derive(Default)]
pub struct Latencies(Vec<u64>);

impl Latencies {
    pub(super) fn include(&mut self, histogram: &Histogram) {
        self.0.resize(BUCKETS, 0);
        self.0.iter_mut().zip(&histogram.0).for_each(|(total, tally)| *total += tally.get());
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// How many took less than 1,024 ns, less than twice that, and so on. Each bound is given in units of 1,024 ns.
    pub fn by_doubling(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..25).map(|doublings| (1 << doublings, self.0.iter().take(bucket(1024 << doublings)).sum()))
    }

    /// The nanoseconds within which this percentage of the calls ended.
    pub fn percentile(&self, percent: f64) -> u64 {
        let wanted = ((self.count() as f64 * percent / 100.0).ceil() as u64).max(1);
        let mut seen = 0;
        let reaches = |count: &u64| {
            seen += count;
            seen >= wanted
        };
        self.0.iter().position(reaches).map_or(0, limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bucket_ends_where_the_next_begins() {
        for index in 0..BUCKETS - 1 {
            assert_eq!((bucket(limit(index) - 1), bucket(limit(index))), (index, index + 1));
        }
    }
}
