//! What can go wrong with a message, a request and a connection.

use std::fmt;

/// Why a message could not be read or written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The first octet is not 1.
    #[error("not Diameter: version {0}, expected 1")]
    Version(u8),
    /// The message is too short, too long, unaligned, or not as long as it says.
    #[error("a message cannot be {0} octets long")]
    Length(usize),
    /// An AVP is shorter than its header, or runs past what holds it.
    #[error("an AVP's length does not fit")]
    AvpLength,
    /// The AVP with this code is needed.
    #[error("AVP {0} is missing")]
    Missing(u32),
    /// The AVP with this code holds something that its type does not allow.
    #[error("AVP {0} has an invalid value")]
    Value(u32),
    /// The command with this code has no place here.
    #[error("command {0} was not expected")]
    Command(u32),
}

/// Why a request came to nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The server, or an agent on the way to it, said no.
    #[error("refused: {0}")]
    Refused(Refusal),
    /// The server may or may not have acted.
    #[error("no answer came in time")]
    TimedOut,
    /// If the request had already left, the server may have acted.
    #[error("the link is down")]
    LinkDown,
    /// The request was not sent.
    #[error("too many requests are waiting")]
    Busy,
    /// The request was not sent, and would never be.
    #[error("invalid request: {0}")]
    Invalid(&'static str),
    /// The server may or may not have acted.
    #[error("unreadable answer: {0}")]
    Malformed(#[from] Error),
}

/// The form that a refusal took.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// A Result-Code.
    Result(u32),
    /// An Experimental-Result-Code.
    Experimental(u32),
    /// The bits of TMGI-Allocation-Result.
    Allocation(u32),
    /// The bits of TMGI-Deallocation-Result.
    Deallocation(u32),
    /// The bits of MBMS-Bearer-Result.
    Bearer(u32),
}

const ALLOCATION: &[&str] =
    &["not authorised", "resources exceeded", "unknown TMGI", "too many TMGIs"];
const DEALLOCATION: &[&str] = &["not authorised", "unknown TMGI"];
const BEARER: &[&str] = &[
    "not authorised",
    "resources exceeded",
    "unknown TMGI",
    "TMGI not in use",
    "overlapping service area",
    "unknown flow",
    "QoS not authorised",
    "unknown service area",
    "service area not authorised",
    "invalid start time",
    "invalid AVP combination",
];

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, bits, causes) = match *self {
            Self::Result(code) => return write!(out, "Result-Code {code}"),
            Self::Experimental(code) => return write!(out, "Experimental-Result-Code {code}"),
            Self::Allocation(bits) => ("TMGI-Allocation-Result", bits, ALLOCATION),
            Self::Deallocation(bits) => ("TMGI-Deallocation-Result", bits, DEALLOCATION),
            Self::Bearer(bits) => ("MBMS-Bearer-Result", bits, BEARER),
        };
        write!(out, "{name} {bits:#x}")?;
        // Bit 0 is success.
        let mut given = causes.iter().zip(1..).filter(|(_, bit)| bits >> bit & 1 == 1);
        given.try_for_each(|(cause, _)| write!(out, ", {cause}"))
    }
}

/// Why a link is down.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// The connection could not be made, or broke.
    #[error("{0}")]
    Transport(String),
    /// The capabilities exchange failed with this Result-Code.
    #[error("capabilities refused with Result-Code {0}")]
    Capabilities(u32),
    /// The capabilities exchange or the watchdog went unanswered.
    #[error("the peer does not answer")]
    Silent,
    /// The peer sent a Disconnect-Peer-Request with this cause.
    #[error("the peer disconnected with cause {0}")]
    Disconnected(u32),
    /// The peer sent something after which the stream cannot be trusted.
    #[error("protocol error: {0}")]
    Protocol(#[from] Error),
    /// This end disconnected.
    #[error("shut down")]
    Shutdown,
}
