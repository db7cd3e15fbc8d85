//! Where each user is reached: at the contacts that are registered here (RFC 3261, 10), or else by
//! the way that they last came.

use floorcast_core::Stamp;
use floorcast_core::ledger::Record;
use serde::{Deserialize, Serialize};

use crate::message::parameter;
use crate::{Hop, Incoming, Listener, NameAddress};

/// The key of the last proxy that a request came through. No user has this name.
pub const PROXY: &str = "/proxy";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Reach {
    /// The latest to be registered is last.
    pub bindings: Vec<Binding>,
    /// The way to a client that is not registered here. It is kept beside bindings only if
    /// `is_at_core`.
    pub unbound: Option<Way>,
    /// A core has told of a registration there.
    pub is_at_core: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Way {
    pub hop: Hop,
    /// The hop is the user's own client, which registered or proved a password.
    pub is_direct: bool,
    /// The client has shown that it needs the Release 13 profile.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_release_13: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Binding {
    pub uri: String,
    /// Those of the Contact header, less `expires`, each after a semicolon.
    pub parameters: String,
    pub until: Stamp,
    pub way: Way,
    /// When it was first registered over that hop.
    pub since: Stamp,
    /// The proxies on the way (RFC 3327).
    pub path: Option<String>,
    /// Stands for the device. A binding that takes another's place keeps it.
    pub device: String,
    /// Those of its latest REGISTER.
    pub call_id: String,
    pub cseq: u32,
}

/// The first three fields are all that the first release knew, and describe the latest way.
#[derive(Serialize, Deserialize)]
struct Stored {
    hop: Option<Hop>,
    binding: Option<(String, Stamp)>,
    is_direct: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_release_13: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    bindings: Vec<Binding>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    core: Option<Way>,
}

impl Record for Reach {
    const TABLE: &'static str = "reach";

    fn due(&self) -> Option<Stamp> {
        self.bindings.iter().map(|binding| binding.until).min()
    }
}

impl Reach {
    pub fn is_empty(&self) -> bool {
        self.bindings.is_empty() && self.unbound.is_none()
    }

    /// The binding of the device that a request is from.
    pub fn binding_of(&self, request: &Incoming, listeners: &[Listener]) -> Option<usize> {
        let contact = request.message.address("Contact");
        let is_named = |own: &Binding| contact.is_some_and(|contact| own.is(contact));
        // Behind a proxy, all devices have one hop.
        let is_proxied = request.message.list("Via").nth(1).is_some();
        let is_on_hop =
            |own: &Binding| !is_proxied && is_same_flow(&own.way.hop.by(listeners), &request.back);
        let find = |test: &dyn Fn(&Binding) -> bool| self.bindings.iter().rposition(test);
        find(&|own| is_named(own) && is_on_hop(own))
            .or_else(|| find(&is_on_hop))
            .or_else(|| find(&is_named))
    }

    /// The latest binding of each device, the latest first.
    pub fn devices(&self) -> Vec<&Binding> {
        let mut devices: Vec<&Binding> = Vec::new();
        for binding in self.bindings.iter().rev() {
            if !devices.iter().any(|later| later.device == binding.device) {
                devices.push(binding);
            }
        }
        devices
    }
}

impl Binding {
    /// Whether a Contact names this binding: by its instance if both have one (RFC 5626, 6), and
    /// otherwise by its URI.
    pub fn is(&self, contact: NameAddress<'_>) -> bool {
        match self.instance().zip(contact.parameter("+sip.instance")) {
            Some((own, other)) => {
                own.eq_ignore_ascii_case(other)
                    && parameter(&self.parameters, "reg-id") == contact.parameter("reg-id")
            }
            None => crate::uri::are_equal(&self.uri, contact.uri),
        }
    }

    pub fn instance(&self) -> Option<&str> {
        parameter(&self.parameters, "+sip.instance")
    }
}

/// Whether two hops are one connection, or over UDP, one pair of addresses (RFC 5626, 2.1).
pub fn is_same_flow(one: &Hop, other: &Hop) -> bool {
    one.from == other.from
        && if one.is_stream() { one.connection == other.connection } else { one.to == other.to }
}

impl From<Stored> for Reach {
    fn from(Stored { hop, binding, is_direct, is_release_13, bindings, core }: Stored) -> Self {
        if !bindings.is_empty() || core.is_some() {
            return Self { bindings, is_at_core: core.is_some(), unbound: core };
        }
        let way = hop.map(|hop| Way { hop, is_direct, is_release_13 });
        let Some(((uri, until), way)) = binding.zip(way.clone()) else {
            return Self { unbound: way, ..Self::default() };
        };
        let (parameters, since, path, call_id, cseq) = Default::default();
        let device = uri.clone();
        let binding = Binding { uri, parameters, until, way, since, path, device, call_id, cseq };
        Self { bindings: vec![binding], ..Self::default() }
    }
}

impl From<Reach> for Stored {
    fn from(Reach { bindings, unbound, is_at_core }: Reach) -> Self {
        let latest = bindings.last().map(|binding| &binding.way).or(unbound.as_ref());
        Self {
            hop: latest.map(|way| way.hop.clone()),
            binding: bindings.last().map(|binding| (binding.uri.clone(), binding.until)),
            is_direct: latest.is_some_and(|way| way.is_direct),
            is_release_13: latest.is_some_and(|way| way.is_release_13),
            core: unbound.filter(|_| is_at_core),
            bindings,
        }
    }
}
