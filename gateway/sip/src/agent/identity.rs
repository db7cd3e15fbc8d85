//! Who a request is from: as a trusted address says, or as a password proves.

use std::collections::BTreeMap;
use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::directory::DigestAlgorithm;
use floorcast_core::exchange::Reason;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use subtle::ConstantTimeEq;

use super::{Refusal, Server};
use crate::digest::{self, field};
use crate::message::quoted;
use crate::{Incoming, Message, NameAddress};

const NONCE_LIFETIME: Duration = Duration::from_secs(60);
/// The host in the From of a caller who withholds it (RFC 3323, 4.1.1.3).
const ANONYMOUS: &str = "anonymous.invalid";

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
        let from = message.address("From").and_then(NameAddress::id);
        let headers: &[&str] = match asserted {
            Some(_) => &["P-Asserted-Identity"],
            // A core that has checked only From does not vouch for a client's other claim.
            None if request.is_trusted && from.is_some_and(|own| own.host() != ANONYMOUS) => {
                &["From"]
            }
            None => &["From", "P-Preferred-Identity"],
        };
        let claims = headers.iter().flat_map(|header| message.list(header));
        let mut claims = claims.filter_map(NameAddress::parse).filter_map(NameAddress::id);
        let user = claims.find_map(|id| self.user_named_by(&id));
        if let Some(partner) = user.clone().filter(|user| self.exchange.is_partner(user)) {
            self.admit_partner(partner, request)
        } else if request.is_trusted {
            Ok(user.ok_or(Reason::UnknownUser)?)
        } else {
            self.prove(user, request)
        }
    }

    /// Checks that a request has the password of the user whom it claims to be from.
    pub(super) fn prove(
        &mut self,
        user: Option<Name>,
        request: &Incoming,
    ) -> Result<Name, Refusal> {
        let directory = self.exchange.directory();
        let known = user.filter(|name| directory.digest(name).is_some());
        let Some((profile, user)) = known.and_then(|name| Some((directory.user(&name)?, name)))
        else {
            let why = "this address is not trusted, and the user has no password";
            return Err(Refusal::new(403, why));
        };
        let (message, realm) = (&request.message, profile.sip_identity().host().to_owned());
        let is_usable = |&algorithm: &DigestAlgorithm| {
            profile.digest_algorithm.is_none_or(|only| only == algorithm)
                && directory.digests(&user, algorithm).next().is_some()
        };
        let algorithms: Vec<_> = DigestAlgorithm::ALL.into_iter().filter(is_usable).collect();
        if algorithms.is_empty() {
            return Err(Refusal::new(403, "the password must be set again for SHA-256"));
        }
        // Credentials with no response only name the user (TS 24.229, 5.1.1.2.3). The response
        // shows the algorithm, since some clients answer in MD5 under whichever name came last.
        let answers = message.lines("Authorization").filter_map(|credentials| {
            let response = field(credentials, "response")?.to_ascii_lowercase();
            let algorithm =
                DigestAlgorithm::of(&response).filter(|own| algorithms.contains(own))?;
            let is_ours = field(credentials, "realm") == Some(&realm);
            is_ours.then_some((credentials, algorithm, response))
        });
        let (mut is_stale, mut wrong) = (false, None);
        for (credentials, algorithm, response) in answers.take(algorithms.len()) {
            let is_right = directory.digests(&user, algorithm).any(|secret| {
                let expected = digest::expected(secret.reveal(), message.method(), credentials);
                expected.is_some_and(|own| own.as_bytes().ct_eq(response.as_bytes()).into())
            });
            let nonce = field(credentials, "nonce").unwrap_or_default();
            let (issued, now) = (self.issued(nonce, request), self.exchange.stamp());
            let live = issued.filter(|&issued| is_right && now <= issued + NONCE_LIFETIME);
            if live.is_some_and(|issued| {
                self.agent.nonces.spend(issued, nonce, count(credentials), now)
            }) {
                return Ok(user);
            }
            if issued.is_some() && !is_right {
                wrong = Some((credentials, algorithm));
            }
            is_stale |= is_right;
        }
        let Some((credentials, algorithm)) = wrong.filter(|_| !is_stale) else {
            return Err(self.challenge(request, &realm, &algorithms, is_stale));
        };
        let is_long_name = field(credentials, "username").is_some_and(|name| name.contains('@'));
        Err(Refusal::new(
            403,
            match directory.digests(&user, algorithm).count() {
                1 if is_long_name => "the password must be set again for a user name with a domain",
                _ => "the password is wrong",
            },
        ))
    }

    fn challenge(
        &mut self,
        request: &Incoming,
        realm: &str,
        algorithms: &[DigestAlgorithm],
        is_stale: bool,
    ) -> Refusal {
        let text = format!("{}.{}", self.exchange.stamp().0, self.agent.tokens.token());
        let nonce = format!("{text}.{}", self.seal(&text, request));
        let (realm, stale) = (quoted(realm), if is_stale { ", stale=true" } else { "" });
        let most = if takes_one_challenge(&request.message) { 1 } else { algorithms.len() };
        algorithms.iter().take(most).fold(Refusal::bare(401), |refusal, algorithm| {
            let fields = format!("realm={realm}, nonce=\"{nonce}\", qop=\"auth\"");
            let challenge = format!("Digest {fields}, algorithm={}{stale}", algorithm.name());
            refusal.with("WWW-Authenticate", challenge)
        })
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

/// Without a `qop` the count is not covered by the response, so the nonce is good for one use.
fn count(credentials: &str) -> u32 {
    let count = field(credentials, "qop").and(field(credentials, "nc"));
    count.and_then(|count| u32::from_str_radix(count, 16).ok()).unwrap_or(u32::MAX)
}

/// baresip gives up when any of the challenges has an algorithm that it lacks.
fn takes_one_challenge(request: &Message) -> bool {
    request.header("User-Agent").is_some_and(|own| own.to_lowercase().starts_with("baresip"))
}
