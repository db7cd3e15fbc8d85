//! Reading a port and acting on each datagram, as the kernel's ingress program does.

use std::io::IoSliceMut;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use floorcast_plan::Counter;
use floorcast_plan::admit::{self, Action, DENY_LEN, Start};
use floorcast_plan::job::{Envelope, Report};
use floorcast_plan::tables::Source;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg};

use super::Sender;

const BATCH: usize = 16;
const LARGEST_DATAGRAM: usize = 1 << 16;

/// A report, and its datagram if it has one.
#[derive(Debug)]
pub struct Letter {
    pub report: Report,
    pub datagram: Vec<u8>,
}

#[derive(Debug)]
pub struct Receiver {
    pub sender: Sender,
    buffer: Vec<u8>,
}

impl Receiver {
    pub fn new(sender: Sender) -> Self {
        Self { sender, buffer: vec![0; BATCH * LARGEST_DATAGRAM] }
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
        for ((from, len), buffer) in batch.into_iter().zip(self.buffer.chunks(LARGEST_DATAGRAM)) {
            let Some(from) = from else { continue };
            let source =
                Source { address: from.ip().into(), port: from.port(), gateway_port: port };
            let counter = handle(&mut self.sender, sockets.role, source, &buffer[..len], &mut tell);
            self.sender.sockets.counters.add(counter, 1);
        }
    }
}

fn socket_address(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&address| address.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}

/// Returns what the datagram counts as.
fn handle(
    sender: &mut Sender,
    role: u32,
    source: Source,
    datagram: &[u8],
    tell: &mut impl FnMut(Letter) -> bool,
) -> Counter {
    let memory = sender.memory.clone();
    let Some(from) = admit::Sender::find(&*memory, role, source) else {
        return Counter::UnknownSource;
    };
    let mut start: Start = [0; _];
    let shared = start.len().min(datagram.len());
    start[..shared].copy_from_slice(&datagram[..shared]);
    let mut envelope =
        Envelope { at: crate::now().0, len: datagram.len() as u32, ..Envelope::default() };

    let verdict = from.judge(&mut start, &mut envelope);
    if let Some(news) = verdict.news {
        let report = from.report(news, source, envelope.at);
        let datagram = if news.has_datagram() { datagram.to_vec() } else { Vec::new() };
        if !tell(Letter { report, datagram }) && news.has_datagram() {
            return Counter::DaemonBusy;
        }
    }
    match verdict.action {
        Action::None => {}
        Action::Forward => sender.deliver(&envelope, datagram),
        Action::Answer => sender.deliver(&envelope, &start[..DENY_LEN]),
    }
    verdict.counter
}
