//! What a declaration says about one setting, and how its value gets in and out of a `Config`.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::LazyLock;

use crate::Config;
use crate::settings::{HONOURED, IGNORED, LACKING, Subject};
use crate::syntax::{AnySyntax, Parsed, Syntax};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Live,
    /// Only at start.
    Fixed,
    /// At run time only where `enable-protected-configs` allows.
    Protected,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visibility {
    Listed,
    Secret,
    /// CONFIG GET gives it only for its exact name.
    Hidden,
    /// Unknown to CONFIG.
    FileOnly,
}

/// The way to an honoured setting's field.
#[derive(Clone, Copy)]
pub struct Field {
    pub doc: &'static str,
    pub get: fn(&Config) -> Vec<u8>,
    pub set: fn(&mut Config, &[u8]) -> Parsed<()>,
}

#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    pub old_names: &'static [&'static str],
    /// The name that CONFIG REWRITE writes.
    pub written_name: &'static str,
    pub syntax: &'static dyn AnySyntax,
    pub default: &'static str,
    /// For a lacking feature, the values beside the default that do not ask for it.
    pub harmless: &'static [&'static str],
    pub change: Change,
    pub visibility: Visibility,
    pub field: Option<Field>,
}

/// Declares a setting that has no field.
pub const fn setting(name: &'static str, syntax: &'static dyn AnySyntax, default: &'static str) -> Setting {
    let (change, visibility) = (Change::Live, Visibility::Listed);
    Setting {
        name,
        old_names: &[],
        written_name: name,
        syntax,
        default,
        harmless: &[],
        change,
        visibility,
        field: None,
    }
}

impl Setting {
    pub const fn or(self, old_names: &'static [&'static str]) -> Self {
        Self { old_names, ..self }
    }

    /// For a setting that Valkey has renamed, and Redis has not.
    pub const fn written_by_old_name(self) -> Self {
        Self { written_name: self.old_names[0], ..self }
    }

    pub const fn harmless(self, harmless: &'static [&'static str]) -> Self {
        Self { harmless, ..self }
    }

    pub const fn fixed(self) -> Self {
        Self { change: Change::Fixed, ..self }
    }

    pub const fn protected(self) -> Self {
        Self { change: Change::Protected, ..self }
    }

    pub const fn secret(self) -> Self {
        Self { visibility: Visibility::Secret, ..self }
    }

    pub const fn hidden(self) -> Self {
        Self { visibility: Visibility::Hidden, ..self }
    }

    pub const fn file_only(self) -> Self {
        Self { visibility: Visibility::FileOnly, ..self }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain(self.old_names.iter().copied())
    }

    /// The value as CONFIG GET gives it.
    pub fn get(&self, config: &Config) -> Vec<u8> {
        match self.field {
            Some(field) => (field.get)(config),
            None => config.unused.0.get(self.name).cloned().unwrap_or_else(|| self.default.into()),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Support {
    Honoured,
    /// Accepted and without effect, for this reason.
    Inert(&'static str),
    /// Refused, for this reason, unless the value is harmless.
    DefaultOnly(&'static str),
}

/// A setting, with the support that its subject gives it.
#[derive(Clone, Copy)]
pub struct Known {
    pub setting: &'static Setting,
    pub support: Support,
}

impl Known {
    pub fn all() -> impl Iterator<Item = Self> {
        fn each(subjects: &'static [Subject], support: fn(&'static str) -> Support) -> impl Iterator<Item = Known> {
            subjects.iter().flat_map(move |subject| {
                subject.settings.iter().map(move |setting| Known { setting, support: support(subject.title) })
            })
        }
        let honoured = each(HONOURED, |_| Support::Honoured);
        honoured.chain(each(IGNORED, Support::Inert)).chain(each(LACKING, Support::DefaultOnly))
    }

    /// Finds a setting by any of its names in any case, and tells which name that was.
    pub fn find(name: &[u8]) -> Option<(&'static str, Self)> {
        static BY_NAME: LazyLock<HashMap<&str, Known>> = LazyLock::new(|| {
            Known::all().flat_map(|known| known.setting.names().map(move |name| (name, known))).collect()
        });
        let found = BY_NAME.get_key_value(str::from_utf8(name).ok()?.to_ascii_lowercase().as_str());
        found.map(|(name, known)| (*name, *known))
    }

    pub fn set(&self, config: &mut Config, text: &[u8]) -> Parsed<()> {
        let setting = self.setting;
        if let Some(field) = setting.field {
            return (field.set)(config, text);
        }
        let value = setting.syntax.normalize(text)?;
        if value == setting.default.as_bytes() {
            config.unused.0.remove(setting.name);
            return Ok(());
        }
        let harmless = setting.harmless.iter().any(|harmless| value.eq_ignore_ascii_case(harmless.as_bytes()));
        match self.support {
            Support::DefaultOnly(reason) if !harmless && setting.default.is_empty() => {
                Err(format!("{reason}; leave this unset"))
            }
            Support::DefaultOnly(reason) if !harmless => Err(format!("{reason}; leave this at '{}'", setting.default)),
            _ => {
                config.unused.0.insert(setting.name, value);
                Ok(())
            }
        }
    }
}

/// Tells whether the value of the setting with this name must be kept out of logs, SLOWLOG and MONITOR.
pub fn is_secret(name: impl AsRef<[u8]>) -> bool {
    let name = name.as_ref();
    name.eq_ignore_ascii_case(b"user")
        || name.eq_ignore_ascii_case(b"rename-command")
        || Known::find(name).is_some_and(|(_, known)| known.setting.visibility == Visibility::Secret)
}

/// The values of settings without effect, where they differ from the default. Only CONFIG reads them.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Unused(BTreeMap<&'static str, Vec<u8>>);

impl fmt::Debug for Unused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

/// Gathers the inert settings that were set, to report them in one notice for each reason.
#[derive(Default)]
pub struct Notices(BTreeMap<&'static str, Vec<&'static str>>);

impl Notices {
    pub fn note(&mut self, known: Known) {
        if let Support::Inert(reason) = known.support {
            let names = self.0.entry(reason).or_default();
            if !names.contains(&known.setting.name) {
                names.push(known.setting.name);
            }
        }
    }

    pub fn into_lines(self) -> Vec<String> {
        self.0.into_iter().map(|(reason, names)| format!("No effect, as {reason}: {}", names.join(", "))).collect()
    }
}

/// Parses into a field, whose type may be a narrower integer than the syntax's.
pub fn assign<S: Syntax, T>(syntax: &S, text: &[u8], field: &mut T) -> Parsed<()>
where
    T: Clone + TryFrom<S::Value> + TryInto<S::Value>,
{
    let value = syntax.amend(text, field.clone().try_into().unwrap_or_default())?;
    *field = T::try_from(value).map_err(|_| "argument is too large for this machine")?;
    Ok(())
}

pub fn show<S: Syntax, T: Clone + TryInto<S::Value>>(syntax: &S, field: &T) -> Vec<u8> {
    syntax.show(&field.clone().try_into().unwrap_or_default())
}
