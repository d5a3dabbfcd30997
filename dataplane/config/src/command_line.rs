//! The program's arguments, as a file and options.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use redshank_resp::words;

use crate::is_secret;

/// What a command line asks for in place of a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    Help,
    Version,
}

/// Finds `--help` or `--version` wherever an option may stand. The arguments are without the program's name.
pub fn question(args: &[OsString]) -> Option<Question> {
    CommandLine::parse(args).question
}

/// The same arguments, as others may see them: each secret is a `*`. None grows longer.
pub fn without_secrets(args: &[OsString]) -> Vec<OsString> {
    let mut shown = args.to_vec();
    for option in CommandLine::parse(args).options.iter().filter(|option| option.holds_secret()) {
        for index in option.place.clone() {
            // The name keeps its dashes, and the `=` or the space after it.
            let kept = if index == option.place.start { option.name.len() + 3 } else { 0 };
            if let Some((start, [_, ..])) = args[index].as_bytes().split_at_checked(kept) {
                shown[index] = std::ffi::OsStr::from_bytes(&[start, b"*"].concat()).into();
            }
        }
    }
    shown
}

pub struct GivenOption {
    pub name: Vec<u8>,
    pub values: Vec<Vec<u8>>,
    /// The indexes of the arguments that give it.
    place: Range<usize>,
}

impl GivenOption {
    fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    fn holds_secret(&self) -> bool {
        let begins_with = |word: &str| {
            self.values.first().is_some_and(|first| first.to_ascii_lowercase().starts_with(word.as_bytes()))
        };
        is_secret(&self.name)
            || (self.is_named("sentinel")
                && ["auth-pass", "sentinel-pass", "rename-command"].into_iter().any(begins_with))
    }

    /// An option's first value is taken as it is, so that a password may start with dashes.
    fn must_take(&self, arg: &[u8]) -> bool {
        let may_be_bare = self.is_named("save") || self.is_named("sentinel");
        self.values.is_empty() && !(may_be_bare && arg.starts_with(b"--"))
    }
}

#[derive(Default)]
pub struct CommandLine {
    pub file: Option<PathBuf>,
    pub stdin: bool,
    pub options: Vec<GivenOption>,
    /// The first thing that is wrong with its form.
    pub fault: Option<&'static str>,
    question: Option<Question>,
}

impl CommandLine {
    pub fn parse(args: &[OsString]) -> Self {
        let mut line = Self::default();
        let mut rest = args.iter().enumerate().peekable();
        // `--sentinel` may also come before the file.
        while let Some((index, _)) = rest.next_if(|(_, arg)| *arg == "--sentinel") {
            line.add_option(index, b"sentinel");
        }
        line.file = rest.next_if(|(_, arg)| !arg.as_bytes().starts_with(b"-")).map(|(_, arg)| arg.into());
        for (index, arg) in rest {
            match arg.as_bytes() {
                value if line.options.last().is_some_and(|option| option.must_take(value)) => {
                    line.add_value(index, value);
                }
                b"-" if line.options.is_empty() || index + 1 == args.len() => line.stdin = true,
                b"-h" | b"--help" => line.question = Some(Question::Help),
                b"-v" | b"--version" => line.question = line.question.or(Some(Question::Version)),
                [b'-', b'-', option @ ..] => line.add_option(index, option),
                value => line.add_value(index, value),
            }
        }
        line
    }

    /// Reads `name`, `name=value` or `name value...` from one argument.
    fn add_option(&mut self, index: usize, text: &[u8]) {
        let end = text.iter().position(|&byte| byte == b'=' || byte == b' ').unwrap_or(text.len());
        let values = match &text[end..] {
            [b'=', value @ ..] => vec![value.to_vec()],
            rest => words::split(rest).unwrap_or_else(|_| {
                self.fault.get_or_insert("an option has unbalanced quotes");
                vec![rest.to_vec()]
            }),
        };
        self.options.push(GivenOption { name: text[..end].to_vec(), values, place: index..index + 1 });
    }

    fn add_value(&mut self, index: usize, value: &[u8]) {
        match self.options.last_mut() {
            Some(option) => {
                option.values.push(value.to_vec());
                option.place.end = index + 1;
            }
            None => _ = self.fault.get_or_insert("an option must start with two dashes"),
        }
    }
}
