//! The context of a write that says what to log, because its request would not do the same in a replay, or on another
//! kind of server. The request itself is never logged.
//!
//! Saying so uses the context up. Nothing is looked up afterwards, so every removal of a lapsed key comes first in the log.

use std::ops::{Deref, DerefMut};

use redshank_store::{Key, Millis};

use super::Context;

/// A whole [`Context`], with its clock and its chance, that must be traded for an [`Effect`].
///
/// ```
/// use redshank_engine::command::{Flags, rewritten};
///
/// rewritten("forget", 2, Flags::WRITE, |mut cx, mut args, _| {
///     let key = args.key()?;
///     let is_gone = cx.now().0 % 2 == 0 && cx.delete(key);
///     Ok(if is_gone { cx.log(&[b"DEL", key.bytes()]) } else { cx.unchanged() })
/// });
/// ```
///
/// The handler cannot leave that out:
///
/// ```compile_fail,E0308
/// use redshank_engine::command::{Flags, rewritten};
///
/// rewritten("forget", 2, Flags::WRITE, |mut cx, mut args, _| {
///     let key = args.key()?;
///     let is_gone = cx.now().0 % 2 == 0 && cx.delete(key);
///     Ok(())
/// });
/// ```
pub struct Rewriter<'c, 'a>(&'c mut Context<'a>);

/// What a write has logged. It is only the receipt: the requests go straight to the journal's buffers, with no copy.
#[must_use]
pub struct Effect(());

/// Takes the requests of an effect that has several.
pub struct EffectLog<'c, 'a>(&'c mut Context<'a>);

impl EffectLog<'_, '_> {
    #[inline]
    pub fn push(&mut self, request: &[&[u8]]) {
        self.0.log_as(request);
    }
}

impl<'c, 'a> Rewriter<'c, 'a> {
    #[inline]
    pub(crate) fn new(cx: &'c mut Context<'a>) -> Self {
        cx.frame.logged = true;
        Self(cx)
    }

    /// The handler has changed nothing.
    #[inline]
    pub fn unchanged(self) -> Effect {
        debug_assert_eq!(self.0.frame.changes, 0, "{} made a change, and logged none", self.0.name());
        Effect(())
    }

    /// This request does what the handler has done. If that was nothing, it is not logged.
    #[inline]
    pub fn log(self, request: &[&[u8]]) -> Effect {
        self.log_with(|log| log.push(request))
    }

    /// The same for several requests, or for one that is costly to build. `write` runs only if there is a reader.
    #[inline]
    pub fn log_with(self, write: impl FnOnce(&mut EffectLog)) -> Effect {
        if self.0.frame.changes > 0 && self.0.is_logging() {
            write(&mut EffectLog(self.0));
        }
        Effect(())
    }

    /// Does [`Context::expire_at`], which is the handler's whole effect.
    pub fn end_with_expiry(self, key: Key, instant: Millis) -> Effect {
        self.0.expire_at(key, instant);
        Effect(())
    }

    /// The handler has deleted this key, which is logged as DEL or UNLINK by the setting.
    pub(crate) fn log_deletion(self, key: Key) -> Effect {
        let name = super::change::deletion(self.settings().lazyfree_lazy_server_del);
        self.log(&[name, key.bytes()])
    }
}

impl<'a> Deref for Rewriter<'_, 'a> {
    type Target = Context<'a>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        self.0
    }
}

impl DerefMut for Rewriter<'_, '_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.0
    }
}
