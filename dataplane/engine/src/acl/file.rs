//! Users as lines of text: in the ACL file, and in the configuration.

use std::{fs, io, io::Write, path::Path};

use redshank_config::Config;

use super::{User, Users};
use crate::command::CommandTable;

/// Builds users from their lines, each given as its place and its words from the name on.
/// An error never quotes a rule that could hold a password.
pub(super) fn define(
    lines: impl Iterator<Item = (String, Vec<Vec<u8>>)>,
    config: &Config,
    commands: &CommandTable,
) -> Result<Users, String> {
    let mut users = Users::new();
    for (place, words) in lines {
        let Some((name, rules)) = words.split_first() else {
            return Err(format!("{place}: user: the name is missing"));
        };
        if !User::is_valid_name(name) {
            return Err(format!("{place}: user: the name contains invalid characters"));
        }
        let user = User::new(config).with_rules(rules.iter().map(Vec::as_slice), config, commands);
        let user = user.map_err(|error| {
            format!("{place}: user: {}{}", error.without_secrets(), redshank_config::hidden_cause(&words.concat()))
        })?;
        if users.insert(name[..].into(), user).is_some() {
            return Err(format!("{place}: Duplicate user '{}' found", name.escape_ascii()));
        }
    }
    Ok(users)
}

pub(super) fn read(path: &Path, config: &Config, commands: &CommandTable) -> Result<Users, String> {
    let shown = path.display();
    let text = redshank_config::read_text(path)
        .map_err(|error| format!("Error loading ACLs, opening file '{shown}': {error}"))?;
    parse(&text, &shown.to_string(), config, commands)
}

pub(super) fn parse(text: &[u8], shown: &str, config: &Config, commands: &CommandTable) -> Result<Users, String> {
    let mut lines = Vec::new();
    for (index, line) in redshank_config::lines(text).enumerate() {
        let place = format!("{shown}:{}", index + 1);
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match words.next() {
            None | Some([b'#', ..]) => {}
            Some(first) if first.eq_ignore_ascii_case(b"user") => {
                // This is how the user with the empty name is saved, here as in Redis and Valkey.
                let is_nameless = line.starts_with(b"user  on ") || line.starts_with(b"user  off ");
                lines.push((place, is_nameless.then(Vec::new).into_iter().chain(words.map(Vec::from)).collect()));
            }
            Some(_) => {
                let cause = redshank_config::hidden_cause(line);
                return Err(format!("{place} should start with user keyword followed by the username{cause}"));
            }
        }
    }
    define(lines.into_iter(), config, commands)
}

/// Replaces the file atomically, and keeps its permissions.
pub(super) fn write(path: &Path, users: &[Vec<u8>]) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(Path::new("/"));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    users.iter().try_for_each(|user| file.write_all(&[b"user ", &user[..], b"\n"].concat()))?;
    if let Ok(old) = fs::metadata(&path) {
        file.as_file().set_permissions(old.permissions())?;
    }
    file.as_file().sync_all()?;
    file.persist(&path)?;
    fs::File::open(folder)?.sync_all()
}
