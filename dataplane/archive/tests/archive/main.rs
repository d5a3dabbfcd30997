//! The recorder and the plan, with streams that are made here and a store in memory.

mod format;
mod incidents;
mod simulation;
mod world;
