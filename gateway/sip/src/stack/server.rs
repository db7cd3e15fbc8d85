//! What becomes of a message that arrives.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rsipstack::sip::{Method, SipMessage};
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::transaction::{Transaction, TransactionEvent};
use rsipstack::transport::SipConnection;
use tokio::task::spawn_local;

use super::syntax::{MOST_HEADERS, from_stack, to_stack};
use super::{MOST_INPUTS, Shared, count_drop};
use crate::address::host_and_port;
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
}

impl Arrival {
    /// Where responses go: always to the host that the request came from, and to its port too if
    /// it asks (RFC 3261, 18.2.2; RFC 3581). The top Via is made to say so, whatever it said.
    fn stamp(&self, request: &mut Message) -> Option<SocketAddr> {
        let vias = request.header_mut("Via")?;
        let mut each = split(vias, ',');
        let top = each.next()?;
        let port = host_and_port(bare(top).rsplit_once([' ', '\t'])?.1)?.1;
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
        let mut transaction =
            Transaction::new_server(key, request, endpoint.clone(), Some(arrival.connection));
        transaction.destination = Some(back.into());
        let id = self.tokens.borrow_mut().number();
        self.serving.borrow_mut().insert(id, transaction.tu_sender.clone());
        if message.method() == "INVITE" {
            _ = transaction.send_trying().await;
        }
        spawn_local(self.clone().serve(id, transaction));
        let is_stream = arrival.listener.transport != Transport::Udp;
        let back = Hop {
            from: arrival.listener,
            connection: is_stream.then_some(arrival.source),
            to: (is_trusted || !is_stream).then(|| (back.ip().to_string(), back.port())),
        };
        self.tell(Input::Request(Incoming {
            message,
            transaction: id,
            source: arrival.source,
            is_trusted,
            back,
        }))
        .await;
    }

    pub(super) fn respond(self: &Rc<Self>, transaction: u64, hop: Hop, response: Message) {
        count_response(&response);
        let Some(SipMessage::Response(response)) = to_stack(&response) else { return };
        if let Some(running) = self.serving.borrow().get(&transaction) {
            _ = running.send(TransactionEvent::Respond(response));
            return;
        }
        let shared = self.clone();
        spawn_local(async move {
            if let Ok((connection, to)) = shared.connect(&hop).await {
                _ = connection.send(response.into(), Some(&to.into())).await;
            }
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
                self.tell(Input::Response(response)).await;
            }
            if !self.endpoint.transactions.contains_key(&key) {
                return;
            }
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
