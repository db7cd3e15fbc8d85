//! The gateway's open ports.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::{Arc, PoisonError, RwLock};

use floorcast_plan::Counter;
use floorcast_plan::tables::Port;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::Counters;
use crate::net::vrf::{self, Vrf};

const BUFFER_SIZE: usize = 4 << 20;

/// One port.
#[derive(Debug)]
pub struct PortSockets {
    pub role: u32,
    /// Receives. It also sends to next hops that are being resolved: the host charges their
    /// waiting packets to the socket, and they must not fill the one that everybody else needs.
    pub inlet: Socket,
    /// Sends, and reports a full queue. Being connected, it gets neither packets nor ICMP errors.
    pub outlet: Option<Socket>,
}

/// The sockets, and what is needed to wait for them. An event's data is the port.
#[derive(Debug)]
pub struct Sockets {
    by_port: RwLock<HashMap<u16, Arc<PortSockets>>>,
    /// For the arbiter's thread, which reads the floor ports.
    pub floor_poll: Epoll,
    /// For the forwarder, which reads the others.
    pub media_poll: Epoll,
    pub counters: Counters,
    ttl: u32,
}

impl Sockets {
    pub fn new(ttl: u8) -> io::Result<Self> {
        Ok(Self {
            by_port: RwLock::default(),
            floor_poll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            media_poll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            counters: Counters::default(),
            ttl: ttl.into(),
        })
    }

    pub fn get(&self, port: u16) -> Option<Arc<PortSockets>> {
        self.by_port.read().unwrap_or_else(PoisonError::into_inner).get(&port).cloned()
    }

    pub fn open(&self, address: SocketAddr, vrf: Vrf, role: u32) -> io::Result<()> {
        let inlet = self.socket(address, vrf)?;
        inlet.bind(&address.into())?;
        let outlet =
            (role != Port::RTCP).then(|| self.outlet_beside(&inlet, address, vrf)).transpose()?;
        let poll = if role == Port::FLOOR { &self.floor_poll } else { &self.media_poll };
        poll.add(&inlet, EpollEvent::new(EpollFlags::EPOLLIN, address.port().into()))?;
        let sockets = Arc::new(PortSockets { role, inlet, outlet });
        self.by_port
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(address.port(), sockets);
        Ok(())
    }

    /// Has multicast from a port leave as a fast path's would: by the interface of its address,
    /// with the gateway's TTL, and with no copy for this host.
    pub fn allow_multicast(&self, port: u16, local: IpAddr, ifindex: u32) -> io::Result<()> {
        let sockets = self.get(port).ok_or(io::ErrorKind::NotFound)?;
        let outlet = sockets.outlet.as_ref().ok_or(io::ErrorKind::NotFound)?;
        match local {
            IpAddr::V4(local) => {
                outlet.set_multicast_if_v4(&local)?;
                outlet.set_multicast_ttl_v4(self.ttl)?;
                outlet.set_multicast_loop_v4(false)
            }
            IpAddr::V6(_) => {
                outlet.set_multicast_if_v6(ifindex)?;
                outlet.set_multicast_hops_v6(self.ttl)?;
                outlet.set_multicast_loop_v6(false)
            }
        }
    }

    pub fn close(&self, port: u16) {
        let closed = self.by_port.write().unwrap_or_else(PoisonError::into_inner).remove(&port);
        self.counters.add(Counter::SocketDrop, closed.map_or(0, |sockets| drops(&sockets.inlet)));
    }

    /// The counters, with what the host has dropped at the ports that are still open.
    pub fn counts(&self) -> [u64; Counter::COUNT] {
        let mut counts = self.counters.read();
        let open = self.by_port.read().unwrap_or_else(PoisonError::into_inner);
        counts[Counter::SocketDrop as usize] +=
            open.values().map(|sockets| drops(&sockets.inlet)).sum::<u64>();
        counts
    }

    fn socket(&self, address: SocketAddr, vrf: Vrf) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        vrf::enter(&socket, vrf)?;
        if address.is_ipv4() {
            socket.set_ttl_v4(self.ttl)?;
        } else {
            socket.set_unicast_hops_v6(self.ttl)?;
        }
        // Without privileges the host's limits, `net.core.rmem_max` and `wmem_max`, apply.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_SIZE).is_err() {
            socket.set_recv_buffer_size(BUFFER_SIZE)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_SIZE).is_err() {
            socket.set_send_buffer_size(BUFFER_SIZE)?;
        }
        Ok(socket)
    }

    /// The port may be shared only for this moment, so that no other program can bind it.
    fn outlet_beside(&self, inlet: &Socket, address: SocketAddr, vrf: Vrf) -> io::Result<Socket> {
        let outlet = self.socket(address, vrf)?;
        let share = |on| inlet.set_reuse_address(on).and_then(|()| outlet.set_reuse_address(on));
        share(true)?;
        outlet.bind(&address.into())?;
        share(false)?;
        outlet.connect(&address.into())?;
        if address.is_ipv4() {
            setsockopt(&outlet, sockopt::Ipv4RecvErr, &true)?;
        } else {
            setsockopt(&outlet, sockopt::Ipv6RecvErr, &true)?;
        }
        Ok(outlet)
    }
}

/// How many datagrams the host has dropped on their way into a socket.
fn drops(socket: &Socket) -> u64 {
    let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            info.as_mut_ptr().cast(),
            &mut len,
        )
    };
    info[libc::SK_MEMINFO_DROPS as usize].into()
}
