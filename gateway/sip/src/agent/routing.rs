//! Finding a user's devices, and which of them a request is from.

use floorcast_core::Id;
use floorcast_core::exchange::Client;
use floorcast_core::ledger::{self, Change, Damage};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::bindings::{Binding, PROXY, Reach, Way};
use super::{Server, release_13};
use crate::body::Content;
use crate::message::quoted;
use crate::{Dialog, Hop, Incoming};

/// One place that a request for a user is sent to.
#[derive(Debug, Clone)]
pub struct Target {
    /// The Request-URI, unless that is the user's identity.
    contact: Option<String>,
    route: Option<String>,
    way: Way,
    device: Option<String>,
}

impl Target {
    pub fn client(&self) -> Client {
        Client { id: None, device: self.device.clone(), is_release_13: self.way.is_release_13 }
    }
}

impl From<&Binding> for Target {
    fn from(Binding { uri, path, way, device, .. }: &Binding) -> Self {
        let (contact, device) = (Some(uri.clone()), Some(device.clone()));
        Self { contact, route: path.clone(), way: way.clone(), device }
    }
}

impl<P: Plane> Server<'_, P> {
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

    /// Says which client a request is from, and notes what it shows. A user who is not registered
    /// here is reached by the way that they last came.
    pub(super) fn learn_client(
        &mut self,
        user: &Name,
        request: &Incoming,
        content: &Content,
    ) -> Client {
        let id = content.info.client_id.clone();
        if self.exchange.is_partner(user) {
            return Client { id, ..Client::default() };
        }
        let listeners = &self.agent.settings.listeners;
        let known = self.agent.reaches.get(user.as_str());
        let mut reach = known.cloned().unwrap_or_default();
        let bound = reach.binding_of(request, listeners);
        let shown = release_13::is_shown_by(&request.message, content);
        let mut way =
            Way { hop: request.back.clone(), is_direct: !request.is_trusted, is_release_13: false };
        let learn = |known: &mut Option<Way>, way: &Way| {
            let is_same =
                |own: &Way| own.hop.by(listeners) == way.hop && own.is_direct == way.is_direct;
            known.take_if(|own| !is_same(own));
            known.get_or_insert_with(|| way.clone());
        };
        if request.is_trusted && request.message.list("Via").nth(1).is_some() {
            let known = self.agent.reaches.get(PROXY);
            let mut proxy = known.cloned().unwrap_or_default();
            learn(&mut proxy.unbound, &way);
            if known != Some(&proxy) {
                self.agent.reaches.insert(PROXY.into(), proxy);
            }
        }
        let device = bound.map(|at| reach.bindings[at].device.clone());
        let own = match bound {
            Some(at) => &mut reach.bindings[at].way,
            None if reach.bindings.is_empty() || (reach.is_at_core && request.is_trusted) => {
                learn(&mut reach.unbound, &way);
                reach.unbound.as_mut().unwrap_or(&mut way)
            }
            None => &mut way,
        };
        own.is_release_13 = shown.unwrap_or(own.is_release_13);
        let client = Client { id, device, is_release_13: own.is_release_13 };
        if self.agent.reaches.get(user.as_str()) != Some(&reach) {
            self.agent.reaches.insert(user.to_string(), reach);
        }
        client
    }

    /// Each of a user's devices, the latest to register first. A core stands for all that it has.
    pub(super) fn targets(&self, user: &Name) -> Vec<Target> {
        let (reach, settings) = (self.agent.reaches.get(user.as_str()), &self.agent.settings);
        let mut targets: Vec<Target> =
            reach.into_iter().flat_map(Reach::devices).map(Target::from).collect();
        let unbound = reach.and_then(|reach| reach.unbound.clone());
        if unbound.is_none() && !targets.is_empty() {
            return targets;
        }
        let is_release_13 = unbound.as_ref().is_some_and(|way| way.is_release_13);
        let core =
            settings.core.as_ref().filter(|_| !unbound.as_ref().is_some_and(|way| way.is_direct));
        let way = match core {
            Some(core) => (Hop::locate(core, &settings.listeners)).map(|hop| Way {
                hop,
                is_direct: false,
                is_release_13,
            }),
            None => unbound.or_else(|| self.agent.reaches.get(PROXY)?.unbound.clone()),
        };
        let route =
            core.map(|core| format!("<{core}{}>", if core.contains(";lr") { "" } else { ";lr" }));
        targets.extend(way.map(|way| Target { contact: None, route, way, device: None }));
        targets
    }

    /// The way to the client that sent a request.
    pub(super) fn target_of(&self, user: &Name, client: &Client, request: &Incoming) -> Target {
        let own = self.targets(user).into_iter().find(|target| target.device == client.device);
        own.unwrap_or_else(|| {
            let (hop, is_direct) = (request.back.clone(), !request.is_trusted);
            let way = Way { hop, is_direct, is_release_13: client.is_release_13 };
            Target { contact: None, route: None, way, device: None }
        })
    }

    /// The start of a request to one of a user's devices, with our tag for it. It is shown as
    /// `from`'s, or as the service's, and as for `to`, or for the user.
    pub(super) fn approach(
        &mut self,
        (user, target): (&Name, &Target),
        from: Option<&Name>,
        to: Option<&Id>,
    ) -> Option<(String, Dialog)> {
        let (directory, settings) = (self.exchange.directory(), &self.agent.settings);
        let identity = directory.user(user)?.sip_identity().escaped();
        let sender = match from.and_then(|from| directory.user(from)) {
            Some(sender) => {
                let alias = sender.alias.as_ref().map(|alias| quoted(alias) + " ");
                format!("{}<{}>", alias.unwrap_or_default(), sender.sip_identity().escaped())
            }
            None => format!("<{}>", settings.service.escaped()),
        };
        let (tag, call_id) = (self.agent.tokens.token(), self.agent.tokens.token());
        let remote = format!("<{}>", to.map_or_else(|| identity.clone(), Id::escaped));
        let Target { contact, route, way, .. } = target.clone();
        let (uri, hop) = (contact.unwrap_or(identity), way.hop.by(&settings.listeners));
        let dialog = Dialog::begin(call_id, format!("{sender};tag={tag}"), remote, uri, hop);
        Some((tag, dialog.routed(route).pinned(way.is_direct)))
    }
}
