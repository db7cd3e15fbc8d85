//! What the daemon shares with the kernel's pump, which copies queued packets a row at a time.
//! `docs/architecture.md` explains the mechanism.

use crate::headers::Stencil;
use crate::job::Portion;
use crate::tables::{MAX_LINKS, SEATS};
use crate::{Long, MILLISECOND, at, put};

/// The most lanes that a gateway has. With more batons in one poll than XDP's bulk queue holds, the
/// kernel would send some round before their copies had left.
pub const MAX_LANES: usize = 16;
/// The index of the broadcast map that makes no copies.
pub const IDLE_FAN: u32 = (MAX_LINKS * SEATS) as u32;
/// That of the one that makes none either, and sends a clone round before the frame itself.
pub const CLONING_FAN: u32 = IDLE_FAN + 1;
/// The MTU of the pump's veth pair: room for the largest payload behind the longest headers.
pub const PUMP_MTU: u32 = 1600;
/// How many packets wait in one lane.
pub const LANE_DEPTH: usize = 1024;
/// A baton that has not moved for this long is taken to be lost.
pub const BATON_LIFETIME: u64 = 100 * MILLISECOND;
/// The length of the header that marks a pump frame.
pub const TOKEN_LEN: usize = 14;

/// IEEE 802's first local experimental type. Such frames never leave the pump's own veth pair.
const ETHER_TYPE: u16 = 0x88b5;

/// The part of a lane that any CPU, and the daemon, may touch.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Door {
    /// When the holder of the lane last took a turn; 0 if nobody holds it.
    pub baton: Long,
    /// Set after a job is queued, and cleared before the queue is read.
    pub knocked: Long,
    /// When the job in hand arrived, or 0. All that came before it have been sent.
    pub in_hand: Long,
    /// Keeps each door in a cache line of its own.
    pub spare: [Long; 5],
}

/// The part of a lane that only the holder of its baton touches.
#[derive(Debug)]
#[repr(C)]
pub struct Lane {
    /// The baton of this turn.
    pub baton: u64,
    /// The seats of this turn for which no copy has been addressed yet.
    pub offered: u64,
    /// The seats of this turn whose copies must be made again.
    pub refused: u64,
    /// The seats that are left for a later turn.
    pub deferred: u64,
    /// How many copies of this turn XDP has given the driver, with no answer heard.
    pub unconfirmed: u64,
    /// How many copies of this turn the driver took.
    pub taken: u32,
    /// How many are lost, and cannot be made again.
    pub failed: u32,
    /// The headers of this turn.
    pub stencil: Stencil,
    /// The job and the row in hand; its row is 0 between jobs.
    pub portion: Portion,
}

/// What a pump frame has in place of an Ethernet header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Token {
    /// The lane that the frame drives.
    pub lane: u32,
    /// The baton that it holds; 0 for a knock, which asks for the baton.
    pub baton: u64,
}

impl Token {
    /// The header.
    #[inline(always)]
    pub fn encode(self) -> [u8; TOKEN_LEN] {
        let mut bytes = [0; TOKEN_LEN];
        put::<0, 8, _>(&mut bytes, self.baton.to_ne_bytes());
        put::<8, 4, _>(&mut bytes, self.lane.to_ne_bytes());
        put::<12, 2, _>(&mut bytes, ETHER_TYPE.to_be_bytes());
        bytes
    }

    /// Reads a header; `None` if the frame is not the pump's.
    #[inline(always)]
    pub fn decode(bytes: &[u8; TOKEN_LEN]) -> Option<Self> {
        (u16::from_be_bytes(at::<12, 2, _>(bytes)) == ETHER_TYPE).then(|| Self {
            baton: u64::from_ne_bytes(at::<0, 8, _>(bytes)),
            lane: u32::from_ne_bytes(at::<8, 4, _>(bytes)),
        })
    }
}

/// The index, among the broadcast maps, of the one that makes `copies` copies for `link`.
#[inline(always)]
pub fn fan_index(link: u32, copies: u32) -> u32 {
    link * SEATS as u32 + copies.max(1) - 1
}
