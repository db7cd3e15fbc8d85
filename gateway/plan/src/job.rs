//! Packets on their way: to listeners, or to the daemon.

use bytemuck::{Pod, Zeroable};

use crate::tables::{Channel, Source};

/// The largest UDP payload that the kernel programs copy: a full Ethernet frame's. Larger ones
/// take the daemon's sockets.
pub const MAX_PAYLOAD: usize = 1472;

/// A payload, with room to pad it to whole words for summing.
pub type Payload = [u8; MAX_PAYLOAD + 8];

/// Who gets a packet. The numbers are stored in gates and envelopes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Audience {
    /// Every listener of the call but [`Envelope::leg`].
    Everyone = 0,
    /// Of those, the ones who hear the overriding talker.
    OfOverriding = 1,
    /// Of those, the ones who hear the overridden talker.
    OfOverridden = 2,
    /// [`Envelope::leg`] alone, listening or not.
    Only = 3,
}

/// All that is needed, beside the plan, to deliver a payload.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Envelope {
    /// When it arrived.
    pub at: u64,
    /// The id of `leg`, in case its record is reused while the packet waits.
    pub leg_id: u64,
    /// The leg that the audience leaves out, or consists of.
    pub leg: u32,
    /// The call.
    pub call: u32,
    /// Its tag.
    pub tag: u32,
    /// Differs from one burst to the next.
    pub burst: u32,
    /// The RTP clock of the payload, in hertz.
    pub clock_rate: u32,
    /// The payload's length.
    pub len: u32,
    /// Its ones' complement sum.
    pub sum: u32,
    /// A [`Channel`].
    pub channel: u8,
    /// An [`Audience`].
    pub audience: u8,
    /// The IP traffic class.
    pub tos: u8,
    /// For voice, a [`Content`](crate::rewrite::Content). For a floor message, its
    /// [form](crate::notice).
    pub content: u8,
}

impl Envelope {
    /// The channel it is sent on.
    #[inline(always)]
    pub fn channel(&self) -> Channel {
        if self.channel == Channel::Voice as u8 { Channel::Voice } else { Channel::Floor }
    }
}

/// A packet to be copied.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Job {
    /// Who gets it.
    pub envelope: Envelope,
    /// What they get.
    pub payload: Payload,
}

/// A job, and the seats of one row that it is for. Only the used part of the payload is passed on.
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Portion {
    /// The seats.
    pub seats: u64,
    /// The row; 0 stands for the job's whole audience.
    pub row: u64,
    /// The job.
    pub job: Job,
}

/// What the daemon is told of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum News {
    /// A floor datagram, which follows.
    Floor = 0,
    /// An RTCP datagram, which follows.
    Rtcp = 1,
    /// The first packet of a burst, or the first with a new SSRC.
    VoiceBegan = 2,
    /// A later packet or a keep-alive, from an address that the leg has yet to latch to.
    VoiceMoved = 3,
    /// Voice at a closed gate.
    StrayVoice = 4,
    /// A request denied because the floor is taken.
    DeniedTaken = 5,
    /// A request denied because the leg may not talk.
    DeniedReceiveOnly = 6,
    /// A telephone event from a leg with a talk key, which follows.
    Dtmf = 7,
}

impl News {
    /// The news with this number.
    pub fn from_number(number: u8) -> Option<Self> {
        use News::*;
        let all =
            [Floor, Rtcp, VoiceBegan, VoiceMoved, StrayVoice, DeniedTaken, DeniedReceiveOnly, Dtmf];
        all.into_iter().find(|&news| news as u8 == number)
    }

    /// Whether the datagram goes with it.
    #[inline(always)]
    pub fn has_datagram(self) -> bool {
        matches!(self, Self::Floor | Self::Rtcp | Self::Dtmf)
    }
}

/// News of a leg, for the daemon.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Report {
    /// When the packet arrived.
    pub at: u64,
    /// The leg's id.
    pub leg_id: u64,
    /// Where it came from, and the port it went to.
    pub source: Source,
    /// A [`News`].
    pub news: u8,
    /// 0, unless the leg has yet to latch on this channel: then one of the constants below.
    pub unlatched: u8,
    /// Fills the record to whole words.
    pub spare: u16,
}

impl Report {
    /// Voice, or a datagram that the daemon is given to judge.
    pub const LATCHES: u8 = 1;
    /// RTP with no voice in it, such as holds a NAT open (RFC 6263, 4).
    pub const KEEPS_ALIVE: u8 = 2;
    /// A telephone event.
    pub const DOES_NOT_LATCH: u8 = 3;
}
