//! Loaders, which add keys a few at a time, and the reload that waits for its files.

use redshank_config::HostPort;
use redshank_node::{Found, Generation, Point, Source};

use crate::{
    referee::{Fault, Keys, Sight, Violation},
    server::Server,
};

pub struct Loader {
    load: Generation,
    source: Source,
    /// All that there is once it has ended, and how many of those it has seen to.
    keys: Keys,
    added: usize,
    found: Found,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reload {
    Saving,
    Loading,
}

#[derive(PartialEq, Eq)]
pub enum Progress {
    Going,
    Loaded,
    Failed,
}

impl Server {
    pub fn load_at_start(&mut self, primary: Option<HostPort>) {
        let log = self.disk.log.as_ref().filter(|_| self.node.policy().keeps_log).map(|log| (log.keys(false), None));
        let is_from_log = log.is_some();
        let (keys, point) = log.or(self.disk.dump.clone()).unwrap_or_default();
        let found = Found { point, is_from_log, recorded: self.disk.era, has_keys: !keys.is_empty(), primary };
        let loader = self.begin_load(Source::Start, keys, None).expect("a new node takes its first load");
        self.loaders.push(Loader { found, ..loader });
    }

    pub fn begin_load(&mut self, source: Source, keys: Keys, point: Option<Point>) -> Option<Loader> {
        let load = self.change(|node, at| node.begin_load(source, at)).ok()?;
        self.referee.tell(format_args!("  {}: loads {} keys from {source:?}", self.index, keys.len()));
        self.is_half_loaded = true;
        let (added, keys) = (self.keys.len(), [self.keys.clone(), keys].concat());
        Some(Loader { load, source, keys, added, found: Found { point, ..Found::default() } })
    }

    /// An admin load, or DEBUG RELOAD NOSAVE.
    pub fn load(&mut self, source: Source) {
        let keys = match source {
            Source::Admin => (0..self.rng.u8(..12)).map(|_| self.rng.u64(..)).collect(),
            _ => self.disk.dump.clone().unwrap_or_default().0,
        };
        let loader = self.begin_load(source, keys, None);
        self.loaders.extend(loader);
    }

    pub fn step_loader(&mut self) {
        if let Some(index) = self.rng.choice(0..self.loaders.len()) {
            let mut loader = self.loaders.swap_remove(index);
            let breaks = self.disk.is_failing && loader.source != Source::Start && self.rng.u8(..4) == 0;
            match if breaks { self.break_load(&loader) } else { self.advance(&mut loader, true) } {
                Progress::Going => self.loaders.push(loader),
                _ if loader.source == Source::Reload => self.reload = None,
                _ => {}
            }
        }
    }

    pub fn break_load(&mut self, loader: &Loader) -> Progress {
        let is_current = self.node.load() == Some(loader.load);
        self.referee.see(if is_current { Sight::BrokenLoad } else { Sight::StaleLoad });
        self.change(|node, at| node.fail_load(loader.load, at));
        if is_current {
            self.exit.excuse();
        }
        if is_current && loader.source == (Source::Files { clears: false }) && self.node.upstream().is_none() {
            // It was only adding keys, so it has lost none.
            self.referee.require(self.keys == loader.keys[..loader.added], Violation::DataLost);
            (self.is_half_loaded, self.writer.is_promised) = (false, self.node.policy().keeps_log);
            return Progress::Failed;
        }
        let has_left_log = matches!(loader.source, Source::Files { .. }) && self.node.policy().keeps_log;
        if is_current && (loader.source == Source::Reload || has_left_log) && self.node.is_primary() {
            // The files are all that is left of the data, so nothing may be written over them.
            self.referee.require(self.exit.is_gone, Violation::DataLost);
        }
        Progress::Failed
    }

    pub fn advance(&mut self, loader: &mut Loader, may_end: bool) -> Progress {
        let rest = &loader.keys[loader.added..];
        if rest.is_empty() {
            return if may_end { self.end_load(loader) } else { Progress::Going };
        }
        if self.node.load() != Some(loader.load) && self.referee.fault != Some(Fault::StaleLoaderGoesOn) {
            return self.break_load(loader);
        }
        let step = &rest[..rest.len().min(1 + loader.keys.len() / 4)];
        self.keys.extend(step);
        loader.added += step.len();
        Progress::Going
    }

    fn end_load(&mut self, Loader { load, source, keys, found, .. }: &Loader) -> Progress {
        let ended = self.change(|node, at| match source {
            Source::Start => node.start(found.clone(), at),
            _ => node.end_load(*load, found.point.clone(), at),
        });
        if ended.is_err() {
            self.referee.see(Sight::StaleLoad);
            return Progress::Failed;
        }
        self.referee.require(self.keys == *keys, Violation::CopiesDiffer);
        self.is_half_loaded = false;
        self.exit.excuse();
        match source {
            Source::Reload => self.referee.see(Sight::Reload),
            Source::Start => {
                self.disk.log.iter_mut().filter(|_| found.is_from_log).for_each(|log| log.sync());
                self.writer.start(self.node.log().id(), found.is_from_log);
            }
            _ => self.writer.is_promised = self.node.policy().keeps_log,
        }
        Progress::Loaded
    }

    pub fn ask_for_reload(&mut self) {
        if self.reload.is_none() && self.node.require_whole().is_ok() {
            (self.reload, self.snapshots.wants_dump) = (Some(Reload::Saving), true);
        }
    }

    pub fn step_reload(&mut self) {
        let is_waiting = self.snapshots.is_saving() && self.node.require_whole().is_ok();
        if self.reload != Some(Reload::Saving) || is_waiting {
            return;
        }
        let saved = self.disk.dump.clone().map(|(keys, _)| keys).filter(|keys| *keys == self.keys);
        let loader = saved.and_then(|keys| self.begin_load(Source::Reload, keys, None));
        self.reload = loader.is_some().then_some(Reload::Loading);
        self.loaders.extend(loader);
    }
}
