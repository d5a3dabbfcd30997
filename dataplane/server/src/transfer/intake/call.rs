//! What a copier asks of a primary, as values and as the arguments of `CLUSTER SYNCSLOTS COPY attempt`.

use redshank_engine::{Args, Error, Result};
use redshank_resp::encode_request;
use redshank_store::{DbIndex, SlotSet};

/// No `proto-max-bulk-len` is lower.
const MAX_ARGUMENT: usize = 1 << 20;

#[derive(Clone)]
pub enum Call {
    /// Drop all data, and take this attempt's. The copier believes the server to have these slots.
    Begin(SlotSet),
    /// Fail unless the server still has all that the attempt has sent.
    Check,
    /// Replay these requests.
    Apply(Vec<u8>),
    /// The same, and answer with their replies.
    Ask(Vec<u8>),
    /// Remove the keys of these slots from one database, or from all.
    Clear(SlotSet, Option<DbIndex>),
    /// Put the data on disk.
    Secure,
    /// Wait until every replica that has not failed has the data.
    Replicate,
    /// The copy is over: expire, evict and take writes again.
    Release,
}

impl Call {
    pub fn encode(&self, attempt: &str) -> Vec<u8> {
        let (name, texts, requests): (_, Vec<String>, &[u8]) = match self {
            Self::Begin(slots) => ("BEGIN", vec![slots.to_string()], &[]),
            Self::Check => ("CHECK", Vec::new(), &[]),
            Self::Apply(requests) => ("APPLY", Vec::new(), requests),
            Self::Ask(requests) => ("ASK", Vec::new(), requests),
            Self::Clear(slots, db) => {
                ("CLEAR", [slots.to_string()].into_iter().chain(db.map(|db| db.0.to_string())).collect(), &[])
            }
            Self::Secure => ("SECURE", Vec::new(), &[]),
            Self::Replicate => ("REPLICATE", Vec::new(), &[]),
            Self::Release => ("RELEASE", Vec::new(), &[]),
        };
        let mut words = Vec::from(["CLUSTER", "SYNCSLOTS", "COPY", attempt, name].map(str::as_bytes));
        words.extend(texts.iter().map(String::as_bytes).chain(requests.chunks(MAX_ARGUMENT)));
        let mut bytes = Vec::with_capacity(requests.len() + 256);
        encode_request(&mut bytes, words.iter());
        bytes
    }

    /// Reads what follows the attempt's name.
    pub fn decode(mut args: Args) -> Result<Self> {
        let slots = |args: &mut Args| str::from_utf8(args.bytes()?).ok().and_then(SlotSet::parse).ok_or(Error::SYNTAX);
        let call = match &*args.word()? {
            b"BEGIN" => Self::Begin(slots(&mut args)?),
            b"CHECK" => Self::Check,
            b"APPLY" => Self::Apply(args.by_ref().collect::<Vec<_>>().concat()),
            b"ASK" => Self::Ask(args.by_ref().collect::<Vec<_>>().concat()),
            b"CLEAR" if args.len() == 1 => Self::Clear(slots(&mut args)?, None),
            b"CLEAR" => Self::Clear(slots(&mut args)?, Some(DbIndex(args.int_in(0..=i32::MAX.into())? as u32))),
            b"SECURE" => Self::Secure,
            b"REPLICATE" => Self::Replicate,
            b"RELEASE" => Self::Release,
            _ => return Err(Error::SYNTAX),
        };
        args.end().map(|()| call)
    }
}
