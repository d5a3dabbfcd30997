//! Makes the node follow the member: a candidate copies the highest log and becomes the primary, and a primary logs its
//! charters or steps back. Each step is chosen and taken with everything held, so no write comes between.

use redshank_config::HostPort;
use redshank_engine::{Held, journal::Topic};
use redshank_node::{Data, Node as Machine};
use redshank_quorum::{Charter, Name, Text};

use super::{Quorum, names, state::State};

pub enum Step {
    CatchUp(HostPort),
    /// Its load has broken off, and the log that it had is gone.
    StartAfresh,
    /// Its log has grown since it won, perhaps by other members.
    StandAgain,
    Lead(Charter),
    Amend(Charter),
    Withdraw,
}

impl State {
    pub(super) fn next_step(&mut self, status: &Machine) -> Option<Step> {
        if status.is_chosen() && *status.data() == Data::Empty && status.leaving().is_none() {
            return Some(Step::StartAfresh);
        }
        let won_with = self.won.and_then(|(_, position)| position);
        let member = self.voice().filter(|_| status.is_chosen() && status.require_whole().is_ok())?;
        match (status.is_primary(), member.is_leading()) {
            (true, _) if !member.has_opened_term() => Some(Step::Withdraw),
            (true, _) => member.next_charter().map(Step::Amend),
            (false, true) if won_with.is_some_and(|it| it != member.log().position()) => Some(Step::StandAgain),
            (false, true) => member.next_charter().map(Step::Lead),
            (false, false) => {
                let (source, present) = (member.source()?, status.link().map(|link| names::name_of(&link.primary)));
                let is_useful = present.is_some_and(|present| member.is_behind(&present));
                names::address_of(&source.0).filter(|_| !is_useful).map(Step::CatchUp)
            }
        }
    }
}

impl Quorum {
    /// Runs for ever.
    pub(super) async fn steer(&'static self) {
        loop {
            self.steps.notified().await;
            self.runtime.when_exclusive(|held| self.take_step(held)).await;
        }
    }

    fn take_step(&self, held: &mut Held) {
        let mut state = self.state.lock();
        let step = self.briefly(&mut state, |state| state.next_step(&self.node.status()));
        let mut has_begun_term = false;
        match step {
            Some(Step::CatchUp(source)) => {
                tracing::info!("Copying {source} before this server can lead, as it has a higher log");
                let _ = self.node.change(held, |machine, at| machine.catch_up(source, at));
            }
            Some(Step::StartAfresh) => {
                let was_member = state.member.roster().is_some();
                self.node.change(held, |machine, at| machine.start_afresh(was_member, at));
            }
            Some(Step::StandAgain) => {
                state.member.follow();
                state.member.resume();
            }
            Some(Step::Lead(charter)) => {
                self.engine.journal.seal();
                self.node.change(held, |machine, at| machine.lead(at)).expect("it is a candidate with whole data");
                tracing::info!("Leading the term {}", charter.term.to_text());
                self.append(held, &mut state, charter);
                if state.won.is_some_and(|(_, position)| position.is_none()) && self.engine.is_clustered() {
                    // What it knows of its shard's slots may be out of date, so the bus's word holds.
                    held.set_note(Topic::Slots, |_| "-".into());
                }
                has_begun_term = true;
            }
            Some(Step::Amend(charter)) => self.append(held, &mut state, charter),
            Some(Step::Withdraw) => self.node.change(held, |machine, at| machine.step_back(at)),
            None => {}
        }
        drop(state);
        self.with(|_| ());
        self.onlooker.get().filter(|_| has_begun_term).into_iter().for_each(|onlooker| onlooker(held));
    }

    pub(super) fn append(&self, held: &mut Held, state: &mut State, mut charter: Charter) {
        if state.member.roster().is_none_or(|roster| roster.members != charter.roster.members) {
            let names: Vec<_> = charter.roster.members.values().map(|Name(name)| &**name).collect();
            tracing::info!("The members are now {}", names.join(" "));
        }
        let begins_term = !state.member.has_opened_term();
        // A ping may have been added since the member last saw the log.
        held.set_note(Topic::Charter, |at| {
            (charter.at, charter.term_at) = (at, if begins_term { at } else { charter.term_at });
            charter.to_text()
        });
    }
}
