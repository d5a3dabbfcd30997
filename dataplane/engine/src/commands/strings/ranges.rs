//! Parts of strings.

use redshank_store::value::LongString;

use crate::commands::prelude::*;

pub fn strlen(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.count(cx.string(args.key()?)?.map_or(0, <[u8]>::len));
    Ok(())
}

pub fn getrange(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, first, last) = (args.key()?, args.int()?, args.int()?);
    let string = cx.string(key)?.unwrap_or_default();
    // An index before the start means the start, even as the last one.
    let offset = |index: i64| {
        if index < 0 { string.len().saturating_sub(index.unsigned_abs() as usize) } else { index as usize }
    };
    let part = string.get(offset(first)..string.len().min(offset(last) + 1));
    out.bulk(part.filter(|_| !(last < first && first < 0)).unwrap_or_default());
    Ok(())
}

pub fn append(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    const APPEND: Event = Event::string("append");
    let (key, tail, most) = (args.key()?, args.bytes()?, cx.max_string_len());
    let appended = cx.update(key, APPEND, |string: &mut LongString| {
        if string.as_bytes().len() + tail.len() > most {
            return Err(Error::STRING_TOO_LONG);
        }
        string.append(tail);
        Ok(Changed(1, string.as_bytes().len()))
    })?;
    if appended.is_none() {
        cx.set_string(key, tail, Expiry::Clear, APPEND);
    }
    out.count(appended.map_or(tail.len(), |Changed(_, len)| len));
    Ok(())
}

pub fn setrange(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, offset, part, most) = (args.key()?, args.int()?, args.bytes()?, cx.max_string_len());
    let offset = usize::try_from(offset).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let Changed(_, len) = cx.upsert(key, Event::string("setrange"), |string: &mut LongString| {
        if !part.is_empty() {
            let end = Some(offset + part.len()).filter(|&end| end <= most).ok_or(Error::STRING_TOO_LONG)?;
            string.range_mut(offset..end).copy_from_slice(part);
        }
        Ok(Changed(usize::from(!part.is_empty()), string.as_bytes().len()))
    })?;
    out.count(len);
    Ok(())
}
