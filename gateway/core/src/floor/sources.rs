//! Which SSRC each member's voice has, for Floor Granted and Floor Taken to name.
//!
//! Voice is forwarded as it comes, and some clients play only the SSRC that Floor Taken names. So a
//! grant names the likeliest one, and if the packets show another, the listeners are told again.

use super::Floor;
use super::burst::Phase;
use super::queue::Request;
use crate::{LegId, Time};

/// What is known of the SSRC of a member's voice, the surest first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Source {
    /// The one that its voice had, where that was not the one expected.
    heard: Option<u32>,
    /// The one that it declared, or one of ours in its place if that was in use.
    agreed: Option<u32>,
    /// That of its Floor Requests.
    asked_with: Option<u32>,
}

impl Floor {
    /// The SSRC that a grant to a member names.
    pub fn voice_ssrc(&self, leg: LegId) -> Option<u32> {
        let member = self.members.get(&leg)?;
        let Source { heard, agreed, asked_with } = member.source;
        // One who asks with the SSRC that it declared has not taken up ours in its place.
        let agreed = agreed.filter(|_| asked_with != member.profile.ssrc);
        Some(heard.or(agreed).or(asked_with).unwrap_or_else(|| self.spare_ssrc(leg)))
    }

    /// Voice from a member, a trunk or the upstream has this SSRC.
    pub fn handle_voice_ssrc(&mut self, leg: LegId, ssrc: u32, now: Time) {
        if self.upstream() == Some(leg) {
            return self.on_remote_ssrc(ssrc);
        }
        let Some(leg) = self.sole_source(leg) else { return };
        if self.voice_ssrc(leg) != Some(ssrc) {
            self.members.entry(leg).and_modify(|member| member.source.heard = Some(ssrc));
        }
        if self.rename_voice(leg, ssrc) {
            self.tell_ssrc_above(leg, now);
        }
    }

    /// The SSRC for a request that is being granted, or passed on. A client whose requests have a
    /// new one has probably changed that of its voice too.
    pub(super) fn name_voice(&mut self, request: &Request) -> Option<u32> {
        let source = &mut self.members.get_mut(&request.leg)?.source;
        if let Some(ssrc) = request.ssrc
            && source.asked_with.replace(ssrc).is_some_and(|before| before != ssrc)
        {
            source.heard = None;
        }
        self.voice_ssrc(request.leg)
    }

    /// Takes the SSRC from a talker's further request, unless its voice has shown better. Returns
    /// whether that has changed it.
    pub(super) fn renew_ssrc(&mut self, request: &Request) -> bool {
        let is_unheard = self.talker(request.leg).is_some_and(|talker| !talker.voice_began);
        if request.ssrc.is_none() || !(is_unheard || self.is_behind_relay(request.leg)) {
            return false;
        }
        self.name_voice(request).is_some_and(|ssrc| self.rename_voice(request.leg, ssrc))
    }

    /// Takes up the SSRC that a member's profile declares, which is new or has changed.
    pub(super) fn agree_on_ssrc(&mut self, leg: LegId) {
        self.free_ssrc(leg);
        let declared = self.members[&leg].profile.ssrc;
        let agreed =
            declared.map(|own| if self.is_in_use(own) { self.spare_ssrc(leg) } else { own });
        self.agreed_ssrcs.extend(agreed);
        let source = Source { agreed, ..Source::default() };
        self.members.entry(leg).and_modify(|member| member.source = source);
    }

    pub(super) fn free_ssrc(&mut self, leg: LegId) {
        if let Some(agreed) = self.members.get(&leg).and_then(|member| member.source.agreed) {
            self.agreed_ssrcs.remove(&agreed);
        }
    }

    /// One of ours, which is the same after a restart.
    pub(super) fn spare_ssrc(&self, leg: LegId) -> u32 {
        let number = (leg.0 ^ leg.0 >> 21) as u32;
        let mut ssrc = self.ssrc ^ number.wrapping_add(1).wrapping_mul(0x85eb_ca6b);
        while ssrc == 0 || self.is_in_use(ssrc) {
            ssrc = ssrc.wrapping_add(1);
        }
        ssrc
    }

    fn is_in_use(&self, ssrc: u32) -> bool {
        ssrc == self.ssrc || self.agreed_ssrcs.contains(&ssrc)
    }

    /// Whose voice comes from a leg, if that is certain and nobody else will say what SSRC it has.
    fn sole_source(&self, leg: LegId) -> Option<LegId> {
        if !self.trunks.contains_key(&leg) {
            return self.members.contains_key(&leg).then_some(leg);
        }
        let mut through = self.talkers().map(|own| own.leg).filter(|&own| self.carrier(own) == leg);
        through.next().filter(|&only| through.next().is_none() && !self.is_behind_relay(only))
    }

    /// Returns whether the leg talks, and under another SSRC until now.
    fn rename_voice(&mut self, leg: LegId, ssrc: u32) -> bool {
        let Some(talker) = self.talker_mut(leg) else { return false };
        if talker.phase == Phase::HandingOver || talker.request.ssrc == Some(ssrc) {
            return false;
        }
        talker.request.ssrc = Some(ssrc);
        self.announce_taken(leg);
        true
    }
}
