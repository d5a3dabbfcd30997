//! `REDSHANK_SEEDS` sets how many seeds the random runs take, and with it the model check goes further.
//! `REDSHANK_SEED` runs one.

mod chaos;
mod incidents;
mod model;

use redshank_quorum::{simulation::*, *};

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

fn blank_hosts(count: usize, flaw: Option<Flaw>) -> Vec<Host> {
    let mut hosts: Vec<_> =
        (0..count).map(|index| Host::new(MemberId(index as u64 + 1), Shard::name_of(index), flaw, Time(0))).collect();
    hosts.iter_mut().for_each(Host::sync);
    hosts
}

/// Lets these hosts talk for long enough that nothing more would come of it, while no time passes.
fn meet(hosts: &mut [Host], leader: usize, followers: &[usize]) {
    for &follower in followers.iter().cycle().take(12 * followers.len()) {
        hosts[leader].sync();
        hosts[follower].sync();
        let call = hosts[leader].member.call();
        let report = call.and_then(|call| hosts[follower].answer(&call, true)).or(hosts[follower].report());
        hosts[leader].with(|member| member.hear_report(report.unwrap()));
        let is_source = hosts[leader].member.source() == Some(&hosts[follower].member.identity().name);
        let (from, to) = if is_source { (follower, leader) } else { (leader, follower) };
        let history = hosts[from].history.clone();
        hosts[to].copy(&history);
    }
}

/// Host 0 serves, and all count.
fn founded(count: usize, flaw: Option<Flaw>) -> Vec<Host> {
    let mut hosts = blank_hosts(count, flaw);
    hosts[0].with(Member::resume);
    meet(&mut hosts, 0, &(1..count).collect::<Vec<_>>());
    assert_eq!(hosts[0].member.roster().unwrap().members.len(), count);
    assert!(hosts[0].is_serving());
    hosts
}
