//! TCP and TLS connections.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rsipstack::transport::channel::ChannelConnection;
use rsipstack::transport::{SipConnection, TransportEvent};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout, timeout_at};

use super::server::Arrival;
use super::{LARGEST_MESSAGE, Shared, count_drop};
use crate::{Listener, Message, Transport};

/// The most connections from trusted addresses, and the most from others.
const MOST_CONNECTIONS: usize = 4096;
/// How long a handshake, a write, or a message that has begun may take.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a connection may be silent: longer than any registration.
const LONGEST_SILENCE: Duration = Duration::from_secs(3900);
/// The most messages that wait to be written to one connection.
const BACKLOG: usize = 256;

#[derive(Default)]
pub struct Streams {
    open: RefCell<HashMap<(Transport, SocketAddr), SipConnection>>,
    /// How many strangers, and how many trusted peers, have connected.
    accepted: [Cell<usize>; 2],
}

impl Streams {
    pub fn get(&self, transport: Transport, peer: SocketAddr) -> Option<SipConnection> {
        self.open.borrow().get(&(transport, peer)).cloned()
    }
}

trait Duplex: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

impl Shared {
    pub(super) fn welcome(
        self: &Rc<Self>,
        listener: Listener,
        stream: TcpStream,
        source: SocketAddr,
    ) {
        let (shared, pool) = (self.clone(), usize::from(self.trusts(source)));
        if self.streams.accepted[pool].get() >= MOST_CONNECTIONS {
            return count_drop("connections");
        }
        self.streams.accepted[pool].update(|count| count + 1);
        spawn_local(async move {
            let acceptor = shared
                .settings
                .tls
                .acceptor
                .clone()
                .filter(|_| listener.transport == Transport::Tls);
            let open = async move {
                stream.set_nodelay(true)?;
                Ok::<Box<dyn Duplex>, _>(match acceptor {
                    Some(acceptor) => Box::new(acceptor.accept(stream).await?),
                    None => Box::new(stream),
                })
            };
            if let Ok((_, carrying)) = shared.adopt(listener, source, PATIENCE, open).await {
                carrying.await;
            }
            shared.streams.accepted[pool].update(|count| count - 1);
        });
    }

    /// A new connection, which takes messages at once and writes them when it is up.
    pub(super) async fn dial(
        self: &Rc<Self>,
        from: Listener,
        host: &str,
        peer: SocketAddr,
    ) -> io::Result<SipConnection> {
        let tls = match from.transport {
            Transport::Tls => {
                let connector = self.settings.tls.connector.clone();
                let connector =
                    connector.ok_or(io::Error::other("no certificate authority is set"))?;
                Some((connector, host.to_owned().try_into().map_err(io::Error::other)?))
            }
            _ => None,
        };
        let open = async move {
            let stream = TcpStream::connect(peer).await?;
            stream.set_nodelay(true)?;
            Ok::<Box<dyn Duplex>, _>(match tls {
                Some((connector, name)) => Box::new(connector.connect(name, stream).await?),
                None => Box::new(stream),
            })
        };
        let (connection, carrying) = self.adopt(from, peer, LONGEST_SILENCE, open).await?;
        spawn_local(carrying);
        Ok(connection)
    }

    /// Registers a connection, and returns it with the work of opening and carrying it. Its first
    /// message must come within `first`.
    async fn adopt<F: Future<Output = io::Result<Box<dyn Duplex>>>>(
        self: &Rc<Self>,
        listener: Listener,
        peer: SocketAddr,
        first: Duration,
        open: F,
    ) -> io::Result<(SipConnection, impl Future<Output = ()> + use<F>)> {
        let (outgoing, outbox) = mpsc::channel(BACKLOG);
        let closed = rsipstack::platform::CancellationToken::new();
        let unused = mpsc::unbounded_channel().1;
        let channel = ChannelConnection::create_connection_bounded(
            unused,
            outgoing,
            peer.into(),
            Some(closed.clone()),
        );
        let connection = SipConnection::Channel(channel.await.map_err(io::Error::other)?);
        let key = (listener.transport, peer);
        self.streams.open.borrow_mut().insert(key, connection.clone());
        let (shared, arrival) =
            (self.clone(), Arrival { listener, source: peer, connection: connection.clone() });
        let carrying = async move {
            let mut opened = timeout(PATIENCE, open).await.unwrap_or_else(|late| Err(late.into()));
            match &mut opened {
                Ok(stream) => shared.carry(stream, outbox, &arrival, first).await,
                Err(error) => {
                    tracing::debug!("no {} connection with {peer}: {error}", listener.transport);
                    count_drop("handshake");
                    closed.cancel();
                }
            }
            shared.streams.open.borrow_mut().remove(&key);
            // To close with bytes unread is to reset, and the peer would lose our last message.
            if let Ok(mut stream) = opened {
                _ = timeout(PATIENCE, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
            }
        };
        Ok((connection, carrying))
    }

    async fn carry(
        self: &Rc<Self>,
        stream: &mut Box<dyn Duplex>,
        mut outbox: mpsc::Receiver<TransportEvent>,
        arrival: &Arrival,
        first: Duration,
    ) {
        let (reader, mut writer) = tokio::io::split(stream);
        let (ping, done) = (Notify::new(), Notify::new());
        let reading = async {
            _ = self.read(reader, arrival, first, &ping).await;
            done.notify_one();
            // What is queued is still written, such as a refusal.
            tokio::time::sleep(PATIENCE).await;
        };
        let writing = async {
            loop {
                let bytes = tokio::select! {
                    biased;
                    Some(TransportEvent::Incoming(message, ..)) = outbox.recv() => message.to_bytes(),
                    () = ping.notified() => b"\r\n".to_vec(),
                    () = done.notified() => break,
                };
                timeout(PATIENCE, async {
                    writer.write_all(&bytes).await.and(writer.flush().await)
                })
                .await??;
            }
            writer.shutdown().await
        };
        tokio::select! { () = reading => {}, _ = writing => {} }
    }

    /// Reads messages until the peer closes, is too slow, or sends what cannot be framed.
    async fn read(
        self: &Rc<Self>,
        mut reader: impl AsyncRead + Unpin,
        arrival: &Arrival,
        first: Duration,
        ping: &Notify,
    ) -> io::Result<()> {
        let (mut buffer, mut deadline) = (Vec::new(), Instant::now() + first);
        loop {
            // RFC 5626, 3.5.1.
            if buffer.starts_with(b"\r\n\r\n") {
                ping.notify_one();
            }
            buffer.drain(..buffer.len() - buffer.trim_ascii_start().len());
            if Message::has_head(&buffer) {
                let Some((mut message, head_len)) = Message::parse_head(&buffer) else { break };
                let len = head_len + message.number("Content-Length").unwrap_or(0) as usize;
                if len > LARGEST_MESSAGE {
                    self.refuse(&message, arrival, 513, "a message may have 65535 bytes at most")
                        .await;
                    break;
                }
                if buffer.len() >= len {
                    message.body = buffer.drain(..len).skip(head_len).collect();
                    self.arrive(message, arrival.clone()).await;
                    deadline = Instant::now() + LONGEST_SILENCE;
                    continue;
                }
            } else if buffer.len() > LARGEST_MESSAGE {
                break;
            }
            if !buffer.is_empty() {
                deadline = deadline.min(Instant::now() + PATIENCE);
            }
            buffer.reserve(4096);
            if timeout_at(deadline, reader.read_buf(&mut buffer)).await?? == 0 {
                return Ok(());
            }
        }
        count_drop("not_sip");
        Ok(())
    }
}
