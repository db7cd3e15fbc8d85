//! One protected floor channel: its key, the one before, and what waits to be sent.

use std::collections::VecDeque;
use std::mem::{replace, take};
use std::sync::Arc;
use std::time::Duration;

use floorcast_srtcp::Error;

use super::keyring::Hold;
use super::{FloorKey, Keyring, Rejection};
use crate::Time;
use crate::plane::Subchannel;

/// How long the far end has to change to a new key.
pub(super) const OVERLAP: Duration = Duration::from_secs(30);
/// The most messages that wait for one channel; the oldest gives way.
const MOST_WAITING: usize = 64;
/// The start of a receiver report with no blocks.
const EMPTY_REPORT: [u8; 4] = [0x80, 201, 0, 1];

/// A datagram that is yet to be protected.
#[derive(Debug, Clone)]
pub struct Post {
    /// It is shared by all who are to get it.
    pub datagram: Arc<[u8]>,
    /// Where on a bearer it goes.
    pub on: Subchannel,
    /// Its SSRC is a client's, which a trunk must pass on.
    pub is_relayed: bool,
}

impl Post {
    /// The first SSRC is a part of the nonce, so it must never be one that a client has chosen.
    fn sent_as(&self, ssrc: u32) -> Vec<u8> {
        match self.datagram.split_at_checked(8).filter(|_| !self.is_relayed) {
            Some((header, rest)) => [&header[..4], &ssrc.to_be_bytes(), rest].concat(),
            None => [&EMPTY_REPORT[..], &ssrc.to_be_bytes(), &self.datagram].concat(),
        }
    }
}

#[derive(Debug)]
struct Keys {
    own: Hold,
    peer: Hold,
    waiting: VecDeque<Post>,
}

impl Keys {
    fn hold(ring: &mut Keyring, key: &FloorKey) -> Self {
        let [own, peer] = [key.own(), key.peer()].map(|master| ring.hold(master, !key.is_pair()));
        Self { own, peer, waiting: VecDeque::new() }
    }

    fn release(self, ring: &mut Keyring) {
        ring.release(self.own);
        ring.release(self.peer);
    }
}

/// A leg's or a bearer's use of the keyring. End it with [`close`](Self::close).
#[derive(Debug)]
pub struct Link {
    current: Keys,
    /// Used as well until then, or until the far end is heard under the current ones.
    previous: Option<Box<(Keys, Time)>>,
}

impl Link {
    /// A link with this key.
    pub fn open(ring: &mut Keyring, key: &FloorKey) -> Self {
        Self { current: Keys::hold(ring, key), previous: None }
    }

    /// Lets go of its keys.
    pub fn close(mut self, ring: &mut Keyring) {
        self.retire_previous(ring);
        self.current.release(ring);
    }

    /// Changes the key. Nothing says when the far end does, so meanwhile it gets a copy under each.
    pub fn rekey(&mut self, ring: &mut Keyring, key: &FloorKey, now: Time) {
        if (&self.current.own.master, &self.current.peer.master) == (key.own(), key.peer()) {
            return;
        }
        let mut old = replace(&mut self.current, Keys::hold(ring, key));
        self.current.waiting =
            if old.own.master == *key.own() { take(&mut old.waiting) } else { old.waiting.clone() };
        self.retire_previous(ring);
        self.previous = Some(Box::new((old, now + OVERLAP)));
    }

    /// Stops using the key before the present one.
    pub fn retire_previous(&mut self, ring: &mut Keyring) {
        self.previous.take().into_iter().for_each(|previous| previous.0.release(ring));
    }

    /// Queues a datagram. Returns `false` if an older one had to give way.
    pub fn push(&mut self, post: Post) -> bool {
        let previous = self.previous.as_mut().map(|previous| &mut previous.0);
        let previous = previous.filter(|old| old.own.master != self.current.own.master);
        let mut has_room = true;
        for Keys { waiting, .. } in previous.into_iter().chain([&mut self.current]) {
            if waiting.len() == MOST_WAITING {
                waiting.pop_front();
                has_room = false;
            }
            waiting.push_back(post.clone());
        }
        has_room
    }

    /// Protects what waits, in order. Returns `false` if some must wait on for a reservation.
    pub fn drain(
        &mut self,
        ring: &mut Keyring,
        now: Time,
        mut send: impl FnMut(Subchannel, Result<Vec<u8>, Error>),
    ) -> bool {
        self.expire(ring, now);
        let previous = self.previous.as_mut().map(|previous| &mut previous.0);
        let mut is_done = true;
        for Keys { own, waiting, .. } in [&mut self.current].into_iter().chain(previous) {
            while let Some(post) = waiting.front() {
                match ring.protect(own, |ssrc| post.sent_as(ssrc)) {
                    Err(Error::Ceiling) => break,
                    outcome => send(post.on, outcome),
                }
                waiting.pop_front();
            }
            is_done &= waiting.is_empty();
        }
        is_done
    }

    /// Opens a packet from the far end.
    pub fn accept(
        &mut self,
        ring: &mut Keyring,
        packet: &[u8],
        now: Time,
    ) -> Result<Vec<u8>, Rejection> {
        self.expire(ring, now);
        let previous = self.previous.as_ref().map(|previous| &previous.0);
        if let &[_, _, _, _, a, b, c, d, ..] = packet {
            let ssrc = u32::from_be_bytes([a, b, c, d]);
            let keys = previous.into_iter().chain([&self.current]);
            if keys.flat_map(|own| [&own.own, &own.peer]).any(|key| ring.has_sent_as(key, ssrc)) {
                return Err(Rejection::OwnSsrc);
            }
        }
        let outcome = match (ring.unprotect(&self.current.peer, packet), previous) {
            (Ok(datagram), Some(old)) if old.peer.master != self.current.peer.master => {
                self.retire_previous(ring);
                Ok(datagram)
            }
            // Both keys may have the same MKI, or none.
            (Err(error), Some(old)) if error != Error::Replay => {
                let is_telling = |other| other == Error::Replay || error == Error::UnknownMki;
                let outcome = ring.unprotect(&old.peer, packet);
                outcome.map_err(|other| if is_telling(other) { other } else { error })
            }
            (outcome, _) => outcome,
        };
        outcome.map_err(Rejection::Srtcp)
    }

    fn expire(&mut self, ring: &mut Keyring, now: Time) {
        if self.previous.as_ref().is_some_and(|previous| previous.1 <= now) {
            self.retire_previous(ring);
        }
    }
}
