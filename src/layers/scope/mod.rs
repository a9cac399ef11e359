//! Groups whose tasks borrow from the caller. This file holds the one `unsafe` block outside `signal`.

mod checked;
mod handle;
mod joins;

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::sync::Arc;

pub use self::handle::{TaskFailed, TaskHandle};
use self::joins::Joins;
use crate::context::Context;
use crate::group::outcome::{Failure, Outcome};
use crate::group::shared::{Admission, Shared};
use crate::group::{Refused, TasksActive};
use crate::layers::policy::cancellation::Classifier;
use crate::layers::policy::{Builder, Errors, rules};
use crate::protocol::task::{self, Body, Origin};
use crate::protocol::unwind;

/// Runs `body`, and joins the tasks that it starts. They may borrow from the caller.
///
/// The first error, the body's or a task's, cancels the scope's context and is returned. Every task
/// has ended, and all that it owned has been dropped, before this returns or unwinds.
/// [`Builder::scope`] takes options.
///
/// A parent that is done is no error in itself: the body and its tasks run, and see it in their
/// context.
///
/// If tasks are joined by channels, a closed channel can hide the task that really failed: see the
/// [recipe](crate::recipes#the-root-error-of-a-pipeline).
///
/// # Panics
///
/// Resumes the first panic of the body or a task, even if another returned an error.
///
/// # Examples
///
/// ```
/// use errgroup::{Context, scope};
///
/// let (texts, mut numbers) = (["1", "2", "3"], [0_u8; 3]);
/// scope(&Context::background(), |s| {
///     for (text, number) in texts.iter().zip(&mut numbers) {
///         s.go(|_ctx| text.parse().map(|parsed| *number = parsed));
///     }
///     Ok(())
/// })?;
/// assert_eq!(numbers, [1, 2, 3]);
/// # Ok::<(), std::num::ParseIntError>(())
/// ```
#[track_caller]
pub fn scope<'env, T, E: Display + Send + Sync + 'static>(
    parent: &Context,
    body: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env, E>) -> Result<T, E>,
) -> Result<T, E> {
    Builder::new().scope(parent, body)
}

impl<E: Display + Send + Sync + 'static> Builder<E> {
    /// As [`scope`], with these options.
    ///
    /// # Panics
    ///
    /// As [`scope`], except under [`catch_panics`](Self::catch_panics).
    ///
    /// # Examples
    ///
    /// ```
    /// let ctx = errgroup::Context::background();
    /// let builder = errgroup::Builder::new().catch_panics(|panic| panic.message().to_owned());
    /// assert_eq!(builder.scope(&ctx, |s| Ok(s.go(|_| panic!("boom")))), Err("boom".into()));
    /// ```
    #[track_caller]
    pub fn scope<'env, T>(
        self,
        parent: &Context,
        body: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env, E>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.run(parent, body, Outcome::take)
    }

    /// As [`scope`](Self::scope), but returns errors as [`Group::wait_all`](crate::Group::wait_all) does.
    ///
    /// Prefer it to `scope` under `keep_going` or `collect_errors`, which keep more than one error.
    ///
    /// # Panics
    ///
    /// As [`scope`](Self::scope).
    ///
    /// # Examples
    ///
    /// ```
    /// let ctx = errgroup::Context::background();
    /// let result = errgroup::Builder::new().keep_going(10).scope_all(&ctx, |s| {
    ///     s.go(|_| Err("from a task"));
    ///     Err::<(), _>("from the body")
    /// });
    /// assert_eq!(result.unwrap_err().as_slice().len(), 2);
    /// ```
    #[track_caller]
    pub fn scope_all<'env, T>(
        self,
        parent: &Context,
        body: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env, E>) -> Result<T, E>,
    ) -> Result<T, Errors<E>> {
        self.run(parent, body, rules::take_all)
    }

    #[track_caller]
    fn run<'env, T, X>(
        mut self,
        parent: &Context,
        body: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env, E>) -> Result<T, E>,
        take: fn(&Outcome<E>) -> Result<(), X>,
    ) -> Result<T, X> {
        self.options.scoped = true;
        let classifier = &self.classifier();
        let (mut group, ctx) = self.group_with_context(parent);
        let shared = group.shared.clone();
        let (joins, lifetimes) = (&Arc::default(), PhantomData);
        let scope = Scope { shared: &shared, ctx: &ctx, classifier, joins, name: None, lifetimes };
        let origin = Origin::here(None);
        let joined = unwind::catch(|| {
            let value = unwind::catch(|| body(&scope))
                .map_err(Failure::Panic)
                .and_then(|returned| returned.map_err(Failure::Error))
                .map_err(|failure| rules::report_unfiltered(failure, &origin, &shared.outcome));
            group.join();
            value
        });
        // Only a `fork` inside the body, or a fault in this crate, gets here. Unwinding would free what running tasks borrow.
        let Ok(value) = joined else { std::process::abort() };
        match unwind::catch(|| take(&shared.outcome)) {
            Ok(taken) => taken.map(|()| value.expect("the body's failure was recorded")),
            Err(payload) => {
                unwind::ignore_panic(|| drop(value));
                std::panic::resume_unwind(payload)
            }
        }
    }
}

