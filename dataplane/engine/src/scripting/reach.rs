//! What a script must hold, as its survey and the command table say.

use redshank_lua::{Call, CommandName};
use redshank_resp::Request;

use crate::command::{Channels, Command, CommandTable, Find, Flags, KeyUse, Start};

/// A script with more calls that its arguments name takes everything.
const MOST_BY_ARGUMENT: usize = 64;

/// How far a request can reach. Each includes the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// The keys that it declares. Any number of these run at once.
    #[default]
    Declared,
    /// Any key, which it locks when it gets there. One of these runs at a time, beside all other commands.
    AnyKey,
    Everything,
}

/// The reach of a script or a function, which can depend on its arguments.
pub struct Plan {
    least: Reach,
    /// The calls whose commands are named by the arguments at these indexes, counted from 1.
    by_argument: Vec<(usize, Call)>,
}

impl Plan {
    pub fn new(commands: &CommandTable, calls: Option<Vec<Call>>, least: Reach) -> Self {
        let mut plan = Self { least: if calls.is_some() { least } else { Reach::Everything }, by_argument: Vec::new() };
        for call in calls.into_iter().flatten() {
            match &call.name {
                CommandName::Written(name) => plan.least = plan.least.max(reach_of(commands, name, &call)),
                &CommandName::Argument(index) => plan.by_argument.push((index, call)),
            }
        }
        if plan.by_argument.len() > MOST_BY_ARGUMENT { Self::new(commands, None, least) } else { plan }
    }

    /// Whether some request needs only its declared keys.
    pub fn may_run_beside_others(&self) -> bool {
        self.least == Reach::Declared
    }

    /// `request` is that of the script command, with `keys` declared keys.
    #[inline]
    pub fn reach(&self, commands: &CommandTable, request: &Request, keys: usize) -> Reach {
        let named = |(index, call): &(usize, Call)| {
            let name = request.get(index.saturating_add(2 + keys)).filter(|_| *index > 0)?;
            Some(reach_of(commands, name, call))
        };
        self.by_argument.iter().filter_map(named).fold(self.least, Reach::max)
    }
}

fn reach_of(commands: &CommandTable, name: &[u8], call: &Call) -> Reach {
    let Some(command) = commands.called(name) else { return Reach::Declared };
    let family = command.subcommands.iter().map(|&id| &commands[id]).chain([command]);
    family.map(|command| reach_of_command(command, call)).max().unwrap_or_default()
}

fn reach_of_command(command: &Command, call: &Call) -> Reach {
    let is_declared = |spec: &crate::command::KeySpec| match (spec.start, spec.find) {
        _ if spec.usage.contains(KeyUse::INCOMPLETE) => false,
        (Start::Index(first), Find::Range { last, step, .. }) => {
            let last = usize::try_from(last).map_or(call.known_arguments().max(first) + step, |last| first + last);
            (first..=last).step_by(step).all(|index| call.is_declared(index))
        }
        _ => false,
    };
    let publishes_elsewhere = command.channels == Some(Channels::First) && !call.is_declared(1);
    match () {
        _ if command.has(Flags::NOSCRIPT) => Reach::Declared,
        _ if command.has(Flags::EVERYTHING) => Reach::Everything,
        _ if publishes_elsewhere || !command.keys.iter().all(is_declared) => Reach::AnyKey,
        _ => Reach::Declared,
    }
}
