//! Finds a command by its name, in any letter case.

use std::{any::Any, ops::Index};

use foldhash::HashMap;
use redshank_config::RenamedCommand;
use redshank_resp::Request;

use super::{Command, CommandId};
use crate::{Error, Result, acl::is_foreign_command};

/// Names up to this long are looked up without allocating.
const SHORT_NAME: usize = 32;
/// An error quotes about this much of a request.
const QUOTED: usize = 128;

pub struct CommandTable {
    commands: Vec<Command>,
    /// By the names that clients use, which `rename-command` may have changed.
    by_name: HashMap<Box<[u8]>, CommandId>,
}

impl CommandTable {
    /// Each of the engine's `own` writes must be declared with its effect. The `host` answers for its own.
    pub(crate) fn new(own: Vec<Command>, host: Vec<Command>, renames: &[RenamedCommand]) -> Result<Self, String> {
        if let Some(Command { name, .. }) = own.iter().find(|command| command.hides_its_effect()) {
            return Err(format!("the command '{name}' writes, so it must be declared with `verbatim` or `rewritten`"));
        }
        let mut commands: Vec<Command> = own.into_iter().chain(host).collect();
        commands.sort_by_key(|command| command.name);
        let mut by_name = HashMap::default();
        for index in 0..commands.len() {
            let id = CommandId(index as u16);
            commands[index].id = id;
            commands[index].complete();
            match commands[index].parent() {
                None => _ = by_name.insert(commands[index].name.as_bytes().into(), id),
                Some(parent) => {
                    let parent = commands.iter_mut().find(|command| command.name == parent);
                    let parent = parent.expect("a subcommand has a container");
                    parent.subcommands.push(id);
                    parent.is_plain = false;
                }
            }
        }
        for RenamedCommand { from, to } in renames {
            let name = from.escape_ascii();
            let id = by_name.remove(&from.to_ascii_lowercase()[..]);
            if id.is_none() && is_foreign_command(from) {
                continue;
            }
            let id = id.ok_or_else(|| format!("rename-command: there is no command '{name}'"))?;
            if !to.is_empty() && by_name.insert(to.expose().to_ascii_lowercase().into(), id).is_some() {
                return Err(format!("rename-command: the new name for '{name}' is already a command"));
            }
        }
        Ok(Self { commands, by_name })
    }

    /// Lets the handlers of these commands of the host's reach one part of it, as [`crate::Context::owner`].
    pub fn give(&self, declared: &[Command], owner: &'static (impl Any + Send + Sync)) {
        for command in declared.iter().filter_map(|command| self.named(command.name.as_bytes())) {
            command.owner.get_or_init(|| owner);
        }
    }

    /// All commands and subcommands, in the order of their names and ids.
    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    /// The commands that clients can call under their own names, without subcommands.
    pub fn callable(&self) -> impl Iterator<Item = &Command> {
        self.commands.iter().filter(|command| self.by_name.get(command.name.as_bytes()) == Some(&command.id))
    }

    /// A command or subcommand by its declared name, such as `config|get`.
    pub fn named(&self, name: &[u8]) -> Option<&Command> {
        let name = name.to_ascii_lowercase();
        let index = self.commands.binary_search_by(|command| command.name.as_bytes().cmp(&name)).ok()?;
        Some(&self.commands[index])
    }

    #[inline]
    pub(crate) fn called(&self, name: &[u8]) -> Option<&Command> {
        let mut buffer = [0; SHORT_NAME];
        let id = match buffer.get_mut(..name.len()) {
            Some(lower) => {
                lower.iter_mut().zip(name).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
                self.by_name.get(&*lower)
            }
            None => self.by_name.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, id)| id),
        };
        id.map(|&id| &self[id])
    }

    /// The command or subcommand that a request calls. Its arity is not checked.
    #[inline]
    pub fn find(&self, request: &Request) -> Option<&Command> {
        self.narrow(self.called(request.get(0)?)?, request)
    }

    /// The same for a request from a log, which may have been written where the command had not been renamed.
    #[inline]
    pub fn find_replayed(&self, request: &Request) -> Option<&Command> {
        let name = request.get(0)?;
        self.narrow(
            self.called(name).or_else(|| self.named(name).filter(|command| command.parent().is_none()))?,
            request,
        )
    }

    #[inline]
    fn narrow<'a>(&'a self, command: &'a Command, request: &Request) -> Option<&'a Command> {
        match request.get(1) {
            Some(word) if !command.subcommands.is_empty() => {
                let is_it = |sub: &&Command| sub.name.as_bytes()[command.name.len() + 1..].eq_ignore_ascii_case(word);
                command.subcommands.iter().map(|&id| &self[id]).find(is_it)
            }
            _ => Some(command),
        }
    }

    /// The error for a request that [`CommandTable::find`] does not know.
    pub(crate) fn unknown(&self, request: &Request) -> Error {
        fn start(text: &[u8], most: usize) -> &[u8] {
            let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
            &text[..text.len().min(most)]
        }
        let name = request.get(0).unwrap_or_default();
        if let (Some(_), Some(word)) = (self.called(name), request.get(1)) {
            let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(name).to_uppercase());
            return Error::quoting("ERR unknown subcommand '", start(word, QUOTED), &advice);
        }
        let mut arguments = Vec::new();
        for argument in request.clone().skip(1) {
            let Some(room @ 1..) = QUOTED.checked_sub(arguments.len()) else { break };
            arguments.extend([b"'", start(argument, room), b"' "].concat());
        }
        Error::coded(
            [b"ERR unknown command '", start(name, QUOTED), b"', with args beginning with: ", &arguments].concat(),
        )
    }
}

impl Index<CommandId> for CommandTable {
    type Output = Command;

    #[inline]
    fn index(&self, id: CommandId) -> &Command {
        &self.commands[id.index()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::{Flags, command, verbatim};

    #[test]
    fn a_write_of_our_own_must_declare_its_effect() {
        let unrestricted = || vec![command("scribble", 1, Flags::WRITE, |_, _, _| Ok(()))];
        assert!(CommandTable::new(unrestricted(), Vec::new(), &[]).is_err_and(|error| error.contains("'scribble'")));
        assert!(CommandTable::new(Vec::new(), unrestricted(), &[]).is_ok());
        assert!(
            CommandTable::new(vec![verbatim("scribble", 1, Flags::WRITE, |_, _, _| Ok(()))], Vec::new(), &[]).is_ok()
        );
    }
}
