mod filter;
mod index;
mod set;
mod space;

use fastrand::Rng;

/// Vectors in loose clusters, as embeddings are.
fn clustered(rng: &mut Rng, count: usize, dimensions: usize) -> Vec<Vec<f64>> {
    let centres: Vec<Vec<f64>> = (0..20).map(|_| (0..dimensions).map(|_| rng.f64() * 2.0 - 1.0).collect()).collect();
    (0..count).map(|_| centres[rng.usize(..20)].iter().map(|centre| centre + rng.f64() - 0.5).collect()).collect()
}