/// Starts tasks that may borrow anything which outlives the call of [`scope`].
///
/// `'scope` is the time in which tasks may run, and `'env` the lifetime of what they borrow, as in
/// [`std::thread::Scope`]. Tasks may use the scope to start more tasks.
///
/// ```
/// let result = errgroup::scope(&errgroup::Context::background(), |s| {
///     s.go(|_| Ok(s.go(|_| Err("from the inner task"))));
///     Ok(())
/// });
/// assert_eq!(result, Err("from the inner task"));
/// ```
// Without `E: 'static` here, an error type that holds a lifetime, such as `Box<dyn Error>`, makes
// the compiler ask for `'static` of all that the tasks borrow.
pub struct Scope<'scope, 'env: 'scope, E: 'static> {
    pub(crate) shared: &'scope Arc<Shared<E>>,
    ctx: &'scope Context,
    classifier: &'scope Classifier<E>,
    joins: &'scope Arc<Joins>,
    name: Option<Arc<str>>,
    /// Invariant in both, so that `'scope` cannot shrink to admit a borrow of the body's locals.
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

impl<'scope, E: Send + 'static> Scope<'scope, '_, E> {
    /// Starts `task` with the scope's context, as [`Group::go`](crate::Group::go) does.
    ///
    /// # Panics
    ///
    /// As [`Group::go`](crate::Group::go).
    ///
    /// # Examples
    ///
    /// ```
    /// let mut ran = false;
    /// errgroup::scope(&errgroup::Context::background(), |s| {
    ///     s.go(|ctx| ctx.check().map(|()| ran = true));
    ///     Ok(())
    /// })
    /// .unwrap();
    /// assert!(ran);
    /// ```
    #[track_caller]
    pub fn go<F>(&self, task: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        self.shared.go_blocking(Origin::here(self.name.clone()), None, self.erase(task));
    }

    /// As [`Group::go_queued`](crate::Group::go_queued): it never blocks, so tasks can use it to
    /// start more tasks under a limit.
    ///
    /// Prefer it to `go` for recursive work, such as a
    /// [directory walk](crate::recipes#a-directory-walker).
    ///
    /// # Panics
    ///
    /// As [`Group::go_queued`](crate::Group::go_queued).
    ///
    /// # Examples
    ///
    /// ```
    /// use errgroup::{Builder, Context, Scope};
    ///
    /// fn visit<'s>(s: &'s Scope<'s, '_, String>, depth: u32) -> Result<(), String> {
    ///     s.context().check()?;
    ///     (0..depth).for_each(|_| s.go_queued(move |_| visit(s, depth - 1)));
    ///     Ok(())
    /// }
    ///
    /// Builder::new().limit(2).scope(&Context::background(), |s| visit(s, 4)).unwrap();
    /// ```
    #[track_caller]
    pub fn go_queued<F>(&self, task: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        self.start(Admission::Queue, Origin::here(self.name.clone()), task)
            .expect("a scope is open while it can be reached");
    }

