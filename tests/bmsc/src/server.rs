//! The Diameter side that the BM-SC and the PCRF share.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use floorcast_diameter::dictionary::avp;
use floorcast_diameter::peer::{Local, Output, Peer, Role};
use floorcast_diameter::{Avp, Error, Framer, Message};

/// The realm of both stand-ins. Their names are `bmsc.` and `pcrf.` before it.
pub const REALM: &str = "core.example";
const TICK: Duration = Duration::from_millis(2);
const PATIENCE: Duration = Duration::from_secs(30);
/// Records stop growing here, so that a long demo does not fill the memory.
pub const MOST_RECORDED: usize = 100_000;

/// How a server appears to its clients.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    /// It answers.
    Serving,
    /// Its connections stay open, and what arrives waits unread.
    Silent,
    /// It closes its connections, and each new one. It keeps its state and its port.
    Closed,
}

/// Who sent a recorded message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    /// The gateway, or a relay.
    Client,
    /// The stand-in.
    Server,
}

/// An application's server.
pub trait Service: Send + 'static {
    const NAME: &str;
    const APPLICATION: u32;

    fn answer(&mut self, request: &Message) -> Result<Message, Error>;

    /// The requests that it wants sent by now.
    fn due(&mut self) -> Vec<Message>;
}

struct Connection {
    stream: TcpStream,
    peer: Peer<()>,
    /// Cuts what is received into messages for the transcript.
    framer: Framer,
}

pub struct State<S> {
    pub service: S,
    pub presence: Presence,
    /// Origin-State-Id.
    pub incarnation: u32,
    pub transcript: Vec<(Sender, Vec<u8>)>,
    /// Our requests go to whoever last sent one.
    client: Vec<Avp>,
    connections: Vec<Connection>,
}

pub struct Server<S> {
    pub address: SocketAddr,
    state: Arc<Mutex<State<S>>>,
}

impl<S: Service> Server<S> {
    pub fn start(listen: SocketAddr, service: S) -> io::Result<Self> {
        let listener = TcpListener::bind(listen)?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let state = Arc::new(Mutex::new(State {
            service,
            presence: Presence::Serving,
            incarnation: 1,
            transcript: Vec::new(),
            client: Vec::new(),
            connections: Vec::new(),
        }));
        let shared = Arc::downgrade(&state);
        thread::Builder::new().name(S::NAME.into()).spawn(move || {
            while shared.upgrade().map(|state| state.lock().unwrap().turn(&listener)).is_some() {
                thread::sleep(TICK);
            }
        })?;
        Ok(Self { address, state })
    }

    pub fn lock(&self) -> MutexGuard<'_, State<S>> {
        self.state.lock().expect("the server's thread has not panicked")
    }
}

impl<S: Service> State<S> {
    pub fn drop_connections(&mut self) {
        self.connections.clear();
    }

    fn turn(&mut self, listener: &TcpListener) {
        if self.presence == Presence::Silent {
            return;
        }
        while let Ok((stream, _)) = listener.accept() {
            self.connections.extend(self.welcome(stream));
        }
        if self.presence == Presence::Closed {
            return self.drop_connections();
        }
        // With no connection the news is lost, as it may be in life.
        for request in self.service.due() {
            if let Some(newest) = self.connections.last_mut() {
                newest.peer.request((), request.with(self.client.clone()), Instant::now());
            }
        }
        let mut connections = std::mem::take(&mut self.connections);
        connections.retain_mut(|connection| self.serve(connection).is_ok());
        self.connections = connections;
    }

    fn welcome(&self, stream: TcpStream) -> io::Result<Connection> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let local = Local {
            host: format!("{}.{REALM}", S::NAME),
            realm: REALM.into(),
            address: stream.local_addr()?.ip(),
            application: S::APPLICATION,
            state: Some(self.incarnation),
            watchdog: PATIENCE,
            request_timeout: PATIENCE,
        };
        let seed = u64::from(stream.peer_addr()?.port()) << 16;
        let peer = Peer::new(local, Role::Responder, seed, Instant::now());
        Ok(Connection { stream, peer, framer: Framer::default() })
    }

    fn serve(&mut self, Connection { stream, peer, framer }: &mut Connection) -> io::Result<()> {
        let mut buffer = [0; 1 << 16];
        stream.set_nonblocking(true)?;
        let length = match stream.read(&mut buffer) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            read => read?,
        };
        stream.set_nonblocking(false)?;
        framer.push(&buffer[..length]);
        while let Ok(Some(message)) = framer.pop() {
            self.record(Sender::Client, message);
        }
        peer.handle_bytes(&buffer[..length], Instant::now());
        peer.handle_timeout(Instant::now());
        while let Some(output) = peer.poll() {
            match output {
                Output::Transmit(message) => {
                    stream.write_all(&message)?;
                    self.record(Sender::Server, message);
                }
                Output::Request(request) => {
                    peer.answer(self.answer(&request).unwrap_or_else(|why| request.reject(why)));
                }
                Output::Closed(reason) => return Err(io::Error::other(reason)),
                Output::Up | Output::Suspect | Output::Epoch { .. } | Output::Answer(..) => {}
            }
        }
        Ok(())
    }

    fn answer(&mut self, request: &Message) -> Result<Message, Error> {
        self.client = vec![
            avp::DESTINATION_REALM.octets(request.avps.get(avp::ORIGIN_REALM)?.text()?),
            avp::DESTINATION_HOST.octets(request.avps.get(avp::ORIGIN_HOST)?.text()?),
        ];
        self.service.answer(request)
    }

    fn record(&mut self, sender: Sender, message: Vec<u8>) {
        if self.transcript.len() < MOST_RECORDED {
            self.transcript.push((sender, message));
        }
    }
}
