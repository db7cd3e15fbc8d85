//! Sending a packet's copies with `sendmmsg`.

use std::io;
use std::mem::take;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use floorcast_plan::job::Envelope;
use floorcast_plan::layer::{Layer, headers_len};
use floorcast_plan::rewrite::HEAD_LEN;
use floorcast_plan::tables::{NONE, Row};
use floorcast_plan::{Counter, checksum, rewrite, select};
use socket2::{SockAddr, Socket};

use super::Sockets;
use crate::patience::Patience;
use crate::plan::Memory;
use crate::tap::Taps;

const RETRY_AFTER: Duration = Duration::from_micros(50);

#[derive(Debug)]
struct Outgoing {
    /// The gateway's port, and whether the next hop is unresolved: together, the socket.
    from: (u16, bool),
    to: SockAddr,
    /// What goes before the shared rest of the payload: any inner headers, and the head.
    start: [u8; headers_len(true) + HEAD_LEN],
    start_len: usize,
    /// Takes the place of that rest.
    own_rest: Option<Box<[u8]>>,
}

/// The control message that sets a packet's traffic class.
#[repr(C)]
struct TrafficClass {
    header: libc::cmsghdr,
    value: libc::c_int,
}

#[derive(Debug)]
pub struct Sender {
    pub(crate) memory: Arc<Memory>,
    pub(crate) taps: Arc<Taps>,
    pub(super) sockets: Arc<Sockets>,
    /// Kept for its capacity.
    outgoing: Vec<Outgoing>,
    patience: Patience,
}

impl Sender {
    pub fn new(memory: Arc<Memory>, sockets: Arc<Sockets>, taps: Arc<Taps>) -> Self {
        Self { memory, taps, sockets, outgoing: Vec::new(), patience: Patience::default() }
    }

    /// Sends a payload to all of its audience.
    pub fn deliver(&mut self, envelope: &Envelope, payload: &[u8]) {
        let memory = self.memory.clone();
        for (_, row, seats) in select::rows(&*memory, envelope) {
            self.sockets.counters.add(Counter::Unreachable, seats.unreachable.count_ones().into());
            self.serve_row(row, seats.on_wire | seats.by_socket, envelope, payload);
        }
    }

    /// Sends a payload to those of `seats` in row `index` who still want it, or with no
    /// row, to all of its audience.
    pub fn deliver_portion(&mut self, index: u32, seats: u64, envelope: &Envelope, payload: &[u8]) {
        let memory = self.memory.clone();
        if index == NONE {
            self.deliver(envelope, payload);
        } else if let Some(row) = select::row(&*memory, index, envelope) {
            let present = select::seats(&*memory, index, row, envelope);
            self.serve_row(row, seats & (present.on_wire | present.by_socket), envelope, payload);
        }
    }

    /// Sends payloads that differ, each to its own audience, in as few system calls as can be.
    pub fn deliver_each(&mut self, packets: &[(Envelope, Vec<u8>)]) {
        let memory = self.memory.clone();
        for alike in packets.chunk_by(|(one, _), (other, _)| one.tos == other.tos) {
            for (envelope, payload) in alike {
                let first = self.outgoing.len();
                for (_, row, seats) in select::rows(&*memory, envelope) {
                    let unreachable = seats.unreachable.count_ones().into();
                    self.sockets.counters.add(Counter::Unreachable, unreachable);
                    self.address_row(row, seats.on_wire | seats.by_socket, envelope, payload);
                }
                for copy in &mut self.outgoing[first..] {
                    copy.own_rest = payload.get(HEAD_LEN..).map(Box::from);
                }
            }
            self.flush(&alike[0].0, &[]);
        }
    }

    fn serve_row(&mut self, row: &Row, seats: u64, envelope: &Envelope, payload: &[u8]) {
        self.address_row(row, seats, envelope, payload);
        self.flush(envelope, payload.get(HEAD_LEN..).unwrap_or_default());
    }

