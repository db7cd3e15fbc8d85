//! Making a packet's copies, a row to a burst, and waiting for a port that is full.

use std::sync::Arc;

use floorcast_dpdk::{Burst, Pool, Port};
use floorcast_plan::headers::{Shape, Stencil};
use floorcast_plan::job::Envelope;
use floorcast_plan::rewrite::HEAD_LEN;
use floorcast_plan::tables::{Link, Row};
use floorcast_plan::{Counter, checksum, rewrite, select};

use super::Handover;
use crate::mailbox::Post;
use crate::patience::Patience;
use crate::plan::Memory;
use crate::socket::Counters;

pub struct Outlet {
    pub port: Port,
    /// That of its stand-in, which is what the plan's links name.
    ifindex: u32,
    patience: Patience,
}

impl Outlet {
    pub fn new(port: Port, ifindex: u32) -> Self {
        Self { port, ifindex, patience: Patience::default() }
    }

    /// Returns how many frames were sent. The rest are still in the burst.
    fn send(&mut self, burst: &mut Burst, arrived_at: u64, counters: &Counters) -> usize {
        let mut sent = burst.send(&self.port);
        counters.add(Counter::Retried, burst.len() as u64);
        let mut has_progressed = sent > 0;
        loop {
            if has_progressed {
                self.patience.renew();
            }
            if burst.is_empty() || !self.patience.lasts(arrived_at) {
                return sent;
            }
            let taken = burst.send(&self.port);
            (sent, has_progressed) = (sent + taken, taken > 0);
        }
    }
}

pub struct Copier {
    pub outlets: Vec<Outlet>,
    memory: Arc<Memory>,
    counters: Arc<Counters>,
    for_sockets: Post<Handover>,
    pool: Pool,
    burst: Burst,
    share_from: usize,
}

impl Copier {
    pub fn new(
        memory: Arc<Memory>,
        counters: Arc<Counters>,
        for_sockets: Post<Handover>,
        pool: Pool,
        outlets: Vec<Outlet>,
        share_from: usize,
    ) -> Self {
        Self { outlets, memory, counters, for_sockets, pool, burst: Burst::default(), share_from }
    }

    /// Sends a payload to all of its audience.
    pub fn deliver(&mut self, envelope: &Envelope, payload: &[u8]) {
        let (memory, envelope) = (
            self.memory.clone(),
            &Envelope { sum: checksum::of_bytes(payload).into(), ..*envelope },
        );
        for (index, row, seats) in select::rows(&*memory, envelope) {
            let link = memory.links.at(row.link.get());
            let on_wire = if Shape::of(row, link).fits(envelope.len, link.mtu.get()) {
                seats.on_wire
            } else {
                0
            };
            let by_socket = (seats.by_socket | seats.on_wire) & !on_wire;
            self.counters.add(Counter::Unreachable, seats.unreachable.count_ones().into());
            if by_socket != 0 {
                let is_taken = self.for_sockets.send((index, by_socket, *envelope, payload.into()));
                self.counters.add(
                    if is_taken { Counter::HandedOver } else { Counter::DaemonBusy },
                    by_socket.count_ones().into(),
                );
            }
            if on_wire != 0 && self.serve_row(row, link, on_wire, envelope, payload).is_none() {
                self.counters.add(Counter::Refused, on_wire.count_ones().into());
            }
        }
    }

    /// Sends a frame of the host's.
    pub fn pass_on(&mut self, outlet: usize, frame: &[u8]) {
        self.burst.allocate(self.pool, 1, frame.len());
        self.burst.frames().for_each(|copy| copy.copy_from_slice(frame));
        if self.outlets[outlet].send(&mut self.burst, crate::now().0, &self.counters) == 0 {
            self.counters.add(Counter::Refused, 1);
        }
    }

    /// `None` if there are no buffers.
    fn serve_row(
        &mut self,
        row: &Row,
        link: &Link,
        seats: u64,
        envelope: &Envelope,
        payload: &[u8],
    ) -> Option<()> {
        let (memory, shape) = (&*self.memory, Shape::of(row, link));
        let outlet = self.outlets.iter_mut().find(|outlet| outlet.ifindex == link.ifindex.get())?;
        let (&original, rest) = payload.split_first_chunk::<HEAD_LEN>()?;
        let is_shared =
            outlet.port.can_chain && payload.len() >= self.share_from && !rest.is_empty();
        let (own, start) = (if is_shared { &[] } else { rest }, shape.payload_offset() + HEAD_LEN);
        self.burst.allocate(self.pool, seats.count_ones() as usize, start + own.len());
        if self.burst.is_empty() {
            return None;
        }

        let destinations =
            select::each(seats).filter_map(|seat| select::destination(memory, row, envelope, seat));
        let listeners = destinations.filter_map(|to| {
            let head = rewrite::head(memory, to, envelope, original);
            self.counters.add(Counter::Overlap, head.is_none().into());
            Some((to, head?))
        });
        let (stencil, mut made) = (Stencil::new(shape, link, envelope), 0);
        for ((to, head), mut frame) in listeners.zip(self.burst.frames()) {
            frame[start..].copy_from_slice(own);
            if stencil.is_tunnel() {
                let inner = memory.destinations.at(to.inner.get());
                stencil.write_tunnelled(&mut frame, to, inner, &head)?;
            } else {
                stencil.write(&mut frame, to, Some(&head))?;
            }
            made += 1;
        }
        self.burst.truncate(made);
        if is_shared && !self.burst.share(self.pool, rest) {
            return None;
        }
        let sent = outlet.send(&mut self.burst, envelope.at, &self.counters);
        self.counters.add(envelope.channel().sent(), sent as u64);
        self.counters.add(Counter::Refused, (made - sent) as u64);
        Some(())
    }
}
