//! The calls that concern who is in a deployment and who is its primary.

use redshank_config::HostPort;
use redshank_proto::v1 as api;
use redshank_sentinel::{Epoch, GroupStatus, MemberStatus, Refusal, Request, Roster};
use tonic::Status;

use crate::{quorum::ChangeError, sentinel::Driver, server::Server};

fn read_member(member: &api::Member) -> Result<(HostPort, Option<std::net::IpAddr>), Status> {
    let address = u16::try_from(member.port).ok().and_then(|port| HostPort::new(member.host.as_bytes(), port));
    let address =
        address.filter(|it| it.port != 0).ok_or(Status::invalid_argument("a member's host or port is not valid"))?;
    let ip = (!member.ip.is_empty()).then(|| member.ip.parse()).transpose();
    Ok((address, ip.map_err(|_| Status::invalid_argument("a member's ip is not valid"))?))
}

pub fn set_roster(server: &'static Server, request: api::SetRosterRequest) -> Result<(), Status> {
    if !server.engine.settings().is_managed() {
        return Err(Status::failed_precondition("this is no managed member: it has no deployment-id"));
    }
    let read = |members: &[api::Member]| members.iter().map(read_member).collect::<Result<Vec<_>, _>>();
    let lists = [read(&request.servers)?, read(&request.sentinels)?];
    for (address, ip) in lists.iter().flatten() {
        ip.iter().for_each(|&ip| server.net.members.note_address(&address.host, ip));
    }
    let [servers, sentinels] = lists.map(|list| list.into_iter().map(|(address, _)| address).collect());
    let roster = Roster { servers, sentinels };
    server.sentinel.iter().for_each(|driver| driver.with(|machine| machine.set_roster(&roster)));
    *server.net.members.roster_revision.lock() = request.revision;
    Ok(())
}

pub fn unchanged(cause: ChangeError) -> Status {
    Status::failed_precondition(cause.to_string())
}

pub async fn set_quorum_member(server: &'static Server, request: api::SetQuorumMemberRequest) -> Result<(), Status> {
    let (address, _) = read_member(&api::Member { host: request.host, port: request.port, ip: String::new() })?;
    // The change waits for the keyspace, which this thread must not.
    let change =
        server.runtime.control.spawn(async move { server.quorum.set_removed(&address, request.removed).await });
    change.await.map_err(|error| Status::internal(error.to_string()))?.map_err(unchanged)
}

fn driver(server: &'static Server) -> Result<&'static Driver, Status> {
    server.sentinel.as_ref().ok_or(Status::failed_precondition("this is no sentinel"))
}

fn status_of(server: &'static Server, group: &str) -> Result<GroupStatus, Status> {
    let status = driver(server)?.look(|machine| machine.group(group).map(|group| group.status()));
    status.ok_or(Status::not_found(Refusal::NoSuchGroup.to_string()))
}

fn find_server(server: &'static Server, group: &str, host: &str) -> Result<HostPort, Status> {
    let found = driver(server)?.look(|machine| machine.group(group)?.server_named(host));
    found.ok_or(Status::failed_precondition("the sentinel knows no such server"))
}

async fn fail_over(server: &'static Server, group: &str, request: Request) -> Result<GroupStatus, Status> {
    let outcome = driver(server)?.request(group, request);
    let outcome = outcome.map_err(|refusal| Status::failed_precondition(refusal.to_string()))?.await;
    outcome.unwrap_or(Err(Refusal::Reset)).map_err(|refusal| Status::aborted(refusal.to_string()))?;
    status_of(server, group)
}

fn primary_host(status: &GroupStatus) -> String {
    status.primary.as_ref().map(|address| address.host.clone()).unwrap_or_default()
}

pub async fn switchover(server: &'static Server, request: api::SwitchoverRequest) -> Result<String, Status> {
    let mut status = status_of(server, &request.group)?;
    if status.primary.is_none()
        || (primary_host(&status).eq_ignore_ascii_case(&request.from) && request.to != request.from)
    {
        let to = (!request.to.is_empty()).then(|| find_server(server, &request.group, &request.to)).transpose()?;
        status = fail_over(server, &request.group, Request::Switchover { to }).await?;
    }
    Ok(primary_host(&status))
}

pub async fn appoint(server: &'static Server, request: api::AppointRequest) -> Result<u64, Status> {
    status_of(server, &request.group)?;
    let above = Epoch::new(request.above_epoch).ok_or(Status::invalid_argument("above_epoch is too large"))?;
    let (primary, run_id) = (find_server(server, &request.group, &request.primary)?, request.run_id);
    Ok(fail_over(server, &request.group, Request::Appoint { primary, run_id, above }).await?.config_epoch.0)
}

pub fn groups(driver: &Driver) -> Vec<api::SentinelGroup> {
    let members = |members: Vec<MemberStatus>| {
        let describe =
            |it: MemberStatus| api::WatchedMember { host: it.address.host, up: it.is_up, promotable: it.is_promotable };
        members.into_iter().map(describe).collect()
    };
    driver.look(|machine| {
        let describe = |status: GroupStatus| api::SentinelGroup {
            primary: primary_host(&status),
            name: status.name,
            config_epoch: status.config_epoch.0,
            current_epoch: machine.epoch().0,
            primary_down: status.is_subjectively_down,
            failing_over: status.is_failing_over,
            has_quorum: status.has_quorum,
            replicas: members(status.replicas),
            sentinels: members(status.sentinels),
        };
        machine.groups().map(|group| describe(group.status())).collect()
    })
}
