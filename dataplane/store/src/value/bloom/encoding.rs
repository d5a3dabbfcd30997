//! A filter as bytes, for files and for BF.LOAD. Numbers are little-endian.
//!
//! ```text
//! version (1) | capacity (8) | error rate (8) | expansion (4) | tightening (8) | seed (32) | layers
//! layer: items (8) | bits, as many as follow from the shape
//! ```

use std::sync::Arc;

use super::{Bloom, BloomShape, Layer, PAGE};

/// Well apart from valkey-bloom's versions, whose encoding is another.
const VERSION: u8 = 0x81;

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl Bloom {
    /// Gives its bytes in pieces of at most 16 KB.
    pub fn encode(&self, mut write: impl FnMut(&[u8])) {
        let BloomShape { capacity, error_rate, expansion, tightening, seed } = self.shape();
        write(&[VERSION]);
        write(&capacity.to_le_bytes());
        write(&error_rate.to_le_bytes());
        write(&expansion.to_le_bytes());
        write(&tightening.to_le_bytes());
        write(seed);
        for layer in &self.0.layers {
            write(&layer.len.to_le_bytes());
            layer.pages.iter().for_each(|page| write(page));
        }
    }

    /// Refuses anything but the whole of what [`Bloom::encode`] gave.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let bytes = &mut bytes;
        take(bytes).filter(|version| *version == [VERSION])?;
        let is_fraction = |number: &f64| *number > 0.0 && *number < 1.0;
        let mut bloom = Self::without_layers(BloomShape {
            capacity: take(bytes).map(u64::from_le_bytes).filter(|capacity| *capacity > 0)?,
            error_rate: take(bytes).map(f64::from_le_bytes).filter(is_fraction)?,
            expansion: take(bytes).map(u32::from_le_bytes)?,
            tightening: take(bytes).map(f64::from_le_bytes).filter(is_fraction)?,
            seed: take(bytes)?,
        });
        while !bytes.is_empty() || bloom.layers() == 0 {
            let plan = bloom.next_plan(usize::MAX).ok()?;
            let len = take(bytes).map(u64::from_le_bytes).filter(|len| *len <= plan.capacity)?;
            bloom.add_layer(Layer::new(
                plan,
                len,
                bytes.split_off(..plan.bytes())?.chunks(PAGE).map(Arc::from).collect(),
            ));
        }
        Some(bloom)
    }
}
