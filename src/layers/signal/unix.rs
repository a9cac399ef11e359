//! Listening for signals with signal-hook.
//!
//! A signal handler may take no lock, so it cannot cancel a context. Signal-hook's handler writes to
//! a socket, and each listening context has a thread that reads from it and cancels.
//!
//! A handler cannot be removed safely either. So each signal gets a flag, and a permanent action
//! that ends the process if the flag is set. A new listener clears the flag. The last listener to
//! leave sets it, and so does the signal itself, since it ends every listener. A second signal
//! therefore ends the process even if no thread has acted on the first.
//!
//! That imitates the default action. If the signal was ignored or had a handler before the first
//! listener came, the flag stays clear, except that a `SIGINT` always sets it.

#![allow(clippy::disallowed_types, reason = "signal-hook's handler needs std's own `AtomicBool`")]

use std::collections::btree_map::{BTreeMap, Entry};
use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::flag;
use signal_hook::iterator::{Handle, Signals};

use super::Signal;
use crate::seam::sync::{self, Global, Mutex};
use crate::seam::{Cause, Context, ContextError, thread_body};

/// Every signal that a context has ever listened for.
static HANDLERS: Global<Mutex<BTreeMap<c_int, Handler>>> = Global::new(Mutex::default);

struct Handler {
    listeners: usize,
    had_default_action: bool,
    ends_process: Arc<AtomicBool>,
}

impl Handler {
    fn install(number: c_int) -> io::Result<Self> {
        let had_default_action = has_default_action(number);
        let ends_process = Arc::new(AtomicBool::new(had_default_action)); // Nobody listens yet.
        // The actions run in this order, so the first signal finds the flag clear.
        flag::register_conditional_default(number, ends_process.clone())?;
        if had_default_action || number == SIGINT {
            flag::register(number, ends_process.clone())?;
        }
        Ok(Self { listeners: 0, had_default_action, ends_process })
    }

    fn set_listeners(&mut self, listeners: usize) {
        // A listener that leaves must not clear a flag that a signal has set.
        if (listeners == 0 && self.had_default_action) || listeners > self.listeners {
            // Relaxed: the flag publishes nothing else.
            self.ends_process.store(listeners == 0, Relaxed);
        }
        self.listeners = listeners;
    }
}

/// Whether the signal is neither ignored nor handled. `sigaction` would need `unsafe`, so this reads
/// the masks that Linux publishes. Where there are none, the answer is yes.
fn has_default_action(number: c_int) -> bool {
    let status = fs::read("/proc/self/status").unwrap_or_default();
    let mask = |line: &str| {
        let digits = line.strip_prefix("SigIgn:").or_else(|| line.strip_prefix("SigCgt:"))?;
        u128::from_str_radix(digits.trim(), 16).ok()
    };
    String::from_utf8_lossy(&status)
        .lines()
        .filter_map(mask)
        .all(|mask| mask & (1 << (number - 1)) == 0)
}

/// One context's interest in some signals. Dropping it ends the context's thread.
struct Listener {
    thread: Handle,
    numbers: Vec<c_int>,
}

impl Listener {
    fn add(&mut self, number: c_int) -> io::Result<()> {
        let handlers = &HANDLERS.get();
        let mut handlers = handlers.lock();
        let handler = match handlers.entry(number) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Handler::install(number)?),
        };
        // The write to the socket must come after the handler's other actions. Otherwise the thread
        // could leave, and set the flag, before the signal that woke it had read the flag.
        self.thread.add_signal(number)?;
        handler.set_listeners(handler.listeners + 1);
        self.numbers.push(number);
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let handlers = &HANDLERS.get();
        let mut handlers = handlers.lock();
        for number in &self.numbers {
            let handler = handlers.get_mut(number).expect("installed by `add`");
            handler.set_listeners(handler.listeners - 1);
        }
        self.thread.close();
    }
}

pub(super) fn listen(parent: &Context, signals: &[Signal]) -> io::Result<Context> {
    let mut received = Signals::new::<_, c_int>([])?;
    let mut listener = Listener { thread: received.handle(), numbers: Vec::new() };
    signals.iter().try_for_each(|&signal| listener.add(number(signal)))?;
    // A trigger has one cause, so each signal gets a context of its own, one below the other.
    let (mut ctx, mut triggers) = (parent.clone(), BTreeMap::new());
    for &signal in signals {
        let (cause, _no_panic) = Cause::given(ContextError::Canceled, signal);
        ctx = ctx.with_trigger(cause, None, |waker| _ = triggers.insert(number(signal), waker));
    }
    let main = move || {
        if let Some(first) = received.forever().next() {
            triggers[&first].wake_by_ref();
        }
    };
    sync::spawn("errgroup-signal", None, thread_body(main))?;
    // The lowest context ends with any of them, and owns the listener.
    Ok(ctx.with_trigger(Cause::plain(ContextError::Canceled), None, |_never_woken| listener))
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
