//! The TCP connection, which never makes the driver wait for a slow peer.

use std::future::pending;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;

use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::{TcpSocket, TcpStream, lookup_host};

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
    vrf: Option<String>,
    state: State,
    unsent: Vec<u8>,
    buffer: Vec<u8>,
}

impl Transport {
    pub fn new(peer: String, vrf: Option<String>) -> Self {
        Self { peer, vrf, state: State::Closed, unsent: Vec::new(), buffer: vec![0; READ_SIZE] }
    }

    pub fn connect(&mut self) {
        self.state = State::Connecting(Box::pin(connect(self.peer.clone(), self.vrf.clone())));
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

/// Tries each of the peer's addresses in turn.
async fn connect(peer: String, vrf: Option<String>) -> io::Result<TcpStream> {
    let Some(vrf) = vrf else { return TcpStream::connect(peer).await };
    let mut failure = io::Error::other("the peer has no address");
    for address in lookup_host(peer).await? {
        match connect_in(&vrf, address).await {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(io::Error::new(failure.kind(), format!("in the VRF {vrf}: {failure}")))
}

async fn connect_in(vrf: &str, address: SocketAddr) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Under `ip vrf exec` it is there already, and binding it again would need CAP_NET_RAW.
    if SockRef::from(&socket).device()?.as_deref() != Some(vrf.as_bytes()) {
        socket.bind_device(Some(vrf.as_bytes()))?;
    }
    socket.connect(address).await
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
