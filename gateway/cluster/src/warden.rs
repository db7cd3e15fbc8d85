//! Running a node's tenancy: one thread talks to etcd, and one to the other nodes, so that neither
//! waits for the other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread::{Builder, sleep};
use std::time::{Duration, Instant};

use floorcast_core::Time;
use floorcast_store::FORMAT;
use ring::rand::{SystemRandom, generate};
use schemars::JsonSchema;
use serde::Serialize;
use tracing::{info, warn};

use crate::etcd::{BRIEF, Condition};
use crate::notes::Seal;
use crate::tenancy::{Tenancy, VACANCY, Write};
use crate::{Error, Etcd, Lease, Tenure, keys, lock};

const TICK: Duration = Duration::from_millis(100);

/// Takes a post for this node, and keeps it. Its threads end when the last copy is dropped.
#[derive(Debug, Clone)]
pub struct Warden(Arc<Shared>);

/// How the cluster looks from one node.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Standing {
    /// This node.
    pub node: SocketAddr,
    /// The post that it holds.
    pub tenure: Option<Tenure>,
    /// It may act for that post now.
    pub active: bool,
    /// Why it cannot use etcd, or may not take a post, if so.
    pub failure: Option<String>,
    /// The leases, as they were last read.
    pub posts: BTreeMap<IpAddr, Lease>,
}

#[derive(Debug)]
struct Shared {
    node: SocketAddr,
    etcd: Etcd,
    socket: UdpSocket,
    seal: OnceLock<Seal>,
    started: Instant,
    tenancy: Mutex<Tenancy>,
    failure: Mutex<Option<Error>>,
    /// Held for each round with etcd. `false` when there are to be no more.
    is_running: Mutex<bool>,
}

impl Warden {
    /// `node` is the address at which it takes notes, and its name among the others.
    pub fn start(etcd: Etcd, node: SocketAddr, posts: BTreeSet<IpAddr>) -> std::io::Result<Self> {
        let socket = UdpSocket::bind(node)?;
        socket.set_read_timeout(Some(TICK / 2))?;
        let shared = Arc::new(Shared {
            node,
            etcd,
            socket,
            seal: OnceLock::new(),
            started: Instant::now(),
            tenancy: Mutex::new(Tenancy::new(node, posts)),
            failure: Mutex::new(Some(Error("etcd has not answered yet".into()))),
            is_running: Mutex::new(true),
        });
        let (one, other) = (Arc::downgrade(&shared), Arc::downgrade(&shared));
        Builder::new().name("lease".into()).spawn(move || keep_lease(&one))?;
        Builder::new().name("notes".into()).spawn(move || exchange_notes(&other))?;
        Ok(Self(shared))
    }

    /// The post that this node holds, as far as it knows.
    pub fn tenure(&self) -> Option<Tenure> {
        lock(&self.0.tenancy).tenure().map(|(tenure, _)| tenure)
    }

    /// Until when no other node can have taken a tenure's place; none if that time has passed.
    pub fn authority(&self, tenure: Tenure) -> Option<Instant> {
        let (held, until) = lock(&self.0.tenancy).tenure()?;
        (held == tenure && self.0.now() < until).then(|| self.0.started + until.since(Time(0)))
    }

    /// Why it cannot use etcd, or may not take a post, if so.
    pub fn failure(&self) -> Option<Error> {
        lock(&self.0.failure).clone()
    }

    /// All that it knows.
    pub fn standing(&self) -> Standing {
        let tenure = self.tenure();
        let posts = lock(&self.0.tenancy).leases().map(|(post, own)| (post, own.clone())).collect();
        Standing {
            node: self.0.node,
            tenure,
            active: tenure.and_then(|tenure| self.authority(tenure)).is_some(),
            failure: self.failure().map(|why| why.0),
            posts,
        }
    }

    /// Frees its post for any node, and takes no other.
    pub fn resign(&self) -> Result<(), Error> {
        *lock(&self.0.is_running) = false;
        let write = lock(&self.0.tenancy).resign(self.0.now());
        write.map_or(Ok(()), |write| self.0.write(write))
    }
}

fn keep_lease(shared: &Weak<Shared>) {
    while let Some(shared) = shared.upgrade() {
        let is_running = lock(&shared.is_running);
        let failure = is_running.then(|| shared.round()).and_then(Result::err);
        drop(is_running);
        let before = std::mem::replace(&mut *lock(&shared.failure), failure.clone());
        let is_first = shared.seal.get().is_none() && before != failure;
        match (before, failure) {
            (Some(_), None) => info!("etcd answers"),
            (before, Some(why)) if before.is_none() || is_first => warn!("{why}"),
            _ => {}
        }
        drop(shared);
        sleep(TICK);
    }
}

