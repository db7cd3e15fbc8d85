//! Sending floor messages, to each recipient in the form that it needs.
//!
//! A notice has at most four forms, and each is sent once, whatever the size of the group.

use floorcast_core::CallId;
use floorcast_core::plane::{Recipients, Subchannel};
use floorcast_plan::job::Envelope;
use floorcast_plan::notice::{
    NOT_APART, NOT_CONTINUOUS, NOT_RELEASE_13, ONLY_CONTINUOUS, ONLY_RELEASE_13,
};
use floorcast_wire::floor::{Kind, Message};

use super::DataPlane;
use crate::now;
use crate::protection::Party;

/// The form of a notice that leaves nobody out.
pub(super) const FOR_ALL: u8 = 0;

impl DataPlane {
    pub(super) fn send_message(&mut self, call: CallId, to: Recipients, message: &Message) {
        let is_for_release_13 = match to {
            Recipients::Leg(leg) => self.writer.is_release_13(leg),
            Recipients::Audience(..) => self.writer.has_release_13(call),
        };
        if !is_for_release_13 {
            return self.send_by_stream(call, to, FOR_ALL, message);
        }
        if matches!(to, Recipients::Audience(..)) {
            self.send_by_stream(call, to, NOT_RELEASE_13, message);
        }
        self.send_to_release_13(call, to, message);
    }

    pub(super) fn send_to_release_13(&mut self, call: CallId, to: Recipients, message: &Message) {
        if let Some(message) = message.for_release_13() {
            self.send_by_stream(call, to, ONLY_RELEASE_13, &message);
        }
    }

    /// To a listener with a continuous stream, every other voice has that stream's SSRC.
    fn send_by_stream(&mut self, call: CallId, to: Recipients, form: u8, message: &Message) {
        let stream = match to {
            _ if !matches!(message.kind, Kind::Taken | Kind::ReleaseMultiTalker) => None,
            Recipients::Leg(leg) => self.writer.stream_ssrc(leg),
            Recipients::Audience(..) => self.writer.shared_stream_ssrc(call),
        };
        let Some(ssrc) = stream else { return self.send(call, to, form, &message.encode()) };
        if matches!(to, Recipients::Audience(..)) {
            self.send(call, to, form | NOT_CONTINUOUS, &message.encode());
        }
        self.send(call, to, form | ONLY_CONTINUOUS, &message.clone().naming_only(ssrc).encode());
    }

    /// `form` narrows an audience, and means nothing for one leg.
    pub(super) fn send(&mut self, call: CallId, to: Recipients, form: u8, payload: &[u8]) {
        let (audience, except) = match to {
            Recipients::Audience(audience, except) => (audience, except),
            Recipients::Leg(leg) => {
                let out = (&self.writer, &mut self.receiver.sender);
                if !self.protection.send(Party::Leg(leg), Subchannel::Own, payload, out)
                    && let Some(envelope) = self.writer.envelope(call, to, payload, now())
                {
                    self.submit(&envelope, payload);
                }
                return;
            }
        };
        let apart = self.writer.legs_apart(call);
        let content = if apart.is_empty() { form } else { form | NOT_APART };
        if let Some(envelope) = self.writer.envelope(call, to, payload, now()) {
            self.submit(&Envelope { content, ..envelope }, payload);
        }
        for leg in apart {
            if Some(leg) != except
                && self.writer.needs_own_copy(leg, audience)
                && self.writer.leg_reads(leg, form)
            {
                self.send(call, Recipients::Leg(leg), form, payload);
            }
        }
        self.protection.announce(call, to, form, payload, &self.writer);
    }
}
