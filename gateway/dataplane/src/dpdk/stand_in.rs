//! The TAP interface that stands in for a port in the host's stack.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;

use crate::net::interface::Interface;
use crate::{Doing, Unavailable};

#[derive(Debug)]
pub struct StandIn {
    pub ifindex: u32,
    pub mtu: u16,
    file: File,
    has_carrier: bool,
}

impl StandIn {
    pub fn open(interface: &Interface) -> Result<Self, Unavailable> {
        let name = &interface.name;
        interface.require_tap()?;
        let opened = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun");
        let file = opened.doing("open /dev/net/tun")?;
        let mut request = interface.request();
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as i16;
        // SAFETY: the request takes one `ifreq`.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })
            .doing(format_args!("attach to {name}"))?;
        Ok(Self {
            ifindex: interface.index,
            mtu: interface.mtu.try_into().unwrap_or(u16::MAX),
            file,
            has_carrier: true,
        })
    }

    /// A second handle, for setting the carrier from another thread.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, ..*self })
    }

    /// Takes its port's MAC address. Not every port can be promiscuous, and a virtual function may
    /// send from its own address only.
    pub fn set_mac(&self, mac: [u8; 6]) -> io::Result<()> {
        let mut address = libc::sockaddr { sa_family: libc::ARPHRD_ETHER, sa_data: [0; 14] };
        address.sa_data.iter_mut().zip(mac).for_each(|(to, byte)| *to = byte as _);
        // The descriptor names the interface.
        let mut request = Interface::default().request();
        request.ifr_ifru.ifru_hwaddr = address;
        // SAFETY: the request takes one `ifreq`.
        let status = unsafe {
            libc::ioctl(self.file.as_raw_fd(), libc::SIOCSIFHWADDR as _, &raw mut request)
        };
        Ok(Errno::result(status).map(drop)?)
    }

    /// Gives the host a frame. If it has no room, it counts the loss itself.
    pub fn write(&self, frame: &[u8]) {
        _ = (&self.file).write(frame);
    }

    /// Takes a frame that the host has sent, and returns its length.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.file).read(buffer)
    }

    /// Shows the host the state of the port's link.
    pub fn set_carrier(&mut self, is_up: bool) {
        if std::mem::replace(&mut self.has_carrier, is_up) != is_up {
            let value = libc::c_int::from(is_up);
            // SAFETY: the request takes one `int`.
            unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETCARRIER, &raw const value) };
        }
    }
}
