//! What belongs to a key, whoever uses it: its indices, its SSRC and its replay windows.
//!
//! GCM's nonce is the SSRC and the index. Each time that a key is taken up it goes on from its
//! stored ceiling, which is enough while the store is current. Nothing can tell that a store is
//! stale, so it also gets a random SSRC.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::mem::take;

use floorcast_srtcp::{Error, Fingerprint, INDEX_LIMIT, Mark, MasterKey, Mki, Receiver, Sender};
use serde::{Deserialize, Serialize};

use crate::ledger::{self, Change, Damage, Record, Records};

/// Indices are reserved this many at a time, when half as many are left.
pub(super) const BLOCK: u32 = 1 << 16;
/// The most SSRCs that may send under one key.
const MOST_SOURCES: usize = 1024;
/// How many of a key's own SSRCs are remembered.
const MOST_OWN: usize = 32;
/// How many unused keys are remembered, of those that were declared and of those from SDES.
pub(super) const MOST_IDLE: usize = 8192;

/// Why a packet is not accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rejection {
    /// It has an SSRC that the gateway sends or sent with, so it may be a reflection.
    OwnSsrc,
    /// SRTCP refuses it.
    Srtcp(Error),
}

impl Rejection {
    /// Every one that there is.
    pub const ALL: [Self; 7] = [
        Self::OwnSsrc,
        Self::Srtcp(Error::NotEncrypted),
        Self::Srtcp(Error::TooShort),
        Self::Srtcp(Error::UnknownMki),
        Self::Srtcp(Error::Authentication),
        Self::Srtcp(Error::Replay),
        Self::Srtcp(Error::TooManySources),
    ];

    /// A short, stable name to count it under.
    pub fn label(self) -> &'static str {
        match self {
            Self::OwnSsrc => "own_ssrc",
            Self::Srtcp(error) => error.label(),
        }
    }
}

/// It holds no secret.
#[derive(Debug, Default, Serialize, Deserialize)]
struct History {
    /// No index from here up has been used.
    ceiling: u32,
    /// The gateway's, oldest first.
    ssrcs: Vec<u32>,
    /// Each sender's SSRC and highest index.
    marks: Vec<(u32, u32)>,
    /// Orders the keys by when they were last taken up or let go.
    turn: u64,
    /// It has been declared, so the many keys of SDES do not push it out.
    is_declared: bool,
}

impl Record for History {
    const TABLE: &'static str = "srtcp";
}

#[derive(Debug)]
struct Live {
    holders: usize,
    ssrc: u32,
    /// The one that `sender` writes. Holders may give one key different names.
    mki: Mki,
    sender: Sender,
    /// It is in a reservation that has yet to be settled.
    is_reserving: bool,
    receiver: Receiver,
}

/// A claim on a key, to be given back with [`Keyring::release`].
#[derive(Debug)]
pub(super) struct Hold {
    pub master: MasterKey,
    id: Fingerprint,
}

/// Ceilings that are on their way to the store.
#[derive(Debug, Default)]
pub struct Reservation(Vec<(Fingerprint, u32)>);

/// Every key that is in use, and the history of those that were.
#[derive(Debug, Default)]
pub struct Keyring {
    histories: BTreeMap<Fingerprint, History>,
    live: HashMap<Fingerprint, Box<Live>>,
    /// By `is_declared`; oldest first.
    idle: [BTreeSet<(u64, Fingerprint)>; 2],
    turn: u64,
    unsaved: BTreeSet<Fingerprint>,
    /// Those that have accepted packets since they were saved.
    unmarked: BTreeSet<Fingerprint>,
    wanted: Reservation,
}

impl Keyring {
    /// The keyring as it was stored, with no key in use.
    pub fn load(records: &Records) -> Result<Self, Damage> {
        let mut ring = Self::default();
        for (id, history) in ledger::read::<Fingerprint, History>(records)? {
            ring.turn = ring.turn.max(history.turn);
            ring.idle[usize::from(history.is_declared)].insert((history.turn, id));
            ring.histories.insert(id, history);
        }
        Ok(ring)
    }

    /// How many keys are in use.
    pub fn keys_in_use(&self) -> usize {
        self.live.len()
    }

    /// Whether packets have been accepted that the store does not know of.
    pub fn has_unsaved_marks(&self) -> bool {
        !self.unmarked.is_empty()
    }

    /// Adds what has changed. New marks are added if `with_marks`, or if anything else is to be
    /// written: what a packet did is then never stored without the mark that bars its replay.
    pub fn save(&mut self, changes: &mut Vec<Change>, with_marks: bool) -> Option<Reservation> {
        if with_marks || !changes.is_empty() || !self.unsaved.is_empty() {
            self.unsaved.append(&mut self.unmarked);
        }
        for id in take(&mut self.unsaved) {
            self.note_marks(id);
            changes.push(ledger::change(id, self.histories.get(&id)));
        }
        Some(take(&mut self.wanted)).filter(|wanted| !wanted.0.is_empty())
    }

