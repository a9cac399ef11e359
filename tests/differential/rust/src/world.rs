//! What each step means in Rust. README.md lists the steps.

use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{mem, thread};

use errgroup::{After, Canceller, Context, ContextError, Group, Spawner};

use crate::ledger::{Entries, Ledger};

/// How long a step may take to come to rest.
const PATIENCE: Duration = Duration::from_secs(30);

type Outcome = Result<(), String>;

enum Order {
    Call(Box<dyn FnOnce() + Send>),
    End(Box<dyn FnOnce() -> Outcome + Send>),
}

struct KeyA(String);
struct KeyB(String);

pub struct World {
    start: Instant,
    unit: Duration,
    ticks: u32,
    ledger: Ledger,
    contexts: HashMap<String, Context>,
    cancellers: HashMap<String, Canceller>,
    afters: HashMap<String, After>,
    /// Each task's group and gate. Dropped before `groups`, which lets every gated task return.
    tasks: HashMap<String, (String, mpsc::Sender<Order>)>,
    /// Those not yet consumed.
    groups: HashMap<String, Arc<Group<String>>>,
    handles: HashMap<String, (Spawner<String>, Option<Context>)>,
}

impl World {
    pub fn new(unit: Duration) -> Self {
        Self {
            start: Instant::now(),
            unit,
            ticks: 0,
            ledger: Ledger::default(),
            contexts: [("c0".into(), Context::background())].into(),
            cancellers: HashMap::new(),
            afters: HashMap::new(),
            tasks: HashMap::new(),
            groups: HashMap::new(),
            handles: HashMap::new(),
        }
    }

    /// Whether the real clock has got ahead of the scenario's.
    pub fn is_late(&self) -> bool {
        self.start.elapsed() >= self.unit * (self.ticks + 1)
    }

    /// Takes one step, waits until all is at rest, and returns what happened.
    pub fn step(&mut self, line: &str) -> Vec<String> {
        let mut words = line.split(' ').map(String::from);
        let words: [String; 5] = std::array::from_fn(|_| words.next().unwrap_or_default());
        self.perform(words.clone());
        let began = Instant::now();
        loop {
            let mut entries = self.ledger.lock();
            if self.is_at_rest(&entries) {
                let mut events = mem::take(&mut entries.events);
                if words[0] == "go" && entries.spawning.contains(&words[2]) {
                    events.push(format!("{} blocked", words[2]));
                }
                events.sort();
                return events;
            }
            assert!(began.elapsed() < PATIENCE, "stuck after {:?}", entries.events);
            drop(entries);
            thread::sleep(Duration::from_micros(100) + began.elapsed() / 4);
        }
    }

    /// Whether nothing more can happen before the next step. The ledger is locked, so a group whose
    /// own counts match it has no call and no task on its way in or out.
    fn is_at_rest(&self, entries: &Entries) -> bool {
        let counted = entries.groups.iter().all(|(name, counts)| {
            let shown = format!("active: {}, waiting: {},", counts.running, counts.spawns);
            let open = self.groups.get(name);
            open.map_or(counts.spawns == 0, |group| format!("{group:?}").contains(&shown))
                && (counts.waits == 0 || counts.running > 0)
                && counts.own_waits == 0
        });
        // Contexts come second: a task cancels before it leaves its group's count.
        let watched = entries.groups.iter().filter(|(_, counts)| counts.watchers > 0);
        let watched = watched.filter_map(|(name, _)| self.handles[name].1.as_ref());
        let mut awaited = watched.chain(entries.callbacks.values().map(|ctx| &self.contexts[ctx]));
        counted && entries.ending.is_empty() && !awaited.any(Context::is_done)
    }

