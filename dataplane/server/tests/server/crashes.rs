//! With `appendfsync always`, no acknowledged write is lost to a kill or to a failing disk.
//!
//! `REDSHANK_KILLS` sets the number of kills. The faults are injected into the real system calls, by strace.

use std::{
    env,
    sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use nix::sys::signal::Signal;

use crate::harness::{Client, Fault, Server, Value, encode, redshank, wait_until};

const WRITERS: usize = 3;

fn durable_server() -> Server {
    let server = redshank(&["--appendonly", "yes", "--appendfsync", "always", "--auto-aof-rewrite-min-size", "200kb"]);
    // These make a rewrite last long enough to be hit.
    server.client().pipeline((0..5000).map(|key| format!("SET filler:{key} {key:0100}")));
    server
}

/// Each writer counts up in a transaction over two keys, and notes the highest count that it was told.
#[derive(Default)]
struct Ledger([AtomicI64; WRITERS]);

impl Ledger {
    /// Has the writers run while `upset` does.
    fn under_writes(&self, server: &mut Server, upset: impl FnOnce(&mut Server)) {
        let (is_over, port) = (AtomicBool::new(false), server.port);
        thread::scope(|scope| {
            for (writer, acknowledged) in self.0.iter().enumerate() {
                let is_over = &is_over;
                // The bound ends the writers even if `upset` fails.
                scope.spawn(move || {
                    (0..2000)
                        .take_while(|_| !is_over.load(Relaxed))
                        .for_each(|_| write(port, writer, acknowledged, is_over))
                });
            }
            let _over = Raise(&is_over);
            upset(server);
        });
    }

    fn total(&self) -> i64 {
        self.0.iter().map(|count| count.load(Relaxed)).sum()
    }

    fn wait_for_more(&self, writes: i64) {
        let wanted = self.total() + writes;
        wait_until("more writes are acknowledged", || self.total() >= wanted);
    }

    #[track_caller]
    fn assert_kept(&self, server: &Server) {
        for (writer, acknowledged) in self.0.iter().enumerate() {
            let counts =
                server.client().pipeline([format!("HINCRBY counts {writer} 0"), format!("LLEN list:{writer}")]);
            assert_eq!(counts[0], counts[1], "a transaction is whole or absent");
            assert!(counts[0].int() >= acknowledged.load(Relaxed), "{} of {acknowledged:?} writes remain", counts[0]);
        }
    }
}

struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Writes on one connection, until it breaks or a write is refused.
fn write(port: u16, writer: usize, acknowledged: &AtomicI64, is_over: &AtomicBool) {
    use std::io::Write;
    let (field, list) = (writer.to_string(), format!("list:{writer}"));
    let transaction = encode([&["MULTI"][..], &["HINCRBY", "counts", &field, "1"], &["RPUSH", &list, "x"], &["EXEC"]]);
    let mut client = Client::try_connect(port);
    while let (Ok(client), false) = (&mut client, is_over.load(Relaxed)) {
        match client
            .0
            .get_mut()
            .write_all(&transaction)
            .and_then(|()| (0..4).map(|_| client.try_read()).last().unwrap())
        {
            Ok(Value::List(_, counts)) => acknowledged.store(counts[0].int(), Relaxed),
            _ => break,
        }
    }
    thread::sleep(Duration::from_millis(20));
}

fn is_rewriting(server: &Server) -> bool {
    let log = server.log();
    log.matches("rewriting started").count() > log.matches("rewrite finished").count()
}

#[test]
fn kills_at_random_moments_lose_no_acknowledged_write() {
    let kills = env::var("REDSHANK_KILLS").map_or(12, |kills| kills.parse().unwrap());
    let (mut server, ledger, mut rng, mut in_rewrites) =
        (durable_server(), Ledger::default(), fastrand::Rng::with_seed(1), 0);
    for round in 0..kills {
        ledger.under_writes(&mut server, |server| {
            ledger.wait_for_more(rng.i64(1..40));
            // How long a rewrite takes depends on the machine, so some rounds try until they have caught one.
            wait_until("the moment has come", || {
                server.signal(Signal::SIGCONT);
                if round % 2 == 0 {
                    server.run("BGREWRITEAOF");
                }
                // This picks the moment, and waits for nothing.
                thread::sleep(Duration::from_micros(rng.u64(..1000) << rng.u32(..7)));
                server.freeze();
                round % 4 != 0 || is_rewriting(server)
            });
            server.kill();
        });
        in_rewrites += usize::from(is_rewriting(&server));
        server.start();
        ledger.assert_kept(&server);
    }
    println!("{kills} kills, {in_rewrites} of them during a rewrite, {} acknowledged writes", ledger.total());
    assert!(in_rewrites >= kills / 4, "some kills must fall in a rewrite");
}

#[test]
fn a_failing_write_or_sync_refuses_writes_serves_reads_and_recovers() {
    let (mut server, ledger) = (durable_server(), Ledger::default());
    for (calls, error, is_killed) in [
        ("pwrite64", "ENOSPC", false),
        ("pwrite64", "EIO", true),
        ("fdatasync", "EIO", false),
        ("fdatasync,fsync", "EIO", true),
    ] {
        ledger.under_writes(&mut server, |server| {
            ledger.wait_for_more(20);
            let Some(fault) = Fault::inject(server, calls, error) else { return };
            server.wait_for_info("aof_last_write_status", "err");
            assert!(server.run("SET k v").to_string().starts_with("-MISCONF Errors writing to the AOF file"));
            assert_eq!(server.run("STRLEN filler:1"), "100");
            if !is_killed {
                drop(fault);
                server.wait_for_info("aof_last_write_status", "ok");
                ledger.wait_for_more(20);
            }
            server.kill();
        });
        server.kill();
        server.start();
        ledger.assert_kept(&server);
    }
}

#[test]
fn a_write_that_cannot_be_synced_is_never_acknowledged() {
    // No rewrite may be due, or its sync could fail first and have the write refused.
    let server = redshank(&["--appendonly", "yes", "--appendfsync", "always"]);
    assert_eq!(server.run("SET before v"), "OK");
    let Some(_fault) = Fault::inject(&server, "fdatasync", "EIO") else { return };
    assert!(server.client().try_run("SET k v").is_err());
}

#[test]
fn a_rewrite_that_fails_at_a_rename_or_a_sync_leaves_a_log_that_loads() {
    let (mut server, ledger) = (durable_server(), Ledger::default());
    // With `when`, strace lets a thread's first calls through, so that each step of a rewrite gets its turn to fail.
    for (calls, nth) in
        ["rename,renameat,renameat2", "fsync"].into_iter().flat_map(|calls| (1..=4).map(move |nth| (calls, nth)))
    {
        ledger.under_writes(&mut server, |server| {
            let Some(_fault) = Fault::inject(server, calls, &format!("EIO:when={nth}+")) else { return };
            let mut client = server.client();
            wait_until("a rewrite has failed", || {
                client.run("BGREWRITEAOF");
                client.info("aof_last_bgrewrite_status") == "err"
            });
            ledger.wait_for_more(20);
            server.kill();
        });
        server.kill();
        server.start();
        ledger.assert_kept(&server);
    }
}
