//! MESSAGE: short data, emergency alerts (TS 24.379, clause 12) and regrouping.

use std::collections::HashMap;

use floorcast_core::directory::Right;
use floorcast_core::exchange::{DeliveryId, Flags, Notice, Payload, Reason, Tally};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::conversation::as_mcptt;
use super::refusal::warn;
use super::{Outcome, Refusal, Request, Server};
use crate::Message;
use crate::body::{Info, Regroup};

/// The short data that is on its way. A user has taken it when any of their devices has.
#[derive(Debug, Default)]
pub struct Receipts {
    /// What each MESSAGE is a part of, by our tag.
    messages: HashMap<String, (DeliveryId, Name)>,
    /// How many of a recipient's devices have yet to answer.
    awaited: HashMap<(DeliveryId, Name), usize>,
}

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_message(&mut self, request: Request<'_>) -> Outcome {
        if self.exchange.is_partner(&request.user) {
            return self.on_partner_message(request);
        }
        let Request { incoming, reply, user, content, .. } = &request;
        let flags = content.info.flags;
        // Short data may come with every indication set to `false`, and cancels nothing.
        let is_location = |own: &Payload| own.content_type.contains("location-info");
        let is_signal = flags.alert == Some(true)
            || (flags != Flags::default() && content.others.iter().all(is_location));
        if let Some(regroup) = &content.regroup {
            self.on_regroup(user, regroup)?;
            Ok(Some(reply.status(200)))
        } else if is_signal {
            self.on_signal(request)
        } else if content.others.is_empty() {
            Err(Refusal::new(400, "the MESSAGE has nothing to deliver"))
        } else {
            let to =
                self.addressee(user, &incoming.message, content).ok_or(Reason::UnknownCallee)?;
            let delivery = self.exchange.send_data(user, &to, content.others.clone())?;
            self.agent.senders.insert(delivery, (*reply).clone());
            Ok(None)
        }
    }

    /// TS 24.379, 16.2.
    fn on_regroup(&mut self, user: &Name, regroup: &Regroup) -> Result<(), Refusal> {
        let parts = regroup.parts.iter().map(|part| self.dialled(user, part.clone())).collect();
        let pattern = regroup.pattern.clone().map(|pattern| self.dialled(user, pattern));
        let (directory, is_creation) = (self.exchange.directory(), !regroup.parts.is_empty());
        let name = regroup.group.user().parse::<Name>();
        let is_in_use = directory.owner(&regroup.group).is_some()
            || name.is_ok_and(|name| directory.group_settings(&name).is_some());
        let outcome = match self.exchange.check_regroup(user) {
            Ok(()) if is_creation && is_in_use => {
                return Err(Refusal::new(403, "165 group ID for regroup already in use"));
            }
            Ok(()) => self.exchange.regroup(user, &regroup.group, parts, pattern.as_ref()),
            refusal => refusal,
        };
        outcome.map_err(|reason| match reason {
            Reason::Lacks(Right::Regroup) if is_creation => {
                Refusal::new(403, "160 user not authorised to request creation of a regroup")
            }
            Reason::Lacks(Right::Regroup) => {
                Refusal::new(403, "161 user not authorised to request removal of a regroup")
            }
            reason => reason.into(),
        })
    }

    /// An alert, or the cancellation of one or of a group's condition. The sender of an alert or
    /// of its cancellation gets a receipt after the 200 (12.1.3.1 and 12.1.3.2).
    fn on_signal(
        &mut self,
        Request { incoming, reply, user, client, content }: Request<'_>,
    ) -> Outcome {
        let directory = self.exchange.directory();
        let profile = directory.user(&user).ok_or(Reason::UnknownUser)?;
        let id = self.addressee(&user, &incoming.message, &content);
        let id = id.or_else(|| profile.emergency_group.clone()).ok_or(Reason::UnknownGroup)?;
        let group = directory.group_named_by(&id).cloned().ok_or(Reason::UnknownGroup)?;
        let Info { flags, originated_by, client_id, .. } = content.info;
        let receipt = Info {
            request_uri: Some(profile.id.clone()),
            calling_group: directory.group_settings(&group).map(|group| group.id.clone()),
            flags: Flags { alert: flags.alert, ..Flags::default() },
            client_id,
            is_alert_receipt: true,
            ..Info::default()
        };
        let another = originated_by.map(|id| self.user_named_by(&id).ok_or(Reason::UnknownUser));
        let another = another.transpose()?;
        self.exchange.signal_group(&user, &group, flags, another.as_ref(), content.others)?;
        self.send(reply.send(reply.status(200)));
        if flags.alert.is_some() {
            let target = self.target_of(&user, &client, incoming);
            if let Some((_, mut dialog)) = self.approach((&user, &target), None, None) {
                let request = as_mcptt(self.as_service(dialog.request("MESSAGE")), false);
                self.send(dialog.send(request.containing([receipt.write()])));
            }
        }
        Ok(None)
    }

    pub(super) fn as_service(&self, request: Message) -> Message {
        let service = self.agent.settings.service.escaped();
        request.with("P-Asserted-Identity", format_args!("<{service}>"))
    }

    /// Tells each of a user's devices.
    pub(super) fn send_notice(
        &mut self,
        user: &Name,
        notice: &Notice,
        delivery: Option<DeliveryId>,
    ) {
        let mut tags = Vec::new();
        if self.exchange.is_partner(user) {
            self.send_notice_to_partner(user, notice);
        } else {
            // Text goes as it came, so that any phone can show it; its To header names the group.
            let is_text = delivery.is_some()
                && matches!(&notice.payloads[..], [only] if only.content_type.starts_with("text/"));
            let to = notice.group.as_ref().filter(|_| is_text);
            for target in self.targets(user) {
                let approach = self.approach((user, &target), notice.from.as_ref(), to);
                let Some((tag, mut dialog)) = approach else { continue };
                let request = self.write_notice(dialog.request("MESSAGE"), user, notice, is_text);
                self.send(dialog.send(request));
                tags.push(tag);
            }
        }
        let Some(delivery) = delivery else { return };
        if tags.is_empty() {
            return self.exchange.handle_receipt(delivery, false);
        }
        let Receipts { messages, awaited } = &mut self.agent.receipts;
        awaited.insert((delivery, user.clone()), tags.len());
        messages.extend(tags.into_iter().map(|tag| (tag, (delivery, user.clone()))));
    }

    fn write_notice(
        &self,
        request: Message,
        user: &Name,
        notice: &Notice,
        is_text: bool,
    ) -> Message {
        let directory = self.exchange.directory();
        let sender = notice.from.as_ref().and_then(|from| directory.user(from));
        let asserted = sender.map_or(&self.agent.settings.service, |sender| sender.sip_identity());
        let request = request.with("P-Asserted-Identity", format_args!("<{}>", asserted.escaped()));
        let payloads = notice.payloads.iter().cloned();
        if is_text {
            return request.containing(payloads);
        }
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
        let regroup = notice.group.clone().zip(notice.regroups.clone());
        // Clients need a preconfigured group, whose settings and key they use in the temporary one.
        let regroup = regroup.map(|(group, parts)| {
            Regroup { group, pattern: parts.first().cloned(), parts }.write()
        });
        as_mcptt(request, false)
            .containing([info.write()].into_iter().chain(payloads).chain(regroup))
    }

    pub(super) fn on_message_response(&mut self, response: &Message) {
        let Receipts { messages, awaited } = &mut self.agent.receipts;
        let tag = response.tag("From").filter(|_| response.status() >= 200);
        let Some(recipient) = tag.and_then(|tag| messages.remove(tag)) else { return };
        let Some(left) = awaited.get_mut(&recipient) else { return };
        *left -= 1;
        let was_taken = response.status() < 300;
        if was_taken || *left == 0 {
            awaited.remove(&recipient);
            self.exchange.handle_receipt(recipient.0, was_taken);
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
