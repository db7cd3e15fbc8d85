//! Reading a port and acting on each datagram.

use std::io::IoSliceMut;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use floorcast_plan::Counter;
use floorcast_plan::job::MAX_PAYLOAD;
use floorcast_plan::tables::{Link, Source};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg};

use super::Sender;
use crate::admission::{Letter, admit};
use crate::now;

const BATCH: usize = 16;
const LARGEST_DATAGRAM: usize = 1 << 16;

#[derive(Debug)]
pub struct Receiver {
    pub sender: Sender,
    /// Voice has begun to pass the kernel programs by.
    pub(super) has_alarm: bool,
    buffer: Vec<u8>,
}

impl Receiver {
    pub fn new(sender: Sender) -> Self {
        Self { sender, has_alarm: false, buffer: vec![0; BATCH * LARGEST_DATAGRAM] }
    }

    /// Handles one batch from a port. `tell` passes news on, and returns whether it could.
    pub fn serve(&mut self, port: u16, mut tell: impl FnMut(Letter) -> bool) {
        let Some(sockets) = self.sender.sockets.get(port) else { return };
        let mut slices: Vec<_> = self
            .buffer
            .chunks_mut(LARGEST_DATAGRAM)
            .map(|chunk| [IoSliceMut::new(chunk)])
            .collect();
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
        let fd = sockets.inlet.as_raw_fd();
        let Ok(batch) = recvmmsg(fd, &mut headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
        else {
            return;
        };
        let batch: Vec<_> = batch
            .map(|received| (received.address.and_then(socket_address), received.bytes))
            .collect();
        let memory = self.sender.memory.clone();
        for ((from, len), buffer) in batch.into_iter().zip(self.buffer.chunks(LARGEST_DATAGRAM)) {
            let Some(from) = from else { continue };
            let source =
                Source { address: from.ip().into(), port: from.port(), gateway_port: port };
            let deliver = |envelope: &_, payload: &_| self.sender.deliver(envelope, payload);
            let counter = admit(&*memory, sockets.role, source, &buffer[..len], &mut tell, deliver);
            self.sender.sockets.counters.add(counter, 1);
            let own = memory.ports.at(port.into());
            // A client on this host passes no interface, so that says nothing of the fast path.
            let is_local = from.ip().is_loopback() || source.address == own.address.get();
            if counter == Counter::VoiceIn && len <= MAX_PAYLOAD && !is_local {
                let Link { dormant, health, .. } = memory.links.at(own.link.get());
                self.has_alarm |= dormant.get() == 0 && health.missed_by_kernel.add(now().0);
            }
        }
    }
}

fn socket_address(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&address| address.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}
