//! The DPDK data plane: one thread that polls the ports and executes the plan.
//!
//! A port that DPDK owns is invisible to the host, so a TAP interface stands in for it and has the
//! media address. Whatever is not ours crosses between the two. The host's stack thus answers and
//! asks ARP and neighbour discovery, and routes are followed as for any other interface.

mod copier;
mod links;
mod poller;
mod stand_in;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::JoinHandle;

use floorcast_plan::job::{Envelope, MAX_PAYLOAD};
use floorcast_plan::tables::Source;

use self::links::LinkWatch;
use self::poller::{Poller, Wiring};
use self::stand_in::StandIn;
use crate::admission::Letter;
use crate::fast_path::{Deliver, FastPath, Handovers, Injector, Senders, Started};
use crate::kernel::needs;
use crate::mailbox::{self, Mailbox};
use crate::net::interface::Interface;
use crate::plan::{Capacity, Memory};
use crate::socket::Counters;
use crate::{Counts, Doing, Kind, Settings, Unavailable};

const MOST_COMMANDS: usize = 4096;

/// The packet loop takes these between bursts, and never waits for one.
#[derive(Debug)]
enum Command {
    SetSender(Source, Option<u32>),
    Send(Envelope, Vec<u8>),
    Stop,
}

/// Copies for the sockets: the row, the seats, the envelope and the payload.
type Handover = (u32, u64, Envelope, Vec<u8>);

#[derive(Debug)]
struct Dpdk {
    commands: SyncSender<Command>,
    letters: Mailbox<Letter>,
    counters: Arc<Counters>,
    thread: Option<JoinHandle<()>>,
    _links: LinkWatch,
}

/// Checks what can be checked without starting.
pub fn check(settings: &Settings) -> Result<(), Unavailable> {
    let remedy = "set `dpdk_eal` to the EAL's arguments, such as `-l 3 -a 0000:01:00.0`";
    (!settings.dpdk.eal.is_empty()).then_some(()).ok_or_else(|| Unavailable(remedy.into()))
}

pub fn start(
    links: &[Interface],
    capacity: Capacity,
    settings: &Settings,
) -> Result<Started, Unavailable> {
    check(settings)?;
    needs::ethernet(links)?;
    let stand_ins =
        Interface::devices(links)?.iter().map(StandIn::open).collect::<Result<Vec<_>, _>>()?;
    let memory = Arc::new(Memory::new(capacity, |_| None).doing("reserve memory for the tables")?);
    memory.describe_links(links, settings.ttl);

    let (commands, inbox) = mpsc::sync_channel(MOST_COMMANDS);
    let (news, letters) = mailbox::open().doing("make a mailbox")?;
    let (for_sockets, handovers) = mailbox::open().doing("make a mailbox")?;
    let counters = Arc::<Counters>::default();
    let wiring = Wiring {
        memory: memory.clone(),
        counters: counters.clone(),
        inbox,
        news,
        for_sockets,
        stand_ins,
    };
    let (options, (report, outcome)) = (settings.dpdk.clone(), mpsc::channel());
    let work = move || match Poller::start(wiring, &options) {
        Ok(poller) if report.send(poller.monitors()).is_ok() => poller.run(),
        // Nobody is waiting any more.
        Ok(_) => {}
        Err(why) => _ = report.send(Err(why)),
    };
    let thread = std::thread::Builder::new()
        .name("dpdk".into())
        .spawn(work)
        .doing("start the packet loop")?;
    let monitors = outcome.recv().doing("start the packet loop")?.doing("start DPDK")?;
    // From this thread, since one started by the packet loop would share its core.
    let _links = LinkWatch::start(monitors, counters.clone()).doing("start a thread")?;
    let (senders, injector) = (Box::new(commands.clone()), Box::new(commands.clone()));
    let path = Box::new(Dpdk { commands, letters, counters, thread: Some(thread), _links });
    Ok(Started { path, memory, senders, handovers: Box::new(handovers), injector })
}

impl FastPath for Dpdk {
    fn kind(&self) -> Kind {
        Kind::Dpdk
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.letters.as_fd()]
    }

    fn collect(&mut self, letters: &mut Vec<Letter>, most: usize) {
        letters.extend(self.letters.take(most));
    }

    fn submit(&mut self, envelope: &Envelope, payload: &[u8]) -> bool {
        self.commands.inject(envelope, payload)
    }

    fn counts(&self) -> Counts {
        self.counters.read()
    }

    fn is_healthy(&self) -> bool {
        !self.thread.as_ref().is_some_and(JoinHandle::is_finished)
    }
}

impl Drop for Dpdk {
    fn drop(&mut self) {
        _ = self.commands.send(Command::Stop);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Injector for SyncSender<Command> {
    fn inject(&mut self, envelope: &Envelope, payload: &[u8]) -> bool {
        payload.len() <= MAX_PAYLOAD
            && self.try_send(Command::Send(*envelope, payload.into())).is_ok()
    }
}

impl Senders for SyncSender<Command> {
    fn set(&mut self, source: Source, leg: Option<u32>) {
        _ = self.send(Command::SetSender(source, leg));
    }
}

impl Handovers for Mailbox<Handover> {
    fn drain(&mut self, deliver: &mut Deliver<'_>) {
        for (row, seats, envelope, payload) in self.take(64) {
            deliver(row, seats, &envelope, &payload);
        }
    }
}
