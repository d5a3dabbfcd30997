//! Applies lines of configuration in order, and collects what is wrong with them.

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};

use redshank_resp::words;

use crate::setting::{Known, Notices};
use crate::syntax::{OptionalPath, Parsed, Syntax, respell_size};
use crate::{Config, RenamedCommand, Secret, UserLine, text};

pub const COMMAND_LINE: &str = "command line";
const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_INCLUDES: usize = 1000;
const MAX_PROBLEMS: usize = 100;

/// Where a line came from. It shows as `FILE:LINE`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// A path, `standard input` or `command line`.
    pub file: String,
    /// Counted from 1. On the command line, each option is a line.
    pub line: usize,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// A line that stops the server from starting. It shows as `FILE:LINE: setting: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub file: String,
    pub line: usize,
    /// The name on the line, in lower case. Empty if the line does not look like a setting.
    pub setting: String,
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let colon = if self.setting.is_empty() { "" } else { ": " };
        write!(f, "{}:{}: {}{colon}{}", self.file, self.line, self.setting, self.message)
    }
}

/// Lists what would stop a server from starting with this file, up to 100 problems. It opens no file, and so refuses
/// `include`.
pub fn check(text: &[u8]) -> Vec<Problem> {
    Reader::of_text(text).problems
}

/// The same, but it gives the settings of a text that has no problem.
pub fn parse(text: &[u8]) -> Result<Config, Vec<Problem>> {
    let reader = Reader::of_text(text);
    if reader.problems.is_empty() { Ok(reader.config) } else { Err(reader.problems) }
}

#[derive(Default)]
pub struct Reader {
    pub config: Config,
    pub problems: Vec<Problem>,
    pub notices: Notices,
    /// The latest line for each setting.
    origins: HashMap<&'static str, Origin>,
    may_include: bool,
    /// The files being read, outermost first.
    open_files: Vec<PathBuf>,
    includes: usize,
}

impl Reader {
    pub fn with_includes() -> Self {
        Self { may_include: true, ..Self::default() }
    }

    pub fn of_text(text: &[u8]) -> Self {
        let mut reader = Self::default();
        reader.read_text("text", text);
        reader.check_combinations();
        reader
    }

    pub fn has_read(&self, setting: &str) -> bool {
        self.origins.contains_key(setting)
    }

    /// Returns the file's bytes.
    pub fn read_file(&mut self, path: &Path) -> Parsed<Vec<u8>> {
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        let bytes = File::open(path).and_then(text::read).map_err(unreadable)?;
        let identity = path.canonicalize().unwrap_or_else(|_| path.into());
        if self.open_files.contains(&identity) {
            return Err(format!("{} includes itself", path.display()));
        }
        self.open_files.push(identity);
        self.read_text(&path.display().to_string(), &bytes);
        self.open_files.pop();
        Ok(bytes)
    }

    pub fn read_text(&mut self, file: &str, bytes: &[u8]) {
        let text = match text::decode(bytes) {
            Ok(text) => text,
            Err(error) => return self.report(Origin { file: file.into(), line: 1 }, "", error.to_string()),
        };
        for (index, line) in text::lines(&text).enumerate() {
            let origin = || Origin { file: file.into(), line: index + 1 };
            if self.problems.len() >= MAX_PROBLEMS {
                return;
            }
            if line.contains(&0) {
                return self.report(origin(), "", "the line holds a zero byte; save the file as UTF-8".into());
            }
            let before = self.problems.len();
            match text::split(line) {
                Ok(words) if words.is_empty() => {}
                Ok(words) => self.read_words(origin(), &words[0], &words[1..]),
                Err(error) => {
                    let first = line.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
                    let name = every_name().find(|name| first.eq_ignore_ascii_case(name.as_bytes()));
                    self.report(origin(), name.unwrap_or_default(), error.to_string());
                }
            }
            if let Some(problem) = self.problems[before..].last_mut().filter(|problem| problem.file == file) {
                problem.message.push_str(text::hidden_cause(line));
            }
        }
    }

    pub fn read_words(&mut self, origin: Origin, name: &[u8], values: &[Vec<u8>]) {
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        let outcome = match (name.as_str(), Known::find(name.as_bytes())) {
            ("include", _) => self.include(values),
            ("user", _) => self.add_user(&origin, values),
            ("rename-command", _) => self.rename_command(values),
            ("sentinel", _) => self.add_sentinel_line(&origin, values),
            (_, Some((_, known))) => self.set(&origin, known, values),
            (_, None) => {
                let (name, message) = describe_unknown(&name, origin.file == COMMAND_LINE || !values.is_empty());
                return self.report(origin, name, message);
            }
        };
        if let Err(mut message) = outcome {
            if values.iter().skip(1).any(|value| value.starts_with(b"#")) {
                message.push_str("; a comment needs a line of its own");
            }
            self.report(origin, &name, message);
        }
    }

    fn report(&mut self, origin: Origin, setting: &str, message: String) {
        self.problems.push(Problem { file: origin.file, line: origin.line, setting: setting.into(), message });
    }

    /// Reports a problem at the line that last gave this setting.
    pub fn blame(&mut self, setting: &str, message: String) {
        let origin = self.origins.get(setting).cloned();
        self.report(origin.unwrap_or(Origin { file: "defaults".into(), line: 1 }), setting, message);
    }

