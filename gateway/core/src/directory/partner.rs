//! Partner systems. A partner is a user who stands for the users of another server, so its rights
//! and its place in each group bound all of them.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Directory, User};
use crate::spec::preset;
use crate::trunk::{Requests, Timeout};
use crate::value::{Label, Name};
use crate::{Error, Id};

/// How a partner's server is reached, and what it is told.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a partner system")]
pub struct Partner {
    /// Where it takes SIP. Its requests must come from this host.
    pub address: SocketAddr,
    /// What carries requests to it.
    #[serde(default)]
    pub transport: Transport,
    /// Private calls to MCPTT IDs with these hosts go to it.
    #[serde(default)]
    pub domains: Vec<Label>,
    /// Which floor requests it is sent, in calls that it arbitrates.
    #[serde(default)]
    pub requests: Requests,
    /// It is not told who calls its groups, or who asks for the floor in them.
    #[serde(default)]
    pub withhold_identities: bool,
    /// While it cannot be reached, calls of its groups go on here.
    #[serde(default)]
    pub local_fallback: bool,
    /// The silence after which a trunk to it counts as dead.
    #[serde(rename = "timeout_ms", default = "preset::<120, 60_000, 3000>")]
    pub timeout: Timeout,
}

/// A transport of SIP.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "they are RFC 3261's")]
pub enum Transport {
    #[default]
    Udp,
    Tcp,
    Tls,
}

impl Partner {
    pub(super) fn check(&self) -> Result<(), Error> {
        let (ip, port) = (self.address.ip(), self.address.port());
        if ip.is_unspecified() || ip.is_multicast() || port == 0 {
            return Err(Error::invalid("partner.address", "it must be one host's, with a port"));
        }
        Ok(())
    }
}

impl Directory {
    /// A user's settings as a partner, if it is one.
    pub fn partner(&self, name: &Name) -> Option<&Partner> {
        self.user(name)?.partner.as_ref()
    }

    /// Every partner.
    pub fn partners(&self) -> impl Iterator<Item = (&Name, &User)> {
        self.partners.iter().filter_map(|name| Some((name, self.user(name)?)))
    }

    /// The partner that serves a user who is not known here.
    pub fn partner_serving(&self, id: &Id) -> Option<&Name> {
        let is_its = |domain: &Label| domain.as_str().eq_ignore_ascii_case(id.host());
        let serves =
            |name: &&Name| self.partner(name).is_some_and(|own| own.domains.iter().any(is_its));
        self.partners.iter().find(serves).filter(|_| self.owner(id).is_none())
    }

    /// The groups whose home is a partner.
    pub fn groups_at(&self, partner: &Name) -> impl Iterator<Item = &Name> + use<'_> {
        self.user(partner).and_then(|own| self.homed.get(&own.id)).into_iter().flatten()
    }

    /// The group of a family that has its home elsewhere, and the partner there if it is known.
    pub fn home<'a>(&'a self, group: &'a Name) -> Option<(&'a Name, Option<&'a Name>)> {
        self.family(group).find_map(|name| {
            let id = self.group_settings(name)?.home.as_ref()?;
            let is_it = |own: &&Name| {
                self.user(own).is_some_and(|own| own.partner.is_some() && own.id == *id)
            };
            Some((name, self.user_named_by(id).filter(is_it)))
        })
    }
}
