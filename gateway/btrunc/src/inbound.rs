//! Which SIP is B-TrunC's, and what serves it.

use floorcast_core::plane::Plane;
use floorcast_sip::{Incoming, Input, Message};

use crate::channel::{Refusal, Request, refuse};
use crate::syntax::{HEADER, Signal};
use crate::{Desk, home};

impl<P: Plane> Desk<'_, P> {
    /// Serves an input, or gives it back if it is somebody else's.
    pub fn handle_input(&mut self, input: Input) -> Option<Input> {
        if self.tcf.settings.peers.is_empty() {
            return Some(input);
        }
        let is_served = match input {
            Input::Request(incoming) if self.is_for_us(&incoming.message) => {
                self.on_request(incoming);
                return None;
            }
            Input::Request(_) => false,
            Input::Response(ref response) => self.on_response(response),
            Input::Ack(ref ack) => {
                self.tcf.pass_ack(ack) || ack.tag("To").is_some_and(|tag| self.has(tag))
            }
            Input::Cancelled(transaction) => {
                self.tcf.pass_cancel(transaction) || self.on_cancelled(transaction)
            }
            // Heartbeats end a trunk that nobody has, and T1 a burst.
            Input::Unacknowledged(ref tag) => self.has(tag),
        };
        (!is_served).then_some(input)
    }

    fn has(&self, tag: &str) -> bool {
        self.tcf.trunks.get(tag).is_some() || self.tcf.claims.get(tag).is_some()
    }

    fn is_for_us(&self, request: &Message) -> bool {
        request.header(HEADER).is_some()
            || home::ends(request).is_some()
            || request.tag("To").is_some_and(|tag| self.has(tag))
    }

    fn on_request(&mut self, mut incoming: Incoming) {
        // Dialogs then keep to the peer, wherever their headers point.
        incoming.is_trusted = false;
        let (reply, here) = (incoming.reply(&self.tcf.tokens.token()), incoming.back.from.address);
        if let Err((status, why)) = self.serve(incoming) {
            let warning = format!("399 {here} \"{}\"", why.replace(['"', '\\'], "'"));
            self.tcf.commands.push_back(reply.send(reply.status(status).with("Warning", warning)));
        }
    }

    fn serve(&mut self, incoming: Incoming) -> Result<(), Refusal> {
        let Some(peer) = self.tcf.settings.peer_at(incoming.source) else {
            return refuse(403, "only a configured peer may speak B-TrunC");
        };
        let signal = Signal::of(&incoming.message);
        let request = Request { signal: signal.clone().and_then(Result::ok), incoming, peer };
        if let Some(ends) = home::ends(request.message()) {
            return self.tcf.pass_along(&request, ends, self.stamp);
        }
        signal.transpose().map_err(|why| (400, why))?;
        match (request.message().tag("To"), request.message().method(), &request.signal) {
            (Some(tag), ..) if self.tcf.trunks.get(tag).is_some() => {
                self.on_trunk_request(&tag.into(), &request)
            }
            (Some(tag), ..) => self.on_claim_request(&tag.into(), &request),
            (_, "INVITE", Some(Signal::Call { call, user })) => {
                self.on_invitation(&request, *call, user.as_ref())
            }
            (_, "INVITE", Some(Signal::Request { call, .. })) => {
                self.on_first_request(&request, *call)
            }
            (_, "MESSAGE", Some(Signal::Data)) => self.on_message(&request),
            (_, "OPTIONS", Some(Signal::Heartbeat)) => {
                self.acknowledge(&request);
                Ok(())
            }
            _ => refuse(400, format!("{HEADER}: the verb does not begin anything by this method")),
        }
    }

    /// Answers with a bare 200.
    pub(crate) fn acknowledge(&mut self, request: &Request) {
        let reply = request.incoming.reply(&self.tcf.tokens.token());
        self.tcf.commands.push_back(reply.send(reply.status(200)));
    }

    fn on_response(&mut self, response: &Message) -> bool {
        if self.tcf.pass_back(response, self.stamp) {
            return true;
        }
        let Some(tag) = response.tag("From").filter(|tag| tag.contains('~')).map(String::from)
        else {
            return false;
        };
        match response.method() {
            _ if response.status() < 200 => {}
            "MESSAGE" => self.on_receipt(&tag, response.status()),
            _ if self.tcf.trunks.get(&tag).is_some() => self.on_trunk_response(&tag, response),
            _ => self.on_claim_response(&tag, response),
        }
        true
    }
}
