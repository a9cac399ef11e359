//! A weighted limit that is not tied to one group: a [`Semaphore`] that never closes.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::{error, fmt, future, io};

use crate::seam::{Budget, Context, ContextError, Semaphore};

/// A weighted limit that groups, scopes and async code can share. A clone is the same throttle.
///
/// Requests are served in order of arrival, so light ones cannot starve a heavy one. Acquire
/// before the spawn and move the [`Permit`] into the task: then work that waits holds no thread.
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
pub struct Throttle(Arc<Semaphore>);

impl Throttle {
    /// A throttle that grants permits up to a total weight of `capacity`.
    ///
    /// ```
    /// assert_eq!(errgroup::Throttle::new(8).capacity(), 8);
    /// ```
    #[must_use]
    pub fn new(capacity: usize) -> Self {
        Self(Arc::new(Semaphore::new(Some(capacity))))
    }

    /// Blocks until it is this request's turn and `weight` fits.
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
        let mut request = self.0.acquire(weight, None);
        future::poll_fn(|cx| {
            let acquired = Pin::new(&mut request).poll(cx);
            if acquired.is_pending() {
                // The waker is listed by now, so a resize either shows here or wakes it.
                self.could_fit(weight)?;
            }
            acquired.map(Ok::<_, AcquireError>)
        })
        .await?
        .expect("nothing closes a throttle");
        let permit = Permit { semaphore: self.0.clone(), weight };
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
        if self.0.try_acquire(weight).is_err() {
            self.could_fit(weight)?;
            return Err(AcquireError::Full);
        }
        Ok(Permit { semaphore: self.0.clone(), weight })
    }

    /// Changes the capacity, at any time.
    ///
    /// Permits stay valid, so after a shrink their weight may be above the capacity for a while.
    /// Every waiter is woken, and fails if it finds the capacity below its weight.
    ///
    /// ```
    /// let throttle = errgroup::Throttle::new(1);
    /// let _first = throttle.try_acquire(1).unwrap();
    /// throttle.resize(2);
    /// assert!(throttle.try_acquire(1).is_ok());
    /// ```
    pub fn resize(&self, capacity: usize) {
        self.0.resize(capacity);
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
        self.0.limit()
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
        self.0.active()
    }
}

impl fmt::Debug for Throttle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.describe("Throttle", f)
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
pub struct Permit {
    semaphore: Arc<Semaphore>,
    weight: usize,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.semaphore.release(self.weight);
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("weight", &self.weight).finish_non_exhaustive()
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
            Self::Done(error) => error.fmt(f),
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
        error.to_string()
    }
}
