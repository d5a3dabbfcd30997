//! DUMP and RESTORE: one value as bytes that another server can read.

use redshank_formats::{ReadOptions, Usage};
use redshank_resp::number::IntText;
use redshank_store::{Entry, Millis};

use crate::{State, commands::prelude::*, eviction::usage};

pub fn dump(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (compress, reader) = (cx.settings().rdbcompression, cx.settings().rdb_version());
    let payload = cx.entry(args.key()?).map(|entry| redshank_formats::dump_for(entry.value(), compress, reader));
    out.bulk_or_null(payload.transpose().map_err(Error::new)?);
    Ok(())
}

#[derive(Default)]
struct Options {
    replace: bool,
    absolute: bool,
    usage: Option<Usage>,
}

impl Options {
    fn read(mut args: Args) -> Result<Self> {
        let mut options = Self::default();
        while let Some(word) = args.option() {
            match (&*word, options.usage) {
                (b"REPLACE", _) => options.replace = true,
                (b"ABSTTL", _) => options.absolute = true,
                (b"IDLETIME", None | Some(Usage::IdleSeconds(_))) => {
                    let invalid = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
                    options.usage = Some(Usage::IdleSeconds(args.int()?.try_into().map_err(|_| invalid)?));
                }
                (b"FREQ", None | Some(Usage::Frequency(_))) => {
                    let invalid = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
                    options.usage = Some(Usage::Frequency(args.int()?.try_into().map_err(|_| invalid)?));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

pub fn restore(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (name, given) = (cx.name(), args.clone());
    let (key, mut lifetime, payload) = (args.key()?, args.front(1)?, args.bytes()?);
    let options = Options::read(args.clone())?;
    if !options.replace && cx.exists(key) {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let expiry = match lifetime.int()? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        millis => Some(Millis(if options.absolute { millis } else { millis.saturating_add(cx.now().0) })),
    };
    let verify_checksum = !cx.engine.state().contains(State::NO_PAYLOAD_CHECKSUMS);
    let read = ReadOptions { thresholds: cx.thresholds(), verify_checksum, max_string: cx.max_string_len() };
    let value = redshank_formats::restore(payload, read).map_err(Error::new)?;
    out.ok();
    if expiry.is_some_and(|expiry| cx.is_due_already(expiry)) {
        cx.delete(key);
        return Ok(cx.log_deletion(key));
    }
    let (db, stamp) = (cx.session.db, usage::restored(options.usage, cx.now(), cx.settings()));
    cx.store_entry(db, key, Entry::new(key.bytes(), value, expiry), Event::generic("restore")).set_stamp(stamp);
    Ok(cx.log_with(|log| match expiry.filter(|_| !options.absolute) {
        Some(expiry) => {
            let instant = IntText::new(expiry.0);
            let head = [b"RESTORE", key.bytes(), instant.as_ref(), payload];
            log.push(&[&head[..], &args.collect::<Vec<_>>(), &[b"ABSTTL"]].concat());
        }
        None => log.push(&[name.as_bytes()].into_iter().chain(given).collect::<Vec<_>>()),
    }))
}
