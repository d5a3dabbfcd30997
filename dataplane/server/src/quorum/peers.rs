//! The members' talk, on a thread of its own, so that no long command lets a lease run out.
//!
//! A chosen server calls each of its peers, and is answered with their reports. Any other reports to its primary, and is
//! answered with its call. So it is enough that one of the two can reach the other.

use std::{collections::BTreeMap, convert::Infallible, io, time::Duration};

use redshank_config::HostPort;
use redshank_node::Offset;
use redshank_quorum::{Call, Name, Report, Text};
use redshank_resp::Answer;
use tokio::{
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{Quorum, names, state::State};

const BEATS_IN_LEASE: u64 = 10;
const REPORTS_IN_LEASE: u64 = 4;
/// Between the calls of a server that is seeking its majority.
const SEEKING_PERIOD: Duration = Duration::from_millis(15);
/// Between the reports of a replica whose readers wait to hear of a commit.
const EAGER_PERIOD: Duration = Duration::from_millis(1);
const FIRST_RETRY: Duration = Duration::from_millis(10);

impl State {
    /// With the end of its log.
    pub(super) fn call(&mut self) -> Option<(Call, Offset)> {
        self.voice().and_then(|member| Some((member.call()?, member.log().end)))
    }

    pub(super) fn report(&mut self) -> Option<Report> {
        self.voice()?.report()
    }

    pub(super) fn hear_report(&mut self, report: Report) {
        self.voice().into_iter().zip([report]).for_each(|(member, report)| member.hear_report(report));
    }

    fn period(&self) -> Duration {
        match (self.is_chosen(), self.is_serving()) {
            (true, true) => Duration::from_millis(self.lease / BEATS_IN_LEASE),
            (true, false) if !self.member.peers().is_empty() => SEEKING_PERIOD,
            _ => Duration::from_millis(self.lease / REPORTS_IN_LEASE),
        }
    }
}

impl Quorum {
    /// Runs for ever. It keeps the member's time, and a task for each peer.
    pub(super) async fn attend(&'static self) {
        let (mut news, mut changes) = (self.news.subscribe(), self.node.watch());
        let mut tasks = BTreeMap::<Name, AbortHandle>::new();
        loop {
            let primary = changes.borrow_and_update().upstream().map(|link| names::name_of(&link.primary));
            news.mark_unchanged();
            let (peers, period): (Vec<_>, _) = self.with(|state| match (state.is_on, state.is_chosen()) {
                (false, _) => (Vec::new(), Duration::from_secs(3600)),
                (true, true) => (state.member.peers().into_iter().cloned().collect(), state.period()),
                (true, false) => (primary.into_iter().collect(), state.period()),
            });
            tasks.extract_if(.., |name, _| !peers.contains(name)).for_each(|(_, task)| task.abort());
            for (address, name) in peers.into_iter().filter_map(|name| Some((names::address_of(&name.0)?, name))) {
                tasks.entry(name).or_insert_with(|| tokio::spawn(self.correspond(address)).abort_handle());
            }
            tokio::select! { () = sleep(period) => {}, _ = news.changed() => {}, _ = changes.changed() => {} }
        }
    }

    async fn correspond(&'static self, peer: HostPort) {
        let (mut pause, mut last_refusal) = (FIRST_RETRY, None);
        loop {
            let Err(error) = self.converse(&peer, &mut pause, &mut last_refusal).await;
            tracing::debug!("No contact with the member {peer}: {error}");
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(self.state.lock().lease / BEATS_IN_LEASE));
        }
    }

    async fn converse(
        &self,
        peer: &HostPort,
        pause: &mut Duration,
        last_refusal: &mut Option<String>,
    ) -> io::Result<Infallible> {
        let mut connection = self.net.to_peer(&peer.host, peer.port, self.net.own_access()).connect().await?;
        let mut news = self.news.subscribe();
        loop {
            news.mark_unchanged();
            // A server that has left the quorum and come back has no name, and may still have this connection.
            self.with(|state| state.learn_name(&self.engine.settings(), Some(connection.own_ip)));
            let (is_chosen, lease, text) = self.with(|state| {
                let text = if state.is_chosen() {
                    state.call().map(|it| it.to_text())
                } else {
                    state.report().map(|it| it.to_text())
                };
                (state.is_chosen(), state.lease, text)
            });
            if let Some(text) = text {
                let request = ["QUORUM", if is_chosen { "CALL" } else { "REPORT" }, &text];
                match timeout(Duration::from_millis(lease), connection.call(&request)).await?? {
                    Answer::Bulk(text) => self.hear(is_chosen, &text).ok_or(io::ErrorKind::InvalidData)?,
                    Answer::Error(text) => complain(peer, &text, last_refusal),
                    _ => {}
                }
                *pause = FIRST_RETRY;
            }
            let (period, watermark) = (self.state.lock().period(), &self.engine.watermark);
            let is_eager = !is_chosen && watermark.has_waiters();
            tokio::select! {
                () = sleep(if is_eager { EAGER_PERIOD } else { period }) => {}
                _ = news.changed() => {}
                () = watermark.wanted(), if !is_chosen && !is_eager => {}
            }
        }
    }

    fn hear(&self, is_report: bool, text: &[u8]) -> Option<()> {
        match is_report {
            true => Report::from_text(text).map(|report| self.with(|state| state.hear_report(report))),
            false => Text::from_text(text).map(|(call, end)| self.with(|state| state.hear_call(&call, end))),
        }
    }
}

/// Only the code is shown, as the rest of an error can quote the request.
fn complain(peer: &HostPort, error: &str, last: &mut Option<String>) {
    let code = error.split(' ').next().unwrap_or_default();
    if last.replace(code.into()).as_deref() != Some(code) {
        tracing::warn!(
            "{peer} answers QUORUM with {code}. A member needs `durability quorum`, and a user who may run that."
        );
    }
}
