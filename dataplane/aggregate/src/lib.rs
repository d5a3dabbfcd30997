//! The expressions and the pipeline of FT.AGGREGATE. It turns rows into rows: the caller finds the documents and
//! loads their fields. It has no clock, and takes chance only from a seed.
//!
//! A [`Builder`] reads the steps of a command and gives a [`Pipeline`], which says what to load. Its [`Run`] takes a
//! row for each document and ends in [`Results`], which a cursor can keep.

mod builder;
mod error;
mod expression;
mod limits;
mod results;
mod run;
mod syntax;
mod value;

pub use builder::{Builder, Pipeline};
pub use error::Error;
pub use expression::Expression;
pub use limits::Limits;
pub use results::Results;
pub use run::Run;
pub use syntax::step_len;
pub use value::{Value, number_text};
