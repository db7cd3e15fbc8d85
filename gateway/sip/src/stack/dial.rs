//! Opening a TCP or TLS connection.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::spawn_local;

use super::listeners::{Bound, enter_vrf};
use super::locate::Target;
use super::stream::{Duplex, MOST_CONNECTIONS, Origin, Stream};
use super::{Shared, count_drop};
use crate::Transport;

impl Shared {
    /// The connection with a target, or a new one, which takes messages at once and writes them
    /// when it is up. Over TLS the peer must have a certificate for `host`.
    pub(super) async fn dial(
        self: &Rc<Self>,
        Target { from, peer }: Target,
        host: &str,
        longest_silence: Duration,
    ) -> io::Result<Rc<Stream>> {
        let name = (from.transport == Transport::Tls).then(|| host.to_ascii_lowercase());
        // A core that is reached by name may record its route by address.
        let wanted = name.as_deref().filter(|name| name.parse::<IpAddr>().is_err());
        if let Some(stream) = self.streams.proven(from.transport, peer, wanted) {
            return Ok(stream);
        }
        let pool = usize::from(self.trusts(peer));
        if self.streams.dialled[pool].get() >= MOST_CONNECTIONS {
            count_drop("connections");
            return Err(io::Error::other("too many connections are open"));
        }
        let tls = match name.clone() {
            Some(name) => {
                let connector = self.settings.tls.connector.clone();
                let connector =
                    connector.ok_or(io::Error::other("no certificate authority is set"))?;
                Some((connector, name.try_into().map_err(io::Error::other)?))
            }
            None => None,
        };
        let own = self.bound.get(&from).cloned();
        let open = async move {
            let stream = connect(own, peer, tls.is_none()).await?;
            stream.set_nodelay(true)?;
            Ok::<Box<dyn Duplex>, _>(match tls {
                Some((connector, name)) => Box::new(connector.connect(name, stream).await?),
                None => Box::new(stream),
            })
        };
        let origin = Origin::Dialled { name, longest_silence };
        let (stream, carrying) = self.adopt(from, peer, origin, open).await?;
        let shared = self.clone();
        shared.streams.dialled[pool].update(|count| count + 1);
        spawn_local(async move {
            carrying.await;
            shared.streams.dialled[pool].update(|count| count - 1);
        });
        Ok(stream)
    }
}

/// Peers know us by our source, so it is the listener's address and, with `shares_port`, its port
/// too. The host chooses whichever of them it cannot use toward this peer.
async fn connect(
    bound: Option<Bound>,
    peer: SocketAddr,
    shares_port: bool,
) -> io::Result<TcpStream> {
    let vrf = bound.as_ref().and_then(|bound| bound.vrf.as_deref());
    let own =
        bound.as_ref().map(|bound| bound.address).filter(|own| own.is_ipv4() == peer.is_ipv4());
    let sources = [own.filter(|_| shares_port), own.map(|own| (own.ip(), 0).into())];
    for source in sources.into_iter().flatten() {
        let outcome = connect_from(source, vrf, peer).await;
        let is_unfit = outcome.as_ref().is_err_and(|error| {
            use ErrorKind::{AddrInUse, AddrNotAvailable, InvalidInput};
            matches!(error.kind(), AddrInUse | AddrNotAvailable | InvalidInput)
        });
        if !is_unfit {
            return outcome;
        }
    }
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    connect_from((any, 0).into(), vrf, peer).await
}

async fn connect_from(
    source: SocketAddr,
    vrf: Option<&[u8]>,
    peer: SocketAddr,
) -> io::Result<TcpStream> {
    let socket = if peer.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if source.port() != 0 {
        // The first lets a restarted gateway listen while this connection lingers.
        socket.set_reuseaddr(true)?;
        socket.set_reuseport(true)?;
    }
    enter_vrf(&SockRef::from(&socket), vrf)?;
    socket.bind(source)?;
    socket.connect(peer).await
}