fn exchange_notes(shared: &Weak<Shared>) {
    let (mut buffer, mut due) = ([0; 512], Time(0));
    while let Some(shared) = shared.upgrade() {
        let received = shared.socket.recv(&mut buffer);
        let Some(seal) = shared.seal.get() else { continue };
        let (mut tenancy, mut notes) = (lock(&shared.tenancy), Vec::new());
        let now = shared.now();
        if let Some((from, note)) = received.ok().and_then(|len| seal.open(&buffer[..len])) {
            notes.extend(tenancy.handle_note(from, note, now).map(|answer| (from, answer)));
        }
        if now >= due {
            due = now + TICK;
            notes.extend(tenancy.notes(now));
        }
        drop(tenancy);
        for (to, note) in notes {
            _ = shared.socket.send_to(&seal.close(shared.node, note), to);
        }
    }
}

impl Shared {
    fn now(&self) -> Time {
        Time(0) + self.started.elapsed()
    }

    fn round(&self) -> Result<(), Error> {
        if self.seal.get().is_none() {
            _ = self.seal.set(join(&self.etcd)?);
        }
        let leases = read_leases(&self.etcd)?;
        let writes = lock(&self.tenancy).handle_leases(leases, self.now());
        writes.into_iter().try_for_each(|write| self.write(write))?;
        match lock(&self.tenancy).dissenter() {
            Some(node) => Err(Error(format!("{node} holds a post, and has other `cluster_post`s"))),
            None => Ok(()),
        }
    }

    fn write(&self, write: Write) -> Result<(), Error> {
        if let Some(revision) = write_lease(&self.etcd, write.post, &write.lease, write.revision)? {
            lock(&self.tenancy).handle_written(write, revision, self.now());
        }
        Ok(())
    }
}

/// Checks the format of what etcd has, and learns the secret. The first node sets both.
fn join(etcd: &Etcd) -> Result<Seal, Error> {
    let format = etcd.establish(keys::FORMAT, FORMAT.to_string().into())?;
    let format = String::from_utf8_lossy(&format);
    // The post that keeps the directory migrates an earlier one.
    if !(1..=FORMAT).any(|known| format == known.to_string()) {
        return Err(Error(format!("etcd has format {format}, and this release reads {FORMAT}")));
    }
    let fresh = generate::<[u8; 32]>(&SystemRandom::new());
    let fresh = fresh.map_err(|_| Error("the host gives no random numbers".into()))?;
    Ok(Seal::new(&etcd.establish(keys::SECRET, fresh.expose().into())?))
}

fn read_leases(etcd: &Etcd) -> Result<Vec<(IpAddr, Lease, i64)>, Error> {
    let entries = etcd.range(keys::LEASES, BRIEF)?.0.into_iter();
    let leases = entries.map(|entry| {
        let lease = serde_json::from_slice(&entry.value.unwrap_or_default()).ok();
        let read = entry.key.parse().ok().zip(lease).map(|(post, own)| (post, own, entry.revision));
        read.ok_or_else(|| Error(format!("etcd: the lease of {} is damaged", entry.key)))
    });
    leases.collect()
}

fn write_lease(etcd: &Etcd, post: IpAddr, lease: &Lease, after: i64) -> Result<Option<i64>, Error> {
    let (fence, epoch) = keys::fence(Tenure { post, epoch: lease.epoch });
    let changes = [(keys::lease(post), serde_json::to_vec(lease).ok()), (fence, Some(epoch))];
    etcd.transact(Condition::Revision(keys::lease(post), after), &changes)
}

/// Frees a post whose holder has stopped renewing its lease. Returns that holder, if it had one.
///
/// A holder with no heirs goes on without etcd, so only a person can know that it is gone.
pub fn evict(etcd: &Etcd, post: IpAddr) -> Result<Option<SocketAddr>, Error> {
    let found = read_leases(etcd)?.into_iter().find(|(own, ..)| *own == post);
    let (_, lease, revision) = found.ok_or_else(|| Error(format!("{post} is not a post")))?;
    let Some(holder) = lease.holder else { return Ok(None) };
    sleep(VACANCY);
    let written = write_lease(etcd, post, &lease.vacated(), revision)?;
    written.map(|_| Some(holder)).ok_or_else(|| Error(format!("{post} is held by a running node")))
}
