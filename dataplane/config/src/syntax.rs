//! The plain forms that values take. Where Valkey has a message for a bad value, the cause given here is that message.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use redshank_resp::number::{parse_double, parse_int};

pub use crate::values::sizes::{Size, parse_size, respell_size, with_size_advice};

pub const INT_MAX: i128 = i32::MAX as i128;
pub const INT_MIN: i128 = i32::MIN as i128;
pub const LONG_MAX: i128 = i64::MAX as i128;
pub const ULONG_MAX: i128 = u64::MAX as i128;

pub const PORT: Int = Int(0, 65535);
pub const COUNT: Int = Int(0, INT_MAX);
pub const LONG_COUNT: Int = Int(0, LONG_MAX);
pub const SIZE: Size = Size(0, LONG_MAX);

/// A value, or the cause of its refusal.
pub type Parsed<T> = Result<T, String>;

/// How one kind of value is read and written. What `show` writes, `parse` reads back.
pub trait Syntax: Sync {
    type Value: Default;
    /// Whether a line may give several words. They reach `parse` joined by spaces.
    const WORDS: bool = false;

    fn parse(&self, text: &[u8]) -> Parsed<Self::Value>;
    fn show(&self, value: &Self::Value) -> Vec<u8>;
    /// What is allowed, in Markdown.
    fn describe(&self) -> String;

    /// Like `parse`, for a text that may speak of only part of the value.
    fn amend(&self, text: &[u8], _old: Self::Value) -> Parsed<Self::Value> {
        self.parse(text)
    }
}

/// A [`Syntax`] with its value's type hidden, so that one table can hold them all.
pub trait AnySyntax: Sync {
    fn takes_words(&self) -> bool;
    fn normalize(&self, text: &[u8]) -> Parsed<Vec<u8>>;
    fn allowed(&self) -> String;
}

impl<S: Syntax> AnySyntax for S {
    fn takes_words(&self) -> bool {
        S::WORDS
    }

    fn normalize(&self, text: &[u8]) -> Parsed<Vec<u8>> {
        self.parse(text).map(|value| self.show(&value))
    }

    fn allowed(&self) -> String {
        self.describe()
    }
}

pub fn words_of(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

pub fn joined(words: impl IntoIterator<Item = impl ToString>) -> Vec<u8> {
    words.into_iter().map(|word| word.to_string()).collect::<Vec<_>>().join(" ").into()
}

pub fn not_one_of(names: &[&str]) -> String {
    format!("argument(s) must be one of the following: {}", names.join(", "))
}

pub fn code_list(names: &[&str]) -> String {
    format!("`{}`", names.join("`, `"))
}

pub fn within(value: i128, min: i128, max: i128) -> Parsed<i128> {
    (min..=max).contains(&value).then_some(value).ok_or(format!("argument must be between {min} and {max} inclusive"))
}

pub fn describe_range(min: i128, max: i128) -> String {
    match (min, max) {
        (INT_MIN, _) => "integer".into(),
        (_, INT_MAX..) => format!("{min} or more"),
        _ => format!("{min} to {max}"),
    }
}

pub struct YesNo;

impl Syntax for YesNo {
    type Value = bool;

    fn parse(&self, text: &[u8]) -> Parsed<bool> {
        match &text.to_ascii_lowercase()[..] {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    fn describe(&self) -> String {
        code_list(&["yes", "no"])
    }
}

/// Yes or no, or the measures that Redis lets one pick from. Here they come together.
pub struct SlotMeasures;

impl Syntax for SlotMeasures {
    type Value = bool;
    const WORDS: bool = true;

    fn parse(&self, text: &[u8]) -> Parsed<bool> {
        let measures: Parsed<Vec<_>> =
            words_of(text).into_iter().map(|it| OneOf(&["cpu", "net", "mem"]).parse(it)).collect();
        match measures.as_deref() {
            Ok(measures) if measures.contains(&"mem") => {
                Err("Redshank does not count a slot's memory; leave out 'mem'".into())
            }
            Ok([_, ..]) => Ok(true),
            _ => YesNo.parse(text),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        YesNo.show(value)
    }

    fn describe(&self) -> String {
        format!("{}; `cpu` or `net` is `yes`", YesNo.describe())
    }
}

/// A syntax that also takes Redis's name for one of its values: the first name stands for the second.
pub struct Aliased<S>(pub S, pub &'static str, pub &'static str);

impl<S: Syntax> Syntax for Aliased<S> {
    type Value = S::Value;

    fn parse(&self, text: &[u8]) -> Parsed<S::Value> {
        self.0.parse(if text.eq_ignore_ascii_case(self.1.as_bytes()) { self.2.as_bytes() } else { text })
    }

    fn show(&self, value: &S::Value) -> Vec<u8> {
        self.0.show(value)
    }

    fn describe(&self) -> String {
        format!("{}; `{}` is `{}`", self.0.describe(), self.1, self.2)
    }
}

/// An integer between two bounds.
pub struct Int(pub i128, pub i128);

impl Syntax for Int {
    type Value = i128;

    fn parse(&self, text: &[u8]) -> Parsed<i128> {
        within(parse_int(text).ok_or("argument couldn't be parsed into an integer")?.into(), self.0, self.1)
    }

    fn show(&self, value: &i128) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        describe_range(self.0, self.1)
    }
}

/// A count that is moved to the nearer bound instead of being refused.
pub struct Clamped(pub i128, pub i128);

impl Syntax for Clamped {
    type Value = i128;

    fn parse(&self, text: &[u8]) -> Parsed<i128> {
        Ok(COUNT.parse(text)?.clamp(self.0, self.1))
    }

    fn show(&self, value: &i128) -> Vec<u8> {
        COUNT.show(value)
    }

    fn describe(&self) -> String {
        describe_range(self.0, self.1)
    }
}

/// Unix permission bits.
pub struct Mode;

impl Syntax for Mode {
    type Value = u32;

    fn parse(&self, text: &[u8]) -> Parsed<u32> {
        let mode = u32::from_str_radix(&String::from_utf8_lossy(text), 8)
            .map_err(|_| "argument couldn't be parsed as an octal number")?;
        Ok(Some(mode).filter(|mode| *mode <= 0o777).ok_or("argument must be between 0 and 777 inclusive")?)
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }

    fn describe(&self) -> String {
        "octal mode".into()
    }
}

/// A number strictly between 0 and 1.
pub struct Fraction;

impl Syntax for Fraction {
    type Value = f64;

    fn parse(&self, text: &[u8]) -> Parsed<f64> {
        let fraction = parse_double(text).filter(|value| *value > 0.0 && *value < 1.0);
        Ok(fraction.ok_or("argument must be a number above 0 and below 1")?)
    }

    fn show(&self, value: &f64) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        "above 0, below 1".into()
    }
}

pub struct OneOf(pub &'static [&'static str]);

impl Syntax for OneOf {
    type Value = &'static str;

    fn parse(&self, text: &[u8]) -> Parsed<&'static str> {
        self.0.iter().copied().find(|name| text.eq_ignore_ascii_case(name.as_bytes())).ok_or_else(|| not_one_of(self.0))
    }

    fn show(&self, value: &&'static str) -> Vec<u8> {
        (*value).into()
    }

    fn describe(&self) -> String {
        code_list(self.0)
    }
}

