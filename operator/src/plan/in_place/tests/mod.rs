//! Restores in place, on a [`World`] whose servers hold data. Every reconcile is checked for what a client could see.

mod chaos;
mod incidents;

use std::collections::BTreeMap;

use redshank_proto::v1::{LastLoad, Role};
use serde_json::{Value, json};

use crate::{
    api::{InPlacePhase, RedshankBackup, RedshankRestore, RestoreStage},
    build::config::{self, LOAD_LINE},
    fixtures::{World, names},
    job::{Totals, Work, state::Outcome},
    names::Set,
    observe::Member,
    progress::Reason,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Data {
    Old,
    New,
    /// What a load that broke off has left.
    Partial,
}

struct Drill {
    world: World,
    /// By the name of the pod, as on a volume.
    data: BTreeMap<String, Data>,
    /// What each preserved backup holds, by its path.
    preserved: BTreeMap<String, Data>,
    /// A pod that has yet to get its primary's data.
    lagging: Option<String>,
}

fn archived(mut spec: Value) -> Value {
    spec["archive"] = json!({"destination": {"volume": {"claimName": "backups"}}});
    spec
}

fn an_instant() -> Value {
    json!({"until": "2027-01-05T09:30:00.25Z"})
}

impl Drill {
    /// With an archive, and the request `undo` for an instant in it.
    fn of(spec: Value) -> Self {
        let mut drill = Self::serving(archived(spec));
        drill.world.ask_for_restore("undo", an_instant());
        drill
    }

    fn serving(spec: Value) -> Self {
        let world = World::serving(spec);
        let mut drill = Self { world, data: BTreeMap::new(), preserved: BTreeMap::new(), lagging: None };
        drill.data = drill.servers().map(|pod| (pod.name().to_owned(), Data::Old)).collect();
        drill
    }

    fn servers(&self) -> impl Iterator<Item = &Member> {
        self.world.seen.pods.iter().filter(|(seat, _)| seat.set != Set::Sentinels).map(|(_, pod)| pod)
    }

    fn file_of(&self, pod: &Member) -> &str {
        self.world.applied.get(pod.uid()).map_or("", String::as_str)
    }

    fn is_open(&self, pod: &Member) -> bool {
        pod.running().is_some() && !config::has_lockout(self.file_of(pod))
    }

    fn stage(&self) -> Option<RestoreStage> {
        self.world.status.restore_run().map(|run| run.stage)
    }

    fn phase(&mut self, name: &str) -> Option<InPlacePhase> {
        self.world.restore(name).status.as_ref()?.phase
    }

    fn message(&mut self, name: &str) -> String {
        self.world.restore(name).condition(RedshankRestore::COMPLETE).unwrap().message.clone()
    }

    /// What every server has, if they agree.
    fn held(&self) -> Option<Data> {
        let first = *self.data.values().next()?;
        self.data.values().all(|data| *data == first).then_some(first).filter(|data| *data != Data::Partial)
    }

    #[track_caller]
    fn check(&self) {
        let starts_open = !self.world.seen.published_config(&names()).is_none_or(config::has_lockout);
        let is_open = starts_open || self.world.status.is_ready() || self.servers().any(|pod| self.is_open(pod));
        let is_abandoned = self.world.seen.abandoned_restore.is_some();
        assert!(!is_open || is_abandoned || self.held().is_some(), "open in {:?} with {:?}", self.stage(), self.data);
    }

    fn replicate(&mut self) {
        let primaries = self.world.seen.pods.iter().filter(|(_, pod)| pod.role() == Some(Role::Primary));
        for (primary, name) in Vec::from_iter(primaries.map(|(seat, pod)| (*seat, pod.name().to_owned()))) {
            let Some(data) = self.data.get(&name).copied() else { continue };
            let replicas = self.world.seen.members(primary.set).filter(|(_, pod)| pod.role() == Some(Role::Replica));
            for seat in Vec::from_iter(replicas.map(|(seat, _)| seat)) {
                if self.lagging == Some(names().pod(seat)) {
                    self.world.replication(seat).era = u64::MAX;
                } else {
                    self.world.replication(seat).era = self.world.replication(primary).era;
                    self.data.insert(names().pod(seat), data);
                }
            }
        }
    }

    /// One reconcile, and what the others do after it.
    #[track_caller]
    fn tick(&mut self) {
        self.world.reconcile();
        self.check();
        self.world.tend_pods();
        self.world.agree();
        self.replicate();
        self.world.tend_restores();
        self.world.pass_seconds(1);
    }

    fn running_work(&self) -> Option<Work> {
        self.world.seen.restore_job.as_ref().filter(|job| matches!(job.outcome, Outcome::Pending(_)))?;
        self.world.task.as_ref().map(|task| task.work.clone())
    }

    fn load(&mut self, pod: &str, token: &str, data: Data) {
        let last = LastLoad { token: token.to_owned(), is_whole: data != Data::Partial };
        self.world.says(names().seat(pod).unwrap()).last_load = Some(last);
        self.data.insert(pod.to_owned(), data);
    }

    /// A load fails anyway on a server that would refuse it. One that fails has loaded only its first primary.
    fn end_job(&mut self, mut succeeds: bool) {
        let Some(work) = self.running_work() else { return };
        if let Work::Restore { primaries, token, .. } = work {
            let path = self.world.task.as_ref().unwrap().place.path();
            let loaded = self.preserved.get(path).copied().unwrap_or(Data::New);
            for (index, target) in primaries.iter().enumerate() {
                let takes_it = self.servers().any(|pod| {
                    let is_primary = pod.ip == Some(target.ip) && pod.role() == Some(Role::Primary);
                    is_primary && pod.quorum().is_none() && self.file_of(pod).contains(LOAD_LINE)
                });
                succeeds &= takes_it;
                if takes_it {
                    let is_whole = succeeds || index + 1 < primaries.len();
                    self.load(&target.pod, &token, if is_whole { loaded } else { Data::Partial });
                }
            }
        }
        let (at, totals) = (self.world.now(), Some(Totals { keys: 7, bytes: 0 }));
        self.world.seen.restore_job.as_mut().unwrap().outcome =
            if succeeds { Outcome::Succeeded(totals) } else { Outcome::Failed { cause: "it is damaged".into(), at } };
        self.check();
    }

    fn end_backups(&mut self, condition: &str) {
        let due = self.world.seen.backups.iter().filter(|(_, backup)| !backup.has_ended());
        for name in Vec::from_iter(due.map(|(name, _)| name.clone())) {
            self.world.end_backup(&name, condition);
            let path = self.world.seen.backups[&name].spec.destination.join(&name).path().to_owned();
            self.preserved.insert(path, self.held().expect("half the data is preserved"));
        }
    }

    /// Goes on while Jobs and backups do as `works` says of them.
    #[track_caller]
    fn until_with(&mut self, works: impl Fn(&Self) -> bool, is_done: impl Fn(&mut Self) -> bool) {
        for _ in 0..400 {
            if is_done(self) {
                return;
            }
            let succeeds = works(self);
            self.end_job(succeeds);
            self.end_backups(if succeeds { RedshankBackup::COMPLETE } else { RedshankBackup::FAILED });
            self.tick();
        }
        panic!("it is stuck in {:?}: {:?}", self.stage(), self.world.status.conditions);
    }

    #[track_caller]
    fn reach(&mut self, stage: RestoreStage) {
        self.until_with(|_| true, |drill| drill.stage() == Some(stage));
    }

    #[track_caller]
    fn reach_load(&mut self) {
        self.until_with(|_| true, |drill| matches!(drill.running_work(), Some(Work::Restore { .. })));
    }

    /// Runs until every request has ended and the deployment is as its spec says. Returns what the servers hold.
    #[track_caller]
    fn finish_with(&mut self, works: impl Fn(&Self) -> bool) -> Data {
        self.tick();
        self.until_with(works, |drill| {
            drill.stage().is_none() && drill.world.seen.restores.iter().all(|it| it.has_ended())
        });
        let log = std::mem::take(&mut self.world.log);
        self.world.log = [log, self.world.run(Reason::UpToDate)].concat();
        assert!(self.world.status.is_ready() && self.world.seen.restore_job.is_none());
        assert!(self.servers().all(|pod| self.is_open(pod) && !self.file_of(pod).contains(LOAD_LINE)));
        self.held().unwrap()
    }

    #[track_caller]
    fn finish(&mut self) -> Data {
        self.finish_with(|_| true)
    }

    fn count(&self, start: &str) -> usize {
        self.world.log.iter().filter(|line| line.starts_with(start)).count()
    }
}
