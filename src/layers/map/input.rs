//! The user's iterator, as a map or a race calls it.

use crate::context::Context;
use crate::layers::intake::Intake;
use crate::protocol::unwind::{self, Payload};

/// Catches the iterator's panic, and does not call it again once it has ended or panicked.
///
/// Each method takes the call's own context, which tells the iterator that no more items are wanted.
pub(crate) struct Input<I> {
    items: I,
    ended: bool,
    intake: Intake,
}

impl<I: Iterator> Input<I> {
    pub(crate) fn new(items: I) -> Self {
        Self { items, ended: false, intake: Intake::default() }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended
    }

    #[inline]
    pub(crate) fn next(&mut self, ctx: &Context) -> Result<Option<I::Item>, Payload> {
        if self.ended {
            return Ok(None);
        }
        let item = unwind::catch(|| self.intake.enter(ctx, || self.items.next()));
        // An input that was interrupted has not ended.
        self.ended = matches!(item, Ok(Some(None)) | Err(_));
        item.map(Option::flatten)
    }

    /// Whether an item is left. It may take one to find out, and drops it.
    pub(crate) fn has_more(&mut self, ctx: &Context) -> Result<bool, Payload> {
        let look = || self.items.size_hint().0 > 0 || self.items.next().is_some();
        unwind::catch(|| !self.ended && self.intake.enter(ctx, look).unwrap_or(true))
    }
}
