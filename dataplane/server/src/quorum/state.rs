//! The member, and what must be done around each of its inputs: it is shown the log before, and the engine follows it after.

use std::{net::IpAddr, sync::Arc};

use redshank_config::Config;
use redshank_engine::{Error, journal::Tip, random_hex, steady_millis};
use redshank_node::{Mark, Node as Machine, Offset, Stage};
use redshank_quorum::{Call, Charter, Epoch, Identity, Log, Member, MemberId, Name, Position, Term, Text, Time};

use super::{
    Claim, Quorum, RecordError,
    keeping::Keeper,
    names,
    record::{Pledge, Record},
    report::{Condition, Headline},
};
use crate::saving::{SaveError, Saved};

/// What the elector wants of a server that it has chosen.
#[derive(Clone, Copy)]
enum Order {
    Resume,
    Elect(Epoch),
}

pub struct State {
    pub is_on: bool,
    pub member: Member,
    /// The two settings, in milliseconds.
    pub lease: u64,
    timeout: u64,
    now: Time,
    /// A server that starts with no state first gives those that have some the time to make themselves known.
    may_found_from: Time,
    /// Until it knows its name, it cannot tell whether it is the member that its file speaks of.
    is_named: bool,
    inherited: Option<Pledge>,
    /// There is none while the data is not whole, or once the server is about to exit.
    tip: Option<Tip>,
    is_closed: bool,
    charter: Option<(Arc<str>, Charter)>,
    keeper: Keeper,
    order: Option<Order>,
    is_order_given: bool,
    /// The log with which it won a term that it has yet to open. It is none for a term that was forced.
    pub won: Option<(Term, Option<Position>)>,
    /// What the engine has been given.
    tenure: (u64, Option<Error>),
    unserved_since: Option<Time>,
    /// Writes have been waiting since then, with the agreement at this mark.
    waiting: Option<(Time, Mark)>,
    is_stalled: bool,
    /// The leader has had more since then, with this log at this offset.
    starved: Option<(Time, Offset)>,
    /// What was committed at two instants a lease apart. A member that lacks the earlier is behind.
    trail: (Time, [Offset; 2]),
    told: (Option<Term>, Option<Term>, bool),
    headline: Option<Headline>,
}

fn now() -> Time {
    Time(steady_millis())
}

fn new_member(name: Option<Name>, lease: u64) -> Member {
    let id = MemberId(u64::from_str_radix(&random_hex(16), 16).expect("they are hexadecimal digits"));
    Member::new(Identity { id, name: name.unwrap_or(Name("".into())) }, lease, now())
}

impl State {
    pub fn new(config: &Config) -> Self {
        Self {
            is_on: false,
            member: new_member(None, config.quorum_lease),
            lease: config.quorum_lease,
            timeout: config.quorum_timeout,
            now: now(),
            may_found_from: Time(0),
            is_named: false,
            inherited: None,
            tip: None,
            is_closed: false,
            charter: None,
            keeper: Keeper::new(),
            order: None,
            is_order_given: false,
            won: None,
            tenure: (0, None),
            unserved_since: None,
            waiting: None,
            is_stalled: false,
            starved: None,
            trail: <_>::default(),
            told: <_>::default(),
            headline: None,
        }
    }

    /// The file is rewritten at once, so that what it says of the last run cannot be taken for this one's.
    pub fn inherit(
        &mut self,
        config: &Config,
        record: Option<Record>,
        loaded: Claim,
        is_from_log: bool,
    ) -> Result<(), RecordError> {
        self.may_found_from = now() + self.lease;
        let Some(record) = record else { return Ok(()) };
        self.inherited = self.keeper.inherit(record, loaded, is_from_log);
        if self.inherited.is_none() {
            tracing::warn!(
                "The files may lack writes that this server has acknowledged, so it counts again once it has synced"
            );
        }
        let written = self.keeper.begin_save().map_or(Ok(()), |record| record.write(config));
        written.map_err(|error| RecordError::Io(Record::path(config), error))
    }

    pub fn configure(&mut self, config: &Config) {
        (self.lease, self.timeout) = (config.quorum_lease, config.quorum_timeout);
        self.member.set_lease(self.lease);
        self.learn_name(config, None);
    }

