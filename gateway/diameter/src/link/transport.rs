//! The TCP connection, which never makes the driver wait for a slow peer.

use std::future::pending;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::pin::Pin;

use tokio::io::Interest;
use tokio::net::TcpStream;

/// A peer that leaves this many octets unread is given up on.
const MOST_UNSENT: usize = 4 << 20;
const READ_SIZE: usize = 16 << 10;

pub enum Progress<'a> {
    /// From this address of ours.
    Connected(IpAddr),
    Read(&'a [u8]),
}

enum State {
    Closed,
    Connecting(Pin<Box<dyn Future<Output = io::Result<TcpStream>> + Send>>),
    Open(TcpStream),
}

pub struct Transport {
    peer: String,
    state: State,
    unsent: Vec<u8>,
    buffer: Vec<u8>,
}

impl Transport {
    pub fn new(peer: String) -> Self {
        Self { peer, state: State::Closed, unsent: Vec::new(), buffer: vec![0; READ_SIZE] }
    }

    pub fn connect(&mut self) {
        self.state = State::Connecting(Box::pin(TcpStream::connect(self.peer.clone())));
    }

    pub fn queue(&mut self, bytes: &[u8]) {
        self.unsent.extend(bytes);
    }

    /// Last words, such as a Disconnect-Peer-Answer, go out if the socket has room for them.
    pub fn close(&mut self) {
        if let State::Open(stream) = &self.state {
            _ = stream.try_write(&self.unsent);
        }
        (self.state, self.unsent) = (State::Closed, Vec::new());
    }

    /// Connects or writes until there is something to tell. Nothing is lost if it is cancelled.
    pub async fn progress(&mut self) -> io::Result<Progress<'_>> {
        let stream = match &mut self.state {
            State::Closed => return pending().await,
            State::Connecting(connecting) => {
                let connected = connecting.await;
                self.state = State::Closed;
                let stream = connected?;
                stream.set_nodelay(true)?;
                let address = stream.local_addr()?.ip();
                self.state = State::Open(stream);
                return Ok(Progress::Connected(address));
            }
            State::Open(stream) => stream,
        };
        loop {
            let mut interest = Interest::READABLE;
            if !self.unsent.is_empty() {
                let written = unless_blocked(stream.try_write(&self.unsent))?;
                self.unsent.drain(..written.unwrap_or(0));
            }
            match self.unsent.len() {
                0 => {}
                1..=MOST_UNSENT => interest |= Interest::WRITABLE,
                _ => return Err(io::Error::other("the peer does not read")),
            }
            stream.ready(interest).await?;
            match unless_blocked(stream.try_read(&mut self.buffer))? {
                Some(0) => return Err(io::Error::other("the peer closed the connection")),
                Some(length) => return Ok(Progress::Read(&self.buffer[..length])),
                None => {}
            }
        }
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
