//! Decides whether a user may run a request.

use std::sync::Arc;

use redshank_resp::{Request, number::parse_int};
use redshank_store::DbIndex;

use super::{Account, User, selector::Selector};
use crate::{
    Context, Engine, Error, Result,
    command::{Category, Channels, Command, Flags},
    pubsub::Topic,
    stats::Count,
};

/// Why a request is refused. Of several selectors' reasons, the one that got furthest is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Denial<'a> {
    /// How many of the request's databases were looked at, and the one that did not pass.
    /// For the selected one, that is none and the command's name as it was sent.
    Database(usize, &'a [u8]),
    Command,
    /// The number of keys that passed, and the one that did not.
    Key(usize, &'a [u8]),
    Auth,
    Channel(usize, &'a [u8]),
}

impl Denial<'_> {
    pub fn reason(self) -> (&'static str, Count) {
        match self {
            Self::Database(..) => ("database", Count::DeniedDatabase),
            Self::Command => ("command", Count::DeniedCommand),
            Self::Key(..) => ("key", Count::DeniedKey),
            Self::Auth => ("auth", Count::DeniedAuth),
            Self::Channel(..) => ("channel", Count::DeniedChannel),
        }
    }

    /// What was refused.
    pub fn object(self, command: &Command) -> Vec<u8> {
        match self {
            Self::Database(_, name) | Self::Key(_, name) | Self::Channel(_, name) => name.to_vec(),
            Self::Command | Self::Auth => command.name.into(),
        }
    }

    /// Only the `verbose` text names the key or the channel.
    pub fn message(self, user: &[u8], command: &Command, verbose: bool) -> Vec<u8> {
        let noun = self.reason().0;
        let (before, after) = match self {
            Self::Command | Self::Auth => ("run the '".into(), "' command".into()),
            Self::Database(..) if !verbose => return b"No permissions to access database".into(),
            _ if !verbose => return format!("No permissions to access a {noun}").into(),
            Self::Database(..) => ("access database ".into(), String::new()),
            _ => (String::from("access the '"), format!("' {noun}")),
        };
        [b"User ", user, b" has no permissions to ", before.as_bytes(), &self.object(command), after.as_bytes()]
            .concat()
    }
}

fn forbidden_database<'a>(
    selector: &Selector,
    command: &Command,
    request: &Request<'a>,
    db: DbIndex,
) -> Option<Denial<'a>> {
    if selector.allows_database(None) {
        return None;
    }
    let uses_selected = match command.databases {
        Some(_) => !command.keys.is_empty(),
        None => {
            let is_about_data = command.categories.intersects(Category::KEYSPACE | Category::READ | Category::WRITE);
            is_about_data || (!command.keys.is_empty() && !command.has(Flags::PUBSUB))
        }
    };
    let is_forbidden = command.has(Flags::ALL_DBS) || (uses_selected && !selector.allows_database(Some(db.0.into())));
    let is_outside = |text| parse_int(text).is_some_and(|number| !selector.allows_database(Some(number)));
    let named =
        (1..).zip(command.databases.into_iter().flat_map(|named| named(request))).find(|(_, text)| is_outside(text));
    named
        .or(request.get(0).filter(|_| is_forbidden).map(|name| (0, name)))
        .map(|(place, name)| Denial::Database(place, name))
}

fn check_selector<'a>(
    selector: &Selector,
    command: &Command,
    request: &Request<'a>,
    db: DbIndex,
) -> Result<(), Denial<'a>> {
    if let Some(denial) = forbidden_database(selector, command, request, db) {
        return Err(denial);
    }
    if !command.has(Flags::NO_AUTH) && !selector.allows_command(command, request) {
        return Err(Denial::Command);
    }
    let (mut passed, mut denial) = (0, None);
    command.visit_keys(request, |key, usage| {
        denial = denial.or_else(|| (!selector.allows_key(key, usage)).then_some(Denial::Key(passed, key)));
        passed += 1;
    });
    let (count, are_patterns) = match command.channels {
        None => (0, false),
        Some(Channels::First) => (1, false),
        Some(channels) => (usize::MAX, channels == Channels::AllPatterns),
    };
    let mut channels = request.clone().skip(1).take(count).enumerate();
    let forbidden = channels.find(|(_, channel)| !selector.allows_channel(channel, are_patterns));
    denial.or(forbidden.map(|(passed, name)| Denial::Channel(passed, name))).map_or(Ok(()), Err)
}

