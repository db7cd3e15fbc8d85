//! What becomes of a message that arrives.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rsipstack::sip::{Method, SipMessage};
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::transaction::{Transaction, TransactionEvent};
use rsipstack::transport::SipConnection;
use tokio::task::spawn_local;

use super::syntax::{MOST_HEADERS, from_stack, to_stack};
use super::{MOST_INPUTS, Shared, count_drop};
use crate::address::{host_and_port, transport_of};
use crate::message::{bare, parameter, quoted, split};
use crate::{Hop, Incoming, Input, Listener, Message, Transport};

/// Longer than any request waits for its final response and its ACK.
pub const LONGEST_TRANSACTION: Duration = Duration::from_secs(240);

/// How a message came.
#[derive(Clone)]
pub struct Arrival {
    pub listener: Listener,
    pub source: SocketAddr,
    pub connection: SipConnection,
    /// It came on a connection that we opened.
    pub is_dialled: bool,
}

impl Arrival {
    /// Where responses go: always to the host that the request came from, and to its port too if
    /// it asks (RFC 3261, 18.2.2; RFC 3581). The top Via is made to say so, whatever it said.
    fn stamp(&self, request: &mut Message) -> Option<SocketAddr> {
        let vias = request.header_mut("Via")?;
        let mut each = split(vias, ',');
        let top = each.next()?;
        let port = sent_by(top)?.1;
        let is_symmetric = parameter(top, "rport").is_some();
        let is_kept = |piece: &&str| {
            !["received", "rport", "maddr"].iter().any(|own| parameter(piece, own).is_some())
        };
        let mut stamped = split(top, ';').filter(is_kept).collect::<Vec<_>>().join(";");
        stamped += &format!(";received={}", self.source.ip());
        if is_symmetric {
            stamped += &format!(";rport={}", self.source.port());
        }
        *vias = each.fold(stamped, |vias, via| format!("{vias}, {via}"));
        let listens_on = port.unwrap_or(self.listener.transport.usual_port());
        let is_datagram = self.listener.transport == Transport::Udp;
        let port = if is_symmetric && is_datagram { self.source.port() } else { listens_on };
        Some(SocketAddr::new(self.source.ip(), port))
    }

    /// The way back to the sender of a request whose responses go to `back`.
    fn hop(&self, request: &Message, back: SocketAddr, is_trusted: bool) -> Hop {
        let (host, port) = request.list("Via").next().and_then(sent_by).unwrap_or_default();
        let is_behind_nat = host.parse().is_ok_and(|ip: IpAddr| ip != back.ip())
            || port.unwrap_or(self.listener.transport.usual_port()) != back.port();
        // It takes UDP, and chose TCP for the request's size. It may close the connection at any time.
        let is_listening = || {
            let contact = request.address("Contact").and_then(|own| transport_of(own.uri));
            contact == Some(Transport::Udp) && !is_behind_nat
        };
        let (connection, to) = match self.listener.transport {
            Transport::Udp => (is_behind_nat.then_some(back), Some(back)),
            _ if self.is_dialled => (Some(self.source), Some(self.source)),
            Transport::Tcp if is_listening() => (Some(self.source), Some(back)),
            _ => (Some(self.source), is_trusted.then_some(back)),
        };
        Hop { from: self.listener, connection, to: to.map(|to| (to.ip().to_string(), to.port())) }
    }
}

/// The host and the port in a Via.
fn sent_by(via: &str) -> Option<(&str, Option<u16>)> {
    host_and_port(bare(via).rsplit_once([' ', '\t'])?.1)
}

impl Shared {
    pub(super) async fn arrive(self: &Rc<Self>, mut message: Message, arrival: Arrival) {
        if message.headers.len() > MOST_HEADERS {
            if message.status() != 0 {
                return count_drop("not_sip");
            }
            let why = format!("a message may have {MOST_HEADERS} headers at most");
            return self.refuse(&message, &arrival, 513, &why).await;
        }
        if message.status() != 0 {
            return self.on_response(message, arrival).await;
        }
        let Some(back) = arrival.stamp(&mut message) else { return count_drop("not_sip") };
        let Some(SipMessage::Request(request)) = to_stack(&message) else {
            return self.refuse(&message, &arrival, 501, "there is no such method").await;
        };
        let key = TransactionKey::from_request(&request, TransactionRole::Server).ok();
        let is_whole =
            message.number("Content-Length").is_none_or(|len| len as usize == message.body.len());
        let is_sound = message.cseq().is_some_and(|(_, method)| method == message.method())
            && message.tag("From").and(message.address("To")).is_some();
        let Some(key) = key.filter(|_| is_sound && is_whole) else {
            let why = if is_whole {
                "From, To, Call-ID, CSeq or Via is wrong"
            } else {
                "the body is cut short"
            };
            return self.refuse(&message, &arrival, 400, why).await;
        };
        let endpoint = &self.endpoint;
        let is_known = endpoint.transactions.contains_key(&key)
            || endpoint.finished_transactions.contains_key(&key);
        if is_known || matches!(request.method, Method::Ack | Method::Cancel) {
            _ = endpoint
                .on_received_message(request.into(), arrival.connection, &arrival.source.into())
                .await;
            // It may have no transaction, after a restart; but it may not crowd others out.
            if message.method() == "ACK" && self.room() > 0.25 {
                self.tell(Input::Ack(message)).await;
            }
            return;
        }
        let is_trusted = self.trusts(arrival.source);
        if !self.admission.borrow_mut().admits(&message, is_trusted, self.room(), Instant::now()) {
            return self.refuse(&message, &arrival, 503, "the server is at its limit").await;
        }
        let (hop, closed) =
            (arrival.hop(&message, back, is_trusted), arrival.connection.cancel_token());
        let mut transaction =
            Transaction::new_server(key, request, endpoint.clone(), Some(arrival.connection));
        transaction.destination = Some(back.into());
        let id = self.tokens.borrow_mut().number();
        self.serving.borrow_mut().insert(id, (transaction.tu_sender.clone(), closed));
        if message.method() == "INVITE" {
            _ = transaction.send_trying().await;
        }
        spawn_local(self.clone().serve(id, transaction));
        self.tell(Input::Request(Incoming {
            message,
            transaction: id,
            source: arrival.source,
            is_trusted,
            back: hop,
        }))
        .await;
    }

