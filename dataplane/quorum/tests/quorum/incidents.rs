//! One story each.

use redshank_quorum::{simulation::*, *};

use crate::{blank_hosts, founded, meet};

fn wait(hosts: &mut [Host], until: u64) {
    hosts.iter_mut().for_each(|host| host.advance(Time(until)));
}

fn elect(host: &mut Host) {
    host.with(|member| member.elect(Epoch(0)));
}

fn names(host: &Host) -> Vec<&str> {
    let mut names: Vec<_> = host.member.roster().unwrap().members.values().map(|name| &*name.0).collect();
    names.sort();
    names
}

/// Host 0 has committed write 7, and only host 1 has it too.
fn with_a_laggard() -> Vec<Host> {
    let mut hosts = founded(3, None);
    hosts[0].write(7);
    assert!(hosts[0].revealed().is_empty());
    meet(&mut hosts, 0, &[1]);
    assert_eq!(hosts[0].revealed(), [7]);
    hosts
}

#[test]
fn a_laggard_that_is_elected_copies_what_it_lacks_and_waits_out_the_lease() {
    let mut hosts = with_a_laggard();
    hosts[2].with(|member| member.elect(Epoch(12)));
    meet(&mut hosts, 2, &[1]);
    wait(&mut hosts, LEASE - 1);
    meet(&mut hosts, 2, &[1]);
    assert!(hosts[2].member.is_leading() && !hosts[2].is_serving());
    wait(&mut hosts, LEASE);
    assert!(hosts[2].is_serving() && !hosts[0].is_serving());
    assert_eq!((hosts[2].revealed(), hosts[2].member.promised().epoch), (&[7][..], Epoch(12)));
}

#[test]
fn a_switchover_waits_for_no_lease() {
    let mut hosts = with_a_laggard();
    elect(&mut hosts[1]);
    meet(&mut hosts, 1, &[2, 0]);
    assert!(hosts[1].is_serving() && !hosts[0].is_serving());
}

#[test]
fn a_primary_that_restarts_empty_wipes_nobody_and_gets_its_data_back() {
    let mut hosts = with_a_laggard();
    wait(&mut hosts, LEASE);
    hosts[0].lose_state(MemberId(9), Time(LEASE));
    hosts[0].with(Member::resume);
    assert!(!hosts[1].copy(&History::default()));
    meet(&mut hosts, 0, &[2]);
    assert!(!hosts[0].member.is_leading(), "it and the laggard are no majority");
    meet(&mut hosts, 0, &[1, 2]);
    assert_eq!((hosts[0].revealed(), hosts[0].member.margin()), (&[7][..], Some(1)));
    assert_eq!(hosts[0].member.roster().unwrap().id_of(&Shard::name_of(0)), Some(MemberId(9)));
}

#[test]
fn a_member_that_lost_its_state_does_not_revive_a_deposed_primary() {
    let mut hosts = founded(3, None);
    wait(&mut hosts, LEASE);
    elect(&mut hosts[1]);
    meet(&mut hosts, 1, &[2]);
    hosts[2].lose_state(MemberId(9), Time(LEASE));
    meet(&mut hosts, 0, &[2]);
    assert!(hosts[0].member.is_leading() && !hosts[0].is_serving());
}

#[test]
fn a_primary_that_returns_leaves_its_successor_alone() {
    let mut hosts = founded(3, None);
    wait(&mut hosts, LEASE);
    elect(&mut hosts[1]);
    meet(&mut hosts, 1, &[2]);
    hosts[0].restart(Time(LEASE));
    hosts[0].with(Member::resume);
    meet(&mut hosts, 0, &[1, 2]);
    assert!(hosts[1].is_serving() && !hosts[0].member.is_leading());
}

#[test]
fn a_primary_takes_the_lead_back_from_a_candidate_that_died() {
    let mut hosts = founded(3, None);
    elect(&mut hosts[1]);
    let fence = hosts[1].member.call().unwrap();
    hosts[0].answer(&fence, true);
    meet(&mut hosts, 0, &[2]);
    assert!(!hosts[0].is_serving());
    wait(&mut hosts, LEASE);
    meet(&mut hosts, 0, &[2]);
    assert!(hosts[0].is_serving());
}

#[test]
fn a_promise_is_told_only_once_it_is_stored() {
    let mut hosts = founded(3, None);
    elect(&mut hosts[1]);
    let fence = hosts[1].member.call().unwrap();
    assert_eq!(hosts[2].answer(&fence, false), None);
    hosts[2].save();
    hosts[2].restart(Time(0));
    assert_eq!(hosts[2].report().map(|report| report.promised), Some(fence.term));
}

#[test]
fn two_servers_with_no_state_found_nothing() {
    let mut hosts = blank_hosts(3, None);
    elect(&mut hosts[0]);
    meet(&mut hosts, 0, &[1]);
    assert!(!hosts[0].member.is_leading());
    meet(&mut hosts, 0, &[1, 2]);
    assert!(hosts[0].is_serving());
}

#[test]
fn a_member_of_another_shard_is_neither_fenced_nor_overwritten() {
    let (mut hosts, mut others) = (founded(3, None), blank_hosts(4, None));
    others[3].with(|member| member.elect(Epoch(50)));
    meet(&mut others, 3, &[1, 2]);
    hosts.push(others.remove(3));
    meet(&mut hosts, 3, &[1, 2]);
    meet(&mut hosts, 0, &[1, 2]);
    assert_eq!((hosts[0].member.margin(), &hosts[1].history), (Some(1), &hosts[0].history));
}

#[test]
fn a_member_that_is_removed_stays_out_until_it_is_pardoned() {
    let (mut hosts, name) = (founded(3, None), Shard::name_of);
    assert_eq!(hosts[1].member.removal_of(&name(2)), Err(Refusal::NotServing));
    assert_eq!(hosts[0].member.removal_of(&name(0)), Err(Refusal::IsLeader));
    assert_eq!(hosts[0].member.removal_of(&name(5)), Err(Refusal::Unknown));
    let removal = hosts[0].member.removal_of(&name(2)).unwrap();
    hosts[0].append(removal);
    assert_eq!(hosts[0].member.removal_of(&name(1)), Err(Refusal::InProgress));
    meet(&mut hosts, 0, &[1, 2]);
    assert_eq!((names(&hosts[0]), hosts[0].member.margin()), (vec!["0", "1"], Some(0)));
    assert_eq!(hosts[0].member.removal_of(&name(1)), Err(Refusal::TooFew));
    let pardon = hosts[0].member.pardon_of(&name(2)).unwrap();
    hosts[0].append(pardon);
    meet(&mut hosts, 0, &[1, 2]);
    assert_eq!(names(&hosts[0]), ["0", "1", "2"]);
}

#[test]
fn the_last_follower_that_answers_cannot_be_removed() {
    let mut hosts = founded(3, None);
    wait(&mut hosts, LEASE);
    meet(&mut hosts, 0, &[1]);
    assert_eq!(hosts[0].member.removal_of(&Shard::name_of(1)), Err(Refusal::NoMajority));
}

#[test]
fn a_forced_promotion_loses_what_it_lacks_and_still_commits_nothing_alone() {
    let mut hosts = with_a_laggard();
    wait(&mut hosts, LEASE);
    hosts[2].with(|member| member.force(Epoch(0)));
    hosts[2].sync();
    assert!(hosts[2].member.is_leading() && !hosts[2].is_serving());
    meet(&mut hosts, 2, &[1]);
    assert!(hosts[2].is_serving());
    assert_eq!((names(&hosts[2]), &hosts[1].history.writes[..]), (vec!["1", "2"], &[][..]));
}
