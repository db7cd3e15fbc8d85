//! Carrying messages: UDP, TCP and TLS, under rsipstack's transactions.
//!
//! The sockets are ours, because rsipstack's queue without bound and limit no connections. It all
//! runs on one thread.

mod admission;
mod cache;
mod carrier;
mod client;
mod dial;
mod dns;
mod listeners;
mod locate;
mod resolver;
mod server;
mod stream;
mod syntax;
mod tls;

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use rsipstack::EndpointBuilder;
use rsipstack::platform::CancellationToken;
use rsipstack::transaction::endpoint::{EndpointInnerRef, EndpointOption};
use rsipstack::transaction::transaction::TransactionEventSender;
use rsipstack::transport::SipConnection;
use tokio::sync::mpsc;
use tokio::task::{LocalSet, spawn_local};

use self::admission::Admission;
use self::carrier::Fallback;
pub use self::listeners::Sockets;
use self::locate::History;
pub use self::locate::addresses;
use self::resolver::Resolver;
use self::stream::Streams;
pub use self::syntax::LARGEST_MESSAGE;
pub use self::tls::Tls;
use crate::{Command, Input, Listener, Tokens};

const MOST_INPUTS: usize = 4096;
/// Enough for a BYE to each leg of the largest call that the default limits allow.
const MOST_COMMANDS: usize = 1 << 17;

/// What an operator chooses about the stack.
pub struct Settings {
    /// Whether what an address says of identities is believed.
    pub is_trusted: Box<dyn Fn(IpAddr) -> bool + Send>,
    /// The most requests a second that begin something new.
    pub max_rate: u32,
    /// Certificates and keys.
    pub tls: Tls,
}

/// A running stack. It stops when the last copy of this is dropped.
#[derive(Debug, Clone)]
pub struct Stack(mpsc::Sender<Command>);

/// What the stack's tasks share.
struct Shared {
    endpoint: EndpointInnerRef,
    settings: Settings,
    inputs: mpsc::Sender<Input>,
    wake: Box<dyn Fn() + Send>,
    admission: RefCell<Admission>,
    tokens: RefCell<Tokens>,
    datagrams: RefCell<HashMap<Listener, SipConnection>>,
    streams: Streams,
    listeners: Vec<Listener>,
    /// Where the connections of each listener leave from.
    bound: HashMap<Listener, listeners::Bound>,
    fallback: Fallback,
    resolver: Rc<Resolver>,
    history: RefCell<History>,
    /// The server transactions that are running, and what tells that each one's connection is closed.
    serving: RefCell<HashMap<u64, (TransactionEventSender, Option<CancellationToken>)>>,
    /// What cancels each of our INVITEs that is running, by its From tag.
    inviting: RefCell<HashMap<String, Rc<CancellationToken>>>,
}

impl Stack {
    /// Starts the thread. `wake` is called after each input has been queued.
    pub fn start(
        sockets: Sockets,
        settings: Settings,
        wake: impl Fn() + Send + 'static,
    ) -> io::Result<(Self, mpsc::Receiver<Input>)> {
        let (commands, inbox) = mpsc::channel(MOST_COMMANDS);
        let (inputs, outbox) = mpsc::channel(MOST_INPUTS);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let tokens = Tokens::random()?;
        let (listeners, bound) = (sockets.listeners(), sockets.bound()?);
        std::thread::Builder::new().name("sip".into()).spawn(move || {
            LocalSet::new().block_on(&runtime, async {
                // The dialogs are ours, and so is the ACK of a 2xx.
                let option = EndpointOption { auto_ack_2xx: false, ..EndpointOption::default() };
                let mut builder = EndpointBuilder::new();
                let shared = Rc::new(Shared {
                    endpoint: builder
                        .with_user_agent("floorcast")
                        .with_option(option)
                        .build()
                        .inner,
                    admission: Admission::new(settings.max_rate).into(),
                    settings,
                    inputs,
                    wake: Box::new(wake),
                    tokens: tokens.into(),
                    datagrams: RefCell::default(),
                    streams: Streams::default(),
                    listeners,
                    bound,
                    fallback: Fallback::default(),
                    resolver: Rc::default(),
                    history: RefCell::default(),
                    serving: RefCell::default(),
                    inviting: RefCell::default(),
                });
                match sockets.serve(&shared).await {
                    Ok(()) => shared.run(inbox).await,
                    Err(error) => tracing::error!("the SIP stack cannot use its sockets: {error}"),
                }
            });
        })?;
        Ok((Self(commands), outbox))
    }

    /// Queues a command. One that finds the queue full is dropped, as the network may drop it.
    pub fn send(&self, command: Command) {
        if self.0.try_send(command).is_err() {
            count_drop("backlog");
        }
    }
}

impl Shared {
    async fn run(self: Rc<Self>, mut inbox: mpsc::Receiver<Command>) {
        let endpoint = Arc::clone(&self.endpoint);
        spawn_local(async move { endpoint.process_timer().await });
        while let Some(command) = inbox.recv().await {
            match command {
                Command::Respond(transaction, hop, response) => {
                    self.respond(transaction, hop, response)
                }
                Command::Send(hop, request) => self.request(hop, request),
                Command::Cancel(tag) => {
                    if let Some(cancelled) = self.inviting.borrow().get(&tag) {
                        cancelled.cancel();
                    }
                }
            }
            // The task that sends it runs now, so that messages leave in order.
            tokio::task::yield_now().await;
        }
    }

    /// Passes on news that must not be lost, waiting for room if need be.
    async fn tell(&self, input: Input) {
        _ = self.inputs.send(input).await;
        (self.wake)();
    }

    fn trusts(&self, address: SocketAddr) -> bool {
        (self.settings.is_trusted)(address.ip().to_canonical())
    }
}

fn count_drop(reason: &'static str) {
    metrics::counter!("floorcast_sip_dropped_total", "reason" => reason).increment(1);
}