impl User {
    pub(crate) fn check<'a>(&self, command: &Command, request: &Request<'a>, db: DbIndex) -> Result<(), Denial<'a>> {
        let mut furthest = None;
        for selector in &self.selectors {
            match check_selector(selector, command, request, db) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(Some(denial)),
            }
        }
        Err(furthest.unwrap_or(Denial::Command))
    }
}

impl Context<'_> {
    #[inline]
    pub(crate) fn check_permission(&self, command: &Command, request: &Request) -> Result {
        match self.denial(command, request) {
            None => Ok(()),
            Some(denial) => {
                Err(Error::quoting("NOPERM ", &denial.message(&self.session.account.name, command, false), ""))
            }
        }
    }

    /// Why the client may not run a request, if it may not. That is logged.
    #[inline]
    pub(crate) fn denial<'r>(&self, command: &Command, request: &Request<'r>) -> Option<Denial<'r>> {
        if self.session.user.is_unrestricted {
            return None;
        }
        let db = self.session.transaction.as_ref().map_or(self.session.db, |transaction| transaction.db);
        let denial = self.session.user.check(command, request, db).err().filter(|_| !self.acts_as_member(command))?;
        self.log_denial(denial, &self.session.account.name, command);
        Some(denial)
    }

    /// Whether this is a command by which the nodes of a cluster search together, and the user may already copy all the data
    /// and send slots. So the user of a cluster's nodes needs no rule that an older server would refuse.
    pub(crate) fn acts_as_member(&self, command: &Command) -> bool {
        let may_run = |selector: &Selector, name: &str| {
            self.engine
                .commands
                .named(name.as_bytes())
                .is_some_and(|it| selector.allows_command(it, &Request::default()))
        };
        matches!(command.name, "ft._share" | "ft._digest" | "ft._merge" | "ft._empty")
            && self.session.user.selectors.iter().any(|it| may_run(it, "psync") && may_run(it, "cluster|syncslots"))
    }

    /// Whether the client may run the current command and read any key with it, as SORT with BY or GET needs.
    pub fn may_read_any_key(&self) -> bool {
        let Some(command) = self.frame.command else { return true };
        let allows = |it: &Selector| it.reads_all_keys() && it.allows_command(command, &Request::default());
        self.session.user.selectors.iter().any(allows)
    }

    /// Fails unless the client may run the current command and read, or with `writes` change, all that an index can cover.
    pub(crate) fn check_index_access(&self, definition: &redshank_search::Definition, writes: bool) -> Result {
        let Some(command) = self.frame.command.filter(|_| !self.session.user.is_unrestricted) else { return Ok(()) };
        let allows = |it: &Selector| {
            it.allows_command(command, &Request::default())
                && it.allows_database(Some(0))
                && definition.prefixes.iter().all(|prefix| it.allows_prefix(prefix, writes))
        };
        if self.session.user.selectors.iter().any(allows) || self.acts_as_member(command) {
            return Ok(());
        }
        self.log_denial(Denial::Key(0, &definition.prefixes[0]), &self.session.account.name, command);
        Err(Error::fixed("NOPERM User does not have the required permissions to query the index"))
    }
}

impl Engine {
    /// Closes a user's clients that have a subscription which it may no longer have.
    pub(super) fn close_forbidden_subscribers(&self, account: &Arc<Account>, user: &User) {
        for topic in Topic::ALL.into_iter().filter(|_| !user.is_unrestricted) {
            for (name, peers) in self.pubsub.read(topic).iter() {
                if !user.selectors.iter().any(|selector| selector.allows_channel(name, topic == Topic::Pattern)) {
                    peers.iter().filter(|peer| peer.is_logged_in_to(account)).for_each(|peer| peer.kill());
                }
            }
        }
    }
}
