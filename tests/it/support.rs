//! What the tests share: a watchdog, gates, and child processes.

use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;
use std::{env, thread};

/// Far longer than any test needs. `ERRGROUP_WATCHDOG` gives another number of seconds.
fn patience() -> Duration {
    let seconds = env::var("ERRGROUP_WATCHDOG").map_or(180, |text| text.parse().unwrap());
    Duration::from_secs(seconds)
}

/// Runs `test` on a thread of its own, and fails if it hangs or, under the feature `leak`, if it
/// leaves a task running.
pub fn watched<T: Send + 'static>(test: impl FnOnce() -> T + Send + 'static) -> T {
    #[cfg(feature = "leak")]
    let test = || errgroup::leak::Check::new().grace(patience() / 4).run(test);
    unchecked(test)
}

/// As [`watched`], with no leak check: for a test that leaks on purpose.
pub fn unchecked<T: Send + 'static>(test: impl FnOnce() -> T + Send + 'static) -> T {
    let (alive, ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let runner = thread::Builder::new().name(name).spawn(move || {
        let _alive = alive;
        test()
    });
    assert!(ended.recv_timeout(patience()) != Err(RecvTimeoutError::Timeout), "the test hung");
    runner.unwrap().join().unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// Blocks threads until it is opened, and then stays open.
#[derive(Clone, Default)]
pub struct Latch(Arc<(Mutex<bool>, Condvar)>);

impl Latch {
    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    pub fn wait(&self) {
        drop(self.0.1.wait_while(self.0.0.lock().unwrap(), |open| !*open).unwrap());
    }
}

/// Waits for a state that no event announces. The watchdog bounds the wait.
pub fn until(mut reached: impl FnMut() -> bool) {
    while !reached() {
        thread::sleep(Duration::from_micros(50));
    }
}

/// The text of the panic that `f` must end in.
#[track_caller]
pub fn panic_message<T>(f: impl FnOnce() -> T) -> String {
    let Err(payload) = panic::catch_unwind(AssertUnwindSafe(f)) else {
        panic!("expected a panic");
    };
    let text = payload.downcast_ref::<String>().cloned();
    text.unwrap_or_else(|| payload.downcast_ref::<&str>().expect("a text payload").to_string())
}

/// Runs `test` in a process of its own, for tests that change or measure the whole process.
///
/// Gives the child's output in the parent, once it has passed, and `None` in the child. There is no
/// leak check: it allocates for each task, and the process ends with the test.
pub fn isolated(test: impl FnOnce() + Send + 'static) -> Option<Output> {
    const RAN: &str = "the isolated test ran";
    if env::var_os("ERRGROUP_ISOLATED").is_some() {
        unchecked(test);
        println!("{RAN}");
        return None;
    }
    let output = command(env::current_exe().unwrap())
        .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env("ERRGROUP_ISOLATED", "1")
        // glibc counts what its thread caches hold as in use, which looks like slow growth.
        .env("GLIBC_TUNABLES", "glibc.malloc.tcache_count=0")
        .output()
        .unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && stdout.contains(RAN), "{}\n{stdout}{stderr}", output.status);
    Some(output)
}

/// A command that runs an example. A plain `cargo test` builds them.
pub fn example(name: &str) -> Command {
    let mut path: PathBuf = env::current_exe().unwrap().ancestors().nth(2).unwrap().into();
    path.extend(["examples", &format!("{name}{}", env::consts::EXE_SUFFIX)]);
    assert!(
        path.exists(),
        "{} is not built: run `cargo build --profile test --examples`",
        path.display()
    );
    command(path)
}

/// A command that runs a program built for the target. Under an emulator it runs the script of the
/// same name in the folder `ERRGROUP_WRAPPERS`.
pub fn command(program: PathBuf) -> Command {
    match env::var_os("ERRGROUP_WRAPPERS") {
        Some(folder) => Command::new(PathBuf::from(folder).join(program.file_name().unwrap())),
        None => Command::new(program),
    }
}
