//! The calls of `redshank.admin.v1.Cluster`.

use std::time::Duration;

use redshank_cluster::{
    Cluster as Machine, FailoverMode, Liveness, Node, NodeId, Refusal, Slot, SlotSet, message::Standing,
};
use redshank_engine::{Held, cluster::Health};
use redshank_proto::v1::{self as api, cluster_server::Cluster};
use tonic::{Request, Response, Status};

use crate::{
    cluster::{self, BUS_PORT_OFFSET, Bus, bus_slots, engine_slot, write_slots},
    migration::Migration,
    node::{self, Phase},
    server::Server,
};

const USUAL_BUS_PORT: u32 = 16379;

type Reply<T> = Result<Response<T>, Status>;

pub struct ClusterService {
    node: &'static node::Node,
    cluster: &'static cluster::Cluster,
    migration: &'static Migration,
}

fn refused(cause: impl ToString) -> Status {
    Status::failed_precondition(cause.to_string())
}

fn node_id(text: &str) -> Result<NodeId, Status> {
    NodeId::parse(text).ok_or(Status::invalid_argument("a node id is not valid"))
}

fn read_slots(ranges: &[api::SlotRange]) -> Result<SlotSet, Status> {
    ranges.iter().try_fold(SlotSet::default(), |slots, range| {
        let bounds = Slot::new(range.first).zip(Slot::new(range.last)).filter(|(first, last)| first <= last);
        let (first, last) = bounds.ok_or(Status::invalid_argument("a range of slots is not valid"))?;
        Ok(slots.with(&first.through(last).collect()))
    })
}

fn describe(machine: &Machine, node: &Node) -> api::ClusterNode {
    let health = match node.liveness {
        Liveness::Up => api::NodeHealth::Up,
        Liveness::Suspected => api::NodeHealth::Suspected,
        Liveness::Failed(_) => api::NodeHealth::Failed,
    };
    let standing = node.condition.map_or(api::NodeStanding::Unspecified, |condition| match condition.standing {
        Standing::Blank => api::NodeStanding::Blank,
        Standing::Recovering => api::NodeStanding::Recovering,
        Standing::Serving => api::NodeStanding::Serving,
    });
    api::ClusterNode {
        id: node.id.to_string(),
        host: node.name.to_string(),
        ip: node.address.ip.to_string(),
        shard_id: node.shard.to_string(),
        is_primary: node.is_primary(),
        primary_id: node.primary().map(|id| id.to_string()).unwrap_or_default(),
        slots: write_slots(node.slots.ranges()),
        config_epoch: node.config_epoch.0,
        health: health.into(),
        connected: machine.is_connected(node),
        standing: standing.into(),
        synced: node.condition.is_some_and(|condition| condition.is_synced),
        offset: node.offset,
    }
}

impl ClusterService {
    pub fn new(&Server { node, cluster, migration, .. }: &Server) -> Self {
        Self { node, cluster, migration }
    }

    fn bus(&self) -> Result<&'static Bus, Status> {
        self.cluster.bus().ok_or(refused("this server is not in cluster mode"))
    }

    /// Runs `work` with the keyspace held, which this thread must not wait for.
    async fn exclusively<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&'static Bus, &mut Held) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let (node, bus) = (self.node, self.bus()?);
        let work = move |held: &mut Held| {
            if node.phase() != Phase::Serving {
                return Err(Status::unavailable("the server is loading or stopping"));
            }
            let outcome = work(bus, held);
            bus.sync(held);
            outcome
        };
        let outcome = node.runtime.control.spawn(node.runtime.when_exclusive(work)).await;
        bus.flush().await;
        outcome.map_err(|error| Status::internal(error.to_string()))?
    }
}

/// A node that is being reminded of its role must not be given another.
fn require_no_past(machine: &Machine) -> Result<(), Status> {
    if machine.is_recalling() { Err(refused(Refusal::Recovering)) } else { Ok(()) }
}

