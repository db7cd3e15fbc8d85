//! Which SSRC each member's voice has, for Floor Granted and Floor Taken to name.

use super::Floor;
use crate::LegId;

/// What is known of the SSRC of a member's voice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Source {
    /// The one that it declared, or one of ours in its place if that was in use.
    agreed: Option<u32>,
}

impl Floor {
    /// The SSRC that a grant to a member names.
    pub fn voice_ssrc(&self, leg: LegId) -> Option<u32> {
        let source = self.members.get(&leg)?.source;
        Some(source.agreed.unwrap_or_else(|| self.spare_ssrc(leg)))
    }

    /// Takes up the SSRC that a member's profile declares, which is new or has changed.
    pub(super) fn agree_on_ssrc(&mut self, leg: LegId) {
        self.free_ssrc(leg);
        let declared = self.members[&leg].profile.ssrc;
        let agreed =
            declared.map(|own| if self.is_in_use(own) { self.spare_ssrc(leg) } else { own });
        self.agreed_ssrcs.extend(agreed);
        self.members.entry(leg).and_modify(|member| member.source = Source { agreed });
    }

    pub(super) fn free_ssrc(&mut self, leg: LegId) {
        if let Some(agreed) = self.members.get(&leg).and_then(|member| member.source.agreed) {
            self.agreed_ssrcs.remove(&agreed);
        }
    }

    fn is_in_use(&self, ssrc: u32) -> bool {
        ssrc == self.ssrc || self.agreed_ssrcs.contains(&ssrc)
    }

    /// One of ours, which is the same after a restart.
    fn spare_ssrc(&self, leg: LegId) -> u32 {
        let number = (leg.0 ^ leg.0 >> 21) as u32;
        let mut ssrc = self.ssrc ^ number.wrapping_add(1).wrapping_mul(0x85eb_ca6b);
        while ssrc == 0 || self.is_in_use(ssrc) {
            ssrc = ssrc.wrapping_add(1);
        }
        ssrc
    }
}
