//! The status and the Warning for each way of saying no (TS 24.379, 4.4).

use std::fmt::Display;
use std::net::IpAddr;

use floorcast_core::directory::Right;
use floorcast_core::exchange::{Attempt, Reason, Target};

use crate::body::Fault;
use crate::message::quoted;
use crate::{Message, Reply};

#[derive(Debug)]
pub struct Refusal {
    status: u16,
    warning: Option<String>,
    headers: Vec<(&'static str, String)>,
    /// The post of the cluster to ask instead.
    post: Option<IpAddr>,
}

impl Refusal {
    pub fn bare(status: u16) -> Self {
        Self { status, warning: None, headers: Vec::new(), post: None }
    }

    pub fn new(status: u16, warning: impl Display) -> Self {
        Self { warning: Some(warning.to_string()), ..Self::bare(status) }
    }

    pub fn with(mut self, name: &'static str, value: impl Display) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// Why a call cannot be made. The limit on calls has a number of its own for private ones.
    pub fn of_call(reason: Reason, attempt: &Attempt) -> Self {
        match (reason, &attempt.target) {
            (Reason::TooManyCalls, Target::User(..)) => {
                Self::new(486, "124 maximum number of private calls reached")
            }
            (reason, _) => reason.into(),
        }
    }

    pub fn is_of_media(&self) -> bool {
        self.status == 488
    }

    pub fn response(self, reply: &Reply) -> Message {
        let contact = self.post.map(|post| {
            let mut listener = reply.back.from;
            listener.address.set_ip(post);
            format!("<{}>", listener.uri("mcptt"))
        });
        let response =
            warn(reply.status(self.status), reply, self.warning).with_any("Contact", contact);
        self.headers
            .into_iter()
            .fold(response, |response, (name, value)| response.with(name, value))
    }
}

pub fn warn(response: Message, reply: &Reply, text: Option<impl Display>) -> Message {
    response.with_any(
        "Warning",
        text.map(|own| format!("399 {} {}", reply.back.from.address, quoted(own))),
    )
}

/// The text of a reason, after its number if the standard has one.
pub fn worded(reason: &Reason) -> String {
    codes(reason).1.map_or_else(|| reason.to_string(), |code| format!("{code} {reason}"))
}

fn codes(reason: &Reason) -> (u16, Option<u16>) {
    use Reason::*;
    let (status, code) = match reason {
        TooManyAffiliations => (486, 102),
        TooManyCalls => (486, 103),
        Lacks(Right::PrivateCall) => (403, 107),
        Declined => (480, 110),
        RequiredMissing => (480, 112),
        UnknownGroup => (404, 113),
        GroupDisabled => (403, 115),
        NotMember => (403, 116),
        IsPrearranged => (404, 117),
        IsChat => (404, 118),
        MayNotInitiate => (403, 119),
        NotAffiliated => (403, 120),
        TooManyParticipants => (486, 122),
        Lacks(Right::AutomaticAnswer) => (403, 125),
        Lacks(Right::ManualAnswer) => (403, 126),
        Lacks(Right::ReceivePrivateCall) => (403, 127),
        UnknownUser => (404, 141),
        Lacks(Right::ForceAnswer) => (403, 143),
        NotListed => (403, 144),
        UnknownCallee => (404, 145),
        UserDisabled | Lacks(_) | GroupForbids(_) => (403, 100),
        Invalid(_) => return (403, None),
        NoSuchCall => return (404, None),
        Loop => return (482, None),
        Partner { status, .. } => return (*status, None),
        Busy => return (486, None),
        Replaced | Left => return (487, None),
        Media(_) => return (488, None),
        Elsewhere(_) => return (302, None),
        Overloaded => return (503, None),
        TooFewAnswers | Unreachable | HangTime | MaxDuration | Alone | BroadcastOver | Removed => {
            return (480, None);
        }
    };
    (status, Some(code))
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        let refusal = Self::new(codes(&reason).0, worded(&reason));
        match reason {
            Reason::Overloaded => refusal.with("Retry-After", 1),
            Reason::Elsewhere(post) => Self { post: Some(post), ..refusal },
            _ => refusal,
        }
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Malformed(why) => Self::new(400, why),
            Fault::Unacceptable(why) => Self::new(488, why),
            Fault::Encrypted => Self::new(403, format_args!("140 {fault}")),
        }
    }
}
