//! Publishing and subscribing.

use redshank_resp::glob;

use super::prelude::*;
use crate::{
    command::{Channels, Handler},
    journal::Audience,
    pubsub::Topic::{self, Channel, Pattern, ShardChannel},
};

pub fn commands() -> Vec<Command> {
    let anytime = F::PUBSUB | F::ANYTIME;
    let change = |name, arity, handler: Handler| command(name, arity, anytime | F::NOSCRIPT | F::SUBSCRIBED, handler);
    let send = |name, handler: Handler| {
        command(name, 3, anytime | F::FAST | F::MAY_REPLICATE, handler).channels(Channels::First)
    };
    let commands = [
        change("psubscribe", -2, |cx, args, out| subscribe(cx, args, out, Pattern))
            .channels(Channels::AllPatterns)
            .takes("<pattern:pattern>...")
            .about("Subscribes to the channels that match patterns."),
        send("publish", |cx, args, out| publish(cx, args, out, Channel))
            .takes("<channel> <message>")
            .about("Sends a message to a channel."),
        container("pubsub").about("Describes the subscriptions."),
        command("pubsub|channels", -2, anytime, |cx, args, out| channels(cx, args, out, Channel))
            .takes("[<pattern:pattern>]")
            .about("Lists the channels that have subscribers."),
        help("pubsub|help"),
        command("pubsub|numpat", 2, anytime, numpat).about("Counts the patterns that have subscribers."),
        command("pubsub|numsub", -2, anytime, |cx, args, out| numsub(cx, args, out, Channel))
            .takes("[<channel>]...")
            .about("Counts the subscribers of channels."),
        command("pubsub|shardchannels", -2, anytime, |cx, args, out| channels(cx, args, out, ShardChannel))
            .takes("[<pattern:pattern>]")
            .about("Lists the shard channels that have subscribers."),
        command("pubsub|shardnumsub", -2, anytime, |cx, args, out| numsub(cx, args, out, ShardChannel))
            .takes("[<shardchannel>]...")
            .about("Counts the subscribers of shard channels."),
        change("punsubscribe", -1, |cx, args, out| unsubscribe(cx, args, out, Pattern))
            .takes("[<pattern:pattern>]...")
            .about("Unsubscribes from patterns."),
        send("spublish", |cx, args, out| publish(cx, args, out, ShardChannel))
            .key(K::NOT_KEY)
            .takes("<shardchannel> <message>")
            .about("Sends a message to a shard channel."),
        change("ssubscribe", -2, |cx, args, out| subscribe(cx, args, out, ShardChannel))
            .keys(1, -1, 1, K::NOT_KEY)
            .channels(Channels::All)
            .takes("<shardchannel>...")
            .about("Subscribes to shard channels."),
        change("subscribe", -2, |cx, args, out| subscribe(cx, args, out, Channel))
            .channels(Channels::All)
            .takes("<channel>...")
            .about("Subscribes to channels."),
        change("sunsubscribe", -1, |cx, args, out| unsubscribe(cx, args, out, ShardChannel))
            .keys(1, -1, 1, K::NOT_KEY)
            .takes("[<shardchannel>]...")
            .about("Unsubscribes from shard channels."),
        change("unsubscribe", -1, |cx, args, out| unsubscribe(cx, args, out, Channel))
            .takes("[<channel>]...")
            .about("Unsubscribes from channels."),
    ];
    family("pubsub", Category::empty(), commands)
}

/// Confirms a change, with the number of subscriptions that the client now has.
fn confirm(cx: &Context, out: &mut Reply, topic: Topic, name: Option<&[u8]>) {
    let [channels, patterns, shard_channels] = cx.session.subscriptions.counts();
    out.push(3);
    out.bulk(cx.name());
    out.bulk_or_null(name);
    out.count(if topic == ShardChannel { shard_channels } else { channels + patterns });
}

fn subscribe(cx: &mut Context, args: Args, out: &mut Reply, topic: Topic) -> Result {
    for name in args {
        cx.subscribe(topic, name);
        confirm(cx, out, topic, Some(name));
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context, args: Args, out: &mut Reply, topic: Topic) -> Result {
    let names = if args.is_empty() { cx.session.subscriptions.names(topic) } else { args.map(Box::from).collect() };
    for name in &names {
        cx.unsubscribe(topic, name);
        // A client takes a message that comes after its last confirmation for a reply.
        if !cx.is_nested() {
            cx.session.peer.collect_mail(out);
        }
        confirm(cx, out, topic, Some(name));
    }
    if names.is_empty() {
        confirm(cx, out, topic, None);
    }
    Ok(())
}

fn publish(cx: &mut Context, mut args: Args, out: &mut Reply, topic: Topic) -> Result {
    let (channel, message) = (args.bytes()?, args.bytes()?);
    out.count(cx.publish(topic, channel, message));
    if cx.engine.is_clustered() {
        cx.engine.host.published_after(cx.receipt(), channel, message, topic == ShardChannel);
    } else {
        cx.log_own(Audience::REPLICAS, [cx.name().as_bytes(), channel, message].into_iter());
    }
    Ok(())
}

fn channels(cx: &mut Context, mut args: Args, out: &mut Reply, topic: Topic) -> Result {
    let pattern = args.next().unwrap_or(b"*");
    args.end().map_err(|_| cx.bad_subcommand())?;
    out.bulks(cx.engine.pubsub.read(topic).keys().filter(|name| glob::matches(pattern, name)).collect::<Vec<_>>());
    Ok(())
}

fn numsub(cx: &mut Context, args: Args, out: &mut Reply, topic: Topic) -> Result {
    let subscribers = cx.engine.pubsub.read(topic);
    out.array(args.len() * 2);
    for name in args {
        out.bulk(name);
        out.count(subscribers.get(name).map_or(0, Vec::len));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.count(cx.engine.pubsub.read(Pattern).len());
    Ok(())
}
