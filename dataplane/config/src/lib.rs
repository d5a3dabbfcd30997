//! The server's settings. One declaration for each, under `settings/`, drives configuration files, command-line
//! options, CONFIG GET, SET and REWRITE, and the reference in the manual.
//!
//! No message made here quotes a value other than a size, so none can give away a secret.

mod change;
mod command_line;
mod mode;
mod reader;
mod reference;
mod revision;
mod rewrite;
mod setting;
mod settings;
mod start;
mod syntax;
mod text;
mod values;

pub use change::{Changed, SetError};
pub use command_line::{Question, question, without_secrets};
pub use mode::Mode;
pub use reader::{Origin, Problem, check, parse};
pub use reference::reference;
pub use revision::Revision;
pub use rewrite::{included_users, rewrite};
pub use setting::{Unused, is_secret};
pub use settings::Config;
pub use start::{LoadError, Loaded, load, read_password};
pub use text::{hidden_cause, lines, read_lines, read_text};
pub use values::*;