    fn perform(&mut self, [verb, name, a, b, c]: [String; 5]) {
        let ledger = self.ledger.clone();
        let note = |event: String| drop(ledger.note(event));
        match verb.as_str() {
            "group" => {
                let made = self.contexts.get(&b).map(Group::with_context);
                let (group, ctx) = made.unzip();
                let group = group.unwrap_or_default();
                self.contexts.extend(ctx.clone().map(|ctx| (a, ctx)));
                self.handles.insert(name.clone(), (group.spawner(), ctx));
                ledger.lock().group(&name);
                self.groups.insert(name, Arc::new(group));
            }
            "limit" => {
                let limit = a.parse::<usize>().ok(); // Negative is none.
                caught(|| self.groups[&name].set_limit(limit)).unwrap_or_else(note);
            }
            "go" => self.go(name, a, &b, &c),
            "try" => {
                let task = self.new_task(&name, &a, &b);
                note(match self.groups[&name].try_go(task) {
                    Ok(()) => format!("{a} admitted"),
                    Err(refused) => format!("{a} refused: {:?}", refused.reason()),
                });
            }
            "end" => {
                ledger.lock().ending.insert(name.clone());
                let (gate, ctx) = (&self.tasks[&name].1, self.contexts.get(&b).cloned());
                let end = move || match a.as_str() {
                    "panic" => panic!("boom"),
                    "fail" => Err(format!("{name} failed")),
                    "check" => ctx.unwrap().check().map_err(|error| error.to_string()),
                    _ => Ok(()),
                };
                gate.send(Order::End(Box::new(end))).expect("the task has not ended");
            }
            "wait" => {
                let group = self.groups[&name].clone();
                self.wait(name, &a, move || group.wait_cloned());
            }
            "close" => {
                let group = self.take_group(&name);
                self.wait(name, &a, move || group.wait());
            }
            "drop" => drop(self.take_group(&name)),
            "child" | "deadline" | "timeout" | "value" | "shield" => {
                let ctx = self.derive(&verb, &name, &a, &b);
                self.contexts.insert(name, ctx);
            }
            "cancel" if a.is_empty() => self.cancellers[&name].cancel(),
            "cancel" => self.cancellers[&name].cancel_with(a),
            "tick" => {
                self.ticks += 1;
                thread::sleep((self.unit * self.ticks).saturating_sub(self.start.elapsed()));
            }
            "after" => {
                ledger.lock().callbacks.insert(name.clone(), a.clone());
                let key = name.clone();
                let callback = move || {
                    ledger.note(format!("{name} ran")).callbacks.remove(&name);
                    assert!(b != "panic", "boom");
                };
                self.afters.insert(key, self.contexts[&a].after(callback));
            }
            "stop" => {
                let stopped = self.afters.remove(&name).expect("stopped once").stop();
                ledger.note(format!("stopped: {stopped}")).callbacks.remove(&name);
            }
            "look" => {
                let ctx = &self.contexts[&name];
                note(match (ctx.check(), ctx.cause()) {
                    (Ok(()), None) => "live".into(),
                    (Err(error), Some(cause)) => format!("done: {error}, because {cause}"),
                    odd => format!("{odd:?}"),
                });
                if let Some(deadline) = ctx.deadline() {
                    let units = (deadline - self.start).as_nanos() / self.unit.as_nanos();
                    note(format!("deadline: {units}"));
                }
            }
            "inspect" => {
                let seen = self.contexts[&name].cause().and_then(|cause| {
                    let user = cause.inspect(|error: &String| format!("user's error: {error}"));
                    user.or(
                        cause.inspect(|error: &ContextError| format!("context's error: {error}"))
                    )
                });
                note(seen.unwrap_or("no error".into()));
            }
            "get" => {
                let ctx = &self.contexts[&name];
                let value = match a.starts_with('a') {
                    true => ctx.value().map(|KeyA(value)| value),
                    false => ctx.value().map(|KeyB(value)| value),
                };
                note(value.map_or("no value".into(), |value| format!("value of {value}")));
            }
            _ => panic!("unknown step {verb}"),
        }
    }

    fn derive(&mut self, verb: &str, name: &str, parent: &str, argument: &str) -> Context {
        let parent = &self.contexts[parent];
        let time = || self.unit * argument.parse().expect("a number of units");
        match verb {
            "child" => {
                let (ctx, canceller) = parent.with_cancel();
                self.cancellers.insert(name.into(), canceller);
                ctx
            }
            "deadline" => parent.with_deadline(self.start + time()),
            "timeout" => parent.with_timeout(time()),
            "value" if argument.starts_with('a') => parent.with_value(KeyA(name.into())),
            "value" => parent.with_value(KeyB(name.into())),
            _ => parent.without_cancel(),
        }
    }

