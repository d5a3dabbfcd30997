//! Answers a query: here alone, or in a cluster by asking the shards until each slot has been covered exactly once.
//!
//! A slot that is being moved key by key is read on its source and then on its target. Keys go only that way, so none is
//! missed, and one that is met twice counts once.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use redshank_resp::encode_request;
use redshank_search::{Data, Error, Findings, Limits, Outcome, Result, Task, Verb};
use redshank_store::{Slot, SlotSet};

use super::{Patience, share::Share};
use crate::cluster::{Custody, Health, Member, SlotMap};

const RETRY: Duration = Duration::from_millis(10);
/// The codes of errors that pass by themselves.
const PASSING: [&str; 8] =
    ["TRYAGAIN", "LOADING", "CLUSTERDOWN", "NOQUORUM", "READONLY", "MASTERDOWN", "BUSY", "REDIRECT"];
const OTHER_DEFINITION: &str = "NOINDEX This shard has another definition of the index";
const VERBS: [(&str, Verb); 5] = [
    ("SEARCH", Verb::Search),
    ("AGGREGATE", Verb::Aggregate),
    ("SPELLCHECK", Verb::Spellcheck),
    ("TAGVALS", Verb::TagValues),
    ("INFO", Verb::Info),
];
const CUSTODIES: [(&str, Custody); 3] =
    [("WHOLE", Custody::Whole), ("LEAVING", Custody::Leaving), ("ARRIVING", Custody::Arriving)];

/// Why another node has given no answer.
pub enum Unanswered {
    /// Its error reply.
    Refused(String),
    /// It could not be reached, which may pass.
    Unreachable(String),
}

/// A client's request.
pub(crate) struct Question<'r> {
    pub verb: Verb,
    pub index: &'r [u8],
    /// What follows the index's name.
    pub words: &'r [&'r [u8]],
}

impl Question<'_> {
    /// How long it waits for an index to read the keys that were there before it.
    fn wait(&self) -> Duration {
        if self.verb == Verb::Info { Duration::from_millis(50) } else { Duration::MAX }
    }
}

/// One attempt at a query, with one definition of its index.
struct Canvass<'q> {
    question: &'q Question<'q>,
    task: &'q Task,
    stamp: i64,
    map: Arc<SlotMap>,
    pending: SlotSet,
    /// Who has a slot by another node's word, for the next round only.
    leads: BTreeMap<Slot, String>,
    findings: Findings,
    /// Why a node has not answered.
    trouble: Option<String>,
}

impl Patience<'_, '_> {
    fn limits(&self) -> Limits {
        let settings = self.cx.settings();
        Limits {
            dialect: settings.search_default_dialect,
            timeout: Duration::from_millis(settings.search_timeout),
            search_results: settings.search_max_search_results,
            aggregate_results: settings.search_max_aggregate_results,
            expansions: settings.search_max_prefix_expansions,
            bytes: settings.search_max_query_memory,
        }
    }

    /// Also gives the stamp of the index's definition.
    pub fn parse(&self, question: &Question, dialect: Option<usize>) -> Result<(Task, i64)> {
        let catalog = self.cx.engine.catalog();
        let (index, limits) = (catalog.index(question.index)?, self.limits());
        self.cx.check_index_access(&index.definition, false).map_err(|error| Error::Unavailable(error.to_string()))?;
        let limits = Limits { dialect: dialect.unwrap_or(limits.dialect), ..limits };
        Ok((Task::parse(question.verb, index, question.words, &catalog, limits)?, catalog.stamp_of(&index.name)))
    }

    pub fn answer(&mut self, question: &Question) -> Result<(Task, Outcome)> {
        loop {
            let (mut task, stamp) = self.parse(question, None)?;
            self.allow(task.timeout);
            let seed = fastrand::u64(..);
            let outcome = match self.cx.engine.is_clustered() {
                true => self.canvass(question, &task, stamp).and_then(|findings| task.conclude(findings, self, seed)),
                false => self.catch_up(task.index(), question.wait()).and_then(|()| task.run(self, seed)),
            };
            match outcome {
                Err(Error::Changed) => self.pause()?,
                outcome => return outcome.map(|outcome| (task, outcome)),
            }
        }
    }

