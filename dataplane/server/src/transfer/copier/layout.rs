//! The shards of a source, as one of its nodes lists them in `CLUSTER NODES`.

use redshank_config::HostPort;
use redshank_store::{Slot, SlotSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// Its id in its cluster, if it is in one.
    pub id: Option<String>,
    pub address: HostPort,
}

#[derive(Clone, Debug)]
pub struct Shard {
    pub slots: SlotSet,
    pub primary: Server,
    /// Of two claims to be the primary, the one with the higher epoch counts.
    pub epoch: u64,
    pub replicas: Vec<Server>,
}

impl Shard {
    /// A server that is in no cluster.
    pub fn lone(address: HostPort) -> Self {
        Self { slots: Slot::all().collect(), primary: Server { id: None, address }, epoch: 0, replicas: Vec::new() }
    }

    pub fn servers(&self) -> impl Iterator<Item = &Server> {
        [&self.primary].into_iter().chain(&self.replicas)
    }
}

pub struct View {
    /// The id of the node whose view it is.
    pub myself: Option<String>,
    /// Those with slots, in the order of their first.
    pub shards: Vec<Shard>,
    /// A slot that this node is giving or taking key by key.
    pub open: Option<Slot>,
}

impl View {
    /// `asked` is where the node was reached. One that has met no other does not know its own address.
    pub fn parse(text: &str, asked: &HostPort) -> Option<Self> {
        let (mut view, mut replicas) = (Self { myself: None, shards: Vec::new(), open: None }, Vec::new());
        for line in text.lines().filter(|line| !line.is_empty()) {
            let words: Vec<&str> = line.split_whitespace().collect();
            let [id, endpoints, flags, primary, _, _, epoch, _, ranges @ ..] = &words[..] else { return None };
            let has = |flag| flags.split(',').any(|it| it == flag);
            let (host, port) = endpoints.split(['@', ',']).next()?.rsplit_once(':')?;
            let host = if host.is_empty() && has("myself") { &asked.host } else { host };
            if has("myself") {
                view.myself = Some(id.to_string());
            }
            // A node with no address can be asked nothing, and its slots count as unserved.
            let Some(address) = HostPort::new(host.trim_matches(['[', ']']).as_bytes(), port.parse().ok()?) else {
                continue;
            };
            let (server, mut slots) = (Server { id: Some(id.to_string()), address }, SlotSet::default());
            for range in ranges {
                let slot = |number: &str| Slot::new(number.parse::<u16>().ok()?);
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                match first.strip_prefix('[') {
                    Some(open) => view.open = Some(slot(open)?),
                    None => slot(first)?.through(slot(last)?).for_each(|slot| _ = slots.set(slot, true)),
                }
            }
            if has("slave") {
                replicas.push((*primary, server));
            } else if !slots.is_empty() {
                view.shards.push(Shard { slots, primary: server, epoch: epoch.parse().ok()?, replicas: Vec::new() });
            }
        }
        for (primary, replica) in replicas {
            let shard = view.shards.iter_mut().find(|shard| shard.primary.id.as_deref() == Some(primary));
            shard.into_iter().for_each(|shard| shard.replicas.push(replica.clone()));
        }
        view.shards.sort_by_key(|shard| shard.slots.iter().next());
        Some(view)
    }

    pub fn uncovered(&self) -> Option<Slot> {
        let covered = self.shards.iter().fold(SlotSet::default(), |all, shard| all.with(&shard.slots));
        Slot::all().find(|&slot| !covered.contains(slot))
    }

    pub fn is_divided_like(&self, shards: &[Shard]) -> bool {
        self.shards.iter().map(|shard| &shard.slots).eq(shards.iter().map(|shard| &shard.slots))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn view(text: &str) -> Option<View> {
        View::parse(text, &HostPort::new(b"seed", 6379).unwrap())
    }

    #[test]
    fn shards_are_read_with_their_replicas_and_open_slots() {
        let view = view(
            "b 10.0.0.2:7000@17000,b.example,tls-port=0 myself,master - 0 0 7 connected 100-16383 5 [5->-a]\n\
             c fd00::3:7000@17000 slave b 0 0 7 connected\n\
             d :0@0 master,fail,noaddr - 0 0 1 disconnected\n\
             a 10.0.0.1:7000@17000 master - 0 0 2 connected 0-4 6-99\n",
        )
        .unwrap();
        let slots: Vec<_> = view.shards.iter().map(|shard| shard.slots.to_string()).collect();
        assert_eq!(slots, ["0-4 6-99", "5-5 100-16383"]);
        assert_eq!((view.myself.as_deref(), view.open, view.uncovered()), (Some("b"), Slot::new(5), None));
        assert_eq!((view.shards[1].epoch, &*view.shards[1].replicas[0].address.host), (7, "fd00::3"));
    }

    #[test]
    fn a_lone_node_is_where_it_was_asked_and_nonsense_is_no_view() {
        let lone = view("a :7000@17000 myself,master - 0 0 0 connected 0-9\n").unwrap();
        assert_eq!((lone.shards[0].primary.address.to_string(), lone.uncovered()), ("seed:7000".into(), Slot::new(10)));
        assert!(view("a b c").is_none() && view("a h:1@2 master - 0 0 0 connected 0-20000").is_none());
    }
}
