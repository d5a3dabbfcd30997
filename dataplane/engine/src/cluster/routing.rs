//! Decides whether a command's keys are served here. It runs with their locks held, so the answer lasts for the command.

use redshank_resp::{Request, number::parse_int};
use redshank_store::{DbIndex, Key, Slot};

use super::{Health, Mark, SlotMap};
use crate::{
    Context, Error, Flow, LateReply, Result, State,
    command::{Command, Flags},
};

const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
const UNSTABLE: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");
const UNASSIGNED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const READS_ONLY: Error = Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
const NOT_LOCAL: Error = Error::fixed("ERR Attempted to access a non local key in a cluster node");
const CHANGING_HANDS: Error = Error::fixed("TRYAGAIN The script reached an undeclared slot that is changing hands");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    Here,
    /// Its slot is being handed over, so it must be routed again when that has ended.
    Held,
}

/// How much of a slot a node has, for a query that reads all its keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Custody {
    Whole,
    /// The keys that have not yet been moved to another node one by one.
    Leaving,
    /// Those that have, which may be all.
    Arriving,
}

/// Whether a cluster client acts on this error.
pub(crate) fn is_redirection(error: &Error) -> bool {
    let code = error.as_bytes().split(|&byte| byte == b' ').next().unwrap_or_default();
    matches!(code, b"MOVED" | b"ASK" | b"TRYAGAIN" | b"CLUSTERDOWN" | b"CROSSSLOT")
}

/// What a command or a transaction needs of its one slot.
#[derive(Default)]
struct Demand<'r> {
    slot: Option<Slot>,
    keys: Vec<(DbIndex, Key<'r>)>,
    writes: bool,
    is_asking: bool,
    is_migrate: bool,
    /// It takes a key from one database to another.
    crosses_databases: bool,
    /// It will not run here, and only asks where to go. The map knows that before a handover lets go of the slot.
    is_leaving: bool,
}

impl<'r> Demand<'r> {
    fn add(&mut self, command: &Command, request: &Request<'r>, db: DbIndex) -> Result {
        let (mut slot, mut is_crossed) = (self.slot, false);
        let mut note = |other: Slot| is_crossed |= *slot.get_or_insert(other) != other;
        if command.has(Flags::PUBSUB) {
            command.visit_shard_channels(request, |channel| note(Slot::of(channel)));
        }
        command.visit_keys(request, |key, _| {
            let key = Key::new(key);
            note(key.slot());
            self.keys.push((db, key));
        });
        self.slot = slot;
        self.writes |= command.has(Flags::WRITE);
        self.is_asking |= command.has(Flags::ASKING);
        self.is_migrate |= command.name == "migrate";
        let named = command.databases.filter(|_| command.has(Flags::WRITE)).map(|named| named(request));
        self.crosses_databases |= named.into_iter().flatten().any(|number| parse_int(number) != Some(db.0.into()));
        if is_crossed { Err(CROSS_SLOT) } else { Ok(()) }
    }
}

