//! What it takes to go from one version of a configuration file to another.

use std::collections::BTreeMap;

use crate::reader::Reader;
use crate::setting::{Change, Known, Visibility};
use crate::{Config, Problem, text};

#[derive(Debug)]
pub struct Revision {
    /// All that the new version says.
    pub config: Config,
    /// The names and values that CONFIG SET would take.
    pub changes: Vec<(&'static str, Vec<u8>)>,
    /// The names of what differs and is read only at start.
    pub need_restart: Vec<&'static str>,
}

impl Revision {
    /// Compares the texts alone, so what the command line or a client has set stays unless the new text changes it.
    /// It opens no file, and so refuses `include`.
    pub fn between(old: &[u8], new: &[u8]) -> Result<Self, Vec<Problem>> {
        let (old, new) = (Reader::of_text(old).config, Reader::of_text(new));
        if !new.problems.is_empty() {
            return Err(new.problems);
        }
        let (config, mut changes, mut need_restart) = (new.config, Vec::new(), Vec::new());
        for setting in Known::all().map(|known| known.setting).filter(|it| it.get(&old) != it.get(&config)) {
            match setting.change {
                Change::Live => changes.push((setting.name, setting.get(&config))),
                Change::Fixed | Change::Protected => need_restart.push(setting.name),
            }
        }
        need_restart.extend((old.users != config.users).then_some("user"));
        need_restart.extend((old.rename_command != config.rename_command).then_some("rename-command"));
        Ok(Self { config, changes, need_restart })
    }

    /// The settings that a text names and that CONFIG SET can change, with the values that they have in `config`.
    pub fn named_in(text: &[u8], config: &Config) -> BTreeMap<&'static str, Vec<u8>> {
        let text = text::decode(text).unwrap_or_default();
        let first_words =
            text::lines(&text).filter_map(|line| line.trim_ascii_start().split(u8::is_ascii_whitespace).next());
        let settings = first_words.filter_map(Known::find).map(|(_, known)| known.setting);
        let live = settings.filter(|it| matches!(it.change, Change::Live) && it.visibility != Visibility::FileOnly);
        live.map(|setting| (setting.name, setting.get(config))).collect()
    }
}
