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
use std::sync::{self as real, Arc, LazyLock};

use crate::sync::{self, ThreadId};

/// A state that one of the transition systems in `proof/` describes.
pub(crate) trait Snapshot {
    /// The name of that system.
    const SYSTEM: &str;
    /// Whether this is a part of a larger state, as a queue is of the pool's. A part joins the
    /// history of the first mutex under which it is locked, and reports only its changes.
    const IS_PART: bool = false;

    /// The fields that the system speaks of, as a JSON object. It must take no lock.
    fn snapshot(&self) -> String;
}

static FOLDER: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("ERRGROUP_STEPS").map(PathBuf::from));

std::thread_local! {
    /// All the threads of a model run on one real thread, so they share this.
    static TREE: RefCell<Tree> = RefCell::new(Tree::new(FOLDER.as_ref().expect("it is on")));
}

sync::local! {
    /// The history of the last mutex, other than a part, that this thread has locked.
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
    /// The history, and the number that this mutex has in it if it is a part that has joined it.
    history: real::Mutex<Option<(Shared, Option<usize>)>>,
}

impl<T: Snapshot> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { inner: sync::Mutex::new(value), history: real::Mutex::new(None) }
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
        let (thread, place, before) = (sync::thread_id(), Location::caller(), state.snapshot());
        let new =
            || Arc::new(real::Mutex::new(History { system: T::SYSTEM, ..History::default() }));
        let mut own = get(&self.history);
        let (history, part) = own.get_or_insert_with(|| (new(), None));
        if !T::IS_PART {
            let _ = LATEST.try_with(|latest| latest.replace(Some(history.clone())));
            get(history).holder = Some(thread);
            get(history).push(thread, place, "lock", &before);
        } else if part.is_none() {
            if let Some(outer) = latest(T::SYSTEM).filter(|h| get(h).holder == Some(thread)) {
                *history = outer;
                let mut outer = get(history);
                *part = Some(outer.num_parts);
                outer.num_parts += 1;
            }
        }
        Section { history: history.clone(), part: part.unwrap_or(0), thread, place, before }
    }
}

struct Section {
    history: Shared,
    part: usize,
    thread: ThreadId,
    place: &'static Location<'static>,
    before: String,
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
        let Some(Section { history, part, thread, place, before }) = &self.section else { return };
        let (after, mut history) = (self.inner.snapshot(), get(history));
        if !T::IS_PART {
            history.holder = None;
            history.push(*thread, place, "unlock", &after);
        } else if after != *before {
            history.push(*thread, place, "part", &format!("[{part},{before},{after}]"));
        }
    }
}
