//! The TMGIs that the BM-SC has given us: keeping them, and giving them back.

use std::collections::HashMap;
use std::time::Duration;

use floorcast_core::Stamp;
use floorcast_core::bearer::Tmgi;
use floorcast_core::ledger::{Damage, Record, Records, Table};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_diameter::mb2::{BearerId, Qos, Request};
use serde::{Deserialize, Serialize};

use crate::backoff::Backoff;
use crate::{Desk, Output, Peer};

/// A TMGI is refreshed half way through its life, and no more often than this.
const SOONEST_REFRESH: Duration = Duration::from_millis(250);

#[derive(Debug, Serialize, Deserialize)]
pub struct Lease {
    /// None once it is to be given back.
    pub bearer: Option<Name>,
    /// The flow that was started on it.
    pub flow: Option<u16>,
    /// When to refresh it, or to try giving it back.
    pub due: Stamp,
    pub expires: Stamp,
    #[serde(skip)]
    pub backoff: Backoff,
}

impl Record for Lease {
    const TABLE: &'static str = "mbms_tmgi";

    fn due(&self) -> Option<Stamp> {
        Some(self.due.min(self.expires))
    }
}

impl Lease {
    pub fn renew(&mut self, lifetime: Duration, now: Stamp) {
        (self.due, self.expires) = (now + (lifetime / 2).max(SOONEST_REFRESH), now + lifetime);
        self.backoff = Backoff::default();
    }
}

/// What a bearer is started or updated with.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Terms {
    pub areas: Vec<u16>,
    pub qos: Qos,
}

/// What a request was for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Errand {
    Allocate(Name),
    /// A start or an update.
    Agree(Tmgi, Terms),
    Refresh(Tmgi),
    Stop(Tmgi),
    Deallocate(Tmgi),
    Heartbeat,
}

#[derive(Debug, Default)]
pub struct Leases {
    pub table: Table<Tmgi, Lease>,
    /// By tag. A bearer has one at most, and so has a lease.
    pub errands: HashMap<u64, Errand>,
    pub peer: Peer,
    /// The link is up, though the BM-SC behind a relay may not be.
    pub is_connected: bool,
    pub next_heartbeat: Option<Stamp>,
    last_tag: u64,
}

impl Leases {
    pub fn load(records: &Records) -> Result<Self, Damage> {
        Ok(Self { table: Table::load(records)?, ..Self::default() })
    }

    pub fn held_for(&self, bearer: &Name) -> Option<(Tmgi, &Lease)> {
        let mut all = self.table.iter().map(|(tmgi, lease)| (*tmgi, lease));
        all.find(|(_, lease)| lease.bearer.as_ref() == Some(bearer))
    }

    pub fn give_up(&mut self, bearer: &Name, now: Stamp) {
        let tmgi = self.held_for(bearer).map(|(tmgi, _)| tmgi);
        if let Some(lease) = tmgi.and_then(|tmgi| self.table.get_mut(&tmgi)) {
            (lease.bearer, lease.due, lease.backoff) = (None, now, Backoff::default());
        }
    }

    pub fn is_asking(&self, test: impl Fn(&Errand) -> bool) -> bool {
        self.errands.values().any(test)
    }

    pub fn ask(&mut self, errand: Errand, request: Request) -> Output {
        self.last_tag += 1;
        self.errands.insert(self.last_tag, errand);
        Output::Mb2(self.last_tag, request)
    }

    pub fn next_deadline(&mut self) -> Option<Stamp> {
        self.table.next_deadline().into_iter().chain(self.next_heartbeat).min()
    }
}

/// As MB2-C writes it. One that the BM-SC gave has all six octets.
pub fn octets(tmgi: Tmgi) -> [u8; 6] {
    tmgi.as_bytes().try_into().unwrap_or_default()
}

impl<P: Plane> Desk<'_, P> {
    /// Sees to the heartbeat, and to one lease that is due.
    pub(crate) fn tend_leases(&mut self) {
        let (control, now) = (&mut *self.control, self.now);
        let leases = &mut control.leases;
        if leases.next_heartbeat.take_if(|due| *due <= now).is_some() {
            if leases.peer.up && leases.table.iter().len() == 0 {
                leases.next_heartbeat = control.settings.heartbeat.map(|wait| now + wait);
            } else {
                control.outputs.push_back(leases.ask(Errand::Heartbeat, Request::Heartbeat));
            }
        }
        let Some(tmgi) = leases.table.pop_due(now) else { return };
        let Some(lease) = leases.table.get_mut(&tmgi) else { return };
        if lease.expires <= now {
            return self.lose_lease(tmgi, "its TMGI has expired");
        }
        // An answer brings this forward, or puts it off.
        lease.due = now + control.settings.retry;
        let id = octets(tmgi);
        let (errand, request) = match (&lease.bearer, lease.flow) {
            (Some(_), _) => (Errand::Refresh(tmgi), Request::Refresh(vec![id])),
            (None, Some(flow)) => (Errand::Stop(tmgi), Request::Stop(BearerId { tmgi: id, flow })),
            (None, None) => (Errand::Deallocate(tmgi), Request::Deallocate(vec![id])),
        };
        if leases.peer.up && !leases.is_asking(|own| *own == errand) {
            if let Some(lease) = leases.table.get_mut(&tmgi) {
                // In case it fails. The waits shorten again as the TMGI nears its end.
                let halfway = now + lease.expires.since(now) / 2;
                let due = lease.backoff.fail(control.settings.retry, now);
                lease.due = lease.due.max(due.min(halfway));
            }
            control.outputs.push_back(leases.ask(errand, request));
        }
    }

    /// The TMGI is ours no more, so there is nothing to give back.
    pub(crate) fn lose_lease(&mut self, tmgi: Tmgi, why: &str) {
        if let Some(bearer) = self.control.leases.table.remove(&tmgi).and_then(|own| own.bearer) {
            self.fail(&bearer, why);
        }
    }
}
