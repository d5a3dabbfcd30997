//! Watching: links, pings, INFO and hellos, and the verdict that an instance is down.

use std::net::IpAddr;

use redshank_config::HostPort;
use redshank_resp::Answer;

use super::{Group, PRIMARY};
use crate::{
    Action, CHANGE_CHANNEL, HELLO_CHANNEL, Level, LinkId, LinkKind, Moment,
    hello::Hello,
    instance::{Instance, Kind},
    link::Purpose,
    local::Local,
    report::{MemberState, Role, Uplink},
};

/// A failure is noticed up to one period late, so the primary gets this many pings in `down-after-milliseconds`.
const PINGS_OF_PRIMARY: u64 = 10;
const SHORTEST_PING_PERIOD: u64 = 10;
/// How often a server is asked for INFO while something about it is in flux.
const CLOSE_INFO_PERIOD: u64 = 1000;
const REPOINTING_INFO_PERIOD: u64 = 100;

impl Group {
    fn ping_period(&self, local: &Local, index: usize) -> u64 {
        let share = if index == PRIMARY { PINGS_OF_PRIMARY } else { 2 };
        (self.options.down_after / share).max(SHORTEST_PING_PERIOD).min(local.timing.ping_period)
    }

    fn info_period(&self, local: &Local, index: usize) -> u64 {
        let instance = &self.instances[index];
        let is_settled = instance.current_report().is_some_and(|report| {
            let is_in_place = match report.role {
                Role::Primary => index == PRIMARY,
                Role::Replica => index != PRIMARY && report.uplink == Uplink::Up,
            };
            is_in_place && report.state == MemberState::Ready
        });
        let period = match self.promotion_poll(local, index) {
            Some(period) => period,
            None if self.is_repointing && index != PRIMARY => REPOINTING_INFO_PERIOD,
            None if !is_settled || self.primary().is_down() || self.failover.is_some() => CLOSE_INFO_PERIOD,
            None => u64::MAX,
        };
        period.min(local.timing.info_period)
    }

    /// Opens an instance's links, drops those that have gone dead, and sends what is due.
    pub(super) fn probe(&mut self, local: &mut Local, index: usize) {
        let (ping_period, info_period) = (self.ping_period(local, index), self.info_period(local, index));
        self.tend_links(local, index, ping_period);
        let instance = &mut self.instances[index];
        if !instance.commands.has_room() {
            return;
        }
        // A server that was asked for INFO on request may still owe an older answer.
        let may_ask =
            instance.server.asked_at.is_none() || !instance.commands.awaits(|it| matches!(it, Purpose::Info(_)));
        if instance.is_server() && may_ask && local.is_due(instance.server.asked_at, info_period) {
            instance.server.asked_at = Some(local.now);
            self.send(local, index, &["INFO"], Purpose::Info(local.now));
        }
        let instance = &mut self.instances[index];
        if !instance.commands.awaits(|it| *it == Purpose::Ping)
            && local.is_due(instance.health.ping_sent_at, ping_period)
        {
            instance.health.ping_sent_at = Some(local.now);
            let silent_since = *instance.health.silent_since.get_or_insert(local.now);
            local.has_reached(silent_since + self.options.down_after);
            self.send(local, index, &["PING"], Purpose::Ping);
        }
        // A paused server holds back a PUBLISH, and with it the command that would end the pause.
        let is_paused = index == PRIMARY && self.is_handing_over();
        if !is_paused && local.is_due(self.instances[index].hello_sent_at, local.timing.publish_period) {
            self.say_hello(local, index);
        }
    }

