//! MESSAGE for MBMS and location (TS 24.379, clauses 13 and 14).

use std::collections::VecDeque;

use floorcast_core::bearer::{Report, Tidings};
use floorcast_core::directory::Owner;
use floorcast_core::exchange::{Flags, Payload, Reason};
use floorcast_core::plane::Plane;
use floorcast_core::spec::FloorProfile;
use floorcast_core::value::{Name, Uri};

use super::conversation::as_mcptt;
use super::{Agent, Refusal, Server};
use crate::Message;
use crate::body::{Content, Fault, Info, location, mbms};
use crate::message::bare;

/// One request makes fewer, so none is lost if they are taken after each.
const MOST_REPORTS: usize = 64;

/// Each with its sender's MCPTT ID.
pub type Reports = VecDeque<(Uri, Report)>;

impl Agent {
    /// The next thing that a client has said of its location or its bearers. Take all of them
    /// after each input, and store what they change before its response is sent.
    pub fn poll_report(&mut self) -> Option<(Uri, Report)> {
        self.reports.pop_front()
    }
}

impl<P: Plane> Server<'_, P> {
    /// Tells each of a user's devices something, if the user is enabled and can be reached.
    pub fn tell(&mut self, to: &Uri, tidings: &Tidings) {
        let Some(name) = to.as_str().parse().ok().and_then(|id| self.user_named_by(&id)) else {
            return;
        };
        let user = self.exchange.directory().user(&name).filter(|user| user.enabled);
        let Some(id) = user.map(|user| user.id.clone()) else { return };
        let profile = user.map(|user| user.floor_profile).unwrap_or_default();
        let Some(origin) = self.agent.settings.listeners.first().map(|own| own.address.ip()) else {
            return;
        };
        for target in self.targets(&name) {
            let Some((tag, mut dialog)) = self.approach((&name, &target), None, None) else {
                return;
            };
            let is_release_13 = profile == FloorProfile::Release13
                || (profile.is_auto() && target.client().is_release_13);
            let announce = if is_release_13 { mbms::announce_release_13 } else { mbms::announce };
            let mut parts = vec![Info { request_uri: Some(id.clone()), ..Info::default() }.write()];
            match tidings {
                Tidings::Announce(bearer) => parts.extend(announce(bearer, origin)),
                Tidings::Cancel(bearer) => parts.push(mbms::cancel(bearer)),
                Tidings::Configure(reporting) => parts.push(location::configure(*reporting)),
                Tidings::Locate => parts.push(location::request(&tag)),
            }
            let request = self.as_service(dialog.request("MESSAGE"));
            self.send(dialog.send(as_mcptt(request, false).containing(parts)));
        }
    }

    /// Notes what any request says of its sender. Returns whether that is all it was for: if it
    /// is not, as in an emergency call or alert, a report that cannot be read does not refuse it.
    pub(super) fn take_reports(
        &mut self,
        user: &Name,
        message: &Message,
        content: &Content,
    ) -> Result<bool, Refusal> {
        let parts: Vec<_> = content.others.iter().filter_map(read).collect();
        if parts.is_empty() {
            return Ok(false);
        }
        let directory = self.exchange.directory();
        let owner =
            self.addressee(user, message, content).and_then(|id| directory.owner(&id).cloned());
        let is_for_us = owner.is_none_or(|owner| owner == Owner::User(user.clone()));
        let is_message = message.method() == "MESSAGE";
        let is_signal = content.info.flags != Flags::default();
        if is_message && !is_signal && !is_for_us {
            // Short data, which may be about anybody.
            return Ok(false);
        }
        let is_all = is_message && !is_signal && parts.len() == content.others.len();
        if !directory.user(user).is_some_and(|user| user.enabled) {
            return if is_all { Err(Reason::UserDisabled.into()) } else { Ok(false) };
        }
        if let Some(fault) = parts.iter().find_map(|part| part.as_ref().err()).filter(|_| is_all) {
            return Err(fault.clone().into());
        }
        parts.into_iter().flatten().flatten().for_each(|report| self.report(user, report));
        Ok(is_all)
    }

    pub(super) fn report(&mut self, user: &Name, report: Report) {
        let user = self.exchange.directory().user(user);
        let user = user.filter(|_| self.agent.reports.len() < MOST_REPORTS);
        self.agent.reports.extend(user.map(|user| (user.id.uri().clone(), report)));
    }
}

/// `None` for a part of another type.
fn read(part: &Payload) -> Option<Result<Option<Report>, Fault>> {
    match &*bare(&part.content_type).to_ascii_lowercase() {
        location::TYPE => Some(location::read(&part.bytes)),
        mbms::TYPE => Some(mbms::read(&part.bytes)),
        _ => None,
    }
}