    /// Runs `FT._SHARE custody slots stamp milliseconds dialect verb index words…`.
    pub fn answer_for_another(&mut self, words: &[&[u8]]) -> Result<Vec<u8>> {
        fn named<T: Copy>(names: &[(&str, T)], word: &[u8]) -> Option<T> {
            names.iter().find(|(name, _)| name.as_bytes() == word).map(|it| it.1)
        }
        let request = || {
            let [custody, slots, stamp, millis, dialect, verb, index, words @ ..] = words else { return None };
            let [stamp, millis, dialect] = [stamp, millis, dialect].map(|word| redshank_resp::number::parse_int(word));
            let (question, slots) =
                (Question { verb: named(&VERBS, verb)?, index, words }, SlotSet::parse(str::from_utf8(slots).ok()?)?);
            Some((
                question,
                named(&CUSTODIES, custody)?,
                slots,
                stamp?,
                millis?.max(1) as u64,
                dialect?.clamp(1, 4) as usize,
            ))
        };
        let (question, custody, slots, stamp, millis, dialect) = request().ok_or_else(|| Error::new("syntax error"))?;
        self.allow(Duration::from_millis(millis));
        if self.cx.engine.catalog().stamp_of(question.index) != stamp {
            return Err(Error::Unavailable(OTHER_DEFINITION.into()));
        }
        let (task, _) = self.parse(&question, Some(dialect))?;
        self.share(&task, &slots, custody, question.wait())?.encode()
    }

    fn canvass(&mut self, question: &Question, task: &Task, stamp: i64) -> Result<Findings> {
        let (map, pending) = (self.cx.engine.slot_map(), Slot::all().collect());
        let mut it = Canvass {
            question,
            task,
            stamp,
            map,
            pending,
            leads: BTreeMap::new(),
            findings: Findings::default(),
            trouble: None,
        };
        loop {
            let (before, had_leads) = (it.pending.len(), !it.leads.is_empty());
            match (it.round(self), it.trouble.as_ref()) {
                (Err(Error::TimedOut), Some(trouble)) => return Err(Error::Unavailable(format!("TRYAGAIN {trouble}"))),
                (outcome, _) => outcome?,
            }
            if it.pending.is_empty() {
                return Ok(it.findings);
            }
            if it.pending.len() == before && (had_leads || it.leads.is_empty()) {
                self.leave_for_others()?;
                std::thread::sleep(RETRY);
            }
            if self.cx.engine.catalog().stamp_of(&task.index().name) != stamp {
                return Err(Error::Changed);
            }
            it.map = self.cx.engine.slot_map();
        }
    }

    fn leave_for_others(&mut self) -> Result {
        if self.cx.is_nested() {
            return Err(Error::new("A query that needs other shards cannot run in a transaction or a script"));
        }
        self.step_aside()
    }
}