    fn tend_links(&mut self, local: &mut Local, index: usize, longest_pause: u64) {
        let instance = &mut self.instances[index];
        // Its address may have changed, or the path may have lost the connection with no word.
        let patience = self.options.down_after.max(1000).min(local.timing.link_reconnect_period);
        let owed_since = instance.health.ping_sent_at.filter(|_| instance.commands.awaits(|it| *it == Purpose::Ping));
        if owed_since.is_some_and(|since| local.has_reached(since.max(instance.commands.last_heard) + patience)) {
            instance.close_links(local);
        }
        // This sentinel's own hellos come back on it.
        let deaf_at = instance.channels.last_heard + 3 * local.timing.publish_period;
        if instance.channels.is_open() && local.has_reached(deaf_at) {
            instance.channels.close(local, longest_pause);
        }
        let (kind, credentials) = match instance.kind {
            Kind::Sentinel => (LinkKind::Sentinel, None),
            _ => (LinkKind::Server, Some(&self.options.credentials)),
        };
        let commands = instance.commands.attempt(local, self.serial).map(|link| (link, kind));
        let channels = if instance.is_server() { instance.channels.attempt(local, self.serial) } else { None };
        for (link, kind) in commands.into_iter().chain(channels.map(|link| (link, LinkKind::Channels))) {
            let credentials = credentials.unwrap_or(&local.options.credentials).clone();
            local.actions.push(Action::Open { link, kind, address: instance.address.clone(), credentials });
        }
    }

    pub(super) fn say_hello(&mut self, local: &mut Local, index: usize) {
        self.instances[index].hello_sent_at = Some(local.now);
        let own_ip = || self.instances[index].local_ip.map(|ip| ip.to_string());
        let Some(host) = local.announced_host().map(String::from).or_else(own_ip) else { return };
        let hello = Hello {
            address: HostPort { host, port: local.announced_port() },
            id: local.identity.id,
            current_epoch: local.epoch,
            group: &self.name,
            primary: self.primary().announced(local),
            config_epoch: self.config_epoch,
        };
        self.send(local, index, &["PUBLISH", HELLO_CHANNEL, &hello.to_string()], Purpose::Other);
    }

    fn owner_of(&self, link: LinkId) -> Option<usize> {
        self.instances.iter().position(|it| it.commands.is(link) || it.channels.is(link))
    }

    pub fn link_opened(&mut self, local: &mut Local, link: LinkId, own_ip: IpAddr, remote_ip: IpAddr) {
        let Some(index) = self.owner_of(link) else { return };
        let is_for_commands = self.instances[index].commands.is(link);
        let name =
            format!("sentinel-{}-{}", &local.identity.id.as_str()[..8], if is_for_commands { "cmd" } else { "pubsub" });
        let naming = self.spell(index, &["CLIENT", "SETNAME", &name]);
        if is_for_commands {
            let instance = &mut self.instances[index];
            instance.commands.opened(local.now);
            instance.commands.send(local, naming, Some(Purpose::Other));
            (instance.local_ip, instance.remote_ip) = (Some(own_ip), Some(remote_ip));
            instance.ip = instance.remote_ip.filter(|_| !local.is_managed());
            return;
        }
        let channels = ["SUBSCRIBE", HELLO_CHANNEL, CHANGE_CHANNEL];
        let subscription = self.spell(index, &channels[..if local.is_managed() { 3 } else { 2 }]);
        let link = &mut self.instances[index].channels;
        link.opened(local.now);
        [naming, subscription].into_iter().for_each(|words| link.send(local, words, None));
    }

    pub fn link_closed(&mut self, local: &mut Local, link: LinkId) {
        let Some(index) = self.owner_of(link) else { return };
        let longest_pause = self.ping_period(local, index);
        match &mut self.instances[index] {
            instance if instance.commands.is(link) => instance.close_commands(local, longest_pause),
            instance => instance.channels.close(local, longest_pause),
        }
    }

