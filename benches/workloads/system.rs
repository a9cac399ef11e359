//! The tasks that use real files and sockets.

use std::hint::black_box;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::LazyLock;
use std::{array, fs};

use super::Outcome;

/// The lines of standard input: the paths for `files`, or the echo server's port for `rpc`.
pub static INPUT: LazyLock<Vec<String>> =
    LazyLock::new(|| io::stdin().lines().map(Result::unwrap).collect());

/// Reads the whole of a file. The index wraps around.
pub fn read_file(index: usize) -> Outcome {
    black_box(fs::read(&INPUT[index % INPUT.len()]).or(Err("a file cannot be read"))?);
    Ok(())
}

/// Connects to the echo server, with Nagle's algorithm off as it is in Go.
pub fn connect() -> [TcpStream; 8] {
    array::from_fn(|_| {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, INPUT[0].parse().unwrap())).unwrap();
        socket.set_nodelay(true).unwrap();
        socket
    })
}

/// Sends 64 bytes, and reads them back.
pub fn round_trip(mut socket: &TcpStream) -> Outcome {
    let mut message = [0; 64];
    socket.write_all(&message).or(Err("a socket cannot be written"))?;
    socket.read_exact(&mut message).or(Err("a socket cannot be read"))
}
