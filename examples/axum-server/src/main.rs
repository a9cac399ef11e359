//! An HTTP server that asks five back-ends for each request, runs two background workers, and shuts
//! down cleanly on SIGINT or SIGTERM.
//!
//! `GET /search/WORD` sends the line `WORD` to each back-end over TCP, and returns their answers, a
//! line each, in the order of the command line.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Router, routing::get};
use errgroup::supervise::{Restart, Supervisor};
use errgroup::{Context, ContextError, Program, Signal, map_async};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

const USAGE: &str =
    "usage: axum-server DEADLINE_MS GRACE_MS LISTEN BACKEND BACKEND BACKEND BACKEND BACKEND";

#[derive(Clone, Copy)]
struct Config {
    /// How long one request may take.
    deadline: Duration,
    /// How long the requests in flight may delay a shutdown.
    grace: Duration,
    listen: SocketAddr,
    backends: [SocketAddr; 5],
}

#[tokio::main]
async fn main() -> Result<()> {
    let config = parse(std::env::args().skip(1).collect()).context(USAGE)?;
    let signals = Context::background().with_signals(&[Signal::Interrupt, Signal::Terminate])?;

    // The parts stop in reverse order, so the workers run until the last request has ended.
    Program::run_async(&signals, config.grace, async |program, work| {
        program.go_async("workers", move |stop| workers(config).run_async(&stop));

        let listener = TcpListener::bind(config.listen).await.context("binding the listener")?;
        println!("listening on {}", listener.local_addr()?);
        let app = Router::new().route("/search/{word}", get(search)).with_state((config, work));
        program.go_async("http", async |stop| {
            Ok(axum::serve(listener, app).with_graceful_shutdown(stop.cancelled()).await?)
        });
        Ok(())
    })
    .await
}

fn parse(args: Vec<String>) -> Result<Config> {
    let [deadline, grace, listen, backends @ ..] = &args[..] else { bail!("too few arguments") };
    let backends: Vec<_> = backends.iter().map(|text| text.parse()).collect::<Result<_, _>>()?;
    Ok(Config {
        deadline: Duration::from_millis(deadline.parse()?),
        grace: Duration::from_millis(grace.parse()?),
        listen: listen.parse()?,
        backends: backends[..].try_into().context("there must be five back-ends")?,
    })
}

async fn search(
    State((config, work)): State<(Config, Context)>,
    Path(word): Path<String>,
) -> Result<String, (StatusCode, String)> {
    if !word.chars().all(char::is_alphanumeric) {
        return Err((StatusCode::BAD_REQUEST, "a word has only letters and digits\n".into()));
    }
    // A signal does not cancel `work`. The end of the grace period does.
    let ctx = work.with_timeout(config.deadline);
    let answers = map_async(&ctx, None, config.backends, |_, backend| ask(backend, word.clone()));
    answers.await.map(|lines| lines.concat()).map_err(|error| {
        let status = match error.downcast_ref() {
            Some(ContextError::DeadlineExceeded) => StatusCode::GATEWAY_TIMEOUT,
            Some(ContextError::Canceled) => StatusCode::SERVICE_UNAVAILABLE,
            None => StatusCode::BAD_GATEWAY,
        };
        (status, format!("{error:#}\n"))
    })
}

/// Sends one line and reads one. Dropping the future closes the connection.
async fn ask(backend: SocketAddr, word: String) -> Result<String> {
    let exchange = async {
        let (mut stream, mut answer) = (TcpStream::connect(backend).await?, String::new());
        stream.write_all(format!("{word}\n").as_bytes()).await?;
        BufReader::new(stream.take(4096)).read_line(&mut answer).await?;
        ensure!(answer.ends_with('\n'), "no answer");
        Ok(answer)
    };
    exchange.await.with_context(|| format!("asking {backend}"))
}

fn workers(config: Config) -> Supervisor<anyhow::Error> {
    Supervisor::new()
        .backoff(Duration::from_millis(10), Duration::from_secs(10))
        .observe(|name, event| println!("{name} {event}"))
        .worker_async("uptime", Restart::Never, report_uptime)
        .worker_async("health", Restart::OnFailure, move |ctx| check_health(ctx, config))
}

async fn report_uptime(ctx: Context) -> Result<()> {
    let (mut ticker, start) = (ctx.ticker(Duration::from_secs(60)), Instant::now());
    loop {
        println!("up for {} min", start.elapsed().as_secs() / 60);
        let Some(_) = ticker.next_async().await else { return Ok(()) };
    }
}

/// Fails when the first back-end does. The supervisor then restarts it, after a back-off.
async fn check_health(ctx: Context, config: Config) -> Result<()> {
    loop {
        ctx.with_timeout(config.deadline).run(ask(config.backends[0], "ping".into())).await??;
        println!("healthy");
        ctx.sleep_async(Duration::from_secs(60)).await?;
    }
}
