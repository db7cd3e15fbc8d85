//! How the benchmark marks its voice. Its kernel programs include this file too.

/// Where the mark is in the UDP payload: right behind the RTP header.
pub const OFFSET: usize = 12;
pub const MAGIC: u32 = 0xf100_ca57;
/// A listener's number is its port, less this.
pub const FIRST_PORT: u16 = 10_000;
/// Each load thread's packets are counted apart.
pub const TEAMS: usize = 2;
/// The most packets that one contender has timed.
pub const SAMPLES: usize = 1 << 16;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Mark {
    pub magic: u32,
    pub team: u16,
    pub sample: u16,
    /// On the monotonic clock; 0 if the packet is not timed.
    pub sent_at: u64,
}
