//! The forms of a message that real clients survive, and how one of Release 13 shows itself.

use super::field::current_id;
use super::{ACK_WANTED, DenyCause, Field, Indicator, Kind, Message, NAME};
use crate::rtcp;

/// Stands for a talker whose identity is withheld (RFC 3323, 4.1.1.3).
const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

impl DenyCause {
    /// The reason phrase that goes with it. A data plane's own denials have room for four letters.
    pub fn phrase(self) -> &'static str {
        match self {
            Self::FLOOR_TAKEN => "Busy",
            Self::INTERNAL_ERROR => "Internal error",
            Self::ONLY_ONE_PARTICIPANT => "Only one participant",
            Self::RETRY_AFTER => "Retry later",
            Self::RECEIVE_ONLY => "Mute",
            Self::NO_RESOURCES => "No resources",
            Self::QUEUE_FULL => "Queue full",
            _ => "Denied",
        }
    }
}

impl Indicator {
    /// Whether it says no more than that the call is a normal one, with whatever features.
    pub fn is_normal(self) -> bool {
        self.0 & !(Self::NORMAL | Self::QUEUEING | Self::DUAL_FLOOR | Self::MULTI_TALKER).0 == 0
    }
}

impl Message {
    /// The message as it is sent to any client.
    ///
    /// Some crash on a Floor Deny whose phrase is missing or begins with a small letter, discard a
    /// Deny or Revoke with a Floor Indicator, and hang on a Floor Taken with an SSRC that no
    /// Permission to Request the Floor precedes.
    #[must_use]
    pub fn for_any_client(mut self) -> Self {
        if matches!(self.kind, Kind::Deny | Kind::Revoke) {
            self.fields
                .retain(|field| !matches!(field, Field::Indicator(bits) if bits.is_normal()));
        }
        match self.kind {
            Kind::Deny => self.give_reason(),
            Kind::Taken => self.put_permission_before_ssrc(),
            _ => {}
        }
        self
    }

    /// What a client of Release 13 is sent of it; `None` for a type that such a client lacks.
    /// It would discard the whole message for one field that it does not expect there.
    pub fn for_release_13(&self) -> Option<Self> {
        let ids: &[u8] = match self.kind {
            Kind::Request => &[0, 6, 11, 13],
            Kind::Granted => &[0, 1, 6, 11, 13, 14],
            Kind::Taken => &[4, 5, 6, 8, 11, 13, 14],
            Kind::Deny => &[2, 6, 11],
            Kind::Release | Kind::QueuePositionRequest => &[6, 11],
            Kind::Idle => &[8, 11, 13],
            Kind::Revoke => &[2, 11],
            Kind::QueuePositionInfo => &[3, 6, 9, 11, 13],
            Kind::Ack => &[10, 11, 12],
            Kind::RevokeRequest
            | Kind::MediaFlowControl
            | Kind::QueuedRequests
            | Kind::ReleaseMultiTalker => return None,
        };
        let mut message = self.clone();
        message
            .fields
            .retain(|field| !matches!(field, Field::Other(..)) && ids.contains(&field.encode().0));
        if self.kind == Kind::Taken && self.granted_party().is_none() {
            message.fields.insert(0, Field::GrantedParty(ANONYMOUS.into()));
        }
        Some(message)
    }

    /// The message with `ssrc` for every voice that it names.
    #[must_use]
    pub fn naming_only(mut self, ssrc: u32) -> Self {
        for field in &mut self.fields {
            match field {
                Field::Ssrc(own) => *own = ssrc,
                Field::Ssrcs(all) => all.fill(ssrc),
                _ => {}
            }
        }
        self
    }

    /// The type that a Floor Ack answers, whether or not its sender cleared the acknowledgement bit.
    pub fn acknowledged(&self) -> Option<Kind> {
        Kind::from_subtype(self.message_type()? & !ACK_WANTED)
    }

    fn give_reason(&mut self) {
        if self.cause().is_none() {
            self.fields.insert(0, Field::RejectCause(DenyCause::OTHER.0, String::new()));
        }
        self.fields.retain(|field| !matches!(field, Field::Other(id, _) if current_id(*id) == 2));
        for field in &mut self.fields {
            let Field::RejectCause(cause, phrase) = field else { continue };
            if phrase.starts_with(|first: char| first.is_ascii_alphabetic()) {
                phrase[..1].make_ascii_uppercase();
            } else {
                *phrase = DenyCause(*cause).phrase().into();
            }
        }
    }

    fn put_permission_before_ssrc(&mut self) {
        let fields = &self.fields;
        let Some(ssrc) = fields.iter().position(|own| matches!(own, Field::Ssrc(_))) else {
            return;
        };
        match fields.iter().position(|own| matches!(own, Field::MayRequest(_))) {
            Some(permission) if permission < ssrc => {}
            Some(permission) => self.fields[ssrc..=permission].rotate_right(1),
            None => {
                let kind = self.indicator().unwrap_or_default();
                self.fields.insert(ssrc, Field::MayRequest(!kind.contains(Indicator::BROADCAST)));
            }
        }
    }
}

/// Whether a datagram is written as only clients of Release 13 do: with the field ids of version
/// 13.0, or with a Floor Ack that leaves the acknowledgement bit in the type that it names.
pub fn shows_release_13(datagram: &[u8]) -> bool {
    let apps = rtcp::packets(datagram).filter_map(|packet| packet.ok()?.app()?.ok());
    apps.filter(|app| app.name == NAME).any(|app| {
        rtcp::fields(app.fields).flatten().any(|(id, value)| match Field::read(id, value) {
            Field::Other(..) => false,
            Field::MessageType(subtype) if subtype & ACK_WANTED != 0 => true,
            _ => current_id(id) != id,
        })
    })
}