impl Context<'_> {
    /// Routes a client's request. `flags` include those of the commands or the script that it will run.
    #[inline]
    pub(crate) fn route(&mut self, command: &Command, request: &Request, keys: &[Key], flags: Flags) -> Result<Route> {
        self.slot = keys.first().map(|key| key.slot());
        self.is_asking = self.session.is_asking;
        let is_usual = match self.slot {
            Some(slot) if keys[1..].iter().any(|key| key.slot() != slot) => return Err(CROSS_SLOT),
            Some(slot) => self.is_plainly_served(slot, flags),
            None => !command.has(Flags::EXEC | Flags::PUBSUB | Flags::WRITE),
        };
        if is_usual { Ok(Route::Here) } else { self.route_fully(command, request, flags) }
    }

    #[inline]
    fn is_plainly_served(&self, slot: Slot, flags: Flags) -> bool {
        let cluster = self.engine.cluster();
        cluster.is_marked(slot, Mark::Served)
            || (self.session.reads_from_replica
                && !flags.contains(Flags::WRITE)
                && cluster.is_marked(slot, Mark::Replicated))
    }

    /// The answer holds while the slot's partition is held.
    #[inline]
    pub(crate) fn has_custody(&self, slot: Slot, custody: Custody) -> bool {
        if self.is_plainly_served(slot, Flags::READONLY) {
            return custody != Custody::Leaving;
        }
        custody != Custody::Whole && {
            let ledger = self.engine.cluster().ledger.lock();
            let (map, is_held) = (&ledger.map, ledger.held.contains(slot) || ledger.barred.contains(slot));
            let is_open = match custody {
                Custody::Leaving => map.is_mine(slot) && map.migrating.contains_key(&slot),
                _ => map.primary.is_none() && map.importing.contains_key(&slot),
            };
            is_open && !is_held && map.health == Health::Up
        }
    }

    fn route_fully(&mut self, command: &Command, request: &Request, flags: Flags) -> Result<Route> {
        let is_queued = self.session.in_transaction() && !command.has(Flags::NEVER_QUEUED);
        let mut db = self.session.transaction.as_ref().filter(|_| is_queued).map_or(self.session.db, |it| it.db);
        let transaction = self.session.transaction.take_if(|_| command.has(Flags::EXEC));
        let mut demand = Demand { writes: flags.contains(Flags::WRITE), ..Demand::default() };
        let mut gathered = demand.add(command, request, db);
        for (id, request) in transaction.iter().flat_map(|transaction| &transaction.queued) {
            let (command, request) = (&self.engine.commands[*id], request.as_request());
            gathered = gathered.and_then(|()| demand.add(command, &request, db));
            if command.name == "select" {
                db = request.get(1).and_then(parse_int).and_then(|number| self.database(number).ok()).unwrap_or(db);
            }
        }
        self.slot = demand.slot;
        let route = gathered.and_then(|()| {
            if !is_queued {
                return self.decide(&demand, flags);
            }
            // A command that is queued has no locks, and will be routed again with the whole transaction.
            if !self.enter() {
                return Ok(Route::Here);
            }
            self.access.lock(demand.slot.map(Slot::partition));
            let route = self.decide(&demand, flags).map(|_| Route::Here);
            self.access.unlock();
            route
        });
        if transaction.is_some() {
            self.session.transaction = transaction;
        }
        route
    }

    fn decide(&self, demand: &Demand, flags: Flags) -> Result<Route> {
        // A flush must come wholly before or after a handover.
        let is_sweeping = flags.contains(Flags::WRITE | Flags::EVERYTHING) && !flags.contains(Flags::SCRIPT);
        if is_sweeping && self.engine.state().contains(State::HOLDING) {
            return Ok(Route::Held);
        }
        let Some(slot) = demand.slot.filter(|&slot| !self.is_plainly_served(slot, flags)) else {
            return Ok(Route::Here);
        };
        let ledger = self.engine.cluster().ledger.lock();
        let map = ledger.map.clone();
        let is_held = ledger.held.contains(slot) || (ledger.barred.contains(slot) && map.is_mine(slot));
        drop(ledger);
        let owner = map.owners[slot.index()].ok_or(UNASSIGNED)?;
        let is_channel = demand.keys.is_empty();
        match map.health {
            Health::Up => {}
            _ if is_channel && self.settings().cluster_allow_pubsubshard_when_down => {}
            Health::ReadsOnly if demand.writes => return Err(READS_ONLY),
            Health::ReadsOnly if !is_channel => {}
            _ => return Err(DOWN),
        }
        if is_held && !demand.is_leaving {
            return Ok(Route::Held);
        }
        let may_read_here = (self.session.reads_from_replica || is_channel) && !demand.writes;
        let is_served = map.is_mine(slot) || (may_read_here && map.is_ours(slot));
        if map.is_open(slot) && (map.primary.is_none() || may_read_here) {
            let is_missing = |&&(db, key): &&(DbIndex, Key)| {
                self.raw_entry(db, key).is_none_or(|entry| self.is_expired(entry.expiry()))
            };
            let missing = demand.keys.iter().filter(is_missing).count();
            let has_several = demand.keys.iter().any(|(_, key)| *key != demand.keys[0].1);
            let is_invited = (demand.is_asking || self.is_asking) && map.importing.contains_key(&slot);
            match map.migrating.get(&slot).filter(|_| is_served) {
                _ if demand.is_migrate => return Ok(Route::Here),
                _ if demand.crosses_databases => return Err(UNSTABLE),
                Some(_) if missing == 0 => {}
                Some(_) if missing < demand.keys.len() => return Err(UNSTABLE),
                Some(&target) => {
                    demand.keys.iter().for_each(|(_, key)| self.note_absence(*key));
                    return Err(self.redirection("ASK", slot, &map, target));
                }
                None if is_invited && has_several && missing > 0 => return Err(UNSTABLE),
                None if is_invited => return Ok(Route::Here),
                None => {}
            }
        }
        if is_served { Ok(Route::Here) } else { Err(self.redirection("MOVED", slot, &map, owner)) }
    }

    fn redirection(&self, code: &str, slot: Slot, map: &SlotMap, to: u16) -> Error {
        let Some(member) = map.member(to) else { return UNASSIGNED };
        let wants_tls = member.port == 0 || (self.is_tls_client() && member.tls_port != 0);
        let port = if wants_tls { member.tls_port } else { member.port };
        Error::coded(format!("{code} {slot} {}:{port}", member.endpoint))
    }

    /// Fails unless all of a slot's keys can be listed here. Everything must be held.
    pub(crate) fn route_scan(&self, slot: Slot) -> Result {
        let map = self.engine.slot_map();
        if map.is_open(slot) && (map.is_ours(slot) || self.is_asking) {
            return Err(Error::fixed("TRYAGAIN The slot's keys are on two nodes while it is moved"));
        }
        let keys = vec![(self.session.db, Key::new(b""))];
        self.decide(&Demand { slot: Some(slot), keys, is_leaving: true, ..Demand::default() }, Flags::READONLY)
            .map(drop)
    }

    /// Checks a command of a script. `own` is the slot to which the script is bound, unless it may cross slots.
    pub(crate) fn route_for_script(
        &self,
        command: &Command,
        request: &Request,
        own: Option<&mut Option<Slot>>,
    ) -> Result {
        let mut demand = Demand::default();
        demand.add(command, request, self.session.db).map_err(|_| NOT_LOCAL)?;
        if own.zip(demand.slot).is_some_and(|(own, slot)| *own.get_or_insert(slot) != slot) {
            return Err(NOT_LOCAL);
        }
        match self.decide(&demand, command.flags) {
            Ok(Route::Here) => Ok(()),
            Ok(Route::Held) => Err(CHANGING_HANDS),
            Err(error) if error == DOWN || error == READS_ONLY => Err(error),
            Err(_) => Err(NOT_LOCAL),
        }
    }

    /// Whether a client's write to this key would run here and now. Its lock must be held.
    pub(crate) fn would_route_write(&self, db: DbIndex, key: Key) -> bool {
        let demand = Demand { slot: Some(key.slot()), keys: vec![(db, key)], writes: true, ..Demand::default() };
        !self.has_lease_lapsed() && matches!(self.decide(&demand, Flags::WRITE), Ok(Route::Here))
    }

    /// Where a blocked client must go, now that its slot is not served here. The locks of its keys must be held.
    pub(crate) fn reroute(&self, command: &Command, request: &Request) -> Option<Error> {
        let mut demand = Demand { is_leaving: true, ..Demand::default() };
        self.engine.cluster.as_ref()?;
        demand.add(command, request, self.session.db).and_then(|()| self.decide(&demand, command.flags)).err()
    }

    /// Has the connection try its request again when a hold may have ended. The locks must still be held.
    pub(crate) fn wait_for_handover(&mut self) {
        let mut changes = self.engine.slot_changes();
        self.then(Flow::Await(Box::pin(async move {
            let _ = changes.changed().await;
            Box::new(|_: &mut _| {}) as LateReply
        })));
    }
}
