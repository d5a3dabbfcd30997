//! The matrix by which a set made with `REDUCE` shortens each vector that it is given.

use std::sync::Arc;

#[derive(Clone)]
pub struct Projection {
    inputs: usize,
    /// Row by row, one for each output.
    matrix: Arc<[f32]>,
}

impl Projection {
    /// The top rows of a Hadamard matrix. Redis 8.8 makes the same one, so either server can replay the other's `VADD`.
    pub fn new(inputs: usize, outputs: usize) -> Self {
        let size = 1.0 / (inputs as f32).sqrt();
        let entry =
            |at: usize| if ((at / inputs) & (at % inputs)).count_ones().is_multiple_of(2) { size } else { -size };
        Self { inputs, matrix: (0..inputs * outputs).map(entry).collect() }
    }

    /// From what [`Projection::encode`] gave, if the sizes agree.
    pub fn decode(inputs: usize, outputs: usize, bytes: &[u8]) -> Option<Self> {
        let fits = inputs > 0 && inputs.checked_mul(outputs)?.checked_mul(4)? == bytes.len();
        fits.then(|| Self {
            inputs,
            matrix: bytes.as_chunks().0.iter().map(|&entry| f32::from_le_bytes(entry)).collect(),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        self.matrix.iter().flat_map(|entry| entry.to_le_bytes()).collect()
    }

    pub fn inputs(&self) -> usize {
        self.inputs
    }

    pub(super) fn matrix(&self) -> &[f32] {
        &self.matrix
    }

    pub fn apply(&self, vector: &[f32]) -> Vec<f32> {
        let output = |row: &[f32]| row.iter().zip(vector).fold(0.0, |sum, (entry, number)| sum + entry * number);
        self.matrix.chunks_exact(self.inputs).map(output).collect()
    }
}
