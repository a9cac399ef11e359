//! A loopback server that queues each line it is sent, and loses none of them at shutdown.
//!
//!     cargo run --example service [MILLISECONDS_PER_JOB]
//!
//! Connect to the address that it prints, and send lines. The answer `ok` means that a line is
//! accepted. A supervised worker stores accepted lines, here by printing them; the line `crash`
//! makes it fail. On SIGINT or SIGTERM the server closes first, and then the queue is drained.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use async_channel::{Receiver, Sender};
use errgroup::Context;
use errgroup::service::{Stack, Tasks};
use errgroup::supervise::{Restart, Supervisor};
use signal_hook::consts::{SIGINT, SIGTERM};

/// How often to look for a signal or a connection. Neither wait can be cancelled.
const POLL: Duration = Duration::from_millis(20);
const STOP_TIME: Duration = Duration::from_secs(5);
const DRAIN_TIME: Duration = Duration::from_secs(20);
const SHUTDOWN_TIME: Duration = Duration::from_secs(30);
const QUEUE_LENGTH: usize = 1024;
const LINE_LENGTH: u64 = 4096;

fn main() -> Result<()> {
    let pace = std::env::args().nth(1).map_or(Ok(100), |text| text.parse());
    let pace = Duration::from_millis(pace.context("usage: service [MILLISECONDS_PER_JOB]")?);
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, signalled.clone())?;
    }

    let root = Context::background();
    let mut stack = Stack::new(&root);
    let queue = stack.start(|s| Ok(start_queue(s, pace)))?;
    let address = stack.start(|s| start_server(s, queue))?;
    println!("listening on {address}");

    // A service that fails ends the stack's context.
    while !signalled.load(Ordering::Relaxed) && stack.context().sleep(POLL).is_ok() {}
    Ok(stack.close_until(&root.without_cancel().with_timeout(SHUTDOWN_TIME))?)
}

/// The lower service: a queue, a supervised worker, and a clean-up that stores what is left.
fn start_queue(s: &Tasks<anyhow::Error>, pace: Duration) -> Sender<String> {
    let (queue, jobs) = async_channel::bounded(QUEUE_LENGTH);
    let left = jobs.clone();
    let supervisor = Supervisor::new()
        .budget(10, Duration::from_secs(60))
        .fatal_if(anyhow::Error::is::<io::Error>)
        .observe(|name, event| eprintln!("{name}: {event}"))
        .worker("worker", Restart::OnFailure, move |ctx| work(ctx, &jobs, pace));
    s.named("supervisor").go(|ctx| supervisor.run(ctx));
    s.named("drain").on_close(DRAIN_TIME, move |ctx| {
        left.close();
        eprintln!("draining {} jobs", left.len());
        while let Ok(job) = ctx.block_on(left.recv())? {
            store(&job)?;
        }
        Ok(())
    });
    queue
}

fn work(ctx: &Context, jobs: &Receiver<String>, pace: Duration) -> Result<()> {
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

/// The upper service: a listener, and a task for each connection.
fn start_server(s: &Tasks<io::Error>, queue: Sender<String>) -> io::Result<SocketAddr> {
    // A stuck connection must not use up the time that the queue needs to drain.
    s.set_stop_timeout(STOP_TIME);
    let listener = TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let (address, connections) = (listener.local_addr()?, s.named("connection"));
    s.named("listener").go(move |ctx| {
        loop {
            ctx.check()?;
            match listener.accept() {
                Ok((stream, peer)) => {
                    let queue = queue.clone();
                    connections.go(move |ctx| {
                        // One client's trouble must not fail the service.
                        if let Err(error) = serve(ctx, stream, &queue) {
                            eprintln!("{peer}: {error}");
                        }
                        Ok(())
                    });
                }
                Err(error) => {
                    if error.kind() != io::ErrorKind::WouldBlock {
                        eprintln!("cannot accept: {error}");
                    }
                    ctx.sleep(POLL)?;
                }
            }
        }
    });
    s.on_close(Duration::ZERO, |_| writeln!(io::stderr(), "server closed"));
    Ok(address)
}

fn serve(ctx: &Context, stream: TcpStream, queue: &Sender<String>) -> Result<()> {
    stream.set_nonblocking(false)?;
    // Shutting the socket down is what ends a blocked read or write.
    let socket = stream.try_clone()?;
    let hang_up = ctx.after(move || drop(socket.shutdown(Shutdown::Both)));
    let served = accept_lines(ctx, &stream, queue);
    hang_up.stop();
    served
}

fn accept_lines(ctx: &Context, mut stream: &TcpStream, queue: &Sender<String>) -> Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let mut line = String::new();
        if reader.by_ref().take(LINE_LENGTH).read_line(&mut line)? == 0 {
            return Ok(());
        }
        ensure!(line.ends_with('\n'), "a line is too long, or was cut off");
        ctx.block_on(queue.send(line.trim_end().to_owned()))??;
        stream.write_all(b"ok\n")?;
    }
}