    /// Returns the message if it is a hello, which may be about any group.
    pub fn answered(&mut self, local: &mut Local, link: LinkId, answer: Answer) -> Option<Vec<u8>> {
        let index = self.owner_of(link)?;
        let instance = &mut self.instances[index];
        if instance.channels.is(link) {
            return heard(instance, local.now, answer);
        }
        match (instance.commands.answered(local.now), answer) {
            (None, _) => self.link_closed(local, link),
            (Some(Purpose::Ping), answer) => self.ping_answered(local, index, &answer),
            (Some(Purpose::Info(asked_at)), Answer::Bulk(text)) => self.take_report(local, index, asked_at, text),
            (Some(Purpose::Opinion { config_epoch, election }), answer) if config_epoch == self.config_epoch => {
                self.take_opinion(local, index, election, &answer);
            }
            (Some(Purpose::Handover), Answer::Error(_)) => self.handover_refused(local),
            _ => {}
        }
        None
    }

    fn ping_answered(&mut self, local: &mut Local, index: usize, answer: &Answer) {
        let instance = &mut self.instances[index];
        let is_error = |code| matches!(answer, Answer::Error(text) if text.starts_with(code));
        let (health, is_pong) = (&mut instance.health, matches!(answer, Answer::Status(text) if text == "PONG"));
        health.replied_at = local.now;
        if is_pong || is_error("LOADING") || is_error("MASTERDOWN") {
            (health.silent_since, health.replied_well_at) = (None, local.now);
            health.rebooted_at = health.rebooted_at.filter(|_| !is_pong);
            instance.commands.proved_to_work();
        } else if is_error("BUSY") && health.down_since.is_some() && !health.was_told_to_kill_script {
            health.was_told_to_kill_script = true;
            self.send(local, index, &["SCRIPT", "KILL"], Purpose::Other);
        }
    }

    /// When an instance will count as down, unless something changes.
    fn down_at(&self, index: usize) -> Option<Moment> {
        let (Instance { health, server, .. }, options) = (&self.instances[index], &self.options);
        let silence = health.silent_since.map(|since| since + options.down_after);
        let Some(report) = server.report.as_ref().filter(|_| index == PRIMARY) else { return silence };
        let abdication = match (report.state, report.role) {
            // What it said before it was named counts for nothing.
            _ if server.reported_at < Some(self.switched_at) => None,
            (MemberState::Unassigned, _) => Some(server.settled_at),
            // The leader of a switchover needs a moment to say so.
            (_, Role::Replica) => Some(server.settled_at.max(self.switched_at) + self.leader_patience()),
            (_, Role::Primary) => None,
        };
        let reboot =
            health.rebooted_at.filter(|_| options.reboot_down_after > 0).map(|at| at + options.reboot_down_after);
        [silence, abdication, reboot].into_iter().flatten().min()
    }

    pub(super) fn judge_health(&mut self, local: &mut Local, index: usize) {
        let is_down = self.down_at(index).is_some_and(|moment| local.has_reached(moment));
        let health = &mut self.instances[index].health;
        if is_down == health.down_since.is_some() {
            return;
        }
        (health.down_since, health.up_since) = (is_down.then_some(local.now), local.now);
        health.was_told_to_kill_script = false;
        self.tell(local, Level::Warning, if is_down { "+sdown" } else { "-sdown" }, index, "");
        if index == PRIMARY {
            self.forget_opinions();
            self.instances.iter_mut().for_each(Instance::refresh);
        } else if !is_down && self.instances[index].server.is_deposed {
            // Each sentinel waits to hear that the others know of no later failover before it demotes this server.
            self.announce();
        }
    }
}

/// Takes what arrives on a server's channels.
fn heard(instance: &mut Instance, now: Moment, answer: Answer) -> Option<Vec<u8>> {
    let Answer::Array(parts) = answer else { return None };
    instance.channels.last_heard = now;
    instance.channels.proved_to_work();
    match <[Answer; 3]>::try_from(parts).ok()? {
        // The confirmation counts too, as a change may have come just before it.
        [_, Answer::Bulk(channel), _] if channel == CHANGE_CHANNEL.as_bytes() => instance.refresh(),
        [_, _, Answer::Bulk(message)] => return Some(message),
        _ => {}
    }
    None
}
