//! Rebuilds the data at an instant in an engine of its own. No key expires there but by the stream, as on a replica.

use std::{
    fs::File,
    io::{self, BufReader},
    os::fd::AsFd,
    sync::{Arc, mpsc},
    thread,
};

use redshank_config::Config;
use redshank_engine::{
    Context, Engine, INDEXES_AUX, Origin, REDIS_VERSION, Session, State, VERSION, journal::Audience,
};
use redshank_formats::{Preamble, ReadOptions, Reader, Record, WriteOptions};
use redshank_resp::Reply;
use redshank_store::{DbIndex, Entry, Millis};

use super::{
    Options,
    stream::{self, Ending, Requests},
};
use crate::runtime::lasting;

const KEYS_IN_STEP: usize = 256;
/// So many steps are read ahead, on another thread.
const AHEAD: usize = 64;

enum Step {
    Keys(Vec<(DbIndex, Entry, Option<redshank_formats::Usage>)>),
    Functions(Vec<u8>),
    Indexes(Vec<u8>),
    Requests(Requests),
}

pub fn replay(options: &Options, until: Millis) -> Result<(), String> {
    // The number of databases can have changed along the stream, and one that is not used costs nothing.
    let (databases, cluster_enabled) = (i32::MAX as usize, options.slots.is_some());
    let config = Config { databases, cluster_databases: databases, cluster_enabled, ..Config::default() };
    // The process ends with this, and need not free the data.
    let engine = lasting(Engine::new(config, None, 1, Arc::new(()), Vec::new())?);
    engine.set_state(State::LOADING, true);
    engine.forgo_indexes();
    let mut session = engine.internal_session(None, Origin::Replay);
    (session.audience, session.db) = (Audience::empty(), DbIndex(options.database));

    let (steps, received) = mpsc::sync_channel(AHEAD);
    let reader = thread::spawn(move || read(until, |step| steps.send(step).map_err(|error| error.to_string())));
    received.into_iter().try_for_each(|step| apply(engine, &mut session, step))?;
    reader.join().map_err(|_| "the reader has failed")??;
    if session.in_transaction() {
        return Err("that instant is inside a transaction".into());
    }
    let keys = write(engine, options, until).map_err(|error| format!("cannot write the data: {error}"))?;
    eprintln!("{keys} keys");
    Ok(())
}

fn read(until: Millis, send: impl Fn(Step) -> Result<(), String>) -> Result<(), String> {
    let invalid = |error| format!("the base is not valid: {error}");
    let input = BufReader::with_capacity(64 << 10, io::stdin().lock());
    let (mut reader, mut keys) = (Reader::new(input, ReadOptions::default()).map_err(invalid)?, Vec::new());
    for record in &mut reader {
        match record.map_err(invalid)? {
            Record::Key { db, entry, .. } => keys.push((db, entry, None)),
            Record::Functions(source) => send(Step::Functions(source))?,
            Record::Aux { name, value } if name == INDEXES_AUX.as_bytes() => send(Step::Indexes(value))?,
            Record::Aux { .. } => {}
        }
        if keys.len() == KEYS_IN_STEP {
            send(Step::Keys(std::mem::replace(&mut keys, Vec::with_capacity(KEYS_IN_STEP))))?;
        }
    }
    send(Step::Keys(keys))?;
    let ending = stream::read(reader.into_rest(), until, |requests| {
        // A large value takes up more of the queue, which so holds two of them at most.
        let room = (requests.input.len() >> 18).min(AHEAD);
        send(Step::Requests(requests))?;
        (0..room).try_for_each(|_| send(Step::Keys(Vec::new())))
    })?;
    (ending == Ending::Reached).then_some(()).ok_or("the stream ends before that instant".into())
}

fn apply(engine: &Engine, session: &mut Session, step: Step) -> Result<(), String> {
    match step {
        Step::Keys(mut keys) => {
            Context::new(engine, session).load_all(&mut keys).then_some(()).ok_or("the base has a key twice".into())
        }
        Step::Functions(source) => engine.load_functions(&source, false),
        Step::Indexes(definitions) => {
            let mut cx = Context::new(engine, session);
            cx.hold().ok_or("the keyspace is busy")?.load_indexes(&definitions).map_err(|error| error.to_string())
        }
        Step::Requests(Requests { input, batch }) => {
            let (mut next, mut replies) = (0, Reply::default());
            while next < batch.len() {
                let _ = engine.run(session, &batch, &input, &mut next, &mut replies);
                if let Some(error) = session.failure.take() {
                    return Err(format!("a command of the stream has failed, so the data would be wrong: {error}"));
                }
                if session.peer.is_killed() {
                    return Err("the stream has ended its own connection".into());
                }
                replies.truncate(0);
            }
            Ok(())
        }
    }
}

/// Returns how many keys it wrote.
fn write(engine: &Engine, options: &Options, until: Millis) -> io::Result<usize> {
    let mut session = engine.internal_session(None, Origin::Server);
    let mut cx = Context::new(engine, &mut session);
    let begun = cx.hold().and_then(|mut held| match &options.slots {
        Some(slots) => held.begin_snapshot_of(slots),
        None => held.begin_snapshot(),
    });
    drop(cx);
    let mut snapshot = begun.ok_or_else(|| io::Error::other("the keyspace is busy"))?;
    let aux = [
        ("redis-ver", REDIS_VERSION.to_owned()),
        ("redshank-ver", VERSION.to_owned()),
        ("ctime", until.seconds().to_string()),
    ];
    let indexes = engine.index_definitions().map(|definitions| (INDEXES_AUX, definitions));
    let aux = aux.map(|(name, value)| (name, value.into_bytes())).into_iter().chain(indexes).collect();
    let (preamble, keys) =
        (Preamble { aux, functions: engine.function_sources() }, snapshot.census().values().map(|it| it.keys).sum());
    // Standard output itself would look for the ends of lines.
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    redshank_formats::write_snapshot(output, &mut snapshot, &preamble, WriteOptions::default()).map(|_| keys)
}
