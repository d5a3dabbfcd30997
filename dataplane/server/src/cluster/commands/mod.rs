//! The CLUSTER subcommands that concern the bus.

mod membership;
mod ownership;
mod views;

use redshank_cluster::{Cluster as Machine, NodeId, Refusal};
use redshank_engine::{
    Args, Context, Error, Result,
    command::{Category, Command, Flags as F, command, family},
};
use redshank_resp::Reply;

use super::{Bus, Cluster};

pub fn commands() -> Vec<Command> {
    let (change, varying) = (F::ADMIN | F::STALE | F::NO_ASYNC_LOADING | F::EVERYTHING, "nondeterministic_output");
    let view = |name, handler| command(name, 2, F::ANYTIME, handler).tips(varying);
    let about_node = |name, handler| command(name, 3, F::ADMIN | F::STALE, handler).tips(varying);
    let commands = [
        command("cluster|addslots", -3, change, ownership::addslots)
            .takes("<slot:int>...")
            .about("Takes slots that have no owner."),
        command("cluster|addslotsrange", -4, change, ownership::addslotsrange)
            .takes("(<start-slot:int> <end-slot:int>)...")
            .about("Takes ranges of slots that have no owner."),
        command("cluster|bumpepoch", 2, change, ownership::bumpepoch)
            .tips(varying)
            .about("Takes a new config epoch, without an election."),
        about_node("cluster|count-failure-reports", views::count_failure_reports)
            .takes("<node-id>")
            .about("Returns how many primaries say that a node does not answer."),
        command("cluster|delslots", -3, change, ownership::delslots)
            .takes("<slot:int>...")
            .about("Forgets who owns slots."),
        command("cluster|delslotsrange", -4, change, ownership::delslotsrange)
            .takes("(<start-slot:int> <end-slot:int>)...")
            .about("Forgets who owns ranges of slots."),
        command("cluster|failover", -2, change, membership::failover)
            .takes("[FORCE | TAKEOVER]")
            .about("Makes a replica take its primary's place."),
        command("cluster|flushslots", 2, change, ownership::flushslots).about("Gives up all slots of an empty node."),
        command("cluster|forget", 3, change, membership::forget)
            .takes("<node-id>")
            .about("Removes a node from the cluster."),
        view("cluster|info", views::info).about("Returns the cluster's state and the counts of the bus."),
        command("cluster|links", 2, F::STALE, views::links).tips(varying).about("Lists the links with other nodes."),
        command("cluster|meet", -4, change, membership::meet)
            .takes("<ip> <port:int> [<cluster-bus-port:int>]")
            .about("Joins the node at an address."),
        command("cluster|myid", 2, F::ANYTIME, views::myid).about("Returns the node's id."),
        view("cluster|myshardid", views::myshardid).about("Returns the id of the node's shard."),
        view("cluster|nodes", views::nodes).about("Describes every known node, a line for each."),
        about_node("cluster|replicas", views::replicas).takes("<node-id>").about("Describes a primary's replicas."),
        command("cluster|replicate", -3, change, membership::replicate)
            .takes("(<node-id> | NO ONE)")
            .about("Follows a primary, or with NO ONE becomes an empty one."),
        command(
            "cluster|reset",
            -2,
            F::DESTRUCTIVE | F::ADMIN | F::NOSCRIPT | F::STALE | F::EVERYTHING,
            membership::reset,
        )
        .takes("[HARD | SOFT]")
        .about("Forgets all other nodes and all slots. A replica also drops its keys and functions."),
        command("cluster|saveconfig", 2, change, membership::saveconfig).about("Writes nodes.conf."),
        command("cluster|set-config-epoch", 3, change, ownership::set_config_epoch)
            .takes("<config-epoch:int>")
            .about("Gives a new node its config epoch."),
        command("cluster|setslot", -4, change | F::MAY_REPLICATE, ownership::setslot)
            .takes(
                "<slot:int> (IMPORTING <node-id> | MIGRATING <node-id> | NODE <node-id> | STABLE) \
                 [TIMEOUT <timeout:int>]",
            )
            .about("Opens, closes or assigns a slot that moves key by key."),
        view("cluster|shards", views::shards).about("Lists the shards, with their slots and nodes."),
        about_node("cluster|slaves", views::replicas).takes("<node-id>").about("The old name of CLUSTER REPLICAS."),
        view("cluster|slots", views::slots).about("Lists the ranges of slots, with the nodes that serve each."),
    ];
    family("cluster", Category::empty(), commands)
}

fn bus(cx: &Context) -> Result<&'static Bus> {
    cx.require_cluster()?;
    cx.owner::<Cluster>().bus().ok_or(Error::fixed("LOADING The cluster bus is starting"))
}

/// Gives the machine an input, and has the engine follow before the reply.
fn change<R>(cx: &mut Context, input: impl FnOnce(&mut Machine) -> Result<R, Refusal>) -> Result<R> {
    let bus = bus(cx)?;
    let outcome = bus.with(input);
    bus.sync(&mut cx.held());
    outcome.map_err(Error::new)
}

/// Answers once the change is on disk. With `best-effort`, a failure to write it is no error.
fn confirm(cx: &mut Context, out: &mut Reply, status: impl AsRef<str> + Send + 'static) -> Result {
    bus(cx)?.saver.answer(cx, out, move |_, out| {
        out.status(status.as_ref());
        Ok(())
    })
}

fn node_id(args: &mut Args) -> Result<NodeId> {
    let text = args.bytes()?;
    NodeId::parse(text).ok_or_else(|| Error::quoting("ERR Unknown node ", text, ""))
}

fn too_many(subcommand: &str) -> Error {
    Error::new(format_args!("unknown subcommand or wrong number of arguments for '{subcommand}'. Try CLUSTER HELP."))
}
