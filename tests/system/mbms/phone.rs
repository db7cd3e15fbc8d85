//! Just enough of a SIP client, over UDP.

use std::collections::{HashSet, VecDeque};
use std::net::{SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use floorcast_core::exchange::Payload;
use floorcast_rig::{Namespace, Network};
use floorcast_sip::Message;

pub const SERVER: SocketAddr = SocketAddr::new(Network::GATEWAY, 5060);

pub struct Phone {
    name: &'static str,
    socket: UdpSocket,
    sent: u32,
    /// The bodies of the MESSAGEs that it has answered and not read.
    inbox: VecDeque<String>,
    seen: HashSet<String>,
}

impl Phone {
    pub fn new(host: &Namespace, name: &'static str) -> Result<Self> {
        let socket = host.bind((Network::CLIENT, 0))?;
        Ok(Self { name, socket, sent: 0, inbox: VecDeque::new(), seen: HashSet::new() })
    }

    /// Returns the final status. Each part is a media type and its text.
    pub fn ask(&mut self, method: &str, to: &str, parts: &[(&str, &str)]) -> Result<u16> {
        self.sent += 1;
        let (name, address) = (self.name, self.socket.local_addr()?);
        let id = format!("{name}{}", self.sent);
        let head = |method: &str, branch: &str, to: &str, uri: &str| {
            Message::request(method, uri)
                .with("Via", format!("SIP/2.0/UDP {address};branch=z9hG4bK{id}{branch}"))
                .with("From", format!("<sip:{name}@test>;tag={id}"))
                .with("To", to)
                .with("Call-ID", &id)
                .with("CSeq", format!("1 {method}"))
                .with("Max-Forwards", 70)
                .with("Contact", format!("<sip:{name}@{address}>"))
        };
        let parts = parts
            .iter()
            .map(|&(kind, text)| Payload { content_type: kind.into(), bytes: text.into() });
        self.send(&head(method, "", &format!("<{to}>"), to).containing(parts))?;
        loop {
            let response = self.receive()?;
            if response.status() >= 200 && response.header("Call-ID") == Some(&id) {
                if method == "INVITE" {
                    self.send(&head("ACK", "a", response.header("To").context("no To")?, to))?;
                }
                return Ok(response.status());
            }
        }
    }

    /// The body of the next MESSAGE.
    pub fn told(&mut self) -> Result<String> {
        loop {
            match self.inbox.pop_front() {
                Some(body) => return Ok(body),
                None => _ = self.receive()?,
            }
        }
    }

    fn receive(&mut self) -> Result<Message> {
        let mut buffer = [0; 9000];
        let len = self.socket.recv(&mut buffer).context("no SIP came")?;
        let message = Message::parse(&buffer[..len]).context("not SIP")?;
        if message.status() == 0 && message.method() == "MESSAGE" {
            self.send(&message.response(200).tagged("phone"))?;
            if self.seen.insert(message.header("Call-ID").context("no Call-ID")?.into()) {
                self.inbox.push_back(String::from_utf8(message.body.clone())?);
            }
        }
        Ok(message)
    }

    fn send(&self, message: &Message) -> Result<()> {
        self.socket.send_to(&message.encode().context("not sound")?, SERVER)?;
        Ok(())
    }
}
