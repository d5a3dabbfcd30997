//! Distances, the HNSW graph and vector sets.
