//! A shard's *deeds*: what its quorum's log says of the slots that it has moved. They overrule the bus, whose claims can be
//! late or out of date.
//!
//! A source logs that a handover is in doubt before it commits, and only the target's shard can end that. A target logs that
//! it has taken the slots before it claims them. So whoever leads either shard next knows what its predecessor has done.

use std::{collections::VecDeque, fmt};

use redshank_engine::{Engine, Held, journal::Topic};
use redshank_store::SlotSet;

use super::record::Record;

/// A source that asks about an earlier move is answered by the slots alone.
const REMEMBERED_MOVES: usize = 64;

#[derive(Clone, Default, PartialEq)]
pub struct Deeds {
    taken: SlotSet,
    given: SlotSet,
    /// The names of the last moves to this shard.
    accepted: VecDeque<String>,
    pub doubts: Vec<Doubt>,
}

#[derive(Clone, PartialEq)]
pub struct Doubt {
    pub record: Record,
    /// The target's, which may outlive the target.
    pub shard: String,
}

impl Deeds {
    pub fn read(engine: &Engine) -> Self {
        engine.journal.note(Topic::Slots).and_then(|text| Self::parse(&text)).unwrap_or_default()
    }

    /// Logs a change, on a primary under a quorum, and has the engine follow.
    pub fn change(held: &mut Held, change: impl FnOnce(&mut Self)) {
        let before = Self::read(held.engine);
        let mut deeds = before.clone();
        change(&mut deeds);
        if deeds != before {
            held.set_note(Topic::Slots, |_| deeds.to_string());
        }
        held.overrule_map(deeds.taken.with(&deeds.in_doubt()), deeds.given.with(&deeds.in_doubt()));
    }

    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(';');
        let (taken, given) = (SlotSet::parse(parts.next()?)?, SlotSet::parse(parts.next()?)?);
        let accepted = parts.next()?.split_whitespace().map(String::from).collect();
        let doubt = |part: &str| {
            let mut words = part.splitn(4, ' ').map(String::from);
            let (name, target, shard) = (words.next()?, words.next()?, words.next()?);
            Some(Doubt { record: Record { name, target, limit: 0, slots: SlotSet::parse(&words.next()?)? }, shard })
        };
        Some(Self { taken, given, accepted, doubts: parts.map(doubt).collect::<Option<_>>()? })
    }

    fn in_doubt(&self) -> SlotSet {
        self.doubts.iter().fold(SlotSet::default(), |all, doubt| all.with(&doubt.record.slots))
    }

    /// The slots that this shard claims again whenever the bus says that they are another's.
    pub fn owned(&self) -> SlotSet {
        self.taken.without(&self.in_doubt())
    }

    pub fn given(&self) -> &SlotSet {
        &self.given
    }

    pub fn accept(&mut self, name: &str, slots: &SlotSet) {
        (self.taken, self.given) = (self.taken.with(slots), self.given.without(slots));
        self.accepted.truncate(REMEMBERED_MOVES - 1);
        self.accepted.push_front(name.into());
    }

    pub fn has_accepted(&self, name: &str, slots: &SlotSet) -> bool {
        self.accepted.iter().any(|known| known == name) || self.owned().overlaps(slots)
    }

    /// Ends a doubt, if there is one of that name.
    pub fn settle(&mut self, name: &str, is_given: bool) {
        for Doubt { record: Record { slots, .. }, .. } in self.doubts.extract_if(.., |it| it.record.name == name) {
            let (gaining, losing) =
                if is_given { (&mut self.given, &mut self.taken) } else { (&mut self.taken, &mut self.given) };
            (*gaining, *losing) = (gaining.with(&slots), losing.without(&slots));
        }
    }

    /// Leaves these slots to the bus.
    pub fn waive(&mut self, slots: &SlotSet) {
        (self.taken, self.given) = (self.taken.without(slots), self.given.without(slots));
    }
}

impl fmt::Display for Deeds {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{};{};{}", self.taken, self.given, Vec::from(self.accepted.clone()).join(" "))?;
        for Doubt { record: Record { name, target, slots, .. }, shard } in &self.doubts {
            write!(f, ";{name} {target} {shard} {slots}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_in_doubt_are_not_claimed_until_the_target_has_declined() {
        let text = "0-9;20-29;first;second node shard 5-5 7-12";
        let mut deeds = Deeds::parse(text).unwrap();
        assert_eq!((deeds.to_string().as_str(), deeds.owned().to_string().as_str()), (text, "0-4 6-6"));
        let mut declined = deeds.clone();
        declined.settle("second", false);
        assert_eq!(declined.to_string(), "0-12;20-29;first");
        deeds.settle("second", true);
        assert_eq!(deeds.to_string(), "0-4 6-6;5-5 7-12 20-29;first");
        assert!(deeds.has_accepted("first", &SlotSet::default()) && !deeds.has_accepted("third", deeds.given()));
    }
}
