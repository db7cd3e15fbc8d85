//! The sockets that SIP arrives on.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rsipstack::transport::SipConnection;
use rsipstack::transport::udp::UdpConnection;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::task::spawn_local;

use super::server::Arrival;
use super::{LARGEST_MESSAGE, Shared, count_drop};
use crate::{Listener, Message, Transport};

/// Room for the answers of a large group, which come all at once. The host may allow less.
const RECEIVE_BUFFER: usize = 8 << 20;

/// Sockets that are bound, and not yet read.
#[derive(Debug, Default)]
pub struct Sockets {
    datagrams: Vec<(Listener, UdpSocket)>,
    streams: Vec<(Listener, TcpListener)>,
    /// The VRF of those that are bound next.
    vrf: Option<String>,
}

/// What a listener for connections is bound to.
#[derive(Debug, Clone)]
pub(super) struct Bound {
    pub address: SocketAddr,
    /// The name of its VRF's device.
    pub vrf: Option<Vec<u8>>,
}

impl Sockets {
    /// Puts the listeners that follow in the VRF of this name, with the connections that they open.
    pub fn set_vrf(&mut self, vrf: Option<String>) {
        self.vrf = vrf;
    }

    /// Listens for UDP and TCP on one port. Others are told to reach it at `advertised`.
    pub fn listen(&mut self, address: SocketAddr, advertised: IpAddr) -> io::Result<()> {
        let vrf = self.vrf.as_deref();
        // A port that the host picks for one protocol may be taken in the other.
        let attempt = || {
            let stream = TcpListener::from(bind(address, vrf, Type::STREAM)?);
            io::Result::Ok((UdpSocket::from(bind(stream.local_addr()?, vrf, Type::DGRAM)?), stream))
        };
        let retries = if address.port() == 0 { 8 } else { 0 };
        let (datagram, stream) =
            (0..retries).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))?;
        // Our own connections leave from this port. Set before the bind, the option would let a
        // second gateway listen there too.
        SockRef::from(&stream).set_reuse_port(true)?;
        let address = SocketAddr::new(advertised, stream.local_addr()?.port());
        self.datagrams.push((Listener { transport: Transport::Udp, address }, datagram));
        self.streams.push((Listener { transport: Transport::Tcp, address }, stream));
        Ok(())
    }

    /// The same for TLS.
    pub fn listen_securely(&mut self, address: SocketAddr, advertised: IpAddr) -> io::Result<()> {
        let stream = TcpListener::from(bind(address, self.vrf.as_deref(), Type::STREAM)?);
        let address = SocketAddr::new(advertised, stream.local_addr()?.port());
        self.streams.push((Listener { transport: Transport::Tls, address }, stream));
        Ok(())
    }

    /// Each of them, as others reach it.
    pub fn listeners(&self) -> Vec<Listener> {
        let datagrams = self.datagrams.iter().map(|(listener, _)| *listener);
        datagrams.chain(self.streams.iter().map(|(listener, _)| *listener)).collect()
    }

    pub(super) fn bound(&self) -> io::Result<HashMap<Listener, Bound>> {
        let mut bound = HashMap::new();
        for (listener, socket) in &self.streams {
            let (address, vrf) = (socket.local_addr()?, SockRef::from(socket).device()?);
            bound.insert(*listener, Bound { address, vrf });
        }
        Ok(bound)
    }

    pub(super) async fn serve(self, shared: &Rc<Shared>) -> io::Result<()> {
        for (listener, socket) in self.datagrams {
            let socket = Arc::new(tokio::net::UdpSocket::from_std(socket)?);
            let connection = UdpConnection::from_socket(socket.clone(), None, None).await;
            let connection = SipConnection::Udp(connection.map_err(io::Error::other)?);
            shared.datagrams.borrow_mut().insert(listener, connection.clone());
            spawn_local(receive(shared.clone(), listener, socket, connection));
        }
        for (listener, socket) in self.streams {
            spawn_local(accept(
                shared.clone(),
                listener,
                tokio::net::TcpListener::from_std(socket)?,
            ));
        }
        Ok(())
    }
}

/// Under `ip vrf exec` a socket is there already, and binding it again would need CAP_NET_RAW.
pub(super) fn enter_vrf(socket: &Socket, vrf: Option<&[u8]>) -> io::Result<()> {
    if vrf.is_some() && socket.device()?.as_deref() != vrf {
        socket.bind_device(vrf)?;
    }
    Ok(())
}

fn bind(address: SocketAddr, vrf: Option<&str>, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    enter_vrf(&socket, vrf.map(str::as_bytes))?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if kind == Type::STREAM {
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(1024)?;
    } else {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.bind(&address.into())?;
    }
    Ok(socket)
}

async fn receive(
    shared: Rc<Shared>,
    listener: Listener,
    socket: Arc<tokio::net::UdpSocket>,
    connection: SipConnection,
) {
    let mut buffer = vec![0; LARGEST_MESSAGE];
    loop {
        let Ok((len, source)) = socket.recv_from(&mut buffer).await else { continue };
        match Message::parse(&buffer[..len]) {
            Some(message) => {
                let connection = connection.clone();
                let arrival = Arrival { listener, source, connection, is_dialled: false };
                shared.arrive(message, arrival).await;
            }
            // A keep-alive: blank lines, or zeros.
            None if buffer[..len].iter().all(|&byte| byte == 0 || byte.is_ascii_whitespace()) => {}
            None => count_drop("not_sip"),
        }
    }
}

async fn accept(shared: Rc<Shared>, listener: Listener, socket: tokio::net::TcpListener) {
    loop {
        match socket.accept().await {
            Ok((stream, source)) => shared.welcome(listener, stream, source),
            // Out of descriptors, most likely; trying again at once would only spin.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}
