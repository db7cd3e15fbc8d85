//! The legs and bearers whose floor channel is under SRTCP.
//!
//! The plan leaves them out of the shared notices and never answers for them, so all that they are
//! sent passes through here and leaves by the sockets, in order. A message to one of them leaves at
//! once. The copies of a notice are made a batch for each poll, between which requests are served.

mod storing;
mod tally;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io;

use floorcast_core::plane::{Recipients, Subchannel};
use floorcast_core::protection::{FloorKey, Keyring, Link, Post};
use floorcast_core::value::Name;
use floorcast_core::{CallId, LegId, Time};

pub use self::storing::Receipt;
use self::storing::Storing;
pub use self::tally::Tally;
use crate::now;
use crate::plan::Writer;
use crate::socket::Sender;

/// The copies that are made in one poll.
const BATCH: usize = 32;

/// Bearers sort first, since each stands for many listeners.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Bearer(CallId, Name),
    Leg(LegId),
}

#[derive(Debug)]
struct Channel {
    call: CallId,
    link: Link,
    /// It is in `ready` or in `held`.
    is_listed: bool,
}

/// The way out.
pub type Outlet<'a> = (&'a Writer, &'a mut Sender);

/// The keys of a data plane, and the messages that wait to be protected.
#[derive(Debug)]
pub struct Protection {
    ring: Keyring,
    channels: BTreeMap<Party, Channel>,
    by_call: HashMap<CallId, BTreeSet<Party>>,
    /// Those that have something to send.
    ready: VecDeque<Party>,
    /// Those whose key has no reserved index.
    held: BTreeSet<Party>,
    storing: Storing,
    tally: Tally,
}

impl Protection {
    pub(crate) fn new() -> io::Result<Self> {
        let (ring, channels, by_call, ready, held, tally) = Default::default();
        Ok(Self { ring, channels, by_call, ready, held, storing: Storing::new()?, tally })
    }

    /// What has been counted.
    pub fn tally(&self) -> Tally {
        Tally { keys: self.ring.keys_in_use(), ..self.tally.clone() }
    }

    /// Gives a party a key, another one, or none.
    pub(crate) fn put(&mut self, call: CallId, party: Party, key: Option<&FloorKey>, out: Outlet) {
        let Some(key) = key else { return self.remove(&party, out) };
        if let Some(channel) = self.channels.get_mut(&party) {
            channel.link.rekey(&mut self.ring, key, now());
            // Its listeners never answer, and tell keys apart by their MKI.
            if matches!(party, Party::Bearer(..)) {
                channel.link.retire_previous(&mut self.ring);
            }
            let before = std::mem::replace(&mut channel.call, call);
            self.leave(before, &party);
        } else {
            let link = Link::open(&mut self.ring, key);
            self.channels.insert(party.clone(), Channel { call, link, is_listed: false });
        }
        self.by_call.entry(call).or_default().insert(party);
    }

    /// Sends what waits for a party, and forgets it.
    pub(crate) fn remove(&mut self, party: &Party, out: Outlet) {
        if self.channels.contains_key(party) {
            self.flush([party.clone()], out);
            self.forget(party);
        }
    }

    pub(crate) fn remove_call(&mut self, call: CallId) {
        self.by_call.remove(&call).iter().flatten().for_each(|party| self.forget(party));
    }

    /// Sends a datagram to one party. Returns `false`, and does nothing, if that has no key.
    pub(crate) fn send(&mut self, to: Party, on: Subchannel, datagram: &[u8], out: Outlet) -> bool {
        let Some(channel) = self.channels.get_mut(&to) else { return false };
        let own = out.0.ssrc(channel.call).map(u32::to_be_bytes);
        let is_relayed = datagram.get(4..8) != own.as_ref().map(|own| &own[..]);
        if !channel.link.push(Post { datagram: datagram.into(), on, is_relayed }) {
            self.tally.count_unsent(tally::BACKLOG);
        }
        self.flush([to], out);
        true
    }

