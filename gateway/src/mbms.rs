//! Joins the control of bearers to SIP, to the store, and to its Diameter links. The links run on
//! the main thread, and the arbiter's never waits for them.

use std::sync::Arc;

use floorcast_core::exchange::Exchange;
use floorcast_core::ledger::{Change, Damage, Records};
use floorcast_dataplane::{DataPlane, now};
use floorcast_diameter::{Application, Event, Link, Mb2, Rx, Settings};
use floorcast_mbms::{Control, Desk, Input, Output};
use floorcast_sip::{Agent, Command};
use floorcast_store::Waiter;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tracing::{info, warn};

use crate::config::{self, Config};
use crate::engine::Bell;

/// With this many unread, the links wait.
const MOST_INPUTS: usize = 1024;

#[derive(Debug)]
pub struct Mbms {
    pub control: Control,
    bmsc: Option<Arc<Line<Mb2>>>,
    pcrf: Option<Arc<Line<Rx>>>,
    inputs: Receiver<Input>,
    /// They leave when what they follow from is stored, so a restart knows of each.
    requests: Vec<Output>,
}

impl Mbms {
    /// Starts the links, on the runtime that this is called from.
    pub fn open(
        config: &config::Mbms,
        vrf: Option<&str>,
        records: &Records,
        bell: &Bell,
    ) -> Result<Self, Damage> {
        let (sender, inputs) = mpsc::channel(MOST_INPUTS);
        let inbox = Inbox { sender, bell: bell.clone() };
        Ok(Self {
            control: Control::open(config.control.clone(), records)?,
            bmsc: config.bmsc.clone().map(|own| Line::start("BM-SC", own, vrf, &inbox, Input::Mb2)),
            pcrf: config.pcrf.clone().map(|own| Line::start("PCRF", own, vrf, &inbox, Input::Rx)),
            inputs,
            requests: Vec::new(),
        })
    }

    /// The file's bearers replace those of their names, and those that it used to have go.
    pub fn resume(
        &mut self,
        exchange: &mut Exchange<DataPlane>,
        config: &Config,
    ) -> anyhow::Result<()> {
        let mut desk = self.desk(exchange);
        desk.resume();
        desk.declare(&config.mbms.bearers)
            .map_err(|(name, error)| config.origin.blame(&["mbms_bearers", name.as_str()], &error))
    }

    pub fn desk<'a>(&'a mut self, exchange: &'a mut Exchange<DataPlane>) -> Desk<'a, DataPlane> {
        self.control.with(exchange, now())
    }

    /// Serves one event of a link. Returns whether there was one.
    pub fn step(&mut self, exchange: &mut Exchange<DataPlane>) -> bool {
        self.inputs.try_recv().map(|input| self.desk(exchange).handle_input(input)).is_ok()
    }

    /// Follows up any input to the node, and adds the SIP that is to be sent.
    pub fn attend(
        &mut self,
        exchange: &mut Exchange<DataPlane>,
        agent: &mut Agent,
        commands: &mut Vec<Command>,
    ) {
        let mut desk = self.desk(exchange);
        while let Some((user, report)) = agent.poll_report() {
            if let Err(error) = desk.handle_report(&user, report) {
                warn!("a report from {user} is dropped: {error}");
            }
        }
        desk.work();
        let mut server = agent.with(exchange);
        while let Some(output) = self.control.poll_output() {
            match output {
                Output::Tell(user, tidings) => server.tell(&user, &tidings),
                request => self.requests.push(request),
            }
        }
        commands.extend(std::iter::from_fn(|| server.poll_command()));
    }

    /// Adds what has changed, and returns what is to be done once that is stored.
    pub fn commit(&mut self, changes: &mut Vec<Change>) -> Option<Waiter> {
        self.control.save(changes);
        self.requests.first()?;
        let (requests, bmsc, pcrf) =
            (std::mem::take(&mut self.requests), self.bmsc.clone(), self.pcrf.clone());
        Some(Box::new(move |_| {
            for request in requests {
                match (request, &bmsc, &pcrf) {
                    (Output::Mb2(tag, request), Some(line), _) => line.send(tag, request),
                    (Output::Rx(tag, request), _, Some(line)) => line.send(tag, request),
                    _ => {}
                }
            }
        }))
    }
}

#[derive(Debug, Clone)]
struct Inbox {
    sender: Sender<Input>,
    bell: Bell,
}

impl Inbox {
    async fn put(&self, input: Input) {
        _ = self.sender.send(input).await;
        self.bell.ring();
    }
}

/// A link whose events reach the arbiter.
#[derive(Debug)]
struct Line<A: Application> {
    link: Link<A>,
    inbox: Inbox,
    wrap: fn(Event<A>) -> Input,
    runtime: Handle,
}

impl<A: Application> Line<A> {
    fn start(
        peer: &'static str,
        settings: Settings,
        vrf: Option<&str>,
        inbox: &Inbox,
        wrap: fn(Event<A>) -> Input,
    ) -> Arc<Self> {
        let ((link, mut events), theirs) =
            (Link::start_in(settings, vrf.map(str::to_owned)), inbox.clone());
        tokio::spawn(async move {
            while let Some(event) = events.recv().await {
                match &event {
                    Event::Up => info!("the link to the {peer} is up"),
                    Event::Down(why) => warn!("the link to the {peer} is down: {why}"),
                    Event::Restarted => warn!("the {peer} has restarted"),
                    _ => {}
                }
                theirs.put(wrap(event)).await;
            }
        });
        Arc::new(Self { link, inbox: inbox.clone(), wrap, runtime: Handle::current() })
    }

    /// Exactly one answer follows, so the control's limits on its requests bound these tasks too.
    fn send(&self, tag: u64, request: A::Request) {
        if let Err(failure) = self.link.send(tag, request) {
            let answer = (self.wrap)(Event::Answer { tag, result: Err(failure) });
            let inbox = self.inbox.clone();
            self.runtime.spawn(async move { inbox.put(answer).await });
        }
    }
}
