//! SIP between the servers of partner systems. Each speaks under its public service identity.

mod calls;
mod publishing;

use floorcast_core::directory::Transport;
use floorcast_core::exchange::{Flags, Notice, Reason};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

pub(super) use self::calls::{Side, farewell, reason_of_bye, reason_of_refusal};
pub(super) use self::publishing::Publications;
use super::{Outcome, Refusal, Request, Server};
use crate::body::Info;
use crate::{Dialog, Hop, Incoming};

impl<P: Plane> Server<'_, P> {
    /// A partner is known by its host. Neither a trusted address nor a password stands in for that.
    pub(super) fn admit_partner(&self, partner: Name, request: &Incoming) -> Result<Name, Refusal> {
        let host =
            self.exchange.directory().partner(&partner).map(|own| own.address.ip().to_canonical());
        if host != Some(request.source.ip().to_canonical()) {
            return Err(Refusal::new(403, "this is not the partner's address"));
        }
        match request.message.method() {
            "INVITE" | "PUBLISH" | "MESSAGE" => Ok(partner),
            method => Err(Refusal::new(403, format_args!("a partner cannot send {method}"))),
        }
    }

    /// The start of a request to a partner, with our tag for it.
    pub(super) fn approach_partner(&mut self, name: &Name) -> Option<(String, Dialog)> {
        let user = self.exchange.directory().user(name).filter(|user| user.enabled)?;
        let (partner, settings) = (user.partner.as_ref()?, &self.agent.settings);
        let transport = match partner.transport {
            Transport::Udp => "udp",
            Transport::Tcp => "tcp",
            Transport::Tls => "tls",
        };
        let uri = format!("sip:{};transport={transport}", partner.address);
        let hop = Hop::toward(&uri, &settings.listeners)?;
        let (tag, call_id) = (self.agent.tokens.token(), self.agent.tokens.token());
        let local = format!("<{}>;tag={tag}", settings.service.escaped());
        let target = user.sip_identity().escaped();
        Some((tag, Dialog::begin(call_id, local, format!("<{target}>"), target, hop).pinned(true)))
    }

    /// Of all notices, only the end of a group's condition crosses.
    pub(super) fn send_notice_to_partner(&mut self, partner: &Name, notice: &Notice) {
        let Some(group) = notice.group.as_ref().filter(|_| is_cancellation(notice.flags)) else {
            return;
        };
        for group in self.exchange.groups_shared_with(partner, group) {
            let Some((_, mut dialog)) = self.approach_partner(partner) else { return };
            let info = Info { request_uri: Some(group), flags: notice.flags, ..Info::default() };
            let request = dialog.request("MESSAGE").containing([info.write()]);
            self.send(dialog.send(request));
        }
    }

    pub(super) fn on_partner_message(&mut self, request: Request<'_>) -> Outcome {
        let Request { reply, user, content, .. } = request;
        let Info { request_uri, flags, .. } = content.info;
        if !is_cancellation(flags) {
            return Err(Refusal::new(403, "a partner's MESSAGE can only cancel a condition"));
        }
        self.exchange.cancel_from_partner(
            &user,
            &request_uri.ok_or(Reason::UnknownGroup)?,
            flags,
        )?;
        Ok(Some(reply.status(200)))
    }
}

fn is_cancellation(flags: Flags) -> bool {
    flags.level(false).is_some() && flags.alert.is_none()
}
