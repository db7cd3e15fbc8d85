//! Keeping a client's dialogs when it connects again, or its NAT moves it.
//!
//! Where the REGISTER shows which device it is, that device's dialogs move at once. Otherwise a
//! request that fails on its connection is tried on the user's newest, and a device that does not
//! have the dialog says so with 481.

use floorcast_core::Stamp;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::Server;
use super::bindings::{Reach, is_same_flow};
use super::conversation::State;
use crate::{Dialog, Hop, Message, Transport};

/// A BYE that is on its way over a connection.
#[derive(Debug)]
pub struct Bye {
    pub user: Option<Name>,
    pub dialog: Dialog,
    pub reason: String,
    /// When the client was last heard from.
    pub heard: Stamp,
}

/// The stack's own answers to a request that did not get through.
pub fn is_undelivered(response: &Message) -> bool {
    matches!(response.status(), 408 | 503)
}

impl<P: Plane> Server<'_, P> {
    /// A user has registered, and so can be sent what could not be delivered.
    pub(super) fn follow_registration(&mut self, user: &Name, before: &Reach, after: &Reach) {
        let listeners = self.agent.settings.listeners.clone();
        let devices = after.devices();
        let moved = |dialog: &mut Dialog| {
            let is_used = |hop: &Hop| dialog.direct_hop().is_some_and(|own| is_same_flow(own, hop));
            let hop = before.bindings.iter().find_map(|old| {
                let new =
                    devices.iter().find(|new| new.device == old.device && new.path.is_none())?;
                let [old, new] = [old, new].map(|own| own.way.hop.by(&listeners));
                (is_used(&old) && !is_used(&new) && can_carry(dialog, &new)).then_some(new)
            });
            hop.map(|hop| dialog.move_to(hop)).is_some()
        };
        for session in self.exchange.sessions_of_user(user) {
            let Some(tag) = self.agent.tags.get(&session).cloned() else { continue };
            let Some(conversation) = self.agent.conversations.get_mut(&tag) else { continue };
            let has_moved = moved(&mut conversation.dialog);
            match conversation.state {
                State::Offering { .. } if has_moved => self.offer_again(&tag),
                State::Yielding(_) => self.offer_again(&tag),
                _ => {}
            }
        }
        for tag in self.subscriptions_of(user) {
            let subscription = self.agent.subscriptions.get_mut(&tag);
            if subscription.is_some_and(|own| moved(&mut own.dialog)) {
                // It may have missed a notification.
                self.notify(&tag, None, None);
            }
        }
    }

    /// The connection on which a user has registered since `heard`, for a dialog whose own has failed.
    pub(super) fn newer_connection(
        &self,
        user: &Name,
        dialog: &Dialog,
        heard: Stamp,
    ) -> Option<Hop> {
        let failed = dialog.direct_hop().filter(|hop| hop.is_stream())?;
        let bindings = self.agent.reaches.get(user.as_str())?.bindings.iter();
        let newest = bindings.filter(|own| own.path.is_none()).max_by_key(|own| own.since)?;
        let hop = newest.way.hop.by(&self.agent.settings.listeners);
        (newest.since >= heard && !is_same_flow(failed, &hop) && can_carry(dialog, &hop))
            .then_some(hop)
    }

    pub(super) fn send_bye(&mut self, tag: String, mut bye: Bye) {
        let request = bye.dialog.request("BYE").with("Reason", &bye.reason);
        self.send(bye.dialog.send(request));
        if bye.dialog.direct_hop().is_some_and(Hop::is_stream) {
            self.agent.byes.insert(tag, bye);
        }
    }

    pub(super) fn on_bye_response(&mut self, response: &Message) {
        let tag = response.tag("From").filter(|_| response.status() >= 200);
        let Some((tag, mut bye)) = tag.and_then(|tag| self.agent.byes.remove_entry(tag)) else {
            return;
        };
        let hop =
            bye.user.as_ref().and_then(|user| self.newer_connection(user, &bye.dialog, bye.heard));
        if let Some(hop) = hop.filter(|_| is_undelivered(response)) {
            bye.dialog.move_to(hop);
            self.send_bye(tag, bye);
        }
    }
}

/// A dialog that began on TLS may have keys in its SDP, so it stays there.
fn can_carry(dialog: &Dialog, hop: &Hop) -> bool {
    dialog.listener().transport != Transport::Tls || hop.from.transport == Transport::Tls
}
