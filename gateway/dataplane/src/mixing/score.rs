//! What the arbiter tells the mixer of a call: who talks, and who needs what.

use floorcast_audio::Codec;
use floorcast_audio::amr::Packing;
use floorcast_core::LegId;
use floorcast_core::coding::Coding;
use floorcast_plan::mix::Blend;

/// The most talkers in a call's mixes. Those who were granted later wait for a place.
pub const MOST_TALKERS: usize = 8;

/// What a listener with one stream needs. All who need the same share a mix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    pub blend: Blend,
    pub codec: Codec,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Talker {
    pub id: LegId,
    /// Its record.
    pub index: u32,
    pub coding: Coding,
    /// That of its gate.
    pub audience: u8,
    /// What it needs as a listener, if it gets one stream.
    pub need: Option<Need>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Score {
    /// The call's record.
    pub call: u32,
    pub coding: Coding,
    pub talkers: Vec<Talker>,
    /// Of those who do not talk.
    pub needs: Vec<Need>,
}

/// The index of a codec among a row's `streams`.
pub fn kind(codec: Codec) -> usize {
    match codec {
        Codec::Pcmu => 0,
        Codec::Pcma => 1,
        Codec::AmrWb { packing: Packing::BandwidthEfficient, .. } => 2,
        Codec::AmrWb { packing: Packing::OctetAligned, .. } => 3,
    }
}

impl Score {
    /// Whether listeners in the call's own codec get mixes, in place of a talker's packets.
    pub fn is_crowded(&self) -> bool {
        self.talkers.len() > 1
    }

    /// Each mix that is to be made, with the talker that it is for.
    pub fn mixes(&self) -> impl Iterator<Item = (Need, Option<&Talker>)> {
        let shared = self.needs.iter().map(|&need| (need, None));
        let own = self.talkers.iter().filter_map(|talker| Some((talker.need?, Some(talker))));
        shared.chain(own).filter(|(need, listener)| {
            let is_heard = |talker: &Talker| {
                need.blend.has(talker.audience) && listener.is_none_or(|own| own.id != talker.id)
            };
            let is_foreign = !self.coding.codec.is_within(need.codec);
            (self.is_crowded() || is_foreign) && self.talkers.iter().any(is_heard)
        })
    }

    /// Those whose voice is transcoded into the call's codec.
    pub fn foreigners(&self) -> impl Iterator<Item = &Talker> {
        self.talkers.iter().filter(|talker| !talker.coding.codec.is_within(self.coding.codec))
    }

    /// How many streams it has encoded, at most.
    pub fn cost(&self) -> usize {
        self.mixes().count() + self.foreigners().count()
    }
}