    fn address_row(&mut self, row: &Row, seats: u64, envelope: &Envelope, payload: &[u8]) {
        let Some(&head) = payload.first_chunk::<HEAD_LEN>() else { return };
        let memory = &*self.memory;
        if row.tap.get() != 0 && seats != 0 {
            return self.taps.take(memory, row.tap.get(), envelope, payload);
        }
        let inner_len = (row.inner_len.get() as usize).min(headers_len(true));
        let inner = (inner_len != 0).then(|| {
            let envelope = Envelope { sum: checksum::of_bytes(payload).into(), ..*envelope };
            let ttl = memory.links.at(row.link.get()).ttl.get();
            Layer::new(inner_len == headers_len(true), ttl, &envelope)
        });
        for to in
            select::each(seats).filter_map(|seat| select::destination(memory, row, envelope, seat))
        {
            let Some(head) = rewrite::head(memory, to, envelope, head) else {
                self.sockets.counters.add(Counter::Overlap, 1);
                continue;
            };
            let mut start = [0; headers_len(true) + HEAD_LEN];
            match &inner {
                Some(layer) => {
                    let group = memory.destinations.at(to.inner.get());
                    layer.write(&mut &mut start[..], 0, group, Some(&head), 0);
                }
                None => start[..HEAD_LEN].copy_from_slice(&head.bytes),
            }
            let (gateway_port, client_port) = to.unpack_ports();
            self.outgoing.push(Outgoing {
                from: (gateway_port, to.resolving.get() != 0),
                to: SocketAddr::new(to.remote.get().into(), client_port).into(),
                start,
                start_len: inner_len + HEAD_LEN,
                own_rest: None,
            });
        }
    }

    fn flush(&mut self, envelope: &Envelope, rest: &[u8]) {
        let mut outgoing = take(&mut self.outgoing);
        outgoing.sort_by_key(|copy| copy.from);
        for batch in outgoing.chunk_by(|a, b| a.from == b.from) {
            self.send(batch, envelope, rest);
        }
        outgoing.clear();
        self.outgoing = outgoing;
    }

    fn send(&mut self, mut batch: &[Outgoing], envelope: &Envelope, rest: &[u8]) {
        let (port, is_resolving) = batch[0].from;
        let Some(sockets) = self.sockets.get(port) else { return };
        let (socket, sent) = match &sockets.outlet {
            Some(outlet) if !is_resolving => (outlet, envelope.channel().sent()),
            _ => (&sockets.inlet, Counter::Unresolved),
        };
        while !batch.is_empty() {
            let (counter, done) = match send_many(socket, batch, rest, envelope.tos) {
                Ok(count) => {
                    self.patience.renew();
                    (sent, count)
                }
                Err(error)
                    if is_full(&error) && !is_resolving && self.patience.lasts(envelope.at) =>
                {
                    self.sockets.counters.add(Counter::Retried, 1);
                    std::thread::sleep(RETRY_AFTER);
                    continue;
                }
                Err(_) => (Counter::Refused, 1),
            };
            self.sockets.counters.add(counter, done as u64);
            batch = &batch[done..];
        }
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS))
}

/// Returns how many of the copies the host took, which is at least one.
fn send_many(socket: &Socket, batch: &[Outgoing], rest: &[u8], tos: u8) -> io::Result<usize> {
    // SAFETY: these are C structures, for which all zeros is a value.
    let (mut class, blank): (TrafficClass, libc::mmsghdr) = unsafe { std::mem::zeroed() };
    (class.header.cmsg_level, class.header.cmsg_type) = if batch[0].to.is_ipv4() {
        (libc::SOL_IP, libc::IP_TOS)
    } else {
        (libc::SOL_IPV6, libc::IPV6_TCLASS)
    };
    class.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<libc::c_int>()) as _;
    class.value = tos.into();

    let part = |bytes: &[u8]| libc::iovec {
        iov_base: bytes.as_ptr().cast_mut().cast(),
        iov_len: bytes.len(),
    };
    let halves = |copy: &Outgoing| {
        [part(&copy.start[..copy.start_len]), part(copy.own_rest.as_deref().unwrap_or(rest))]
    };
    let mut parts: Vec<[libc::iovec; 2]> = batch.iter().map(halves).collect();
    let control = (&raw mut class).cast();
    let describe = |(copy, parts): (&Outgoing, &mut [libc::iovec; 2])| {
        let mut message = blank;
        message.msg_hdr.msg_name = copy.to.as_ptr().cast_mut().cast();
        message.msg_hdr.msg_namelen = copy.to.len();
        message.msg_hdr.msg_iov = parts.as_mut_ptr();
        message.msg_hdr.msg_iovlen = 2;
        message.msg_hdr.msg_control = control;
        message.msg_hdr.msg_controllen = size_of::<TrafficClass>() as _;
        message
    };
    let mut messages: Vec<libc::mmsghdr> = batch.iter().zip(&mut parts).map(describe).collect();
    // SAFETY: every pointer in `messages` is to memory that outlives the call and is only read.
    let sent = unsafe {
        libc::sendmmsg(socket.as_raw_fd(), messages.as_mut_ptr(), messages.len() as _, 0)
    };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}
