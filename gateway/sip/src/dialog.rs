//! A dialog (RFC 3261, 12). It is a plain record, so that it can be stored.

use serde::{Deserialize, Serialize};

use crate::{Command, Hop, Incoming, Listener, Message, NameAddress};

/// What two parties must remember to send each other further requests.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dialog {
    call_id: String,
    /// The From and To of our requests, tags included.
    local: String,
    remote: String,
    target: String,
    routes: Vec<String>,
    local_cseq: u32,
    /// The number of our latest INVITE, if a PRACK has followed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    local_invite_cseq: Option<u32>,
    remote_cseq: Option<u32>,
    /// The number of the peer's latest INVITE that we accepted.
    invite_cseq: Option<u32>,
    hop: Hop,
    /// Requests go back the way that the dialog came, wherever its headers point: the peer may be
    /// behind a NAT, and is not believed about other hosts.
    is_pinned: bool,
}

impl Dialog {
    /// The dialog that a request makes, with `tag` as our side's. It needs a Contact.
    pub fn accept(request: &Incoming, tag: &str, listeners: &[Listener]) -> Option<Self> {
        let message = &request.message;
        let mut dialog = Self {
            call_id: message.header("Call-ID")?.into(),
            local: format!("{};tag={tag}", message.header("To")?),
            remote: message.header("From")?.into(),
            target: message.address("Contact")?.uri.into(),
            routes: message.list("Record-Route").map(Into::into).collect(),
            local_cseq: 0,
            local_invite_cseq: None,
            remote_cseq: Some(message.cseq()?.0),
            invite_cseq: Some(message.cseq()?.0),
            hop: request.back.clone(),
            is_pinned: !request.is_trusted,
        };
        dialog.aim(listeners);
        Some(dialog)
    }

    /// What a request outside any dialog is made from. `local` has our tag.
    pub fn begin(call_id: String, local: String, remote: String, target: String, hop: Hop) -> Self {
        let (routes, local_cseq, remote_cseq, invite_cseq, is_pinned) = Default::default();
        Self {
            call_id,
            local,
            remote,
            target,
            routes,
            local_cseq,
            local_invite_cseq: None,
            remote_cseq,
            invite_cseq,
            hop,
            is_pinned,
        }
    }

    /// The same, for a peer to which requests always go by the first hop.
    pub fn pinned(self, is_pinned: bool) -> Self {
        Self { is_pinned, ..self }
    }

    /// The same, with a route for the first request.
    pub fn routed(self, route: Option<String>) -> Self {
        Self { routes: route.into_iter().collect(), ..self }
    }

    /// Sends the first request elsewhere, as a 3xx asks (8.1.3.4).
    pub fn redirect(&mut self, target: &str, hop: Hop) {
        (self.target, self.hop) = (target.into(), hop);
    }

    /// Takes the peer's side from the 2xx to the request that began the dialog.
    pub fn confirm(&mut self, response: &Message, listeners: &[Listener]) {
        self.remote = response.header("To").unwrap_or(&self.remote).into();
        self.routes = response.list("Record-Route").map(Into::into).collect();
        self.routes.reverse();
        self.retarget(response, listeners);
    }

    /// Follows a new Contact.
    pub fn retarget(&mut self, message: &Message, listeners: &[Listener]) {
        if let Some(contact) = message.address("Contact") {
            self.target = contact.uri.into();
        }
        self.aim(listeners);
    }

    /// Whether a message is of this dialog. Our own tag is taken to have been matched.
    pub fn owns(&self, message: &Message) -> bool {
        let theirs = message.tag(if message.status() == 0 { "From" } else { "To" });
        self.has_ids(message.header("Call-ID"), theirs)
    }

    pub(crate) fn has_ids(&self, call_id: Option<&str>, remote_tag: Option<&str>) -> bool {
        let known = NameAddress::parse(&self.remote).and_then(|remote| remote.parameter("tag"));
        call_id == Some(&self.call_id) && remote_tag == known
    }

    /// Notes a request of the peer's. Returns `false` if it is out of order (12.2.2).
    pub fn admit(&mut self, request: &Incoming) -> bool {
        let cseq = request.message.cseq().map(|(number, _)| number);
        if cseq < self.remote_cseq {
            return false;
        }
        self.remote_cseq = cseq;
        // The peer has connected again, or its NAT has moved it.
        if self.is_pinned {
            self.hop = request.back.clone();
        } else if self.hop.from == request.back.from {
            self.hop.connection = request.back.connection;
        }
        true
    }

    /// The request that was last admitted is an INVITE, and has been accepted.
    pub(crate) fn await_ack(&mut self) {
        self.invite_cseq = self.remote_cseq;
    }

    pub(crate) fn is_acknowledged_by(&self, ack: &Message) -> bool {
        self.owns(ack) && ack.cseq().map(|(number, _)| number) == self.invite_cseq
    }

    /// The next request.
    pub fn request(&mut self, method: &str) -> Message {
        if method == "INVITE" {
            self.local_invite_cseq = None;
        }
        self.local_cseq = self.local_cseq.wrapping_add(1);
        self.numbered(method, self.local_cseq)
    }

    /// The ACK of a 2xx.
    pub fn ack(&self, response: &Message) -> Command {
        self.send(self.numbered("ACK", response.cseq().map_or(0, |(number, _)| number)))
    }

    /// The PRACK of a reliable provisional response, in the early dialog that it makes.
    pub(crate) fn prack(&mut self, response: &Message, listeners: &[Listener]) -> Command {
        let mut early = self.clone();
        if !self.owns(response) {
            early.confirm(response, listeners);
        }
        let (rseq, cseq) = (response.number("RSeq").unwrap_or_default(), self.offer_cseq());
        let request = early.request("PRACK").with("RAck", format_args!("{rseq} {cseq} INVITE"));
        (self.local_cseq, self.local_invite_cseq) = (early.local_cseq, Some(cseq));
        early.send(request)
    }

    /// The way to the peer, if no proxy has asked to stay on it.
    pub(crate) fn direct_hop(&self) -> Option<&Hop> {
        self.routes.is_empty().then_some(&self.hop)
    }

    /// Sends further requests by this hop, wherever the peer's Contact points. Returns the one before.
    pub(crate) fn move_to(&mut self, hop: Hop) -> Hop {
        self.is_pinned = true;
        std::mem::replace(&mut self.hop, hop)
    }

    /// The command that sends a request.
    pub fn send(&self, request: Message) -> Command {
        Command::Send(self.hop.clone(), request)
    }

    /// Where our side takes requests.
    pub fn listener(&self) -> Listener {
        self.hop.from
    }

    /// The number of our latest INVITE.
    pub(crate) fn offer_cseq(&self) -> u32 {
        self.local_invite_cseq.unwrap_or(self.local_cseq)
    }

    fn numbered(&self, method: &str, cseq: u32) -> Message {
        let request = Message::request(method, &self.target).with("Max-Forwards", 70);
        (self.routes.iter().fold(request, |request, route| request.with("Route", route)))
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format_args!("{cseq} {method}"))
    }

    fn aim(&mut self, listeners: &[Listener]) {
        let route = self.routes.first().and_then(|route| NameAddress::parse(route));
        if !self.is_pinned {
            self.hop = self.hop.onward(route.map_or(&self.target, |route| route.uri), listeners);
        }
    }
}
