//! Reads the configuration that a command line names: a file, then standard input, then the options.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use crate::command_line::CommandLine;
use crate::reader::{COMMAND_LINE, Reader};
use crate::syntax::Parsed;
use crate::{Config, Origin, Problem, Secret, text};

#[derive(Debug)]
pub struct Loaded {
    /// Its `dir` is absolute and exists. Other paths are as written, and relative to `dir`.
    pub config: Config,
    /// The absolute path of the configuration file, for CONFIG REWRITE.
    pub file: Option<PathBuf>,
    /// What that file held when it was read.
    pub text: Vec<u8>,
    /// Lines for the log, about settings that have no effect or may be mistaken.
    pub notices: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("{0}; usage: redshank [file.conf | -] [--name value...]...")]
    Usage(&'static str),
    #[error("{0}")]
    Unreadable(String),
    /// Shown one to a line.
    #[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
    Invalid(Vec<Problem>),
}

/// Loads the configuration from the program's arguments, without the program's own name.
pub fn load(args: impl IntoIterator<Item = OsString>) -> Result<Loaded, LoadError> {
    let line = CommandLine::parse(&args.into_iter().collect::<Vec<_>>());
    if let Some(fault) = line.fault {
        return Err(LoadError::Usage(fault));
    }
    let mut reader = Reader::with_includes();
    let text = line.file.as_ref().map(|file| reader.read_file(file)).transpose().map_err(LoadError::Unreadable)?;
    if line.stdin {
        let unreadable = |error| LoadError::Unreadable(format!("cannot read standard input: {error}"));
        reader.read_text("standard input", &text::read(io::stdin()).map_err(unreadable)?);
    }
    for (index, option) in line.options.iter().enumerate() {
        reader.read_words(Origin { file: COMMAND_LINE.into(), line: index + 1 }, &option.name, &option.values);
    }
    reader.check_combinations();
    reader.config.started_in = std::env::current_dir().unwrap_or_default();
    settle_mode(&mut reader);
    let warnings = read_named_files(&mut reader);
    if !reader.problems.is_empty() {
        return Err(LoadError::Invalid(reader.problems));
    }
    let file = line.file.map(|file| std::path::absolute(&file).unwrap_or(file));
    Ok(Loaded {
        config: reader.config,
        file,
        text: text.unwrap_or_default(),
        notices: [reader.notices.into_lines(), warnings].concat(),
    })
}

/// A sentinel has defaults of its own.
fn settle_mode(reader: &mut Reader) {
    if !reader.config.is_sentinel {
        if !reader.config.sentinel.is_empty() {
            reader.blame("sentinel", "this line is for a sentinel; start with --sentinel".into());
        }
        return;
    }
    if !reader.has_read("port") {
        reader.config.port = 26379;
    }
    if !reader.has_read("protected-mode") {
        reader.config.protected_mode = false;
    }
}

/// Gives warnings for the log.
fn read_named_files(reader: &mut Reader) -> Vec<String> {
    let mut warnings = Vec::new();
    // The trailing dot makes the call fail for anything but a folder.
    match reader.config.dir.join(".").canonicalize() {
        Ok(dir) => reader.config.dir = dir,
        Err(error) => {
            reader.blame("dir", format!("cannot use {}: {error}", reader.config.dir.display()));
            return warnings;
        }
    }
    let mut read = |reader: &mut Reader, setting: &str, file: Option<PathBuf>| {
        let password =
            read_password(&reader.config.dir.join(file?)).map_err(|cause| reader.blame(setting, cause)).ok()?;
        if password.expose().trim_ascii() != password.expose() || password.expose().contains(&b'\n') {
            warnings.push(format!(
                "{setting}: the file has further lines or outer spaces, which count as part of the password"
            ));
        }
        Some(password)
    };
    if let Some(password) = read(reader, "requirepass-file", reader.config.requirepass_file.clone()) {
        reader.config.requirepass = password;
    }
    read(reader, "primaryauth-file", reader.config.primaryauth_file.clone());
    warnings
}

/// Reads a file that holds one password.
pub fn read_password(path: &Path) -> Parsed<Secret> {
    let bytes = text::read_secret(path).map_err(|error| format!("cannot read the file: {error}"))?;
    match bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes) {
        [] => Err("the file is empty".into()),
        password => Ok(Secret::new(password)),
    }
}
