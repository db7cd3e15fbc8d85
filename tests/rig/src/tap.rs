//! Watching an interface, and sending crafted frames from it.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use nix::sys::socket::{LinkAddr, SockaddrLike, bind, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::Namespace;

/// A packet socket on one interface.
#[derive(Debug)]
pub struct Tap(Socket);

impl Tap {
    /// Starts to capture all that crosses an interface of a namespace of ours.
    pub fn open(namespace: &Namespace, interface: &str) -> anyhow::Result<Self> {
        let (socket, index) = namespace.within(|| {
            anyhow::Ok((
                Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?,
                nix::net::if_::if_nametoindex(interface)?,
            ))
        })?;
        setsockopt(&socket, sockopt::RcvBufForce, &(128 << 20))?;
        // SAFETY: all zeros is a value of this C structure.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        address.sll_ifindex = index.cast_signed();
        // SAFETY: the pointer is to a whole `sockaddr_ll`.
        let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
        bind(socket.as_raw_fd(), &address.context("not a link address")?)?;
        Ok(Self(socket))
    }

    /// Sends a frame as it is.
    pub fn inject(&self, frame: &[u8]) -> anyhow::Result<()> {
        self.0.send(frame)?;
        Ok(())
    }

    /// The frames captured since the last call, each with the time at which it was read.
    pub fn frames(&self) -> Vec<(Duration, Vec<u8>)> {
        let mut buffer = vec![0; 1 << 16];
        let read = || {
            let len = (&self.0).read(&mut buffer).ok()?;
            Some((UNIX_EPOCH.elapsed().unwrap_or_default(), buffer[..len].to_vec()))
        };
        std::iter::from_fn(read).collect()
    }
}
