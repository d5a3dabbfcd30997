//! Moving data to another server.

mod keys;
mod line;

use redshank_engine::{
    InfoText,
    command::{Category, Command, family},
};

#[derive(Default)]
pub struct Migration {
    idle_lines: keys::IdleLines,
}

pub fn commands() -> Vec<Command> {
    family("generic", Category::empty(), [keys::declare()])
}

impl Migration {
    pub fn tick(&self) {
        self.idle_lines.close_old();
    }

    pub fn info(&self, text: &mut InfoText) {
        text.field("migrate_cached_sockets", self.idle_lines.count());
    }
}
