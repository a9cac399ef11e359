//! A weighted limit that is not tied to one group: a [`Semaphore`] that never closes.

use std::collections::BTreeMap;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::{error, fmt, future, io, ptr};

use crate::context::{Budget, Context, ContextError};
use crate::protocol::waitlist::Wakers;
use crate::protocol::{Admit, Gated, Request, Semaphore, Slot};
use crate::sync::Mutex;

/// A weighted limit that groups, scopes and async code can share. A clone is the same throttle.
///
/// Prefer it to a group's limit when several groups share one limit, or when tasks have weights.
///
/// Requests are served in order of arrival, so light ones cannot starve a heavy one. In a loop
/// that feeds a group, acquire before the spawn and move the [`Permit`] into the task: then work
/// that waits holds no thread. In recursive work that can deadlock, so acquire inside the task, as
/// in the [recipe](crate::recipes#a-throttle-in-a-recursive-walk).
/// Tasks that take no permit run unthrottled in the same group.
///
/// ```
/// use errgroup::{Context, Group, Throttle};
///
/// let megabytes = Throttle::new(100);
/// let (group, ctx) = Group::<std::io::Error>::with_context(&Context::background());
/// group.go(|| Ok(println!("not throttled")));
/// let started = [60, 30, 80].into_iter().try_for_each(|size| {
///     let permit = megabytes.acquire(&ctx, size)?;
///     group.go(move || {
///         let _permit = permit; // Held until the task returns.
///         Ok(println!("using {size} MB"))
///     });
///     Ok(())
/// });
/// group.wait().and(started)?; // A task's error, rather than the cancellation that it caused.
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// Code that waits for a permit while it holds one can deadlock. Ask for the whole weight at once,
/// or use [`try_acquire`](Self::try_acquire).
#[derive(Clone)]
pub struct Throttle(Arc<Shared>);

struct Shared {
    semaphore: Semaphore,
    /// The waiting requests, by weight and then by address, so that a resize wakes only those that
    /// can no longer fit.
    by_weight: Mutex<BTreeMap<(usize, usize), Waker>>,
}

impl Gated for Shared {
    type Job = ();

    fn semaphore(&self) -> &Semaphore {
        &self.semaphore
    }
}

/// A request's entry in `by_weight`, which it has from its first wait until this is dropped.
struct Listed<'a>(&'a Shared, Option<(usize, usize)>);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.1 {
            let _waker = self.0.by_weight.lock().remove(&key);
        }
    }
}

impl Throttle {
    /// A throttle that grants permits up to a total weight of `capacity`.
    ///
    /// ```
    /// assert_eq!(errgroup::Throttle::new(8).capacity(), 8);
    /// ```
    #[must_use]
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Shared {
            semaphore: Semaphore::new(Some(capacity)),
            by_weight: Mutex::default(),
        }))
    }

    /// Blocks until it is this request's turn and `weight` fits.
    ///
    /// In recursive work, do not acquire for a task that is yet to be spawned: see the
    /// [recipe](crate::recipes#a-throttle-in-a-recursive-walk).
    ///
    /// It fails once `ctx` is done, even if there is room, and at once if `weight` is above the
    /// capacity. A weight of 0 always fits, but waits its turn.
    ///
    /// ```
    /// use errgroup::{AcquireError, Context, ContextError, Throttle};
    ///
    /// let throttle = Throttle::new(3);
    /// let _held = throttle.acquire(&Context::background(), 2)?;
    /// let ctx = Context::background().with_timeout(std::time::Duration::from_millis(1));
    /// let error = throttle.acquire(&ctx, 2).unwrap_err();
    /// assert_eq!(error, AcquireError::Done(ContextError::DeadlineExceeded));
    /// # Ok::<(), AcquireError>(())
    /// ```
    pub fn acquire(&self, ctx: &Context, weight: usize) -> Result<Permit, AcquireError> {
        ctx.block_on(self.wait_for_grant(ctx, weight))?
    }

    /// As [`acquire`](Self::acquire), for any executor. The request joins the queue when the future
    /// is first polled, and leaves it when the future is dropped.
    ///
    /// A future that is kept and no longer polled holds its turn: see the
    /// [recipe](crate::recipes#an-acquire-that-is-no-longer-polled).
    ///
    /// With the feature `tokio` it spends tokio's cooperative budget, so a loop of it yields.
    ///
    /// # Panics
    ///
    /// As [`Done`](crate::Done).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{AcquireError, Context, Throttle};
    ///
    /// async fn query(ctx: &Context, connections: &Throttle) -> Result<u8, AcquireError> {
    ///     let _permit = connections.acquire_async(ctx, 1).await?;
    ///     Ok(7)
    /// }
    ///
    /// let ctx = Context::background();
    /// assert_eq!(ctx.block_on(query(&ctx, &Throttle::new(4))), Ok(Ok(7)));
    /// ```
    pub async fn acquire_async(
        &self,
        ctx: &Context,
        weight: usize,
    ) -> Result<Permit, AcquireError> {
        Budget::spend().await;
        let (mut grant, mut done) = (pin!(self.wait_for_grant(ctx, weight)), ctx.done());
        future::poll_fn(|cx| {
            ctx.check()?;
            match grant.as_mut().poll(cx) {
                Poll::Pending => Pin::new(&mut done).poll(cx).map(|error| Err(error.into())),
                ready => ready,
            }
        })
        .await
    }

    /// Waits for the semaphore to grant `weight`. The caller ends the wait when `ctx` is done.
    async fn wait_for_grant(&self, ctx: &Context, weight: usize) -> Result<Permit, AcquireError> {
        self.could_fit(weight)?;
        let mut admit = Admit::new(self.0.clone(), Request::new(weight, None));
        let mut listed = Listed(&self.0, None);
        let granted = future::poll_fn(|cx| {
            let admitted = Pin::new(&mut admit).poll(cx);
            if admitted.is_pending() {
                let (key, waker) = ((weight, ptr::from_ref(&listed).addr()), cx.waker().clone());
                let _replaced = self.0.by_weight.lock().insert(*listed.1.insert(key), waker);
                // The waker is listed by now, so a resize either shows here or wakes it.
                self.could_fit(weight)?;
            }
            admitted.map(Ok::<_, AcquireError>)
        });
        let permit = Permit(granted.await?.expect("nothing closes a throttle"));
        // The weight may have been freed by a task that stopped because `ctx` is done.
        ctx.check()?;
        Ok(permit)
    }

    fn could_fit(&self, weight: usize) -> Result<(), AcquireError> {
        let capacity = self.capacity();
        if weight <= capacity { Ok(()) } else { Err(AcquireError::TooHeavy { weight, capacity }) }
    }

    /// Grants `weight` if it fits and nobody is waiting. Never blocks.
    ///
    /// ```
    /// use errgroup::{AcquireError, Throttle};
    ///
    /// let throttle = Throttle::new(3);
    /// let _held = throttle.try_acquire(2)?;
    /// assert_eq!(throttle.try_acquire(2).unwrap_err(), AcquireError::Full);
    /// # Ok::<(), AcquireError>(())
    /// ```
    pub fn try_acquire(&self, weight: usize) -> Result<Permit, AcquireError> {
        Slot::try_new(self.0.clone(), weight).map(Permit).or_else(|_| {
            self.could_fit(weight)?;
            Err(AcquireError::Full)
        })
    }

    /// Changes the capacity, at any time.
    ///
    /// Permits stay valid, so after a shrink their weight may be above the capacity for a while.
    /// A waiter whose weight is now above the capacity fails.
    ///
    /// ```
    /// let throttle = errgroup::Throttle::new(1);
    /// let _first = throttle.try_acquire(1).unwrap();
    /// throttle.resize(2);
    /// assert!(throttle.try_acquire(1).is_ok());
    /// ```
    pub fn resize(&self, capacity: usize) {
        self.0.semaphore.resize(capacity);
        let mut too_heavy = Wakers::default();
        too_heavy.extend(self.0.by_weight.lock().split_off(&(capacity, usize::MAX)).into_values());
        too_heavy.wake();
    }

    /// The total weight up to which permits are granted.
    ///
    /// ```
    /// let throttle = errgroup::Throttle::new(8);
    /// throttle.resize(throttle.capacity() / 2);
    /// assert_eq!(throttle.capacity(), 4);
    /// ```
    #[must_use]
    pub fn capacity(&self) -> usize {
        self.0.semaphore.limit()
    }

    /// The total weight that has been granted and not freed.
    ///
    /// ```
    /// let throttle = errgroup::Throttle::new(8);
    /// let _held = throttle.try_acquire(3).unwrap();
    /// assert_eq!(throttle.in_use(), 3);
    /// ```
    #[must_use]
    pub fn in_use(&self) -> usize {
        self.0.semaphore.active()
    }
}

