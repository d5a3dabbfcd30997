//! Idempotent producers: XADD's IDMP and IDMPAUTO, XCFGSET and XIDMPRECORD.
//!
//! Only the server that a client asks decides whether a message is a duplicate. An entry is logged as a plain XADD, and its
//! record apart, because Redis would judge a logged IDMP again by its own clock, and could drop the entry.

use std::borrow::Cow;

use redshank_store::{
    DbIndex, Millis,
    value::{
        Stream,
        stream::{StreamId, Window},
    },
};
use xxhash_rust::xxh3::Xxh3Default;

use super::ids::{self, Text};
use crate::{EffectLog, Origin, commands::prelude::*};

/// Like the limit on producers, it binds clients. What a primary or a file has is taken as it is.
const MAX_ID_BYTES: usize = 64 * 1024;

/// How many producers a write rids of lapsed records. More than one, so that a replica, which has no upkeep, gains on them.
const SWEPT_BY_WRITE: usize = 4;

/// Which producer sends a message, and its id for it if it has one.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    producer: &'a [u8],
    id: Option<&'a [u8]>,
}

impl<'a> Sender<'a> {
    /// Takes the values of an option of XADD, and tells whether `word` names one.
    pub fn take(sender: &mut Option<Self>, word: &[u8], args: &mut Args<'a>) -> Result<bool> {
        let (option, has_id) = match (word, args.len()) {
            (b"IDMP", 2..) => ("IDMP", true),
            (b"IDMPAUTO", 1..) => ("IDMPAUTO", false),
            _ => return Ok(false),
        };
        if sender.is_some() {
            return Err(Error::new("syntax error, IDMP/IDMPAUTO specified multiple times"));
        }
        let mut text = |what| match args.bytes()? {
            [] => Err(Error::new(format_args!("syntax error, {option} requires a non-empty {what} ID"))),
            text => Ok(text),
        };
        *sender = Some(Self { producer: text("producer")?, id: has_id.then(|| text("idempotent")).transpose()? });
        Ok(true)
    }

    pub fn message<'f>(self, cx: &Context, fields: impl Iterator<Item = (&'f [u8], &'f [u8])>) -> Result<Message<'a>> {
        Message::new(cx, self.producer, self.id.map_or_else(|| id_of_contents(fields).into(), Cow::from))
    }
}

/// The id that IDMPAUTO stands for. It is stored, so it must be the one that Redis gives. The fields' order does not count.
fn id_of_contents<'a>(fields: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Vec<u8> {
    let (mut sums, mut parities) = ([0u64; 2], [0u64; 2]);
    for (name, value) in fields {
        let mut hasher = Xxh3Default::new();
        [name, &(name.len() as u64).to_le_bytes(), value].into_iter().for_each(|part| hasher.update(part));
        let hash = hasher.digest128();
        for (index, half) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            sums[index] = sums[index].wrapping_add(half);
            parities[1 - index] ^= half;
        }
    }
    sums.into_iter().zip(parities).flat_map(|(sum, parity)| (sum ^ parity.rotate_left(1)).to_le_bytes()).collect()
}

/// A message as it reaches this server.
pub struct Message<'a> {
    producer: &'a [u8],
    id: Cow<'a, [u8]>,
    now: Millis,
    is_replayed: bool,
    max_producers: usize,
}

impl<'a> Message<'a> {
    fn new(cx: &Context, producer: &'a [u8], id: Cow<'a, [u8]>) -> Result<Self> {
        let is_replayed = cx.session.origin == Origin::Replay;
        if producer.len().max(id.len()) > MAX_ID_BYTES && !is_replayed {
            return Err(Error::new(format_args!("a producer ID or an idempotent ID can have {MAX_ID_BYTES} bytes")));
        }
        let max_producers = if is_replayed { usize::MAX } else { cx.settings().stream_idmp_max_producers };
        Ok(Self { producer, id, now: cx.now(), is_replayed, max_producers })
    }

    /// The entry that it has already become.
    pub fn find(&self, stream: &Stream) -> Option<StreamId> {
        stream.producers()?.find(self.producer, &self.id, self.now)
    }

    pub fn check_room(&self, stream: &Stream) -> Result {
        match stream.producers().filter(|producers| producers.len() >= self.max_producers) {
            Some(producers) if producers.get(self.producer).is_none() => Err(Error::new(
                "the stream has too many producers. Reuse producer IDs, or raise stream-idmp-max-producers",
            )),
            _ => Ok(()),
        }
    }

    pub fn record(&self, stream: &mut Stream, entry: StreamId) {
        // A replica whose clock is ahead must not forget what its primary still knows.
        let now =
            if self.is_replayed { self.now.min(Millis(entry.ms.try_into().unwrap_or(i64::MAX))) } else { self.now };
        let producers = stream.producers_mut();
        producers.remove_lapsed(now, SWEPT_BY_WRITE);
        producers.record(self.producer, &self.id, entry);
    }

    /// The entry must exist by then.
    pub fn log(&self, log: &mut EffectLog, key: Key, entry: StreamId) {
        log.push(&[b"XIDMPRECORD", key.bytes(), self.producer, &self.id, Text::of(entry).as_ref()]);
    }
}

/// A client that sends a message again has not learnt whether it is safe, so its WAIT must cover the original. For that it
/// gets a place in the log, with a request that changes nothing. The count is each server's own.
pub fn note_duplicate(mut cx: Rewriter, key: Key) -> Result<Effect> {
    let changes = usize::from(cx.session.origin == Origin::Client);
    let outcome = cx.update(key, Event::BOOKKEEPING, |stream: &mut Stream| {
        let duplicates = &mut stream.producers_mut().duplicates;
        *duplicates = duplicates.saturating_add(1);
        Ok(Changed(changes, stream.window()))
    })?;
    Ok(cx.log_with(|log| outcome.into_iter().for_each(|Changed(_, window)| log_window(log, key, window))))
}

