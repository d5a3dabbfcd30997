//! Brings the definitions to a cluster's other primaries: at once after a change, and again to any that may lack them.
//! Replicas get them from their primaries. With no definitions, nothing is sent.

use std::{collections::BTreeMap, time::Duration};

use redshank_resp::encode_request;
use tokio::sync::oneshot;

use super::Unanswered;
use crate::{Context, Engine, Flow, LateReply, Result, State, cluster::Member};

const ROUND: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) enum Errand {
    /// This node's definitions differ from ours.
    Remind(String),
    /// The definitions have changed.
    Spread,
    /// A client waits for the round.
    Report(oneshot::Sender<()>),
}

/// What one thread remembers between its calls of [`Engine::spread_indexes`].
#[derive(Default)]
pub struct Spreader {
    /// By a node's id, the digest of the catalog that it has last been given.
    told: BTreeMap<String, u64>,
    rounds: usize,
}

impl Engine {
    pub(super) fn remind_of_indexes(&self, node: &str) {
        self.search.errands.ring(|errands| errands.extend((errands.len() < 1024).then(|| Errand::Remind(node.into()))));
    }

    pub(super) fn spread_soon(&self) {
        self.search.errands.ring(|errands| errands.extend(errands.is_empty().then_some(Errand::Spread)));
    }

    fn other_primaries(&self) -> Vec<Member> {
        let map = self.slot_map();
        map.members.iter().filter(|it| it.is_primary && it.id != map.my_id()).cloned().collect()
    }

    pub(super) fn ask_each(
        &self,
        members: &[&Member],
        words: &[&[u8]],
        patience: Duration,
    ) -> Vec<Result<Vec<u8>, Unanswered>> {
        let mut request = Vec::new();
        encode_request(&mut request, words.iter());
        self.host.ask(
            &Vec::from_iter(members.iter().map(|&member| (member, request.clone()))),
            patience,
            &|_| true,
            &mut || {},
        )
    }

    /// Waits up to a second for a change, and does one round. In a cluster a thread of the host calls it for ever.
    pub fn spread_indexes(&self, spreader: &mut Spreader) {
        let errands = self.search.errands.take_within(ROUND, |errands| errands.is_empty());
        for errand in &errands {
            if let Errand::Remind(node) = errand {
                spreader.told.remove(node);
            }
        }
        let others = self.other_primaries();
        let is_quiet = self.state().intersects(State::REPLICA | State::LOADING | State::LOCKED_OUT);
        if !is_quiet && !others.is_empty() && !self.catalog().is_empty() {
            spreader.rounds += 1;
            // One of them is asked again in each round, as it may have lost what it was given.
            let again = errands.is_empty().then(|| &others[spreader.rounds % others.len()].id);
            spreader.told.retain(|id, _| Some(id) != again && others.iter().any(|member| member.id == *id));
            self.tell(&others, spreader);
        }
        for errand in errands {
            if let Errand::Report(client) = errand {
                _ = client.send(());
            }
        }
    }

    fn tell(&self, others: &[Member], spreader: &mut Spreader) {
        let digest = self.catalog().digest();
        let unsure: Vec<_> =
            others.iter().filter(|it| !it.has_failed && spreader.told.get(&it.id) != Some(&digest)).collect();
        let mut behind = Vec::new();
        for (&member, answer) in unsure.iter().zip(self.ask_each(&unsure, &[b"FT._DIGEST"], PATIENCE)) {
            match answer {
                Ok(theirs) if theirs == digest.to_string().as_bytes() => {
                    _ = spreader.told.insert(member.id.clone(), digest)
                }
                Ok(_) => behind.push(member),
                Err(_) => {}
            }
        }
        let Some(definitions) = (!behind.is_empty()).then(|| self.index_definitions()).flatten() else { return };
        let answers = behind.iter().zip(self.ask_each(&behind, &[b"FT._MERGE", &definitions], PATIENCE));
        spreader
            .told
            .extend(answers.filter(|(_, answer)| answer.is_ok()).map(|(member, _)| (member.id.clone(), digest)));
    }

    /// The other primaries that have slots.
    pub(crate) fn other_shards(&self) -> Vec<Member> {
        let map = self.slot_map();
        let owners: std::collections::BTreeSet<_> =
            map.owners.iter().flatten().filter(|&&owner| owner != map.myself).collect();
        owners.into_iter().filter_map(|&owner| map.member(owner).cloned()).collect()
    }
}

impl Context<'_> {
    /// Has the client's reply wait until the other primaries have been offered the definitions, or gives it back to be
    /// written now.
    pub(crate) fn reply_after_spreading(&mut self, reply: LateReply) -> Result<(), LateReply> {
        if !self.engine.is_clustered() || self.is_nested() || self.session.origin != crate::Origin::Client {
            return Err(reply);
        }
        let (report, round) = oneshot::channel();
        self.engine.search.errands.ring(|errands| errands.push(Errand::Report(report)));
        self.then(Flow::Await(Box::pin(async move {
            _ = round.await;
            reply
        })));
        Ok(())
    }
}
