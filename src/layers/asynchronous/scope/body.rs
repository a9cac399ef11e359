//! The body of an async scope: a future that its caller polls, and that ends as a task does.

use std::future;
use std::pin::Pin;
use std::task::Poll;

use crate::layers::asynchronous::nested::Nested;
use crate::protocol::unwind::{self, Payload};

pub(super) struct Body<F> {
    future: Option<Pin<Box<F>>>,
    /// The async groups and maps that the body has dropped.
    nested: Nested,
}

impl<F: Future> Body<F> {
    pub(super) fn new(future: F) -> Self {
        Self { future: Some(Box::pin(future)), nested: Nested::default() }
    }

    /// Polls the future to its end, or to its panic.
    pub(super) async fn run(&mut self) -> Result<F::Output, Payload> {
        let Self { future, nested } = self;
        let future = future.as_mut().expect("it runs before it is discarded");
        future::poll_fn(|cx| match nested.enter(|| unwind::catch(|| future.as_mut().poll(cx))) {
            Ok(polled) => polled.map(Ok),
            Err(payload) => Poll::Ready(Err(payload)),
        })
        .await
    }

    /// Drops the future, and gives the panic of that drop.
    pub(super) fn discard(&mut self) -> Option<Payload> {
        let future = self.future.take();
        self.nested.enter(|| unwind::catch(|| drop(future))).err()
    }

    /// Waits for the tasks of the groups that it has dropped.
    pub(super) async fn join_nested(&mut self) {
        future::poll_fn(|cx| self.nested.poll_idle(cx)).await;
    }
}

impl<F> Drop for Body<F> {
    fn drop(&mut self) {
        self.nested.hand_on();
    }
}
