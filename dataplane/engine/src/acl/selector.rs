//! A set of permissions that must hold together: commands, keys, channels and databases.

use std::collections::{BTreeMap, BTreeSet};

use redshank_config::{Config, PubsubDefault};
use redshank_resp::{Request, glob, number::parse_int};

use super::foreign::{is_foreign_category, is_foreign_command};
use crate::command::{Category, Command, CommandTable, KeyUse};

pub(super) const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";
const AFTER_ALL_KEYS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
    have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
    does not have any effect. Try 'resetchannels' to start with an empty list of channels";

#[derive(Clone)]
struct KeyPattern {
    pattern: Vec<u8>,
    read: bool,
    write: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Selector {
    /// Whether the command rules start from `+@all`.
    from_all: bool,
    /// The rules since, in lower case, each with its sign.
    command_rules: Vec<Vec<u8>>,
    /// By command id: whether the rules have turned it from where they start.
    exceptions: Vec<bool>,
    /// By command id: the first arguments with which a forbidden command is allowed.
    first_arguments: BTreeMap<usize, Vec<Vec<u8>>>,
    /// In these three, `None` allows all.
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Vec<u8>>>,
    databases: Option<BTreeSet<i64>>,
}

fn pattern(text: &[u8]) -> Result<Vec<u8>, &'static str> {
    super::User::is_valid_name(text).then(|| text.to_vec()).ok_or(SYNTAX)
}

fn spaced(words: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    words.into_iter().filter(|word| !word.is_empty()).collect::<Vec<_>>().join(&b' ')
}

impl Selector {
    pub(super) fn new(config: &Config) -> Self {
        let channels = (config.acl_pubsub_default == PubsubDefault::ResetChannels).then(Vec::new);
        Self { keys: Some(Vec::new()), channels, ..Self::default() }
    }

    pub(super) fn unrestricted() -> Self {
        Self { from_all: true, ..Self::default() }
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        let allows_all_commands = self.from_all && !self.exceptions.contains(&true);
        allows_all_commands && self.keys.is_none() && self.channels.is_none() && self.databases.is_none()
    }

