//! Real sentinels around model servers, on a simulated network and clock. A seed replays a run exactly.
//!
//! `REDSHANK_SEEDS` sets how many seeds run, and `REDSHANK_SEED` runs one and prints its events.

mod chaos;
mod files;
mod incidents;
mod network;
mod quorum;
mod referee;
mod server;
mod watcher;
mod world;
