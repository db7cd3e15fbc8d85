//! The home core, which passes its roaming users' dialogs on and takes no part in their voice.
//!
//! A dialog's two neighbours are named in its Record-Route, so only transactions are remembered,
//! and dialogs outlive a restart.

use std::collections::BTreeMap;
use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::timers::Timers;
use floorcast_core::value::Name;
use floorcast_sip::{Command, Hop, Line, Message, Reply};

use crate::Tcf;
use crate::channel::{Refusal, Request, refuse};

const MOST_PASSAGES: usize = 16_384;
/// The stack ends every transaction sooner.
const LONGEST_WAIT: Duration = Duration::from_secs(250);
/// How long a 2xx may be repeated: 64 times T1.
const LINGER: Duration = Duration::from_secs(32);
const MARK: &str = "btrunc~";

/// A request's Call-ID, From tag and CSeq number, which its responses and its ACK have too.
type Key = (String, String, u32);

#[derive(Debug, Default)]
pub struct Passages {
    open: BTreeMap<Key, Passage>,
    timers: Timers<Key, Stamp>,
}

#[derive(Debug)]
struct Passage {
    transaction: u64,
    reply: Reply,
    onward: Hop,
    is_accepted: bool,
    ack: Option<Message>,
}

impl Passages {
    pub fn next_deadline(&self) -> Option<Stamp> {
        self.timers.next_deadline()
    }

    pub fn expire(&mut self, now: Stamp) -> bool {
        self.timers.pop_due(now).map(|key| self.open.remove(&key)).is_some()
    }
}

fn key(message: &Message) -> Option<Key> {
    Some((message.header("Call-ID")?.into(), message.tag("From")?.into(), message.cseq()?.0))
}

/// The two cores that a request's first Route lies between, if that is one of ours.
pub fn ends(request: &Message) -> Option<[Name; 2]> {
    let route = request.address("Route")?.id()?;
    let (one, other) = route.user().strip_prefix(MARK)?.split_once('~')?;
    Some([one.parse().ok()?, other.parse().ok()?])
}

fn without(message: &Message, names: &[&str]) -> Message {
    let mut message = message.clone();
    message.headers.retain(|(name, _)| !names.iter().any(|own| own.eq_ignore_ascii_case(name)));
    message
}

/// The request as it leaves. The stack gives it its only Via.
fn onward(request: &Message, hops: u32) -> Message {
    let bare = without(request, &["Via", "Route", "Max-Forwards", "Content-Length"]);
    let routes = request.list("Route").skip(1);
    routes.fold(bare.with("Max-Forwards", hops), |message, route| message.with("Route", route))
}

impl Tcf {
    /// Passes on the INVITE that begins a dialog.
    pub(crate) fn pass_on(
        &mut self,
        request: &Request,
        to: &Name,
        now: Stamp,
    ) -> Result<(), Refusal> {
        if *to == request.peer {
            return refuse(482, "it would go back to where it came from");
        }
        let (at, hop) = self.settings.way_to(to).ok_or((480, "its core is not a peer".into()))?;
        let mut message = onward(request.message(), request.hops_left()?);
        message.line = Line::Request("INVITE".into(), at.uri(request.number("To")?.as_str()));
        let route = hop.from.uri(&format!("{MARK}{}~{to}", request.peer));
        message.headers.insert(0, ("Record-Route".into(), format!("<{route};lr>")));
        self.pass(request, hop, message, now)
    }

    /// Passes on a later request of such a dialog.
    pub(crate) fn pass_along(
        &mut self,
        request: &Request,
        ends: [Name; 2],
        now: Stamp,
    ) -> Result<(), Refusal> {
        let side = ends.iter().position(|end| *end == request.peer);
        let side = side.filter(|_| request.message().tag("To").is_some());
        let way = side.and_then(|side| self.settings.way_to(&ends[1 - side]));
        let (_, hop) = way.ok_or((481, "no such dialog passes through here".into()))?;
        self.pass(request, hop, onward(request.message(), request.hops_left()?), now)
    }

    fn pass(
        &mut self,
        request: &Request,
        hop: Hop,
        message: Message,
        now: Stamp,
    ) -> Result<(), Refusal> {
        let key = key(&message).ok_or((400, "Call-ID, From or CSeq is wrong".into()))?;
        if self.passages.open.contains_key(&key) {
            return refuse(482, "it has passed through here before");
        }
        if self.passages.open.len() >= MOST_PASSAGES {
            return refuse(503, format!("{MOST_PASSAGES} requests are being passed on"));
        }
        let (transaction, reply) = (request.incoming.transaction, request.incoming.reply(""));
        let passage =
            Passage { transaction, reply, onward: hop.clone(), is_accepted: false, ack: None };
        self.passages.timers.start(key.clone(), now + LONGEST_WAIT);
        self.passages.open.insert(key, passage);
        self.commands.push_back(Command::Send(hop, message));
        Ok(())
    }

    /// Returns whether the response is to a request that was passed on.
    pub(crate) fn pass_back(&mut self, response: &Message, now: Stamp) -> bool {
        let Some(key) = key(response) else { return false };
        let Some(passage) = self.passages.open.get_mut(&key) else { return false };
        if passage.is_accepted {
            self.commands
                .extend(passage.ack.clone().map(|ack| Command::Send(passage.onward.clone(), ack)));
        } else if response.status() >= 200 {
            let rest = without(response, &["Via", "Content-Length"]).tagged(&self.tokens.token());
            let mut answer = passage.reply.status(response.status());
            answer.headers.retain(|(name, _)| name.eq_ignore_ascii_case("Via"));
            answer.headers.extend(rest.headers);
            self.commands.push_back(passage.reply.send(Message { body: rest.body, ..answer }));
            passage.is_accepted = response.method() == "INVITE" && response.status() < 300;
            if passage.is_accepted {
                self.passages.timers.start(key, now + LINGER);
            } else {
                self.passages.open.remove(&key);
                self.passages.timers.stop(key);
            }
        }
        true
    }

    pub(crate) fn pass_ack(&mut self, ack: &Message) -> bool {
        let passage = key(ack).and_then(|key| self.passages.open.get_mut(&key));
        let Some(passage) = passage.filter(|own| own.is_accepted) else { return false };
        let ack = passage.ack.insert(onward(ack, 69)).clone();
        self.commands.push_back(Command::Send(passage.onward.clone(), ack));
        true
    }

    pub(crate) fn pass_cancel(&mut self, transaction: u64) -> bool {
        let found = self.passages.open.iter().find(|(_, own)| own.transaction == transaction);
        self.commands.extend(found.map(|((_, tag, _), _)| Command::Cancel(tag.clone())));
        found.is_some()
    }
}