    /// As [`Group::try_go`](crate::Group::try_go).
    ///
    /// Prefer it to `go` when the caller has something better to do than wait for a slot.
    ///
    /// ```
    /// let builder = errgroup::Builder::<String>::new().limit(0);
    /// let started = builder.scope(&errgroup::Context::background(), |s| Ok(s.try_go(|_| Ok(())).is_ok()));
    /// assert_eq!(started, Ok(false));
    /// ```
    ///
    /// # Panics
    ///
    /// As [`Group::try_go`](crate::Group::try_go).
    #[track_caller]
    pub fn try_go<F>(&self, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        self.start(Admission::Try, Origin::here(self.name.clone()), task)
    }

    /// As [`Group::go_until`](crate::Group::go_until): a refused task is handed back, and is no error
    /// of the scope. Most loops want [`go_checked`](Self::go_checked) instead.
    ///
    /// # Panics
    ///
    /// As [`Group::go_until`](crate::Group::go_until).
    ///
    /// # Examples
    ///
    /// ```
    /// let impatient = errgroup::Context::background().with_timeout(std::time::Duration::ZERO);
    /// let result = errgroup::scope(&errgroup::Context::background(), |s| {
    ///     // If no slot is to be had in time, run the task here.
    ///     s.go_until(&impatient, |_| Err("ran")).or_else(|late| late.into_task()(s.context()))
    /// });
    /// assert_eq!(result, Err("ran"));
    /// ```
    #[track_caller]
    pub fn go_until<F>(&self, ctx: &Context, task: F) -> Result<(), Refused<F>>
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        self.start(Admission::Until(ctx), Origin::here(self.name.clone()), task)
    }

    /// As [`go`](Self::go), for a task that has a value.
    ///
    /// # Panics
    ///
    /// As [`Group::go`](crate::Group::go).
    ///
    /// # Examples
    ///
    /// ```
    /// let words = ["one", "three"];
    /// let letters = errgroup::scope(&errgroup::Context::background(), |s| {
    ///     let [a, b] = words.map(|word| s.spawn(move |_| Ok(word.len())));
    ///     Ok::<_, std::io::Error>(a.join()? + b.join()?)
    /// });
    /// assert_eq!(letters.unwrap(), 8);
    /// ```
    #[track_caller]
    pub fn spawn<T, F>(&self, task: F) -> TaskHandle<T>
    where
        T: Send + 'scope,
        F: FnOnce(&Context) -> Result<T, E> + Send + 'scope,
    {
        let (origin, outcome) = (Origin::here(self.name.clone()), &self.shared.outcome);
        let (handle, slot, ended) =
            TaskHandle::new(origin.clone(), self.shared.tasks.clone(), self.joins.clone());
        let (place, classifier) = (origin.clone(), self.classifier);
        let body = self.erase(move |ctx| {
            let mut result = Err(None);
            let returned = unwind::catch(|| task(ctx).map(|value| result = Ok(value)));
            if let Ok(Err(error)) = &returned {
                match unwind::catch(|| classifier.is_cancellation(error, ctx)) {
                    Ok(true) => result = Err(ctx.check().err()),
                    Ok(false) => {}
                    Err(payload) => outcome.record_panic(payload, &origin),
                }
            }
            outcome.report(returned, &origin);
            slot.fill(result);
            Ok(())
        });
        self.shared.go_blocking(place, Some(ended), body);
        handle
    }

