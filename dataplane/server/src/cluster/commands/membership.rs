//! Joining, leaving, and changing roles.

use redshank_cluster::{Cluster as Machine, FailoverMode};
use redshank_engine::{Args, ClientClass, Context, Error, Result};
use redshank_resp::{Reply, number::parse_int};

use super::{bus, change, confirm, node_id, too_many};
use crate::cluster::BUS_PORT_OFFSET;

pub fn meet(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    bus(cx)?;
    let (ip, port_text, bus_text) = (args.bytes()?, args.bytes()?, args.next());
    args.end().map_err(|_| too_many("meet"))?;
    let number = |text, what| parse_int(text).ok_or_else(|| Error::quoting(what, text, ""));
    let in_range = |port, what| u16::try_from(port).ok().filter(|port| *port > 0).ok_or(Error::fixed(what));
    let port = in_range(number(port_text, "ERR Invalid base port specified: ")?, "ERR Port number is out of range")?;
    let bus_port = bus_text.map(|text| number(text, "ERR Invalid bus port specified: ")).transpose()?;
    let bus_port = bus_port.unwrap_or(i64::from(port) + i64::from(BUS_PORT_OFFSET));
    let bus_port = in_range(bus_port, "ERR Cluster bus port number is out of range")?;
    let invalid = || Error::quoting("ERR Invalid node address specified: ", ip, &format!(":{port}"));
    let ip = str::from_utf8(ip).ok().and_then(|ip| ip.parse().ok()).ok_or_else(invalid)?;
    change(cx, |machine| machine.meet(ip, port, bus_port))?;
    confirm(cx, out, "OK")
}

pub fn forget(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    bus(cx)?;
    let id = node_id(&mut args)?;
    change(cx, |machine| machine.forget(id))?;
    confirm(cx, out, "OK")
}

/// A replica that leaves its shard has no use for its copy, and must not bring it back at a restart.
fn leave_shard(cx: &mut Context, leave: impl FnOnce(&mut Machine)) -> Result {
    let was_replica = !bus(cx)?.look(|machine| machine.myself().is_primary());
    bus(cx)?.parts.replication.quorum.forget(&mut cx.held());
    change(cx, |machine| {
        leave(machine);
        Ok(())
    })?;
    cx.renounce_indexes();
    if was_replica {
        cx.flush(None, true);
        cx.engine.flush_functions();
        cx.log_as(&[b"FLUSHALL"]);
        cx.log_as(&[b"FUNCTION", b"FLUSH"]);
        bus(cx)?.parts.disk.dumps.catch_up();
    }
    Ok(())
}

pub fn replicate(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let is_primary = bus(cx)?.look(|machine| machine.myself().is_primary());
    if args.len() == 1 {
        let outcome = bus(cx)?.replicate(&mut cx.held(), node_id(&mut args)?);
        change(cx, |_| outcome)?;
    } else if !(args.accept("NO") && args.accept("ONE") && args.is_empty()) {
        return Err(too_many("replicate"));
    } else if !is_primary {
        leave_shard(cx, Machine::detach)?;
    }
    confirm(cx, out, "OK")
}

pub fn reset(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let is_primary = bus(cx)?.look(|machine| machine.myself().is_primary());
    if args.len() > 1 {
        return Err(too_many("reset"));
    }
    let is_hard = !args.accept("SOFT") && args.accept("HARD");
    args.end()?;
    if is_primary && cx.key_count() > 0 {
        return Err(Error::fixed("ERR CLUSTER RESET can't be called with master nodes containing keys"));
    }
    leave_shard(cx, |machine| machine.reset(is_hard))?;
    confirm(cx, out, "OK")
}

pub fn failover(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let myself = bus(cx)?.look(|machine| machine.myself().id);
    let modes = [("FORCE", FailoverMode::Force), ("TAKEOVER", FailoverMode::Takeover)];
    let mode =
        modes.into_iter().find(|(word, _)| args.accept(word)).map_or(FailoverMode::Coordinated, |(_, mode)| mode);
    // A primary that is stopping sends this to all its replicas, and names the one that it means.
    let is_from_primary = cx.session.peer.class() == ClientClass::Primary;
    let is_meant = !(is_from_primary && args.accept("REPLICAID")) || node_id(&mut args)? == myself;
    args.end()?;
    if is_meant {
        tracing::info!("Failing over, as {} asks", if is_from_primary { "the primary" } else { "a client" });
        change(cx, |machine| machine.fail_over(mode))?;
    }
    confirm(cx, out, "OK")
}

pub fn saveconfig(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let saver = &bus(cx)?.saver;
    saver.note_change();
    saver.answer(cx, out, |saved, out| {
        let failed = |cause| Error::new(format_args!("error saving the cluster node config: {cause}"));
        saved.map(|()| out.ok()).map_err(failed)
    })
}