/// The window to log before a stream's first record. Until then, Redis as a replica has the one of its own settings.
pub fn unstated_window(stream: &Stream) -> Option<Window> {
    stream.producers().is_none_or(|producers| !producers.has_state()).then_some(Window::STANDARD)
}

/// The window for this key if the command creates it, unless that is the standard one. It must be logged.
#[inline]
pub fn initial_window(cx: &mut Context, key: Key) -> Option<Window> {
    let window = Window { seconds: cx.settings().stream_idmp_duration, size: cx.settings().stream_idmp_maxsize };
    (window != Window::STANDARD && cx.session.origin == Origin::Client && !cx.exists(key)).then_some(window)
}

fn with_window_request(key: Key, window: Window, send: impl FnOnce(&[&[u8]])) {
    let [seconds, size] = [window.seconds, window.size].map(|number| number.to_string());
    send(&[b"XCFGSET", key.bytes(), b"IDMP-DURATION", seconds.as_bytes(), b"IDMP-MAXSIZE", size.as_bytes()]);
}

pub fn log_window(log: &mut EffectLog, key: Key, window: Window) {
    with_window_request(key, window, |request| log.push(request));
}

impl Context<'_> {
    /// The upkeep's step for a key that is due, if that is a stream.
    pub(crate) fn remove_lapsed_records(&mut self, db: DbIndex, key: Key) {
        const PRODUCERS_IN_STEP: usize = 256;
        let (now, data) = (self.now(), &mut self.access.get_mut(key.partition()).data);
        let has_records = |at: &_| data.get(*at).get::<Stream>().and_then(Stream::next_sweep).is_some();
        let Some(at) = data.find(db, key).filter(has_records) else { return };
        let emptied = data.edit(at, |stream: &mut Stream| {
            let producers = stream.producers_mut();
            producers.remove_lapsed(now, PRODUCERS_IN_STEP);
            producers.is_empty().then(|| producers.window())
        });
        // With no more writes a replica would keep its lapsed records for good. Only a change of the window removes records.
        if let Some(window) = emptied.flatten() {
            for window in [Window { size: window.size % Window::SIZES.end() + 1, ..window }, window] {
                with_window_request(key, window, |request| self.log_also(db, request));
            }
        }
    }
}

pub fn xcfgset(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, mut seconds, mut size) = (args.key()?, None, None);
    let old = cx.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.window();
    while let Some(word) = args.option() {
        let (value, name, range, unit) = match &*word {
            _ if args.is_empty() => return Err(Error::SYNTAX),
            b"IDMP-DURATION" => (&mut seconds, "IDMP-DURATION", Window::SECONDS, "seconds"),
            b"IDMP-MAXSIZE" => (&mut size, "IDMP-MAXSIZE", Window::SIZES, "entries"),
            _ => return Err(Error::SYNTAX),
        };
        if value.is_some() {
            return Err(Error::new(format_args!("{name} specified multiple times")));
        }
        let refusal =
            || Error::new(format_args!("{name} must be between {} and {} {unit}", range.start(), range.end()));
        *value = Some(u32::try_from(args.int()?).ok().filter(|number| range.contains(number)).ok_or_else(refusal)?);
    }
    seconds.or(size).ok_or(Error::fixed("ERR At least one parameter must be specified"))?;
    let window = Window { seconds: seconds.unwrap_or(old.seconds), size: size.unwrap_or(old.size) };
    cx.update(key, Event::BOOKKEEPING, |stream: &mut Stream| Ok(stream.set_window(window)))?;
    out.ok();
    Ok(cx.log_with(|log| log_window(log, key, window)))
}

/// A replay always takes the record. Its entry may have been deleted, and an earlier record may not have lapsed here yet.
pub fn xidmprecord(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, producer, id, entry) = (args.key()?, args.bytes()?, args.bytes()?, ids::exact(args.bytes()?)?);
    if let Some((_, what)) = [(producer, "producer"), (id, "idempotent")].iter().find(|(text, _)| text.is_empty()) {
        return Err(Error::new(format_args!("{what} ID must be non-empty")));
    }
    let message = Message::new(&cx, producer, id.into())?;
    let outcome = cx.update(key, Event::BOOKKEEPING, |stream: &mut Stream| {
        match message.find(stream) {
            _ if message.is_replayed => {}
            _ if stream.entries.get(entry).is_none() => return Err(Error::new("No such message in stream")),
            Some(known) if known == entry => return Ok(Changed(0, None)),
            Some(_) => return Err(Error::new("IID already exists for this producer with a different stream ID")),
            None => message.check_room(stream)?,
        }
        let window = unstated_window(stream);
        message.record(stream, entry);
        Ok(Changed(1, window))
    })?;
    let Changed(_, window) = outcome.ok_or(Error::NO_SUCH_KEY)?;
    out.ok();
    Ok(cx.log_with(|log| {
        window.into_iter().for_each(|window| log_window(log, key, window));
        message.log(log, key, entry);
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_of_a_message_is_the_one_in_redis_dumps() {
        let id = |fields: &[(&str, &str)]| {
            let fields = fields.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
            u128::from_be_bytes(id_of_contents(fields).try_into().unwrap())
        };
        assert_eq!(id(&[("", "")]), 0x1a9f7ebbaea1d61d30b6b8daa3e38da7);
        assert_eq!(id(&[("b", "22"), ("a", "1")]), 0x7946e658da4996ef0935e10e9b2f9445);
        assert_eq!(id(&[("a", "1"); 2]), 0x7cd8847868842eaf3c2706c3f301a55b);
    }
}
