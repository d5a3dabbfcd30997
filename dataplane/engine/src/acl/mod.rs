//! Users, what each may do, and the record of what they were refused.

mod certificate;
mod check;
mod file;
mod foreign;
mod log;
mod selector;
mod user;

use std::{collections::BTreeMap, sync::Arc};

pub(crate) use check::Denial;
pub(crate) use foreign::is_foreign_command;
pub(crate) use log::DenialLog;
use parking_lot::{Mutex, RwLock};
use redshank_config::{Config, Origin, Secret, UserLine};
pub use user::User;

use crate::{Context, Engine, command::CommandTable};

const DEFAULT: &[u8] = b"default";

/// A user's name, and its rules as they are now. Sessions hold on to it.
pub struct Account {
    pub name: Box<[u8]>,
    user: Mutex<Arc<User>>,
}

impl Account {
    pub fn user(&self) -> Arc<User> {
        self.user.lock().clone()
    }

    pub(crate) fn display_name(&self) -> String {
        String::from_utf8_lossy(&self.name).into_owned()
    }
}

type Users = BTreeMap<Box<[u8]>, User>;

pub struct Acl {
    /// It always has the default user.
    accounts: RwLock<BTreeMap<Box<[u8]>, Arc<Account>>>,
    pub(crate) log: Mutex<DenialLog>,
}

impl Acl {
    /// The users of the `user` lines or of `aclfile`. An error gives the file and the line.
    pub(crate) fn new(config: &Config, commands: &CommandTable) -> Result<Self, String> {
        let mut users = match &config.aclfile {
            Some(_) if !config.users.is_empty() => {
                return Err("aclfile: users are also defined by `user` lines; keep them in one place".into());
            }
            Some(path) => file::read(path, config, commands)?,
            None => {
                let lines = config.users.iter().map(|line| (line.origin.to_string(), line.words.clone()));
                file::define(lines, config, commands)?
            }
        };
        users.entry(DEFAULT.into()).or_insert_with(|| User::unrestricted().requiring(&config.requirepass));
        let account =
            |(name, user): (Box<[u8]>, User)| (name.clone(), Arc::new(Account { name, user: Mutex::new(user.into()) }));
        Ok(Self { accounts: RwLock::new(users.into_iter().map(account).collect()), log: Mutex::default() })
    }

    pub fn account(&self, name: &[u8]) -> Option<Arc<Account>> {
        self.accounts.read().get(name).cloned()
    }

    pub fn default_account(&self) -> Arc<Account> {
        self.account(DEFAULT).expect("the default user cannot be removed")
    }

    pub(crate) fn accounts(&self) -> Vec<Arc<Account>> {
        self.accounts.read().values().cloned().collect()
    }

    /// Each user as the words of a `user` line, from its name on.
    pub(crate) fn describe(&self) -> Vec<Vec<u8>> {
        self.accounts().iter().map(|account| [&account.name[..], &account.user().describe()].join(&b' ')).collect()
    }

    /// The `user` lines that a configuration needs, given the `included` ones of other files, which stay as they are.
    /// A default user that `requirepass` alone defines gets none, as a line would outrank a later password.
    pub(crate) fn lines(&self, config: &Config, included: Vec<UserLine>) -> Vec<UserLine> {
        let implied = User::unrestricted().requiring(&config.requirepass).describe();
        let line = |account: Arc<Account>| {
            let rules = account.user().describe();
            let is_needed = included.iter().all(|line| line.words[0] != *account.name)
                && (*account.name != *DEFAULT || rules != implied);
            let words = [&account.name[..]].into_iter().chain(rules.split(|&byte| byte == b' '));
            is_needed.then(|| UserLine { words: words.map(Vec::from).collect(), origin: Origin::default() })
        };
        let own: Vec<_> = self.accounts().into_iter().filter_map(line).collect();
        [included, own].concat()
    }

    /// Whether the user that a line names exists, and is what the line makes it.
    pub(crate) fn agrees_with(&self, line: &UserLine, config: &Config, commands: &CommandTable) -> bool {
        let defined = User::new(config).with_rules(line.words[1..].iter().map(Vec::as_slice), config, commands);
        self.account(&line.words[0])
            .zip(defined.ok())
            .is_some_and(|(account, it)| account.user().describe() == it.describe())
    }
}

/// These change users while the whole keyspace is held, so each is atomic and no two of them interleave.
impl Engine {
    pub(crate) fn set_user(&self, name: &[u8], user: User) {
        let user = Arc::new(user);
        let new = || Arc::new(Account { name: name.into(), user: Mutex::new(user.clone()) });
        let account = self.acl.accounts.write().entry(name.into()).or_insert_with(new).clone();
        *account.user.lock() = user.clone();
        self.advance_epoch();
        self.close_forbidden_subscribers(&account, &user);
    }

    /// Removes a user, and returns its account so that its clients can be closed.
    pub(crate) fn remove_user(&self, name: &[u8]) -> Option<Arc<Account>> {
        let account = self.acl.accounts.write().remove(name)?;
        *account.user.lock() = Arc::new(User::new(&self.settings()));
        self.advance_epoch();
        Some(account)
    }

    pub(crate) fn set_default_password(&self, password: &Secret) {
        self.set_user(DEFAULT, User::clone(&self.acl.default_account().user()).requiring(password));
    }

    /// Replaces all users with those of `aclfile`, unless it has a fault. Returns the accounts that are gone.
    pub(crate) fn load_acl_file(&self, path: &std::path::Path) -> Result<Vec<Arc<Account>>, String> {
        let settings = self.settings();
        let mut users = file::read(path, &settings, &self.commands)?;
        users.entry(DEFAULT.into()).or_insert_with(|| User::unrestricted().requiring(&settings.requirepass));
        let gone = self.acl.accounts().into_iter().filter(|account| !users.contains_key(&account.name));
        let removed = gone.filter_map(|account| self.remove_user(&account.name)).collect();
        users.into_iter().for_each(|(name, user)| self.set_user(&name, user));
        Ok(removed)
    }

    /// Says what is wrong with the text of an ACL file, as `LINE: cause`.
    pub fn check_acl_text(&self, text: &[u8]) -> Result<(), String> {
        let users = file::parse(text, "", &self.settings(), &self.commands);
        users.map(drop).map_err(|problem| problem.trim_start_matches(':').into())
    }

    pub(crate) fn save_acl_file(&self, path: &std::path::Path) -> std::io::Result<()> {
        file::write(path, &self.acl.describe())
    }
}

impl Context<'_> {
    /// Loads `aclfile` again, and closes the clients of the users that are gone. Everything must be held.
    pub fn reload_users(&mut self, path: &std::path::Path) -> Result<(), String> {
        self.engine.load_acl_file(path).map(|removed| self.close_clients_of(&removed))
    }

    pub(crate) fn close_clients_of(&mut self, accounts: &[Arc<Account>]) {
        for peer in self.engine.clients.all() {
            if accounts.iter().any(|account| peer.is_logged_in_to(account)) {
                self.close_client(&peer);
            }
        }
    }
}
