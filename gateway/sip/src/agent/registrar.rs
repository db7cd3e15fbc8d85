//! REGISTER: a client's own (RFC 3261, 10.3), or a core's word of one (TS 24.229, 5.4.1.7).

use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::bearer::Report;
use floorcast_core::exchange::Reason;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;

use super::bindings::{Binding, Reach, Way, is_same_flow};
use super::{Outcome, Refusal, Server, release_13};
use crate::message::number;
use crate::{Hop, Incoming, Message, NameAddress, Reply, Transport, uri};

/// The longest registration, in seconds.
const LONGEST: u32 = 3600;
/// The most bindings of one user. The one that was registered longest ago gives way.
pub const MOST_BINDINGS: usize = 10;
/// The most bytes in a Contact, and in a Path.
const LONGEST_HEADER: usize = 2048;

/// A Contact, with the seconds that it is granted.
type Contact<'a> = (NameAddress<'a>, u32);

impl<P: Plane> Server<'_, P> {
    pub(super) fn on_register(&mut self, request: &Incoming, reply: &Reply) -> Outcome {
        let message = &request.message;
        let [from, to] = ["From", "To"].map(|name| message.address(name).and_then(|own| own.id()));
        let [sender, user] =
            [&from, &to].map(|id| id.as_ref().and_then(|id| self.user_named_by(id)));
        let is_third_party = request.is_trusted && sender != user;
        let has_password =
            user.as_ref().is_some_and(|own| self.exchange.directory().digest(own).is_some());
        let user = match user {
            user if !request.is_trusted || (has_password && !is_third_party) => {
                self.prove(user, request)?
            }
            user => user.ok_or(Reason::UnknownUser)?,
        };
        if !self.exchange.directory().user(&user).is_some_and(|user| user.enabled) {
            return Err(Reason::UserDisabled.into());
        }
        let contacts = contacts(message)?;
        let before = self.agent.reaches.get(user.as_str()).cloned().unwrap_or_default();
        let after = if is_third_party {
            registered_at_core(&before, request, &contacts)
        } else {
            self.bind(&before, request, &contacts)?
        };
        let accepted = if is_third_party {
            reply.status(200).with_any("Expires", message.number("Expires"))
        } else {
            list(reply.status(200), &after, message, self.exchange.stamp())
        };
        // The client is sent no request before it knows that it is registered.
        self.send(reply.send(accepted));
        if contacts.is_empty() {
            return Ok(None);
        }
        self.put_reach(&user, after.clone());
        let is_registered = |reach: &Reach| reach.is_at_core || !reach.bindings.is_empty();
        if contacts.iter().any(|&(_, seconds)| seconds > 0) {
            if !is_registered(&before) && (!is_third_party || before.is_empty()) {
                self.exchange.log_on(&user);
                self.report(&user, Report::Reset);
            }
            self.report(&user, Report::Registered);
            self.follow_registration(&user, &before, &after);
            self.exchange.handle_presence(&user);
        } else if !is_registered(&after) {
            self.report(&user, Report::Reset);
        }
        Ok(None)
    }

    pub(super) fn expire_bindings(&mut self, user: &String) {
        let now = self.exchange.stamp();
        let Some(reach) = self.agent.reaches.get_mut(user) else { return };
        reach.bindings.retain(|binding| binding.until > now);
        if reach.is_empty() {
            self.agent.reaches.remove(user);
        }
    }

    fn put_reach(&mut self, user: &Name, reach: Reach) {
        if reach.is_empty() {
            self.agent.reaches.remove(&user.to_string());
        } else {
            self.agent.reaches.insert(user.to_string(), reach);
        }
    }

    /// The bindings that a request leaves. All of it is done, or none (steps 6 and 7).
    fn bind(
        &mut self,
        before: &Reach,
        request: &Incoming,
        contacts: &[Contact<'_>],
    ) -> Result<Reach, Refusal> {
        let (message, now) = (&request.message, self.exchange.stamp());
        let call_id = message.header("Call-ID").unwrap_or_default();
        let cseq = message.cseq().map_or(0, |(number, _)| number);
        let is_named = |binding: &Binding| {
            contacts.iter().any(|&(contact, seconds)| match seconds {
                // A client may remove its old contact after it has registered a new one.
                0 if contact.parameter("reg-id").is_none() => {
                    contact.uri == "*" || uri::are_equal(&binding.uri, contact.uri)
                }
                _ => binding.is(contact),
            })
        };
        let (mut replaced, mut bindings): (Vec<_>, Vec<_>) =
            before.bindings.iter().cloned().partition(is_named);
        if replaced.iter().any(|binding| binding.call_id == call_id && binding.cseq >= cseq) {
            return Err(Refusal::new(500, "the CSeq is out of order"));
        }
        let live: Vec<Contact<'_>> = contacts.iter().copied().filter(|own| own.1 > 0).collect();
        for &(contact, seconds) in &live {
            let hop = self.hop_to(contact, request, live.len() > 1);
            let earlier = predecessor(contact, &hop, call_id, &mut replaced, &bindings, live.len());
            let stays = earlier.as_ref().filter(|own| is_same_flow(&own.way.hop, &hop));
            let was_release_13 =
                earlier.as_ref().is_some_and(|own| own.way.is_release_13 && own.call_id == call_id);
            let is_release_13 = was_release_13 || release_13::is_named_in(message);
            bindings.retain(|own| !own.is(contact));
            bindings.push(Binding {
                uri: contact.uri.into(),
                parameters: contact.parameters_without("expires"),
                until: now + Duration::from_secs(seconds.into()),
                since: stays.map_or(now, |own| own.since),
                way: Way { hop, is_direct: true, is_release_13 },
                path: path(message),
                device: earlier.map_or_else(|| self.agent.tokens.token(), |own| own.device),
                call_id: call_id.into(),
                cseq,
            });
        }
        bindings.drain(..bindings.len().saturating_sub(MOST_BINDINGS));
        let unbound = before.unbound.clone().filter(|_| before.is_at_core);
        Ok(Reach { bindings, unbound, is_at_core: before.is_at_core })
    }

    /// Requests go back the way that the REGISTER came, since the client may be behind a NAT. Only
    /// one that registers several contacts at once can be speaking for others, and unless it is
    /// trusted, only for those on its own host.
    fn hop_to(&self, contact: NameAddress<'_>, request: &Incoming, is_one_of_many: bool) -> Hop {
        let is_direct = request.message.list("Via").nth(1).is_none();
        let is_believed = |hop: &Hop| {
            let host = hop.to.as_ref().and_then(|(host, _)| host.parse().ok());
            request.is_trusted || host == Some(request.source.ip())
        };
        let named = Hop::toward(contact.uri, &self.agent.settings.listeners).filter(is_believed);
        let applies = is_one_of_many && is_direct && request.back.from.transport == Transport::Udp;
        named.filter(|_| applies).unwrap_or_else(|| request.back.clone())
    }
}

