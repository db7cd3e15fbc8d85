//! Whom a URI in a message names, in whatever form a core or a phone has written it.

use std::net::IpAddr;

use floorcast_core::Id;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::Server;
use crate::Message;
use crate::body::Content;

impl<P: Plane> Server<'_, P> {
    /// The user with this identity.
    pub(super) fn user_named_by(&self, id: &Id) -> Option<Name> {
        let directory = self.exchange.directory();
        directory.user_named_by(directory.resolve(id, None)?).cloned()
    }

    /// What a user has dialled, as the directory has it if it does. Phones dial at the address of
    /// their server, which then stands for the user's own domain.
    pub(super) fn dialled(&self, user: &Name, id: Id) -> Id {
        let directory = self.exchange.directory();
        let Some(profile) = directory.user(user) else { return id };
        let homes = [profile.sip_identity().host(), profile.id.host()];
        let at_home = |home: &str| {
            let local = || id.at(home).filter(|_| self.is_own_host(id.host()));
            directory.resolve(&id, Some(home)).or_else(|| directory.resolve(&local()?, Some(home)))
        };
        homes.into_iter().find_map(at_home).cloned().unwrap_or(id)
    }

    /// Whom a user's request is for: as its body says, or else its Request-URI or its headers.
    pub(super) fn addressee(
        &self,
        user: &Name,
        message: &Message,
        content: &Content,
    ) -> Option<Id> {
        let listed = content.entries.first().and_then(|entry| entry.parse().ok());
        if let Some(id) = listed.or(content.info.request_uri.clone()) {
            return Some(self.dialled(user, id));
        }
        let headers = ["P-Called-Party-ID", "To"].map(|name| message.address(name)?.id());
        let written = [content.info.called_party.clone(), message.uri().parse().ok()];
        let mut ids = written.into_iter().chain(headers).flatten().map(|id| self.dialled(user, id));
        ids.find(|id| self.exchange.directory().owner(id).is_some())
    }

    fn is_own_host(&self, host: &str) -> bool {
        let (settings, ip) =
            (&self.agent.settings, host.trim_matches(['[', ']']).parse::<IpAddr>());
        let core = settings.core.as_ref().and_then(|core| core.parse::<Id>().ok());
        // The URI of a core seldom has a user part.
        let core =
            core.map(|own| if own.host().is_empty() { own.user() } else { own.host() }.to_owned());
        settings.listeners.iter().any(|listener| ip == Ok(listener.address.ip()))
            || settings.service.host() == host
            || core.as_deref() == Some(host)
    }
}