    pub fn learn_name(&mut self, config: &Config, seen_at: Option<IpAddr>) {
        let Some(name) = (self.is_on && !self.is_named).then(|| names::own(config, seen_at)).flatten() else {
            return;
        };
        let log = self.member.log().clone();
        self.member = match self.inherited.take() {
            Some(pledge) if pledge.name == name => Member::restore(pledge.saved, name, self.lease, now()),
            other => {
                other
                    .into_iter()
                    .for_each(|it| tracing::warn!("This server was {}, and is now a new member", it.name.0));
                self.keeper.renew();
                new_member(Some(name), self.lease)
            }
        };
        self.member.observe(now(), log);
        (self.is_named, self.is_order_given) = (true, false);
    }

    /// Goes on as a member that has no past.
    pub fn renew(&mut self, config: &Config) {
        self.replace_member();
        self.learn_name(config, None);
    }

    fn replace_member(&mut self) {
        self.member = new_member(Some(self.member.identity().name.clone()), self.lease);
        self.keeper.renew();
        (self.inherited, self.is_order_given, self.won, self.tip) = <_>::default();
    }

    pub fn leave(&mut self, config: &Config) {
        self.keeper.leave();
        let mut keeper = std::mem::take(&mut self.keeper);
        keeper.renew();
        *self = Self { keeper, ..Self::new(config) };
    }

    /// `epoch` is that of an election, if there has been one.
    pub fn stand(&mut self, epoch: Option<u64>) {
        self.order = Some(epoch.map_or(Order::Resume, |epoch| Order::Elect(Epoch(epoch))));
        self.is_order_given = false;
    }

    pub fn give_way(&mut self) {
        self.order = None;
        self.member.follow();
    }

    /// Tells whether the file is to be written.
    pub fn close(&mut self) -> bool {
        (self.is_closed, self.tip) = (true, None);
        self.is_named && self.keeper.close(&self.member)
    }

    /// The member, if it takes part now.
    pub fn voice(&mut self) -> Option<&mut Member> {
        (self.is_named && self.tip.is_some()).then_some(&mut self.member)
    }

    pub fn is_chosen(&self) -> bool {
        self.order.is_some()
    }

    pub fn is_serving(&self) -> bool {
        self.tenure.0 > self.now.0
    }

    /// A member that has this much of the log keeps up.
    pub fn lately_committed(&self) -> Offset {
        self.trail.1[0].min(self.member.committed())
    }

    /// `end` is that of the caller's log.
    pub fn hear_call(&mut self, call: &Call, end: Offset) {
        let Some(member) = self.voice() else { return };
        member.hear_call(call);
        let (own, is_leaders) = (member.log().end, member.promised() == call.term);
        if is_leaders {
            self.starved = (end > own).then(|| self.starved.filter(|it| it.1 == own).unwrap_or((self.now, own)));
        }
    }

    pub fn is_starved(&mut self) -> bool {
        let (own, lease) = (self.member.log().end, self.lease);
        self.starved.take_if(|(since, at)| *at == own && now() > *since + lease).is_some()
    }

    fn observe(&mut self, quorum: &Quorum, status: &Machine) {
        self.now = now();
        // What it acknowledged from here on might not be in its last files.
        let is_silent = self.is_closed || status.leaving().is_some_and(|it| it.stage >= Stage::SecuringLog);
        let Some(tip) = quorum.engine.journal.checkpoint().filter(|_| self.is_on && !is_silent) else {
            return self.tip = None;
        };
        if self.charter.as_ref().map(|(text, _)| text) != tip.charter.as_ref() {
            self.charter =
                tip.charter.clone().and_then(|text| Charter::from_text(text.as_bytes()).map(|it| (text, it)));
        }
        let charter = self.charter.as_ref().map(|(_, charter)| charter.clone());
        if self.member.log().shard().is_some_and(|old| Some(old) != charter.as_ref().map(|it| it.shard)) {
            self.replace_member();
        }
        self.keeper.follow(status);
        let stored = self.keeper.stored(&tip, charter.as_ref(), quorum.disk.aof.kept());
        self.member.observe(self.now, Log { charter, end: tip.end.offset(), stored });
        self.tip = Some(tip);
        self.note_win();
    }

    fn give_order(&mut self) {
        let is_time = self.member.roster().is_some() || self.now >= self.may_found_from;
        let order = self.order.filter(|_| !self.is_order_given && is_time);
        if let Some((order, member)) = order.zip(self.voice()) {
            match order {
                Order::Resume => member.resume(),
                Order::Elect(epoch) => member.elect(epoch),
            }
            self.is_order_given = true;
        }
    }

    fn note_win(&mut self) {
        if self.member.is_leading() && self.won.is_none_or(|(term, _)| term != self.member.promised()) {
            self.won = Some((self.member.promised(), Some(self.member.log().position())));
        }
    }