    /// Checks, after the last line, the settings that depend on each other.
    pub fn check_combinations(&mut self) {
        for (setting, message) in self.config.conflicts() {
            self.blame(setting, message.into());
        }
        if self.config.requirepass_file.is_some() && !self.config.requirepass.is_empty() {
            self.blame("requirepass", "requirepass-file is set too; keep one of them".into());
        }
    }

    fn set(&mut self, origin: &Origin, known: Known, values: &[Vec<u8>]) -> Parsed<()> {
        let setting = known.setting;
        let mut value = match values {
            [value] => value.clone(),
            [] if setting.name != "save" => return Err("wrong number of arguments: the value is missing".into()),
            _ if setting.syntax.takes_words() => values.join(&b' '),
            [_, _] if let Some(size) = spaced_size(known, values) => {
                return Err(format!("wrong number of arguments: a size is one word; did you mean {size}?"));
            }
            _ => return Err("wrong number of arguments: it takes one value; quote one that holds spaces".into()),
        };
        // The first `save` line replaces the default, later ones add to it, and an empty one clears it.
        if setting.name == "save" && self.origins.contains_key("save") && !value.trim_ascii().is_empty() {
            value = [setting.get(&self.config), value].join(&b' ');
        }
        known.set(&mut self.config, &value)?;
        self.notices.note(known);
        self.origins.insert(setting.name, origin.clone());
        Ok(())
    }

    fn add_user(&mut self, origin: &Origin, values: &[Vec<u8>]) -> Parsed<()> {
        let words = spread(values)?;
        if words.is_empty() {
            return Err("wrong number of arguments: it takes a name and rules".into());
        }
        self.config.users.push(UserLine { words, origin: origin.clone() });
        Ok(())
    }

    /// The bare word turns Sentinel mode on.
    fn add_sentinel_line(&mut self, origin: &Origin, values: &[Vec<u8>]) -> Parsed<()> {
        match spread(values)? {
            words if words.is_empty() => self.config.is_sentinel = true,
            words => self.config.sentinel.push(UserLine { words, origin: origin.clone() }),
        }
        self.origins.entry("sentinel").or_insert(origin.clone());
        Ok(())
    }

    fn rename_command(&mut self, values: &[Vec<u8>]) -> Parsed<()> {
        let [from, to] = &spread(values)?[..] else {
            return Err("wrong number of arguments: it takes a command and its new name, or \"\" to remove it".into());
        };
        let renamed = RenamedCommand { from: from.to_ascii_lowercase(), to: Secret::new(to.to_ascii_lowercase()) };
        self.config.rename_command.push(renamed);
        Ok(())
    }

    fn include(&mut self, values: &[Vec<u8>]) -> Parsed<()> {
        if !self.may_include {
            return Err("other files cannot be included here".into());
        }
        let [pattern] = values else {
            return Err("wrong number of arguments: it takes one path".into());
        };
        if self.open_files.len() >= MAX_INCLUDE_DEPTH {
            return Err(format!("includes nest more than {MAX_INCLUDE_DEPTH} deep"));
        }
        for path in expand(
            &self.config.started_in.join(&self.config.dir),
            &OptionalPath.parse(pattern)?.ok_or("the path is empty")?,
        )? {
            self.includes += 1;
            if self.includes > MAX_INCLUDES {
                return Err(format!("more than {MAX_INCLUDES} files are included"));
            }
            self.read_file(&path)?;
        }
        Ok(())
    }
}

/// The files that an `include` names, in alphabetical order. A pattern may match none.
fn expand(dir: &Path, pattern: &Path) -> Parsed<Vec<PathBuf>> {
    if !pattern.to_str().is_some_and(|pattern| pattern.contains(['*', '?', '['])) {
        return Ok(vec![dir.join(pattern).components().collect()]);
    }
    let pattern = Path::new(&glob::Pattern::escape(&dir.to_string_lossy())).join(pattern);
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let paths = glob::glob_with(&pattern.to_string_lossy(), options).map_err(|error| error.to_string())?;
    paths.map(|path| path.map_err(|error| error.to_string())).collect()
}

/// What a size such as `2 GB` should have been, for a setting that takes one.
fn spaced_size(known: Known, values: &[Vec<u8>]) -> Option<String> {
    let size = respell_size(&values.concat())?;
    (known.setting.syntax.normalize(size.as_bytes()).ok()? != size.as_bytes()).then_some(size)
}

/// Splits a lone value into words, as in `--user "alice on nopass"`.
fn spread(values: &[Vec<u8>]) -> Parsed<Vec<Vec<u8>>> {
    match values {
        [value] => words::split(value).map_err(|error| error.to_string()),
        _ => Ok(values.to_vec()),
    }
}

fn every_name() -> impl Iterator<Item = &'static str> {
    Known::all().flat_map(|known| known.setting.names()).chain(["include", "user", "rename-command", "sentinel"])
}

/// The name to report, and the message. A word that does not look like a setting may be a stray password, and is not
/// repeated. One that has a value, or two dashes, is `meant_as_name`.
fn describe_unknown(name: &str, meant_as_name: bool) -> (&str, String) {
    let plain = name.len() <= 64 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !plain {
        return ("", "the line does not start with a setting's name; write the name, a space and the value".into());
    }
    let nearest = every_name().map(|known| (strsim::osa_distance(name, known), known)).min();
    match nearest.filter(|(distance, _)| *distance <= (name.len() / 3).min(4)) {
        Some((_, nearest)) => (name, format!("unknown setting; did you mean '{nearest}'?")),
        None => (if meant_as_name { name } else { "" }, "unknown setting".into()),
    }
}
