//! The commands that only a sentinel has, and the handlers of those that take part in a failover.

use redshank_config::HostPort;
use redshank_engine::{
    Args, Context, Error, Result,
    command::{Category, Channels, Command, Flags as F, Handler, command, container, family, help},
};
use redshank_resp::Reply;
use redshank_sentinel::{Crash, Epoch, HELLO_CHANNEL, Refusal, Request, Sentinel, SentinelId, View};

use super::{Driver, reconfigure, report};

pub fn commands() -> Vec<Command> {
    let admin = |name, arity, handler: Handler| command(name, arity, F::ADMIN, handler);
    let commands = [
        command("publish", 3, F::PUBSUB | F::ANYTIME | F::FAST, publish)
            .channels(Channels::First)
            .takes("<channel> <message>")
            .about("Takes another sentinel's hello."),
        command("role", 1, F::ANYTIME | F::FAST, report::role)
            .category(Category::ADMIN | Category::DANGEROUS)
            .about("Lists the groups."),
        container("sentinel").about("Describes and controls the groups that a sentinel watches."),
        admin("sentinel|ckquorum", 3, report::ckquorum)
            .takes("<primary-name>")
            .about("Tells whether enough sentinels are up for a failover."),
        command("sentinel|config", -4, F::ADMIN | F::EVERYTHING, reconfigure::config)
            .secrets(reconfigure::is_secret)
            .takes("(SET (<parameter> <value>)... | GET <parameter>...)")
            .about("Gets or sets the options of the whole sentinel."),
        admin("sentinel|debug", -2, reconfigure::debug)
            .takes("[<parameter> <value>]...")
            .about("Gets or sets the protocol's periods."),
        admin("sentinel|failover", -3, failover)
            .takes("<primary-name> [COORDINATED]")
            .about("Promotes a replica with no election, or with COORDINATED after one and with no loss."),
        admin("sentinel|flushconfig", 2, reconfigure::flushconfig).about("Writes the state to disk."),
        admin("sentinel|get-master-addr-by-name", 3, report::primary_address)
            .takes("<primary-name>")
            .about("Returns a primary's address."),
        admin("sentinel|get-primary-addr-by-name", 3, report::primary_address)
            .takes("<primary-name>")
            .about("Returns a primary's address."),
        help("sentinel|help"),
        admin("sentinel|info-cache", -3, report::info_cache)
            .takes("<nodename>...")
            .about("Returns the last INFO of the servers of groups."),
        admin("sentinel|is-master-down-by-addr", 6, opinion)
            .takes("<ip> <port:int> <current-epoch:int> <runid>")
            .about("Gives another sentinel a verdict and a vote."),
        admin("sentinel|is-primary-down-by-addr", 6, opinion)
            .takes("<ip> <port:int> <current-epoch:int> <runid>")
            .about("Gives another sentinel a verdict and a vote."),
        admin("sentinel|master", 3, report::primary).takes("<primary-name>").about("Describes a group's primary."),
        admin("sentinel|masters", 2, report::primaries).about("Describes every primary."),
        admin("sentinel|monitor", 6, reconfigure::monitor)
            .takes("<name> <ip> <port:int> <quorum:int>")
            .about("Begins to watch a group."),
        admin("sentinel|myid", 2, report::myid).about("Returns the sentinel's id."),
        admin("sentinel|pending-scripts", 2, report::pending_scripts).about("Lists the scripts that run or wait."),
        admin("sentinel|primaries", 2, report::primaries).about("Describes every primary."),
        admin("sentinel|primary", 3, report::primary).takes("<primary-name>").about("Describes a group's primary."),
        admin("sentinel|remove", 3, reconfigure::remove).takes("<primary-name>").about("Stops watching a group."),
        admin("sentinel|replicas", 3, report::replicas).takes("<primary-name>").about("Describes a group's replicas."),
        admin("sentinel|reset", 3, reconfigure::reset)
            .takes("<pattern:pattern>")
            .about("Forgets the replicas and sentinels of matching groups."),
        admin("sentinel|sentinels", 3, report::sentinels)
            .takes("<primary-name>")
            .about("Describes a group's other sentinels."),
        admin("sentinel|set", -5, reconfigure::set)
            .secrets(reconfigure::is_secret)
            .takes("<primary-name> (<option> <value>)...")
            .about("Sets a group's options."),
        admin("sentinel|simulate-failure", -3, simulate_failure)
            .takes("[CRASH-AFTER-ELECTION | CRASH-AFTER-PROMOTION | HELP]...")
            .about("Crashes during the next failover, for tests."),
        admin("sentinel|slaves", 3, report::replicas).takes("<primary-name>").about("The old name of REPLICAS."),
    ];
    family("sentinel", Category::empty(), commands)
}