    fn take_group(&mut self, name: &str) -> Group<String> {
        self.groups.remove(name).and_then(Arc::into_inner).expect("no other call is under way")
    }

    fn go(&mut self, group: String, name: String, kind: &str, caller: &str) {
        let (task, ledger) = (self.new_task(&group, &name, kind), self.ledger.clone());
        // Tasks use a spawner, and so must everyone once the group is consumed.
        let owner = self.groups.get(&group).filter(|_| caller.is_empty()).cloned();
        let spawner = self.handles[&group].0.clone();
        ledger.lock().group(&group).spawns += 1;
        ledger.lock().spawning.insert(name.clone());
        self.call(caller, move || {
            let spawned = caught(move || match owner {
                Some(owner) => {
                    owner.go(task);
                    Ok(())
                }
                None => spawner.go(task),
            });
            let mut entries = ledger.note(match spawned {
                Ok(Ok(())) => format!("{name} admitted"),
                Ok(Err(refused)) => format!("{name} refused: {:?}", refused.reason()),
                Err(panic) => format!("{name} {panic}"),
            });
            entries.group(&group).spawns -= 1;
            entries.spawning.remove(&name);
        });
    }

    fn wait(&self, group: String, caller: &str, wait: impl FnOnce() -> Outcome + Send + 'static) {
        let own = usize::from(self.tasks.get(caller).is_some_and(|(home, _)| *home == group));
        let ledger = self.ledger.clone();
        ledger.lock().group(&group).waits += 1;
        ledger.lock().group(&group).own_waits += own;
        self.call(caller, move || {
            let result = caught(wait).and_then(|waited| waited).err().unwrap_or("ok".into());
            let mut entries = ledger.note(format!("{group} waited: {result}"));
            entries.group(&group).waits -= 1;
            entries.group(&group).own_waits -= own;
        });
    }

    /// Makes a call that may block: in the task named, or else on a thread of its own.
    fn call(&self, caller: &str, f: impl FnOnce() + Send + 'static) {
        match self.tasks.get(caller) {
            Some((_, gate)) => gate.send(Order::Call(Box::new(f))).expect("the task has not ended"),
            None => drop(thread::spawn(f)),
        }
    }

    fn new_task(
        &mut self,
        group: &str,
        name: &str,
        kind: &str,
    ) -> impl FnOnce() -> Outcome + Send + use<> {
        let (gate, orders) = mpsc::channel();
        self.tasks.insert(name.into(), (group.into(), gate));
        let watched = self.handles[group].1.clone().filter(|_| kind == "watcher");
        let (ledger, group, name) = (self.ledger.clone(), group.to_owned(), name.to_owned());
        move || {
            let watchers = usize::from(watched.is_some());
            let mut entries = ledger.note(format!("{name} started"));
            entries.group(&group).running += 1;
            entries.group(&group).watchers += watchers;
            drop(entries);
            let end = loop {
                match watched.as_ref().map(Context::wait) {
                    Some(error) => break Box::new(move || Err(error.to_string())) as Box<_>,
                    None => match orders.recv() {
                        Ok(Order::Call(call)) => call(),
                        Ok(Order::End(end)) => break end,
                        Err(_) => return Ok(()), // The attempt is void.
                    },
                }
            };
            let mut entries = ledger.note(format!("{name} ended"));
            entries.group(&group).running -= 1;
            entries.group(&group).watchers -= watchers;
            entries.ending.remove(&name);
            drop(entries);
            end()
        }
    }
}

/// Releases the watchers of a void attempt.
impl Drop for World {
    fn drop(&mut self) {
        self.groups.values().for_each(|group| group.cancel());
    }
}

/// Calls `f`, and turns its panic into a line of the trace.
pub fn caught<T>(f: impl FnOnce() -> T) -> Result<T, String> {
    panic::catch_unwind(AssertUnwindSafe(f)).map_err(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        format!("panic: {}", text.or(payload.downcast_ref().copied()).unwrap_or("no text"))
    })
}
