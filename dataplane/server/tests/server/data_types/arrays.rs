//! Arrays among the server's other features, and on their way to and from Redis 8.

use std::fs;

use crate::harness::{Program, Server, Value, copy_folder, redshank, wait_until};

/// Small and large arrays, with every form that Redis has for an element, and cursors of each kind.
fn write_arrays(server: &Server, round: usize) {
    let script = r#"
        local round = tonumber(ARGV[1])
        for n = 1, 3000 do
            local decimal = string.format('%.17g', n / 7 / round)
            local forms = {n * round, n .. '.25', decimal, 'x' .. n, string.rep('y', n % 300)}
            redis.call('ARRING', 'ring', 2000 + 500 * (round % 3), forms[n % 5 + 1])
            redis.call('ARSET', 'sparse', string.format('%d000000%d', n, round), forms[(n + round) % 5 + 1])
        end
        redis.call('ARDELRANGE', 'sparse', round * 1000000000, round * 1100000000)
        redis.call('ARINSERT', 'small', round, '')
        redis.call('ARMSET', 'spent', '18446744073709551614', round, '+0' .. round, '-0.0')
        redis.call('ARSEEK', 'spent', '18446744073709551615')"#;
    assert!(server.client().call(&["EVAL", script, "0", &round.to_string()]).is_null());
}

fn contents(server: &Server) -> Vec<Value> {
    let reads = |key| [format!("ARSCAN {key} 0 18446744073709551614"), format!("ARNEXT {key}")];
    server.client().pipeline(["ring", "sparse", "small", "spent"].into_iter().flat_map(reads))
}

fn both_ways() -> Vec<[Program; 2]> {
    let ways = Program::redis_8().zip(Program::redis_8());
    ways.map_or(Vec::new(), |(from, to)| vec![[from, Program::redshank()], [Program::redshank(), to]])
}

#[test]
fn dumps_and_logs_open_in_both_directions() {
    for [from, to] in both_ways() {
        let mut source = from.start(&["--appendonly", "yes"]);
        write_arrays(&source, 1);
        assert!(!source.run("BGREWRITEAOF").is_error());
        wait_until("the log has a new base", || {
            source.info("aof_rewrite_scheduled") == "0" && source.info("aof_rewrite_in_progress") == "0"
        });
        write_arrays(&source, 2);
        assert_eq!(source.run("SAVE"), "OK");
        let wanted = contents(&source);
        source.terminate();

        let (mut by_dump, mut by_log) = (to.prepare(&[]), to.prepare(&["--appendonly", "yes"]));
        fs::copy(source.path("dump.rdb"), by_dump.path("dump.rdb")).unwrap();
        copy_folder(&source.path("appendonlydir"), &by_log.path("appendonlydir"));
        for target in [&mut by_dump, &mut by_log] {
            target.start();
            assert!(contents(target) == wanted);
        }
    }
}

#[test]
fn either_server_follows_the_other() {
    for [from, to] in both_ways() {
        let primary = from.start(&["--repl-diskless-sync-delay", "0"]);
        write_arrays(&primary, 1);
        let replica = to.start(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
        replica.wait_for_info("master_link_status", "up");
        (2..4).for_each(|round| write_arrays(&primary, round));
        let wanted = contents(&primary);
        wait_until("the copies are the same", || contents(&replica) == wanted);
    }
}

/// Redis saves some decimals as doubles, and their digits must come back, even where fewer would do.
#[test]
fn decimals_from_redis_keep_their_digits() {
    let Some(redis) = Program::redis_8() else { return };
    let (ours, theirs, mut rng) = (redshank(&[]), redis.start(&[]), fastrand::Rng::with_seed(1));
    let doubles = (0..30_000).map(|_| f64::from_bits(rng.u64(1e-4f64.to_bits()..1e23f64.to_bits()) & !3));
    let texts =
        doubles.flat_map(|it| [format!("{it:?}"), format!("{it:.*}", (16.0 - it.log10().floor()).max(1.0) as usize)]);
    let mut client = theirs.client();
    client.call(&["ARINSERT".into(), "k".into()].into_iter().chain(texts).collect::<Vec<String>>());
    assert_eq!(ours.client().call(&[b"RESTORE", &b"k"[..], b"0", client.run("DUMP k").bytes()]), "OK");
    let [ours, theirs] = [&ours, &theirs].map(|server| server.run("ARGETRANGE k 0 59999"));
    assert_eq!(ours.items().iter().zip(theirs.items()).find(|(ours, theirs)| ours != theirs), None);
}

#[test]
fn the_commands_for_any_key_know_arrays() {
    let server = redshank(&[]);
    write_arrays(&server, 1);
    let mut client = server.client();
    for (request, reply) in [
        ("SET string v", "OK"),
        ("TYPE ring", "array"),
        ("OBJECT ENCODING small", "sliced-array"),
        ("SCAN 0 TYPE array MATCH s[tm]* COUNT 100000", "[0, [small]]"),
        ("SORT small", "-WRONGTYPE Operation against a key holding the wrong kind of value"),
        ("COPY ring copy", "1"),
        (
            "ARINFO small",
            "[count, 2, len, 2, next-insert-index, 2, slices, 1, directory-size, 0, \
             super-dir-entries, 0, slice-size, 128]",
        ),
    ] {
        assert_eq!(client.run(request), reply, "{request}");
    }
    let text: usize = client.run("ARGETRANGE ring 0 2499").items().iter().map(|it| it.bytes().len()).sum();
    let memory = client.run("MEMORY USAGE ring").int() as usize;
    assert!((text..2 * text).contains(&memory), "{memory} bytes for {text}");
    let digest = client.run("DEBUG DIGEST-VALUE ring");
    for change in ["ARSEEK copy 1", "ARSET copy 5 other", "ARDEL copy 5"] {
        assert_eq!(client.run("DEBUG DIGEST-VALUE copy"), digest);
        client.run(change);
        assert_ne!(client.run("DEBUG DIGEST-VALUE copy"), digest, "{change}");
        client.run("COPY ring copy REPLACE");
    }
    wait_until("the replaced copies are freed", || client.info("lazyfree_pending_objects") == "0");
    let freed: usize = client.info("lazyfreed_objects").parse().unwrap();
    client.run("UNLINK sparse");
    server.wait_for_info("lazyfreed_objects", &(freed + 1).to_string());
}

#[test]
fn arrays_have_a_category_and_a_class_of_events() {
    let server = redshank(&["--notify-keyspace-events", "Ea"]);
    let (mut client, mut listener) = (server.client(), server.client());
    for (rules, may_read, may_write) in [
        ("+@all -@list", true, true),
        ("+@all -@array", false, false),
        ("-@all +@list", false, false),
        ("-@all +@read", true, false),
    ] {
        assert_eq!(client.run(&format!("ACL SETUSER ann on ~* {rules}")), "OK");
        let allowed =
            ["ARGET k 0", "ARSET k 0 v"].map(|request| client.run(&format!("ACL DRYRUN ann {request}")) == "OK");
        assert_eq!(allowed, [may_read, may_write], "{rules}");
        assert!(client.run("ACL LIST").items()[0].to_string().ends_with(rules));
    }
    listener.run("PSUBSCRIBE __keyevent*");
    client.pipeline(["RPUSH list v", "ARSET array 0 v"]);
    assert_eq!(listener.read(), "[pmessage, __keyevent*, __keyevent@0__:arset, array]");
}
