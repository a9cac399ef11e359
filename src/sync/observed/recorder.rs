//! Records the critical sections that loom models run, for `proof/tie.py` to replay.
//!
//! It is off unless `ERRGROUP_STEPS` names a folder. Each mutex then has a *history*: its critical
//! sections in order, each with its thread, its place in the source and a snapshot of the state.
//! A model's executions repeat each other, so the histories are stored as a prefix tree, and only
//! a new node is written out, as one line of the model's file. It is written at once, as a model
//! that fails may abort.
//!
//! The recorder uses std's locks, which loom does not see. So it adds no scheduling point and no
//! happens-before edge.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::{self as real, Arc, LazyLock, OnceLock};

use crate::sync::{self, ThreadId};

/// A state that one of the transition systems in `proof/` describes.
pub(crate) trait Snapshot {
    /// The name of that system.
    const SYSTEM: &str;

    /// The fields that the system speaks of, as a JSON object. It must take no lock.
    fn snapshot(&self) -> String;

    /// Other fields that are a part of another system, as a backlog is of the pool: that system's
    /// name, and their snapshot. A part joins the history of the first mutex of that system under
    /// which it is locked, and reports only its changes.
    fn part(&self) -> Option<(&'static str, String)> {
        None
    }
}

static FOLDER: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("ERRGROUP_STEPS").map(PathBuf::from));

std::thread_local! {
    /// All the threads of a model run on one real thread, so they share this.
    static TREE: RefCell<Tree> = RefCell::new(Tree::new(FOLDER.as_ref().expect("it is on")));
}

sync::local! {
    /// The history of the last mutex that this thread has locked, leaving aside those that it locked
/// for their parts.
    static LATEST: RefCell<Option<Shared>> = const { RefCell::new(None) };
}

/// The histories of one model. Node 0 is the empty history, and node `n` is line `n` of the file.
struct Tree {
    nodes: HashMap<(usize, String), usize>,
    file: File,
}

impl Tree {
    fn new(folder: &Path) -> Self {
        let model = std::thread::current().name().unwrap_or("unnamed").replace("::", ".");
        let file = File::create(folder.join(model)).expect("ERRGROUP_STEPS names a folder");
        Self { nodes: HashMap::new(), file }
    }

    fn child(&mut self, parent: usize, event: String) -> usize {
        let next = self.nodes.len() + 1;
        *self.nodes.entry((parent, event)).or_insert_with_key(|(_, event)| {
            let line = format!("{parent} {event}\n");
            self.file.write_all(line.as_bytes()).expect("the disk has room");
            next
        })
    }
}

type Shared = Arc<real::Mutex<History>>;

#[derive(Default)]
struct History {
    system: &'static str,
    node: usize,
    /// Threads and parts are numbered as they appear, so that more executions look alike.
    threads: Vec<ThreadId>,
    num_parts: usize,
    holder: Option<ThreadId>,
}

impl History {
    fn push(&mut self, thread: ThreadId, place: &Location<'_>, kind: &str, data: &str) {
        let number = self.threads.iter().position(|known| *known == thread).unwrap_or_else(|| {
            self.threads.push(thread);
            self.threads.len() - 1
        });
        let (system, file, line) = (self.system, place.file(), place.line());
        let event = format!("{system} {number} {file}:{line} {kind} {data}");
        self.node = TREE.with_borrow_mut(|tree| tree.child(self.node, event));
    }
}

fn get<T>(mutex: &real::Mutex<T>) -> real::MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under it")
}

/// The calling thread's latest history, if that is one of `system`.
fn latest(system: &str) -> Option<Shared> {
    let latest = LATEST.try_with(|latest| latest.borrow().clone()).ok()??;
    let is_of_system = get(&latest).system == system;
    is_of_system.then_some(latest)
}

/// Reports an event that changes no locked state, if the last mutex that this thread has locked
/// belongs to `system`.
#[track_caller]
pub(crate) fn note(system: &str, event: &str) {
    if let Some(history) = FOLDER.as_ref().and_then(|_| latest(system)) {
        get(&history).push(sync::thread_id(), Location::caller(), "note", &format!("{event:?}"));
    }
}

#[derive(Default)]
pub(crate) struct Mutex<T> {
    inner: sync::Mutex<T>,
    history: OnceLock<Shared>,
    /// The history that its part has joined, and the part's number there.
    joined: OnceLock<(Shared, usize)>,
}

impl<T: Snapshot> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { inner: sync::Mutex::new(value), history: OnceLock::new(), joined: OnceLock::new() }
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.inner.get_mut()
    }

    #[track_caller]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        let inner = self.inner.lock();
        let section = if FOLDER.is_some() { Some(self.begin(&inner)) } else { None };
        Guard { inner, section }
    }

    #[track_caller]
    fn begin(&self, state: &T) -> Section {
        let (thread, place) = (sync::thread_id(), Location::caller());
        let new = |system| Arc::new(real::Mutex::new(History { system, ..History::default() }));
        let history = self.history.get_or_init(|| new(T::SYSTEM)).clone();
        get(&history).holder = Some(thread);
        get(&history).push(thread, place, "lock", &state.snapshot());
        let mut outer = None;
        let part = state.part().map(|(system, before)| {
            outer = latest(system).filter(|history| get(history).holder == Some(thread));
            if let Some(outer) = outer.as_ref().filter(|_| self.joined.get().is_none()) {
                let number = get(outer).num_parts;
                get(outer).num_parts += 1;
                let _ = self.joined.set((outer.clone(), number));
            }
            let (history, number) = self.joined.get().cloned().unwrap_or_else(|| (new(system), 0));
            (history, number, before)
        });
        if outer.is_none() {
            let _ = LATEST.try_with(|latest| latest.replace(Some(history.clone())));
        }
        Section { history, thread, place, part }
    }
}

struct Section {
    history: Shared,
    thread: ThreadId,
    place: &'static Location<'static>,
    /// The history of the part, its number there, and its snapshot at the start.
    part: Option<(Shared, usize, String)>,
}

pub(crate) struct Guard<'a, T: Snapshot> {
    inner: sync::Guard<'a, T>,
    section: Option<Section>,
}

impl<T: Snapshot> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T: Snapshot> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

impl<T: Snapshot> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        let Some(Section { history, thread, place, part }) = &self.section else { return };
        get(history).holder = None;
        get(history).push(*thread, place, "unlock", &self.inner.snapshot());
        let Some(((history, number, before), (_, after))) = part.as_ref().zip(self.inner.part())
        else {
            return;
        };
        if after != *before {
            get(history).push(*thread, place, "part", &format!("[{number},{before},{after}]"));
        }
    }
}
