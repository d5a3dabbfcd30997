//! The commands by which a sentinel tells what it knows, and its section of INFO.

use std::{os::unix::ffi::OsStrExt, time::Instant};

use redshank_engine::{Args, Context, Error, InfoText, Result};
use redshank_resp::Reply;
use redshank_sentinel::{Fields, Sentinel};

use super::{
    Driver,
    commands::{NO_SUCH_GROUP, find, with},
};

fn write_fields(cx: &Context, out: &mut Reply, fields: Fields) {
    let (names, mut values): (Vec<_>, Vec<_>) = fields.into_iter().unzip();
    cx.settings().sentinel_client_addresses.translate(&mut values);
    out.map(names.len());
    names.iter().zip(values).for_each(|(name, value)| out.named(name).bulk(value));
}

fn write_all(cx: &Context, out: &mut Reply, all: Vec<Fields>) {
    out.array(all.len());
    all.into_iter().for_each(|fields| write_fields(cx, out, fields));
}

pub fn role(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.array(2);
    with(cx, |machine| out.named("sentinel").bulks(machine.groups().map(|group| group.name())));
    Ok(())
}

pub fn myid(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.bulk(with(cx, |machine| machine.id()).as_str());
    Ok(())
}

pub fn primary_address(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let name = args.bytes()?;
    match with(cx, |machine| find(machine, name).ok()?.primary_address()) {
        Some(address) => {
            let mut words = [address.host, address.port.to_string()];
            cx.settings().sentinel_client_addresses.translate(&mut words);
            out.bulks(words);
        }
        None => out.null_array(),
    }
    Ok(())
}

pub fn primary(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    write_fields(cx, out, with(cx, |machine| find(machine, args.bytes()?)?.primary().ok_or(NO_SUCH_GROUP))?);
    Ok(())
}

pub fn primaries(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    write_all(cx, out, with(cx, |machine| machine.groups().filter_map(|group| group.primary()).collect()));
    Ok(())
}

pub fn replicas(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    with(cx, |machine| find(machine, args.bytes()?).map(|group| write_all(cx, out, group.replicas())))
}

pub fn sentinels(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    with(cx, |machine| find(machine, args.bytes()?).map(|group| write_all(cx, out, group.sentinels())))
}

pub fn ckquorum(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let counts =
        |machine: &mut Sentinel| find(machine, args.bytes()?).map(|it| (it.usable_sentinels(), it.options().quorum));
    let ((usable, majority), quorum) = with(cx, counts)?;
    let lacks = [
        (quorum, " Not enough available Sentinels to reach the specified quorum for this master."),
        (majority, " Not enough available Sentinels to reach the majority and authorize a failover."),
    ];
    let lacks: String = lacks.into_iter().filter(|(needed, _)| usable < *needed).map(|(_, text)| text).collect();
    if !lacks.is_empty() {
        return Err(Error::coded(format!("NOQUORUM {usable} usable Sentinels.{}", lacks.trim_end_matches('.'))));
    }
    out.status(&format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached"));
    Ok(())
}

pub fn info_cache(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    with(cx, |machine| {
        let is_named = |name: &str| args.clone().any(|wanted| wanted == name.as_bytes());
        let groups: Vec<_> = machine.groups().filter(|group| is_named(group.name())).collect();
        out.array(2 * groups.len());
        for group in groups {
            let cached = group.cached_info();
            out.named(group.name()).array(cached.len());
            for (age, text) in cached {
                out.array(2);
                out.int(age as i64);
                out.bulk_or_null(text);
            }
        }
    });
    Ok(())
}

pub fn pending_scripts(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (jobs, now) = (cx.owner::<Driver>().scripts.jobs(), Instant::now());
    out.array(jobs.len());
    for job in jobs {
        let words = [job.path.as_os_str().as_bytes()].into_iter().chain(job.arguments.iter().map(String::as_bytes));
        let (state, time, length) = match job.pid {
            Some(_) => ("running", "run-time", now - job.starts),
            None => ("scheduled", "run-delay", job.starts - now),
        };
        out.map(5);
        out.named("argv").bulks(words.collect::<Vec<_>>());
        out.named("flags").bulk(state);
        out.named("pid").bulk(job.pid.unwrap_or(0).to_string());
        out.named(time).bulk(length.as_millis().to_string());
        out.named("retry-num").bulk(job.runs.to_string());
    }
    Ok(())
}

pub fn info(driver: &Driver, text: &mut InfoText) {
    let jobs = driver.scripts.jobs();
    driver.look(|machine| {
        let ((tilted_for, tilts), crash) = (machine.tilt(), machine.crash());
        let groups: Vec<_> = machine.groups().map(|group| group.status()).filter(|it| it.primary.is_some()).collect();
        text.field("sentinel_masters", groups.len());
        text.flag("sentinel_tilt", tilted_for.is_some());
        text.field("sentinel_tilt_since_seconds", tilted_for.map_or(-1, |millis| millis as i64 / 1000));
        text.field("sentinel_total_tilt", tilts);
        text.field("sentinel_running_scripts", jobs.iter().filter(|job| job.pid.is_some()).count());
        text.field("sentinel_scripts_queue_length", jobs.len());
        text.field(
            "sentinel_simulate_failure_flags",
            u8::from(crash.after_election) + 2 * u8::from(crash.after_promotion),
        );
        for (index, group) in groups.iter().enumerate() {
            let status = match (group.is_objectively_down, group.is_subjectively_down) {
                (true, _) => "odown",
                (false, true) => "sdown",
                (false, false) => "ok",
            };
            let address = group.primary.as_ref().map(ToString::to_string).unwrap_or_default();
            let (name, replicas, sentinels) = (&group.name, group.replicas.len(), group.sentinels.len() + 1);
            text.field(
                format_args!("master{index}"),
                format_args!("name={name},status={status},address={address},slaves={replicas},sentinels={sentinels}"),
            );
        }
    });
}
