//! Takes an AOF back to the end of a second, by the `#TS` annotations that `aof-timestamp-enabled` puts in it.
//!
//! Nothing changes until the cut has been found, and every file that is to change has been copied. The last file is cut
//! first, so a run that is interrupted leaves a log with no hole in it, and can be repeated.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use redshank_engine::command::CommandTable;
use redshank_formats::{ReadOptions, Record, aof::Ending};
use redshank_resp::{Batch, number::parse_int};

use super::{cut_off, files_of, keep_copy};
use crate::persistence::{
    aof::{Sink, read_file},
    load::{LoadError, Records},
};

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("The log begins at {0}, and holds nothing of an earlier time.")]
    BeforeBase(i64),
    #[error("The log has no timestamps. Only a server with `aof-timestamp-enabled yes` writes them.")]
    Untimed,
    #[error("{} is not valid before that time: {}.", .0.display(), .1)]
    Damaged(PathBuf, String),
    #[error("{} is one file of a log. Name its folder.", .0.display())]
    OnePart(PathBuf),
}

#[derive(Default)]
struct Search {
    until: i64,
    /// When the base was taken.
    base: Option<i64>,
    has_passed_a_time: bool,
    /// The writes before the first timestamp.
    untimed: u64,
    /// In the file that is being read, where the first later time takes effect, and that time unless it is malformed.
    found: Option<(u64, Option<i64>)>,
}

impl Sink for Search {
    fn records(&mut self, records: &mut Records) -> Result<(), LoadError> {
        for record in records {
            if let Record::Aux { name, value } = record?
                && name == b"ctime"
            {
                self.base = parse_int(&value);
            }
        }
        Ok(())
    }

    fn commands(&mut self, batch: &Batch, input: &[u8]) {
        if !self.has_passed_a_time && self.found.is_none() {
            let is_write = |index: &usize| {
                let request = batch.request(*index, input);
                let name = request.get(0).unwrap_or_default();
                !["PING", "SELECT", "MULTI", "EXEC"].iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()))
            };
            self.untimed += (0..batch.len()).filter(is_write).count() as u64;
        }
    }

    fn annotation(&mut self, text: &[u8], whole_until: u64) {
        match text.strip_prefix(b"TS:").filter(|_| self.found.is_none()).map(parse_int) {
            Some(Some(second)) if second <= self.until => self.has_passed_a_time = true,
            Some(second) => self.found = Some((whole_until, second)),
            None => {}
        }
    }
}

impl Search {
    /// The index of the file to cut and the offset, unless nothing is later.
    fn run(&mut self, files: &[PathBuf], table: &CommandTable) -> Result<Option<(usize, u64)>, Refusal> {
        for (index, file) in files.iter().enumerate() {
            let damaged = |cause: String| Refusal::Damaged(file.clone(), cause);
            let ending = read_file(file, ReadOptions::default(), table, self).map_err(|it| damaged(it.to_string()))?;
            if let Some(base) = self.base.filter(|base| *base > self.until) {
                return Err(Refusal::BeforeBase(base));
            }
            match (self.found, ending) {
                (Some((offset, None)), _) => {
                    return Err(damaged(format!("at offset {offset}: a timestamp is malformed")));
                }
                (Some((_, Some(first))), _) if !self.has_passed_a_time && self.base.is_none() => {
                    return Err(Refusal::BeforeBase(first));
                }
                // Damage further on goes with the rest.
                (Some((offset, _)), _) => return Ok(Some((index, offset))),
                (None, Ok(Ending::Whole)) => {}
                (None, Ok(Ending::Torn(offset))) => return Err(damaged(LoadError::Torn(offset).to_string())),
                (None, Err(error)) => return Err(damaged(error.to_string())),
            }
        }
        let is_timed = self.has_passed_a_time || (self.base.is_some() && self.untimed == 0);
        if is_timed { Ok(None) } else { Err(Refusal::Untimed) }
    }
}

/// Cutting one file of several would leave a hole in the log.
fn refuse_a_part(path: &Path) -> Result<(), Refusal> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let is_part = files_of(folder).is_ok_and(|parts| parts.iter().any(|part| part.file_name() == path.file_name()));
    if is_part { Err(Refusal::OnePart(path.into())) } else { Ok(()) }
}

pub fn run(path: &Path, files: &[PathBuf], until: i64, table: &CommandTable) -> Result<(), String> {
    let mut search = Search { until, ..Search::default() };
    let found = refuse_a_part(path).and_then(|()| search.run(files, table));
    let Some((index, offset)) = found.map_err(|refusal| format!("{refusal} Nothing has been changed."))? else {
        println!("{} holds nothing later than {until}, and is unchanged.", path.display());
        return Ok(());
    };
    let failed = |file: &Path, error: io::Error| format!("Cannot cut {}: {error}", file.display());
    let mut cuts = Vec::new();
    for (file, offset) in files[index..].iter().zip([offset].into_iter().chain(std::iter::repeat(0))) {
        let size = fs::metadata(file).map_err(|error| failed(file, error))?.len();
        if size > offset {
            cuts.push((file, offset, size, keep_copy(file, "truncation").map_err(|error| failed(file, error))?));
        }
    }
    for (file, offset, size, copy) in cuts.into_iter().rev() {
        cut_off(file, offset, b"").map_err(|error| failed(file, error))?;
        println!(
            "The last {} bytes of {} are cut off. The original is kept as {}.",
            size - offset,
            file.display(),
            copy.display()
        );
    }
    if search.untimed > 0 {
        println!(
            "{} writes come before the first timestamp. They are kept, though their time is unknown.",
            search.untimed
        );
    }
    println!("{} now ends with the second {until}.", path.display());
    Ok(())
}
