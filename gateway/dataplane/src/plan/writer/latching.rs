//! Learning where a client behind a NAT really is (RFC 7362).
//!
//! A channel that has yet to latch has a wildcard in the table of senders. The sources that the leg
//! has signalled away from are in that table as nobody's, so that the wildcard misses them.

use std::net::SocketAddr;

use floorcast_core::plane::{FormerSource, Latching, Signal};
use floorcast_core::spec::Latch;
use floorcast_core::{LegId, Time};
use floorcast_plan::job::{News, Report};
use floorcast_plan::tables::{Address, Source};
use floorcast_wire::beat::Beat;
use floorcast_wire::{floor, mcpc};

use super::Writer;
use super::legs::{FLOOR, LegEntry, VOICE};

/// How many earlier addresses of a channel are remembered.
const MOST_FORMER: usize = 4;
/// How many sources the table of senders has room to bar. Others cannot latch either, but what they
/// send is the leg's until it has latched.
pub const MOST_BARRED: u32 = 8192;

impl LegEntry {
    /// Where a channel has been heard from.
    pub(super) fn heard(&self, channel: usize) -> Option<SocketAddr> {
        self.latched[channel].or(self.latching.keep_alive.filter(|_| channel == VOICE))
    }

    /// What is still known of the leg when it is signalled anew.
    pub(super) fn latching_after(
        &self,
        signalled: [Option<SocketAddr>; 2],
        latch: Latch,
    ) -> Latching {
        if latch == Latch::Off {
            return Latching::default();
        }
        let mut latching = self.latching.clone();
        if (signalled[VOICE], latch) != (self.signalled[VOICE], self.latch) {
            latching.keep_alive = None;
        }
        for (channel, former) in latching.former.iter_mut().enumerate() {
            if let Some(left) = self.signalled[channel] {
                former.insert(0, FormerSource { signalled: left, heard: self.heard(channel) });
            }
            former.retain(|former| Some(former.signalled) != signalled[channel]);
            former.truncate(MOST_FORMER);
        }
        latching
    }

    /// The sources that a channel has left, and may not latch to.
    fn former_sources(&self, channel: usize) -> impl Iterator<Item = Source> {
        let former = self.latching.former[channel].iter();
        let host = self.signalled[channel].map(|own| own.ip());
        let all = former.flat_map(move |&FormerSource { signalled, heard }| {
            // A client that has only learnt its public address sends from where it did.
            let has_stayed =
                |heard: &SocketAddr| host == Some(heard.ip()) && heard.ip() != signalled.ip();
            [signalled].into_iter().chain(heard.filter(|heard| !has_stayed(heard)))
        });
        all.filter(move |&address| Some(address) != self.signalled[channel]).map(move |address| {
            let gateway_port = self.gateway_port(channel);
            Source { address: address.ip().into(), port: address.port(), gateway_port }
        })
    }

    /// Whether the channel has a wildcard, and that matches this source.
    fn is_open_to(&self, channel: usize, source: Source) -> bool {
        self.source(channel).is_some_and(|open| {
            (open.port, open.gateway_port) == (0, source.gateway_port)
                && [source.address, Address::default()].contains(&open.address)
        })
    }

    /// The former sources that a wildcard would match. No other leg can have one of these.
    pub(super) fn sources_to_bar(&self) -> Vec<Source> {
        let mut sources = Vec::new();
        for channel in [VOICE, FLOOR] {
            for source in self.former_sources(channel) {
                if self.is_open_to(channel, source) && !sources.contains(&source) {
                    sources.push(source);
                }
            }
        }
        sources
    }
}

/// A packet that matched a wildcard, and is not the leg's after all.
#[derive(Debug)]
pub struct UnknownSource;

impl Writer {
    /// Learns what it can from a packet that matched a wildcard, and returns any news for the core.
    pub fn latch(
        &mut self,
        report: &Report,
        datagram: &[u8],
        now: Time,
    ) -> Result<Option<Signal>, UnknownSource> {
        let old = self.legs.get(&LegId(report.leg_id)).ok_or(UnknownSource)?.clone();
        let channel = usize::from(report.source.gateway_port == old.gateway_port(FLOOR));
        let source = SocketAddr::new(report.source.address.into(), report.source.port);
        if let Some(latched) = old.latched[channel] {
            return if latched == source { Ok(None) } else { Err(UnknownSource) };
        }
        // The leg may have been signalled anew since the packet came.
        if !old.is_open_to(channel, report.source)
            || old.former_sources(channel).any(|former| former == report.source)
            || self.vet(old.lease.served.address.local, source).is_err()
        {
            return Err(UnknownSource);
        }
        // What is not voice cannot show that the signalled port is wrong, but may that its host is.
        let is_translated = old.signalled[channel].is_some_and(|own| own.ip() != source.ip());
        let mut entry = old.clone();
        match (News::from_number(report.news), report.unlatched) {
            (Some(News::Floor), _) if is_floor_control(datagram) => {
                entry.latched[channel] = Some(source);
            }
            (Some(News::Floor | News::Rtcp | News::Dtmf), _) => return Ok(None),
            (_, Report::LATCHES) => {
                (entry.latched[channel], entry.latching.keep_alive) = (Some(source), None);
            }
            (_, Report::KEEPS_ALIVE) if is_translated && old.heard(channel) != Some(source) => {
                entry.latching.keep_alive = Some(source);
            }
            _ => return Ok(None),
        }
        let has_moved = entry.remote(FLOOR) != old.remote(FLOOR);
        self.replace(Some(old), entry, now);
        Ok(Some(if has_moved { Signal::Moved } else { Signal::Latched }))
    }

    pub fn latching(&self, id: LegId) -> Latching {
        self.legs.get(&id).map(|entry| entry.latching.clone()).unwrap_or_default()
    }

    pub fn restore_latching(&mut self, id: LegId, latching: Latching, now: Time) {
        let Some(old) = self.legs.get(&id).filter(|old| old.latching != latching).cloned() else {
            return;
        };
        let mut entry = old.clone();
        entry.latching = latching;
        self.replace(Some(old), entry, now);
    }
}

/// Whether a datagram has a sound message of those that the floor channel is for.
fn is_floor_control(datagram: &[u8]) -> bool {
    floor::messages(datagram).any(|message| message.is_ok())
        || mcpc::Message::find(datagram).is_some()
        || Beat::find(datagram).is_some()
}
