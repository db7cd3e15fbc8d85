//! SDES for floor control (RFC 4568). The keys are in the SDP, so nothing but TLS may carry them.

use floorcast_core::exchange::Media;
use floorcast_core::protection::{MasterKey, Mki, Sdes};

use super::Refusal;
use super::conversation::Conversation;
use crate::{Incoming, Transport};

pub fn is_private(incoming: &Incoming) -> bool {
    incoming.back.from.transport == Transport::Tls
}

/// Pairs the key of a client's offer with `ours` or a new one, or passes it over.
pub fn take_offer(offer: &mut Media, is_private: bool, ours: Option<&Sdes>) -> Result<(), Refusal> {
    offer.sdes.take_if(|_| !is_private);
    if let Some(theirs) = &mut offer.sdes {
        let key = ours.map(|ours| ours.key.clone()).or_else(|| MasterKey::generate(Mki::default()));
        theirs.counterpart = Some(key.ok_or_else(|| Refusal::new(500, "no key could be made"))?);
    }
    Ok(())
}

impl Conversation {
    pub fn is_private(&self) -> bool {
        self.dialog.listener().transport == Transport::Tls
    }

    /// The key in our last description.
    pub fn our_key(&self) -> Option<&Sdes> {
        self.said.as_ref()?.0.sdes.as_deref()
    }

    /// Adds a key to our first offer.
    pub fn offer_key(&self, offer: &mut Media) {
        if self.is_private() && offer.floor.is_some() {
            let key = MasterKey::generate(Mki::default());
            offer.sdes = key.map(|key| Sdes::new(1, key));
        }
    }

    /// Pairs the key of a client's answer with the one that we offered. If the answer has none,
    /// ours is withdrawn.
    pub fn take_key(&mut self, answer: &mut Media) {
        let pair = answer.sdes.take().zip(self.our_key());
        answer.sdes =
            (pair.filter(|(theirs, ours)| theirs.tag == ours.tag)).map(|(theirs, ours)| {
                Box::new(Sdes { counterpart: Some(ours.key.clone()), ..*theirs })
            });
        if let Some((said, version)) = self.said.as_mut().filter(|_| answer.sdes.is_none()) {
            *version += u64::from(said.sdes.take().is_some());
        }
    }
}
