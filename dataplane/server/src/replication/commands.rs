//! The commands by which servers become primaries and replicas.

use std::sync::Arc;

use redshank_config::HostPort;
use redshank_engine::{
    Args, ClientClass, Context, Error, Flow, Result,
    command::{Category, Command, Flags as F, command, family},
    stats::Count,
};
use redshank_node::{HistoryId, Offset};
use redshank_quorum::Text;
use redshank_resp::{Reply, number::parse_int};

use super::{
    Replication, failover,
    feed::Enlisted,
    info,
    link::AckRequested,
    membership,
    replica::{Filter, Greeting, Replica},
    waits,
};
use crate::persistence;

pub fn commands() -> Vec<Command> {
    let admin = F::ADMIN | F::NOSCRIPT;
    let (role_change, syncing) =
        (admin | F::STALE | F::EVERYTHING, admin | F::NO_ASYNC_LOADING | F::NO_MULTI | F::EVERYTHING);
    let waiting = |name, arity, handler| {
        command(name, arity, F::BLOCKING, handler)
            .category(Category::CONNECTION)
            .tips("request_policy:all_shards response_policy:agg_min")
    };
    let commands = [
        command("failover", -1, role_change, failover::failover)
            .takes("[TO (<host> <port:int> [FORCE])] [ABORT] [TIMEOUT <milliseconds:int>]")
            .about("Changes places with a replica, losing no write."),
        command("psync", -3, syncing, psync)
            .takes("<replicationid> <offset:int>")
            .about("Makes the connection a replica's, from a point in the history if it can."),
        command("replconf", -1, admin | F::ANYTIME | F::ALLOW_BUSY, replconf)
            .takes("[<option> <value>]...")
            .about("Exchanges facts between a primary and a replica."),
        command("replicaof", 3, role_change | F::DESTRUCTIVE | F::NO_ASYNC_LOADING, replicaof)
            .takes("(<host> <port:int> | NO ONE)")
            .about("Follows a primary, or with NO ONE becomes one."),
        command("role", 1, F::NOSCRIPT | F::ANYTIME | F::FAST, info::role)
            .category(Category::ADMIN | Category::DANGEROUS)
            .about("Returns the server's role and its offsets."),
        command("slaveof", 3, role_change | F::DESTRUCTIVE | F::NO_ASYNC_LOADING, replicaof)
            .takes("(<host> <port:int> | NO ONE)")
            .about("The old name of REPLICAOF."),
        command("sync", 1, syncing, sync).about("Makes the connection a replica's, from a new snapshot."),
        waiting("wait", 3, waits::wait)
            .takes("<numreplicas:int> <timeout:int>")
            .about("Waits until replicas have the connection's writes."),
        waiting("waitaof", 4, waits::waitaof)
            .takes("<numlocal:int> <numreplicas:int> <timeout:int>")
            .about("Waits until append-only files have the connection's writes on disk."),
    ];
    family("server", Category::empty(), commands)
}

pub(super) fn refuse_in_cluster(cx: &Context, refusal: &'static str) -> Result {
    if cx.engine.is_clustered() { Err(Error::fixed(refusal)) } else { Ok(()) }
}

fn replicaof(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    refuse_in_cluster(cx, "ERR REPLICAOF not allowed in cluster mode.")?;
    let (replication, host) = (cx.owner::<Replication>(), args.bytes()?);
    if replication.downstream.lock().failover.is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    let primary = if host.eq_ignore_ascii_case(b"NO") && args.accept("ONE") {
        None
    } else {
        let port = args.int_or(0..=u16::MAX.into(), "ERR Invalid master port")?;
        Some(HostPort::new(host, port as u16).ok_or(Error::fixed("ERR Invalid master host"))?)
    };
    let is_unchanged = replication.has_role(primary.as_ref());
    out.status(if is_unchanged && primary.is_some() { "OK Already connected to specified primary" } else { "OK" });
    if !is_unchanged {
        let role = primary.as_ref().map_or("a primary".into(), |primary| format!("a replica of {primary}"));
        tracing::info!("Becoming {role}, as client {} asks", cx.session.peer.endpoints.remote);
        replication.follow(&mut cx.held(), primary).map_err(Error::new)?;
    }
    Ok(())
}

fn take_greeting(cx: &mut Context) -> Greeting {
    cx.session.extension.take().and_then(|it| it.downcast().ok()).map(|greeting| *greeting).unwrap_or_default()
}

fn replconf(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    // Neither of these has a reply, and only the link to a primary heeds the first.
    if args.accept("GETACK") && cx.session.peer.class() == ClientClass::Primary {
        cx.session.extension = Some(Box::new(AckRequested));
    }
    if !args.len().is_multiple_of(2) || args.accept("ACK") {
        return Ok(());
    }
    cx.session.peer.mark_as_link();
    let mut greeting = take_greeting(cx);
    let outcome = read_greeting(args, &mut greeting);
    cx.session.extension = Some(Box::new(greeting));
    outcome.map(|()| out.ok())
}

