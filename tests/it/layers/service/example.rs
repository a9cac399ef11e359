//! The `service` example, as a child process that gets a signal.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, ChildStdout, Stdio};
use std::thread;

use crate::support::{example, watched};

struct Server {
    child: Child,
    stdout: BufReader<ChildStdout>,
    address: SocketAddr,
}

impl Server {
    fn start(milliseconds_per_job: &str) -> Self {
        let mut command = example("service");
        command.arg(milliseconds_per_job).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let (mut stdout, mut line) = (BufReader::new(child.stdout.take().unwrap()), String::new());
        stdout.read_line(&mut line).unwrap();
        let address = line.trim_end().strip_prefix("listening on ").unwrap().parse().unwrap();
        Self { child, stdout, address }
    }

    fn connect(&self) -> TcpStream {
        assert!(self.address.ip().is_loopback());
        TcpStream::connect(self.address).unwrap()
    }

    /// The jobs that the server stores, as it stores them.
    fn stored(&mut self) -> impl Iterator<Item = String> {
        (&mut self.stdout).lines().map(|line| line.unwrap().strip_prefix("stored ").unwrap().into())
    }

    /// Sends `signal` and expects exit status 0. Gives the jobs stored from now on, and stderr.
    fn stop(mut self, signal: i32) -> (Vec<String>, String) {
        // SAFETY: `kill` touches no memory. The child has not been reaped, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id().try_into().unwrap(), signal) }, 0);
        let (stored, mut log) = (self.stored().collect(), String::new());
        self.child.stderr.take().unwrap().read_to_string(&mut log).unwrap();
        assert_eq!(self.child.wait().unwrap().code(), Some(0), "{log}");
        (stored, log)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// Whether the server accepts `job`.
fn submit(mut stream: &TcpStream, job: &str) -> bool {
    let mut answer = [0; 3];
    stream.write_all(format!("{job}\n").as_bytes()).is_ok()
        && stream.read_exact(&mut answer).is_ok()
        && answer == *b"ok\n"
}

/// Checks: SVC-11, SVC-12.
#[test]
fn a_backlog_is_drained_after_the_server_has_closed() {
    watched(|| {
        for signal in [libc::SIGINT, libc::SIGTERM] {
            let mut server = Server::start("3600000");
            let (client, _idle, mut cut_off) =
                (server.connect(), server.connect(), server.connect());
            cut_off.write_all(b"half a li").unwrap();
            let jobs: Vec<_> = (0..200).map(|n| format!("job {n}")).collect();
            assert!(jobs.iter().all(|job| submit(&client, job)));
            assert_eq!(server.stored().next().unwrap(), jobs[0]);

            let (stored, log) = server.stop(signal);
            assert_eq!(stored, jobs[1..]);
            assert!(log.ends_with("server closed\nworker: finished\ndraining 199 jobs\n"), "{log}");
        }
    });
}

/// Checks: SVC-12, SUP-1.
#[test]
fn nothing_accepted_is_lost_to_a_crash_or_to_a_signal_under_load() {
    watched(|| {
        for signal in [libc::SIGINT, libc::SIGTERM] {
            let mut server = Server::start("0");
            assert!(submit(&server.connect(), "crash"));
            let clients = ["a", "b", "c"].map(|name| {
                let (stream, jobs) = (server.connect(), (0..).map(move |n| format!("{name}{n}")));
                thread::spawn(move || Vec::from_iter(jobs.take_while(|job| submit(&stream, job))))
            });
            let mut stored: Vec<_> = server.stored().take(300).collect();
            let (rest, log) = server.stop(signal);
            stored.extend(rest);
            assert!(log.contains("worker: failed: told to crash") && log.contains("restarted"));

            for (name, client) in ["a", "b", "c"].into_iter().zip(clients) {
                let accepted = client.join().unwrap();
                let own = stored[1..].iter().filter(|job| job.starts_with(name));
                let own = Vec::from_iter(own.cloned());
                // The last job may have been stored with its answer cut off.
                assert!(own.starts_with(&accepted) && own.len() <= accepted.len() + 1);
            }
        }
    });
}
