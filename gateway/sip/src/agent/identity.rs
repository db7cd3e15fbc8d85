//! Who a request is from: as a trusted address says, or as a password proves.

use std::collections::BTreeMap;
use std::time::Duration;

use floorcast_core::exchange::Reason;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Id, Stamp};
use subtle::ConstantTimeEq;

use super::{Refusal, Server};
use crate::digest::{self, field};
use crate::message::quoted;
use crate::{Incoming, NameAddress};

const NONCE_LIFETIME: Duration = Duration::from_secs(60);

/// The highest count with which each live nonce has been answered. A nonce carries its own proof,
/// so nothing is kept for a sender who does not know a password.
#[derive(Debug, Default)]
pub struct Nonces(BTreeMap<(Stamp, String), u32>);

impl Nonces {
    /// Returns whether this use is a new one.
    fn spend(&mut self, issued: Stamp, nonce: &str, count: u32, now: Stamp) -> bool {
        while let Some(oldest) =
            self.0.first_entry().filter(|own| own.key().0 + NONCE_LIFETIME < now)
        {
            oldest.remove();
        }
        let highest = self.0.entry((issued, nonce.into())).or_default();
        std::mem::replace(highest, count.max(*highest)) < count
    }
}

impl<P: Plane> Server<'_, P> {
    pub(super) fn identify(&mut self, request: &Incoming) -> Result<Name, Refusal> {
        let message = &request.message;
        let asserted = message.header("P-Asserted-Identity").filter(|_| request.is_trusted);
        let header = if asserted.is_some() { "P-Asserted-Identity" } else { "From" };
        let mut claims =
            message.list(header).filter_map(NameAddress::parse).filter_map(NameAddress::id);
        let user = claims.find_map(|id| self.user_named_by(&id));
        if let Some(partner) = user.clone().filter(|user| self.exchange.is_partner(user)) {
            self.admit_partner(partner, request)
        } else if request.is_trusted {
            Ok(user.ok_or(Reason::UnknownUser)?)
        } else {
            self.prove(user, request)
        }
    }

    pub(super) fn user_named_by(&self, id: &Id) -> Option<Name> {
        self.exchange.directory().user_named_by(id).cloned()
    }

    /// Checks that a request has the password of the user whom it claims to be from.
    pub(super) fn prove(
        &mut self,
        user: Option<Name>,
        request: &Incoming,
    ) -> Result<Name, Refusal> {
        let directory = self.exchange.directory();
        let known =
            user.and_then(|name| Some((directory.user(&name)?, directory.digest(&name)?, name)));
        let Some((profile, secret, user)) = known else {
            return Err(Refusal::new(
                403,
                "this address is not trusted, and the user has no password",
            ));
        };
        let (message, realm) = (&request.message, profile.sip_identity().host().to_owned());
        let is_ours = |line: &&str| field(line, "realm") == Some(&realm);
        let Some(credentials) = message.lines("Authorization").find(is_ours) else {
            return Err(self.challenge(request, &realm, false));
        };
        let expected = digest::expected(secret.reveal(), message.method(), credentials);
        let given = field(credentials, "response").unwrap_or_default().to_ascii_lowercase();
        if !expected.is_some_and(|expected| expected.as_bytes().ct_eq(given.as_bytes()).into()) {
            return Err(Refusal::new(403, "the password is wrong"));
        }
        let (nonce, now) = (field(credentials, "nonce").unwrap_or_default(), self.exchange.stamp());
        // Without a `qop` the count is not covered by the response.
        let count = field(credentials, "qop").and(field(credentials, "nc"));
        let count = count.and_then(|count| u32::from_str_radix(count, 16).ok()).unwrap_or(u32::MAX);
        match self.issued(nonce, request).filter(|&issued| now <= issued + NONCE_LIFETIME) {
            Some(issued) if self.agent.nonces.spend(issued, nonce, count, now) => Ok(user),
            _ => Err(self.challenge(request, &realm, true)),
        }
    }

    fn challenge(&mut self, request: &Incoming, realm: &str, is_stale: bool) -> Refusal {
        let text = format!("{}.{}", self.exchange.stamp().0, self.agent.tokens.token());
        let nonce = format!("{text}.{}", self.seal(&text, request));
        let (realm, stale) = (quoted(realm), if is_stale { ", stale=true" } else { "" });
        let challenge =
            format!("Digest realm={realm}, nonce=\"{nonce}\", qop=\"auth\", algorithm=MD5{stale}");
        Refusal::bare(401).with("WWW-Authenticate", challenge)
    }

    /// When a nonce was given to the request's sender, if it was.
    fn issued(&self, nonce: &str, request: &Incoming) -> Option<Stamp> {
        let (text, seal) = nonce.rsplit_once('.')?;
        let is_ours = bool::from(self.seal(text, request).as_bytes().ct_eq(seal.as_bytes()));
        text.split('.').next()?.parse().ok().filter(|_| is_ours).map(Stamp)
    }

    fn seal(&self, text: &str, request: &Incoming) -> String {
        self.agent.tokens.seal(&format!("{text} {}", request.source.ip()))
    }
}
