//! Handing the keyring's changes to a store, and hearing back without waiting.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use floorcast_core::Time;
use floorcast_core::ledger::{Change, Damage, Records};
use floorcast_core::protection::{Keyring, Reservation};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::Protection;
use crate::now;

/// How long the marks of packets that changed nothing, such as heartbeats, may go unwritten.
const MARKS_WITHIN: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Storing {
    bell: Arc<EventFd>,
    /// Oldest first, each with whether it was stored once that is known.
    pending: VecDeque<(Reservation, Arc<OnceLock<bool>>)>,
    pub marks_due: Option<Time>,
}

impl Storing {
    pub fn new() -> io::Result<Self> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        Ok(Self { bell, pending: VecDeque::new(), marks_due: None })
    }
}

/// Lets reserved indices be used. Dropping it says that they could not be stored: floor control
/// then goes on, and only the random SSRC keeps a later run's nonces apart from these.
#[derive(Debug)]
pub struct Receipt(Arc<OnceLock<bool>>, Arc<EventFd>);

impl Receipt {
    /// Says whether the changes that it came with were stored.
    pub fn sign(self, is_stored: bool) {
        _ = self.0.set(is_stored);
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        _ = self.0.set(false);
        _ = self.1.write(1);
    }
}

impl Protection {
    /// Takes up what was stored of keys. This comes before any key is given.
    pub fn load(&mut self, records: &Records) -> Result<(), Damage> {
        Keyring::load(records).map(|ring| self.ring = ring)
    }

    /// Adds to all the other `changes` of a turn. A key is not used before its receipt is signed.
    pub fn save(&mut self, changes: &mut Vec<Change>) -> Option<Receipt> {
        let Storing { bell, pending, marks_due } = &mut self.storing;
        let reservation = self.ring.save(changes, marks_due.is_some_and(|due| due <= now()));
        let due = || marks_due.unwrap_or_else(|| now() + MARKS_WITHIN);
        *marks_due = self.ring.has_unsaved_marks().then(due);
        let (reservation, outcome) = (reservation?, Arc::new(OnceLock::new()));
        pending.push_back((reservation, outcome.clone()));
        Some(Receipt(outcome, bell.clone()))
    }

    /// Readable when [`Self::settle`] has work.
    pub(crate) fn bell(&self) -> BorrowedFd<'_> {
        self.storing.bell.as_fd()
    }

    pub(crate) fn settle(&mut self) {
        _ = self.storing.bell.read();
        while let Some((reservation, outcome)) =
            self.storing.pending.pop_front_if(|(_, outcome)| outcome.get().is_some())
        {
            self.tally.unstored_reservations += u64::from(outcome.get() == Some(&false));
            self.ring.settle(reservation);
        }
        self.ready.extend(std::mem::take(&mut self.held));
    }
}
