//! A replica's side of a full sync. Its old data is given up only once the new has arrived whole and has been checked.

use std::{
    io::{self, BufReader, Read, Seek, Write},
    time::Instant,
};

use redshank_config::DisklessLoad;
use redshank_engine::Settings;
use redshank_formats::{ModulePolicy, Record};
use redshank_node::{HistoryId, Offset, Point, Source};

use super::{
    link::{Link, LinkError},
    wire::{self, Wire},
};
use crate::{
    persistence::load::{self, Duplicate, Expired, Load, LoadError, Records},
    quorum::Claim,
};

/// What FULLRESYNC announces.
pub struct Offer {
    pub id: HistoryId,
    pub offset: Offset,
    pub log: Claim,
}

/// A reader that shows `observe` all that passes through it.
struct Observed<R, F>(R, F);

impl<R: Read, F: FnMut(&[u8]) -> io::Result<()>> Read for Observed<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1(&buffer[..read]).map(|()| read)
    }
}

impl Link {
    pub fn receive_full_sync(&self, wire: &mut BufReader<Wire>, offer: Offer) -> Result<(), LinkError> {
        let (settings, header, started) = (self.replication.engine.settings(), wire::line(wire)?, Instant::now());
        tracing::info!("Receiving a full sync from the primary {}", self.primary);
        let install = |records: &mut Records| self.install(records, &offer);
        let is_empty = self.exclusively(|held| {
            held.census().is_empty()
                && held.engine.function_sources().is_empty()
                && held.engine.index_definitions().is_none()
        })?;
        // A member that has no keys still has a log, for which others count on it.
        let is_member = self.replication.quorum.claim().is_some_and(|(shard, _)| shard.is_some());
        let keys = match settings.repl_diskless_load {
            mode if !is_member && (is_empty || mode == DisklessLoad::FlushBeforeLoad) => {
                receive(&settings, wire, &header, io::sink(), install)?
            }
            DisklessLoad::SwapDb => {
                let mut staged = Vec::new();
                receive(&settings, wire, &header, io::sink(), |records| vet(&settings, records, |it| staged.push(it)))?;
                install(&mut staged.into_iter().map(Ok).inspect(|_| wire.get_mut().keep_alive()))?
            }
            _ => {
                let mut file = tempfile::tempfile_in(&settings.dir)?;
                receive(&settings, wire, &header, &mut file, |records| vet(&settings, records, drop))?;
                file.rewind()?;
                let file = Observed(file, |_: &[u8]| {
                    wire.get_mut().keep_alive();
                    Ok(())
                });
                // What is left out has been checked and logged on its way here.
                let modules = ModulePolicy { skips_keys: true, ..ModulePolicy::default() };
                install(&mut load::open(file, &settings).map_err(LoadError::from)?.with_modules(modules))?
            }
        };
        let seconds = started.elapsed().as_secs_f64();
        tracing::info!("The full sync finished with success: {keys} keys in {seconds:.3} seconds");
        Ok(())
    }

    /// Replaces the data, and returns the number of keys. After a failure there is none.
    fn install(&self, records: &mut Records, offer: &Offer) -> Result<u64, LinkError> {
        let load = self.exclusively(|held| {
            self.replication.quorum.admits(held, offer.log).then_some(()).ok_or(LinkError::Inferior)?;
            Ok::<_, LinkError>(Load::begin(self.replication.node, held, Source::FullSync(self.generation))?)
        })??;
        let loaded = load.add(records, Expired::Keep, Duplicate::Refuse);
        let keys = loaded.as_ref().map_or(0, |loaded| loaded.keys);
        let point =
            loaded.map(|loaded| Some(Point { id: offer.id.clone(), offset: offer.offset, db: loaded.stream_db }));
        load.end_with(point, |held| {
            self.replication.onlooker.get().into_iter().for_each(|it| it.full_sync_loaded(held))
        })?;
        Ok(keys)
    }
}

/// Reads the RDB that `header` announces, gives its records to `take`, and copies its bytes to `copy`.
fn receive<T>(
    settings: &Settings,
    wire: &mut BufReader<Wire>,
    header: &str,
    mut copy: impl Write,
    take: impl FnOnce(&mut Records) -> Result<T, LinkError>,
) -> Result<T, LinkError> {
    let (length, mark) =
        match (header.strip_prefix("$EOF:"), header.strip_prefix('$').and_then(|length| length.parse().ok())) {
            (Some(mark), _) => (u64::MAX, mark),
            (None, Some(length)) => (length, ""),
            (None, None) => return Err(LinkError::BadStart(header.into())),
        };
    let source = Observed(wire.take(length), |bytes: &[u8]| copy.write_all(bytes));
    let mut reader = load::open(source, settings).map_err(LoadError::from)?;
    let outcome = take(&mut reader)?;
    let mut rest = Vec::new();
    reader.into_rest().take(mark.len().max(1) as u64).read_to_end(&mut rest)?;
    if rest == mark.as_bytes() { Ok(outcome) } else { Err(LinkError::BadEnd) }
}

/// Checks that all the records would load.
fn vet(settings: &Settings, records: &mut Records, mut keep: impl FnMut(Record)) -> Result<(), LinkError> {
    for record in records {
        let record = record.map_err(LoadError::from)?;
        load::check_database(&record, settings)?;
        keep(record);
    }
    Ok(())
}
