//! A deployment in memory, on which tests play out incidents through the builder, the planner and the reporter.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::{
    api::RedshankStatus,
    build::{self, Desired},
    manifest::Kind,
    names::Names,
    observe::{Answers, Health, Live, Member, Observed, SecretState},
    plan::{Situation, Step, plan},
    progress::{Progress, Reason},
    report,
};

pub fn names() -> Names {
    Names::of(&serde_json::from_value(json!({"name": "cache", "namespace": "shop", "uid": "u1"})).unwrap())
}

pub fn build(spec: Value, default_image: &str) -> Result<Desired, Progress> {
    build::desired(&names(), &serde_json::from_value(spec).unwrap(), default_image)
}

fn member(metadata: &Value, health: Health) -> Member {
    let metadata = serde_json::from_value(metadata.clone()).unwrap();
    Member { metadata, node: Some("node".into()), ip: None, pulled: health == Health::Serving, health }
}

pub struct World {
    pub default_image: &'static str,
    pub seen: Observed,
    pub status: RedshankStatus,
    /// The reasons of the events so far.
    pub events: Vec<String>,
    spec: Value,
    generation: i64,
    now: Timestamp,
}

impl World {
    pub fn new(spec: Value) -> Self {
        let (seen, status, events) = Default::default();
        Self { default_image: "redshank:1", seen, status, events, spec, generation: 1, now: Timestamp::UNIX_EPOCH }
    }

    pub fn serving(spec: Value) -> Self {
        let mut world = Self::new(spec);
        world.settle(Reason::WaitingForPod);
        world.start_pod(Health::Serving);
        world.settle(Reason::UpToDate);
        world
    }

    pub fn edit(&mut self, spec: Value) {
        self.spec = spec;
        self.generation += 1;
    }

    pub fn pass_seconds(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
    }

    /// Does what the StatefulSet's controller and a kubelet would.
    pub fn start_pod(&mut self, health: Health) {
        let mut metadata = self.stateful_set().body["spec"]["template"]["metadata"].clone();
        metadata["uid"] = format!("pod-{}", self.generation).into();
        self.seen.answers = (health == Health::Serving).then(|| Ok(Answers::default()));
        self.seen.pod = Some(member(&metadata, health));
    }

    pub fn pod(&mut self) -> &mut Member {
        self.seen.pod.as_mut().unwrap()
    }

    pub fn answers(&mut self) -> &mut Answers {
        self.seen.answers.as_mut().unwrap().as_mut().unwrap()
    }

    pub fn stateful_set(&mut self) -> &mut Live {
        self.seen.objects.get_mut(&(Kind::StatefulSet, names().shard())).unwrap()
    }

    /// Plans a step, reports it and takes it.
    pub fn reconcile(&mut self) -> Step {
        let Self { status, seen, .. } = &*self;
        let desired = &build(self.spec.clone(), report::pinned_image(status, seen).unwrap_or(self.default_image));
        let situation =
            Situation { names: &names(), generation: Some(self.generation), status, desired, seen, now: self.now };
        let step = plan(&situation);
        let progress = match &step {
            Step::Hold(progress) => progress.clone(),
            _ => Progress::new(Reason::Applying, ""),
        };
        let next = report::status(&situation, &step, &progress);
        self.events.extend(report::events(status, &next, &progress).into_iter().map(|event| event.reason));
        self.status = next;
        self.take(&step);
        step
    }

    /// Reconciles until the operator holds, which must be for `reason`. Returns the message.
    #[track_caller]
    pub fn settle(&mut self, reason: Reason) -> String {
        for _ in 0..10 {
            if let Step::Hold(progress) = self.reconcile() {
                assert_eq!(progress.reason, reason, "{}", progress.message);
                return progress.message;
            }
        }
        panic!("the operator never comes to rest");
    }

    /// Asserts that the very next step changes nothing, for `reason`. Returns the message.
    #[track_caller]
    pub fn holds(&mut self, reason: Reason) -> String {
        match self.reconcile() {
            Step::Hold(progress) if progress.reason == reason => progress.message,
            other => panic!("expected to hold for {reason:?}, but the step is {other:?}"),
        }
    }

    fn take(&mut self, step: &Step) {
        match step {
            Step::Hold(_) | Step::Announce(_) => {}
            Step::Generate(secrets) => {
                for source in secrets {
                    let metadata = serde_json::from_value(names().metadata(&source.name)).unwrap();
                    let slot = if source.key == "token" { &mut self.seen.token } else { &mut self.seen.password };
                    *slot = Some(SecretState { metadata, has_value: true });
                }
            }
            Step::Publish(changes) => {
                for change in changes {
                    let metadata = serde_json::from_value(change.body["metadata"].clone()).unwrap();
                    let live = Live { metadata, body: change.body.clone() };
                    self.seen.objects.insert((change.kind, change.name.clone()), live);
                }
            }
            Step::TryImage { pod, .. } => self.seen.trial = Some(member(&pod.body["metadata"], Health::Starting)),
            Step::EndTrial => self.seen.trial = None,
            Step::Restart { .. } => (self.seen.pod, self.seen.answers) = (None, None),
        }
    }
}