    pub(super) fn apply(&mut self, rule: &[u8], commands: &CommandTable) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            (b"alldbs", _) => self.databases = None,
            (b"resetdbs", _) => self.databases = Some(BTreeSet::new()),
            ([b'd', b'b', b'=', list @ ..], _) => self.databases = Some(databases(list)?),
            (b"allcommands" | b"+@all", _) => self.restart_commands(true),
            (b"nocommands" | b"-@all", _) => self.restart_commands(false),
            ([sign @ (b'+' | b'-'), name @ ..], _) => self.set_commands(*sign == b'+', name, commands)?,
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', channel @ ..]) => {
                let (channels, channel) = (self.channels.as_mut().ok_or(AFTER_ALL_CHANNELS)?, pattern(channel)?);
                if !channels.contains(&channel) {
                    channels.push(channel);
                }
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let keys = self.keys.as_mut().ok_or(AFTER_ALL_KEYS)?;
        let (access, text) = rule.split_at(rule.iter().position(|&byte| byte == b'~').unwrap_or(rule.len()));
        let (read, write) = match &access.to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => (true, true),
            b"%R" => (true, false),
            b"%W" => (false, true),
            _ => return Err(SYNTAX),
        };
        let pattern = pattern(text.get(1..).unwrap_or_default())?;
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => (known.read, known.write) = (known.read || read, known.write || write),
            None => keys.push(KeyPattern { pattern, read, write }),
        }
        Ok(())
    }

    fn restart_commands(&mut self, from_all: bool) {
        (self.command_rules, self.exceptions, self.first_arguments) = Default::default();
        self.from_all = from_all;
    }

    fn set_commands(&mut self, allow: bool, name: &[u8], commands: &CommandTable) -> Result<(), &'static str> {
        let chosen: Vec<&Command> = if let Some(category) = name.strip_prefix(b"@") {
            match Category::named(category) {
                Some(category) => {
                    commands.all().iter().filter(|command| command.categories.contains(category)).collect()
                }
                None if is_foreign_category(category) => Vec::new(),
                None => return Err(UNKNOWN),
            }
        } else if let Some(command) = commands.named(name) {
            command.subcommands.iter().map(|&id| &commands[id]).chain([command]).collect()
        } else if is_foreign_command(name) {
            Vec::new()
        } else {
            self.allow_first_argument(allow, name, commands)?;
            Vec::new()
        };
        self.exceptions.resize(commands.all().len(), false);
        for command in chosen {
            self.exceptions[command.id.index()] = allow != self.from_all;
            self.first_arguments.remove(&command.id.index());
        }
        // A rule outdates the earlier ones for the same name and for its subcommands.
        let outdates =
            |rule: &[u8]| rule[1..].strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with(b"|"));
        self.command_rules.retain(|rule| !outdates(rule));
        self.command_rules.push([if allow { b"+" } else { b"-" }, name].concat());
        Ok(())
    }

    /// A rule such as `+select|0`.
    fn allow_first_argument(&mut self, allow: bool, name: &[u8], commands: &CommandTable) -> Result<(), &'static str> {
        let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| allow).ok_or(UNKNOWN)?;
        let command = commands.named(&name[..bar]).ok_or(UNKNOWN)?;
        match &name[bar + 1..] {
            _ if command.parent().is_some() => return Err("Allowing first-arg of a subcommand is not supported"),
            b"" => return Err(SYNTAX),
            _ if !command.subcommands.is_empty() => return Err(UNKNOWN),
            argument => self.first_arguments.entry(command.id.index()).or_default().push(pattern(argument)?),
        }
        Ok(())
    }

    pub(super) fn allows_command(&self, command: &Command, request: &Request) -> bool {
        let is_first_argument =
            |allowed: &Vec<u8>| request.get(1).is_some_and(|first| first.eq_ignore_ascii_case(allowed));
        self.from_all != (self.exceptions.get(command.id.index()) == Some(&true))
            || self
                .first_arguments
                .get(&command.id.index())
                .is_some_and(|allowed| allowed.iter().any(is_first_argument))
    }

    pub(super) fn allows_key(&self, key: &[u8], usage: KeyUse) -> bool {
        let (reads, writes) =
            (usage.contains(KeyUse::ACCESS), usage.intersects(KeyUse::UPDATE | KeyUse::INSERT | KeyUse::DELETE));
        let allows = |it: &KeyPattern| (it.read || !reads) && (it.write || !writes) && glob::matches(&it.pattern, key);
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(allows))
    }

    /// Whether it may read every key that begins so, and with `writes` change it too.
    pub(super) fn allows_prefix(&self, prefix: &[u8], writes: bool) -> bool {
        let allows = |it: &KeyPattern| {
            it.read
                && (it.write || !writes)
                && is_open_ended(&it.pattern)
                && (it.pattern == b"*" || glob::matches(&it.pattern, prefix))
        };
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(allows))
    }

    pub(super) fn reads_all_keys(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(|it| it.read && it.pattern == b"*"))
    }

    /// A pattern is allowed only if it is one of the user's, to the letter.
    pub(super) fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let allows = |allowed: &Vec<u8>| if is_pattern { allowed == channel } else { glob::matches(allowed, channel) };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(allows))
    }

    /// With no number, it asks about all databases.
    pub(super) fn allows_database(&self, number: Option<i64>) -> bool {
        self.databases.as_ref().is_none_or(|databases| number.is_some_and(|number| databases.contains(&number)))
    }

    /// The names and the rules that ACL GETUSER shows.
    pub fn parts(&self) -> [(&'static str, Vec<u8>); 4] {
        let start = if self.from_all { "+@all" } else { "-@all" };
        let commands = spaced([start.into()].into_iter().chain(self.command_rules.iter().cloned()));
        let has_several_keys = self.keys.as_ref().is_some_and(|keys| keys.len() > 1);
        let key = |it: &KeyPattern| {
            let access = match (it.read, it.write) {
                (true, false) => "%R~",
                (false, true) => "%W~",
                // `~*` would replace the patterns before it, and forbid those after it.
                _ if has_several_keys && it.pattern == b"*" => "%RW~",
                _ => "~",
            };
            [access.as_bytes(), &it.pattern].concat()
        };
        let keys = self.keys.as_ref().map_or(b"~*".into(), |keys| spaced(keys.iter().map(key)));
        let channel = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        let channels = self.channels.as_ref().map_or(b"&*".into(), |channels| spaced(channels.iter().map(channel)));
        let databases = match &self.databases {
            None => "alldbs".into(),
            Some(numbers) if numbers.is_empty() => String::new(),
            Some(numbers) => format!("db={}", numbers.iter().map(i64::to_string).collect::<Vec<_>>().join(",")),
        };
        [("commands", commands), ("keys", keys), ("channels", channels), ("databases", databases.into())]
    }

    pub(super) fn describe(&self) -> Vec<u8> {
        let [commands, keys, channels, databases] = self.parts().map(|(_, rules)| rules);
        let reset_channels = if self.channels.is_some() { b"resetchannels".into() } else { Vec::new() };
        let databases = match &self.databases {
            None => Vec::new(),
            Some(numbers) if numbers.is_empty() => b"resetdbs".into(),
            Some(_) => databases,
        };
        spaced([keys, reset_channels, channels, databases, commands])
    }
}

/// Whether a pattern ends in a `*` that is neither escaped nor in brackets.
fn is_open_ended(mut pattern: &[u8]) -> bool {
    let mut is_in_brackets = false;
    loop {
        pattern = match pattern {
            [b'*'] => return !is_in_brackets,
            [] => return false,
            [b'\\', _, rest @ ..] => rest,
            [_, b'-', _, rest @ ..] if is_in_brackets && pattern[0] != b']' => rest,
            [byte, rest @ ..] => {
                is_in_brackets = *byte == b'[' || (is_in_brackets && *byte != b']');
                rest
            }
        };
    }
}

fn databases(list: &[u8]) -> Result<BTreeSet<i64>, &'static str> {
    let number = |text| match parse_int(text).ok_or(SYNTAX)? {
        number @ 0..=0x7fff_ffff => Ok(number),
        _ => Err("The provided database ID is out of range"),
    };
    list.split(|&byte| byte == b',').map(number).collect()
}
