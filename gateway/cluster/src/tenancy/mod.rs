//! Who may act for each post, with no I/O and no clock.
//!
//! A post's lease is a record in etcd that its holder keeps rewriting. Each write lets the holder
//! act for [`AUTHORITY`] from before it was sent, and another node takes the post only when it has
//! seen no write for [`VACANCY`], which is longer. So the clocks need only run at about one rate.
//!
//! Only the *heirs* that a lease names may take it. A holder that has lost etcd therefore goes on
//! for as long as each of them promises, directly, that it will not.

#[cfg(test)]
mod simulation;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floorcast_core::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const AUTHORITY: Duration = Duration::from_millis(1200);
pub const VACANCY: Duration = Duration::from_millis(1500);
const RENEW_EVERY: Duration = Duration::from_millis(250);
/// A standby that has been silent for this long is no longer an heir.
const OFFER: Duration = Duration::from_secs(5);

/// Who holds a post. Nodes are known by the addresses at which they take notes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Lease {
    /// None if any node may take the post.
    pub holder: Option<SocketAddr>,
    /// How many holders it has had.
    pub epoch: u64,
    /// The nodes that may take it when its holder fails.
    pub heirs: BTreeSet<SocketAddr>,
    /// All posts, as the holder has them. Groups are shared out by this list.
    pub posts: BTreeSet<IpAddr>,
}

/// One node's time at one post.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Tenure {
    /// The post's address.
    pub post: IpAddr,
    /// Its lease's epoch.
    pub epoch: u64,
}

/// What nodes tell each other directly.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// The sender stands by.
    Offer,
    /// A holder asks for a promise, at this time of its own.
    Hold(Tenure, Time),
    /// The sender will not take the post for [`VACANCY`] from when it was so asked.
    Promise(Tenure, Time),
}

/// A lease to write, if the one there still has this revision.
#[derive(Debug, Clone)]
pub struct Write {
    pub post: IpAddr,
    pub revision: i64,
    pub lease: Lease,
    decided: Time,
}

#[derive(Debug, Default)]
struct Seen {
    lease: Lease,
    revision: i64,
    /// It is not to be taken before this.
    vacant_from: Time,
    /// A claim of ours on this revision may yet be carried out.
    is_claimed: bool,
}

#[derive(Debug)]
struct Held {
    tenure: Tenure,
    renewed: Time,
    until: Time,
    /// Each node that the lease names or may come to name, and the time that it last promised for.
    heirs: BTreeMap<SocketAddr, Option<Time>>,
}

/// One node's part. Give it each reading of the leases, and carry out the writes that it returns
/// before the next. Every so often, send its [`notes`](Self::notes).
#[derive(Debug)]
pub struct Tenancy {
    node: SocketAddr,
    posts: BTreeSet<IpAddr>,
    seen: BTreeMap<IpAddr, Seen>,
    held: Option<Held>,
    offers: BTreeMap<SocketAddr, Time>,
}

impl Tenancy {
    pub fn new(node: SocketAddr, posts: BTreeSet<IpAddr>) -> Self {
        Self { node, posts, seen: BTreeMap::new(), held: None, offers: BTreeMap::new() }
    }

    /// The post that it holds, and until when it may act for it.
    pub fn tenure(&self) -> Option<(Tenure, Time)> {
        self.held.as_ref().map(|held| (held.tenure, held.until))
    }

    /// The leases as they were last read.
    pub fn leases(&self) -> impl Iterator<Item = (IpAddr, &Lease)> {
        self.seen.iter().map(|(&post, seen)| (post, &seen.lease))
    }

    /// A holder that shares out groups by another list of posts, beside which this node must not work.
    pub fn dissenter(&self) -> Option<SocketAddr> {
        self.leases()
            .filter(|(_, lease)| lease.posts != self.posts)
            .find_map(|(_, lease)| lease.holder)
    }

    /// `leases` are all that etcd has, with their revisions. Its answer came before `now`.
    pub fn handle_leases(&mut self, leases: Vec<(IpAddr, Lease, i64)>, now: Time) -> Vec<Write> {
        let mut read: BTreeMap<_, _> =
            self.posts.iter().map(|&post| (post, Default::default())).collect();
        read.extend(leases.into_iter().map(|(post, lease, revision)| (post, (lease, revision))));
        self.seen.retain(|post, _| read.contains_key(post));
        for (post, (lease, revision)) in read {
            if self.seen.get(&post).is_none_or(|seen| seen.revision != revision) {
                self.see(post, lease, revision, now);
            }
        }
        let own = self.held.as_ref().map(|held| held.tenure.post);
        let mut writes =
            Vec::from_iter(if own.is_some() { self.renew(now) } else { self.claim(now) });
        // A claim that was given up for lost may have been carried out after all.
        let strays = self.leases().filter(|&(post, lease)| {
            lease.holder == Some(self.node) && own.is_some_and(|own| own != post)
        });
        writes.extend(strays.map(|(post, _)| self.vacate(post, now)));
        writes
    }

