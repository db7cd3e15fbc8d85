//! TCP and TLS connections.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rsipstack::platform::CancellationToken;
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

/// The most connections from trusted addresses, from others, and to each of the two.
pub const MOST_CONNECTIONS: usize = 4096;
/// How long a handshake, a write, or a message that has begun may take.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a connection may be silent: longer than any registration.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(3900);
/// The most messages that wait to be written to one connection.
const BACKLOG: usize = 256;

/// Who opened a connection.
pub enum Origin {
    Accepted,
    /// `name` is what the peer's certificate is checked against.
    Dialled {
        name: Option<String>,
        longest_silence: Duration,
    },
}

/// A connection, from when it is begun.
pub struct Stream {
    pub connection: SipConnection,
    pub since: Instant,
    pub closed: CancellationToken,
    /// It has opened, or has failed to.
    settled: CancellationToken,
    origin: Origin,
}

impl Stream {
    pub fn is_open(&self) -> bool {
        self.settled.is_cancelled() && !self.closed.is_cancelled()
    }

    /// Waits for the handshake, and says whether it is open then.
    pub async fn opens(&self) -> bool {
        self.settled.cancelled().await;
        self.is_open()
    }
}

type Peer = (Transport, SocketAddr);

#[derive(Default)]
pub struct Streams {
    /// The latest last. One peer may have several, such as one for each of its names.
    open: RefCell<HashMap<Peer, Vec<Rc<Stream>>>>,
    /// How many strangers, and how many trusted peers, have connected.
    accepted: [Cell<usize>; 2],
    /// To how many of each we have.
    pub dialled: [Cell<usize>; 2],
}

impl Streams {
    pub fn get(&self, transport: Transport, peer: SocketAddr) -> Option<Rc<Stream>> {
        self.proven(transport, peer, None)
    }

    /// The same, and if `name` is given, with a peer that must show a certificate for it.
    pub fn proven(
        &self,
        transport: Transport,
        peer: SocketAddr,
        name: Option<&str>,
    ) -> Option<Rc<Stream>> {
        let is_fit = |stream: &&Rc<Stream>| match &stream.origin {
            _ if name.is_none() => true,
            Origin::Dialled { name: proven, .. } => proven.as_deref() == name,
            Origin::Accepted => false,
        };
        self.open.borrow().get(&(transport, peer))?.iter().rfind(is_fit).cloned()
    }

    /// Fails the requests that await an answer on it, and keeps others off it.
    fn close(&self, stream: &Rc<Stream>, arrival: &Arrival) {
        let (mut open, key) =
            (self.open.borrow_mut(), (arrival.listener.transport, arrival.source));
        if let Some(streams) = open.get_mut(&key) {
            streams.retain(|own| !Rc::ptr_eq(own, stream));
            if streams.is_empty() {
                open.remove(&key);
            }
        }
        stream.closed.cancel();
        stream.settled.cancel();
    }
}

pub trait Duplex: AsyncRead + AsyncWrite + Unpin {}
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
            if let Ok((_, carrying)) = shared.adopt(listener, source, Origin::Accepted, open).await
            {
                carrying.await;
            }
            shared.streams.accepted[pool].update(|count| count - 1);
        });
    }

    /// Registers a connection, and returns it with the work of opening and carrying it.
    pub(super) async fn adopt<F: Future<Output = io::Result<Box<dyn Duplex>>>>(
        self: &Rc<Self>,
        listener: Listener,
        peer: SocketAddr,
        origin: Origin,
        open: F,
    ) -> io::Result<(Rc<Stream>, impl Future<Output = ()> + use<F>)> {
        let (outgoing, mut outbox) = mpsc::channel(BACKLOG);
        let (closed, settled) = (CancellationToken::new(), CancellationToken::new());
        let unused = mpsc::unbounded_channel().1;
        let channel = ChannelConnection::create_connection_bounded(
            unused,
            outgoing,
            peer.into(),
            Some(closed.clone()),
        );
        let connection = SipConnection::Channel(channel.await.map_err(io::Error::other)?);
        let is_dialled = matches!(origin, Origin::Dialled { .. });
        let arrival =
            Arrival { listener, source: peer, connection: connection.clone(), is_dialled };
        let stream = Rc::new(Stream { connection, since: Instant::now(), closed, settled, origin });
        let key = (listener.transport, peer);
        self.streams.open.borrow_mut().entry(key).or_default().push(stream.clone());
        let (shared, adopted) = (self.clone(), stream.clone());
        let carrying = async move {
            let mut opened = timeout(PATIENCE, open).await.unwrap_or_else(|late| Err(late.into()));
            stream.settled.cancel();
            match &mut opened {
                Ok(socket) => shared.carry(socket, &mut outbox, &stream, &arrival).await,
                Err(error) => {
                    tracing::debug!("no {} connection with {peer}: {error}", listener.transport);
                    // A UDP peer may well take no TCP. A request that is lost by it is counted.
                    if !is_dialled || listener.transport == Transport::Tls {
                        count_drop("handshake");
                    }
                }
            }
            shared.streams.close(&stream, &arrival);
            drop((stream, arrival));
            // A server transaction that cannot send does not move on, and would miss its ACK.
            spawn_local(async move { while outbox.recv().await.is_some() {} });
            // To close with bytes unread is to reset, and the peer would lose our last message.
            if let Ok(mut socket) = opened {
                _ = timeout(PATIENCE, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await;
            }
        };
        Ok((adopted, carrying))
    }

    async fn carry(
        self: &Rc<Self>,
        socket: &mut Box<dyn Duplex>,
        outbox: &mut mpsc::Receiver<TransportEvent>,
        stream: &Rc<Stream>,
        arrival: &Arrival,
    ) {
        let (reader, mut writer) = tokio::io::split(socket);
        let (ping, done) = (Notify::new(), Notify::new());
        let reading = async {
            _ = self.read(reader, arrival, &stream.origin, &ping).await;
            self.streams.close(stream, arrival);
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
        origin: &Origin,
        ping: &Notify,
    ) -> io::Result<()> {
        let (first, silence) = match *origin {
            Origin::Accepted => (PATIENCE, LONGEST_SILENCE),
            Origin::Dialled { longest_silence, .. } => (longest_silence, longest_silence),
        };
        let (mut buffer, mut deadline) = (Vec::new(), Instant::now() + first);
        let (mut has_spoken, mut blank_lines) = (first == silence, 0);
        loop {
            // Two blank lines are a keep-alive, however they are cut (RFC 5626, 3.5.1).
            let blanks = buffer.drain(..buffer.len() - buffer.trim_ascii_start().len());
            let lines = blanks.filter(|&byte| byte == b'\n').count();
            if lines > 0 && has_spoken {
                deadline = Instant::now() + silence;
            }
            blank_lines += lines;
            if blank_lines >= 2 {
                blank_lines %= 2;
                ping.notify_one();
            }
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
                    (deadline, has_spoken, blank_lines) = (Instant::now() + silence, true, 0);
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
