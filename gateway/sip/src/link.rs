//! What passes between the stack and whoever uses it.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{Hop, Line, Message};

/// News from the stack. Retransmissions have been absorbed, except those of a 2xx to an INVITE.
#[derive(Debug)]
pub enum Input {
    /// A request that needs a final response.
    Request(Incoming),
    /// An ACK.
    Ack(Message),
    /// The INVITE of this transaction was cancelled, and still needs its final response.
    Cancelled(u64),
    /// No ACK came for the 2xx with this To tag.
    Unacknowledged(String),
    /// A response. A request that times out gets a 408, and one that cannot be sent a 503.
    Response(Message),
}

/// A request, and where it came from.
#[derive(Debug)]
pub struct Incoming {
    /// The request.
    pub message: Message,
    /// Its transaction.
    pub transaction: u64,
    /// The address that it came from.
    pub source: SocketAddr,
    /// Whether what that address says of identities is believed.
    pub is_trusted: bool,
    /// The way back to it.
    pub back: Hop,
}

impl Incoming {
    /// What is needed to answer it, with `tag` as our side's unless it has one.
    pub fn reply(&self, tag: &str) -> Reply {
        let echo = self.message.response(100).tagged(tag);
        Reply { transaction: self.transaction, back: self.back.clone(), echo }
    }
}

/// What is needed to answer a request.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub(crate) transaction: u64,
    pub(crate) back: Hop,
    pub(crate) echo: Message,
}

impl Reply {
    /// The start of a response.
    pub fn status(&self, status: u16) -> Message {
        Message { line: Line::Status(status), ..self.echo.clone() }
    }

    /// The command that sends it.
    pub fn send(&self, response: Message) -> Command {
        Command::Respond(self.transaction, self.back.clone(), response)
    }
}

/// Something for the stack to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Command {
    /// Answer in this transaction; or, if a restart has lost that, along this hop.
    Respond(u64, Hop, Message),
    /// Send a request, which the stack gives its Via. An ACK is sent once.
    Send(Hop, Message),
    /// Cancel the INVITE with this From tag.
    Cancel(String),
}