    #[inline]
    #[track_caller]
    pub(crate) fn start<F>(
        &self,
        admission: Admission<'_>,
        origin: Origin,
        task: F,
    ) -> Result<(), Refused<F>>
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        self.shared.start(admission, origin, task, |task| self.erase(task))
    }

    /// Boxes `task` and erases its lifetime. The result may only be passed to `self.shared`.
    #[inline]
    #[allow(unsafe_code)]
    fn erase(&self, task: impl FnOnce(&Context) -> Result<(), E> + Send + 'scope) -> Body<'static> {
        let ctx = self.ctx;
        let body: Body<'scope> = task::body(move || task(ctx));
        // SAFETY: the two types differ only in a lifetime, so what must hold is that `body` is gone
        // before `'scope` ends.
        // 1. Each caller, all in this file, passes `body` straight to `Shared::start` or
        //    `Shared::go_blocking`. By the time that those return or unwind, it has been dropped, or
        //    it has a permit of the semaphore, or it is queued behind a task that has one and gets a
        //    permit before the count can reach zero. (Under a limit of 0 it can be in line behind no
        //    task, but then the caller, which borrows the scope, is still blocked.) A `Task` gives up
        //    its permit only after its body has been called or dropped, even if that panics, and
        //    whatever the executor does. All that outlasts the call (an error, a payload, the handle
        //    of the backlog) is `'static`.
        // 2. `Builder::run` makes the only semaphore that a `Scope` refers to. It aborts rather than
        //    go on before it has seen that semaphore idle and closed it, in one step under its lock.
        //    So no permit is held then, and none is taken later.
        // 3. `'scope` lasts past that point: the body must accept any `'scope` within `'env`, and
        //    `Scope` is invariant in it.
        unsafe { std::mem::transmute::<Body<'scope>, Body<'static>>(body) }
    }

    /// The same scope, for tasks that go by `name` in reports of panics and leaks.
    ///
    /// ```
    /// let builder = errgroup::Builder::new().catch_panics(|panic| panic);
    /// let result = builder.scope(&errgroup::Context::background(), |s| {
    ///     s.named("parser").go(|_| panic!());
    ///     Ok(())
    /// });
    /// assert_eq!(result.unwrap_err().name(), Some("parser"));
    /// ```
    #[must_use]
    pub fn named(&self, name: impl Into<Arc<str>>) -> Self {
        Self { name: Some(name.into()), ..*self }
    }

    /// As [`Group::set_limit`](crate::Group::set_limit). The body holds no slot.
    ///
    /// # Panics
    ///
    /// If any task is active.
    ///
    /// # Examples
    ///
    /// ```
    /// errgroup::scope(&errgroup::Context::background(), |s| {
    ///     s.set_limit(0);
    ///     assert!(s.try_go(|_| Err("never run")).is_err());
    ///     Ok(())
    /// })
    /// .unwrap();
    /// ```
    #[track_caller]
    pub fn set_limit(&self, limit: impl Into<Option<usize>>) {
        if let Err(error) = self.try_set_limit(limit) {
            panic!("{error}");
        }
    }

    /// As [`Group::try_set_limit`](crate::Group::try_set_limit).
    ///
    /// ```
    /// errgroup::scope(&errgroup::Context::background(), |s| s.try_set_limit(8)).unwrap();
    /// ```
    pub fn try_set_limit(&self, limit: impl Into<Option<usize>>) -> Result<(), TasksActive> {
        self.shared.semaphore().set_limit(limit.into()).map_err(TasksActive)
    }

    /// As [`Group::active`](crate::Group::active).
    ///
    /// ```
    /// let active = errgroup::scope(&errgroup::Context::background(), |s| {
    ///     s.spawn(|_| Ok::<_, String>(s.active())).join().map_err(String::from)
    /// });
    /// assert_eq!(active, Ok(1));
    /// ```
    #[must_use]
    pub fn active(&self) -> usize {
        self.shared.semaphore().active()
    }

    /// The context that tasks get: a child of the parent, done at the latest when the scope ends.
    ///
    /// ```
    /// let parent = errgroup::Context::background();
    /// let ctx = errgroup::scope(&parent, |s| Ok::<_, String>(s.context().clone())).unwrap();
    /// assert!(ctx.is_done());
    /// ```
    #[must_use]
    pub fn context(&self) -> &'scope Context {
        self.ctx
    }

    /// Cancels the scope's context. That is no error in itself.
    ///
    /// ```
    /// let result = errgroup::scope(&errgroup::Context::background(), |s| {
    ///     s.go(|ctx| Ok(drop(ctx.wait())));
    ///     Ok::<_, String>(s.cancel())
    /// });
    /// assert_eq!(result, Ok(()));
    /// ```
    pub fn cancel(&self) {
        self.shared.outcome.cancel();
    }
}

impl<E> fmt::Debug for Scope<'_, '_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.semaphore().describe("Scope", f)
    }
}
