//! What the arbiter's thread holds of a post.

use std::collections::BTreeMap;
use std::time::Instant;

use floorcast_cluster::{Mirror, Tenure, Warden};
use floorcast_core::ledger::Change;
use tracing::{error, info, warn};

use crate::node::Node;

#[derive(Debug)]
pub struct Post {
    pub warden: Warden,
    pub mirror: Mirror,
    tenure: Tenure,
    /// The warden need not be asked again before this; none while the node may not act.
    pub until: Option<Instant>,
    /// Other posts' changes that could not be taken in yet.
    unabsorbed: BTreeMap<String, Option<Vec<u8>>>,
}

impl Post {
    pub fn new(warden: Warden, mirror: Mirror, tenure: Tenure) -> Self {
        Self { warden, mirror, tenure, until: Some(Instant::now()), unabsorbed: BTreeMap::new() }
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

    /// Takes in what other posts have changed. Every change made here must have been committed.
    pub fn absorb(&mut self) -> bool {
        let Some(post) = &mut self.post else { return false };
        let news = post.mirror.take();
        if news.is_empty() {
            return false;
        }
        post.unabsorbed.extend(news);
        let changes: Vec<Change> = std::mem::take(&mut post.unabsorbed).into_iter().collect();
        let outcome = self.agent.with(&mut self.exchange).absorb(&changes);
        match outcome.and_then(|()| self.exchange.absorb(&changes)) {
            Ok(true) => {}
            Ok(false) => post.unabsorbed.extend(changes),
            Err(damage) => {
                error!("another post's change is passed over: {damage}");
                post.unabsorbed.extend(changes.into_iter().filter(|(key, _)| *key != damage.key));
            }
        }
        // Whoever made a change has shared it, and all that follows from it.
        let changes = self.changes();
        let own = changes.iter().filter(|(key, _)| !floorcast_cluster::is_shared(key));
        self.post.iter().for_each(|post| post.mirror.submit(own.clone().cloned().collect()));
        self.journal.iter().for_each(|journal| journal.submit(changes.clone(), Vec::new()));
        true
    }
}
