//! `redshank replay`: reads a piece of an archive on standard input, and gives the data at an instant or the writes
//! that it holds. It listens on no port and opens no file.

mod data;
mod search;
mod stream;

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use redshank_store::{Millis, SlotSet};

const USAGE: &str = "\
Usage: redshank replay --until MILLIS [--database N] [--slots FIRST-LAST,...]
       redshank replay --search [--until MILLIS] [--key KEY] [--database N]
The first reads a base and the stream after it, and writes the data before that Unix time as an RDB.
The second reads a stream, and lists its flushes and its writes to the key.";

struct Options {
    until: Option<Millis>,
    is_search: bool,
    key: Option<Vec<u8>>,
    /// The one that the stream has selected where it begins.
    database: u32,
    /// They make it a shard of a cluster, of which only these are written.
    slots: Option<SlotSet>,
}

impl Options {
    fn read(arguments: Vec<OsString>) -> Option<Self> {
        let mut options = Self { until: None, is_search: false, key: None, database: 0, slots: None };
        let mut arguments = arguments.into_iter();
        while let Some(name) = arguments.next() {
            let mut text = || arguments.next()?.into_string().ok();
            match name.to_str()? {
                "--until" => options.until = Some(Millis(text()?.parse().ok()?)),
                "--database" => options.database = text()?.parse::<i32>().ok()?.try_into().ok()?,
                "--slots" => options.slots = Some(SlotSet::parse(&text()?.replace(',', " "))?),
                "--search" => options.is_search = true,
                "--key" => options.key = Some(arguments.next()?.into_vec()),
                _ => return None,
            }
        }
        Some(options)
    }
}

/// With the usual 64 KB, the processes at their ends spend much of their time waking each other.
fn widen_pipes() {
    #[cfg(target_os = "linux")]
    {
        use nix::fcntl::{FcntlArg::F_SETPIPE_SZ, fcntl};
        let _ = (fcntl(std::io::stdin(), F_SETPIPE_SZ(1 << 20)), fcntl(std::io::stdout(), F_SETPIPE_SZ(1 << 20)));
    }
}

pub fn run(arguments: Vec<OsString>) -> Result<(), String> {
    let options = Options::read(arguments).ok_or(USAGE)?;
    widen_pipes();
    match (options.until, options.is_search) {
        (Some(until), false) => data::replay(&options, until),
        (_, true) => search::list(&options),
        _ => Err(USAGE.into()),
    }
}
