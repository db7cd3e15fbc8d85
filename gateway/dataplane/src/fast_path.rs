//! What XDP, TC and DPDK have in common: each executes the plan ahead of the sockets.

use std::fmt::Debug;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use floorcast_core::Time;
use floorcast_plan::job::Envelope;
use floorcast_plan::tables::Source;

use crate::admission::Letter;
use crate::kernel::Succession;
use crate::plan::Memory;
use crate::{Counts, Kind, Side, Unavailable};

/// A fast path, as the arbiter's thread drives it. Dropping it stops it.
pub trait FastPath: Debug + Send {
    fn kind(&self) -> Kind;

    /// Readable when [`Self::collect`] has work.
    fn descriptors(&self) -> Vec<BorrowedFd<'_>>;

    /// Takes up to `most` letters.
    fn collect(&mut self, letters: &mut Vec<Letter>, most: usize);

    /// Sends a floor message, in order with the call's other packets. Returns `false` if the
    /// sockets had better send it.
    fn submit(&mut self, envelope: &Envelope, payload: &[u8]) -> bool;

    fn counts(&self) -> Counts;

    /// What another fast path has done in its place, if anything.
    fn standby(&self) -> Option<Side> {
        None
    }

    /// Why it has stopped for good, and left everything to the sockets.
    fn loss(&self) -> Option<&Unavailable> {
        None
    }

    /// Begins to take packets, now that the plan is written, and with a succession, for good.
    /// Returns the indexes of the interfaces on which it runs XDP.
    fn go_live(&mut self, _succession: Option<&Succession>) -> Result<Vec<u32>, Unavailable> {
        Ok(Vec::new())
    }

    /// When [`Self::tend`] is due.
    fn next_deadline(&self) -> Option<Time> {
        None
    }

    /// Called on every poll, for upkeep.
    fn tend(&mut self, _links_changed: bool, _now: Time) {}

    fn is_healthy(&self) -> bool {
        true
    }
}

/// A fast path's own copy of the table of senders, which cannot be shared as the others are.
pub trait Senders: Debug + Send {
    fn set(&mut self, source: Source, leg: Option<u32>);
}

/// A way into a fast path for the mixer's thread.
pub trait Injector: Send {
    /// Has a packet copied to its audience. Returns `false` if the sockets had better do it.
    fn inject(&mut self, envelope: &Envelope, payload: &[u8]) -> bool;
}

/// Gets the row, seats, envelope and payload of some copies.
pub type Deliver<'a> = dyn FnMut(u32, u64, &Envelope, &[u8]) + 'a;

/// The copies that a fast path leaves to the sockets. It is readable while there are some.
pub trait Handovers: AsFd + Send {
    /// Delivers a bounded number.
    fn drain(&mut self, deliver: &mut Deliver<'_>);
}

/// A fast path that has started, and its connections to the rest.
pub struct Started {
    pub path: Box<dyn FastPath>,
    pub memory: Arc<Memory>,
    pub senders: Box<dyn Senders>,
    pub handovers: Box<dyn Handovers>,
    pub injector: Box<dyn Injector>,
}
