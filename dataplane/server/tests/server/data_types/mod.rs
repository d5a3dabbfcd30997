//! What the comparison with Valkey cannot show about the data types: waiting, chance, limits, arrays and Bloom filters.

mod arrays;
mod blocking;
mod bloom;
mod chance;
mod estimates;
mod sorting;
mod streams;
