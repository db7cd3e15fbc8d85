//! The other cores. Nothing is taken from any other host, and nothing is sent to one.

use std::net::SocketAddr;
use std::str::FromStr;

use floorcast_core::Error;
use floorcast_core::value::Name;
use floorcast_sip::{Hop, Listener, Transport};
use serde::Deserialize;

use crate::{Settings, syntax};

/// Another core, written `NAME=IP:PORT`, with `/tcp` or `/tls` after it if it is not to be UDP.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Peer {
    /// What users and groups call it here.
    pub name: Name,
    /// Where it takes SIP.
    pub at: Listener,
}

impl FromStr for Peer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "expected NAME=IP:PORT, and then /tcp or /tls if it is not UDP";
        let (name, place) = text.split_once('=').ok_or(FORM)?;
        let (address, transport) = place.split_once('/').unwrap_or((place, "udp"));
        let mut known = [Transport::Udp, Transport::Tcp, Transport::Tls].into_iter();
        let transport = known.find(|own| own.to_string() == transport).ok_or(FORM)?;
        let address = address.parse().map_err(|_| FORM)?;
        Ok(Self { name: syntax::number(name)?, at: Listener { transport, address } })
    }
}

impl TryFrom<String> for Peer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Settings {
    /// Whether every peer can be reached, and told from the others.
    pub fn check(&self) -> Result<(), String> {
        for (index, Peer { name, at }) in self.peers.iter().enumerate() {
            if self.peers[..index].iter().any(|own| own.name == *name || own.at == *at) {
                return Err(format!("`{name}` has the name or the address of another"));
            }
            if self.way_to(name).is_none() {
                return Err(format!("`{name}` needs a SIP listener for {}", at.transport));
            }
        }
        Ok(())
    }

    pub(crate) fn way_to(&self, name: &Name) -> Option<(Listener, Hop)> {
        let at = self.peers.iter().find(|peer| peer.name == *name)?.at;
        Some((at, Hop::toward(&at.uri("tcf"), &self.listeners)?))
    }

    /// By its host. The port counts only among peers that share one.
    pub(crate) fn peer_at(&self, source: SocketAddr) -> Option<Name> {
        let is_there = |peer: &&Peer| peer.at.address.ip() == source.ip().to_canonical();
        let there: Vec<&Peer> = self.peers.iter().filter(is_there).collect();
        let found =
            there.iter().find(|own| there.len() == 1 || own.at.address.port() == source.port());
        found.map(|peer| peer.name.clone())
    }

    pub(crate) fn check_peer(&self, field: &'static str, name: Option<&Name>) -> Result<(), Error> {
        match name.filter(|name| self.way_to(name).is_none()) {
            Some(name) => Err(Error::invalid(field, format!("`{name}` is not a `btrunc_peer`"))),
            None => Ok(()),
        }
    }
}