fn read_greeting(mut args: Args, greeting: &mut Greeting) -> Result {
    while let Some(word) = args.option() {
        match &*word {
            b"LISTENING-PORT" => greeting.port = args.int_in(0..=u16::MAX.into())? as u16,
            b"IP-ADDRESS" => {
                let invalid = Error::fixed("ERR REPLCONF ip-address must be an IP address or a host name");
                greeting.host = Some(HostPort::new(args.bytes()?, 0).ok_or(invalid)?.host);
            }
            b"CAPA" => match &*args.word()? {
                b"EOF" => greeting.reads_to_mark = true,
                b"PSYNC2" => greeting.follows_id_changes = true,
                _ => {}
            },
            b"RDB-ONLY" => greeting.wants_only_rdb = args.int_in(0..=1)? == 1,
            b"RDB-FILTER-ONLY" => {
                greeting.filter = Some(match &*args.word()? {
                    b"FUNCTIONS" => Filter::Functions,
                    b"" => Filter::Nothing,
                    _ => return Err(Error::fixed("ERR Unsupported rdb-filter-only option")),
                });
            }
            b"VERSION" => greeting.reads_valkey = args.next().is_some(),
            b"QUORUM" => greeting.claim = Some(Text::from_text(args.bytes()?).ok_or(Error::SYNTAX)?),
            b"SET-CLUSTER-NODE-ID" => {
                greeting.node_id =
                    Some(args.bytes()?).filter(|id| id.len() == 40).map(|id| String::from_utf8_lossy(id).into());
            }
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", word.raw, "")),
        }
    }
    Ok(())
}

fn sync(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let greeting = Greeting { is_silent: true, ..take_greeting(cx) };
    enlist(cx, greeting, None, out)
}

fn psync(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (replication, id, next_offset) = (cx.owner::<Replication>(), args.bytes()?, args.bytes()?);
    if args.accept("FAILOVER") {
        refuse_in_cluster(cx, "ERR PSYNC FAILOVER not allowed in cluster mode.")?;
        let status = replication.node.status();
        if status.is_chosen() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if cx.settings().is_run_by_sentinels() && info::member_state(&status) != "ready" {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a member that is starting or stopping."));
        }
        if HistoryId::parse(id).is_none_or(|id| id != status.history().id) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        tracing::info!("Becoming the primary, as the old one asks");
        replication.follow(&mut cx.held(), None).map_err(Error::new)?;
    }
    // The request gives the first byte that the replica lacks, counting from 1.
    let offset =
        u64::try_from(parse_int(next_offset).ok_or(Error::NOT_AN_INTEGER)?).ok().and_then(|next| next.checked_sub(1));
    let greeting = take_greeting(cx);
    enlist(cx, greeting, (id != b"?").then(|| HistoryId::parse(id).zip(offset.map(Offset))), out)
}

/// Answers as a full sync does, with an RDB that has no keys.
fn send_filtered(cx: &mut Context, greeting: &Greeting, out: &mut Reply) -> Result {
    if !greeting.wants_only_rdb || !greeting.is_silent {
        return Err(Error::fixed("ERR A filtered RDB needs REPLCONF rdb-only 1, and SYNC"));
    }
    let (mut preamble, mut file) = (persistence::preamble(&cx.held()), Vec::new());
    preamble.functions.retain(|_| greeting.filter == Some(Filter::Functions));
    redshank_formats::write_preamble(&mut file, &preamble).map_err(Error::new)?;
    out.raw(format!("${}\r\n", file.len()).as_bytes());
    out.raw(&file);
    cx.then(Flow::Close);
    Ok(())
}

/// `claim` is there if the replica asks for a partial sync, and holds its point if that is well formed.
fn enlist(cx: &mut Context, greeting: Greeting, claim: Option<Option<(HistoryId, Offset)>>, out: &mut Reply) -> Result {
    let (replication, engine) = (cx.owner::<Replication>(), cx.engine);
    if replication.downstream.lock().failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    let status = replication.node.status();
    membership::check_feeding(engine, &status, &greeting)?;
    if !cx.can_block() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if greeting.filter.is_some() {
        return send_filtered(cx, &greeting, out);
    }
    replication.node.change(&mut cx.held(), |machine, at| machine.keep_stream(at)).map_err(Error::new)?;
    cx.session.peer.set_class(ClientClass::Replica);
    let replica = Arc::new(Replica::new(cx.session.peer.clone(), greeting));
    let shared =
        claim.clone().flatten().filter(|(id, offset)| status.is_streamed() && status.history().shares(id, *offset));
    let shared = shared.filter(|(_, offset)| membership::may_continue(engine, &replica.greeting, *offset));
    let full_sync = if let Some(reader) = shared.and_then(|(_, offset)| engine.journal.reader_at(offset.0)) {
        tracing::info!(
            "Partial resynchronization request from {} accepted, at offset {}",
            replica.name(),
            reader.offset()
        );
        engine.stats.add_shared(Count::PartialSyncs, 1);
        out.status(&if replica.greeting.follows_id_changes {
            format!("CONTINUE {}{}", status.history().id, membership::offer(engine, &replica.greeting))
        } else {
            "CONTINUE".into()
        });
        replica.place.lock().reader = Some(reader);
        replication.downstream.lock().replicas.push(replica.clone());
        membership::welcome(engine);
        None
    } else {
        tracing::info!("Replica {} needs a full sync", replica.name());
        engine.stats.add_shared(Count::FullSyncs, 1);
        engine.stats.add_shared(Count::RefusedPartialSyncs, claim.is_some().into());
        Some(replication.apply_for_full_sync(&mut cx.held(), replica.clone()))
    };
    cx.then(Flow::Takeover(Box::new(Enlisted { replication, replica, full_sync })));
    Ok(())
}
