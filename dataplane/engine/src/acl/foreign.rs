//! The commands and categories that Redis 8.8 or Valkey 9.1 has, with its usual modules, and that Redshank lacks. A rule
//! may name one: it grants nothing here, and is kept so that the same users work on either server.

const COMMANDS: &str = "bf.debug bf.load bf.loadchunk bf.scandump cluster|migration module|load module|loadex module|unload \
    trimslots";
/// All the commands of a module begin with one of these, and a dot.
const MODULES: &str = "_ft cf cms ft json search tdigest timeseries topk ts";
const CATEGORIES: &str = "cms cuckoo json search tdigest timeseries topk";

fn is_among(names: &str, name: &[u8]) -> bool {
    names.split(' ').any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// For a command or a subcommand.
pub(crate) fn is_foreign_command(name: &[u8]) -> bool {
    let is_word = |text: &[u8]| text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_.|-".contains(byte));
    let is_of_module = |dot: usize| is_among(MODULES, &name[..dot]) && dot + 1 < name.len() && is_word(name);
    is_among(COMMANDS, name) || name.iter().position(|&byte| byte == b'.').is_some_and(is_of_module)
}

pub(super) fn is_foreign_category(name: &[u8]) -> bool {
    is_among(CATEGORIES, name)
}
