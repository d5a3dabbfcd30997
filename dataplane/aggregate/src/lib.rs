//! The expressions and the pipeline of FT.AGGREGATE.
