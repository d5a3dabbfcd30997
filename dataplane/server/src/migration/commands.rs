//! The commands that begin, follow and end atomic moves.

use redshank_engine::{
    Args, Context, Error, Flow, LateReply, Origin, Result,
    command::{Category, Command, Flags as F, command, family},
};
use redshank_resp::Reply;
use redshank_store::{Slot, SlotSet};

use super::{
    Migration,
    import::Import,
    job::{Direction, Job},
    keys,
    protocol::{Answer, Fault, Outcome},
    record::Record,
};

pub fn commands() -> Vec<Command> {
    let admin = F::ADMIN | F::STALE | F::NO_ASYNC_LOADING;
    let waiting = F::NOSCRIPT | F::NO_MULTI;
    let commands = [
        command("cluster|cancelslotmigrations", 2, admin, cancel).about("Cancels the moves of slots from this node."),
        command("cluster|getslotmigrations", 2, admin, list).about("Lists the running and the recent moves of slots."),
        command("cluster|migrateslots", -4, admin | F::EVERYTHING, migrateslots)
            .takes("(SLOTSRANGE (<start-slot:int> <end-slot:int>)... NODE <node-id>)...")
            .about("Begins to move slots to other nodes, each group in one atomic step."),
        command("cluster|slot-memory", 4, F::ADMIN | F::STALE | waiting, slot_memory)
            .tips("nondeterministic_output")
            .takes("<first-slot:int> <last-slot:int>")
            .about("Returns the bytes that each of this shard's slots in a range takes."),
        command("cluster|syncslots", -3, admin | waiting | F::EVERYTHING, syncslots)
            .takes("<step> [<argument>]...")
            .about("Carries a move of slots between two nodes."),
    ];
    let all = [family("cluster", Category::empty(), commands), family("generic", Category::empty(), [keys::declare()])];
    all.into_iter().flatten().collect()
}

fn migrateslots(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    let mut moves = Vec::new();
    while !args.is_empty() {
        args.accept("SLOTSRANGE").then_some(()).ok_or(Error::SYNTAX)?;
        let mut slots = SlotSet::default();
        while !args.accept("NODE") {
            if let Some(slot) = args.slot_range()?.find(|&slot| slots.set(slot, true)) {
                return Err(Error::new(format_args!("Slot {slot} is in more than one range.")));
            }
        }
        moves.push((slots, String::from_utf8_lossy(args.bytes()?).into_owned()));
    }
    cx.owner::<Migration>().start(&mut cx.held(), moves).map(|()| out.ok())
}

fn cancel(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    cx.owner::<Migration>().cancel_all().then(|| out.ok()).ok_or(Error::fixed("ERR No migrations ongoing"))
}

fn list(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.require_cluster()?;
    let reports = cx.owner::<Migration>().list();
    out.array(reports.len());
    for it in reports {
        let is_export = it.direction == Direction::Export;
        out.map(if is_export { 14 } else { 11 });
        out.named("name").bulk(&it.name);
        out.named("operation").bulk(if is_export { "EXPORT" } else { "IMPORT" });
        out.named("slot_ranges").bulk(it.slots.to_string());
        out.named("target_node").bulk(&it.target);
        out.named("source_node").bulk(&it.source);
        out.named("create_time").int(it.created.seconds());
        out.named("last_update_time").int(it.updated.seconds());
        out.named("last_ack_time").int(it.heard.seconds());
        out.named("state").bulk(it.state.name());
        out.named("message").bulk(&it.message);
        out.named("transferred_bytes").int(it.bytes_sent as i64);
        if is_export {
            out.named("remaining_repl_size").count(it.lag);
            out.named("snapshot_keys").int(it.keys_total as i64);
            out.named("transferred_keys").int(it.keys_sent as i64);
        }
    }
    Ok(())
}

