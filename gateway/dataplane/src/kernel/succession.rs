//! Taking the traffic over from the programs that an earlier daemon left.
//!
//! The new programs get new maps, which are filled while the old ones go on forwarding. Nothing of
//! the old is touched until that is done, so a daemon that fails to start changes nothing.

use std::fmt;
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use tracing::{info, warn};

use super::attach::TC_INGRESS_LINK;
use super::legacy::Legacy;
use super::pins::{Generation, Shelf, remove_link};
use super::veth::Number;
use crate::{Doing, Pinning, Unavailable};

/// By then the old pump has sent all that it had, or dropped it as too old.
const LAST_COPIES: Duration = Duration::from_secs(1);

pub struct Succession {
    pub shelf: Shelf,
    pub legacy: Option<Legacy>,
    /// Each with its pump's number, so that `floorcast detach` sees that it is looked after.
    earlier: Vec<(Generation, Option<Number>)>,
}

/// Removes earlier generations when they have finished, or when this is dropped.
#[derive(Debug)]
pub struct Retirement(Option<(Sender<()>, JoinHandle<()>)>);

impl Succession {
    pub fn find(pinning: &Pinning) -> Self {
        Shelf::sweep(&pinning.pin_dir);
        let shelf = Shelf::of(pinning);
        let generations = shelf.generations();
        let legacy = generations.iter().rfind(|own| own.is_live()).and_then(|newest| {
            info!("an earlier daemon's programs are forwarding, from {}", newest.path.display());
            let unread = |why: &_| warn!("the store alone will say who talks, because {why}");
            Legacy::open(newest).inspect_err(unread).ok()
        });
        let claim = |own: Generation| (own.clone(), Number::claim(own.pump));
        Self { shelf, legacy, earlier: generations.into_iter().map(claim).collect() }
    }

    /// The generation that has the traffic, if any has.
    pub fn incumbent(&self) -> Option<&Generation> {
        self.earlier.iter().map(|(own, _)| own).rfind(|own| own.is_live())
    }

    /// Takes the earlier programs off the served interfaces, but for the XDP links on `kept`, which
    /// now have ours.
    pub fn retire(self, kept: &[u32]) -> Result<Retirement, Unavailable> {
        let mut unused = self.shelf.xdp_links().filter(|(index, _)| !kept.contains(index));
        unused.try_for_each(|(_, path)| remove_link(&path)).doing("detach an earlier program")?;
        for (generation, number) in &self.earlier {
            generation.remove_links(TC_INGRESS_LINK).doing("detach an earlier program")?;
            number.iter().try_for_each(Number::remove_ingress_filters)?;
        }
        let (earlier, (hurry, hurried)) = (self.earlier, mpsc::channel());
        if earlier.is_empty() {
            return Ok(Retirement(None));
        }
        let work = move || {
            _ = hurried.recv_timeout(LAST_COPIES);
            for (generation, number) in earlier {
                let unpinned = generation.remove().doing("unpin earlier programs");
                if let Err(why) = unpinned.and_then(|()| number.map(|own| own.clear()).transpose())
                {
                    warn!("{why}");
                }
            }
        };
        let thread = std::thread::Builder::new().name("retirement".into()).spawn(work);
        Ok(Retirement(Some((hurry, thread.doing("start a thread")?))))
    }
}

impl Drop for Retirement {
    fn drop(&mut self) {
        if let Some((hurry, thread)) = self.0.take() {
            drop(hurry);
            _ = thread.join();
        }
    }
}

impl fmt::Debug for Succession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Succession").field("shelf", &self.shelf).finish_non_exhaustive()
    }
}