/// Any bytes, as one word or as several.
pub struct Bytes<const WORDS: bool>;

pub const TEXT: Bytes<false> = Bytes;
pub const WORDS: Bytes<true> = Bytes;

impl<const WORDS: bool> Syntax for Bytes<WORDS> {
    type Value = Vec<u8>;
    const WORDS: bool = WORDS;

    fn parse(&self, text: &[u8]) -> Parsed<Vec<u8>> {
        Ok(text.into())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

/// Text that is safe to put on a line of INFO.
pub struct Label;

impl Syntax for Label {
    type Value = String;

    fn parse(&self, text: &[u8]) -> Parsed<String> {
        let label = str::from_utf8(text).ok().filter(|label| !label.contains(char::is_control));
        Ok(label.ok_or("argument must be UTF-8 text without control characters")?.into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

/// A path, where the empty text means none.
pub struct OptionalPath;

impl Syntax for OptionalPath {
    type Value = Option<PathBuf>;

    fn parse(&self, text: &[u8]) -> Parsed<Option<PathBuf>> {
        if text.contains(&0) {
            return Err("a path can't contain a zero byte".into());
        }
        Ok((!text.is_empty()).then(|| OsStr::from_bytes(text).into()))
    }

    fn show(&self, value: &Option<PathBuf>) -> Vec<u8> {
        value.as_ref().map_or_else(Vec::new, |path| Folder.show(path))
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

pub struct Folder;

impl Syntax for Folder {
    type Value = PathBuf;

    fn parse(&self, text: &[u8]) -> Parsed<PathBuf> {
        Ok(OptionalPath.parse(text)?.ok_or("dir can't be empty")?)
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().into()
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

/// A name inside `dir`. Holds the name of its setting, for messages.
pub struct FileName(pub &'static str);

impl Syntax for FileName {
    type Value = PathBuf;

    fn parse(&self, text: &[u8]) -> Parsed<PathBuf> {
        if text.contains(&b'/') || text.contains(&b'\\') || matches!(text, b"." | b"..") {
            return Err(format!("{} can't be a path, just a filename", self.0));
        }
        OptionalPath.parse(text)?.ok_or_else(|| format!("{} can't be empty", self.0))
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Folder.show(value)
    }

    fn describe(&self) -> String {
        "file name".into()
    }
}
