//! A scripted SIP client.

use std::collections::HashSet;

use anyhow::{Context, ensure};
use floorcast_core::exchange::Media;
use floorcast_sip::body::Info;
use floorcast_sip::body::presence::Presence;
use floorcast_sip::{Line, Message, Tokens, digest};

use super::{Wire, id, sdp};
use crate::Member;

/// One user's client. Change `user` between requests, and it stands for many.
#[derive(Debug)]
pub struct Phone {
    /// Who it says it is.
    pub user: String,
    /// What it answers a challenge with.
    pub password: Option<String>,
    /// For what no method here sends or expects.
    pub wire: Wire,
    tokens: Tokens,
    /// Requests that came while it waited for something else.
    waiting: Vec<Message>,
    /// The top Via of each request that has come, by which a repeat is known.
    seen: HashSet<String>,
}

/// A dialog, as the next request in it.
#[derive(Debug, Clone)]
pub struct Call(Message);

impl Call {
    /// The dialog that the 200 to an INVITE makes: for the caller, or else for the callee.
    fn of(accepted: &Message, target: &Message, is_caller: bool) -> anyhow::Result<Self> {
        let mut routes: Vec<&str> = accepted.list("Record-Route").collect();
        let [local, remote] = if is_caller { ["From", "To"] } else { ["To", "From"] };
        if is_caller {
            routes.reverse();
        }
        let request = Message::request("", target.address("Contact").context("no Contact")?.uri)
            .with_any("From", accepted.header(local))
            .with_any("To", accepted.header(remote))
            .with_any("Call-ID", accepted.header("Call-ID"))
            .with_any("CSeq", accepted.header("CSeq"));
        Ok(Self(routes.into_iter().fold(request, |request, route| request.with("Route", route))))
    }
}

impl Phone {
    /// The phone of `sip:USER@test`.
    pub fn new(wire: Wire, user: &str) -> anyhow::Result<Self> {
        let (password, waiting, seen) = Default::default();
        Ok(Self { user: user.into(), password, wire, tokens: Tokens::random()?, waiting, seen })
    }

    /// A request outside any dialog, for `sip:TO@test`.
    pub fn request(&mut self, method: &str, to: &str) -> Message {
        let request = Message::request(method, id(to).escaped())
            .with("From", format_args!("<{}>;tag={}", id(&self.user), self.tokens.token()))
            .with("To", format_args!("<{}>", id(to)))
            .with("Call-ID", self.tokens.token())
            .with("CSeq", format_args!("1 {method}"));
        self.finish(request)
    }

    /// The next request of a dialog.
    pub fn request_in(&mut self, call: &mut Call, method: &str) -> Message {
        call.0 = renumbered(&call.0, method, u32::from(method != "ACK"));
        self.finish(call.0.clone())
    }

    /// An INVITE with this offer.
    pub fn invitation(&mut self, offer: &Media, info: &Info) -> Message {
        self.request("INVITE", "mcptt").containing([sdp(offer), info.write()])
    }

    /// The CANCEL of an INVITE.
    pub fn cancellation(invite: &Message) -> Message {
        let echo = Message { line: invite.line.clone(), ..invite.response(200) };
        renumbered(&echo, "CANCEL", 0).with("Max-Forwards", 70)
    }

    /// Sends a request, again with the password if that is asked for, and returns its final response.
    pub fn ask(&mut self, request: &Message) -> anyhow::Result<Message> {
        self.wire.send(request)?;
        let response = self.final_response(request)?;
        let Some(password) =
            self.password.clone().filter(|_| matches!(response.status(), 401 | 407))
        else {
            return Ok(response);
        };
        let mut again = renumbered(request, request.method(), 1);
        again.headers.retain(|(name, _)| !["Via", "Max-Forwards", "Contact"].contains(&&**name));
        let again = digest::authorise(self.finish(again), &response, (&self.user, &password), "c");
        let again = again.context("the challenge cannot be answered")?;
        self.wire.send(&again)?;
        self.final_response(&again)
    }

    /// The same, for a request that must succeed.
    pub fn demand(&mut self, request: &Message) -> anyhow::Result<Message> {
        let response = self.ask(request)?;
        ensure!(response.status() == 200, "{} was refused: {response:?}", self.user);
        Ok(response)
    }

    /// Waits for the final response to a request. The refusal of an INVITE is acknowledged.
    pub fn final_response(&mut self, request: &Message) -> anyhow::Result<Message> {
        loop {
            let message = self.wire.receive().with_context(|| format!("after {request:?}"))?;
            let echoes = |name| message.header(name) == request.header(name);
            if message.status() >= 200 && echoes("Call-ID") && echoes("CSeq") {
                if message.status() >= 300 && request.method() == "INVITE" {
                    let ack = renumbered(&Self::cancellation(request), "ACK", 0);
                    self.wire.send(&ack.tagged(message.tag("To").unwrap_or_default()))?;
                }
                return Ok(message);
            }
            self.keep(message);
        }
    }

