//! Slots and epochs.

use std::time::Duration;

use redshank_cluster::{Cluster as Machine, Epoch, NodeId, Refusal, Slot, SlotChange, SlotSet};
use redshank_engine::{Args, ClientClass, Context, Error, Held, Result, State};
use redshank_resp::{Reply, number::parse_int};

use super::{bus, change, confirm, node_id};
use crate::cluster::{Bus, engine_slot, open_slots};

const SETSLOT_TIMEOUT: Duration = Duration::from_secs(2);

fn slot(text: &[u8]) -> Result<Slot> {
    parse_int(text).and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
}

fn gather<'a>(ranges: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Result<SlotSet> {
    let mut slots = SlotSet::default();
    for (first, last) in ranges {
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(Error::new(format_args!("start slot number {first} is greater than end slot number {last}")));
        }
        if let Some(repeated) = first.through(last).find(|slot| !slots.insert(*slot)) {
            return Err(Error::new(format_args!("Slot {repeated} specified multiple times")));
        }
    }
    Ok(slots)
}

fn listed(cx: &Context, args: Args) -> Result<SlotSet> {
    bus(cx).and_then(|_| gather(args.map(|slot| (slot, slot))))
}

fn ranges(cx: &Context, args: Args, command: &str) -> Result<SlotSet> {
    bus(cx)?;
    if args.len().is_multiple_of(2) { gather(args.pairs()) } else { Err(Error::wrong_arity(command)) }
}

fn assign(cx: &mut Context, slots: &SlotSet, input: fn(&mut Machine, &SlotSet) -> Result<(), Refusal>) -> Result {
    change(cx, |machine| input(machine, slots))?;
    bus(cx).map(|bus| bus.waive(&mut cx.held(), slots))
}

pub fn addslots(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let slots = listed(cx, args)?;
    assign(cx, &slots, Machine::add_slots)?;
    confirm(cx, out, "OK")
}

pub fn addslotsrange(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let slots = ranges(cx, args, "cluster|addslotsrange")?;
    assign(cx, &slots, Machine::add_slots)?;
    confirm(cx, out, "OK")
}

pub fn delslots(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let slots = listed(cx, args)?;
    assign(cx, &slots, Machine::delete_slots)?;
    confirm(cx, out, "OK")
}

pub fn delslotsrange(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let slots = ranges(cx, args, "cluster|delslotsrange")?;
    assign(cx, &slots, Machine::delete_slots)?;
    confirm(cx, out, "OK")
}

pub fn flushslots(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    bus(cx)?;
    if cx.key_count() > 0 {
        return Err(Error::fixed("ERR DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    let slots = bus(cx)?.look(|machine| machine.myself().slots.clone());
    assign(cx, &slots, Machine::delete_slots)?;
    confirm(cx, out, "OK")
}

pub fn bumpepoch(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (is_bumped, epoch) = change(cx, |machine| Ok((machine.bump_epoch(), machine.myself().config_epoch)))?;
    confirm(cx, out, format!("{} {epoch}", if is_bumped { "BUMPED" } else { "STILL" }))
}

pub fn set_config_epoch(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let number = bus(cx).and_then(|_| args.int())?;
    let epoch =
        u64::try_from(number).map_err(|_| Error::new(format_args!("Invalid config epoch specified: {number}")))?;
    change(cx, |machine| machine.set_config_epoch(Epoch(epoch)))?;
    confirm(cx, out, "OK")
}

/// Gives the change, and how long to wait for the replicas.
fn read_slot_change(mut args: Args, cx: &Context) -> Result<(SlotChange, Duration)> {
    let invalid = || Error::fixed("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP");
    let peer = |text| NodeId::parse(text).ok_or_else(|| Error::quoting("ERR I don't know about node ", text, ""));
    let change = match (&*args.word()?, args.is_empty()) {
        (b"MIGRATING", false) => SlotChange::Migrating(peer(args.bytes()?)?),
        (b"IMPORTING", false) => SlotChange::Importing(peer(args.bytes()?)?),
        (b"NODE", false) => SlotChange::Owner(node_id(&mut args)?),
        (b"STABLE", _) => SlotChange::Stable,
        _ => return Err(invalid()),
    };
    let timeout = if args.accept("TIMEOUT") { args.timeout_in_millis(cx)? } else { Some(SETSLOT_TIMEOUT) };
    args.end().map(|()| (change, timeout.unwrap_or(Duration::MAX))).map_err(|_| invalid())
}

fn check_slot_change(bus: &Bus, cx: &Context, slot: Slot, wanted: SlotChange) -> Result {
    if bus.mover.involves(engine_slot(slot)) {
        return Err(Error::fixed("ERR A slot migration is in progress for this slot"));
    }
    let gives_away = bus.look(|machine| {
        let myself = machine.myself();
        let gives_away = myself.slots.contains(slot) && matches!(wanted, SlotChange::Owner(id) if id != myself.id);
        machine.check_slot_change(slot, wanted).map(|()| gives_away).map_err(Error::new)
    })?;
    if gives_away && cx.keys_in_slot(engine_slot(slot)) > 0 {
        return Err(Error::new(format_args!(
            "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
        )));
    }
    Ok(())
}

fn change_slot(bus: &'static Bus, held: &mut Held, slot: Slot, wanted: SlotChange) -> Result {
    check_slot_change(bus, held, slot, wanted)?;
    let outcome = bus.with(|machine| machine.change_slot(slot, wanted));
    bus.sync(held);
    outcome.map(|()| bus.waive(held, &[slot].into_iter().collect())).map_err(Error::new)
}

/// Makes a change that the replicas have been told of, once they have it.
async fn change_slot_after_replicas(
    bus: &'static Bus,
    (slot, wanted): (Slot, SlotChange),
    timeout: Duration,
    reminders: u64,
) -> Result {
    let told = tokio::time::timeout(timeout, bus.parts.replication.let_replicas_catch_up(|_| false));
    told.await.map_err(|_| Error::fixed("NOREPLICAS Not enough good replicas to write."))?;
    let make = |held: &mut Held| -> Result {
        change_slot(bus, held, slot, wanted)?;
        if bus.state.lock().open_slots.reminders() != reminders {
            open_slots::tell(held.engine, slot, wanted);
        }
        Ok(())
    };
    bus.parts.runtime.when_exclusive(make).await?;
    bus.flush().await;
    Ok(())
}

/// The replicas learn of the change first, so that a move survives a failover at any point.
pub fn setslot(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let bus = bus(cx)?;
    let (is_primary, tells_replicas) =
        bus.look(|machine| (machine.myself().is_primary(), open_slots::has_listeners(machine)));
    if !is_primary && cx.session.peer.class() != ClientClass::Primary {
        return Err(Error::fixed("ERR Please use SETSLOT only with masters."));
    }
    let (slot, (wanted, timeout)) = (slot(args.bytes()?)?, read_slot_change(args, cx)?);
    if !is_primary && bus.with_state(|state| state.open_slots.defer(&state.machine, slot, wanted)) {
        out.ok();
        return Ok(());
    }
    if tells_replicas && cx.engine.state().contains(State::STREAMING) {
        check_slot_change(bus, cx, slot, wanted)?;
        open_slots::tell(cx.engine, slot, wanted);
        if cx.can_block() {
            let reminders = bus.state.lock().open_slots.reminders();
            bus.parts.runtime.reply_after(cx, change_slot_after_replicas(bus, (slot, wanted), timeout, reminders));
            return Ok(());
        }
    }
    change_slot(bus, &mut cx.held(), slot, wanted)?;
    confirm(cx, out, "OK")
}
