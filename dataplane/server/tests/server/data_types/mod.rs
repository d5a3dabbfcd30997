//! What the comparison with Valkey cannot show about the data types: waiting, chance, limits and Bloom filters.

mod blocking;
mod bloom;
mod chance;
mod estimates;
mod sorting;
