//! Lists the writes of a stream that may have destroyed data: one line each, with its time, its database and its name.

use std::{
    io::{self, BufWriter, Write},
    sync::Arc,
};

use redshank_config::Config;
use redshank_engine::{
    Engine,
    command::{Flags, KeyUse},
};
use redshank_resp::number::parse_int;
use redshank_store::Millis;

use super::{
    Options,
    stream::{self, Requests},
};

/// A write before the first note has no known time, and is given 0.
pub fn list(options: &Options) -> Result<(), String> {
    let engine = Engine::new(Config::default(), None, 1, Arc::new(()), Vec::new())?;
    let (mut time, mut database) = (Millis(0), i64::from(options.database));
    let mut out = BufWriter::new(io::stdout().lock());
    stream::read(io::stdin().lock(), options.until.unwrap_or(Millis(i64::MAX)), |Requests { input, batch }| {
        for request in (0..batch.len()).map(|index| batch.request(index, &input)) {
            let Some(command) = engine.commands.find_replayed(&request).filter(|it| it.accepts(request.len())) else {
                continue;
            };
            let mut is_found = matches!(command.name, "flushall" | "flushdb" | "swapdb");
            match (command.name, &options.key) {
                ("ping", _) => time = stream::time_of(&request).map_or(time, |noted| noted.max(time)),
                ("select", _) => database = request.get(1).and_then(parse_int).unwrap_or(database),
                (_, Some(wanted)) if command.has(Flags::WRITE) => {
                    command.visit_keys(&request, |key, usage| is_found |= key == wanted && !usage.contains(KeyUse::RO));
                }
                _ => {}
            }
            if is_found {
                let name = command.name.to_ascii_uppercase();
                writeln!(out, "{} {database} {name}", time.0).map_err(|error| error.to_string())?;
            }
        }
        Ok(())
    })?;
    out.flush().map_err(|error| error.to_string())
}
