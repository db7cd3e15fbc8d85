//! Watching an interface, and sending crafted frames from it.

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, LinkAddr, MsgFlags, SockaddrLike, bind, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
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
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let on: libc::c_int = 1;
        // SAFETY: the option takes one `int`, which `on` is.
        Errno::result(unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_AUXDATA,
                (&raw const on).cast(),
                4,
            )
        })?;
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

    /// The frames captured since the last call, each with its time since the Unix epoch.
    pub fn frames(&self) -> Vec<(Duration, Vec<u8>)> {
        let mut buffer = vec![0; 1 << 16];
        std::iter::from_fn(|| self.next_frame(&mut buffer)).collect()
    }

    fn next_frame(&self, buffer: &mut [u8]) -> Option<(Duration, Vec<u8>)> {
        /// Where `struct tpacket_auxdata` has the tag's control word.
        const TAG_AT: usize = std::mem::offset_of!(libc::tpacket_auxdata, tp_vlan_tci);

        let (mut control, mut slices) =
            (nix::cmsg_space!(TimeSpec, libc::tpacket_auxdata), [IoSliceMut::new(buffer)]);
        let received =
            recvmsg::<()>(self.0.as_raw_fd(), &mut slices, Some(&mut control), MsgFlags::empty())
                .ok()?;
        let (mut time, mut frame) = (Duration::ZERO, received.iovs().next()?.to_vec());
        for message in received.cmsgs().ok()? {
            match message {
                ControlMessageOwned::ScmTimestampns(stamp) => time = stamp.into(),
                // The kernel has taken any 802.1Q tag out of the frame.
                ControlMessageOwned::Unknown(auxiliary) => {
                    let tag =
                        u16::from_ne_bytes(*auxiliary.data_bytes.get(TAG_AT..)?.first_chunk()?);
                    if tag != 0 {
                        frame.splice(12..12, [[0x81, 0], tag.to_be_bytes()].concat());
                    }
                }
                _ => {}
            }
        }
        Some((time, frame))
    }
}
