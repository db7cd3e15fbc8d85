//! The timers of one call's floor.

use crate::LegId;

/// Every timer, with its name in TS 24.380, 11.1.3, where it has one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Timer {
    /// T1, or T11 for an overriding talker.
    EndOfMedia(LegId),
    /// T2, or T12 for an overriding talker.
    StopTalking(LegId),
    /// T3.
    Grace(LegId),
    /// T4.
    Inactivity,
    /// T7.
    IdleRepeat,
    /// T8.
    RevokeRepeat(LegId),
    /// T20.
    GrantedRepeat(LegId),
    /// The talker is told how much time is left.
    Warning(LegId),
    /// The next in the queue has waited long enough for this talker's last packets.
    Handover(LegId),
    /// While it runs, voice from a former talker is no offence.
    Tail(LegId),
    /// While it runs, a talker who overran the limit is denied.
    RetryAfter(LegId),
    /// The longest wait in the queue.
    QueueWait(LegId),
    /// A relay's next heartbeat.
    Beat,
    /// A trunk has been silent for too long.
    TrunkSilence(LegId),
    /// A user behind a trunk may be forgotten.
    GuestStay(LegId),
}
