//! Reads the configuration that a command line names: a file, then standard input, then the options.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use redshank_resp::words;

use crate::reader::Reader;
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
    /// Lines for the log, about settings that have no effect.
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
    let line = CommandLine::parse(args.into_iter().collect())?;
    let mut reader = Reader::with_includes();
    let text = line.file.as_ref().map(|file| reader.read_file(file)).transpose().map_err(LoadError::Unreadable)?;
    if line.stdin {
        let unreadable = |error| LoadError::Unreadable(format!("cannot read standard input: {error}"));
        reader.read_text("standard input", &text::read(io::stdin()).map_err(unreadable)?);
    }
    for (index, (name, values)) in line.options.iter().enumerate() {
        reader.read_words(Origin { file: "command line".into(), line: index + 1 }, name, values);
    }
    reader.check_combinations();
    settle_mode(&mut reader);
    read_named_files(&mut reader);
    if !reader.problems.is_empty() {
        return Err(LoadError::Invalid(reader.problems));
    }
    let file = line.file.map(|file| std::path::absolute(&file).unwrap_or(file));
    Ok(Loaded { config: reader.config, file, text: text.unwrap_or_default(), notices: reader.notices.into_lines() })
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

fn read_named_files(reader: &mut Reader) {
    // The trailing dot makes the call fail for anything but a folder.
    match reader.config.dir.join(".").canonicalize() {
        Ok(dir) => reader.config.dir = dir,
        Err(error) => return reader.blame("dir", format!("cannot use {}: {error}", reader.config.dir.display())),
    }
    match reader.config.requirepass_file.as_ref().map(|file| read_password(&reader.config.dir.join(file))) {
        Some(Ok(password)) => reader.config.requirepass = password,
        Some(Err(message)) => reader.blame("requirepass-file", message),
        None => {}
    }
    if let Some(Err(message)) =
        reader.config.primaryauth_file.as_ref().map(|it| read_password(&reader.config.dir.join(it)))
    {
        reader.blame("primaryauth-file", message);
    }
}

/// Reads a file that holds one password.
pub fn read_password(path: &Path) -> Parsed<Secret> {
    let bytes = File::open(path).and_then(text::read).map_err(|error| format!("cannot read the file: {error}"))?;
    match bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes) {
        [] => Err("the file is empty".into()),
        password => Ok(Secret::new(password)),
    }
}

#[derive(Default)]
struct CommandLine {
    file: Option<PathBuf>,
    stdin: bool,
    /// Each option's name and values.
    options: Vec<(Vec<u8>, Vec<Vec<u8>>)>,
}

impl CommandLine {
    fn parse(args: Vec<OsString>) -> Result<Self, LoadError> {
        let mut line = Self::default();
        let mut args = args.into_iter().peekable();
        // `--sentinel` may also come before the file.
        while args.next_if(|arg| arg == "--sentinel").is_some() {
            line.options.push((b"sentinel".into(), Vec::new()));
        }
        line.file = args.next_if(|arg| !arg.as_bytes().starts_with(b"-")).map(PathBuf::from);
        while let Some(arg) = args.next().map(OsString::into_vec) {
            // An option's first value is taken as it is, so that a password may start with dashes.
            let needs_value = line.options.last().is_some_and(|(name, values)| {
                let may_be_bare = name.eq_ignore_ascii_case(b"save") || name.eq_ignore_ascii_case(b"sentinel");
                values.is_empty() && !(may_be_bare && arg.starts_with(b"--"))
            });
            if !needs_value && arg == b"-" && (line.options.is_empty() || args.peek().is_none()) {
                line.stdin = true;
            } else if !needs_value && let Some(option) = arg.strip_prefix(b"--") {
                line.options.push(split_option(option)?);
            } else if let Some((_, values)) = line.options.last_mut() {
                values.push(arg);
            } else {
                return Err(LoadError::Usage("an option must start with two dashes"));
            }
        }
        Ok(line)
    }
}

/// Reads `name`, `name=value` or `name value...` from one argument.
fn split_option(option: &[u8]) -> Result<(Vec<u8>, Vec<Vec<u8>>), LoadError> {
    let end = option.iter().position(|&byte| byte == b'=' || byte == b' ').unwrap_or(option.len());
    let values = match &option[end..] {
        [b'=', value @ ..] => vec![value.to_vec()],
        rest => words::split(rest).map_err(|_| LoadError::Usage("an option has unbalanced quotes"))?,
    };
    Ok((option[..end].to_vec(), values))
}
