//! The other end of `rpc`: a server with a thread for each connection.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;

/// Prints the port that it listens on, and serves until standard input ends.
pub fn serve() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    println!("{}", listener.local_addr().unwrap().port());
    thread::spawn(move || {
        for socket in listener.incoming() {
            thread::spawn(move || echo(socket?));
        }
    });
    io::copy(&mut io::stdin(), &mut io::sink()).unwrap();
}

/// Ends with an error when the client hangs up.
fn echo(mut socket: TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut message = [0; 64];
    loop {
        socket.read_exact(&mut message)?;
        socket.write_all(&message)?;
    }
}