#[tonic::async_trait]
impl Cluster for ClusterService {
    async fn get_cluster(&self, _: Request<api::GetClusterRequest>) -> Reply<api::GetClusterResponse> {
        let (is_served, moves) = (self.node.runtime.engine.slot_map().health == Health::Up, self.migration.list());
        let moves = moves.into_iter().map(|report| api::SlotMove {
            finished: report.is_finished(),
            slots: write_slots(bus_slots(report.slots.iter()).ranges()),
            name: report.name,
            source_id: report.source,
            target_id: report.target,
            state: report.state.name().into(),
            message: report.message,
            keys_total: report.keys_total,
            keys_sent: report.keys_sent,
            bytes_sent: report.bytes_sent,
        });
        Ok(Response::new(self.bus()?.look(|machine| {
            let open: SlotSet = machine.migrating().keys().chain(machine.importing().keys()).copied().collect();
            api::GetClusterResponse {
                my_id: machine.myself().id.to_string(),
                ok: machine.is_up() && is_served,
                current_epoch: machine.current_epoch().0,
                nodes: machine.nodes().map(|node| describe(machine, node)).collect(),
                moves: moves.collect(),
                open_slots: write_slots(open.ranges()),
                failing_over: machine.is_failing_over() || machine.wants_pause(),
            }
        })))
    }

    async fn meet(&self, request: Request<api::MeetRequest>) -> Reply<api::MeetResponse> {
        let api::MeetRequest { ip, bus_port } = request.into_inner();
        let bus_port = u16::try_from(if bus_port == 0 { USUAL_BUS_PORT } else { bus_port }).ok();
        let (ip, bus_port) =
            ip.parse().ok().zip(bus_port).ok_or(Status::invalid_argument("the address is not valid"))?;
        let port = bus_port.saturating_sub(BUS_PORT_OFFSET);
        self.exclusively(move |bus, _| bus.with(|machine| machine.meet(ip, port, bus_port)).map_err(refused)).await?;
        Ok(Response::new(api::MeetResponse {}))
    }

    async fn assign_slots(&self, request: Request<api::AssignSlotsRequest>) -> Reply<api::AssignSlotsResponse> {
        let slots = read_slots(&request.get_ref().slots)?;
        self.exclusively(move |bus, held| {
            let added = bus.with(|machine| {
                require_no_past(machine)?;
                let added = slots.without(&machine.myself().slots);
                machine.add_slots(&added).map(|()| added).map_err(refused)
            });
            added.map(|added| bus.waive(held, &added))
        })
        .await?;
        Ok(Response::new(api::AssignSlotsResponse {}))
    }

    async fn replicate(&self, request: Request<api::ReplicateRequest>) -> Reply<api::ReplicateResponse> {
        let id = node_id(&request.get_ref().primary_id)?;
        let replicate = move |machine: &mut Machine, has_keys: bool| {
            let (myself, primary) = (machine.myself(), machine.node(id).ok_or(refused(Refusal::UnknownNode(id)))?);
            if myself.primary() == Some(id) {
                return Ok(());
            }
            require_no_past(machine)?;
            if has_keys && (primary.shard != myself.shard || !primary.is_voter()) {
                return Err(refused("this node holds keys, which that primary's would replace"));
            }
            machine.replicate(id, has_keys).map_err(refused)
        };
        self.exclusively(move |bus, held| bus.with(|machine| replicate(machine, held.key_count() > 0))).await?;
        Ok(Response::new(api::ReplicateResponse {}))
    }

    async fn forget(&self, request: Request<api::ForgetRequest>) -> Reply<api::ForgetResponse> {
        let id = node_id(&request.get_ref().node_id)?;
        let forget = move |machine: &mut Machine| match machine.node(id).map(Node::is_voter) {
            None => Ok(()),
            Some(true) => Err(refused("that node still has slots")),
            Some(false) => machine.forget(id).map_err(refused),
        };
        self.exclusively(move |bus, _| bus.with(forget)).await?;
        Ok(Response::new(api::ForgetResponse {}))
    }

