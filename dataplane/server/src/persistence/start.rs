//! Which files a server starts from.

use redshank_node::{Found, Source};
use redshank_store::memory;

use super::{
    Persistence,
    aof::{self, Resumed, outdated},
    files,
    load::{Duplicate, Load, LoadError},
};

impl Persistence {
    /// Loads the data, on a thread that may block. A log that it came from is opened, so that it can go on.
    ///
    /// With `appendonly` and no AOF yet, the dump is loaded: to start empty would lose a restore.
    pub fn load_at_start(&self) -> Result<(Found, Option<Resumed>), LoadError> {
        let (runtime, settings) = (self.node.runtime, self.node.runtime.engine.settings());
        let load = runtime.blocking_exclusively(|held| Load::begin(self.node, held, Source::Start))?;
        let is_outdated = outdated::is_outdated(&settings);
        let is_from_log = settings.appendonly && !is_outdated && aof::load(&load)?;
        let point = if is_from_log { None } else { self.dumps.load(&load, Duplicate::Refuse)? };
        self.dumps.mark_saved();
        match (settings.appendonly, is_outdated) {
            (true, true) => outdated::set_aside(&settings)?,
            (false, true) => self.dumps.outdate_log(),
            (false, false) => outdated::warn_if_unused(&settings),
            (true, false) => {}
        }
        files::remove_leftovers(&settings.dbfilename);
        let resumed = is_from_log.then(|| Resumed::open(&settings)).transpose().map_err(LoadError::LogUnopened)?;
        memory::settle();
        Ok((Found { point, is_from_log, ..Found::default() }, resumed))
    }
}
