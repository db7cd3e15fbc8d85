//! The yardstick: the least that a user-space relay can do. It receives a packet and gives all its
//! copies to one `sendmmsg`, with no gate, no lookup and no counters.

use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread::JoinHandle;

use floorcast_rig::Network;
use nix::sys::socket::{MsgFlags, MultiHeaders, Shutdown, SockaddrStorage, sendmmsg, shutdown};

use crate::sink;

/// `UIO_MAXIOV`, the most messages of one call.
const MOST_MESSAGES: usize = 1024;

pub struct PlainRelay {
    socket: UdpSocket,
    thread: Option<JoinHandle<()>>,
}

impl PlainRelay {
    pub fn start(network: &Network, listeners: u16) -> anyhow::Result<Self> {
        let socket = network.gateway.bind((Network::GATEWAY, 0))?;
        socket.set_read_timeout(None)?;
        let own = socket.try_clone()?;
        let addresses: Vec<Option<SockaddrStorage>> =
            (0..listeners).map(|index| Some(sink::listener(index).into())).collect();
        let thread = std::thread::spawn(move || {
            let (mut buffer, mut headers) =
                ([0; 2048], MultiHeaders::preallocate(MOST_MESSAGES, None));
            while let Ok(len @ 1..) = own.recv(&mut buffer) {
                let payload = [IoSlice::new(&buffer[..len])];
                for batch in addresses.chunks(MOST_MESSAGES) {
                    _ = sendmmsg(
                        own.as_raw_fd(),
                        &mut headers,
                        std::iter::repeat_n(&payload, batch.len()),
                        batch,
                        [],
                        MsgFlags::empty(),
                    );
                }
            }
        });
        Ok(Self { socket, thread: Some(thread) })
    }

    pub fn address(&self) -> anyhow::Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }
}

impl Drop for PlainRelay {
    fn drop(&mut self) {
        // This reports an unconnected socket, but wakes its reader all the same.
        _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
        self.thread.take().map(JoinHandle::join);
    }
}
