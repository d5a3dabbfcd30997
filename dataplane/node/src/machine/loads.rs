//! Replacing the data. Whatever the source, a load begins, adds keys while its generation is current, and ends.

use redshank_config::HostPort;

use super::Node;
use crate::{
    Action, Contents, Data, Era, Generation, HistoryId, Log, Moment, Offset, Point, Provenance, Refusal, Role, Source,
};

/// What a node has found in its files and its settings as it starts.
#[derive(Clone, Debug, Default)]
pub struct Found {
    /// The point that the dump names.
    pub point: Option<Point>,
    /// The data is from the log, which can go on where it ends.
    pub is_from_log: bool,
    pub recorded: Option<Provenance>,
    pub has_keys: bool,
    pub primary: Option<HostPort>,
}

impl Node {
    /// Makes way for other data. The caller adds keys for as long as [`Node::load`] gives this generation.
    pub fn begin_load(&mut self, source: Source, _: Moment) -> Result<Generation, Refusal> {
        match (source, self.load()) {
            (Source::Start, Some(load)) if self.is_starting() => return Ok(load),
            (Source::Start, _) => return Err(Refusal::Stale),
            (_, Some(_)) => return Err(Refusal::Loading),
            _ if self.leaving.is_some() => return Err(Refusal::Leaving),
            (Source::Admin | Source::Files { .. }, _) if self.policy.has_quorum => return Err(Refusal::Quorum),
            (Source::Admin, _) if !self.is_primary() => return Err(Refusal::NotPrimary),
            (Source::FullSync(link), _) => _ = self.upstream_of(link)?,
            (Source::Reload, _) => self.require_whole()?,
            (Source::Admin | Source::Files { .. }, _) => {}
        }
        let load = self.next_generation();
        match (source, self.contents().cloned()) {
            (Source::Reload, Some(contents)) => self.data = Data::Reloading(load, contents),
            _ => {
                self.give_up_data(matches!(source, Source::FullSync(_)));
                self.data = Data::Loading(load, source);
            }
        }
        if source != (Source::Files { clears: false }) {
            self.actions.push(Action::ClearData);
        }
        Ok(load)
    }

    /// All the keys have been added. Those of a full sync are at `point`.
    pub fn end_load(&mut self, load: Generation, point: Option<Point>, at: Moment) -> Result<(), Refusal> {
        match (self.data.clone(), point) {
            _ if self.load() != Some(load) || self.is_starting() => return Err(Refusal::Stale),
            (Data::Reloading(_, contents), _) => self.data = Data::Whole(contents),
            (Data::Loading(_, Source::FullSync(link)), Some(point)) => {
                // A member's load can outlast its link.
                self.bring_up(link).or_else(|refusal| self.policy.has_quorum.then_some(()).ok_or(refusal))?;
                self.adopt(point);
                self.actions.push(Action::RefreshDump);
            }
            _ => self.make_own(at),
        }
        self.actions.push(Action::WakeWaiters);
        Ok(())
    }

    /// The load has broken off. A replica waits for a full sync. A primary goes on with no keys, unless it was reading
    /// its own files and would then write over the only copy. One that was only adding to its keys keeps them all.
    pub fn fail_load(&mut self, load: Generation, at: Moment) {
        if self.load() != Some(load) || self.is_starting() {
            return;
        }
        if self.data == Data::Loading(load, Source::Files { clears: false }) && self.upstream().is_none() {
            self.make_own(at);
            return self.actions.push(Action::WakeWaiters);
        }
        let is_reload = matches!(self.data, Data::Reloading(..));
        let has_left_log = self.policy.keeps_log && matches!(self.data, Data::Loading(_, Source::Files { .. }));
        if (is_reload || has_left_log) && self.upstream().is_none() {
            return self.actions.push(Action::Abort);
        }
        if is_reload {
            self.give_up_data(false);
        }
        let was_admins = matches!(self.data, Data::Loading(_, Source::Admin));
        self.abandon_load();
        if self.is_primary() {
            self.make_own(at);
        }
        if was_admins {
            self.actions.push(Action::RefreshDump);
        }
    }

    /// The end of the first load, with which the node takes up the role that its settings give.
    pub fn start(&mut self, found: Found, at: Moment) -> Result<(), Refusal> {
        self.is_starting().then_some(()).ok_or(Refusal::Stale)?;
        let offset = found.point.as_ref().map_or(at.offset, |point| point.offset);
        match found.point {
            Some(point) => self.adopt(point),
            None => self.make_whole(false),
        }
        if found.is_from_log {
            self.log().id().into_iter().for_each(|id| self.log_has_base(id));
        }
        if self.role == Role::Unassigned {
            if let Some(recorded) = found.recorded.filter(|_| found.is_from_log) {
                let id = HistoryId::of_era(recorded.era, &mut self.rng);
                self.take_up(id);
            }
            // Keys with no era are from a server that ran alone.
            let has_run_alone = self.history.id.era() == Era(0) && found.has_keys;
            let recorded = found.recorded.filter(|recorded| recorded.was_primary);
            self.led = recorded.map(|recorded| recorded.era).or(has_run_alone.then_some(Era(0)));
        }
        match found.primary {
            Some(primary) => self.connect(primary, !self.policy.is_managed),
            None if self.is_primary() && self.policy.has_quorum => self.stand(false),
            // It may have served writes after that point before it stopped, so it must not reuse their offsets.
            None if self.is_primary() && self.is_streamed() => {
                let id = HistoryId::random(&mut self.rng);
                self.branch(id, offset);
                self.actions.push(Action::ReselectDatabase);
            }
            None => {}
        }
        Ok(())
    }

    /// Cuts all that is tied to the present data. A link is too, unless it is the one that brings the new.
    fn give_up_data(&mut self, is_for_link: bool) {
        let has_log = self.log().id().is_some();
        self.actions.extend((has_log || self.policy.has_quorum).then_some(Action::VoidWrites));
        self.actions.extend(has_log.then_some(Action::EndLog));
        self.actions.extend([Action::CancelSnapshots, Action::RestartStream(Offset(0), None)]);
        self.forget_history();
        self.data = Data::Empty;
        if let Role::Replica(upstream) = &mut self.role {
            upstream.is_trusted = !self.policy.is_managed;
            if !is_for_link {
                let (primary, is_trusted) = (upstream.primary.clone(), upstream.is_trusted);
                self.actions.push(Action::Disconnect);
                self.connect(primary, is_trusted);
            }
        }
    }

    pub(super) fn abandon_load(&mut self) {
        self.data = Data::Empty;
        self.actions.push(Action::ClearData);
    }

    /// The keys that are there now are all that there are. No file has them yet.
    pub(super) fn make_whole(&mut self, is_streamed: bool) {
        let log = if self.policy.keeps_log {
            Log::AwaitingBase { id: self.next_generation(), is_owed: true }
        } else {
            Log::Off
        };
        self.data = Data::Whole(Contents { is_streamed, log });
    }

    fn adopt(&mut self, point: Point) {
        self.make_whole(true);
        self.take_up(point.id);
        self.actions.push(Action::RestartStream(point.offset, Some(point.db)));
    }

    /// The data is whole, and in no history that another node knows.
    fn make_own(&mut self, at: Moment) {
        self.make_whole(false);
        if self.is_primary() && self.policy.is_managed {
            self.begin_era(at);
        }
    }
}