    pub(super) fn respond(self: &Rc<Self>, transaction: u64, hop: Hop, response: Message) {
        count_response(&response);
        let Some(SipMessage::Response(encoded)) = to_stack(&response) else { return };
        if let Some((running, closed)) = self.serving.borrow().get(&transaction) {
            _ = running.send(TransactionEvent::Respond(encoded.clone()));
            if !closed.as_ref().is_some_and(|closed| closed.is_cancelled()) {
                return;
            }
        }
        // The transaction is lost, or its connection is (RFC 3261, 18.2.2).
        let shared = self.clone();
        spawn_local(async move {
            let targets =
                shared.targets(&hop, response.header("Call-ID").unwrap_or_default()).await;
            if let Some(&target) = targets.first()
                && let Ok(carrier) = shared.carrier(&hop, target, false).await
                && carrier.connection.send(encoded.into(), Some(&target.peer.into())).await.is_ok()
            {
                return;
            }
            count_drop("unreachable");
        });
    }

    /// Answers at once, and keeps nothing.
    pub(super) async fn refuse(
        &self,
        request: &Message,
        arrival: &Arrival,
        status: u16,
        why: &str,
    ) {
        let mut request =
            request.response(status).with_any("Retry-After", (status == 503).then_some(1));
        let back = arrival.stamp(&mut request).filter(|_| request.method() != "ACK");
        let tag = self.tokens.borrow().seal(request.header("Via").unwrap_or_default());
        let warning = format!("399 {} {}", arrival.listener.address, quoted(why));
        let response = request.tagged(&tag).with("Warning", warning);
        if let Some((back, encoded)) = back.zip(to_stack(&response)) {
            count_response(&response);
            _ = arrival.connection.send(encoded, Some(&back.into())).await;
        }
    }

    async fn on_response(&self, response: Message, arrival: Arrival) {
        let Some(SipMessage::Response(parsed)) = to_stack(&response) else { return };
        let Ok(key) = TransactionKey::from_response(&parsed, TransactionRole::Client) else {
            return count_drop("not_sip");
        };
        // One with a Via beyond ours was meant for a proxy (RFC 3261, 8.1.3.3).
        if response.list("Via").nth(1).is_some() {
            return count_drop("not_sip");
        }
        if response.method() == "INVITE" && (200..300).contains(&response.status()) {
            // These outlive their transaction: repeated, or from a second device.
            if self.endpoint.transactions.contains_key(&key) || self.room() > 0.25 {
                self.tell(Input::Response(response.clone())).await;
            }
            if !self.endpoint.transactions.contains_key(&key) {
                return;
            }
        }
        // A refusal is repeated. rsipstack would send the ACK to the Request-URI, wherever the
        // INVITE went, and would look that up while nothing else is read.
        if let Some(Some(ack)) = self.endpoint.finished_transactions.get(&key) {
            let mut ack = from_stack(&ack);
            if let Some((own, to)) = ack.header_mut("To").zip(response.header("To")) {
                *own = to.into();
            }
            if let Some(ack) = to_stack(&ack).filter(|_| response.status() >= 300) {
                _ = arrival.connection.send(ack, Some(&arrival.source.into())).await;
            }
            return;
        }
        _ = self
            .endpoint
            .on_received_message(parsed.into(), arrival.connection, &arrival.source.into())
            .await;
    }

    async fn serve(self: Rc<Self>, id: u64, mut transaction: Transaction) {
        let mut is_acknowledged = false;
        let running = async {
            while let Some(SipMessage::Request(request)) = transaction.receive().await {
                match request.method {
                    Method::Cancel => self.tell(Input::Cancelled(id)).await,
                    _ => is_acknowledged = true,
                }
            }
        };
        _ = tokio::time::timeout(LONGEST_TRANSACTION, running).await;
        self.serving.borrow_mut().remove(&id);
        if let Some(response) = transaction.last_response.clone().filter(|_| !is_acknowledged) {
            let response = from_stack(&response.into());
            if response.method() == "INVITE" && (200..300).contains(&response.status()) {
                self.tell(Input::Unacknowledged(response.tag("To").unwrap_or_default().into()))
                    .await;
            }
        }
    }

    /// The share of the queue toward the agent that is free.
    fn room(&self) -> f32 {
        self.inputs.capacity() as f32 / MOST_INPUTS as f32
    }
}

fn count_response(response: &Message) {
    let status = response.status().to_string();
    metrics::counter!("floorcast_sip_responses_total", "status" => status).increment(1);
}
