//! Writes a large file in parts, with three in memory at most. It appears whole or not at all.

use object_store::WriteMultipart;

use crate::job::{Result, store::Store};

/// S3 takes 10,000 parts at most.
pub fn part_size(about: u64) -> usize {
    (about / 5000).clamp(8 << 20, 48 << 20) as usize
}

pub struct Upload<'a> {
    store: &'a Store,
    file: String,
    writer: WriteMultipart,
}

impl<'a> Upload<'a> {
    pub async fn begin(store: &'a Store, file: String, part_size: usize) -> Result<Self> {
        Ok(Self { store, writer: store.write(&file, part_size).await?, file })
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.wait_for_capacity(2).await.map_err(|error| self.store.blame("write", &self.file, &error))?;
        self.writer.write(bytes);
        Ok(())
    }

    /// Finishes the file, or after a failure gives it up.
    pub async fn end<T>(self, outcome: Result<T>) -> Result<T> {
        match &outcome {
            Ok(_) => _ = self.writer.finish().await.map_err(|error| self.store.blame("write", &self.file, &error))?,
            Err(_) => _ = self.writer.abort().await,
        }
        outcome
    }
}
