//! Keeping a client's dialogs when it connects again, or its NAT moves it.
//!
//! Where the REGISTER shows which device it is, that device's dialogs move at once. Otherwise a
//! request that fails on its connection is tried on the user's newer ones, and a device that does not
//! have the dialog says so with 481.

use floorcast_core::Stamp;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::Server;
use super::bindings::{Reach, is_same_flow};
use super::conversation::State;
use super::registrar::MOST_BINDINGS;
use crate::{Dialog, Hop, Message, Transport};

/// A BYE that is on its way over a connection.
#[derive(Debug)]
pub struct Bye {
    pub user: Option<Name>,
    pub dialog: Dialog,
    pub reason: String,
    /// When the client was last heard from.
    pub heard: Stamp,
    pub tried: Vec<Hop>,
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

    /// The connection to try next for a request that has failed: the newest on which its user has
    /// registered since `heard`, of those that are not in `tried`.
    pub(super) fn next_connection(
        &self,
        (user, dialog, heard): (&Name, &Dialog, Stamp),
        tried: &[Hop],
        response: &Message,
    ) -> Option<Hop> {
        // The first two are the stack's own answers to a request that did not get through.
        let is_lost = matches!(response.status(), 408 | 503)
            || (response.status() == 481 && !tried.is_empty());
        let failed =
            dialog.direct_hop().filter(|hop| is_lost && (hop.is_stream() || !tried.is_empty()))?;
        let mut bindings: Vec<_> = self.agent.reaches.get(user.as_str())?.bindings.iter().collect();
        bindings.retain(|own| own.path.is_none() && own.since >= heard);
        bindings.sort_by_key(|own| own.since);
        let mut hops = bindings.iter().map(|own| own.way.hop.by(&self.agent.settings.listeners));
        let is_new = |hop: &Hop| !tried.iter().chain([failed]).any(|own| is_same_flow(own, hop));
        hops.rfind(|hop| tried.len() < MOST_BINDINGS && is_new(hop) && can_carry(dialog, hop))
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
        let peer = bye.user.as_ref().map(|user| (user, &bye.dialog, bye.heard));
        if let Some(hop) = peer.and_then(|peer| self.next_connection(peer, &bye.tried, response)) {
            bye.tried.push(bye.dialog.move_to(hop));
            self.send_bye(tag, bye);
        }
    }
}

/// A dialog that began on TLS may have keys in its SDP, so it stays there.
fn can_carry(dialog: &Dialog, hop: &Hop) -> bool {
    dialog.listener().transport != Transport::Tls || hop.from.transport == Transport::Tls
}
