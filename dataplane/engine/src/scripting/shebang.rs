//! The first line of a script or a library, such as `#!lua flags=no-writes`.

use redshank_lua::{ScriptFlags, is_valid_name};
use redshank_resp::words;

use crate::{Error, Result};

/// The source without the text of its first line, if that is a shebang. Line numbers stay as they were.
pub fn body(source: &[u8]) -> &[u8] {
    &source[first_line(source).map_or(0, |line| line.len() + 2)..]
}

fn first_line(source: &[u8]) -> Option<&[u8]> {
    let rest = source.strip_prefix(b"#!")?;
    Some(&rest[..rest.iter().position(|&byte| byte == b'\n')?])
}

/// The engine's name and the options.
fn split(source: &[u8]) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
    let mut words = words::split(&source[..first_line(source)?.len() + 2]).ok()?;
    Some((words.remove(0).split_off(2), words))
}

/// A script with no shebang declares nothing, and each of its commands is judged as it comes.
#[inline]
pub fn of_script(source: &[u8]) -> Result<Option<ScriptFlags>> {
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    first_line(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
    let (engine, options) = split(source).ok_or(Error::fixed("ERR Invalid engine in script shebang"))?;
    let mut flags = ScriptFlags::empty();
    for option in &options {
        let unknown = || Error::quoting("ERR Unknown lua shebang option: ", option, "");
        let names = option.strip_prefix(b"flags=").ok_or_else(unknown)?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= ScriptFlags::named(name)
                .ok_or_else(|| Error::quoting("ERR Unexpected flag in script shebang: ", name, ""))?;
        }
    }
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::quoting("ERR Could not find scripting engine '", &engine, "'"));
    }
    Ok(Some(flags))
}

/// The library's name.
pub fn of_library(source: &[u8]) -> Result<String> {
    if !source.starts_with(b"#!") {
        return Err(Error::fixed("ERR Missing library metadata"));
    }
    let (engine, options) = split(source).ok_or(Error::fixed("ERR Invalid library metadata"))?;
    let mut name = None;
    for option in &options {
        let given = option.split_at_checked(5).filter(|(label, _)| label.eq_ignore_ascii_case(b"name="));
        let (_, given) = given.ok_or_else(|| Error::quoting("ERR Invalid metadata value given: ", option, ""))?;
        if name.replace(given).is_some() {
            return Err(Error::fixed("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or(Error::fixed("ERR Library name was not given"))?;
    if !is_valid_name(name) {
        return Err(Error::fixed(
            "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one \
             character long",
        ));
    }
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::quoting("ERR Engine '", &engine, "' not found"));
    }
    Ok(String::from_utf8_lossy(name).into())
}