    fn review_stall(&mut self, agreed: Mark, last_write: Mark) {
        let since = self.waiting.filter(|it| it.1 == agreed).unwrap_or((self.now, agreed));
        self.waiting = (last_write > agreed).then_some(since);
        self.is_stalled = self.waiting.is_some_and(|(since, _)| self.now > since + self.timeout);
        if self.now >= self.trail.0 + self.lease {
            self.trail = (self.now, [self.trail.1[1], self.member.committed()]);
        }
    }

    fn lease_end(&mut self) -> u64 {
        let is_stalled = self.is_stalled;
        self.voice().and_then(|member| member.lease()).filter(|_| !is_stalled).map_or(0, |until| until.0)
    }

    /// Commands wait for a lease's time before they are refused.
    fn refusal(&mut self, is_serving: bool) -> Option<Error> {
        self.unserved_since = (self.is_chosen() && !is_serving).then(|| self.unserved_since.unwrap_or(self.now));
        let has_waited = self.unserved_since.is_some_and(|since| self.now >= since + self.lease);
        has_waited.then(|| Condition::of(self, false).refusal())
    }
}

impl Quorum {
    /// Gives the member an input, and carries out all that follows. It can be called on any thread.
    pub(super) fn with<R>(&self, input: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = self.briefly(&mut state, |state| {
            let result = input(state);
            state.give_order();
            result
        });
        let is_news = state.is_on && self.review(&mut state);
        drop(state);
        is_news.then(|| self.node.announce());
        result
    }

    /// The same, with only what cannot wait for the next tick: the commit, and the end of a lease.
    pub(super) fn briefly<R>(&self, state: &mut State, input: impl FnOnce(&mut State) -> R) -> R {
        state.observe(self, &self.node.status());
        let result = input(state);
        state.note_win();
        match &state.tip {
            // It is the copy of an asynchronous primary, which promises nothing.
            Some(tip) if tip.charter.is_none() => self.engine.watermark.agree(tip.end.mark()),
            Some(tip) => {
                if let Some((mark, took)) = self.engine.journal.pass_checkpoints(tip, state.member.committed()) {
                    self.engine.watermark.agree(mark);
                    state.is_serving().then(|| self.commit_seconds.observe(took.as_secs_f64()));
                }
            }
            None => {}
        }
        if state.tenure.0 != 0 && !state.member.is_leading() {
            state.tenure.0 = 0;
            self.engine.tenure.set(0, None);
        }
        result
    }

    /// Tells whether there is news for those who watch the server.
    fn review(&self, state: &mut State) -> bool {
        let (engine, status) = (self.engine, self.node.status());
        if state.is_named && state.tip.is_some() && state.keeper.review(&mut state.member) {
            self.saver.note_change();
        }
        let agreed = engine.watermark.commit().agreement.map(|it| it.reached).unwrap_or_default();
        state.review_stall(agreed, engine.journal.last_own_write());
        let until = state.lease_end();
        let tenure = (until, state.refusal(until > 0));
        engine.watermark.set_stalled(state.is_stalled || tenure.1.is_some());
        if tenure != state.tenure {
            engine.tenure.set(tenure.0, tenure.1.clone());
            state.tenure = tenure;
        }
        if state.next_step(&status).is_some() {
            self.steps.notify_one();
        }
        let told = state
            .voice()
            .map(|it| (it.call().map(|it| it.term), it.report().map(|it| it.promised), it.has_opened_term()));
        if std::mem::replace(&mut state.told, told.unwrap_or_default()) != state.told {
            self.news.send_replace(());
        }
        let headline = Headline::of(state);
        let before = state.headline.replace(headline.clone());
        headline.log_change(before.as_ref());
        before != Some(headline)
    }

    pub(super) fn save(&self) -> Saved {
        let (settings, record) = (self.engine.settings(), self.state.lock().keeper.begin_save());
        let outcome = match &record {
            Some(record) => record.write(&settings),
            None => Record::remove(&settings).map_err(std::io::Error::other),
        };
        if outcome.is_ok() {
            let state = &mut *self.state.lock();
            state.keeper.end_save(record, &mut state.member);
        }
        let outcome = outcome.map_err(|cause| SaveError::new(&Record::path(&settings), cause));
        if let (Err(cause), false) = (&outcome, self.saver.is_failing()) {
            tracing::warn!("This member may be unable to vote or to acknowledge for now: {cause}");
        }
        outcome
    }
}
