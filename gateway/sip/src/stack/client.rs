//! Sending a request, and following it to its final response.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rsipstack::sip::SipMessage;
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::transaction::Transaction;
use rsipstack::transport::SipConnection;
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep_until};

use super::server::LONGEST_TRANSACTION;
use super::syntax::{from_stack, to_stack};
use super::{Shared, count_drop};
use crate::{Hop, Input, Message, Transport};

/// How long a cancelled INVITE waits for its 487: 64 times T1 (RFC 3261, 9.1).
const AFTER_CANCEL: Duration = Duration::from_secs(32);

impl Shared {
    pub(super) fn request(self: &Rc<Self>, hop: Hop, mut request: Message) {
        let (transport, address) =
            (hop.from.transport.to_string().to_uppercase(), hop.from.address);
        let branch = self.tokens.borrow_mut().token();
        let via = format!("SIP/2.0/{transport} {address};branch=z9hG4bK{branch};rport");
        request.headers.insert(0, ("Via".into(), via));
        let tag = request.tag("From").filter(|_| request.method() == "INVITE").map(str::to_owned);
        let (shared, cancelled) = (self.clone(), Rc::new(Notify::new()));
        self.inviting.borrow_mut().extend(tag.clone().map(|tag| (tag, cancelled.clone())));
        spawn_local(async move {
            if let Err(error) = shared.pursue(&hop, &request, &cancelled).await {
                tracing::debug!("cannot send {} to {:?}: {error}", request.method(), hop.to);
                count_drop("unreachable");
                let status = if error.kind() == io::ErrorKind::TimedOut { 408 } else { 503 };
                shared.tell(Input::Response(request.response(status))).await;
            }
            let mut inviting = shared.inviting.borrow_mut();
            if let Some(tag) =
                tag.filter(|tag| inviting.get(tag).is_some_and(|own| Rc::ptr_eq(own, &cancelled)))
            {
                inviting.remove(&tag);
            }
        });
    }

    /// What carries messages along a hop, and the address at its other end.
    pub(super) async fn connect(
        self: &Rc<Self>,
        hop: &Hop,
    ) -> io::Result<(SipConnection, SocketAddr)> {
        let transport = hop.from.transport;
        if let Some(open) =
            hop.connection.and_then(|peer| Some((self.streams.get(transport, peer)?, peer)))
        {
            return Ok(open);
        }
        let (host, port) = hop.to.as_ref().ok_or(io::Error::other("its connection is closed"))?;
        let mut found = tokio::net::lookup_host((host.as_str(), *port)).await?;
        let peer = found.find(|peer| peer.is_ipv4() == hop.from.address.is_ipv4());
        let peer = peer.ok_or(io::Error::other("it has no address of our IP version"))?;
        let known = match transport {
            Transport::Udp => self.datagrams.borrow().get(&hop.from).cloned(),
            _ => self.streams.get(transport, peer),
        };
        match known {
            Some(connection) => Ok((connection, peer)),
            None if transport == Transport::Udp => {
                Err(io::Error::other("that socket is no longer ours"))
            }
            None => Ok((self.dial(hop.from, host, peer).await?, peer)),
        }
    }

    async fn pursue(
        self: &Rc<Self>,
        hop: &Hop,
        request: &Message,
        cancelled: &Notify,
    ) -> io::Result<()> {
        let (connection, peer) = self.connect(hop).await?;
        if request.method() == "ACK" {
            let ack = to_stack(request).ok_or(io::ErrorKind::InvalidInput)?;
            return connection.send(ack, Some(&peer.into())).await.map_err(io::Error::other);
        }
        let failed = connection.cancel_token().unwrap_or_default();
        let mut transaction = self.begin(request, &connection, peer).await?;
        let mut deadline = Instant::now() + LONGEST_TRANSACTION;
        let mut may_cancel = false;
        loop {
            let response = tokio::select! {
                response = transaction.receive() => from_stack(&response.ok_or(io::ErrorKind::TimedOut)?),
                // A CANCEL may not overtake its INVITE, so it waits for a provisional response.
                () = cancelled.notified(), if may_cancel => {
                    deadline = Instant::now() + AFTER_CANCEL;
                    let mut cancel = self.begin(&cancellation(request), &connection, peer).await?;
                    spawn_local(async move { while cancel.receive().await.is_some() {} });
                    continue;
                }
                () = failed.cancelled() => return Err(io::Error::other("the connection failed")),
                () = sleep_until(deadline) => return Err(io::ErrorKind::TimedOut.into()),
            };
            let status = response.status();
            may_cancel = true;
            // A 2xx to an INVITE was passed on as it arrived.
            if request.method() != "INVITE" || !(200..300).contains(&status) {
                self.tell(Input::Response(response)).await;
            }
            if status >= 200 {
                return Ok(());
            }
        }
    }

    async fn begin(
        &self,
        request: &Message,
        connection: &SipConnection,
        peer: SocketAddr,
    ) -> io::Result<Transaction> {
        let Some(SipMessage::Request(request)) = to_stack(request) else {
            return Err(io::ErrorKind::InvalidInput.into());
        };
        let key = TransactionKey::from_request(&request, TransactionRole::Client)
            .map_err(io::Error::other)?;
        let mut transaction =
            Transaction::new_client(key, request, self.endpoint.clone(), Some(connection.clone()));
        transaction.destination = Some(peer.into());
        transaction.send().await.map_err(io::Error::other)?;
        Ok(transaction)
    }
}

/// RFC 3261, 9.1.
fn cancellation(invite: &Message) -> Message {
    let mut cancel = Message::request("CANCEL", invite.uri());
    for name in ["Via", "Max-Forwards", "Route", "From", "To", "Call-ID"] {
        cancel = invite.lines(name).fold(cancel, |cancel, value| cancel.with(name, value));
    }
    cancel.with("CSeq", format_args!("{} CANCEL", invite.cseq().map_or(0, |(number, _)| number)))
}
