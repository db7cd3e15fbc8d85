//! Where each user is reached: at a contact registered here, or through the SIP core.

use std::time::Duration;

use floorcast_core::bearer::Report;
use floorcast_core::exchange::Reason;
use floorcast_core::ledger::{self, Change, Damage, Record};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Id, Stamp};
use serde::{Deserialize, Serialize};

use super::{Outcome, Refusal, Server};
use crate::message::{number, quoted};
use crate::{Dialog, Hop, Incoming, Reply};

/// The longest registration, in seconds.
const LONGEST: u32 = 3600;
/// The key of the last proxy that a request came through. No user has this name.
const PROXY: &str = "/proxy";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reach {
    hop: Hop,
    /// A registered contact, and when it expires.
    binding: Option<(String, Stamp)>,
    /// The hop is the user's own client, which proved a password.
    is_direct: bool,
}

impl Record for Reach {
    const TABLE: &'static str = "reach";

    fn due(&self) -> Option<Stamp> {
        self.binding.as_ref().map(|&(_, until)| until)
    }
}

impl<P: Plane> Server<'_, P> {
    /// A client registers, or a core tells of a registration there (TS 24.229, 5.4.1.7). A user
    /// has one contact: the latest.
    pub(super) fn on_register(&mut self, request: &Incoming, reply: &Reply) -> Outcome {
        let message = &request.message;
        let [from, to] = ["From", "To"].map(|name| message.address(name).and_then(|own| own.id()));
        let user = to.as_ref().and_then(|to| self.user_named_by(to));
        let is_third_party = request.is_trusted && from != to;
        let has_password =
            user.as_ref().is_some_and(|own| self.exchange.directory().digest(own).is_some());
        let user = match user {
            user if !request.is_trusted || (has_password && !is_third_party) => {
                self.prove(user, request)?
            }
            user => user.ok_or(Reason::UnknownUser)?,
        };
        if !self.exchange.directory().user(&user).is_some_and(|user| user.enabled) {
            return Err(Reason::UserDisabled.into());
        }
        let (key, now) = (user.to_string(), self.exchange.stamp());
        let bound = self.agent.reaches.get(&key).and_then(|reach| reach.binding.clone());
        if let Some(contact) = message.address("Contact") {
            let asked = contact.parameter("expires").and_then(number).or(message.number("Expires"));
            match asked.unwrap_or(LONGEST).min(LONGEST) {
                0 if contact.uri == "*"
                    || bound.as_ref().is_none_or(|own| own.0 == contact.uri) =>
                {
                    self.agent.reaches.remove(&key);
                    self.report(&user, Report::Reset);
                }
                0 => {}
                _ if contact.uri == "*" => return Err(Refusal::new(400, "`*` needs Expires: 0")),
                seconds => {
                    let until = now + Duration::from_secs(seconds.into());
                    let binding = Some((contact.uri.to_owned(), until)).filter(|_| !is_third_party);
                    let reach =
                        Reach { hop: request.back.clone(), binding, is_direct: !is_third_party };
                    let before = self.agent.reaches.insert(key.clone(), reach);
                    if before.is_none_or(|before| before.binding.is_none() && !is_third_party) {
                        self.exchange.log_on(&user);
                        self.report(&user, Report::Reset);
                    }
                    self.report(&user, Report::Registered);
                    self.exchange.handle_presence(&user);
                }
            }
        }
        let binding = self.agent.reaches.get(&key).and_then(|reach| reach.binding.as_ref());
        let contact =
            binding.map(|(uri, until)| format!("<{uri}>;expires={}", until.since(now).as_secs()));
        let expires = message.number("Expires").filter(|_| is_third_party);
        Ok(Some(reply.status(200).with_any("Contact", contact).with_any("Expires", expires)))
    }

    /// Takes in where another post of the cluster has learnt that users are.
    pub fn absorb(&mut self, changes: &[Change]) -> Result<(), Damage> {
        for (key, reach) in ledger::decode::<String, Reach>(changes)? {
            let is_present = reach.is_some();
            match reach {
                Some(reach) => self.agent.reaches.insert(key.clone(), reach),
                None => self.agent.reaches.remove(&key),
            };
            if let Some(user) = key.parse().ok().filter(|_| is_present) {
                self.exchange.handle_presence(&user);
            }
        }
        Ok(())
    }

    /// A user who is not registered here is reached by the way that they last came.
    pub(super) fn learn_reach(&mut self, user: &Name, request: &Incoming) {
        let is_proxied = request.is_trusted && request.message.list("Via").nth(1).is_some();
        let reach =
            Reach { hop: request.back.clone(), binding: None, is_direct: !request.is_trusted };
        for key in [user.as_str()].into_iter().chain(is_proxied.then_some(PROXY)) {
            let known = self.agent.reaches.get(key);
            let differs = |known: &Reach| {
                (known.hop.by(&self.agent.settings.listeners), known.is_direct)
                    != (reach.hop.clone(), reach.is_direct)
            };
            if known.is_none_or(|known| known.binding.is_none() && differs(known)) {
                self.agent.reaches.insert(key.into(), reach.clone());
            }
        }
    }

    /// The start of a request to a user, with our tag for it. It is shown as `from`'s, or as the
    /// service's, and as for `to`, or for the user.
    pub(super) fn approach(
        &mut self,
        user: &Name,
        from: Option<&Name>,
        to: Option<&Id>,
    ) -> Option<(String, Dialog)> {
        if self.exchange.is_partner(user) {
            return self.approach_partner(user);
        }
        let (directory, settings) = (self.exchange.directory(), &self.agent.settings);
        let identity = directory.user(user)?.sip_identity().escaped();
        let known = self.agent.reaches.get(user.as_str());
        let core = settings.core.as_ref().filter(|_| !known.is_some_and(|known| known.is_direct));
        let reach = match core {
            Some(core) => Reach {
                hop: Hop::locate(core, &settings.listeners)?,
                binding: None,
                is_direct: false,
            },
            None => known.or(self.agent.reaches.get(PROXY))?.clone(),
        };
        let route =
            core.map(|core| format!("<{core}{}>", if core.contains(";lr") { "" } else { ";lr" }));
        let sender = match from.and_then(|from| directory.user(from)) {
            Some(sender) => {
                let alias = sender.alias.as_ref().map(|alias| quoted(alias) + " ");
                format!("{}<{}>", alias.unwrap_or_default(), sender.sip_identity().escaped())
            }
            None => format!("<{}>", settings.service.escaped()),
        };
        let (tag, call_id) = (self.agent.tokens.token(), self.agent.tokens.token());
        let remote = format!("<{}>", to.map_or_else(|| identity.clone(), Id::escaped));
        let target = reach.binding.map_or(identity, |(contact, _)| contact);
        let hop = reach.hop.by(&self.agent.settings.listeners);
        let dialog = Dialog::begin(call_id, format!("{sender};tag={tag}"), remote, target, hop);
        Some((tag, dialog.routed(route).pinned(reach.is_direct)))
    }
}
