//! What the arbiter's thread holds of a post.

use std::time::Instant;

use floorcast_cluster::{Mirror, Tenure, Warden};
use tracing::{error, info, warn};

use crate::node::Node;

/// The most records of other posts that are taken in at a time.
const ABSORBED_AT_ONCE: usize = 16;

#[derive(Debug)]
pub struct Post {
    pub warden: Warden,
    pub mirror: Mirror,
    tenure: Tenure,
    /// The warden need not be asked again before this; none while the node may not act.
    pub until: Option<Instant>,
}

impl Post {
    pub fn new(warden: Warden, mirror: Mirror, tenure: Tenure) -> Self {
        Self { warden, mirror, tenure, until: Some(Instant::now()) }
    }

    /// Why what is changed here would not reach the other nodes, if it would not.
    pub fn failure(&self) -> Option<floorcast_cluster::Error> {
        self.warden.failure().or_else(|| self.mirror.failure())
    }
}

impl Node {
    /// Whether it is certain that no other node arbitrates these calls. While it is not, the kernel
    /// programs are told to take nothing.
    pub fn may_act(&mut self) -> bool {
        let Some(post) = self
            .post
            .as_mut()
            .filter(|post| post.until.is_none_or(|until| until <= Instant::now()))
        else {
            return true;
        };
        let could = post.until.is_some();
        post.until = post.warden.authority(post.tenure);
        let (may, address) = (post.until.is_some(), post.tenure.post);
        match (could, may) {
            (true, false) => warn!("another node may be taking {address}, so this one has stopped"),
            (false, true) => info!("no other node took {address}, so this one goes on"),
            _ => return may,
        }
        self.board().plane().set_dormant(!may);
        may
    }

    /// Takes in a slice of what other posts have changed. Every change made here must have been committed.
    pub fn absorb(&mut self) -> bool {
        let Some(post) = &self.post else { return false };
        let news = post.mirror.take_some(ABSORBED_AT_ONCE);
        for change in news.iter().flatten().map(std::slice::from_ref) {
            let outcome = self.agent.with(&mut self.exchange).absorb(change);
            if let Err(damage) = outcome.and_then(|()| self.exchange.absorb(change)) {
                error!("another post's change is passed over: {damage}");
            }
        }
        let had_work = self.exchange.reconcile_absorbed() || news.is_some();
        if had_work {
            self.commit_absorbed();
        }
        had_work
    }

    /// Whoever made a change has shared it, and all that follows from it.
    pub fn commit_absorbed(&mut self) {
        let changes = self.changes();
        let own = changes.iter().filter(|(key, _)| !floorcast_cluster::is_shared(key));
        self.post.iter().for_each(|post| post.mirror.submit(own.clone().cloned().collect()));
        self.journal.iter().for_each(|journal| journal.submit(changes.clone(), Vec::new()));
    }
}
