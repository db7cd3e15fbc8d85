//! SIP messages to and from one server, with no transactions: nothing is repeated or absorbed.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use floorcast_sip::{Listener, Message, Transport};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::{Namespace, PATIENCE};

/// A socket or a connection.
#[derive(Debug)]
pub struct Wire {
    /// Our end, as headers give it.
    pub local: Listener,
    /// The server.
    pub server: SocketAddr,
    socket: Socket,
    unread: Vec<u8>,
    openssl: Option<Child>,
}

impl Wire {
    /// Over UDP, from a free port of `ip`.
    pub fn udp(host: &Namespace, ip: IpAddr, server: SocketAddr) -> anyhow::Result<Self> {
        Self::udp_from(host, (ip, 0).into(), server)
    }

    /// The same from a chosen port.
    pub fn udp_from(host: &Namespace, own: SocketAddr, server: SocketAddr) -> anyhow::Result<Self> {
        Self::open(host, own, server, Transport::Udp)
    }

    /// The same over TCP.
    pub fn tcp(host: &Namespace, ip: IpAddr, server: SocketAddr) -> anyhow::Result<Self> {
        Self::open(host, (ip, 0).into(), server, Transport::Tcp)
    }

    /// Over the next connection that a server opens to `listener`.
    pub fn accept(listener: &TcpListener) -> anyhow::Result<Self> {
        socket2::SockRef::from(listener).set_read_timeout(Some(PATIENCE))?;
        let (stream, server) = listener.accept().context("no connection came")?;
        let local = Listener { transport: Transport::Tcp, address: stream.local_addr()? };
        Ok(Self { local, server, socket: stream.into(), unread: Vec::new(), openssl: None })
    }

    /// Over OpenSSL's TLS, to a server that `authority` vouches for.
    pub fn tls(host: &Namespace, server: SocketAddr, authority: &Path) -> anyhow::Result<Self> {
        let (socket, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None)?;
        let mut command = host.command("openssl");
        command.args(["s_client", "-quiet", "-verify_return_error", "-CAfile"]).arg(authority);
        command.args(["-connect", &server.to_string()]).stderr(Stdio::null());
        command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        let local = Listener { transport: Transport::Tls, address: (server.ip(), 9).into() };
        Ok(Self { local, server, socket, unread: Vec::new(), openssl: Some(command.spawn()?) })
    }

    /// Sends a message.
    pub fn send(&self, message: &Message) -> anyhow::Result<()> {
        self.send_bytes(&message.encode().context("no such method")?)
    }

    /// Sends anything.
    pub fn send_bytes(&self, bytes: &[u8]) -> anyhow::Result<()> {
        Ok((&self.socket).write_all(bytes)?)
    }

    /// Waits for the next message.
    pub fn receive(&mut self) -> anyhow::Result<Message> {
        self.poll(PATIENCE)?.context("no SIP came")
    }

    /// The next message, unless nothing comes for `wait`.
    pub fn poll(&mut self, wait: Duration) -> anyhow::Result<Option<Message>> {
        // A timeout of zero would mean none.
        self.socket.set_read_timeout(Some(wait.max(Duration::from_micros(1))))?;
        let mut buffer = [0; 16_384];
        loop {
            if let Some(message) = self.take_message() {
                return Ok(Some(message));
            }
            let len = match self.socket.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                outcome => outcome?,
            };
            ensure!(len > 0, "the server closed the connection");
            self.unread.extend(&buffer[..len]);
        }
    }

    fn take_message(&mut self) -> Option<Message> {
        let message = Message::parse(&self.unread)?;
        let head = self.unread.windows(4).position(|four| four == b"\r\n\r\n")? + 4;
        let len = head + message.number("Content-Length")? as usize;
        self.unread = self.unread.get(len..)?.to_vec();
        Some(message)
    }

    fn open(
        host: &Namespace,
        own: SocketAddr,
        server: SocketAddr,
        transport: Transport,
    ) -> anyhow::Result<Self> {
        let kind = if transport == Transport::Udp { Type::DGRAM } else { Type::STREAM };
        let socket = host.within(|| Socket::new(Domain::for_address(server), kind, None))?;
        // Only root may; and only then does one wire stand for a crowd.
        _ = setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20));
        socket.bind(&own.into())?;
        socket.connect(&server.into())?;
        let address = socket.local_addr()?.as_socket().context("no address")?;
        let local = Listener { transport, address };
        Ok(Self { local, server, socket, unread: Vec::new(), openssl: None })
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        if let Some(openssl) = &mut self.openssl {
            _ = openssl.kill();
            _ = openssl.wait();
        }
    }
}
