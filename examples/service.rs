//! A loopback server that queues each line it is sent, and loses none of them at shutdown.
//!
//!     cargo run --example service [MILLISECONDS_PER_JOB]
//!
//! Connect to the address that it prints, and send lines. The answer `ok` means that a line is
//! accepted. A supervised worker stores accepted lines, here by printing them; the line `crash`
//! makes it fail. On SIGINT or SIGTERM the server closes first, and then the queue is drained.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use async_channel::{Receiver, Sender};
use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Context, Program};
use signal_hook::consts::{SIGINT, SIGTERM};

/// How often to look for a signal or a connection.
const POLL: Duration = Duration::from_millis(20);
/// How long a client that does not read its answers may delay the shutdown.
const GRACE: Duration = Duration::from_secs(20);
const QUEUE_LENGTH: usize = 1024;
const LINE_LENGTH: u64 = 4096;

fn main() -> Result<()> {
    let pace = std::env::args().nth(1).map_or(Ok(100), |text| text.parse());
    let pace = Duration::from_millis(pace.context("usage: service [MILLISECONDS_PER_JOB]")?);
    // This builds with the default features. With `signal`, pass `with_signals(..)?` to `run` instead.
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, signalled.clone())?;
    }

    Program::run(&Context::background(), GRACE, |program, work| {
        let (queue, jobs) = async_channel::bounded(QUEUE_LENGTH);
        program.go("queue", move |stop| run_queue(stop, &jobs, pace));

        let listener = TcpListener::bind("127.0.0.1:0")?;
        println!("listening on {}", listener.local_addr()?);
        program.go("server", move |stop| run_server(stop, &work, &listener, &queue));

        // The first part to return stops the others.
        program.go("signals", move |stop| {
            stop.ticker(POLL).find(|_| signalled.load(Ordering::Relaxed));
            Ok(())
        });
        Ok(())
    })
}

/// The lower part: a supervised worker, and then a drain of what is left.
fn run_queue(stop: &Context, jobs: &Receiver<String>, pace: Duration) -> Result<()> {
    let own = jobs.clone();
    let supervised = Supervisor::new()
        .budget(10, Duration::from_secs(60))
        .fatal_if(anyhow::Error::is::<io::Error>)
        .observe(|name, event| eprintln!("{name}: {event}"))
        .worker("worker", Restart::OnFailure, move |ctx| store_jobs(ctx, &own, pace))
        .run(stop);
    jobs.close();
    eprintln!("draining {} jobs", jobs.len());
    let drained = std::iter::from_fn(|| jobs.try_recv().ok()).try_for_each(|job| store(&job));
    supervised.and(drained.context("draining"))
}

fn store_jobs(ctx: &Context, jobs: &Receiver<String>, pace: Duration) -> Result<()> {
    while let Ok(job) = ctx.block_on(jobs.recv())? {
        store(&job)?;
        ensure!(job != "crash", "told to crash");
        ctx.sleep(pace)?;
    }
    Ok(())
}

fn store(job: &str) -> io::Result<()> {
    writeln!(io::stdout(), "stored {job}")
}

/// The upper part: a listener, and a task for each connection.
fn run_server(
    stop: &Context,
    work: &Context,
    listener: &TcpListener,
    queue: &Sender<String>,
) -> Result<()> {
    listener.set_nonblocking(true)?;
    errgroup::scope(stop, |s| {
        while !stop.is_done() {
            match listener.accept() {
                Ok((stream, peer)) => s.named("connection").go(move |stop| {
                    // One client's trouble must not fail the server.
                    if let Err(error) = serve(stop, work, &stream, queue) {
                        eprintln!("{peer}: {error}");
                    }
                    Ok(())
                }),
                Err(error) => {
                    if error.kind() != io::ErrorKind::WouldBlock {
                        eprintln!("cannot accept: {error}");
                    }
                    _ = stop.sleep(POLL);
                }
            }
        }
        anyhow::Ok(())
    })?;
    Ok(writeln!(io::stderr(), "server closed")?)
}

fn serve(
    stop: &Context,
    work: &Context,
    mut stream: &TcpStream,
    queue: &Sender<String>,
) -> Result<()> {
    stream.set_nonblocking(false)?;
    // The stop ends the wait for a line, and an answer that is on its way gets the grace period. On
    // Windows a shutdown does not end a read that has begun, so an idle client uses up that period.
    let (reads, writes) = (stream.try_clone()?, stream.try_clone()?);
    let _no_more_lines = stop.after_guarded(move || drop(reads.shutdown(Shutdown::Read)));
    let _hang_up = work.after_guarded(move || drop(writes.shutdown(Shutdown::Both)));

    let mut reader = BufReader::new(stream);
    loop {
        let mut line = String::new();
        if reader.by_ref().take(LINE_LENGTH).read_line(&mut line)? == 0 {
            return Ok(());
        }
        ensure!(line.ends_with('\n'), "a line is too long, or was cut off");
        stop.block_on(queue.send(line.trim_end().to_owned()))??;
        stream.write_all(b"ok\n")?;
    }
}
