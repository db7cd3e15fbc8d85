//! Sending a request, and following it to its final response.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use rsipstack::platform::CancellationToken;
use rsipstack::sip::SipMessage;
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::transaction::Transaction;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::carrier::{Carrier, LARGEST_DATAGRAM};
use super::locate::{self, Target};
use super::server::LONGEST_TRANSACTION;
use super::syntax::{from_stack, to_stack};
use super::{Shared, count_drop};
use crate::{Hop, Input, Listener, Message, Transport};

/// RFC 3261, 17.1.1.1 and 17.1.2.2.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// How long a request waits for any response, and a cancelled INVITE for its 487: 64 times T1.
const TIMEOUT: Duration = Duration::from_secs(32);
/// How long a server has to say something to an INVITE, if there is another to try.
const FAILOVER: Duration = Duration::from_secs(2);

/// A request on its way to one target.
struct Attempt<'a> {
    shared: &'a Rc<Shared>,
    hop: &'a Hop,
    request: &'a Message,
    target: Target,
    /// Each target has its own (RFC 3263, 4.3). On a second transport it stays the same, so that
    /// a peer that gets both copies takes one for a retransmission.
    branch: String,
    is_last: bool,
}

impl Shared {
    pub(super) fn request(self: &Rc<Self>, hop: Hop, request: Message) {
        let tag = request.tag("From").filter(|_| request.method() == "INVITE").map(str::to_owned);
        let (shared, cancelled) = (self.clone(), Rc::new(CancellationToken::new()));
        self.inviting.borrow_mut().extend(tag.clone().map(|tag| (tag, cancelled.clone())));
        spawn_local(async move {
            match shared.pursue(&hop, &request, &cancelled).await {
                // A 2xx to an INVITE was passed on as it arrived.
                Ok(Some(response)) if request.method() != "INVITE" || response.status() >= 300 => {
                    shared.tell(Input::Response(response)).await;
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::debug!("cannot send {} to {:?}: {error}", request.method(), hop.to);
                    count_drop("unreachable");
                    let status = if error.kind() == io::ErrorKind::TimedOut { 408 } else { 503 };
                    shared.tell(Input::Response(request.response(status))).await;
                }
            }
            let mut inviting = shared.inviting.borrow_mut();
            if let Some(tag) =
                tag.filter(|tag| inviting.get(tag).is_some_and(|own| Rc::ptr_eq(own, &cancelled)))
            {
                inviting.remove(&tag);
            }
        });
    }

    /// Where a message may go along a hop, the best first.
    pub(super) async fn targets(&self, hop: &Hop, call_id: &str) -> Vec<Target> {
        if let Some(peer) = hop.connection.filter(|_| self.connection_of(hop).is_some()) {
            return vec![Target { from: hop.from, peer }];
        }
        let mut targets = locate::targets(&self.resolver, hop, &self.listeners, call_id).await;
        self.history.borrow().reorder(&mut targets, call_id);
        targets
    }

    /// Tries each target until one serves the request (RFC 3263, 4.3). Returns the final response,
    /// unless the request is an ACK.
    async fn pursue(
        self: &Rc<Self>,
        hop: &Hop,
        request: &Message,
        cancelled: &CancellationToken,
    ) -> io::Result<Option<Message>> {
        let call_id = request.header("Call-ID").unwrap_or_default();
        let mut targets = self.targets(hop, call_id).await;
        targets.extend(targets.first().and_then(|&tcp| self.udp_contact(hop, request, tcp)));
        let mut outcome = Err(io::Error::other("it has no open connection and no address"));
        let mut failed = Vec::new();
        for (index, &target) in targets.iter().enumerate() {
            if targets.len() > 1 {
                self.history.borrow_mut().choose(call_id, target);
            }
            let (branch, is_last) = (self.tokens.borrow_mut().token(), index + 1 == targets.len());
            let attempt = Attempt { shared: self, hop, request, target, branch, is_last };
            outcome = attempt.run(cancelled).await;
            match outcome.as_ref().map(|response| response.as_ref().map(Message::status)) {
                _ if cancelled.is_cancelled() => break,
                Err(_) => failed.push(target),
                Ok(Some(503)) => {}
                // The silence was the recipient's, and no fault of the servers before this one.
                Ok(Some(408)) => break,
                Ok(_) => {
                    for &target in &failed {
                        self.history.borrow_mut().fail(target);
                    }
                    break;
                }
            }
        }
        outcome
    }

    /// The same place by UDP, for a peer that has closed the connection that it came on and whose
    /// Contact is for UDP. Its firewall may let no connection in.
    fn udp_contact(&self, hop: &Hop, request: &Message, tcp: Target) -> Option<Target> {
        let is_closed = hop.connection.is_some() && self.connection_of(hop).is_none();
        if hop.from.transport != Transport::Tcp || !is_closed || request.header("Route").is_some() {
            return None;
        }
        let from = Listener { transport: Transport::Udp, ..tcp.from };
        (Hop::toward(request.uri(), &[from])?.to == hop.to).then_some(Target { from, ..tcp })
    }

    async fn begin(&self, request: &Message, carrier: &Carrier) -> io::Result<Transaction> {
        let Some(SipMessage::Request(request)) = to_stack(request) else {
            return Err(io::ErrorKind::InvalidInput.into());
        };
        let key = TransactionKey::from_request(&request, TransactionRole::Client)
            .map_err(io::Error::other)?;
        let connection = Some(carrier.connection.clone());
        let mut transaction =
            Transaction::new_client(key, request, self.endpoint.clone(), connection);
        transaction.destination = Some(carrier.target.peer.into());
        transaction.send().await.map_err(io::Error::other)?;
        Ok(transaction)
    }
}