    /// A write was carried out, at this revision.
    pub fn handle_written(
        &mut self,
        Write { post, lease, decided, .. }: Write,
        revision: i64,
        now: Time,
    ) {
        if lease.holder == Some(self.node) {
            let tenure = Tenure { post, epoch: lease.epoch };
            let fresh = Held { tenure, renewed: decided, until: decided, heirs: BTreeMap::new() };
            let held = self.held.get_or_insert(fresh);
            (held.renewed, held.until) = (decided, held.until.max(decided + AUTHORITY));
            lease.heirs.iter().for_each(|&heir| _ = self.offers.entry(heir).or_insert(now));
        }
        self.see(post, lease, revision, now);
    }

    /// Returns the answer, if there is one.
    pub fn handle_note(&mut self, from: SocketAddr, note: Note, now: Time) -> Option<Note> {
        match note {
            Note::Offer => _ = self.offers.insert(from, now),
            Note::Hold(tenure, at) => {
                let seen = self.seen.get_mut(&tenure.post).filter(|seen| !seen.is_claimed)?;
                if (seen.lease.holder, seen.lease.epoch) == (Some(from), tenure.epoch) {
                    seen.vacant_from = now + VACANCY;
                    return Some(Note::Promise(tenure, at));
                }
            }
            Note::Promise(tenure, at) => {
                let held = self.held.as_mut().filter(|held| held.tenure == tenure && at <= now)?;
                held.heirs.entry(from).and_modify(|promised| *promised = Some(at).max(*promised));
                held.extend(now);
            }
        }
        None
    }

    /// What to tell whom.
    pub fn notes(&mut self, now: Time) -> Vec<(SocketAddr, Note)> {
        self.offers.retain(|_, heard| now < *heard + OFFER);
        if let Some(held) = &mut self.held {
            held.extend(now);
            return held.heirs.keys().map(|&heir| (heir, Note::Hold(held.tenure, now))).collect();
        }
        let holders = self.leases().filter(|(_, lease)| lease.posts == self.posts);
        holders.filter_map(|(_, lease)| Some((lease.holder?, Note::Offer))).collect()
    }

    /// Stops acting for its post, and returns the write that frees it.
    pub fn resign(&mut self, now: Time) -> Option<Write> {
        self.held.take().map(|held| self.vacate(held.tenure.post, now))
    }

    fn see(&mut self, post: IpAddr, lease: Lease, revision: i64, now: Time) {
        if let Some(held) = self.held.as_mut().filter(|held| held.tenure.post == post) {
            // No write that depends on an earlier revision can name others now.
            let promised = |heir| held.heirs.get(heir).copied().flatten();
            held.heirs = lease.heirs.iter().map(|heir| (*heir, promised(heir))).collect();
            if (lease.holder, lease.epoch) != (Some(self.node), held.tenure.epoch) {
                self.held = None;
            }
        }
        // A promise holds even if the lease has been freed behind its holder's back.
        let promised = self.seen.get(&post).map_or(now, |before| before.vacant_from);
        let vacant_from = if lease.holder.is_some() { now + VACANCY } else { promised };
        self.seen.insert(post, Seen { lease, revision, vacant_from, is_claimed: false });
    }

    fn renew(&mut self, now: Time) -> Option<Write> {
        let held = self.held.as_mut().filter(|held| now >= held.renewed + RENEW_EVERY)?;
        let heirs: BTreeSet<_> =
            self.offers.keys().copied().filter(|&heir| heir != self.node).collect();
        heirs.iter().for_each(|&heir| _ = held.heirs.entry(heir).or_default());
        let post = held.tenure.post;
        Some(self.write(post, now, |lease| lease.heirs = heirs))
    }

    fn claim(&mut self, now: Time) -> Option<Write> {
        let (node, posts) = (self.node, self.posts.clone());
        let ours = || self.seen.iter().filter(|(post, _)| posts.contains(post));
        // Its last run held this one, and has ended: it had the address that this one is bound to.
        if let Some((&post, _)) =
            ours().find(|(_, seen)| seen.lease.holder == Some(node) && seen.lease.posts == posts)
        {
            return Some(self.write(post, now, |_| {}));
        }
        let is_open = |seen: &Seen| {
            now >= seen.vacant_from
                && (seen.lease.holder.is_none() || seen.lease.heirs.contains(&node))
        };
        let (&post, _) =
            ours().find(|(_, seen)| is_open(seen)).filter(|_| self.dissenter().is_none())?;
        self.seen.entry(post).and_modify(|seen| seen.is_claimed = true);
        Some(self.write(post, now, |lease| {
            // The other heirs stay, in case this node fails before it has renewed.
            lease.heirs.remove(&node);
            (lease.holder, lease.epoch, lease.posts) = (Some(node), lease.epoch + 1, posts);
        }))
    }

    fn vacate(&self, post: IpAddr, now: Time) -> Write {
        self.write(post, now, |lease| *lease = lease.vacated())
    }

    fn write(&self, post: IpAddr, now: Time, change: impl FnOnce(&mut Lease)) -> Write {
        let Seen { lease, revision, .. } = &self.seen[&post];
        let mut lease = lease.clone();
        change(&mut lease);
        Write { post, revision: *revision, lease, decided: now }
    }
}

impl Lease {
    pub(crate) fn vacated(&self) -> Self {
        Self { epoch: self.epoch, ..Self::default() }
    }
}

impl Held {
    /// With no heirs there is nobody to wait for.
    fn extend(&mut self, now: Time) {
        if let Some(promised) = self.heirs.values().copied().min().unwrap_or(Some(now)) {
            self.until = self.until.max(promised + AUTHORITY);
        }
    }
}
