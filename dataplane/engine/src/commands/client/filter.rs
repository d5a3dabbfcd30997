//! The filters of CLIENT LIST and CLIENT KILL. Most have a `NOT-` form.

use std::{collections::BTreeMap, sync::Arc};

use redshank_resp::number::parse_int;

use crate::{Address, ClientClass, Peer, args::Word, commands::prelude::*};

type Test<'a> = Box<dyn Fn(&Peer) -> bool + 'a>;

pub struct Filter<'a> {
    /// By the filters' names, so that the last of a name counts.
    tests: BTreeMap<Vec<u8>, Test<'a>>,
    skip_self: bool,
}

impl<'a> Filter<'a> {
    pub fn by_address(address: &'a [u8]) -> Self {
        let test = by_text(address, |peer| Some(peer.endpoints.remote.to_string()));
        Self { tests: [(b"ADDR".into(), test)].into(), skip_self: false }
    }

    pub fn read(cx: &Context, mut args: Args<'a>, skip_self: bool) -> Result<Self> {
        let mut filter = Self { tests: BTreeMap::new(), skip_self };
        while let Some(word) = args.option() {
            let (name, wanted) = word.strip_prefix(b"NOT-").map_or((&*word, true), |name| (name, false));
            if (name, wanted) == (b"SKIPME", true) {
                filter.skip_self = args.accept("yes") || args.accept("no").then_some(false).ok_or(Error::SYNTAX)?;
                continue;
            }
            let test = if wanted && matches!(name, b"MAXAGE" | b"IDLE") {
                by_time(cx, name, &mut args)
            } else {
                test(cx, name, &mut args)
            }?;
            // Only ids add up.
            let earlier = filter.tests.remove(&*word).filter(|_| name == b"ID");
            let is_listed = move |peer: &Peer| test(peer) || earlier.as_ref().is_some_and(|it| it(peer) == wanted);
            filter.tests.insert(word.to_vec(), Box::new(move |peer| is_listed(peer) == wanted));
        }
        Ok(filter)
    }

    pub fn select(&self, cx: &Context) -> Vec<Arc<Peer>> {
        cx.session.publish(cx.now());
        let mut peers = cx.engine.clients.all();
        peers.retain(|peer| {
            !(self.skip_self && peer.id == cx.session.peer.id) && self.tests.values().all(|test| test(peer))
        });
        peers
    }
}

fn by_text<'a>(wanted: &'a [u8], text: fn(&Peer) -> Option<String>) -> Test<'a> {
    Box::new(move |peer| text(peer).is_some_and(|text| text.as_bytes() == wanted))
}

fn positive(name: &str, args: &mut Args) -> Result<i64> {
    match parse_int(args.bytes()?) {
        Some(number @ 1..) => Ok(number),
        Some(_) => Err(Error::new(format_args!("{name} should be greater than 0"))),
        None => Err(Error::new(format_args!("{name} is not an integer or out of range"))),
    }
}

fn by_time<'a>(cx: &Context, name: &[u8], args: &mut Args) -> Result<Test<'a>> {
    let is_age = name == b"MAXAGE";
    let (least, now) = (positive(if is_age { "maxage" } else { "idle" }, args)?, cx.now());
    Ok(Box::new(move |peer| {
        (now.0 - if is_age { peer.created } else { peer.profile.lock().last_active }.0) / 1000 >= least
    }))
}

fn test<'a>(cx: &Context, name: &[u8], args: &mut Args<'a>) -> Result<Test<'a>> {
    if name == b"ID" {
        let count = args.clone().take_while(|word| parse_int(word).is_some()).count();
        let mut given = args.front(if args.peek(0).is_some() { count } else { 1 })?;
        let ids = (0..count).map(|_| positive("client-id", &mut given)).collect::<Result<Vec<_>>>()?;
        return Ok(Box::new(move |peer| ids.contains(&(peer.id.0 as i64))));
    }
    let value = args.bytes()?;
    let unknown = |what: &str| Error::quoting(&format!("ERR Unknown {what} found in the provided filter: "), value, "");
    Ok(match name {
        b"ADDR" => by_text(value, |peer| Some(peer.endpoints.remote.to_string())),
        b"LADDR" => by_text(value, |peer| Some(peer.endpoints.local.to_string())),
        b"NAME" => by_text(value, |peer| peer.profile.lock().name.clone()),
        b"LIB-NAME" => by_text(value, |peer| peer.profile.lock().library_name.clone()),
        b"LIB-VER" => by_text(value, |peer| peer.profile.lock().library_version.clone()),
        b"IP" => by_text(value, |peer| match peer.endpoints.remote {
            Address::Tcp(address) => Some(address.ip().to_string()),
            Address::Unix(_) | Address::None => None,
        }),
        b"TYPE" => {
            let class = match &*Word::new(value) {
                b"NORMAL" => ClientClass::Normal,
                b"PUBSUB" => ClientClass::PubSub,
                b"REPLICA" | b"SLAVE" => ClientClass::Replica,
                b"PRIMARY" | b"MASTER" => ClientClass::Primary,
                _ => return Err(Error::quoting("ERR Unknown client type '", value, "'")),
            };
            Box::new(move |peer| peer.class() == class)
        }
        b"USER" => {
            let account =
                cx.engine.acl.account(value).ok_or_else(|| Error::quoting("ERR No such user '", value, "'"))?;
            Box::new(move |peer| peer.is_logged_in_to(&account))
        }
        b"DB" => {
            let outside =
                |_| Error::new(format_args!("DB number should be between 0 and {}", cx.settings().databases - 1));
            let db = cx
                .database(parse_int(value).ok_or(Error::fixed("ERR DB is not an integer or out of range"))?)
                .map_err(outside)?;
            Box::new(move |peer| peer.profile.lock().db == db)
        }
        b"FLAGS" if !value.iter().all(|flag| b"OSMPxbtRBdcuAUreTIiEN".contains(flag)) => return Err(unknown("flags")),
        b"FLAGS" => Box::new(move |peer| {
            let flags = peer.flags(&peer.profile.lock());
            value.iter().all(|flag| flags.as_bytes().contains(flag))
        }),
        b"CAPA" if value.iter().any(|&capability| capability != b'r') => return Err(unknown("capa")),
        b"CAPA" => Box::new(|peer| peer.profile.lock().can_redirect),
        _ => return Err(Error::SYNTAX),
    })
}