impl Canvass<'_> {
    fn round(&mut self, patience: &mut Patience) -> Result {
        patience.pause()?;
        if self.map.health != Health::Up {
            return Err(Error::Unavailable("CLUSTERDOWN The cluster is down".into()));
        }
        let assigned = self.assign(patience.cx.session.reads_from_replica);
        for ((node, asked), share) in assigned.iter().zip(self.ask(patience, Custody::Whole, &assigned)?) {
            let Some(share) = share else { continue };
            self.accept(&share.covered, share.findings)?;
            for (lead, slots) in share.leads {
                let (slots, next) = (slots.without(&slots.without(asked)), self.place_of(&lead.node));
                match next.filter(|_| lead.is_moving) {
                    Some(target) => self.follow_move(patience, *node, target, slots)?,
                    None => self.leads.extend(slots.iter().map(|slot| (slot, lead.node.clone()))),
                }
            }
        }
        Ok(())
    }

    fn place_of(&self, id: &str) -> Option<u16> {
        self.map.members.iter().position(|member| member.id == id).map(|place| place as u16)
    }

    /// The pending slots, by the node to ask. A slot that nobody has is no longer pending.
    fn assign(&mut self, may_read_here: bool) -> Vec<(u16, SlotSet)> {
        let (mut assigned, leads) = (BTreeMap::<u16, SlotSet>::new(), std::mem::take(&mut self.leads));
        for slot in self.pending.clone().iter() {
            let is_read_here = may_read_here && self.map.is_ours(slot);
            let owner = if is_read_here { Some(self.map.myself) } else { self.map.owners[slot.index()] };
            match leads.get(&slot).and_then(|node| self.place_of(node)).or(owner) {
                Some(node) => assigned.entry(node).or_default().set(slot, true),
                None => self.pending.set(slot, false),
            };
        }
        assigned.into_iter().collect()
    }

    fn accept(&mut self, covered: &SlotSet, findings: Findings) -> Result {
        self.pending = self.pending.without(covered);
        self.findings.merge(findings);
        self.task.check_size(&self.findings)
    }

    fn follow_move(&mut self, patience: &mut Patience, source: u16, target: u16, slots: SlotSet) -> Result {
        let mut ask = |node, custody| {
            let share = self.ask(patience, custody, &[(node, slots.clone())]).map(|mut shares| shares.pop().flatten());
            share.map(|share| share.filter(|share| share.covered == slots).map(|share| share.findings))
        };
        let Some(mut findings) = ask(source, Custody::Leaving)? else { return Ok(()) };
        let Some(arrived) = ask(target, Custody::Arriving)? else { return Ok(()) };
        findings.merge_arrivals(arrived);
        self.accept(&slots, findings)
    }

    fn request(&self, patience: &Patience, custody: Custody, slots: &SlotSet) -> Result<Vec<u8>> {
        let custody = CUSTODIES.iter().find(|it| it.1 == custody).map_or("", |it| it.0);
        let verb = VERBS.iter().find(|it| it.1 == self.question.verb).map_or("", |it| it.0);
        let (millis, dialect) = (patience.time_left()?.as_millis(), patience.cx.settings().search_default_dialect);
        let head = [
            "FT._SHARE".into(),
            custody.into(),
            slots.to_string(),
            self.stamp.to_string(),
            millis.to_string(),
            dialect.to_string(),
            verb.into(),
        ];
        let words = head
            .iter()
            .map(String::as_bytes)
            .chain([&self.task.index().name[..]])
            .chain(self.question.words.iter().copied());
        let mut request = Vec::new();
        encode_request(&mut request, words.collect::<Vec<_>>().iter());
        Ok(request)
    }

    /// Gives each node's share, or nothing if it is to be asked again. This node works on its own meanwhile.
    fn ask(
        &mut self,
        patience: &mut Patience,
        custody: Custody,
        asked: &[(u16, SlotSet)],
    ) -> Result<Vec<Option<Share>>> {
        let (map, engine, mut own) = (self.map.clone(), patience.cx.engine, Ok(None));
        let others = asked.iter().filter(|(node, _)| *node != map.myself);
        let requests =
            others.map(|(node, slots)| Ok((&map.members[usize::from(*node)], self.request(patience, custody, slots)?)));
        let (requests, time) = (requests.collect::<Result<Vec<_>>>()?, patience.time_left()?);
        if !requests.is_empty() {
            patience.leave_for_others()?;
        }
        let peer = patience.cx.session.peer.clone();
        let is_awaited = |member: &Member| {
            !peer.is_killed()
                && engine.slot_map().member_named(&member.id).is_some_and(|now| now.is_primary && !now.has_failed)
        };
        let answers = engine.host.ask(&requests, time, &is_awaited, &mut || {
            if let Some((_, slots)) = asked.iter().find(|(node, _)| *node == map.myself) {
                own = patience.share(self.task, slots, custody, self.question.wait()).map(Some);
            }
            if !requests.is_empty() {
                _ = patience.step_aside();
            }
        });
        let judged =
            answers.into_iter().zip(&requests).map(|(answer, (member, _))| self.judge(patience, answer, &member.id));
        let (mut judged, mut own) = (judged.collect::<Result<Vec<_>>>()?.into_iter(), own?);
        Ok(asked
            .iter()
            .map(|(node, _)| if *node == map.myself { own.take() } else { judged.next().flatten() })
            .collect())
    }

    fn judge(&mut self, patience: &Patience, answer: Result<Vec<u8>, Unanswered>, node: &str) -> Result<Option<Share>> {
        let cause = match answer {
            Ok(bytes) => {
                return Share::decode(&bytes).map(Some).ok_or_else(|| Error::new("A shard's answer is malformed"));
            }
            Err(Unanswered::Unreachable(cause)) => cause,
            Err(Unanswered::Refused(error)) => match error.split(' ').next().unwrap_or_default() {
                "NOINDEX" => {
                    patience.cx.engine.remind_of_indexes(node);
                    error
                }
                code if PASSING.contains(&code) => error,
                "ERR" if !error.starts_with("ERR unknown command") => return Err(Error::Unavailable(error)),
                "ERR" => return Err(Error::new(format_args!("The node {node} cannot search. Upgrade it."))),
                code => {
                    return Err(Error::new(format_args!(
                        "The node {node} has refused its share of the query with {code}. Set primaryuser and primaryauth to a user who may run PSYNC and CLUSTER SYNCSLOTS."
                    )));
                }
            },
        };
        self.trouble = Some(format!("The node {node} has not answered its share of the query: {cause}"));
        Ok(None)
    }
}
