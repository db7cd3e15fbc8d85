//! Floor control messages: RTCP APP packets named `MCPT` (TS 24.380, 8.2).

mod clients;
mod field;
mod values;

pub use clients::shows_release_13;
pub use field::Field;
pub use values::{
    CancelPurpose, CancelResult, DenyCause, Indicator, QueuePosition, RevokeCause, Source,
    TrackInfo,
};

use crate::Error;
use crate::rtcp::{self, App, AppWriter};

/// The RTCP APP name of floor control.
pub const NAME: [u8; 4] = *b"MCPT";

const ACK_WANTED: u8 = 0x10;

/// The message types of table 8.2.2.1-1, numbered by subtype.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "`Kind::name` gives each its name in the specification")]
pub enum Kind {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    RevokeRequest = 7,
    QueuePositionRequest = 8,
    QueuePositionInfo = 9,
    Ack = 10,
    MediaFlowControl = 11,
    QueuedRequests = 14,
    ReleaseMultiTalker = 15,
}

impl Kind {
    /// Every message type.
    pub const ALL: [Self; 14] = [
        Self::Request,
        Self::Granted,
        Self::Taken,
        Self::Deny,
        Self::Release,
        Self::Idle,
        Self::Revoke,
        Self::RevokeRequest,
        Self::QueuePositionRequest,
        Self::QueuePositionInfo,
        Self::Ack,
        Self::MediaFlowControl,
        Self::QueuedRequests,
        Self::ReleaseMultiTalker,
    ];

    /// The type with this subtype, acknowledgement bit cleared.
    pub fn from_subtype(subtype: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&kind| kind as u8 == subtype)
    }

    /// Whether the sender may ask for a Floor Ack.
    pub fn has_ack_form(self) -> bool {
        !matches!(
            self,
            Self::Request
                | Self::Revoke
                | Self::RevokeRequest
                | Self::QueuePositionRequest
                | Self::Ack
                | Self::ReleaseMultiTalker
        )
    }

    /// The name in the specification.
    pub fn name(self) -> &'static str {
        match self {
            Self::Request => "Floor Request",
            Self::Granted => "Floor Granted",
            Self::Taken => "Floor Taken",
            Self::Deny => "Floor Deny",
            Self::Release => "Floor Release",
            Self::Idle => "Floor Idle",
            Self::Revoke => "Floor Revoke",
            Self::RevokeRequest => "Floor Revoke Request",
            Self::QueuePositionRequest => "Floor Queue Position Request",
            Self::QueuePositionInfo => "Floor Queue Position Info",
            Self::Ack => "Floor Ack",
            Self::MediaFlowControl => "Unicast Media Flow Control",
            Self::QueuedRequests => "Queued Floor Requests",
            Self::ReleaseMultiTalker => "Floor Release Multi Talker",
        }
    }
}

/// One floor control message.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Message {
    /// The message type.
    pub kind: Kind,
    /// Whether the sender asks for a Floor Ack. Not sent on types that have no such form.
    pub ack_wanted: bool,
    /// The sender's SSRC.
    pub ssrc: u32,
    /// The fields, in wire order.
    pub fields: Vec<Field>,
}

/// Reads every floor message of a datagram and passes over other RTCP.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Result<Message, Error>> {
    rtcp::packets(datagram).filter_map(|packet| {
        match packet.map_or_else(|error| Some(Err(error)), rtcp::Packet::app)? {
            Ok(app) => (app.name == NAME).then(|| Message::read(app)),
            Err(error) => Some(Err(error)),
        }
    })
}

/// Defines methods that give the value of the first field of one kind.
macro_rules! accessors {
    ($($name:ident -> $output:ty: $pattern:pat => $value:expr;)*) => {$(
        #[doc = concat!("The first `", stringify!($pattern), "`, if there is one.")]
        pub fn $name(&self) -> Option<$output> {
            for field in &self.fields {
                if let $pattern = field {
                    return Some($value);
                }
            }
            None
        }
    )*};
}

impl Message {
    /// A message with no fields.
    pub fn new(kind: Kind, ssrc: u32) -> Self {
        Self { kind, ack_wanted: false, ssrc, fields: Vec::new() }
    }

    /// Adds a field, or nothing for `None`.
    #[must_use]
    pub fn with(mut self, field: impl Into<Option<Field>>) -> Self {
        self.fields.extend(field.into());
        self
    }

    /// Sets whether a Floor Ack is asked for.
    #[must_use]
    pub fn wanting_ack(mut self, wanted: bool) -> Self {
        self.ack_wanted = wanted && self.kind.has_ack_form();
        self
    }

    /// The Floor Ack that answers this message, if it asks for one.
    pub fn acknowledgement(&self, ssrc: u32, source: Source) -> Option<Self> {
        self.ack_wanted.then(|| {
            Self::new(Kind::Ack, ssrc)
                .with(Field::Source(source))
                .with(Field::MessageType(self.kind as u8))
        })
    }

    /// Whether it names users to cancel or revoke in a field that is malformed.
    pub fn has_unreadable_targets(&self) -> bool {
        matches!(self.kind, Kind::QueuedRequests | Kind::RevokeRequest)
            && self.fields.iter().any(|field| matches!(field, Field::Other(22 | 25, _)))
    }

    pub(crate) fn read(app: App<'_>) -> Result<Self, Error> {
        let ack_wanted = app.subtype & ACK_WANTED != 0;
        let kind = Kind::from_subtype(app.subtype & !ACK_WANTED)
            .filter(|kind| kind.has_ack_form() || !ack_wanted)
            .ok_or(Error::Subtype(app.subtype))?;
        let fields = rtcp::fields(app.fields)
            .map(|field| field.map(|(id, value)| Field::read(id, value)))
            .collect::<Result<_, _>>()?;
        Ok(Self { kind, ack_wanted, ssrc: app.ssrc, fields })
    }

    /// The message as a datagram.
    pub fn encode(&self) -> Vec<u8> {
        let ack = if self.ack_wanted && self.kind.has_ack_form() { ACK_WANTED } else { 0 };
        let mut writer = AppWriter::new(NAME, self.kind as u8 | ack, self.ssrc);
        for field in &self.fields {
            let (id, value) = field.encode();
            writer.field(id, &value);
        }
        writer.finish()
    }

    accessors! {
        priority -> u8: Field::Priority(priority) => *priority;
        duration -> u16: Field::Duration(seconds) => *seconds;
        cause -> u16: Field::RejectCause(cause, _) => *cause;
        queue_position -> QueuePosition: Field::QueueInfo(position, _) => *position;
        granted_party -> &str: Field::GrantedParty(user) => user;
        may_request -> bool: Field::MayRequest(allowed) => *allowed;
        user_id -> &str: Field::UserId(user) => user;
        sequence -> u16: Field::Sequence(number) => *number;
        track_info -> &TrackInfo: Field::TrackInfo(track) => track;
        message_type -> u8: Field::MessageType(subtype) => *subtype;
        indicator -> Indicator: Field::Indicator(bits) => *bits;
        audio_ssrc -> u32: Field::Ssrc(ssrc) => *ssrc;
        granted_users -> &[String]: Field::GrantedUsers(users) => users;
        functional_alias -> &str: Field::FunctionalAlias(alias) => alias;
        cancel_purpose -> CancelPurpose: Field::CancelPurpose(purpose) => *purpose;
        queued_users -> &[String]: Field::QueuedUsers(users) => users;
        cancel_result -> CancelResult: Field::CancelResult(result) => *result;
        media_flow -> bool: Field::MediaFlow(resume) => *resume;
        revoke_user -> &str: Field::RevokeUser(user) => user;
    }
}