    /// Waits for a request that has not come before.
    pub fn expect(&mut self, method: &str) -> anyhow::Result<Message> {
        loop {
            if let Some(at) = self.waiting.iter().position(|own| own.method() == method) {
                return Ok(self.waiting.remove(at));
            }
            let message = self.wire.receive();
            self.keep(message.with_context(|| format!("{} got no {method}", self.user))?);
        }
    }

    /// Answers a request.
    pub fn respond(&self, request: &Message, status: u16) -> anyhow::Result<()> {
        self.wire.send(&request.response(status).tagged("phone"))
    }

    /// Registers for ten minutes.
    pub fn register(&mut self) -> anyhow::Result<()> {
        let request = self.request("REGISTER", &self.user.clone()).with("Expires", 600);
        self.demand(&request).map(drop)
    }

    /// Affiliates to these groups and no others.
    pub fn affiliate(&mut self, groups: &[&str]) -> anyhow::Result<()> {
        let groups = groups.iter().copied().map(id).collect();
        let body = Presence { groups, ..Presence::default() }.write(&id(&self.user), false);
        let request = self.request("PUBLISH", "mcptt").with("Event", "presence").containing([body]);
        self.demand(&request).map(drop)
    }

    /// Makes or joins a call, with `member` as its media.
    pub fn call(&mut self, member: &mut Member, info: &Info) -> anyhow::Result<Call> {
        let invite = self.invitation(&member.terms()?, info);
        let accepted = self.demand(&invite)?;
        member.connect(&accepted)?;
        self.confirm(&accepted)
    }

    /// Sends the ACK of a 200.
    pub fn acknowledge(&mut self, accepted: &Message) -> anyhow::Result<Call> {
        let mut call = Call::of(accepted, accepted, true)?;
        let ack = self.request_in(&mut call, "ACK");
        self.wire.send(&ack).map(|()| call)
    }

    /// The same, and waits until it is served. The ACK has the floor told again, so a request that
    /// overtook it would be granted twice.
    pub fn confirm(&mut self, accepted: &Message) -> anyhow::Result<Call> {
        let (call, behind) = (self.acknowledge(accepted)?, self.request("OPTIONS", "mcptt"));
        self.ask(&behind).map(|_| call)
    }

    /// Sends the 200 to an INVITE.
    pub fn accept(&self, invite: &Message, answer: &Media) -> anyhow::Result<Call> {
        let response = invite.response(200).tagged("phone").with("Contact", self.contact());
        self.wire.send(&response.clone().containing([sdp(answer)]))?;
        Call::of(&response, invite, false)
    }

    /// Waits to be invited, and accepts with `member` as its media.
    pub fn answer(&mut self, member: &mut Member) -> anyhow::Result<Call> {
        let invite = self.expect("INVITE")?;
        member.connect(&invite)?;
        let call = self.accept(&invite, &member.terms()?)?;
        self.expect("ACK").map(|_| call)
    }

    /// Sends BYE, and waits for its 200.
    pub fn hang_up(&mut self, mut call: Call) -> anyhow::Result<()> {
        let bye = self.request_in(&mut call, "BYE");
        self.demand(&bye).map(drop)
    }

    fn keep(&mut self, message: Message) {
        let key = format!("{} {:?}", message.method(), message.header("Via"));
        if message.status() == 0 && self.seen.insert(key) {
            self.waiting.push(message);
        }
    }

    fn contact(&self) -> String {
        format!("<{}>", self.wire.local.uri(&self.user))
    }

    fn finish(&mut self, mut request: Message) -> Message {
        let (local, branch) = (self.wire.local, self.tokens.token());
        let transport = local.transport.to_string().to_uppercase();
        let via = format!("SIP/2.0/{transport} {};branch=z9hG4bK{branch};rport", local.address);
        request.headers.insert(0, ("Via".into(), via));
        request.with("Max-Forwards", 70).with("Contact", self.contact())
    }
}

/// The request with another method, and its CSeq raised by `step`.
fn renumbered(request: &Message, method: &str, step: u32) -> Message {
    let number = request.cseq().map_or(0, |(number, _)| number) + step;
    let line = Line::Request(method.into(), request.uri().into());
    let mut request = Message { line, ..request.clone() };
    request.headers.retain(|(name, _)| name != "CSeq");
    request.with("CSeq", format_args!("{number} {method}"))
}
