//! What the packets show of whether a path works.
//!
//! TC stands behind XDP, and the sockets behind both. Each notes here what it had to do for the one
//! before it, and the daemon names the data plane from that.

use crate::{Long, MILLISECOND, Word, is_worth_retrying};

/// So many voice packets must pass a path by before it is said not to receive.
pub const MOST_MISSED: u64 = 10;
/// Longer than the gaps in a burst, so that one talker's packets cannot hide that another's are missed.
pub const QUIET: u64 = 250 * MILLISECOND;
/// The longest that a CPU leaves its copies to TC before it tries XDP again.
pub const LONGEST_PAUSE: u64 = 1000 * MILLISECOND;
/// A failure is forgotten after this long if its CPU has sent nothing since, and another has.
const MEMORY: u64 = 10_000 * MILLISECOND;
/// A ring that has taken nothing for this long is stuck, and not merely full.
const STUCK: u64 = 200 * MILLISECOND;
/// The tracepoint has failed when so many turns in a row went unanswered, over so long a time. A
/// baton's takeover leaves one unanswered too.
const UNANSWERED: (u64, u64) = (10, 400 * MILLISECOND);

/// The two ways to run in the kernel. The numbers index the counters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Hook {
    /// Native XDP.
    Xdp = 0,
    /// Traffic control.
    Tc = 1,
}

/// Why XDP could not send: the `errno` that a driver gave, or one of the constants.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cause(pub u32);

impl Cause {
    /// The kernel made fewer copies than were asked for.
    pub const NOT_COPIED: Self = Self(1 << 16);
    /// The driver's ring is stuck.
    pub const STUCK: Self = Self(2 << 16);
    /// The tracepoint does not say what the driver took.
    pub const UNANSWERED: Self = Self(3 << 16);
}

/// How the kernel programs are doing on one link. Nothing is written here while all is well.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Health {
    /// When XDP last failed to send; 0 if it has sent since.
    pub failed_at: Long,
    /// That failure's [`Cause`].
    pub cause: Word,
    /// The CPU that it happened on.
    pub cpu: Word,
    /// Voice that TC received and XDP did not.
    pub missed_by_xdp: Misses,
    /// Voice that the sockets received and neither program did.
    pub missed_by_kernel: Misses,
}

impl Health {
    /// Notes that XDP could not send, and returns whether that is news.
    #[inline(always)]
    pub fn fail(&self, cause: Cause, cpu: u32, now: u64) -> bool {
        let is_news = self.failed_at.get() == 0;
        self.cause.set(cause.0);
        self.cpu.set(cpu);
        self.failed_at.set(now);
        is_news
    }

    /// Notes that XDP has sent, and returns whether that ends a failure.
    #[inline(always)]
    pub fn succeed(&self, cpu: u32, now: u64) -> bool {
        let at = self.failed_at.get();
        let is_over = at != 0 && (self.cpu.get() == cpu || now > at + MEMORY);
        if is_over {
            self.failed_at.set(0);
        }
        is_over
    }
}

/// How many packets have passed a path by since it last had the voice to itself. CPUs may race on
/// it, and lose a count.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Misses {
    count: Long,
    latest: Long,
}

impl Misses {
    /// Whether the path does not receive.
    #[inline(always)]
    pub fn are_too_many(&self) -> bool {
        self.count.get() >= MOST_MISSED
    }

    /// Counts one, and returns whether that made them too many.
    #[inline(always)]
    pub fn add(&self, now: u64) -> bool {
        // Every CPU reads this line of the cache, so it is written seldom.
        if now > self.latest.get() + QUIET / 16 {
            self.latest.set(now);
        }
        let count = self.count.get();
        if count < MOST_MISSED {
            self.count.set(count + 1);
        }
        count == MOST_MISSED - 1
    }

    /// Notes that the path has received, and returns whether that ends their being too many.
    #[inline(always)]
    pub fn clear(&self, now: u64) -> bool {
        let count = self.count.get();
        let is_over = count != 0 && now > self.latest.get() + QUIET;
        if is_over {
            self.count.set(0);
        }
        is_over && count >= MOST_MISSED
    }
}

/// What one CPU knows of sending on one link. A driver has a ring for each CPU, or none for some.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Ring {
    /// By [`Hook`].
    pub stalls: [Stall; 2],
    failing_since: u64,
    paused_until: u64,
    unanswered_since: u64,
    unanswered_turns: u64,
}

impl Ring {
    /// Whether XDP has failed, and not sent since.
    #[inline(always)]
    pub fn is_failing(&self) -> bool {
        self.failing_since != 0
    }

    /// Whether copies are left to TC without trying XDP.
    #[inline(always)]
    pub fn is_paused(&self, now: u64) -> bool {
        now <= self.paused_until
    }

    /// Pauses XDP for as long as it has been failing, so one failure costs it one turn.
    #[inline(always)]
    pub fn fail(&mut self, now: u64) {
        if self.failing_since == 0 {
            self.failing_since = now;
        }
        self.paused_until = now + now.saturating_sub(self.failing_since).min(LONGEST_PAUSE);
    }

    /// Notes a turn whose copies XDP has sent.
    #[inline(always)]
    pub fn succeed(&mut self) {
        self.failing_since = 0;
    }

    /// Notes a turn that the tracepoint answered.
    #[inline(always)]
    pub fn note_answer(&mut self) {
        self.unanswered_turns = 0;
    }

    /// Notes one that it did not, and returns whether it has failed.
    #[inline(always)]
    pub fn note_silence(&mut self, now: u64) -> bool {
        if self.unanswered_turns == 0 {
            self.unanswered_since = now;
        }
        self.unanswered_turns += 1;
        self.unanswered_turns >= UNANSWERED.0 && now >= self.unanswered_since + UNANSWERED.1
    }
}

/// The time during which a ring or a queue has refused copies and taken none.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Stall {
    since: u64,
    latest: u64,
}

impl Stall {
    /// Notes that it took a copy.
    #[inline(always)]
    pub fn end(&mut self) {
        self.latest = 0;
    }

    /// Notes that it refused copies of a packet that came at `arrival`. Returns whether to offer
    /// them again.
    #[inline(always)]
    pub fn prolong(&mut self, arrival: u64, now: u64) -> bool {
        // A stall that this CPU saw long ago says nothing of the ring now.
        if self.latest == 0 || now > self.latest + 2 * LONGEST_PAUSE {
            self.since = now;
        }
        self.latest = now;
        is_worth_retrying(now.saturating_sub(arrival), now.saturating_sub(self.since))
    }

    /// Whether it has lasted too long to be put down to load.
    #[inline(always)]
    pub fn is_stuck(&self) -> bool {
        self.latest > self.since + STUCK
    }
}
