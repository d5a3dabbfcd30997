//! Leader election on a Lease.
//!
//! A lease has run out when this process has seen it unchanged for its whole duration, so clocks need not agree.
//! A leader gives up sooner than that, so it has stopped before another can start.

use std::time::Duration;

use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta},
    jiff::Timestamp,
};
use kube::{Api, api::PostParams};
use tokio::{
    sync::watch,
    time::{Instant, MissedTickBehavior, interval, sleep, timeout, timeout_at},
};

const DURATION: Duration = Duration::from_secs(15);
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(2);
/// A leader that has not renewed the lease for this long has missed a turn.
const SILENCE: Duration = Duration::from_secs(4);
const GLANCE: Duration = Duration::from_secs(1);

/// What a process is to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duty {
    Wait,
    /// The leader may have died, and clients cannot wait until its lease has run out.
    StandIn,
    Lead,
}

pub struct Election {
    leases: Api<Lease>,
    name: String,
    candidate: Candidate,
    /// When the last claim that succeeded was begun.
    claimed_at: Instant,
}

impl Election {
    /// `identity` must be unique to this process.
    pub fn new(leases: Api<Lease>, name: String, identity: String) -> Self {
        Self { leases, name, candidate: Candidate { identity, last_change: None }, claimed_at: Instant::now() }
    }

    /// Returns once this process leads.
    pub async fn win(&mut self) {
        // One that has waited on a dead connection is followed at once.
        let mut turns = interval(RETRY);
        turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
        turns.tick().await;
        while !self.attempt().await {
            turns.tick().await;
        }
    }

    /// Wins and holds the lease, and tells of each change of duty. Returns if it has led, and no longer does.
    pub async fn campaign(&mut self, duty: &watch::Sender<Duty>) {
        while !self.attempt().await {
            let next = self.candidate.duty(Instant::now());
            duty.send_if_modified(|duty| std::mem::replace(duty, next) != next);
            sleep(GLANCE).await;
        }
        duty.send_replace(Duty::Lead);
        self.hold().await;
    }

    /// Renews the lease, and returns if that has failed for too long.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.claimed_at + GIVE_UP_AFTER;
            let renewal = async {
                sleep(RETRY).await;
                self.win().await;
            };
            if timeout_at(deadline, renewal).await.is_err() {
                return;
            }
        }
    }

    /// Frees the lease if this process holds it, so that the next leader need not wait.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.leases.get(&self.name).await?;
            if let Some(spec) = lease.spec.as_mut().filter(|spec| self.candidate.holds(spec)) {
                spec.holder_identity = None;
                self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(RETRY, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot free Lease {}, which will run out instead", self.name);
        }
    }

    async fn attempt(&mut self) -> bool {
        let started = Instant::now();
        match timeout(GIVE_UP_AFTER / 2, self.claim()).await {
            Ok(Ok(true)) => {
                self.claimed_at = started;
                return true;
            }
            Ok(Ok(false)) => {}
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => {}
            Ok(Err(error)) => tracing::warn!("cannot claim Lease {}: {error}", self.name),
            Err(_) => tracing::warn!("cannot claim Lease {}: the API server does not answer", self.name),
        }
        false
    }

    /// The write carries the version that was read, so of two claims only one succeeds.
    async fn claim(&mut self) -> kube::Result<bool> {
        let found = self.leases.get_opt(&self.name).await?;
        let current = found.as_ref().and_then(|lease| lease.spec.clone()).unwrap_or_default();
        let Some(spec) = self.candidate.claim(current, Instant::now(), Timestamp::now()) else { return Ok(false) };
        let params = PostParams::default();
        match found {
            Some(lease) => self.leases.replace(&self.name, &params, &Lease { spec: Some(spec), ..lease }).await?,
            None => {
                let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
                self.leases.create(&params, &Lease { metadata, spec: Some(spec) }).await?
            }
        };
        Ok(true)
    }
}

/// The rules of the election, with time as an argument.
struct Candidate {
    identity: String,
    /// The lease as it was last seen, and since when it has been so.
    last_change: Option<(LeaseSpec, Instant)>,
}

impl Candidate {
    fn holds(&self, lease: &LeaseSpec) -> bool {
        lease.holder_identity.as_ref() == Some(&self.identity)
    }

    /// While another holds the lease.
    fn duty(&self, now: Instant) -> Duty {
        let is_silent = self.last_change.as_ref().is_some_and(|(_, since)| now - *since >= SILENCE);
        if is_silent { Duty::StandIn } else { Duty::Wait }
    }

    /// The lease to write, unless another holds it.
    fn claim(&mut self, lease: LeaseSpec, now: Instant, clock: Timestamp) -> Option<LeaseSpec> {
        self.last_change.take_if(|(seen, _)| *seen != lease);
        let (_, since) = *self.last_change.get_or_insert_with(|| (lease.clone(), now));
        let clock = Some(MicroTime(clock));
        if self.holds(&lease) {
            return Some(LeaseSpec { renew_time: clock, ..lease });
        }
        let is_free = lease.holder_identity.as_deref().is_none_or(str::is_empty);
        let duration =
            lease.lease_duration_seconds.map_or(DURATION, |it| Duration::from_secs(it.unsigned_abs().into()));
        (is_free || now - since >= duration).then(|| LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            acquire_time: clock.clone(),
            renew_time: clock,
            lease_transitions: Some(lease.lease_transitions.map_or(0, |count| count.saturating_add(1))),
            ..lease
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidate(name: &str) -> Candidate {
        Candidate { identity: name.to_owned(), last_change: None }
    }

    #[test]
    fn a_lease_is_taken_only_after_a_full_duration_without_renewal() {
        let (mut a, mut b, start) = (candidate("a"), candidate("b"), Instant::now());
        let at = |second| start + Duration::from_secs(second);
        // The leader's clock is decades behind, which must not matter.
        let lease = a.claim(LeaseSpec::default(), at(0), Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(b.claim(lease.clone(), at(0), Timestamp::now()), None);

        let lease = a.claim(lease, at(14), Timestamp::from_second(14).unwrap()).unwrap();
        assert_eq!(b.claim(lease.clone(), at(16), Timestamp::now()), None);
        assert_eq!([19, 20].map(|second| b.duty(at(second))), [Duty::Wait, Duty::StandIn]);
        assert_eq!(b.claim(lease.clone(), at(30), Timestamp::now()), None);

        let lease = b.claim(lease, at(31), Timestamp::now()).unwrap();
        assert_eq!((lease.holder_identity.as_deref(), lease.lease_transitions), (Some("b"), Some(1)));
        assert_eq!(a.claim(lease, at(32), Timestamp::now()), None);
    }

    #[test]
    fn a_freed_lease_is_taken_at_once() {
        let held = candidate("a").claim(LeaseSpec::default(), Instant::now(), Timestamp::now()).unwrap();
        let freed = LeaseSpec { holder_identity: None, ..held };
        assert!(candidate("b").claim(freed, Instant::now(), Timestamp::now()).is_some());
    }
}
