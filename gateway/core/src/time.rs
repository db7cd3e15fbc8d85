//! Time as the core sees it.

use std::ops::Add;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Nanoseconds on the caller's monotonic clock. In the daemon that is `CLOCK_MONOTONIC`, which the
/// kernel programs read too.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time(pub u64);

impl Time {
    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

/// Milliseconds since the Unix epoch. Unlike a [`Time`], it means the same after a reboot and on
/// another host, so it is what records hold.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
)]
pub struct Stamp(pub u64);

impl Stamp {
    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Stamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// Ties the two together. It is read once, so that setting the host's clock moves no deadline.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Clock {
    /// When the monotonic clock was at zero.
    pub origin: Stamp,
}

impl Clock {
    /// The stamp of a time.
    pub fn stamp(self, time: Time) -> Stamp {
        self.origin + time.since(Time::default())
    }

    /// The time of a stamp, or zero if that was before the clock began.
    pub fn time(self, stamp: Stamp) -> Time {
        Time::default() + stamp.since(self.origin)
    }
}
