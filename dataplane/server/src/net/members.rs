//! How the managed members of a deployment find and recognise each other.
//!
//! DNS can give a member's old address, which another process may hold by now. So a member keeps the addresses at which
//! it has last met the others, tries those first, and checks whom it has reached before it shows its password.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use parking_lot::Mutex;
use redshank_config::{Config, HostPort};
use redshank_engine::{
    Address, Args, ClientClass, ClientId, Context, Engine, Error, Result,
    command::{Category, Command, Flags as F, command, container, family, help},
};
use redshank_resp::Reply;

use super::Net;

const MAX_ADDRESSES: usize = 4096;

#[derive(Default)]
pub struct Members {
    /// By member name, in lower case.
    addresses: Mutex<HashMap<String, IpAddr>>,
    /// The connections that are other members'.
    links: Mutex<HashSet<ClientId>>,
    pub roster_revision: Mutex<String>,
}

/// The name by which the others know this process, if it is managed.
pub fn own_name(config: &Config) -> Option<String> {
    let host = || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
    config.is_managed().then(|| config.member_name.replace("%h", &host()))
}

impl Members {
    pub fn note_address(&self, name: &str, ip: IpAddr) {
        let mut addresses = self.addresses.lock();
        if addresses.len() >= MAX_ADDRESSES {
            addresses.clear();
        }
        addresses.insert(name.to_ascii_lowercase(), ip);
    }

    pub fn last_address(&self, name: &str) -> Option<IpAddr> {
        self.addresses.lock().get(&name.to_ascii_lowercase()).copied()
    }

    /// This connection is a server's, though it is no replica's link.
    pub fn note_no_sentinel(&self, id: ClientId) {
        self.links.lock().remove(&id);
    }

    /// Whether any member is connected other than as a replica, which is to say a sentinel.
    pub fn is_watched(&self, engine: &Engine) -> bool {
        self.links.lock().iter().filter_map(|&id| engine.clients.get(id)).any(|it| it.class() != ClientClass::Replica)
    }

    /// Closes the connections of applications, so that they look for the primary again. The caller's stays.
    pub fn drop_clients(&self, cx: &Context) {
        let links = self.links.lock();
        for peer in cx.engine.clients.all() {
            let is_application = matches!(peer.class(), ClientClass::Normal | ClientClass::PubSub);
            if is_application && !links.contains(&peer.id) && peer.id != cx.session.peer.id {
                peer.kill();
            }
        }
    }
}

pub fn commands() -> Vec<Command> {
    let anytime = F::NOSCRIPT | F::ANYTIME | F::FAST | F::ALLOW_BUSY;
    let commands = [
        container("member").about("Lets the managed members of a deployment recognise each other."),
        command("member|at", -3, anytime | F::ADMIN, at)
            .takes("<name> [<ip>]")
            .about("Gives the address of a member, which by default is the caller's."),
        command("member|check", 4, anytime | F::NO_AUTH, check)
            .category(Category::CONNECTION)
            .takes("<deployment> <name>")
            .about("Fails unless this is the named member of the named deployment."),
        help("member|help"),
    ];
    family("server", Category::empty(), commands)
}

fn check(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (deployment, name, settings) = (args.bytes()?, args.bytes()?, cx.settings());
    let is_it = deployment == settings.deployment_id.as_bytes()
        && own_name(settings).is_some_and(|own| own.as_bytes().eq_ignore_ascii_case(name));
    is_it.then(|| out.ok()).ok_or(Error::fixed("WRONGMEMBER This is not that member of that deployment"))
}

fn at(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (members, peer) = (&cx.owner::<Net>().members, &cx.session.peer);
    let name = HostPort::new(args.bytes()?, 0).ok_or(Error::fixed("ERR Invalid member name"))?.host;
    let ip = match (args.next(), &peer.endpoints.remote) {
        (Some(text), _) => str::from_utf8(text).ok().and_then(|text| text.parse().ok()),
        (None, Address::Tcp(address)) => Some(address.ip()),
        (None, _) => None,
    };
    args.end()?;
    members.note_address(&name, ip.ok_or(Error::fixed("ERR Invalid IP address"))?);
    let mut links = members.links.lock();
    links.retain(|&id| cx.engine.clients.get(id).is_some());
    links.insert(peer.id);
    peer.mark_as_link();
    out.ok();
    Ok(())
}
