//! A SIP user agent, as far as one user in one call needs it.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use floorcast_core::Id;
use floorcast_core::exchange::Payload;
use floorcast_sip::stack::{self, Sockets, Stack};
use floorcast_sip::{Command, Dialog, Hop, Input, Listener, Message, Tokens, digest};

use super::inputs;
use super::membership::address_toward;

/// Longer than a callee may ring.
const PATIENCE: Duration = Duration::from_secs(200);
const MOST_REDIRECTS: usize = 5;

pub struct Terminal {
    pub user: Id,
    pub listeners: Vec<Listener>,
    pub tokens: Tokens,
    password: Option<String>,
    hop: Hop,
    /// Whose requests are taken: the server's, and those of the nodes that it redirects to.
    peers: Arc<Mutex<HashSet<IpAddr>>>,
    stack: Stack,
    responses: Receiver<Message>,
}

impl Terminal {
    /// Starts the stack. Requests for the user go to `queue`.
    pub fn start(
        server: &str,
        user: Id,
        password: Option<String>,
        bind: Option<IpAddr>,
        queue: SyncSender<inputs::Input>,
    ) -> anyhow::Result<Self> {
        let uri =
            if server.starts_with("sip:") { server.to_owned() } else { format!("sip:{server}") };
        let anywhere = [IpAddr::from([0; 4]), IpAddr::from([0; 16])].into_iter();
        let anywhere = anywhere.filter(|any| bind.is_none_or(|own| own.is_ipv4() == any.is_ipv4()));
        let transports = [floorcast_sip::Transport::Udp, floorcast_sip::Transport::Tcp];
        let listen =
            |ip| transports.map(|transport| Listener { transport, address: (ip, 0).into() });
        let possible: Vec<Listener> = anywhere.flat_map(listen).collect();
        let probe =
            Hop::locate(&uri, &possible).context("--sip: expected HOST[:PORT][;transport=tcp]")?;
        let servers = resolve(&probe, &possible)?;
        let peer = servers[0];
        let ip = bind
            .or_else(|| address_toward(peer))
            .with_context(|| format!("there is no route to {peer}"))?;
        let mut sockets = Sockets::default();
        sockets.listen((ip, 0).into(), ip).with_context(|| format!("cannot receive on {ip}"))?;
        let listeners = sockets.listeners();
        let hop = Hop::locate(&uri, &listeners).context("--sip: no such transport")?;
        let peers = Arc::new(Mutex::new(HashSet::from_iter(servers)));
        let known = peers.clone();
        let is_trusted = Box::new(move |ip| known.lock().is_ok_and(|known| known.contains(&ip)));
        let settings = stack::Settings { is_trusted, max_rate: 100, tls: stack::Tls::default() };
        let (stack, mut news) = Stack::start(sockets, settings, || {})?;
        let (answered, responses) = mpsc::sync_channel(64);
        std::thread::spawn(move || {
            while let Some(input) = news.blocking_recv() {
                match input {
                    Input::Request(request) if request.is_trusted => {
                        _ = queue.send(inputs::Input::Sip(Box::new(request)))
                    }
                    Input::Response(response) => {
                        // The first ACK may have been lost.
                        if response.method() == "INVITE" && response.status() == 200 {
                            _ = queue.try_send(inputs::Input::Accepted(response.clone()));
                        }
                        _ = answered.try_send(response);
                    }
                    _ => {}
                }
            }
        });
        let tokens = Tokens::random()?;
        Ok(Self { user, listeners, tokens, password, hop, peers, stack, responses })
    }

    /// The start of a request that is for `to`, and is sent to `target`.
    pub fn approach(&mut self, target: String, to: &Id) -> Dialog {
        let local = format!("<{}>;tag={}", self.user.escaped(), self.tokens.token());
        let remote = format!("<{}>", to.escaped());
        Dialog::begin(self.tokens.token(), local, remote, target, self.hop.clone()).pinned(true)
    }

    pub fn contact(&self) -> String {
        format!("<{}>;+g.3gpp.mcptt", self.hop.from.uri("client"))
    }

    pub fn send(&self, command: Command) {
        self.stack.send(command);
    }

    /// Sends a request, with the password or elsewhere if that is asked for, and returns its 2xx.
    pub fn ask(
        &mut self,
        dialog: &mut Dialog,
        method: &str,
        headers: &[(&str, String)],
        parts: &[Payload],
    ) -> anyhow::Result<Message> {
        let (mut challenge, mut redirects) = (None::<Message>, 0);
        loop {
            let request = dialog.request(method).containing(parts.iter().cloned());
            let mut request =
                headers.iter().fold(request, |request, (name, value)| request.with(name, value));
            if let Some((challenge, password)) = challenge.as_ref().zip(self.password.as_ref()) {
                request = digest::authorise(
                    request,
                    challenge,
                    (self.user.user(), password),
                    &self.tokens.token(),
                )
                .context("the server's challenge cannot be answered")?;
            }
            self.send(dialog.send(request.clone()));
            let response = self.final_response(&request)?;
            match response.status() {
                ..300 => return Ok(response),
                300..=302 if request.tag("To").is_none() => {
                    redirects += 1;
                    ensure!(redirects <= MOST_REDIRECTS, "{method} was redirected too many times");
                    self.follow(dialog, &response)?;
                    challenge = None;
                }
                401 | 407 if self.password.is_none() => {
                    bail!("the server asks for a password; give --password-file")
                }
                401 | 407 if challenge.is_none() => challenge = Some(response),
                408 => bail!("{method} got no answer; is the SIP server there?"),
                status => {
                    let warning = response.header("Warning").and_then(|own| own.split('"').nth(1));
                    bail!(
                        "{method} was refused ({status}): {}",
                        warning.unwrap_or("no reason given")
                    );
                }
            }
        }
    }

    fn follow(&self, dialog: &mut Dialog, redirection: &Message) -> anyhow::Result<()> {
        let target = redirection.address("Contact").context("a redirection names no server")?.uri;
        let unfit = || format!("cannot follow a redirection to {target}");
        let hop = Hop::locate(target, &self.listeners).with_context(unfit)?;
        let servers = resolve(&hop, &self.listeners)?;
        _ = self.peers.lock().map(|mut peers| peers.extend(servers));
        dialog.redirect(target, hop);
        Ok(())
    }

    fn final_response(&self, request: &Message) -> anyhow::Result<Message> {
        loop {
            let patience =
                if request.method() == "INVITE" { PATIENCE } else { Duration::from_secs(10) };
            let response =
                self.responses.recv_timeout(patience).unwrap_or_else(|_| request.response(408));
            let is_ours = ["Call-ID", "CSeq"]
                .iter()
                .all(|name| response.header(name) == request.header(name));
            if is_ours && response.status() >= 200 {
                return Ok(response);
            }
        }
    }
}

/// The hosts that the stack may send to, the best first. There is one at least.
fn resolve(hop: &Hop, listeners: &[Listener]) -> anyhow::Result<Vec<IpAddr>> {
    let found: Vec<IpAddr> = stack::addresses(hop, listeners)?.iter().map(SocketAddr::ip).collect();
    ensure!(!found.is_empty(), "cannot find {}", hop.to.as_ref().map_or("", |(host, _)| host));
    Ok(found)
}