    async fn failover(&self, request: Request<api::FailoverRequest>) -> Reply<api::FailoverResponse> {
        let from = node_id(&request.get_ref().from_id)?;
        let mode = match api::FailoverMode::try_from(request.get_ref().mode) {
            Ok(api::FailoverMode::Unspecified | api::FailoverMode::Coordinated) => FailoverMode::Coordinated,
            Ok(api::FailoverMode::Force) => FailoverMode::Force,
            Ok(api::FailoverMode::Takeover) => FailoverMode::Takeover,
            Err(_) => return Err(Status::invalid_argument("the mode is not known")),
        };
        let begin = move |machine: &mut Machine| match machine.my_primary() {
            _ if machine.myself().is_primary() && machine.standing() == Standing::Serving => Ok(()),
            Some(primary) if primary.id != from => Err(refused("this node follows another primary")),
            Some(primary) if !primary.is_voter() && mode != FailoverMode::Takeover => {
                Err(refused("a shard with no slots holds no election"))
            }
            _ => machine.fail_over(mode).map_err(refused),
        };
        self.exclusively(move |bus, _| bus.with(begin)).await?;
        let outcome = self.bus()?.until(|machine| {
            let won = machine.myself().is_primary().then_some(machine.myself().config_epoch.0);
            (won.is_some() || !machine.is_failing_over()).then_some(won)
        });
        let patience =
            Duration::from_millis(self.node.runtime.engine.settings().cluster_manual_failover_timeout + 1000);
        let won = tokio::time::timeout(patience, outcome).await.ok().flatten();
        let config_epoch = won.ok_or(Status::aborted("this node was not elected in time"))?;
        self.bus()?.flush().await;
        Ok(Response::new(api::FailoverResponse { config_epoch }))
    }

    async fn move_slots(&self, request: Request<api::MoveSlotsRequest>) -> Reply<api::MoveSlotsResponse> {
        let (migration, slots, target) =
            (self.migration, read_slots(&request.get_ref().slots)?, node_id(&request.get_ref().target_id)?);
        self.exclusively(move |bus, held| {
            let there = bus.look(|machine| machine.node(target).map(|node| node.slots.clone()));
            let mut left = slots.without(&there.ok_or(refused(Refusal::UnknownNode(target)))?);
            for report in migration.list().iter().filter(|it| !it.is_finished() && it.target == target.as_str()) {
                left = left.without(&bus_slots(report.slots.iter()));
            }
            if left.is_empty() {
                return Ok(());
            }
            let started = migration.start(held, vec![(left.iter().map(engine_slot).collect(), target.to_string())]);
            started.map_err(|error| refused(String::from_utf8_lossy(error.message())))
        })
        .await?;
        Ok(Response::new(api::MoveSlotsResponse {}))
    }

    async fn cancel_moves(&self, _: Request<api::CancelMovesRequest>) -> Reply<api::CancelMovesResponse> {
        self.bus().map(|_| self.migration.cancel_all()).map(|_| Response::new(api::CancelMovesResponse {}))
    }

    async fn measure_slots(&self, _: Request<api::MeasureSlotsRequest>) -> Reply<api::MeasureSlotsResponse> {
        let (engine, slots) =
            (self.node.runtime.engine, self.bus()?.look(|machine| machine.leader_of(machine.myself()).slots.clone()));
        let measure = move || {
            let sizes = slots.iter().map(|slot| (slot.number().into(), engine.slot_memory(engine_slot(slot)) as u64));
            sizes.filter(|(_, bytes)| *bytes > 0).collect()
        };
        let bytes = tokio::task::spawn_blocking(measure).await.map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(api::MeasureSlotsResponse { bytes }))
    }
}
