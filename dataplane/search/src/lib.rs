//! Indexes and queries.