impl Attempt<'_> {
    async fn run(&self, cancelled: &CancellationToken) -> io::Result<Option<Message>> {
        let Self { shared, hop, request, target, .. } = *self;
        let deadline = Instant::now()
            + match request.method() {
                _ if self.is_last => TIMEOUT,
                "INVITE" => FAILOVER,
                _ => T2,
            };
        let is_large = target.from.transport == Transport::Udp
            && self.sent_from(target.from).encode().is_some_and(|own| own.len() > LARGEST_DATAGRAM);
        let carrier = shared.carrier(hop, target, is_large).await?;
        // Otherwise it would still be written after another server had been given it.
        if let Some(stream) = carrier.stream.as_ref().filter(|_| !self.is_last)
            && !timeout_at(deadline, stream.opens()).await?
        {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        if request.method() == "ACK" {
            let ack = to_stack(&self.sent_from(carrier.target.from));
            let (ack, peer) = (ack.ok_or(io::ErrorKind::InvalidInput)?, target.peer.into());
            carrier.connection.send(ack, Some(&peer)).await.map_err(io::Error::other)?;
            return Ok(None);
        }
        let (transaction, carrier, response) =
            timeout_at(deadline, self.first_response(carrier, is_large)).await??;
        self.final_response(transaction, &carrier, response, cancelled).await.map(Some)
    }

    /// Sends the request. Returns the first response, with the carrier of the copy that it answers.
    async fn first_response(
        &self,
        first: Carrier,
        is_large: bool,
    ) -> io::Result<(Transaction, Carrier, Message)> {
        let Self { shared, hop, request, target, .. } = *self;
        // A proxy says nothing to other requests until their recipient has, and it may take a copy
        // on another transport for a new request.
        let is_prompt = request.method() == "INVITE" || !shared.trusts(target.peer);
        let patience = if is_prompt { T1 } else { T2 };
        let (mut carrier, mut tried) = (first, Vec::new());
        loop {
            let mut transaction =
                shared.begin(&self.sent_from(carrier.target.from), &carrier).await?;
            tried.push(carrier.clone());
            let response = tokio::select! {
                biased;
                response = transaction.receive() => from_stack(&response.ok_or(io::ErrorKind::TimedOut)?),
                () = carrier.closed(), if !is_large => return Err(closed()),
                other = shared.other_carrier(hop, target, &tried, patience), if is_large => {
                    carrier = other?;
                    continue;
                }
            };
            let via = response.header("Via").unwrap_or_default().to_ascii_uppercase();
            let is_answered = |own: &&Carrier| via.starts_with(&protocol(own.target.from));
            let answered = tried.iter().rfind(is_answered).unwrap_or(&carrier).clone();
            if tried.len() > 1 {
                shared.fallback.learn(target.peer, answered.stream.is_some());
            }
            return Ok((transaction, answered, response));
        }
    }

    /// Passes provisional responses on, from the `first`, and sends the CANCEL if one is asked for.
    async fn final_response(
        &self,
        mut transaction: Transaction,
        carrier: &Carrier,
        first: Message,
        cancelled: &CancellationToken,
    ) -> io::Result<Message> {
        let (mut deadline, mut may_cancel) = (Instant::now() + LONGEST_TRANSACTION, true);
        let mut response = first;
        while response.status() < 200 {
            self.shared.tell(Input::Response(response)).await;
            response = loop {
                tokio::select! {
                    biased;
                    next = transaction.receive() => break from_stack(&next.ok_or(io::ErrorKind::TimedOut)?),
                    () = carrier.closed() => return Err(closed()),
                    // A CANCEL may not overtake its INVITE, so it has waited for a response.
                    () = cancelled.cancelled(), if may_cancel => {
                        (deadline, may_cancel) = (Instant::now() + TIMEOUT, false);
                        let cancel = cancellation(&self.sent_from(carrier.target.from));
                        let mut cancel = self.shared.begin(&cancel, carrier).await?;
                        spawn_local(async move { while cancel.receive().await.is_some() {} });
                    }
                    () = sleep_until(deadline) => return Err(io::ErrorKind::TimedOut.into()),
                }
            };
        }
        Ok(response)
    }

    /// The request with our Via.
    fn sent_from(&self, from: Listener) -> Message {
        let via =
            format!("{} {};branch=z9hG4bK{};rport", protocol(from), from.address, self.branch);
        let mut request = self.request.clone();
        request.headers.insert(0, ("Via".into(), via));
        request
    }
}

fn protocol(from: Listener) -> String {
    format!("SIP/2.0/{}", from.transport).to_ascii_uppercase()
}

fn closed() -> io::Error {
    io::Error::other("the connection is closed")
}

/// RFC 3261, 9.1.
fn cancellation(invite: &Message) -> Message {
    let mut cancel = Message::request("CANCEL", invite.uri());
    for name in ["Via", "Max-Forwards", "Route", "From", "To", "Call-ID"] {
        cancel = invite.lines(name).fold(cancel, |cancel, value| cancel.with(name, value));
    }
    cancel.with("CSeq", format_args!("{} CANCEL", invite.cseq().map_or(0, |(number, _)| number)))
}
