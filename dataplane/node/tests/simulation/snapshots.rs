//! Those who want a snapshot, and the one that runs.

use redshank_node::{Point, Purpose, Schedule, Ticket};

use crate::{
    log::Outcome,
    referee::{Fault, Keys, Sight, Violation},
    server::Server,
};

const PURPOSES: [Purpose; 5] = [Purpose::Base, Purpose::Dump, Purpose::Rewrite, Purpose::FullSync, Purpose::Backup];

struct Job {
    purpose: Purpose,
    keys: Keys,
    point: Option<Point>,
    steps_left: u8,
    is_cancelled: bool,
}

#[derive(Default)]
pub struct Snapshots {
    pub wants_dump: bool,
    pub wants_rewrite: bool,
    /// Its reader takes nothing, and never leaves.
    pub wants_backup: bool,
    pub last_save: Option<Outcome>,
    schedule: Schedule,
    tickets: [Option<Ticket>; PURPOSES.len()],
    job: Option<Job>,
}

impl Snapshots {
    pub fn cancel(&mut self, is_meant: impl Fn(Purpose) -> bool) {
        self.job.iter_mut().for_each(|job| job.is_cancelled |= is_meant(job.purpose));
    }

    pub fn is_saving(&self) -> bool {
        self.wants_dump || self.schedule.running() == Some(Purpose::Dump)
    }
}

impl Server {
    fn wants(&self, purpose: Purpose) -> bool {
        let log = self.node.log();
        match purpose {
            Purpose::Base => log.needs_base() && self.writer.may_rewrite(log.id()),
            Purpose::Rewrite => {
                let is_live = log.id().is_some() && !log.needs_base();
                self.snapshots.wants_rewrite && is_live && self.writer.may_rewrite(log.id())
            }
            Purpose::Dump => self.snapshots.wants_dump,
            Purpose::FullSync => self.has_applicants(),
            Purpose::Move | Purpose::Backup => self.snapshots.wants_backup,
        }
    }

    pub fn step_snapshots(&mut self) {
        for (index, purpose) in PURPOSES.into_iter().enumerate() {
            let (is_wanted, Snapshots { schedule, tickets, .. }) = (self.wants(purpose), &mut self.snapshots);
            tickets[index].take_if(|_| !is_wanted).into_iter().for_each(|ticket| schedule.withdraw(ticket));
            let ticket = is_wanted.then(|| *tickets[index].get_or_insert_with(|| schedule.ask(purpose)));
            if ticket.is_some_and(|ticket| schedule.start(ticket, &self.node)) {
                tickets[index] = None;
                return self.begin_snapshot(purpose);
            }
        }
        let is_free = self.snapshots.job.is_none() && !self.node.is_starting();
        if self.referee.fault == Some(Fault::SaveIgnoresLoad) && self.snapshots.wants_dump && is_free {
            return self.begin_snapshot(Purpose::Dump);
        }
        self.step_job();
    }

    fn begin_snapshot(&mut self, purpose: Purpose) {
        self.referee.tell(format_args!("  {}: a snapshot for {purpose:?}", self.index));
        self.referee.require(!self.is_half_loaded, Violation::HalfLoadedDataRead);
        let (keys, point, steps_left) = (self.keys.clone(), self.point(), self.rng.u8(1..4));
        self.snapshots.job = Some(Job { purpose, keys, point, steps_left, is_cancelled: false });
        match purpose {
            Purpose::Base | Purpose::Rewrite => {
                self.snapshots.wants_rewrite = false;
                self.begin_rewrite();
            }
            Purpose::Dump => self.snapshots.wants_dump = false,
            Purpose::FullSync => self.grant_full_sync(),
            Purpose::Move | Purpose::Backup => self.snapshots.wants_backup = false,
        }
    }

    fn step_job(&mut self) {
        let Some(job) = &mut self.snapshots.job else { return };
        if job.purpose == Purpose::Backup {
            let may_wait = self.snapshots.schedule.waiting() == 0 && !job.is_cancelled;
            if may_wait || self.referee.fault == Some(Fault::ReaderSetsPace) {
                return;
            }
            self.referee.see(Sight::SpooledSnapshot);
        }
        let uses_disk = job.purpose != Purpose::FullSync;
        job.steps_left -= u8::from(!(uses_disk && self.disk.is_stalled));
        let outcome = match job.steps_left {
            _ if job.is_cancelled => Outcome::Cancelled,
            _ if uses_disk && self.disk.is_failing => Outcome::Failed,
            0 => Outcome::Written,
            _ => return,
        };
        let Some(Job { purpose, keys, point, .. }) = self.snapshots.job.take() else { return };
        self.snapshots.schedule.finish();
        match purpose {
            Purpose::Base | Purpose::Rewrite => self.writer.end_snapshot(outcome),
            Purpose::Dump => {
                self.snapshots.last_save = Some(outcome);
                if outcome == Outcome::Written {
                    self.disk.dump = Some((keys, point));
                }
            }
            Purpose::FullSync => self.end_full_sync(outcome == Outcome::Written),
            Purpose::Move | Purpose::Backup => {}
        }
    }
}
