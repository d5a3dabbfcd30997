//! Questions a source's servers: who has which slots, who is each shard's primary, and how far it has come.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use redshank_resp::Answer;

use super::{
    Copier,
    fault::{Fault, Sign},
    layout::{Server, Shard, View},
    wire::Wire,
};
use crate::transfer::source::Position;

const PATIENCE: Duration = Duration::from_secs(3);

pub struct Survey<'a> {
    copier: &'a Copier,
    /// By address.
    wires: HashMap<String, Wire>,
}

impl<'a> Survey<'a> {
    pub fn new(copier: &'a Copier) -> Self {
        Self { copier, wires: HashMap::new() }
    }

    /// The request may be sent twice, as a connection that was kept may have been closed since.
    fn ask(&mut self, server: &Server, words: &[&str]) -> Result<Answer, Fault> {
        let name = server.address.to_string();
        let ask = |mut wire: Wire| wire.call(words).map(|answer| (wire, answer));
        let open = || Wire::open(self.copier.route_to(server), PATIENCE, Arc::new(|| true));
        let outcome = self.wires.remove(&name).and_then(|kept| ask(kept).ok()).map_or_else(|| open().and_then(ask), Ok);
        let (wire, answer) = outcome.map_err(Fault::at(&server.address))?;
        self.wires.insert(name, wire);
        match answer {
            Answer::Error(error) => {
                Err(Fault::at(&server.address)(io::Error::other(format!("it answered {} with {error}", words[0]))))
            }
            answer => Ok(answer),
        }
    }

    pub fn position(&mut self, server: &Server) -> Result<Position, Fault> {
        Position::read(self.ask(server, Position::REQUEST)?).map_err(Fault::at(&server.address))
    }

    /// It fails if another node has the address by now.
    fn view(&mut self, server: &Server) -> Result<View, Fault> {
        let view = match self.ask(server, &["CLUSTER", "NODES"])? {
            Answer::Bulk(text) => View::parse(&String::from_utf8_lossy(&text), &server.address),
            _ => None,
        };
        let fault = |cause| Fault::at(&server.address)(io::Error::other(cause));
        let view = view.ok_or_else(|| fault("its CLUSTER NODES cannot be read"))?;
        if server.id.is_none() || server.id == view.myself {
            Ok(view)
        } else {
            Err(fault("another node answers there"))
        }
    }

    fn seeds(&self) -> Vec<Server> {
        self.copier.source.endpoints.iter().map(|address| Server { id: None, address: address.clone() }).collect()
    }

    fn locate(&self) -> Result<Shard, Fault> {
        let Copier { source, net, runtime, .. } = self.copier;
        runtime.control.block_on(source.locate(net)).map(Shard::lone).map_err(Fault::Sentinels)
    }

    /// Finds the shards. `known` are those of an earlier attempt, whose nodes may outlast the seeds.
    pub fn discover(&mut self, known: &[Shard]) -> Result<Vec<Shard>, Fault> {
        let Copier { source, net, runtime, .. } = self.copier;
        let seeds = if source.group.is_some() { vec![self.locate()?.primary] } else { self.seeds() };
        let mut first_fault = None;
        for server in seeds.iter().chain(known.iter().flat_map(Shard::servers).filter(|server| server.id.is_some())) {
            let is_cluster = match server.id {
                Some(_) => Ok(true),
                None => runtime.control.block_on(source.is_cluster(net, &server.address)),
            };
            let found = is_cluster.map_err(Fault::at(&server.address)).and_then(|is_cluster| match is_cluster {
                true => self.shards_seen_by(server),
                false => Ok(vec![Shard::lone(server.address.clone())]),
            });
            match found {
                Ok(shards) => return Ok(shards),
                Err(fault) => _ = first_fault.get_or_insert(fault),
            }
        }
        Err(first_fault.expect("a source has an endpoint"))
    }

    fn shards_seen_by(&mut self, server: &Server) -> Result<Vec<Shard>, Fault> {
        let view = self.view(server)?;
        view.uncovered().map_or(Ok(()), |slot| Err(Fault::Uncovered(slot)))?;
        let mut shards = view.shards;
        self.review(&mut shards).map(|()| shards)
    }

    /// Follows failovers, and fails on a reshard. Servers that do not answer are no fault here.
    pub fn review(&mut self, shards: &mut [Shard]) -> Result<(), Fault> {
        if let [lone @ Shard { primary: Server { id: None, .. }, .. }] = shards {
            let named = self.copier.source.group.as_ref().and_then(|_| self.locate().ok());
            named.into_iter().for_each(|named| *lone = named);
            return Ok(());
        }
        let first_view = |shard: &Shard| shard.servers().find_map(|server| self.view(server).ok());
        let mut views: Vec<View> = shards.iter().filter_map(first_view).collect();
        if views.is_empty() {
            // Every node may have a new address. A cluster that is another altogether is not followed.
            let is_known = |server: &Server| shards.iter().flat_map(Shard::servers).any(|known| known.id == server.id);
            let is_same = |view: &View| view.shards.iter().flat_map(Shard::servers).any(is_known);
            views.extend(self.seeds().iter().filter_map(|seed| self.view(seed).ok()).find(is_same));
        }
        for view in &views {
            view.open.map_or(Ok(()), |slot| Err(Fault::Resharded(Sign::Open(slot))))?;
            // In a failover, a node can hear of the old primary's demotion before it hears of the new one's claim.
            if view.uncovered().is_some() {
                continue;
            }
            view.is_divided_like(shards).then_some(()).ok_or(Fault::Resharded(Sign::Ownership))?;
            for (known, seen) in shards.iter_mut().zip(&view.shards) {
                let has_answered = views.iter().any(|view| view.myself == known.primary.id);
                let knows_best = view.myself == known.primary.id || !has_answered;
                if if seen.primary.id == known.primary.id { knows_best } else { seen.epoch > known.epoch } {
                    *known = seen.clone();
                }
            }
        }
        Ok(())
    }

    /// Fails unless every primary answers, and all agree on these shards and their primaries.
    pub fn confirm(&mut self, shards: &[Shard]) -> Result<(), Fault> {
        for Shard { primary, .. } in shards {
            if primary.id.is_none() {
                let has_moved = self.copier.source.group.is_some() && self.locate()?.primary != *primary;
                return if has_moved { Err(Fault::NotPrimary(primary.address.clone())) } else { Ok(()) };
            }
            let view = self.view(primary)?;
            view.open.map_or(Ok(()), |slot| Err(Fault::Resharded(Sign::Open(slot))))?;
            view.uncovered().map_or(Ok(()), |slot| Err(Fault::Uncovered(slot)))?;
            view.is_divided_like(shards).then_some(()).ok_or(Fault::Resharded(Sign::Ownership))?;
            let doubted = shards.iter().zip(&view.shards).find(|(known, seen)| known.primary.id != seen.primary.id);
            doubted.map_or(Ok(()), |(known, _)| Err(Fault::NotPrimary(known.primary.address.clone())))?;
        }
        Ok(())
    }
}