pub(super) const NO_SUCH_GROUP: Error = Error::fixed("ERR No such master with that name");

/// Gives the machine an input, or reads it as of now.
pub(super) fn with<R>(cx: &Context, input: impl FnOnce(&mut Sentinel) -> R) -> R {
    cx.owner::<Driver>().with(input)
}

pub(super) fn find<'a>(machine: &'a Sentinel, name: &[u8]) -> Result<View<'a>> {
    machine.groups().find(|group| group.name().as_bytes() == name).ok_or(NO_SUCH_GROUP)
}

fn publish(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (channel, message) = (args.bytes()?, args.bytes()?);
    if channel != HELLO_CHANNEL.as_bytes() {
        return Err(Error::fixed("ERR Only HELLO messages are accepted by Sentinel instances."));
    }
    with(cx, |machine| machine.hello(message));
    out.int(1);
    Ok(())
}

fn opinion(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (host, port) = (args.bytes()?, args.int()?);
    let (epoch, candidate) =
        (Epoch::parse(args.bytes()?).ok_or(Error::NOT_AN_INTEGER)?, SentinelId::parse(args.bytes()?));
    let primary = u16::try_from(port).ok().and_then(|port| HostPort::new(host, port));
    let driver = cx.owner::<Driver>();
    if let (Some(primary), Some(candidate)) = (&primary, candidate) {
        driver.with(|machine| machine.consider(primary, epoch, candidate));
    }
    let reply = move |out: &mut Reply| {
        let opinion = primary.map(|primary| driver.with(|machine| machine.opinion(&primary))).unwrap_or_default();
        let vote = candidate.map(|_| opinion.vote).unwrap_or_default();
        out.array(3);
        out.int(opinion.is_down.into());
        out.bulk(vote.leader.as_ref().map_or("*", SentinelId::as_str));
        out.int(vote.epoch.0 as i64);
        Ok(())
    };
    // The opinion has only a vote that is on disk.
    if candidate.is_some() { driver.saver.answer(cx, out, |_, out| reply(out)) } else { reply(out) }
}

fn failover(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let name = String::from_utf8_lossy(args.bytes()?);
    let request = if args.accept("COORDINATED") { Request::Switchover { to: None } } else { Request::Forced };
    args.end().map_err(|_| Error::fixed("ERR Unknown failover option specified"))?;
    with(cx, |machine| machine.request(&name, request)).map_err(|refusal| match refusal {
        Refusal::NoSuchGroup => NO_SUCH_GROUP,
        Refusal::InProgress => Error::fixed("INPROG Failover already in progress"),
        Refusal::NoGoodReplica => Error::fixed("NOGOODSLAVE No suitable replica to promote"),
        Refusal::NoQuorum => Error::coded(format!("NOQUORUM Cannot fail over: {refusal}")),
        _ => Error::new(format_args!("Cannot fail over: {refusal}")),
    })?;
    out.ok();
    Ok(())
}

fn simulate_failure(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let mut crash = Crash::default();
    while let Some(word) = args.option() {
        match &*word {
            b"CRASH-AFTER-ELECTION" => crash.after_election = true,
            b"CRASH-AFTER-PROMOTION" => crash.after_promotion = true,
            b"HELP" => {
                out.bulks(["crash-after-election", "crash-after-promotion"]);
                return Ok(());
            }
            _ => return Err(Error::fixed("ERR Unknown failure simulation specified")),
        }
    }
    with(cx, |machine| machine.set_crash(crash));
    out.ok();
    Ok(())
}
