//! Scripted SIP clients on one UDP socket. Nothing is repeated or answered unless the script says so.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, ensure};
use floorcast_core::Id;
use floorcast_core::exchange::{Format, Media, Payload};
use floorcast_sip::body::{Content, Info, Layout};
use floorcast_sip::{Command, Dialog, Hop, Listener, Message, Tokens, Transport};

use crate::{Member, Namespace};

/// The ID of a user or a group.
pub fn id(name: &str) -> Id {
    format!("sip:{name}@example.org").parse().expect("a plain name makes an ID")
}

/// What a call to this user or group says.
pub fn to(name: &str) -> Info {
    Info { request_uri: Some(id(name)), ..Info::default() }
}

/// G.711 and floor control at these addresses.
pub fn media(rtp: SocketAddr, floor: SocketAddr) -> Media {
    Media { floor: Some(floor), ..Media::new(rtp, vec![Format::new(0, "PCMU", 8000)]) }
}

/// An offer or an answer.
pub fn sdp(media: &Media) -> Payload {
    Layout::of(media).write(media, 1, 1)
}

impl Member {
    /// Two sockets that have no leg yet.
    pub fn unjoined(host: &Namespace, ip: IpAddr, name: &str) -> Result<Self> {
        let unknown = SocketAddr::new(ip, 0);
        Ok(Self {
            path: name.into(),
            spec: serde_json::Value::Null,
            media: host.bind(unknown)?,
            floor: host.bind(unknown)?,
            gateway_media: unknown,
            gateway_floor: unknown,
        })
    }

    /// Its side of a session.
    pub fn offer(&self) -> Result<Media> {
        Ok(media(self.media.local_addr()?, self.floor.local_addr()?))
    }

    /// Takes the gateway's ports from the SDP in a message.
    pub fn aim(&mut self, message: &Message) -> Result<()> {
        let theirs = Content::of(message)?.sdp.context("there is no SDP")?.media;
        self.gateway_media = theirs.rtp;
        self.gateway_floor = theirs.floor.context("there is no floor control")?;
        Ok(())
    }
}

/// Any number of users at one address.
#[derive(Debug)]
pub struct Peer {
    /// Its socket, which is connected to the server.
    pub socket: UdpSocket,
    address: SocketAddr,
    tokens: Tokens,
    /// What came while something else was waited for.
    backlog: Vec<Message>,
}

impl Peer {
    /// Binds a port on `ip`.
    pub fn new(host: &Namespace, ip: IpAddr, server: SocketAddr) -> Result<Self> {
        let socket = host.bind((ip, 0))?;
        socket.connect(server)?;
        let address = socket.local_addr()?;
        Ok(Self { socket, address, tokens: Tokens::random()?, backlog: Vec::new() })
    }

    /// The start of a user's requests to `target`.
    pub fn approach(&mut self, user: &str, target: &str) -> Dialog {
        let from = Listener { transport: Transport::Udp, address: self.address };
        Dialog::begin(
            self.tokens.token(),
            format!("<{}>;tag={}", id(user), self.tokens.token()),
            format!("<{}>", id(target)),
            id(target).to_string(),
            Hop { from, connection: None, to: None },
        )
    }

    /// Gives a request a new Via, and a Contact.
    pub fn complete(&mut self, request: Message) -> Message {
        let branch = self.tokens.token();
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{branch};rport", self.address);
        request.with("Via", via).with("Contact", format_args!("<sip:{}>", self.address))
    }

    /// Sends a message as it is.
    pub fn transmit(&self, message: &Message) -> Result<()> {
        self.socket.send(&message.encode().context("there is no such method")?)?;
        Ok(())
    }

    /// Completes and sends a request, and returns it as it was sent.
    pub fn send(&mut self, request: Message) -> Result<Message> {
        let request = self.complete(request);
        self.transmit(&request).map(|()| request)
    }

    /// The next message on the socket.
    pub fn receive(&self) -> Result<Message> {
        let mut buffer = [0; 8192];
        let len = self.socket.recv(&mut buffer)?;
        Message::parse(&buffer[..len]).context("a datagram is not SIP")
    }

    /// Waits for a message, and keeps others for later.
    pub fn expect(&mut self, what: &str, is_it: impl Fn(&Message) -> bool) -> Result<Message> {
        loop {
            if let Some(at) = self.backlog.iter().position(&is_it) {
                return Ok(self.backlog.remove(at));
            }
            let next = self.receive().with_context(|| format!("no {what}: {:#?}", self.backlog));
            self.backlog.push(next?);
        }
    }

    /// Waits for a request.
    pub fn request(&mut self, method: &str) -> Result<Message> {
        self.expect(method, |own| own.status() == 0 && own.method() == method)
    }

    /// Waits for a request's final response.
    pub fn outcome(&mut self, request: &Message) -> Result<Message> {
        let is_same = |own: &Message, name| own.header(name) == request.header(name);
        self.expect(&format!("response to {}", request.method()), |own| {
            own.status() >= 200 && is_same(own, "Call-ID") && is_same(own, "CSeq")
        })
    }

    /// Sends a request, and waits for its final response.
    pub fn ask(&mut self, request: Message) -> Result<Message> {
        let request = self.send(request)?;
        self.outcome(&request)
    }

    /// The same, where that must be 200.
    pub fn obtain(&mut self, request: Message) -> Result<Message> {
        let response = self.ask(request)?;
        ensure!(response.status() == 200, "{response:?}");
        Ok(response)
    }

    /// Registers a user who has no password.
    pub fn register(&mut self, user: &str) -> Result<()> {
        let request = self.approach(user, user).request("REGISTER");
        self.obtain(request).map(drop)
    }

    /// A user's first INVITE, yet to be sent, and its dialog.
    pub fn invitation(&mut self, user: &str, info: &Info, offer: &Media) -> (Dialog, Message) {
        let mut dialog = self.approach(user, "mcptt");
        let invite = dialog.request("INVITE").containing([sdp(offer), info.write()]);
        (dialog, invite)
    }

    /// Confirms a dialog with its 2xx, and sends the ACK.
    pub fn acknowledge(&mut self, dialog: &mut Dialog, response: &Message) -> Result<()> {
        dialog.confirm(response, &[]);
        match dialog.ack(response) {
            Command::Send(_, ack) => self.send(ack).map(drop),
            other => anyhow::bail!("{other:?} is no ACK"),
        }
    }

    /// Makes a call that must be accepted, with the media of `member`.
    pub fn call(&mut self, user: &str, info: &Info, member: &mut Member) -> Result<Dialog> {
        let (mut dialog, invite) = self.invitation(user, info, &member.offer()?);
        let response = self.obtain(invite)?;
        member.aim(&response)?;
        self.acknowledge(&mut dialog, &response).map(|()| dialog)
    }

    /// Answers a request, with SDP if there is `media`.
    pub fn respond(&self, request: &Message, status: u16, media: Option<&Media>) -> Result<()> {
        let response = request.response(status).tagged("peer");
        let response = response.with("Contact", format_args!("<sip:{}>", self.address));
        self.transmit(&response.containing(media.map(sdp)))
    }
}
