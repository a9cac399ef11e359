//! Runs the server as a child process, against five back-ends of the test's own on loopback.
#![cfg(unix)]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

/// Bounds every wait, so that a hang fails the test.
const WATCHDOG: Duration = Duration::from_secs(120);
const NEVER_MS: u32 = 3_600_000;

/// Accepts connections, and hands each one that carries a search to the test.
///
/// It drops the first health check unanswered, so that the worker which sent it is restarted.
fn backend() -> (String, Receiver<TcpStream>) {
    let (listener, (tell, searches)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        let mut healthy = false;
        for mut stream in listener.incoming().map(Result::unwrap) {
            let mut line = String::new();
            stream.set_read_timeout(Some(WATCHDOG)).unwrap();
            _ = BufReader::new(&stream).read_line(&mut line);
            if line != "ping\n" {
                _ = tell.send(stream);
            } else if std::mem::replace(&mut healthy, true) {
                _ = stream.write_all(b"pong\n");
            }
        }
    });
    (address, searches)
}

struct Server {
    child: Child,
    address: String,
    /// What it has printed so far, and what it prints from now on.
    log: (Vec<String>, Receiver<String>),
    backends: [Receiver<TcpStream>; 5],
}

impl Server {
    fn start(deadline_ms: u32, grace_ms: u32) -> Self {
        let backends = [(); 5].map(|()| backend());
        let mut child = Command::new(env!("CARGO_BIN_EXE_axum-server"))
            .args([deadline_ms.to_string(), grace_ms.to_string(), "127.0.0.1:0".into()])
            .args(backends.iter().map(|(address, _)| address))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (stdout, (tell, lines)) =
            (BufReader::new(child.stdout.take().unwrap()), mpsc::channel());
        thread::spawn(move || stdout.lines().try_for_each(|line| tell.send(line.unwrap())));
        let backends = backends.map(|(_, searches)| searches);
        let mut server = Self { child, address: String::new(), log: (Vec::new(), lines), backends };
        server.address = server.printed("listening on ");
        server
    }

    /// Waits for a line that starts with `prefix`, and returns the rest of it.
    fn printed(&mut self, prefix: &str) -> String {
        loop {
            if let Some(rest) = self.log.0.iter().find_map(|line| line.strip_prefix(prefix)) {
                return rest.to_owned();
            }
            self.log.0.push(self.log.1.recv_timeout(WATCHDOG).expect(prefix));
        }
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(WATCHDOG)).unwrap();
        stream
    }

    fn get(&self, path: &str) -> TcpStream {
        let mut stream = self.connect();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            .unwrap();
        stream
    }

    /// Waits until all five back-ends have been asked.
    fn searches(&self) -> [TcpStream; 5] {
        self.backends.each_ref().map(|searches| searches.recv_timeout(WATCHDOG).unwrap())
    }

    fn terminate(&self) {
        // SAFETY: the call has no precondition. The id is that of our own child, which is not reaped yet.
        assert_eq!(unsafe { libc::kill(self.child.id().try_into().unwrap(), libc::SIGTERM) }, 0);
    }

    /// Waits for the process to end, and returns its exit code and its stderr.
    fn exit(mut self) -> (Option<i32>, String) {
        let (stderr, (tell, hear)) = (self.child.stderr.take().unwrap(), mpsc::channel());
        thread::spawn(move || tell.send(read_all(stderr)));
        let stderr = hear.recv_timeout(WATCHDOG).expect("the server does not exit");
        (self.child.wait().unwrap().code(), stderr)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Reads until the other side closes.
fn read_all(mut source: impl Read) -> String {
    let mut text = String::new();
    source.read_to_string(&mut text).unwrap();
    text
}

/// The status code and the body.
fn response(stream: TcpStream) -> (u16, String) {
    let text = read_all(stream);
    (text[9..12].parse().unwrap(), text.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// Answers the last back-end first. Each waits until the server has read it and hung up.
fn answer_in_reverse(searches: [TcpStream; 5]) {
    for (index, mut search) in searches.into_iter().enumerate().rev() {
        writeln!(search, "answer {index}").unwrap();
        assert_eq!(read_all(search), "");
    }
}

const IN_ORDER: &str = "answer 0\nanswer 1\nanswer 2\nanswer 3\nanswer 4\n";

#[test]
fn answers_come_in_the_order_of_the_back_ends() {
    let server = Server::start(NEVER_MS, NEVER_MS);
    let request = server.get("/search/crab");
    answer_in_reverse(server.searches());
    assert_eq!(response(request), (200, IN_ORDER.into()));
    assert_eq!(response(server.get("/search/two%0Alines")).0, 400);
}

#[test]
fn a_failed_back_end_cancels_the_others() {
    let server = Server::start(NEVER_MS, NEVER_MS);
    let request = server.get("/search/crab");
    let mut searches = Vec::from(server.searches());
    let failed = searches.remove(2).local_addr().unwrap();
    assert_eq!(response(request), (502, format!("asking {failed}: no answer\n")));
    searches.into_iter().for_each(|search| assert_eq!(read_all(search), ""));
}

#[test]
fn the_deadline_ends_a_request() {
    let server = Server::start(50, NEVER_MS);
    assert_eq!(response(server.get("/search/crab")), (504, "context deadline exceeded\n".into()));
}

#[test]
fn the_failing_worker_is_restarted_and_the_other_is_left_alone() {
    let mut server = Server::start(NEVER_MS, NEVER_MS);
    for line in ["up for 0 min", "health failed: asking ", "health restarted", "healthy"] {
        server.printed(line);
    }
    assert!(!server.log.0.iter().any(|line| line.starts_with("uptime ")));
}

#[test]
fn sigterm_lets_a_request_in_flight_finish_and_exits_0() {
    let mut server = Server::start(NEVER_MS, NEVER_MS);
    server.printed("healthy");
    // It is accepted before the request is, and closed as soon as the shutdown begins.
    let idle = server.connect();
    let request = server.get("/search/crab");
    let searches = server.searches();
    server.terminate();
    assert_eq!(read_all(idle), "");
    answer_in_reverse(searches);
    assert_eq!(response(request), (200, IN_ORDER.into()));
    assert_eq!(server.exit(), (Some(0), String::new()));
}

#[test]
fn a_stuck_request_is_cancelled_at_the_end_of_the_grace_and_the_exit_says_so() {
    let server = Server::start(NEVER_MS, 50);
    let request = server.get("/search/stuck");
    let _unanswered = server.searches();
    server.terminate();
    assert_eq!(response(request), (503, "context canceled\n".into()));
    let (code, stderr) = server.exit();
    assert!(code == Some(1) && stderr.contains("'http'"), "{code:?}: {stderr}");
}
