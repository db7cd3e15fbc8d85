//! One of a user's devices, with an address of its own. Its port stands for it in `Lab::sent`.

use std::net::SocketAddr;

use floorcast_sip::{Dialog, Hop, Incoming, Input, Listener, Message, Transport};

use crate::lab::*;

pub struct Device {
    pub user: &'static str,
    pub port: u16,
    pub transport: Transport,
    pub registration: Dialog,
}

impl Device {
    pub fn new(lab: &mut Lab, user: &'static str, port: u16, transport: Transport) -> Self {
        Self { user, port, transport, registration: lab.approach(user, user) }
    }

    /// A device that has registered.
    pub fn registered(lab: &mut Lab, user: &'static str, port: u16, transport: Transport) -> Self {
        let mut device = Self::new(lab, user, port, transport);
        assert_eq!(device.register(lab, &[&device.contact()]).status(), 200);
        device
    }

    pub fn contact(&self) -> String {
        format!("<sip:{}@192.0.2.9:{}>", self.user, self.port)
    }

    pub fn register(&mut self, lab: &mut Lab, contacts: &[&str]) -> Message {
        let request = self.registration.request("REGISTER");
        self.ask(lab, contacts.iter().fold(request, |request, own| request.with("Contact", own)))
    }

    pub fn send(&self, lab: &mut Lab, message: Message) {
        let source = SocketAddr::from(([192, 0, 2, 9], self.port));
        let back = Hop {
            from: Listener { transport: self.transport, ..listener() },
            connection: (self.transport != Transport::Udp).then_some(source),
            to: Some((source.ip().to_string(), self.port)),
        };
        lab.transaction += 1;
        let (transaction, is_trusted) = (lab.transaction, lab.is_trusting);
        lab.input(Input::Request(Incoming { message, transaction, source, is_trusted, back }));
    }

    /// Sends a request that is answered at once.
    #[track_caller]
    pub fn ask(&self, lab: &mut Lab, request: Message) -> Message {
        self.send(lab, request);
        let at = lab.sent.iter().position(|(port, own)| *port == self.port && own.status() != 0);
        lab.sent.remove(at.expect("there is no response")).1
    }

    /// Joins a chat, with these headers.
    pub fn join(&self, lab: &mut Lab, group: &str, headers: &[(&str, &str)]) -> Dialog {
        let mut dialog = lab.approach(self.user, group);
        let request = dialog.request("INVITE").with("Contact", self.contact());
        let request = headers.iter().fold(request, |request, (name, own)| request.with(name, own));
        let accepted = self.ask(lab, request.containing([sdp(&self.media())]));
        assert_eq!(accepted.status(), 200, "{accepted:?}");
        dialog.confirm(&accepted, &[]);
        lab.acknowledge(&dialog, &accepted, None);
        dialog
    }

    pub fn media(&self) -> floorcast_core::exchange::Media {
        let mut media = media(self.user);
        media.rtp.set_port(self.port + 2);
        media.floor = Some((media.rtp.ip(), self.port + 4).into());
        media
    }

    pub fn take(&self, lab: &mut Lab) -> Option<Message> {
        let at = lab.sent.iter().position(|(port, _)| *port == self.port)?;
        Some(lab.sent.remove(at).1)
    }

    #[track_caller]
    pub fn expect(&self, lab: &mut Lab, method: &str) -> Message {
        let message = self.take(lab).unwrap_or_else(|| panic!("no {method}: {:#?}", lab.sent));
        assert_eq!((message.status(), message.method()), (0, method), "{message:#?}");
        message
    }

    /// Accepts an INVITE, and takes its ACK.
    #[track_caller]
    pub fn accept(&self, lab: &mut Lab, invite: &Message) {
        let response = invite.response(200).tagged("theirs").with("Contact", self.contact());
        lab.input(Input::Response(response.containing([sdp(&self.media())])));
        self.expect(lab, "ACK");
    }
}

/// A server at which nobody is registered but Alice.
pub fn unregistered() -> Lab {
    let mut lab = Lab::new();
    for user in &USERS[1..] {
        let request = lab.approach(user, user).request("REGISTER").with("Expires", 0);
        assert_eq!(lab.ask(user, request).header("Contact"), None);
    }
    lab
}
