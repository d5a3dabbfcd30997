//! Changes of the roster. Each waits until the last is committed, and keeps every two majorities overlapping.

use super::{MOST_MEMBERS, Member, leader::FEWEST_MEMBERS};
use crate::{Charter, Identity, Name, Roster};

/// Why the roster cannot be changed as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this server is not a primary with a majority; ask the primary, once it serves")]
    NotServing,
    #[error("another change of the members is not committed yet; try again")]
    InProgress,
    #[error("the shard has no member of that name")]
    Unknown,
    #[error("that member is the primary; switch over first")]
    IsLeader,
    #[error("a shard needs two members; add another first")]
    TooFew,
    #[error("too few of the other members answer; bring one back first")]
    NoMajority,
}

impl Member {
    /// The entry that removes a member for good. The caller appends it as it does [`Member::next_charter`].
    pub fn removal_of(&self, name: &Name) -> Result<Charter, Refusal> {
        self.settled_charter()?.roster.id_of(name).ok_or(Refusal::Unknown)?;
        self.exclusion_of(name)
    }

    /// The same, also for a name that is no member's now.
    pub fn exclusion_of(&self, name: &Name) -> Result<Charter, Refusal> {
        let charter = self.settled_charter()?;
        let mut roster = charter.roster.clone().without(name);
        roster.barred.insert(name.clone());
        match charter.roster.id_of(name) {
            id if id == Some(self.me.id) || *name == self.me.name => Err(Refusal::IsLeader),
            _ if roster.members.len() < FEWEST_MEMBERS => Err(Refusal::TooFew),
            _ => self.amend(charter, roster).ok_or(Refusal::NoMajority),
        }
    }

    /// The entry that lets a name which was removed be admitted again.
    pub fn pardon_of(&self, name: &Name) -> Result<Charter, Refusal> {
        let charter = self.settled_charter()?;
        let mut roster = charter.roster.clone();
        roster.barred.remove(name).then_some(()).ok_or(Refusal::Unknown)?;
        self.amend(charter, roster).ok_or(Refusal::NoMajority)
    }

    /// The next step towards counting a server that has synced.
    pub(super) fn admission(&self) -> Option<Charter> {
        let charter = self.settled_charter().ok()?;
        let is_outside = |it: &&Identity| charter.roster.members.get(&it.id) != Some(&it.name);
        let has_synced = |it: &&Identity| self.stored_by(it.id) > Some(charter.at);
        let known = [&self.me].into_iter().chain(self.recent().map(|report| &report.from));
        known
            .filter(is_outside)
            .filter(has_synced)
            .find_map(|it| self.amend(charter, self.step_towards(&charter.roster, it)?))
    }

    /// One that has a member's name takes its place. In an odd roster that takes two steps, and the majority stays as large.
    fn step_towards(&self, roster: &Roster, applicant: &Identity) -> Option<Roster> {
        let predecessor = roster.id_of(&applicant.name);
        let is_taken = predecessor == Some(self.me.id) || self.recent().any(|it| Some(it.from.id) == predecessor);
        if is_taken || roster.barred.contains(&applicant.name) {
            return None;
        }
        let vacated = roster.clone().without(&applicant.name);
        let filled = vacated.clone().with(applicant);
        (filled.members.len() <= MOST_MEMBERS).then(|| if roster.overlaps(&filled) { filled } else { vacated })
    }

    fn settled_charter(&self) -> Result<&Charter, Refusal> {
        let charter = self.established_charter().filter(|charter| self.backing_of(&charter.roster).is_some());
        let charter = charter.ok_or(Refusal::NotServing)?;
        (self.committed() > charter.at).then_some(charter).ok_or(Refusal::InProgress)
    }

    /// It is made only if the shard would go on serving.
    fn amend(&self, charter: &Charter, roster: Roster) -> Option<Charter> {
        let is_sound = charter.roster.overlaps(&roster) && self.backing_of(&roster).is_some();
        is_sound.then(|| Charter { at: self.log.end, roster, ..charter.clone() })
    }
}
