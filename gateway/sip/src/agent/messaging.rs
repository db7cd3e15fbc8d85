//! MESSAGE: short data, emergency alerts (TS 24.379, clause 12) and regrouping.

use floorcast_core::exchange::{DeliveryId, Flags, Notice, Reason, Tally};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::conversation::FEATURES;
use super::inviting::SERVICE;
use super::refusal::warn;
use super::{Outcome, Refusal, Request, Server};
use crate::Message;
use crate::body::{Info, Regroup};

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_message(&mut self, request: Request<'_>) -> Outcome {
        if self.exchange.is_partner(&request.user) {
            return self.on_partner_message(request);
        }
        let Request { incoming, reply, user, content } = request;
        let addressee = self.addressee(&incoming.message, &content);
        let flags = content.info.flags;
        // Short data may come with every indication set to `false`, and cancels nothing.
        let is_location =
            |own: &floorcast_core::exchange::Payload| own.content_type.contains("location-info");
        let is_signal = flags.alert == Some(true)
            || (flags != Flags::default() && content.others.iter().all(is_location));
        if let Some(Regroup { group, parts, pattern }) = content.regroup {
            self.exchange.regroup(&user, &group, parts, pattern.as_ref())?;
        } else if is_signal {
            let directory = self.exchange.directory();
            let id = addressee.or_else(|| directory.user(&user)?.emergency_group.clone());
            let group = id
                .and_then(|id| directory.group_named_by(&id).cloned())
                .ok_or(Reason::UnknownGroup)?;
            let another = content
                .info
                .originated_by
                .map(|id| self.user_named_by(&id).ok_or(Reason::UnknownUser));
            self.exchange.signal_group(
                &user,
                &group,
                flags,
                another.transpose()?.as_ref(),
                content.others,
            )?;
        } else if content.others.is_empty() {
            return Err(Refusal::new(400, "the MESSAGE has nothing to deliver"));
        } else {
            let delivery = self.exchange.send_data(
                &user,
                &addressee.ok_or(Reason::UnknownCallee)?,
                content.others,
            )?;
            self.agent.senders.insert(delivery, reply.clone());
            return Ok(None);
        }
        Ok(Some(reply.status(200)))
    }

    pub(super) fn send_notice(
        &mut self,
        user: &Name,
        notice: &Notice,
        delivery: Option<DeliveryId>,
    ) {
        if self.exchange.is_partner(user) {
            self.send_notice_to_partner(user, notice);
            return delivery.into_iter().for_each(|id| self.exchange.handle_receipt(id, false));
        }
        // Text goes as it came, so that any phone can show it; its To header names the group.
        let is_text = delivery.is_some()
            && matches!(&notice.payloads[..], [only] if only.content_type.starts_with("text/"));
        let to = notice.group.as_ref().filter(|_| is_text);
        let Some((tag, mut dialog)) = self.approach(user, notice.from.as_ref(), to) else {
            return delivery.into_iter().for_each(|id| self.exchange.handle_receipt(id, false));
        };
        let directory = self.exchange.directory();
        let sender = notice.from.as_ref().and_then(|from| directory.user(from));
        let asserted = sender.map_or(&self.agent.settings.service, |sender| sender.sip_identity());
        let mut request = dialog
            .request("MESSAGE")
            .with("P-Asserted-Identity", format_args!("<{}>", asserted.escaped()));
        let mut parts = notice.payloads.clone();
        if !is_text {
            let organisation = sender.and_then(|sender| sender.organisation.as_ref());
            let info = Info {
                request_uri: directory.user(user).map(|user| user.id.clone()),
                calling_user: sender.map(|sender| sender.id.clone()),
                calling_group: notice.group.clone(),
                flags: notice.flags,
                organisation: organisation
                    .filter(|_| notice.flags.alert.is_some())
                    .map(ToString::to_string),
                ..Info::default()
            };
            parts.insert(0, info.write());
            let regroup = notice.group.clone().zip(notice.regroups.clone());
            parts.extend(
                regroup.map(|(group, parts)| Regroup { group, parts, pattern: None }.write()),
            );
            request = request
                .with("Accept-Contact", format_args!("*;{FEATURES}"))
                .with("P-Asserted-Service", SERVICE);
        }
        self.agent.receipts.extend(delivery.map(|delivery| (tag, delivery)));
        self.send(dialog.send(request.containing(parts)));
    }

    pub(super) fn on_message_response(&mut self, response: &Message) {
        let tag = response.tag("From").filter(|_| response.status() >= 200);
        if let Some(delivery) = tag.and_then(|tag| self.agent.receipts.remove(tag)) {
            self.exchange.handle_receipt(delivery, response.status() < 300);
        }
    }

    /// The sender's final response is the delivery result.
    pub(super) fn report_delivery(&mut self, delivery: DeliveryId, tally: Tally) {
        let Some(reply) = self.agent.senders.remove(&delivery) else { return };
        let Tally { recipients, delivered, failed } = tally;
        let status = if delivered > 0 { 200 } else { 480 };
        let result = format!(
            "delivered={delivered};failed={failed};pending={}",
            recipients - delivered - failed
        );
        let warning =
            (delivered < recipients).then(|| format!("delivered to {delivered} of {recipients}"));
        self.send(
            reply.send(warn(reply.status(status), &reply, warning).with("Delivery-Result", result)),
        );
    }
}
