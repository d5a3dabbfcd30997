//! Packets and `nodes.conf`, whole and damaged. The server's tests show that real peers read and write the same.

use std::sync::Arc;

use fastrand::Rng;
use redshank_cluster::{codec::*, message::*, *};

use crate::{number, simulator::*};

fn samples(ids: &[NodeId], random: &mut Rng) -> Vec<Packet> {
    let mut id = || ids[random.usize(..ids.len())];
    let (ports, slots) = (Ports { first: 1, second: 2, bus: 3 }, slots(60..70).with(&slots(SLOTS - 1..SLOTS)));
    let header = Header {
        sender: id(),
        current_epoch: Epoch(9),
        config_epoch: Epoch(8),
        slots: slots.clone(),
        offset: 7,
        primary: Some(id()).filter(|id| *id < ids[0]),
        ip: "::1".into(),
        ports,
        flags: NodeFlags::PRIMARY | NodeFlags::READS_LIGHT,
        is_down: true,
        marks: Marks::all(),
    };
    let flags = NodeFlags::SUSPECTED;
    let [hostname, nickname, zone, client_ipv4, client_ipv6] =
        ["eight.ch", "n", "z", "1.2.3.4", "::2"].map(String::from);
    let labels = Labels { hostname, nickname, zone, client_ipv4, client_ipv6, client_port: 4, client_tls_port: 5 };
    let gossip = Gossip {
        rumours: vec![Rumour { id: id(), ping_sent: 1, pong_received: 2, ip: "10.0.0.9".into(), ports, flags }],
        labels: Arc::new(labels),
        shard: Some(id()),
        bans: vec![(id(), 60)],
        presence: None,
        reminder: None,
    };
    let data = Recency { era: 1, offset: 2, has_keys: true };
    let managed = Gossip {
        presence: Some(Presence {
            membership: Membership { deployment: "cache".into(), name: "pod-1".into() },
            condition: Condition {
                standing: Standing::Recovering,
                is_synced: true,
                is_loading: false,
                is_stopping: true,
                data,
            },
            successor: Some(id()),
        }),
        reminder: Some(Reminder {
            shard: id(),
            epoch: Epoch(3),
            primary: None,
            slots: slots.clone(),
            replicas: vec![id()],
        }),
        ..gossip.clone()
    };
    let published = |is_for_shard| Arc::new(Publication { channel: b"c\0".into(), message: Vec::new(), is_for_shard });
    let bodies = [
        Body::Gossip(Greeting::Ping, gossip.clone().into()),
        Body::Gossip(Greeting::Pong, gossip.into()),
        Body::Gossip(Greeting::Meet, managed.clone().into()),
        Body::Gossip(Greeting::Pong, managed.into()),
        Body::Fail(id()),
        Body::Publish(published(true)),
        Body::VoteRequest,
        Body::Vote,
        Body::Update { owner: id(), epoch: Epoch(u64::MAX), slots },
        Body::PauseRequest,
    ];
    let full = bodies.map(|body| Packet::Full(Box::new(header.clone()), body));
    full.into_iter().chain([Packet::Light(published(false)), Packet::Foreign]).collect()
}

#[test]
fn every_packet_reads_back_and_no_part_of_one_does() {
    let ids = [b'a', b'5'].map(|digit| NodeId::parse([digit; 40]).unwrap());
    for packet in samples(&ids, &mut Rng::with_seed(1)) {
        let bytes = encode(&packet);
        assert_eq!((decode(&bytes), packet_length(bytes.first_chunk().unwrap())), (Ok(packet), Ok(bytes.len())));
        for length in 0..bytes.len() {
            let mut cut = bytes[..length].to_vec();
            cut.get_mut(4..8).into_iter().for_each(|field| field.copy_from_slice(&(length as u32).to_be_bytes()));
            assert!(decode(&cut).is_err(), "{length} of {}", bytes.len());
        }
    }
}

fn damage(bytes: &mut Vec<u8>, random: &mut Rng) {
    for _ in 0..random.u8(..4) {
        // Most of a header is the bitmap, where any bits are valid.
        let at = [random.usize(..80), random.usize(2128..2700), random.usize(..5000)][random.usize(..3)] % bytes.len();
        match random.u8(..8) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, random.u8(..)),
            2 | 3 => bytes[at] = [0, 0xff, b'\n', b' ', b','][random.usize(..5)],
            _ => bytes[at] ^= 1 << random.u8(..8),
        }
    }
}

#[test]
fn no_packet_causes_a_panic_or_a_file_that_cannot_be_read_back() {
    let (rounds, mut accepted) = (number("REDSHANK_FUZZ_ROUNDS").unwrap_or(20_000), 0);
    for seed in 0..rounds.div_ceil(100) {
        let (mut random, world) =
            (Rng::with_seed(seed), World::formed(seed % 4, 2, 1, (seed % 2 == 0).then_some("cache")));
        let (host, ids): (_, Vec<_>) = (&world.hosts[random.usize(..4)], (0..4).map(|host| world.id(host)).collect());
        let restore = |text: &str| Cluster::restore(text, host.settings.clone(), seed, world.now);
        let (mut node, mut links) = (restore(host.nodes_file.as_ref().unwrap()).unwrap(), Vec::new());
        let ends = Ends { local: "10.0.0.1".into(), remote: "10.0.0.2".into() };
        for round in 0..100 {
            let packets = samples(&ids, &mut random);
            let mut bytes = encode(&packets[random.usize(..packets.len())]);
            damage(&mut bytes, &mut random);
            let Ok(packet) = decode(&bytes) else { continue };
            accepted += 1;
            node.observe(world.now + round * 30, Local::default());
            links.extend(node.accepted(ends.clone()));
            node.receive(links[random.usize(links.len().saturating_sub(6)..links.len())], packet);
            node.tick();
            for action in node.take_output().actions {
                match action {
                    Action::Send(_, packet) => assert_eq!(decode(&encode(&packet)), Ok(packet), "seed {seed}"),
                    Action::Dial(dial) => {
                        node.connected(dial.link, ends.clone());
                        links.push(dial.link);
                    }
                    _ => {}
                }
            }
            assert_eq!(restore(&node.save()).err(), None, "seed {seed}:\n{}", node.save());
        }
        let mut file = node.save().into_bytes();
        damage(&mut file, &mut random);
        restore(&String::from_utf8_lossy(&file)).iter_mut().for_each(Cluster::tick);
    }
    assert!((rounds / 10..rounds * 9 / 10).contains(&accepted), "{accepted} of {rounds} were well formed");
}

#[test]
fn a_damaged_nodes_file_is_refused_with_its_line() {
    let [a, b] = ["a", "b"].map(|digit| digit.repeat(40));
    let myself = format!("{a} 10.0.0.1:1@2 myself,master - 0 0 1 connected 0-9\n");
    let cases = [
        (format!("{myself}{b} 10.0.0.2:1@2 master - 0 0 2 connected 9"), "line 2: a slot has two owners"),
        (format!("{myself}{b} 10.0.0.2:1@2 master - 0 0 2 connected 16384"), "line 2: a slot is out of range"),
        (format!("{myself}{b} 10.0.0.2:1@2 master -"), "line 2: it has too few fields"),
        (format!("{myself}vars currentEpoch x"), "line 2: a number is not valid"),
        (myself.replace("myself,", ""), "line 1: no node is marked as myself"),
    ];
    for (text, wanted) in cases {
        assert_eq!(Cluster::restore(&text, Settings::default(), 0, Time(0)).err().unwrap().to_string(), wanted);
    }
}
