//! Listening for signals with signal-hook.
//!
//! A signal handler may take no lock, so it cannot cancel a context. Signal-hook's handler writes to
//! a socket, and each listening context has a thread that reads from it and cancels.
//!
//! A signal ends the process unless it has a [`Claim`], of which the [`Handler`] is told. A listener
//! has one on each of its signals, until its deadline. A context that a signal has cancelled without
//! asking for a stop has one on that signal, as long as it is held.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ffi::c_int;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::{Handle, Signals};

use super::Signal;
use super::handler::{Handler, asks_for_a_stop};
use crate::Layers;
use crate::context::{Cause, Context, ContextError};
use crate::executor::Hooks;
use crate::sync::{self, Global, Mutex};

/// Every signal that a context has ever listened for.
static SIGNALS: Global<Mutex<BTreeMap<c_int, Claims>>> = Global::new(Mutex::default);

struct Claims {
    handler: Handler,
    /// When each claim ends, by its id.
    ends: BTreeMap<u64, Option<Instant>>,
    next_id: u64,
}

/// Keeps a signal from ending the process, until it is dropped or its end has passed.
struct Claim {
    number: c_int,
    id: u64,
}

impl Claim {
    /// `subscribe` is called once the handler is in place, and before the claim holds.
    fn new(
        number: c_int,
        end: Option<Instant>,
        subscribe: impl FnOnce(&Handler) -> io::Result<()>,
    ) -> io::Result<Self> {
        let signals = &SIGNALS.get();
        let mut signals = signals.lock();
        let claims = match signals.entry(number) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let handler = Handler::install(number)?;
                entry.insert(Claims { handler, ends: BTreeMap::new(), next_id: 0 })
            }
        };
        if claims.handler.enter_process() {
            claims.ends.clear();
        }
        subscribe(&claims.handler)?;
        claims.handler.extend(end);
        claims.next_id += 1;
        claims.ends.insert(claims.next_id, end);
        Ok(Self { number, id: claims.next_id })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let signals = &SIGNALS.get();
        let mut signals = signals.lock();
        let claims = signals.get_mut(&self.number).expect("installed by `new`");
        claims.ends.remove(&self.id);
        claims.handler.shorten(claims.ends.values().copied());
    }
}

/// One context's interest in some signals. Dropping it ends the context's thread.
struct Listener {
    thread: Handle,
    claims: Arc<Mutex<Vec<Claim>>>,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.claims.lock().clear();
        self.thread.close();
    }
}

/// A value of the context, and so of its descendants: its claim on the signal that has cancelled it.
struct Held(#[expect(dead_code, reason = "it is only dropped")] Arc<Mutex<Option<Claim>>>);

pub(super) fn listen(parent: &Context, signals: &[Signal]) -> io::Result<Context> {
    let mut received = Signals::new::<_, c_int>([])?;
    let claims = Arc::new(Mutex::new(Vec::new()));
    let listener = Listener { thread: received.handle(), claims: claims.clone() };
    for number in signals.iter().copied().map(number) {
        // Actions run in order. If the write to the socket came first, the listener could leave
        // before the handler had seen its claim.
        let subscribe =
            |handler: &Handler| handler.check().and_then(|()| received.add_signal(number));
        claims.lock().push(Claim::new(number, parent.real_deadline(), subscribe)?);
    }
    // A trigger has one cause, so each signal gets a context of its own, one below the other.
    let (mut ctx, mut triggers) = (parent.clone(), BTreeMap::new());
    for &signal in signals {
        let (cause, _no_panic) = Cause::given(ContextError::Canceled, signal);
        ctx = ctx.with_trigger(cause, None, |waker| _ = triggers.insert(number(signal), waker));
    }
    let held = Arc::new(Mutex::new(None));
    let holder = Arc::downgrade(&held);
    let main = move || {
        let Some(mut first) = received.forever().next() else { return };
        if !asks_for_a_stop(first) {
            // A stop must not be swallowed. One that has come by now is the cause, and a later one
            // finds this listener gone.
            claims.lock().retain(|claim| !asks_for_a_stop(claim.number));
            first = received.pending().find(|&number| asks_for_a_stop(number)).unwrap_or(first);
        }
        // Before the cancel ends the listener's claims, so that there is no gap.
        if let Some(held) = holder.upgrade().filter(|_| !asks_for_a_stop(first)) {
            let claim = Claim::new(first, None, |_| Ok(())).ok();
            *held.lock() = claim;
        }
        triggers[&first].wake_by_ref();
    };
    sync::spawn("errgroup-signal", None, Layers::thread_body(main))?;
    // The lowest context ends with any of them, and owns the listener.
    let ctx = ctx.with_trigger(Cause::plain(ContextError::Canceled), None, |_never_woken| listener);
    Ok(ctx.with_value(Held(held)))
}

fn number(signal: Signal) -> c_int {
    match signal {
        Signal::Interrupt => SIGINT,
        Signal::Terminate => SIGTERM,
        Signal::Hangup => SIGHUP,
        Signal::Quit => SIGQUIT,
        Signal::User1 => SIGUSR1,
        Signal::User2 => SIGUSR2,
    }
}
