//! Where panics happened, as the opt-in panic hook has seen them.
//!
//! Only the hook knows a panic's place, and only the code that catches it has its payload. So the
//! hook lists each panic, and whoever catches one claims its entry. A wait may resume a payload on
//! another thread, which runs no hook. An entry is therefore matched by what stays the same while a
//! payload moves: its type, and the address of its text.

use std::any::{Any, TypeId};
use std::backtrace::Backtrace;
use std::cell::Cell;
use std::collections::VecDeque;
use std::panic::{self, PanicHookInfo};
use std::{mem, ptr};

use crate::sync::{self, Global, Mutex};

/// A panic that other code catches is never claimed, so only this many are listed.
const MOST_LISTED: usize = 1024;

static PANICS: Global<Mutex<Panics>> = Global::new(Mutex::default);

sync::local! {
    /// The number of this thread's latest panic, or 0.
    static LATEST: Cell<u64> = const { Cell::new(0) };
}

#[derive(Default)]
struct Panics {
    hooked: bool,
    count: u64,
    unclaimed: VecDeque<(u64, Identity, Site)>,
}

pub(super) struct Site {
    pub(super) location: String,
    pub(super) backtrace: Backtrace,
}

// It is only ever read. Without this, a `Panicked` could not cross `catch_unwind` by reference.
impl panic::RefUnwindSafe for Site {}

/// The text itself is compared too, as its address is used again once it has been freed.
#[derive(PartialEq)]
struct Identity(TypeId, Option<(usize, String)>);

impl Identity {
    fn of(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| payload.downcast_ref().copied());
        Self(payload.type_id(), text.map(|text| (ptr::from_ref(text).addr(), text.to_owned())))
    }
}

pub(super) fn install_hook() {
    if mem::replace(&mut PANICS.get().lock().hooked, true) {
        return;
    }
    let previous = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        list(info);
        previous(info);
    }));
}

fn list(info: &PanicHookInfo<'_>) {
    let Some(location) = info.location() else { return };
    let site = Site { location: location.to_string(), backtrace: Backtrace::force_capture() };
    let (identity, panics) = (Identity::of(info.payload()), &PANICS.get());
    let mut panics = panics.lock();
    panics.count += 1;
    let number = panics.count;
    if panics.unclaimed.len() == MOST_LISTED {
        panics.unclaimed.pop_front();
    }
    panics.unclaimed.push_back((number, identity, site));
    _ = LATEST.try_with(|latest| latest.set(number)); // It fails only while the thread exits.
}

/// The site of this thread's latest panic if that has this payload, or else of another that has. If
/// such panics have happened in several places, there is no telling which, and so no answer.
pub(super) fn claim(payload: &(dyn Any + Send)) -> Option<Site> {
    let (identity, panics) = (Identity::of(payload), &PANICS.get());
    let latest = LATEST.try_with(Cell::get).unwrap_or(0);
    let unclaimed = &mut panics.lock().unclaimed;
    let matches = || unclaimed.iter().enumerate().filter(|(_, entry)| entry.1 == identity);
    let own = matches().find(|(_, entry)| entry.0 == latest);
    let unambiguous = || {
        let (index, last) = matches().next_back()?;
        matches().all(|(_, entry)| entry.2.location == last.2.location).then_some((index, last))
    };
    let (index, _) = own.or_else(unambiguous)?;
    unclaimed.remove(index).map(|(_, _, site)| site)
}