fn slot_memory(cx: &mut Context, mut args: Args, _: &mut Reply) -> Result {
    cx.require_cluster()?;
    let (migration, map) = (cx.owner::<Migration>(), cx.engine.slot_map());
    let slots: Vec<Slot> = args.slot_range()?.filter(|&slot| map.is_ours(slot)).collect();
    let weigh = move || slots.into_iter().map(|slot| (slot, migration.engine.slot_memory(slot))).collect::<Vec<_>>();
    let weighing = migration.runtime.control.spawn_blocking(weigh);
    cx.then(Flow::Await(Box::pin(async move {
        let rows = weighing.await.unwrap_or_default();
        Box::new(move |out: &mut Reply| {
            out.array(rows.len());
            for (slot, bytes) in rows {
                out.array(2);
                out.count(slot.index());
                out.count(bytes);
            }
        }) as LateReply
    })));
    Ok(())
}

fn ranges(args: &mut Args) -> Result<SlotSet> {
    str::from_utf8(args.bytes()?).ok().and_then(SlotSet::parse).ok_or(Error::fixed("ERR Invalid slot ranges"))
}

fn id(args: &mut Args) -> Result<String> {
    let text = args.bytes()?;
    let is_valid = text.len() == 40 && text.iter().all(u8::is_ascii_alphanumeric);
    is_valid.then(|| String::from_utf8_lossy(text).into_owned()).ok_or(Error::SYNTAX)
}

fn records(mut args: Args) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    while !args.is_empty() {
        let (name, target, limit) = (id(&mut args)?, id(&mut args)?, args.int_in(0..=i64::MAX)? as u64);
        records.push(Record { name, target, limit, slots: ranges(&mut args)? });
    }
    Ok(records)
}

fn syncslots(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let word = args.word()?;
    if cx.session.origin == Origin::Replay {
        // A primary says what is staged, in doubt or claimed. The import reads the source's calls itself, and Valkey's
        // are not followed.
        match &*word {
            b"STAGED" if cx.engine.is_clustered() => cx.adopt_staged(&ranges(&mut args)?),
            b"DOUBTS" => cx.owner::<Migration>().doubts.inherit(records(args)?),
            b"CLAIM" => {
                let (owner, epoch) = (id(&mut args)?, args.int_in(0..=i64::MAX)? as u64);
                cx.owner::<Migration>().cluster.learn_claim(&owner, epoch, &ranges(&mut args)?);
            }
            _ => {}
        }
        out.ok();
        return Ok(());
    }
    cx.require_cluster()?;
    cx.session.peer.mark_as_link();
    if let (b"COPY", Some(handler)) = (&*word, cx.owner::<Migration>().copy_handler.get()) {
        return handler(cx, args);
    }
    if !matches!(&*word, b"BEGIN" | b"ASK") {
        return Err(Error::fixed("ERR Slots move atomically only between Redshank nodes. Use SETSLOT and MIGRATE."));
    }
    let (name, source, target, slots) = (id(&mut args)?, id(&mut args)?, id(&mut args)?, ranges(&mut args)?);
    let has_quorum = args.accept("QUORUM");
    args.end()?;
    let (migration, map) = (cx.owner::<Migration>(), cx.engine.slot_map());
    if target != map.my_id() || source == target {
        return Err(Error::fixed("ERR This node is not the target."));
    }
    match (&*word, has_quorum, migration.replication.quorum.is_on()) {
        (b"ASK", true, true) => return migration.answer_by_deeds(cx, &name, &slots),
        (b"BEGIN", true, false) | (b"BEGIN", false, true) => {
            return Err(Error::fixed("ERR The source and the target differ in `durability`."));
        }
        _ => {}
    }
    if &*word == b"ASK" {
        migration.stop_import(&name, Outcome::Failed(Fault::SourceLostConnection));
        let is_taken = slots.iter().any(|slot| map.owner(slot).is_some_and(|owner| owner.id != source));
        let answer = if is_taken { Answer::Taken } else { Answer::Declined };
        cx.then(Flow::Await(Box::pin(async move {
            migration.cluster.flush().await;
            Box::new(move |out: &mut Reply| out.status(&answer.text())) as LateReply
        })));
        return Ok(());
    }
    migration.check_import(cx, &source, &slots)?;
    let job = Job::new(name, Direction::Import, slots, [source, target]);
    job.handles.lock().peer = Some(cx.session.peer.clone());
    migration.add(job.clone());
    cx.then(Flow::Takeover(Box::new(Import::new(migration, job))));
    Ok(())
}