    /// Allows the indices of a reservation to be used.
    pub fn settle(&mut self, reservation: Reservation) {
        for (id, ceiling) in reservation.0 {
            if let Some(live) = self.live.get_mut(&id) {
                live.sender.raise_ceiling(ceiling);
                live.is_reserving &= ceiling < self.histories[&id].ceiling;
            }
        }
    }

    pub(super) fn hold(&mut self, master: &MasterKey, is_declared: bool) -> Hold {
        let id = master.fingerprint();
        let history = self.histories.entry(id).or_default();
        self.idle[usize::from(history.is_declared)].remove(&(history.turn, id));
        history.is_declared |= is_declared;
        if let Some(live) = self.live.get_mut(&id) {
            live.holders += 1;
            return Hold { master: master.clone(), id };
        }
        // The standard library keys this hash with the host's randomness.
        let mut draws = std::iter::repeat_with(|| RandomState::new().hash_one(id) as u32);
        let is_taken = |ssrc: &u32| {
            history.ssrcs.contains(ssrc) || history.marks.iter().any(|(other, _)| other == ssrc)
        };
        let ssrc = draws.find(|ssrc| !is_taken(ssrc)).expect("the draws never end");
        history.ssrcs.push(ssrc);
        history.ssrcs.drain(..history.ssrcs.len().saturating_sub(MOST_OWN));
        self.turn += 1;
        history.turn = self.turn;
        let mut receiver = Receiver::new(master, MOST_SOURCES);
        let marks = history.marks.iter().map(|&(ssrc, index)| Mark { key: id, ssrc, index });
        receiver.restore(&marks.collect::<Vec<_>>());
        let sender = Sender::new(master, history.ceiling, history.ceiling);
        let mki = master.mki.clone();
        let live = Live { holders: 1, ssrc, mki, sender, is_reserving: false, receiver };
        self.live.insert(id, Box::new(live));
        self.reserve(id);
        Hold { master: master.clone(), id }
    }

    pub(super) fn release(&mut self, Hold { id, .. }: Hold) {
        let Some(live) = self.live.get_mut(&id) else { return };
        live.holders -= 1;
        if live.holders > 0 {
            return;
        }
        self.note_marks(id);
        self.live.remove(&id);
        let Some(history) = self.histories.get_mut(&id) else { return };
        self.turn += 1;
        history.turn = self.turn;
        self.unsaved.insert(id);
        let idle = &mut self.idle[usize::from(history.is_declared)];
        idle.insert((self.turn, id));
        while idle.len() > MOST_IDLE
            && let Some((_, oldest)) = idle.pop_first()
        {
            self.histories.remove(&oldest);
            self.unsaved.insert(oldest);
        }
    }

    /// Protects the datagram that `address` makes with the key's SSRC in its first header.
    pub(super) fn protect(
        &mut self,
        Hold { master, id }: &Hold,
        address: impl FnOnce(u32) -> Vec<u8>,
    ) -> Result<Vec<u8>, Error> {
        let live = self.live.get_mut(id).ok_or(Error::Exhausted)?;
        if live.mki != master.mki {
            live.sender.rekey(master);
            live.mki = master.mki.clone();
        }
        let packet = live.sender.protect(&address(live.ssrc));
        if live.sender.remaining() < BLOCK / 2 && !live.is_reserving {
            self.reserve(*id);
        }
        packet
    }

    pub(super) fn unprotect(&mut self, hold: &Hold, packet: &[u8]) -> Result<Vec<u8>, Error> {
        let live = self.live.get_mut(&hold.id).ok_or(Error::UnknownMki)?;
        live.receiver.rekey(&hold.master);
        live.receiver.unprotect(packet).inspect(|_| _ = self.unmarked.insert(hold.id))
    }

    pub(super) fn has_sent_as(&self, hold: &Hold, ssrc: u32) -> bool {
        self.histories.get(&hold.id).is_some_and(|history| history.ssrcs.contains(&ssrc))
    }

    fn reserve(&mut self, id: Fingerprint) {
        let history = self.histories.get_mut(&id).filter(|own| own.ceiling < INDEX_LIMIT);
        let Some((history, live)) = history.zip(self.live.get_mut(&id)) else { return };
        history.ceiling = (history.ceiling + BLOCK).min(INDEX_LIMIT);
        live.is_reserving = true;
        self.wanted.0.push((id, history.ceiling));
        self.unsaved.insert(id);
    }

    fn note_marks(&mut self, id: Fingerprint) {
        if let Some((history, live)) = self.histories.get_mut(&id).zip(self.live.get(&id)) {
            history.marks = live.receiver.marks().iter().map(|own| (own.ssrc, own.index)).collect();
        }
    }
}
