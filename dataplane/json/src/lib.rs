//! JSON documents and paths.
