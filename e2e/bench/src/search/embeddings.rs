//! Real embeddings, which `embed.py` makes, and the true neighbours of their queries.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub const DIMENSIONS: usize = 384;
/// How many neighbours a query asks for.
pub const COUNT: usize = 10;

pub struct Embeddings {
    pub folder: PathBuf,
    stored: Vec<u8>,
    queries: Vec<u8>,
    /// For each query, all labels from the nearest on.
    rankings: Vec<Vec<u32>>,
}

pub fn script(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn dot(a: &[u8], b: &[u8]) -> f32 {
    let mut lanes = [0.0; 16];
    for (a, b) in a.as_chunks::<4>().0.as_chunks::<16>().0.iter().zip(b.as_chunks::<4>().0.as_chunks::<16>().0) {
        for lane in 0..16 {
            lanes[lane] += f32::from_le_bytes(a[lane]) * f32::from_le_bytes(b[lane]);
        }
    }
    lanes.iter().sum()
}

impl Embeddings {
    pub fn load() -> Result<Self> {
        let fetched = Command::new(script("fetch-embeddings")).stderr(Stdio::inherit()).output();
        let fetched = fetched.context("cannot run fetch-embeddings")?;
        ensure!(fetched.status.success(), "fetch-embeddings failed");
        let folder = PathBuf::from(String::from_utf8(fetched.stdout)?.trim_end());
        let (stored, queries) = (fs::read(folder.join("stored.f32"))?, fs::read(folder.join("queries.f32"))?);
        let mut embeddings = Self { folder, stored, queries, rankings: Vec::new() };
        embeddings.rankings = embeddings.queries().map(|query| embeddings.rank(query)).collect();
        Ok(embeddings)
    }

    /// Each has length 1, and its place is its label.
    pub fn stored(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.stored.chunks(4 * DIMENSIONS)
    }

    pub fn queries(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.queries.chunks(4 * DIMENSIONS)
    }

    fn rank(&self, query: &[u8]) -> Vec<u32> {
        let mut scores: Vec<(u32, f32)> = (0..).zip(self.stored().map(|vector| dot(query, vector))).collect();
        scores.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        scores.into_iter().map(|(label, _)| label).collect()
    }

    /// The share of the queries' true neighbours, among the labels that count, that are in their answers.
    pub fn recall(&self, answers: &[Vec<u32>], counts: impl Fn(u32) -> bool) -> f64 {
        let hits = |(ranking, answer): (&Vec<u32>, &Vec<u32>)| {
            ranking.iter().filter(|&&label| counts(label)).take(COUNT).filter(|label| answer.contains(label)).count()
        };
        self.rankings.iter().zip(answers).map(hits).sum::<usize>() as f64 / (COUNT * self.rankings.len()) as f64
    }
}
