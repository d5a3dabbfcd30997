//! One user's rules: whether it is on, its passwords, and its selectors.

use redshank_config::{Config, Secret};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::selector::{SYNTAX, Selector};
use crate::{Error, command::CommandTable};

#[derive(Clone)]
pub struct User {
    pub(crate) enabled: bool,
    pub(crate) no_password: bool,
    /// SHA-256 digests, in hexadecimal.
    pub(crate) passwords: Vec<String>,
    /// A command is allowed if any one of these allows all of it. The first is the user's own.
    pub(crate) selectors: Vec<Selector>,
    /// Its own selector allows everything, so there is nothing to check.
    pub(super) is_unrestricted: bool,
}

pub(crate) enum RuleError {
    Invalid { rule: Vec<u8>, cause: &'static str },
    Unclosed(Vec<u8>),
}

impl RuleError {
    /// The reply for the client who sent the rule.
    pub fn reply(&self) -> Error {
        match self {
            Self::Invalid { rule, cause } => {
                Error::quoting("ERR Error in ACL SETUSER modifier '", rule, &format!("': {cause}"))
            }
            Self::Unclosed(rule) => {
                Error::quoting("ERR Unmatched parenthesis in acl selector starting at '", rule, "'.")
            }
        }
    }

    /// A rule that is not understood may be a password that lacks its `>`, so only command rules are quoted.
    pub fn without_secrets(&self) -> String {
        match self {
            Self::Invalid { rule, cause } if matches!(rule.first(), Some(b'+' | b'-')) => {
                format!("Error in applying operation '{}': {cause}", rule.escape_ascii())
            }
            Self::Invalid { cause, .. } => (*cause).into(),
            Self::Unclosed(_) => "Unmatched parenthesis in selector definition".into(),
        }
    }
}

fn digest(password: &[u8]) -> String {
    format!("{:x}", Sha256::digest(password))
}

fn checked_digest(text: &[u8]) -> Result<String, &'static str> {
    let is_digest = text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let cause = "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters";
    is_digest.then(|| String::from_utf8_lossy(text).into_owned()).ok_or(cause)
}

/// Between parentheses quotes have a meaning, and a word that ends in one would close them.
fn parenthesized(selector: &Selector) -> Vec<u8> {
    let protect = |rule: &[u8]| {
        let is_plain = !rule.ends_with(b")") && !rule.iter().any(|byte| b"\"'".contains(byte));
        if is_plain { rule.to_vec() } else { redshank_resp::words::quote(rule).into_bytes() }
    };
    let rules: Vec<_> = selector.describe().split(|&byte| byte == b' ').map(protect).collect();
    [b"(", &rules.join(&b' ')[..], b")"].concat()
}

impl User {
    /// A user who is off and may do nothing.
    pub(crate) fn new(config: &Config) -> Self {
        let selectors = vec![Selector::new(config)];
        Self { enabled: false, no_password: false, passwords: Vec::new(), selectors, is_unrestricted: false }
    }

    pub(crate) fn unrestricted() -> Self {
        let selectors = vec![Selector::unrestricted()];
        Self { enabled: true, no_password: true, passwords: Vec::new(), selectors, is_unrestricted: true }
    }

    /// The same user with this as its one password, or if that is empty with none needed.
    pub(super) fn requiring(self, password: &Secret) -> Self {
        let passwords = if password.is_empty() { Vec::new() } else { vec![digest(password.expose())] };
        Self { no_password: password.is_empty(), passwords, ..self }
    }

    pub(crate) fn is_valid_name(name: &[u8]) -> bool {
        !name.iter().any(|&byte| byte == 0 || byte.is_ascii_whitespace() || byte == 0x0b)
    }

    /// Whether it lets anyone in.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.enabled && self.no_password
    }

    pub fn has_no_password(&self) -> bool {
        self.no_password
    }

    pub(crate) fn accepts(&self, password: &[u8]) -> bool {
        let offered = digest(password);
        let is_known = self.passwords.iter().any(|known| known.as_bytes().ct_eq(offered.as_bytes()).into());
        self.enabled && (self.no_password || is_known)
    }

    /// Applies rules in order. A selector in parentheses may be spread over several of them.
    pub(crate) fn with_rules<'a>(
        mut self,
        mut rules: impl Iterator<Item = &'a [u8]>,
        config: &Config,
        commands: &CommandTable,
    ) -> Result<Self, RuleError> {
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend(rules.next().ok_or_else(|| RuleError::Unclosed(first.to_vec()))?);
            }
            self.apply(&rule, config, commands).map_err(|cause| RuleError::Invalid { rule, cause })?;
        }
        self.is_unrestricted = self.selectors[0].is_unrestricted();
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], config: &Config, commands: &CommandTable) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            // Payloads are always checked in full, so the two rules about that change nothing.
            (b"" | b"sanitize-payload" | b"skip-sanitize-payload", _) => {}
            (b"on", _) => self.enabled = true,
            (b"off", _) => self.enabled = false,
            (b"nopass", _) => (self.no_password, self.passwords) = (true, Vec::new()),
            (b"resetpass", _) => (self.no_password, self.passwords) = (false, Vec::new()),
            (b"reset", _) => *self = Self::new(config),
            (b"clearselectors", _) => self.selectors.truncate(1),
            (_, [b'>', password @ ..]) => self.add_password(digest(password)),
            (_, [b'#', text @ ..]) => self.add_password(checked_digest(text)?),
            (_, [b'<', password @ ..]) => self.remove_password(&digest(password))?,
            (_, [b'!', text @ ..]) => self.remove_password(&checked_digest(text)?)?,
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(config);
                for rule in redshank_resp::words::split(inner).map_err(|_| SYNTAX)? {
                    selector.apply(&rule, commands)?;
                }
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, commands)?,
        }
        Ok(())
    }

    fn add_password(&mut self, digest: String) {
        self.no_password = false;
        if !self.passwords.contains(&digest) {
            self.passwords.push(digest);
        }
    }

    fn remove_password(&mut self, digest: &str) -> Result<(), &'static str> {
        let index = self.passwords.iter().position(|known| known == digest);
        self.passwords.remove(index.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    pub(crate) fn flags(&self) -> Vec<&'static str> {
        [if self.enabled { "on" } else { "off" }].into_iter().chain(self.no_password.then_some("nopass")).collect()
    }

    /// Rules that would make this user from a new one.
    pub(super) fn describe(&self) -> Vec<u8> {
        let mut words: Vec<Vec<u8>> = self.flags().into_iter().map(Vec::from).collect();
        words.extend(self.passwords.iter().map(|digest| format!("#{digest}").into_bytes()));
        words.push(self.selectors[0].describe());
        words.extend(self.selectors[1..].iter().map(parenthesized));
        words.join(&b' ')
    }
}
