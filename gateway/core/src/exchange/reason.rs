//! Why a request was refused, or a session released.

use crate::Error;
use crate::directory::Right;

/// A reason. Where TS 24.379 has a warning for it (table 4.4.2-2), the text is that one.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's text says it")]
pub enum Reason {
    #[error("user unknown to the participating function")]
    UnknownUser,
    #[error("function not allowed due to the user being disabled")]
    UserDisabled,
    #[error("group document does not exist")]
    UnknownGroup,
    #[error("group is disabled")]
    GroupDisabled,
    #[error("user is not part of the MCPTT group")]
    NotMember,
    #[error("user is not affiliated to this group")]
    NotAffiliated,
    #[error("the group identity indicated in the request is a prearranged group")]
    IsPrearranged,
    #[error("the group identity indicated in the request is a chat group")]
    IsChat,
    #[error("user is not authorised to initiate the group call")]
    MayNotInitiate,
    #[error("too many simultaneous affiliations")]
    TooManyAffiliations,
    #[error("maximum simultaneous MCPTT group calls reached")]
    TooManyCalls,
    #[error("too many participants")]
    TooManyParticipants,
    #[error("{}", lack(*.0))]
    Lacks(Right),
    #[error("user not authorised to call this particular user")]
    NotListed,
    #[error("unable to determine called party")]
    UnknownCallee,
    #[error("function not allowed due to the group not allowing {0}")]
    GroupForbids(&'static str),
    #[error("user declined the call invitation")]
    Declined,
    #[error("group call abandoned due to required group members not part of the group session")]
    RequiredMissing,
    #[error("too few group members answered")]
    TooFewAnswers,
    #[error("the user is busy")]
    Busy,
    #[error("the user cannot be reached")]
    Unreachable,
    #[error("the call is over")]
    NoSuchCall,
    #[error("{0}")]
    Media(String),
    #[error("{0}")]
    Invalid(String),
    #[error("the server is at its limit")]
    Overloaded,
    #[error("nobody talked for the hang time")]
    HangTime,
    #[error("the call reached its maximum duration")]
    MaxDuration,
    #[error("no other participant is left")]
    Alone,
    #[error("the broadcast is over")]
    BroadcastOver,
    #[error("the user joined again")]
    Replaced,
    #[error("the user left")]
    Left,
    #[error("removed by the operator")]
    Removed,
    #[error("the server at {0} controls this")]
    Elsewhere(std::net::IpAddr),
    #[error("the call leads back to this system, or through too many")]
    Loop,
    #[error("{text}")]
    Partner { status: u16, text: String },
}

impl From<Error> for Reason {
    fn from(error: Error) -> Self {
        match error {
            Error::Limit { .. } | Error::Host(_) => Self::Overloaded,
            Error::NotFound { .. } => Self::NoSuchCall,
            Error::Invalid { .. } | Error::Conflict(_) => Self::Media(error.to_string()),
        }
    }
}

fn lack(right: Right) -> &'static str {
    match right {
        Right::PrivateCall => "user not authorised to make private calls",
        Right::AutomaticAnswer => {
            "user not authorised to make private call with automatic commencement"
        }
        Right::ManualAnswer => "user not authorised to make private call with manual commencement",
        Right::ReceivePrivateCall => "user not authorised to be called in private call",
        Right::ForceAnswer => "not authorised to force auto answer",
        _ => "function not allowed due to user authorisation",
    }
}