    /// Queues one form of a notice for those of its audience who have a key.
    pub(crate) fn announce(
        &mut self,
        call: CallId,
        to: Recipients,
        form: u8,
        notice: &[u8],
        plan: &Writer,
    ) {
        let (Some(parties), Recipients::Audience(audience, except)) = (self.by_call.get(&call), to)
        else {
            return;
        };
        let post = Post { datagram: notice.into(), on: Subchannel::Own, is_relayed: false };
        for party in parties {
            let is_wanted = match party {
                Party::Bearer(_, name) => {
                    plan.bearers_carry(call, audience) && plan.bearer_reads(call, name, form)
                }
                Party::Leg(leg) => {
                    Some(*leg) != except
                        && plan.needs_own_copy(*leg, audience)
                        && plan.leg_reads(*leg, form)
                }
            };
            let Some(channel) = self.channels.get_mut(party).filter(|_| is_wanted) else {
                continue;
            };
            if !channel.link.push(post.clone()) {
                self.tally.count_unsent(tally::BACKLOG);
            }
            if !std::mem::replace(&mut channel.is_listed, true) {
                self.ready.push_back(party.clone());
            }
        }
    }

    /// Sends one batch. Returns whether there was one.
    pub(crate) fn work(&mut self, out: Outlet) -> bool {
        let batch: Vec<Party> = self.ready.drain(..self.ready.len().min(BATCH)).collect();
        for party in &batch {
            self.channels.get_mut(party).into_iter().for_each(|own| own.is_listed = false);
        }
        let had_work = !batch.is_empty();
        self.flush(batch, out);
        had_work
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        if self.ready.is_empty() { self.storing.marks_due } else { Some(Time::default()) }
    }

    /// What a leg has sent to its floor port, in the clear; `None` if it is rejected.
    pub(crate) fn accept(&mut self, leg: LegId, packet: Vec<u8>) -> Option<Vec<u8>> {
        let Some(channel) = self.channels.get_mut(&Party::Leg(leg)) else { return Some(packet) };
        let outcome = channel.link.accept(&mut self.ring, &packet, now());
        match &outcome {
            Ok(_) => self.tally.accepted += 1,
            Err(why) => self.tally.count_rejected(why.label()),
        }
        outcome.ok()
    }

    /// Whether a leg's RTCP at its media port may be read. A floor key does not vouch for that.
    pub(crate) fn admits_report(&mut self, leg: LegId) -> bool {
        let has_key = self.channels.contains_key(&Party::Leg(leg));
        if has_key {
            self.tally.count_rejected(tally::MEDIA_PORT);
        }
        !has_key
    }

    fn flush(&mut self, parties: impl IntoIterator<Item = Party>, (plan, sender): Outlet) {
        let (now, mut packets) = (now(), Vec::new());
        for party in parties {
            let Some(Channel { call, link, is_listed }) = self.channels.get_mut(&party) else {
                continue;
            };
            let is_done = link.drain(&mut self.ring, now, |on, outcome| match outcome {
                Ok(packet) => {
                    let envelope = match &party {
                        Party::Leg(leg) => {
                            plan.envelope(*call, Recipients::Leg(*leg), &packet, now)
                        }
                        Party::Bearer(_, name) => {
                            plan.bearer_envelope((*call, name), on, &packet, now)
                        }
                    };
                    packets.extend(envelope.map(|envelope| (envelope, packet)));
                }
                Err(why) => self.tally.count_unsent(why.label()),
            });
            if !is_done && !std::mem::replace(is_listed, true) {
                self.held.insert(party);
            }
        }
        self.tally.protected += packets.len() as u64;
        packets.iter().for_each(|(to, packet)| sender.taps.show_sent(&sender.memory, to, packet));
        sender.deliver_each(&packets);
    }

    fn forget(&mut self, party: &Party) {
        if let Some(Channel { call, link, .. }) = self.channels.remove(party) {
            link.close(&mut self.ring);
            self.held.remove(party);
            self.leave(call, party);
        }
    }

    fn leave(&mut self, call: CallId, party: &Party) {
        if self.by_call.get_mut(&call).is_some_and(|all| all.remove(party) && all.is_empty()) {
            self.by_call.remove(&call);
        }
    }
}
