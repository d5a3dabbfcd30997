//! A download that goes on from where it broke, and never joins two versions of a file.
//!
//! object_store resumes too, but on one budget for the whole download, which a big file outlasts. Here every byte that
//! arrives renews the budget.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    time::Instant,
};

use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{
    Error, GetOptions, GetRange, GetResult, GetResultPayload, ObjectMeta, ObjectStore, Result, RetryConfig, path::Path,
};

/// Enough for a whole segment of an archive.
const FILE_CHUNK: usize = 5 << 20;

pub struct Download<'a> {
    objects: &'a dyn ObjectStore,
    retry: &'a RetryConfig,
    /// As it was at the start.
    file: ObjectMeta,
    offset: u64,
    /// It is absent after a break.
    body: Option<BoxStream<'static, Result<Vec<u8>>>>,
}

impl<'a> Download<'a> {
    pub async fn begin(objects: &'a dyn ObjectStore, path: Path, retry: &'a RetryConfig) -> Result<Self> {
        let found = objects.get_opts(&path, GetOptions::default()).await?;
        Ok(Self { objects, retry, file: found.meta.clone(), offset: 0, body: Some(body(found)) })
    }

    pub fn chunks(self) -> impl Stream<Item = Result<Vec<u8>>> {
        stream::try_unfold(self, async |mut download| Ok(download.next().await?.map(|chunk| (chunk, download))))
    }

    async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let (mut broke, mut pause) = (None, self.retry.backoff.init_backoff);
        while self.offset < self.file.size {
            let error = match self.attempt().await {
                Ok(chunk) => return Ok(Some(chunk)),
                Err(error) => error,
            };
            // The other kinds are refusals. With no ETag, nothing would show that the file had been replaced.
            let may_pass = matches!(error, Error::Generic { .. }) && self.file.e_tag.is_some();
            if !may_pass || broke.get_or_insert_with(Instant::now).elapsed() >= self.retry.retry_timeout {
                return Err(error);
            }
            tracing::warn!("the download of {} broke at byte {}; resuming", self.file.location, self.offset);
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(self.retry.backoff.max_backoff);
        }
        Ok(None)
    }

    /// Gives at least one byte.
    async fn attempt(&mut self) -> Result<Vec<u8>> {
        let mut body = match self.body.take() {
            Some(body) => body,
            None => body(self.rest().await?),
        };
        let ended = || Error::Generic { store: "download", source: "the file ended early".into() };
        let chunk = body.try_next().await?.ok_or_else(ended)?;
        self.offset += chunk.len() as u64;
        self.body = Some(body);
        Ok(chunk)
    }

    async fn rest(&mut self) -> Result<GetResult> {
        let (range, if_match) = (Some(GetRange::Offset(self.offset)), self.file.e_tag.clone());
        let options = GetOptions { range, if_match, ..GetOptions::default() };
        match self.objects.get_opts(&self.file.location, options).await {
            Ok(rest) if rest.meta.e_tag == self.file.e_tag => Ok(rest),
            // Some stores ignore If-Match.
            Ok(_) | Err(Error::Precondition { .. }) => Err(Error::Precondition {
                path: self.file.location.to_string(),
                source: "it was replaced while it was being read".into(),
            }),
            Err(error) => Err(error),
        }
    }
}

fn body(found: GetResult) -> BoxStream<'static, Result<Vec<u8>>> {
    match found.payload {
        GetResultPayload::Stream(chunks) => {
            chunks.try_filter(|chunk| std::future::ready(!chunk.is_empty())).map_ok(Vec::from).boxed()
        }
        // object_store would go to another thread for every 8 KB.
        GetResultPayload::File(file, _) => stream::try_unfold((file, found.range.start), read_at).boxed(),
    }
}

async fn read_at((file, offset): (File, u64)) -> Result<Option<(Vec<u8>, (File, u64))>> {
    let read = move || {
        let mut chunk = Vec::with_capacity(FILE_CHUNK);
        (&file).seek(SeekFrom::Start(offset))?;
        let read = (&file).take(FILE_CHUNK as u64).read_to_end(&mut chunk)?;
        Ok((read > 0).then(|| (chunk, (file, offset + read as u64))))
    };
    let outcome = tokio::task::spawn_blocking(read).await.unwrap_or_else(|error| Err(io::Error::other(error)));
    outcome.map_err(|error| Error::Generic { store: "volume", source: error.into() })
}
