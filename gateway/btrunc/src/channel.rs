//! A dialog with a peer, and the requests that come from one.

use floorcast_core::exchange::{Media, Payload};
use floorcast_core::value::Name;
use floorcast_sip::body::{Content, Description, Layout};
use floorcast_sip::{Command, Dialog, Incoming, Message, Reply};
use serde::{Deserialize, Serialize};

use crate::Tcf;
use crate::syntax::{self, HEADER, Signal};

/// A status, and the text of its Warning.
pub type Refusal = (u16, String);

pub fn refuse<T>(status: u16, why: impl ToString) -> Result<T, Refusal> {
    Err((status, why.to_string()))
}

/// A request from a peer.
#[derive(Debug)]
pub struct Request {
    pub incoming: Incoming,
    pub peer: Name,
    pub signal: Option<Signal>,
}

impl Request {
    pub fn message(&self) -> &Message {
        &self.incoming.message
    }

    /// The number in its From or To header.
    pub fn number(&self, header: &str) -> Result<Name, Refusal> {
        let id = self.message().address(header).and_then(|address| address.id());
        syntax::number(id.as_ref().map_or("", |id| id.user()))
            .map_err(|why| (400, format!("{header}: {why}")))
    }

    pub fn offer(&self) -> Result<Option<Description>, Refusal> {
        Content::of(self.message()).map(|own| own.sdp).map_err(|why| (488, why.to_string()))
    }

    /// The Max-Forwards of the request that passes it on.
    pub fn hops_left(&self) -> Result<u32, Refusal> {
        let hops = self.message().number("Max-Forwards").unwrap_or(70).min(70);
        hops.checked_sub(1).ok_or((483, "the cores route it in a loop".into()))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Channel {
    /// The next core, which may be a home core on the way.
    pub peer: Name,
    pub dialog: Dialog,
    pub is_confirmed: bool,
    /// Our request that has no final response yet, by its CSeq. Heartbeats are not followed.
    pub awaited: Option<(u32, Signal)>,
    layout: Option<Layout>,
    /// The session id and version of our SDP.
    origin: (u32, u64),
}

impl Tcf {
    /// Begins a dialog from one number to another.
    pub(crate) fn dial(
        &mut self,
        peer: &Name,
        tag: &str,
        [from, to]: [&Name; 2],
    ) -> Option<Channel> {
        let (at, hop) = self.settings.way_to(peer)?;
        let local = format!("<sip:{from}@{}>;tag={tag}", hop.from.address);
        let remote = format!("<sip:{to}@{}>", at.address);
        let dialog = Dialog::begin(self.tokens.token(), local, remote, at.uri(to.as_str()), hop);
        Some(self.channel(peer, dialog.pinned(true), false))
    }

    pub(crate) fn accept(&mut self, request: &Request, tag: &str) -> Result<Channel, Refusal> {
        let dialog = Dialog::accept(&request.incoming, tag, &self.settings.listeners);
        Ok(self.channel(&request.peer, dialog.ok_or((400, "Contact is required".into()))?, true))
    }

    fn channel(&mut self, peer: &Name, dialog: Dialog, is_confirmed: bool) -> Channel {
        let origin = (self.tokens.number() as u32, 0);
        Channel { peer: peer.clone(), dialog, is_confirmed, awaited: None, layout: None, origin }
    }
}

impl Channel {
    /// Whether a request is the next of this dialog.
    pub fn admit(&mut self, request: &Request) -> Result<(), Refusal> {
        if request.peer == self.peer && !self.is_confirmed {
            return refuse(491, "it has overtaken the answer to the INVITE");
        }
        if request.peer != self.peer || !self.dialog.owns(request.message()) {
            return refuse(481, "there is no such dialog");
        }
        if self.dialog.admit(&request.incoming) {
            Ok(())
        } else {
            refuse(500, "CSeq is out of order")
        }
    }

    /// Later descriptions have the lines of this offer.
    pub fn follow(&mut self, offer: &Description) {
        self.layout = Some(offer.layout.clone());
    }

    /// Sends a request, whose answer is then awaited. An INVITE has `media`.
    pub fn ask(&mut self, method: &str, signal: Signal, media: Option<&Media>) -> Command {
        let request = self.dialog.request(method).with(HEADER, &signal);
        self.awaited = request.cseq().map(|(number, _)| (number, signal));
        let request = self.describe(request, media);
        self.dialog.send(request)
    }

    pub fn probe(&mut self) -> Command {
        let request = self.dialog.request("OPTIONS").with(HEADER, Signal::Heartbeat);
        self.dialog.send(request)
    }

    /// The 200 to an INVITE.
    pub fn agree(&mut self, reply: &Reply, signal: Option<Signal>, media: &Media) -> Command {
        reply.send(self.describe(reply.status(200).with_any(HEADER, signal), Some(media)))
    }

    /// Takes a final response. Returns its ACK, and what was asked if it is the one awaited.
    pub fn conclude(&mut self, response: &Message) -> (Option<Command>, Option<Signal>) {
        let is_accepted = response.method() == "INVITE" && response.status() < 300;
        if is_accepted && !std::mem::replace(&mut self.is_confirmed, true) {
            self.dialog.confirm(response, &[]);
        }
        let cseq = response.cseq().map(|(number, _)| number);
        let asked = self.awaited.take_if(|(number, _)| Some(*number) == cseq);
        (is_accepted.then(|| self.dialog.ack(response)), asked.map(|(_, signal)| signal))
    }

    pub fn hang_up(&mut self, tag: &str) -> Option<Command> {
        if !self.is_confirmed {
            return self.awaited.take().map(|_| Command::Cancel(tag.into()));
        }
        let bye = self.dialog.request("BYE");
        Some(self.dialog.send(bye))
    }

    fn describe(&mut self, message: Message, media: Option<&Media>) -> Message {
        let Some(media) = media else { return message };
        self.origin.1 += 1;
        let layout = self.layout.get_or_insert_with(|| Layout::of(media));
        let sdp: Payload = layout.write(media, self.origin.0.into(), self.origin.1);
        let contact = self.dialog.listener().uri("tcf");
        message.with("Contact", format_args!("<{contact}>")).containing([sdp])
    }
}
