//! The task that joins a client to its socket, its clock and its queues.

use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use tokio::sync::mpsc;
use tokio::time::sleep_until;

use super::Reply;
use super::transport::{Progress, Transport};
use crate::client::{Client, Output};
use crate::{Application, Event, Settings};

pub(super) async fn run<A: Application>(
    settings: Settings,
    vrf: Option<String>,
    mut requests: mpsc::Receiver<(Reply<A>, A::Request)>,
    events: mpsc::Sender<Event<A>>,
) {
    let mut transport = Transport::new(settings.peer.clone(), vrf);
    // The standard library keys its hashers from the system's randomness.
    let seed = RandomState::new().hash_one(&settings.origin_host);
    let mut client = Client::<A, Reply<A>>::new(settings, seed, Instant::now());
    let mut wanted = true;
    loop {
        while let Some(output) = client.poll() {
            match output {
                Output::Connect => transport.connect(),
                Output::Transmit(bytes) => transport.queue(&bytes),
                Output::Close => transport.close(),
                Output::Answer(mut reply, result) => reply.deliver(result),
                Output::Event(event) => _ = events.send(event).await,
            }
        }
        let Some(deadline) = client.deadline() else { return };
        tokio::select! {
            request = requests.recv(), if wanted => match request {
                Some((reply, request)) => client.request(reply, request, Instant::now()),
                None => {
                    wanted = false;
                    client.shut_down(Instant::now());
                }
            },
            progress = transport.progress() => match progress {
                Ok(Progress::Connected(address)) => client.handle_connected(address, Instant::now()),
                Ok(Progress::Read(bytes)) => client.handle_bytes(bytes, Instant::now()),
                Err(error) => client.handle_lost(error.to_string(), Instant::now()),
            },
            () = sleep_until(deadline.into()) => client.handle_timeout(Instant::now()),
        }
        // A peer that never stops sending must not keep the runtime from its other tasks.
        tokio::task::coop::consume_budget().await;
    }
}
