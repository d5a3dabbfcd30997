//! The Kubernetes operator for Redshank.
//!
//! A reconcile observes, plans the next step, acts and reports. [`build`], [`plan`] and [`report`] are pure; [`observe`]
//! only reads, and [`act`] makes every write.

mod act;
mod admin;
mod admission;
pub mod api;
mod backups;
mod build;
pub mod controller;
#[cfg(test)]
mod fixtures;
pub mod http;
pub mod job;
pub mod leader;
mod links;
mod manifest;
mod marks;
pub mod metrics;
mod names;
mod observe;
mod plan;
pub mod plugin;
mod progress;
mod quantity;
mod report;
mod restores;
mod secrets;
mod status;
mod verdicts;
