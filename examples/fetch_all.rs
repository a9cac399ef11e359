//! Fetches URLs over plain HTTP/1.0, a few at a time, and prints the size of each.
//!
//! A broken exchange or a 5xx status is retried. A URL that still fails is tolerated: the filter
//! warns of it and drops its error. A 401 or 403 status, or the deadline, is critical and ends all
//! the other fetches, even those that are blocked in a connect or, on Unix, in a read.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use errgroup::{Builder, Context, ContextError};

const USAGE: &str = "usage: fetch_all [--limit N] [--attempts N] [--deadline-ms N] URL...";
/// How long to try each of a host's addresses.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// The most bytes that a response's status line and headers may take.
const MAX_HEAD: u64 = 64 << 10;

fn main() -> ExitCode {
    let args = std::env::args_os().skip(1).map(|arg| arg.to_string_lossy().into_owned());
    let (error, code) = match Job::parse(args).map(|job| fetch_all(&job)) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) => (format!("{error:#}"), 1),
        Err(error) => (format!("{error:#}\n{USAGE}"), 2),
    };
    eprintln!("fetch_all: {error}");
    ExitCode::from(code)
}

fn fetch_all(job: &Job) -> Result<()> {
    let ctx = Context::background().with_timeout(Duration::from_millis(job.deadline_ms));
    let tolerate = |error: anyhow::Error| {
        if error.is::<ContextError>() || matches!(error.downcast_ref(), Some(Status(401 | 403))) {
            return Some(error);
        }
        eprintln!("fetch_all: skipped {error:#}");
        None
    };
    let builder = Builder::new().limit(job.limit).filter(tolerate);
    let sizes = builder.map(&ctx, &job.urls, |ctx, url| {
        Ok((url, fetch(ctx, url, job.attempts).with_context(|| url.text.clone())?))
    })?;
    for (url, size) in sizes {
        writeln!(io::stdout(), "{}: {size} bytes", url.text).context("cannot print")?;
    }
    Ok(())
}

/// Makes up to `attempts` attempts, with a growing pause between them.
fn fetch(ctx: &Context, url: &Url, attempts: u32) -> Result<u64> {
    let mut pause = Duration::from_millis(50);
    for _ in 1..attempts {
        match attempt(ctx, url) {
            Err(error) if !matches!(error.downcast_ref(), Some(Status(..500))) => {
                ctx.sleep(pause)?
            }
            settled => return settled,
        }
        pause = pause.saturating_mul(2);
    }
    attempt(ctx, url)
}

fn attempt(ctx: &Context, url: &Url) -> Result<u64> {
    ctx.check()?;
    let size = connect(ctx, url).context("cannot connect").and_then(|stream| {
        // A read cannot look at the context, but shutting its socket down ends it, except on Windows.
        let socket = stream.try_clone()?;
        let _guard = ctx.after_guarded(move || drop(socket.shutdown(Shutdown::Both)));
        exchange(&stream, url)
    });
    // After an interruption, `size` is that of a part of the body, or a misleading error.
    ctx.check()?;
    size
}

/// Nothing can interrupt a name look-up or a connect, so they are left behind if `ctx` is done first.
fn connect(ctx: &Context, url: &Url) -> Result<TcpStream> {
    let address = url.address.clone();
    Ok(ctx.run_or_abandon(move || connect_to_any(&address))??)
}

fn connect_to_any(address: &str) -> io::Result<TcpStream> {
    let mut stream = Err(io::Error::other("the host has no address"));
    for address in address.to_socket_addrs()? {
        stream = stream.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
    }
    stream
}

/// Sends the request, and counts the bytes of the response's body.
fn exchange(mut stream: &TcpStream, url: &Url) -> Result<u64> {
    stream
        .write_all(format!("GET /{} HTTP/1.0\r\nHost: {}\r\n\r\n", url.path, url.host).as_ref())?;
    let mut response = BufReader::new(stream);
    let mut head = (&mut response).take(MAX_HEAD).lines();
    let mut next_line = || head.next().context("the response has no complete head");

    let first = next_line()??;
    let code = first.strip_prefix("HTTP/").and_then(|rest| rest.split(' ').nth(1)?.parse().ok());
    let code = code.with_context(|| format!("the response starts with {first:?}"))?;
    ensure!((200..300).contains(&code), Status(code));

    let mut promised = None;
    loop {
        let line = next_line()??;
        if line.is_empty() {
            break;
        }
        let (name, value) = line.split_once(':').context("bad header")?;
        if name.eq_ignore_ascii_case("content-length") {
            promised = Some(value.trim().parse().context("bad Content-Length")?);
        }
    }
    let size = io::copy(&mut response.take(promised.unwrap_or(u64::MAX)), &mut io::sink())?;
    ensure!(promised.is_none_or(|promised| promised == size), "the body ends after {size} bytes");
    Ok(size)
}

/// A status other than success.
#[derive(Debug)]
struct Status(u16);

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "status {}", self.0)
    }
}

/// The command line.
struct Job {
    limit: usize,
    attempts: u32,
    deadline_ms: u64,
    urls: Vec<Url>,
}

impl Job {
    fn parse(mut args: impl Iterator<Item = String>) -> Result<Self> {
        let mut job = Self { limit: 4, attempts: 3, deadline_ms: 30_000, urls: Vec::new() };
        while let Some(arg) = args.next() {
            let mut number = || {
                let number = args.next().and_then(|text| text.parse::<u32>().ok());
                number.filter(|&n| n > 0).ok_or_else(|| anyhow!("{arg} needs a number above 0"))
            };
            match arg.as_str() {
                "--limit" => job.limit = number()?.try_into()?,
                "--attempts" => job.attempts = number()?,
                "--deadline-ms" => job.deadline_ms = number()?.into(),
                _ if arg.starts_with('-') => bail!("unknown option {arg}"),
                _ => job.urls.push(Url::parse(&arg).with_context(|| format!("bad URL {arg:?}"))?),
            }
        }
        ensure!(!job.urls.is_empty(), "no URL given");
        Ok(job)
    }
}

struct Url {
    text: String,
    host: String,
    /// The host, with its port.
    address: String,
    path: String,
}

impl Url {
    fn parse(text: &str) -> Result<Self> {
        let rest = text.strip_prefix("http://").context("it must start with http://")?;
        ensure!(rest.bytes().all(|byte| byte.is_ascii_graphic()), "it must be percent-encoded");
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (name, port) =
            host.rsplit_once(':').filter(|_| !host.ends_with(']')).unwrap_or((host, "80"));
        ensure!(!name.is_empty(), "it has no host");
        let address = format!("{name}:{}", port.parse::<u16>().context("bad port")?);
        Ok(Self { text: text.into(), host: host.into(), address, path: path.into() })
    }
}
