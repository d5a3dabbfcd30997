//! Ends a copy: stops the source's writes, catches up with every shard, and has the destination take over.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use redshank_proto::v1::CutOverMode;
use redshank_resp::Answer;

use super::{
    attempt::Attempt,
    fault::Fault,
    layout::{Server, Shard},
    outlets::{Destination, Outlets, PATIENT},
    survey::Survey,
};
use crate::transfer::{
    intake::Call,
    source::{FENCE, PATIENCE, Position},
};

const GLANCE: Duration = Duration::from_millis(5);

pub struct CutOver<'a> {
    attempt: &'a Arc<Attempt>,
    survey: Survey<'a>,
    shards: Vec<Shard>,
    /// The settings that have been changed, with their old values.
    undo: Vec<(Server, &'static str, String)>,
}

impl<'a> CutOver<'a> {
    /// After a failure the source takes writes again.
    pub fn run(attempt: &'a Arc<Attempt>, mode: CutOverMode) -> Result<(), Fault> {
        let shards = attempt.shards.lock().clone();
        let mut cut_over = Self { attempt, survey: Survey::new(&attempt.copier), shards, undo: Vec::new() };
        let outcome = cut_over.carry_out(mode);
        for (server, name, old) in cut_over.undo.iter().rev().filter(|_| outcome.is_err()) {
            if let Err(fault) = cut_over.survey.ask(server, &["CONFIG", "SET", name, old]) {
                tracing::warn!("Cannot set {name} back to {old} after a cut-over that failed: {fault}");
            }
        }
        outcome
    }

    fn carry_out(&mut self, mode: CutOverMode) -> Result<(), Fault> {
        let (attempt, engine) = (self.attempt, self.attempt.copier.runtime.engine);
        attempt.is_whole().then_some(()).ok_or(Fault::NotWhole)?;
        Destination::require_up(engine)?;
        let goals = match mode {
            CutOverMode::Force => None,
            mode => Some(self.catch_up(mode != CutOverMode::CatchUp)?),
        };
        let _still = attempt.gate.try_write_for(PATIENCE).ok_or(Fault::Behind)?;
        attempt.is_whole().then_some(()).ok_or(Fault::NotWhole)?;
        if let Some(goals) = &goals {
            // The links have gone on past their goals, and what they got may be the start of a reshard.
            self.require_unchanged(goals)?;
        }
        let mut outlets = Outlets::new(attempt, PATIENT);
        outlets.call_each(|_| Some(Call::Secure))?;
        Destination::require_up(engine)?;
        attempt.destination.require_current(engine)?;
        if let Some(goals) = &goals {
            // That can have taken long, and a source that has restarted takes writes again.
            self.require_unchanged(goals)?;
        }
        // A primary that has been released cannot go on, so a failure from here on begins the copy anew.
        outlets.call_each(|_| Some(Call::Release)).inspect_err(|_| attempt.end(Fault::DestinationChanged))?;
        attempt.copier.stop();
        Ok(())
    }

    /// Waits until the destination has all that the shards have, and gives those points.
    fn catch_up(&mut self, stops_writes: bool) -> Result<Vec<Position>, Fault> {
        let unlinked = self.attempt.progress.lock().iter().position(|shard| !shard.is_linked);
        unlinked.map_or(Ok(()), |shard| Err(Fault::Unlinked(self.shards[shard].primary.address.clone())))?;
        self.survey.confirm(&self.shards)?;
        if stops_writes {
            let shards = self.shards.clone();
            // A replica that is promoted later must not take writes either. One that is down cannot be told.
            for replica in shards.iter().flat_map(|shard| &shard.replicas) {
                self.fence(replica).unwrap_or_else(|fault| tracing::warn!("A replica of the source is left: {fault}"));
            }
            shards.iter().try_for_each(|shard| self.fence(&shard.primary))?;
        }
        let (goals, started) = (self.positions()?, Instant::now());
        while !self.has_reached(&goals) {
            self.attempt.is_whole().then_some(()).ok_or(Fault::NotWhole)?;
            (started.elapsed() < PATIENCE).then_some(()).ok_or(Fault::Behind)?;
            std::thread::sleep(GLANCE);
        }
        Ok(goals)
    }

    fn fence(&mut self, server: &Server) -> Result<(), Fault> {
        for (name, value) in FENCE {
            if let Answer::Array(pair) = self.survey.ask(server, &["CONFIG", "GET", name])?
                && let [_, Answer::Bulk(old)] = &pair[..]
            {
                self.undo.push((server.clone(), name, String::from_utf8_lossy(old).into_owned()));
            }
            self.survey.ask(server, &["CONFIG", "SET", name, value])?;
        }
        Ok(())
    }

    fn positions(&mut self) -> Result<Vec<Position>, Fault> {
        let position = |Shard { primary, .. }: &Shard| {
            let position = self.survey.position(primary)?;
            if position.is_primary { Ok(position) } else { Err(Fault::NotPrimary(primary.address.clone())) }
        };
        self.shards.iter().map(position).collect()
    }

    fn has_reached(&self, goals: &[Position]) -> bool {
        self.attempt.progress.lock().iter().zip(goals).all(|(shard, goal)| {
            shard.point.as_ref().is_some_and(|at| goal.id.as_ref() == Some(&at.id) && at.offset >= goal.offset)
        })
    }

    /// The same processes must still be the primaries of the same slots.
    fn require_unchanged(&mut self, goals: &[Position]) -> Result<(), Fault> {
        self.survey.confirm(&self.shards)?;
        let changed = self.positions()?.iter().zip(goals).position(|(now, goal)| now.id != goal.id);
        changed.map_or(Ok(()), |shard| Err(Fault::NotPrimary(self.shards[shard].primary.address.clone())))?;
        self.has_reached(goals).then_some(()).ok_or(Fault::Behind)
    }
}
