//! Saving and loading the dump.

use std::{
    fs,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use nix::sys::signal::Signal;

use crate::harness::{Client, Program, Server, redshank, wait_until};

fn start_from(program: &Program, source: &Server) -> Server {
    let mut server = program.prepare(&[]);
    fs::copy(source.path("dump.rdb"), server.path("dump.rdb")).unwrap();
    server.start();
    server
}

#[test]
fn sigterm_saves_when_there_are_save_points() {
    for (points, kept) in [("3600 1", "[v, 1]"), ("", "[nil, nil]")] {
        let mut server = redshank(&["--save", points]);
        server.client().pipeline(["SELECT 15", "SET k v EX 1000", "INCR n"]);
        server.terminate();
        server.start();
        assert_eq!(server.client().pipeline(["SELECT 15", "MGET k n"])[1], kept);
    }
}

#[test]
fn a_save_point_saves_by_itself() {
    let mut server = redshank(&["--save", "1 2"]);
    server.run("MSET a 1 b 2");
    server.wait_for_info("rdb_saves", "1");
    assert_eq!(server.info("rdb_changes_since_last_save"), "0");
    server.kill();
    server.start();
    assert_eq!(server.run("DBSIZE"), "2");
}

#[test]
fn flushall_empties_the_dump_too() {
    let mut server = redshank(&["--save", "3600 1"]);
    server.client().pipeline(["SET k v", "SAVE", "FLUSHALL"]);
    server.wait_for_info("rdb_saves", "2");
    server.kill();
    server.start();
    assert_eq!(server.run("DBSIZE"), "0");
}

#[test]
fn a_failed_save_keeps_the_last_file_refuses_writes_and_recovers() {
    let mut server = Program::redshank().prepare(&["--save", "3600 1", "--rdbcompression", "no"]);
    // A limit on the size of files stands for a full disk.
    server.limit("-f 200");
    server.start();
    let mut client = server.client();
    assert_eq!(client.pipeline(["SET small 1", "SAVE"]), ["OK", "OK"]);
    let good = fs::read(server.path("dump.rdb")).unwrap();

    client.run("SETRANGE big 1000000 x");
    assert!(client.run("SAVE").to_string().contains("File too large"));
    assert!(client.run("SET k v").to_string().starts_with("-MISCONF"));
    assert_eq!(client.run("GET small"), "1");
    server.signal(Signal::SIGTERM);
    wait_until("it declines to exit", || server.log().contains("Not shutting down"));
    assert_eq!(fs::read(server.path("dump.rdb")).unwrap(), good);

    assert_eq!(client.run("CONFIG SET rdbcompression yes"), "OK");
    wait_until("writes are taken again", || client.run("SET k v") == "OK");
    assert_eq!(fs::read_dir(&server.dir).unwrap().count(), 2, "only the dump and the log remain");
}

#[test]
fn a_damaged_dump_stops_the_start_and_is_left_alone() {
    let mut server = redshank(&["--save", "3600 1"]);
    server.run("DEBUG POPULATE 1000");
    server.terminate();
    let mut bytes = fs::read(server.path("dump.rdb")).unwrap();
    let value = bytes.windows(9).position(|window| window == b"value:500").unwrap();
    bytes[value] ^= 1;
    fs::write(server.path("dump.rdb"), &bytes).unwrap();
    let said = server.fail_to_start();
    assert!(said.contains("dump.rdb: ") && said.contains("offset"), "{said}");
    assert_eq!(fs::read(server.path("dump.rdb")).unwrap(), bytes);
}

#[test]
fn keys_that_expired_while_it_was_down_are_not_loaded() {
    let mut server = redshank(&[]);
    server.client().pipeline([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "SET gone v PX 1",
        "SET kept v EX 1000",
        "DEBUG SLEEP 0.01",
        "SAVE",
    ]);
    server.kill();
    server.start();
    assert_eq!([server.info("rdb_last_load_keys_expired"), server.info("rdb_last_load_keys_loaded")], ["1", "1"]);
}

const ACCOUNTS: usize = 2000;

/// Each step keeps something constant across several keys, which only a snapshot of one instant can show.
fn move_money(client: &mut Client, rng: &mut fastrand::Rng, writer: usize) {
    let (from, to, amount) = (rng.usize(..ACCOUNTS), rng.usize(..ACCOUNTS), rng.u32(1..100));
    let lines = format!(
        "MULTI\nDECRBY account:{from} {amount}\nINCRBY account:{to} {amount}\nHINCRBY ledger {from:080} -{amount}\n\
         HINCRBY ledger {to:080} {amount}\nEXEC\nMSET left:{writer} {amount} right:{writer} {amount}\n\
         RENAMENX token:{} token:{}\nLMOVE pile:{} pile:{} LEFT RIGHT",
        from % 4,
        to % 4,
        from % 3,
        to % 3,
    );
    client.pipeline(lines.lines());
}

fn assert_consistent(client: &mut Client) {
    let balances = client.pipeline((0..ACCOUNTS).map(|account| format!("GET account:{account}")));
    assert_eq!(balances.iter().map(|balance| balance.int()).sum::<i64>(), 0);
    assert_eq!(client.pipeline((0..ACCOUNTS).map(|account| format!("HGET ledger {account:080}"))), balances);
    assert_eq!(client.run("MGET left:0 left:1 left:2"), client.run("MGET right:0 right:1 right:2"));
    assert_eq!(client.run("EXISTS token:0 token:1 token:2 token:3"), "1");
    assert_eq!((0..3).map(|pile| client.run(&format!("LLEN pile:{pile}")).int()).sum::<i64>(), 5);
}

#[test]
fn a_snapshot_under_writes_from_several_threads_is_one_instant() {
    let server = redshank(&["--threads", "4"]);
    let mut client = server.client();
    client.pipeline((0..ACCOUNTS).flat_map(|it| [format!("SET account:{it} 0"), format!("HSET ledger {it:080} 0")]));
    client.pipeline(["SET token:0 t", "RPUSH pile:0 a b c d e", "DEBUG POPULATE 20000"]);
    let (is_done, steps) = (AtomicBool::new(false), AtomicUsize::new(0));
    let dumps = std::thread::scope(|scope| {
        for writer in 0..3 {
            let (mut client, mut rng, is_done, steps) =
                (server.client(), fastrand::Rng::with_seed(writer as u64), &is_done, &steps);
            scope.spawn(move || {
                while !is_done.load(Relaxed) && steps.fetch_add(1, Relaxed) < 1_000_000 {
                    move_money(&mut client, &mut rng, writer);
                }
            });
        }
        let mut save_under_writes = || {
            let before = steps.load(Relaxed);
            let reply = client.run("SAVE");
            (reply == "OK", steps.load(Relaxed) - before, fs::read(server.path("dump.rdb")))
        };
        let dumps = [(); 5].map(|()| save_under_writes());
        is_done.store(true, Relaxed);
        dumps
    });
    assert!(dumps.iter().map(|(_, steps, _)| steps).sum::<usize>() > 20, "writes must go on during the saves");
    for (is_saved, _, dump) in dumps {
        assert!(is_saved);
        fs::write(server.path("dump.rdb"), dump.unwrap()).unwrap();
        assert_consistent(&mut start_from(&Program::redshank(), &server).client());
    }
}

/// Keys of every type and encoding, a tenth of them with an expiry. The few large ones are in another database.
const MIXED_KEYS: &str = "
for i = 1, tonumber(ARGV[1]) do
  local key, kind = 'key:' .. i, i % 10
  if kind < 3 then redis.call('SET', key, string.rep('v' .. i, 1 + i % 9))
  elseif kind < 5 then redis.call('SET', key, i * 7919 - 4000000)
  elseif kind == 5 then redis.call('RPUSH', key, i, 'x' .. i, '')
  elseif kind == 6 then redis.call('HSET', key, 'f', i, 'g' .. i, 'value')
  elseif kind == 7 then redis.call('SADD', key, i, -i, i * 100000)
  elseif kind == 8 then redis.call('SADD', key, 'm' .. i, 'n')
  else redis.call('ZADD', key, i / 7, 'a', '-inf', 'b', i, i) end
  if i % 11 == 0 then redis.call('EXPIRE', key, 100000 + i) end
end
redis.call('SELECT', 3)
for i = 1, 20000 do
  redis.call('RPUSH', 'list', 'element' .. i)
  redis.call('HSET', 'hash', 'field' .. i, i)
  redis.call('SADD', 'set', 'member' .. i)
  redis.call('ZADD', 'zset', i % 100 / 3, 'member' .. i)
  redis.call('APPEND', 'string', 'some text that repeats ' .. i)
end";

#[test]
fn a_million_keys_from_redis_load_and_valkey_reads_them_back() {
    let (Some(redis), Some(valkey)) = (Program::redis(), Program::valkey()) else { return };
    let source = redis.start(&[]);
    assert!(source.client().call(&["EVAL", MIXED_KEYS, "0", "1000000"]).is_null());
    assert_eq!(source.run("SAVE"), "OK");
    let ours = start_from(&Program::redshank(), &source);
    assert_eq!(ours.run("DBSIZE"), "1000000");
    assert_eq!(ours.run("PEXPIRETIME key:11"), source.run("PEXPIRETIME key:11"));
    assert_eq!(ours.run("SAVE"), "OK");
    assert_eq!(start_from(&valkey, &ours).run("DEBUG DIGEST"), start_from(&valkey, &source).run("DEBUG DIGEST"));
    assert_eq!(start_from(&redis, &ours).run("DEBUG DIGEST"), source.run("DEBUG DIGEST"));
}
