//! Feeds a line's files to `redshank replay`, which has the engine. Each is checked before any later byte is sent.

use std::{pin::pin, process::Stdio};

use futures::{StreamExt, TryStreamExt, stream};
use redshank_archive::{Base, Line, Segment, Span};
use ring::digest::{Context, SHA256};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{ChildStdin, ChildStdout, Command},
};

use crate::{
    job::{Failure, Result, store::Store},
    manifest::hex,
};

const READ_AHEAD: usize = 8;
const PROGRAM: &str = "redshank";

/// The stream of a line from one of its bases on.
pub struct Playback<'a> {
    pub archive: &'a Store,
    pub line: &'a Line,
    pub base: &'a Base,
    /// The base's own file goes first.
    pub has_base: bool,
}

impl Playback<'_> {
    /// Gives what `take` makes of the program's output, and the program's last words.
    pub async fn run<T>(
        &self,
        options: &[String],
        take: impl AsyncFnOnce(ChildStdout) -> Result<T>,
    ) -> Result<(T, String), Failure> {
        let program = std::env::current_exe().map_err(|error| error.to_string())?.with_file_name(PROGRAM);
        let mut command = Command::new(&program);
        command.args(["replay", "--database", &self.base.database.to_string()]).args(options).env_clear();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().map_err(|error| format!("cannot run {}: {error}", program.display()))?;
        let (Some(input), Some(output), Some(mut errors)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            unreachable!("they are piped");
        };
        let mut words = String::new();
        let (fed, taken, _) = tokio::join!(self.feed(input), take(output), errors.read_to_string(&mut words));
        let status = child.wait().await.map_err(|error| error.to_string())?;
        let words = words.trim().lines().last().unwrap_or_default().to_owned();
        // A replay ends well only at its instant, so damage after that is no matter. A search ends with its input.
        if !status.success() || !self.has_base {
            fed?;
        }
        let (taken, shard) = (taken?, self.line.number);
        match status.code() {
            Some(0) => Ok((taken, words)),
            // It has had whole files, and would make the same of them again.
            Some(1) => Err(Failure::Refusal(format!("cannot replay shard {shard}: {words}"))),
            Some(_) => Err(format!("cannot replay shard {shard}: {words}").into()),
            None => Err(format!("the replay of shard {shard} was killed; it needs as much memory as a server").into()),
        }
    }

    /// A program that has stopped reading has its reason.
    async fn feed(&self, mut input: ChildStdin) -> Result<(), Failure> {
        if self.has_base {
            self.feed_base(&mut input).await?;
        }
        for span in self.line.spans.iter().filter(|span| span.to > self.base.offset) {
            let mut segments = pin!(stream::iter(0..span.segments).map(|it| self.read(span, it)).buffered(READ_AHEAD));
            let mut next = span.from;
            while next < span.to {
                let broken =
                    || format!("{} is damaged: its segments do not join up", self.archive.describe(&span.folder()));
                let segment = segments.try_next().await?.filter(|it| it.offset == next);
                let mut segment = segment.ok_or_else(broken).map_err(Failure::Refusal)?;
                segment.truncate(span.to);
                next = segment.end();
                let skipped = self.base.offset.0.saturating_sub(segment.offset.0) as usize;
                if input.write_all(segment.data().get(skipped..).unwrap_or_default()).await.is_err() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// It reads to the end even if the program does not, since a checksum names the damage best.
    async fn feed_base(&self, input: &mut ChildStdin) -> Result<(), Failure> {
        let (file, mut digest) = (self.base.file(), Context::new(&SHA256));
        let mut chunks = pin!(match self.archive.read(&file).await {
            Ok(chunks) => chunks,
            Err(cause) => return Err(Failure::of_reading(self.archive, &file, cause).await),
        });
        while let Some(chunk) = chunks.try_next().await? {
            let _ = input.write_all(&chunk).await;
            digest.update(&chunk);
        }
        let is_whole = hex(digest.finish().as_ref()) == self.base.sha256;
        let damaged = || format!("{} is damaged: it does not have its checksum", self.archive.describe(&file));
        is_whole.then_some(()).ok_or_else(damaged).map_err(Failure::Refusal)
    }

    async fn read(&self, span: &Span, number: u64) -> Result<Segment, Failure> {
        let (file, shown) = (span.file(number), self.archive.describe(&span.file(number)));
        let bytes = self.archive.read_if_present(&file).await?;
        let bytes = bytes.ok_or_else(|| Failure::Refusal(format!("{shown} does not exist")))?;
        Segment::decode(file, bytes).map_err(|damage| Failure::Refusal(format!("{shown} {damage}")))
    }
}