/// The earlier binding of the device that registers `contact`, if that can be told. `replaced` are
/// those that the request names, `kept` the rest, and `added` is how many contacts it registers.
fn predecessor(
    contact: NameAddress<'_>,
    hop: &Hop,
    call_id: &str,
    replaced: &mut Vec<Binding>,
    kept: &[Binding],
    added: usize,
) -> Option<Binding> {
    if let Some(at) = replaced.iter().position(|own| own.is(contact)) {
        return Some(replaced.remove(at));
    }
    let instance = contact.parameter("+sip.instance");
    let is_same_instance = |own: &&Binding| instance.is_some() && own.instance() == instance;
    // A client keeps its Call-ID (10.2.4) when it connects again, or corrects its Contact.
    let is_same_client = |own: &&Binding| {
        added == 1
            && own.call_id == call_id
            && (own.way.hop.is_stream() || is_same_flow(&own.way.hop, hop))
    };
    let known = kept.iter().rfind(is_same_instance).cloned();
    known.or_else(|| replaced.pop()).or_else(|| kept.iter().rfind(is_same_client).cloned())
}

fn registered_at_core(before: &Reach, request: &Incoming, contacts: &[Contact<'_>]) -> Reach {
    let is_at_core = contacts.iter().any(|&(_, seconds)| seconds > 0);
    let known = before.unbound.as_ref().filter(|way| way.hop == request.back);
    let is_release_13 = known.is_some_and(|way| way.is_release_13);
    let way = Way { hop: request.back.clone(), is_direct: false, is_release_13 };
    Reach { bindings: before.bindings.clone(), unbound: is_at_core.then_some(way), is_at_core }
}

fn contacts(register: &Message) -> Result<Vec<Contact<'_>>, Refusal> {
    let texts: Vec<&str> = register.list("Contact").collect();
    if texts.iter().copied().chain(path(register).as_deref()).any(|own| own.len() > LONGEST_HEADER)
    {
        let why = format!("a Contact or a Path may have {LONGEST_HEADER} bytes at most");
        return Err(Refusal::new(400, why));
    }
    let read = |text| {
        let contact = NameAddress::parse(text)?;
        let asked = contact.parameter("expires").and_then(number).or(register.number("Expires"));
        Some((contact, asked.unwrap_or(LONGEST).min(LONGEST)))
    };
    let contacts = texts.into_iter().map(read).collect::<Option<Vec<_>>>();
    let contacts = contacts.ok_or_else(|| Refusal::new(400, "a Contact is malformed"))?;
    if contacts.iter().any(|&(own, seconds)| own.uri == "*" && (seconds > 0 || contacts.len() > 1))
    {
        return Err(Refusal::new(400, "`*` needs Expires: 0, and no other Contact"));
    }
    if contacts.iter().filter(|&&(_, seconds)| seconds > 0).count() > MOST_BINDINGS {
        return Err(Refusal::new(
            403,
            format_args!("a user may have {MOST_BINDINGS} contacts at most"),
        ));
    }
    Ok(contacts)
}

fn path(register: &Message) -> Option<String> {
    Some(register.list("Path").collect::<Vec<_>>().join(", ")).filter(|path| !path.is_empty())
}

/// Adds every binding to a 200. The latest is first, for clients that read only one.
fn list(accepted: Message, reach: &Reach, register: &Message, now: Stamp) -> Message {
    let accepted = reach.bindings.iter().rev().fold(accepted, |accepted, binding| {
        let Binding { uri, parameters, until, .. } = binding;
        // One with less than a second left is not yet removed.
        let seconds = until.since(now).as_secs().max(1);
        accepted.with("Contact", format_args!("<{uri}>{parameters};expires={seconds}"))
    });
    accepted.with_any("Path", path(register).filter(|_| register.has("Supported", "path")))
}
