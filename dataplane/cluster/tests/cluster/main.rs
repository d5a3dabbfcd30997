//! `REDSHANK_SEEDS` sets how many seeds the random runs take, and `REDSHANK_SEED` the first.

mod chaos;
mod failover;
mod managed;
mod membership;
mod quorum;
mod simulator;
mod wire;

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

/// For the scenarios that run under a few seeds only.
fn some_seeds() -> std::ops::Range<u64> {
    0..number("REDSHANK_SEEDS").map_or(10, |seeds| seeds / 50 + 1)
}
