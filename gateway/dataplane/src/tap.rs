//! Taps: a row of the plan whose one listener is the daemon.
//!
//! No fast path can reach that listener, so each hands its copy to the sockets, which pass it on
//! here. Whoever takes it has a bounded queue, and loses packets instead of holding up the call.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{OnceLock, PoisonError, RwLock};

use floorcast_core::{LegId, Time};
use floorcast_plan::job::{Audience, Envelope, Report};
use floorcast_plan::select;
use floorcast_plan::tables::{Destination, NONE, SEATS, StoredAddress, Tables};

use crate::mixing::Inlet;
use crate::plan::Memory;

/// Bits of `Row::tap`. The first is always set, so that an idle tap is still known for one.
pub const PRESENT: u32 = 1;
pub const FOR_MIXER: u32 = 2;
pub const FOR_RECORDER: u32 = 4;
pub const FOR_CAPTURE: u32 = 8;

/// A datagram of a call.
#[derive(Debug, Clone)]
pub struct Tapped {
    /// When it arrived, or was sent.
    pub at: Time,
    /// The leg that sent it or was sent it.
    pub leg: LegId,
    /// Its source.
    pub from: SocketAddr,
    /// Its destination. That of one for many listeners is the all-hosts group.
    pub to: SocketAddr,
    /// Its payload.
    pub payload: Vec<u8>,
}

/// Takes datagrams on the threads that forward and arbitrate, so it must never wait.
pub type Sink = Box<dyn Fn(Tapped) + Send + Sync>;

pub struct Capture {
    pub id: u64,
    /// The call's record.
    pub call: u32,
    pub sink: Sink,
}

pub struct Taps {
    pub mixer: Inlet,
    pub recorder: OnceLock<Sink>,
    captures: RwLock<Vec<Capture>>,
}

impl fmt::Debug for Taps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Taps").finish_non_exhaustive()
    }
}

impl Taps {
    pub fn new(mixer: Inlet) -> Self {
        Self { mixer, recorder: OnceLock::new(), captures: RwLock::default() }
    }

    pub fn edit_captures<T>(&self, edit: impl FnOnce(&mut Vec<Capture>) -> T) -> T {
        edit(&mut self.captures.write().unwrap_or_else(PoisonError::into_inner))
    }

    /// Takes a talker's packet from a tap with these bits.
    pub fn take(&self, memory: &Memory, bits: u32, envelope: &Envelope, payload: &[u8]) {
        if bits & FOR_MIXER != 0 {
            self.mixer.push(envelope, payload);
        }
        let tapped = || {
            let (to, from) = ends(destination_of_leg(memory, envelope));
            tapped(envelope, (from, to), payload)
        };
        if let Some(recorder) = self.recorder.get().filter(|_| bits & FOR_RECORDER != 0) {
            recorder(tapped());
        }
        if bits & FOR_CAPTURE != 0 {
            self.capture(envelope.call, tapped);
        }
    }

    /// Shows the call's captures what the daemon sends, once for all who get it.
    pub fn show_sent(&self, memory: &Memory, envelope: &Envelope, payload: &[u8]) {
        self.capture(envelope.call, || {
            if envelope.audience == Audience::Only as u8 {
                return tapped(envelope, ends(destination_of_leg(memory, envelope)), payload);
            }
            let listener = select::rows(memory, envelope).find_map(|(_, row, seats)| {
                let seat = select::each(seats.on_wire | seats.by_socket).next()?;
                select::destination(memory, row, envelope, seat)
            });
            let (from, mut to) = ends(listener);
            to.set_ip(match from {
                SocketAddr::V4(_) => Ipv4Addr::new(224, 0, 0, 1).into(),
                SocketAddr::V6(_) => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).into(),
            });
            tapped(envelope, (from, to), payload)
        });
    }

    /// Shows them a datagram that came for the arbiter.
    pub fn show_received(&self, memory: &Memory, call: u32, report: &Report, datagram: &[u8]) {
        let source = report.source;
        self.capture(call, || {
            let local = memory.ports.at(source.gateway_port.into()).address.get();
            Tapped {
                at: Time(report.at),
                leg: LegId(report.leg_id),
                from: SocketAddr::new(source.address.into(), source.port),
                to: SocketAddr::new(local.into(), source.gateway_port),
                payload: datagram.into(),
            }
        });
    }

    fn capture(&self, call: u32, tapped: impl Fn() -> Tapped) {
        let captures = self.captures.read().unwrap_or_else(PoisonError::into_inner);
        captures.iter().filter(|own| own.call == call).for_each(|own| (own.sink)(tapped()));
    }
}

fn tapped(envelope: &Envelope, (from, to): (SocketAddr, SocketAddr), payload: &[u8]) -> Tapped {
    Tapped { at: Time(envelope.at), leg: LegId(envelope.leg_id), from, to, payload: payload.into() }
}

fn destination_of_leg<'a>(memory: &'a Memory, envelope: &Envelope) -> Option<&'a Destination> {
    let leg = memory.leg(envelope.leg).filter(|leg| leg.id.get() == envelope.leg_id)?;
    let (row, place) = (leg.seat.get() / SEATS as u32, leg.seat.get() as usize % SEATS);
    let index = memory.row(row)?.destinations[envelope.channel() as usize][place].get();
    memory.destination(index).filter(|_| index != NONE)
}

/// The gateway's end and the client's; unspecified for a leg that has just left.
fn ends(destination: Option<&Destination>) -> (SocketAddr, SocketAddr) {
    let nowhere = SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), 0);
    destination.map_or((nowhere, nowhere), |to| {
        let (gateway, client) = to.unpack_ports();
        let at = |address: &StoredAddress, port| SocketAddr::new(address.get().into(), port);
        (at(&to.local, gateway), at(&to.remote, client))
    })
}
