//! `examples/fetch_all.rs`, against a loopback server that each test starts.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread;

use super::{fails, run};
use crate::support::{Latch, example, watched};

/// Serves while `client` runs with the server's URL. Gives the paths that were asked for, sorted.
///
/// `respond` gets the path, how often it was asked for before, and the connection.
fn serve(
    respond: impl Fn(&str, usize, &TcpStream) + Sync,
    client: impl FnOnce(&str),
) -> Vec<String> {
    struct Stop<'a>(&'a TcpListener, &'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.1.store(true, SeqCst);
            TcpStream::connect(self.0.local_addr().unwrap()).unwrap();
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (paths, stopped) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    let answer = |stream: TcpStream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let Some(request) = head.first() else { return };
        assert_eq!(head[1..], [format!("Host: {address}")]);
        let path = request.strip_prefix("GET /").unwrap().strip_suffix(" HTTP/1.0").unwrap();
        let mut paths = paths.lock().unwrap();
        let before = paths.iter().filter(|&earlier| earlier == path).count();
        paths.push(path.to_owned());
        drop(paths);
        respond(path, before, &stream);
    };
    thread::scope(|threads| {
        threads.spawn(|| {
            for stream in listener.incoming().take_while(|_| !stopped.load(SeqCst)) {
                threads.spawn(|| answer(stream.unwrap()));
            }
        });
        let _stop = Stop(&listener, &stopped);
        client(&format!("http://{address}"));
    });
    let mut paths = paths.into_inner().unwrap();
    paths.sort();
    paths
}

/// Sends a response, unless the client has gone.
fn send(mut stream: &TcpStream, rest: &str) {
    let _ = stream.write_all(format!("HTTP/1.0 {rest}").as_bytes());
}

/// Blocks until the client closes the connection.
fn stall(mut stream: &TcpStream) {
    let _ = stream.read(&mut [0]);
}

/// The example, with a deadline that only `options` can bring within reach.
fn fetch_all(options: &[&str], server: &str, paths: &[&str]) -> Command {
    let mut command = example("fetch_all");
    command.args(["--deadline-ms", "3600000"]).args(options);
    command.args(paths.iter().map(|path| format!("{server}/{path}")));
    command
}

#[test]
fn urls_are_fetched_up_to_the_limit_at_once_and_reported_in_order() {
    watched(|| {
        let (open, peak, both) = (AtomicUsize::new(0), AtomicUsize::new(0), Barrier::new(2));
        let respond = |path: &str, _, stream: &TcpStream| {
            peak.fetch_max(open.fetch_add(1, SeqCst) + 1, SeqCst);
            both.wait();
            // Gives a client with no limit the time to show it.
            thread::sleep(std::time::Duration::from_millis(5));
            open.fetch_sub(1, SeqCst);
            send(stream, &format!("200 OK\r\n\r\n{}", "x".repeat(path.parse().unwrap())));
        };
        let paths = ["100000", "0", "5", "4", "3", "2"];
        serve(respond, |server| {
            let report = paths.map(|size| format!("{server}/{size}: {size} bytes\n")).concat();
            let ran = run(&mut fetch_all(&["--limit", "2"], server, &paths));
            assert_eq!(ran, (0, report, "".into()));
        });
        assert_eq!(peak.into_inner(), 2);
    });
}

#[test]
fn passing_failures_are_retried_and_lasting_ones_tolerated() {
    watched(|| {
        let respond = |path: &str, before, stream: &TcpStream| match (path, before) {
            ("flaky", 0) => {}
            ("flaky", 1) => send(stream, "200 OK\r\nContent-Length: 5\r\n\r\ncut"),
            ("flaky", 2) => send(stream, "200 OK\r\nContent-Le"),
            ("flaky", _) => send(stream, "200 OK\r\ncontent-length: 5\r\n\r\nwhole"),
            ("down", _) => send(stream, "503 Service Unavailable\r\n\r\n"),
            ("garbled", _) => send(stream, "what\r\n\r\n"),
            _ => send(stream, "404 Not Found\r\n\r\n"),
        };
        let asked = serve(respond, |server| {
            let paths = ["missing", "down", "garbled", "flaky"];
            let (code, stdout, stderr) = run(&mut fetch_all(&["--attempts", "4"], server, &paths));
            assert_eq!((code, stdout), (0, format!("{server}/flaky: 5 bytes\n")));
            let mut warnings: Vec<_> = stderr.lines().collect();
            warnings.sort_unstable();
            let expected = [
                "down: status 503",
                "garbled: the response starts with \"HTTP/1.0 what\"",
                "missing: status 404",
            ];
            assert_eq!(
                warnings,
                expected.map(|text| format!("fetch_all: skipped {server}/{text}"))
            );
        });
        assert_eq!(
            asked,
            [&["down"; 4][..], &["flaky"; 4], &["garbled"; 4], &["missing"]].concat()
        );
    });
}

/// Checks: CTX-11.
#[test]
fn a_critical_error_ends_a_blocked_read_and_starts_no_more() {
    watched(|| {
        let stalled = Latch::default();
        let respond = |path: &str, _, stream: &TcpStream| {
            if path == "secret" {
                stalled.wait();
                send(stream, "403 Forbidden\r\n\r\n");
            } else {
                stalled.open();
                stall(stream);
            }
        };
        let asked = serve(respond, |server| {
            let ran = run(&mut fetch_all(&["--limit", "2"], server, &["slow", "secret", "never"]));
            assert_eq!(ran, (1, "".into(), format!("fetch_all: {server}/secret: status 403\n")));
        });
        assert_eq!(asked, ["secret", "slow"]);
    });
}

/// Checks: CTX-11.
#[test]
fn the_deadline_ends_a_blocked_read_and_half_a_body_is_no_success() {
    watched(|| {
        let respond = |_: &str, _, stream: &TcpStream| {
            send(stream, "200 OK\r\n\r\nthe first half");
            stall(stream);
        };
        serve(respond, |server| {
            let mut command = fetch_all(&["--deadline-ms", "300"], server, &["slow"]);
            fails(&mut command, 1, &format!("{server}/slow: context deadline exceeded"));
        });
    });
}

#[test]
fn bad_arguments_are_refused_before_any_request() {
    watched(|| {
        let client = |server: &str| {
            fails(&mut example("fetch_all"), 2, "no URL given\nusage: fetch_all");
            for (bad, reason) in [
                ("--limit", "--limit needs a number above 0"),
                ("--loud", "unknown option --loud"),
                (&server.replace("http", "https"), "it must start with http://"),
                (&format!("{server}/a b"), "it must be percent-encoded"),
                (&format!("{server}x/"), "bad port"),
                ("http:///path", "it has no host"),
            ] {
                fails(fetch_all(&[], server, &["fine"]).arg(bad), 2, reason);
            }
            fails(&mut fetch_all(&["--limit", "0"], server, &["fine"]), 2, "above 0");
        };
        assert_eq!(serve(|_, _, _| {}, client), [""; 0]);
    });
}