impl fmt::Debug for Throttle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.semaphore.describe("Throttle", f)
    }
}

/// A share of a [`Throttle`], which dropping it frees.
///
/// ```
/// let throttle = errgroup::Throttle::new(1);
/// let permit: errgroup::Permit = throttle.try_acquire(1).unwrap();
/// std::thread::spawn(move || drop(permit)).join().unwrap();
/// assert_eq!(throttle.in_use(), 0);
/// ```
#[must_use = "dropping a permit frees its weight"]
pub struct Permit(Slot<Arc<Shared>>);

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("weight", &self.0.permits()).finish_non_exhaustive()
    }
}

/// Why a [`Throttle`] granted no permit.
///
/// It converts into an [`io::Error`], a done context as its [`ContextError`] does.
///
/// ```
/// let error = errgroup::Throttle::new(2).try_acquire(3).unwrap_err();
/// assert_eq!(error.to_string(), "a weight of 3 is above the throttle's capacity of 2");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AcquireError {
    /// There was no room, or others were waiting. Only [`Throttle::try_acquire`] gives this.
    Full,
    /// The weight would not fit even if no permit were held.
    TooHeavy {
        /// The weight asked for.
        weight: usize,
        /// The throttle's capacity at the time.
        capacity: usize,
    },
    /// The request's context is done.
    Done(ContextError),
}

impl fmt::Display for AcquireError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full => f.write_str("the throttle is full"),
            Self::TooHeavy { weight, capacity } => {
                write!(f, "a weight of {weight} is above the throttle's capacity of {capacity}")
            }
            Self::Done(error) => error.print_as("stopped waiting for the throttle", f),
        }
    }
}

impl error::Error for AcquireError {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        if let Self::Done(error) = self { Some(error) } else { None }
    }
}

impl From<ContextError> for AcquireError {
    fn from(error: ContextError) -> Self {
        Self::Done(error)
    }
}

impl From<AcquireError> for io::Error {
    fn from(error: AcquireError) -> Self {
        match error {
            AcquireError::Full => Self::new(io::ErrorKind::WouldBlock, error),
            AcquireError::TooHeavy { .. } => Self::new(io::ErrorKind::InvalidInput, error),
            AcquireError::Done(error) => error.into(),
        }
    }
}

impl From<AcquireError> for String {
    fn from(error: AcquireError) -> Self {
        match error {
            AcquireError::Done(error) => error.into(), // A string has no source to carry it.
            _ => error.to_string(),
        }
    }
}
