//! Ends a copy: stops the source's writes, catches up with every shard, and has the destination take over.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use redshank_proto::v1::CutOverMode;

use super::{
    attempt::Attempt,
    fault::Fault,
    layout::Shard,
    outlets::{Destination, Outlets, PATIENT},
    survey::Survey,
};
use crate::transfer::{
    fence::Fence,
    intake::Call,
    source::{PATIENCE, Position},
};

const GLANCE: Duration = Duration::from_millis(5);

pub struct CutOver<'a> {
    attempt: &'a Arc<Attempt>,
    survey: Survey<'a>,
    shards: Vec<Shard>,
    fence: &'a mut Fence,
}

impl<'a> CutOver<'a> {
    /// After a failure, the caller lifts the fence.
    pub fn run(attempt: &'a Arc<Attempt>, mode: CutOverMode, fence: &'a mut Fence) -> Result<(), Fault> {
        let shards = attempt.shards.lock().clone();
        Self { attempt, survey: Survey::new(&attempt.copier), shards, fence }.carry_out(mode)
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
        match self.await_replicas() {
            Err(fault) if mode == CutOverMode::Force => tracing::warn!("The cut-over is forced past this: {fault}"),
            outcome => outcome?,
        }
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
        if stops_writes {
            // A replica that is stalled shows here, where it costs the source no writes.
            self.await_replicas()?;
        }
        self.survey.confirm(&self.shards)?;
        if stops_writes {
            self.stop_writes()?;
        }
        let (goals, started) = (self.positions()?, Instant::now());
        while !self.has_reached(&goals) {
            self.attempt.is_whole().then_some(()).ok_or(Fault::NotWhole)?;
            (started.elapsed() < PATIENCE).then_some(()).ok_or(Fault::Behind)?;
            std::thread::sleep(GLANCE);
        }
        Ok(goals)
    }

    fn await_replicas(&self) -> Result<(), Fault> {
        Outlets::new(self.attempt, PATIENT).call_each(|_| Some(Call::Replicate))
    }

    fn stop_writes(&mut self) -> Result<(), Fault> {
        let copier = &self.attempt.copier;
        let replicas = match &self.shards[..] {
            [Shard { primary, .. }] if primary.id.is_none() => self.survey.position(primary)?.replicas,
            shards => shards.iter().flat_map(|shard| &shard.replicas).map(|it| it.address.clone()).collect(),
        };
        copier.runtime.control.block_on(async {
            self.fence.raise_on_replicas(&replicas, &copier.source.node_access).await;
            for Shard { primary, .. } in &self.shards {
                let raised = self.fence.raise(&primary.address, copier.access_to(primary)).await;
                raised.map_err(Fault::at(&primary.address))?;
            }
            Ok(())
        })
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
