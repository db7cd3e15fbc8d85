//! The coded values that floor control fields hold.

use std::fmt;
use std::ops::BitOr;

/// Defines a number with named values. Any other number is kept as it came.
macro_rules! code {
    ($(#[$doc:meta])* $name:ident { $($constant:ident = $value:literal, $text:literal;)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(pub u16);

        impl $name {
            $(#[doc = $text] pub const $constant: Self = Self($value);)*

            /// What the value means, in a few words.
            pub fn meaning(self) -> &'static str {
                match self.0 {
                    $($value => $text,)*
                    _ => "unknown",
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{} ({})", self.0, self.meaning())
            }
        }
    };
}

code! {
    /// The Reject Cause of a Floor Deny (8.2.6.2).
    DenyCause {
        FLOOR_TAKEN = 1, "another client has the floor";
        INTERNAL_ERROR = 2, "internal server error";
        ONLY_ONE_PARTICIPANT = 3, "only one participant";
        RETRY_AFTER = 4, "retry-after time not over";
        RECEIVE_ONLY = 5, "receive only";
        NO_RESOURCES = 6, "no resources";
        QUEUE_FULL = 7, "queue full";
        OTHER = 255, "other reason";
    }
}

code! {
    /// The Reject Cause of a Floor Revoke (8.2.10.2).
    RevokeCause {
        ONLY_ONE_PARTICIPANT = 1, "only one participant";
        BURST_TOO_LONG = 2, "burst too long";
        NO_PERMISSION = 3, "no permission to send";
        PRE_EMPTED = 4, "pre-empted";
        NO_RESOURCES = 6, "no resources";
        BY_ANOTHER_CLIENT = 7, "revoked by another client";
        OTHER = 255, "other reason";
    }
}

code! {
    /// Who sent a Floor Ack.
    Source {
        PARTICIPANT = 0, "floor participant";
        PARTICIPATING = 1, "participating function";
        CONTROLLING = 2, "controlling function";
        NON_CONTROLLING = 3, "non-controlling function";
    }
}

code! {
    /// What a Queued Floor Requests message is for.
    CancelPurpose {
        REQUEST = 0, "cancel request";
        RESULT = 1, "cancel result";
        NOTIFICATION = 2, "cancel notification";
    }
}

code! {
    /// How a request to cancel queued floor requests ended.
    CancelResult {
        REMOVED = 0, "removed";
        NOT_AUTHORISED = 1, "not authorised";
        QUEUE_EMPTY = 2, "queue empty";
        NONE_QUEUED = 3, "none of the users is queued";
        SOME_QUEUED = 5, "only some of the users were queued";
    }
}

/// A place in the queue, counted from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct QueuePosition(pub u8);

impl QueuePosition {
    /// The last place that has a number.
    pub const LAST: Self = Self(253);
    /// The client has no request in the queue.
    pub const NOT_QUEUED: Self = Self(254);
    /// The client is queued, at a place unknown or withheld.
    pub const UNKNOWN: Self = Self(255);
}

impl fmt::Display for QueuePosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NOT_QUEUED => f.write_str("254 (not queued)"),
            Self::UNKNOWN => f.write_str("255 (unknown)"),
            Self(position) => position.fmt(f),
        }
    }
}

/// The Floor Indicator bit map (8.2.3.15).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Indicator(pub u16);

macro_rules! indicator_bits {
    ($($constant:ident = $mask:literal, $text:literal;)*) => {
        impl Indicator {
            $(#[doc = $text] pub const $constant: Self = Self($mask);)*
            const NAMED: &[(Self, &str)] = &[$((Self::$constant, $text),)*];
        }
    };
}

indicator_bits! {
    NORMAL = 0x8000, "normal";
    BROADCAST = 0x4000, "broadcast";
    SYSTEM = 0x2000, "system";
    EMERGENCY = 0x1000, "emergency";
    IMMINENT_PERIL = 0x0800, "imminent peril";
    QUEUEING = 0x0400, "queueing supported";
    DUAL_FLOOR = 0x0200, "dual floor";
    TEMPORARY_GROUP = 0x0100, "temporary group";
    MULTI_TALKER = 0x0080, "multi-talker";
}

impl Indicator {
    /// Whether every bit of `other` is set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Indicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for Indicator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let set = Self::NAMED.iter().filter(|(bit, _)| self.contains(*bit));
        let names: Vec<&str> = set.map(|&(_, name)| name).collect();
        write!(f, "{:#06x} ({})", self.0, names.join(", "))
    }
}

/// The route of a request through non-controlling functions (8.2.3.13).
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct TrackInfo {
    /// Whether the participant at the far end can queue.
    pub queueing: bool,
    /// The participant's type, as its home system names it.
    pub participant_type: String,
    /// One reference for each function passed, the nearest last.
    pub references: Vec<u32>,
}
